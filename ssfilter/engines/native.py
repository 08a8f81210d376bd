"""The two things that Numba code needs beyond Numba: calling a kernel, and an explicit vector loop."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

#: Rows given to `subtract_rows` have a length that is a multiple of this.
VECTOR = 4

Function = TypeVar("Function", bound=Callable[..., Any])


def jit(function: Function) -> Function:
    """Sums may be reordered and fused; NaN and infinity keep their meaning."""
    options = {"fastmath": {"contract", "reassoc"}, "error_model": "numpy", "no_cfunc_wrapper": True}
    return numba.njit(cache=True, nogil=True, **options)(function)


def _arrays(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    return [context.make_array(kind)(context, builder, value) for kind, value in zip(kinds, values, strict=True)]


@intrinsic
def call_kernel(
    typing: Any, address: Any, count: Any, stride: Any, a: Any, b: Any, c: Any, d: Any, e: Any, out: Any
) -> Any:
    """call_kernel(address, count, stride, parameters, row, previous, state, extra, out)"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointers = [array.data for array in _arrays(context, builder, signature.args[3:], args[3:])]
        operands = [args[1], args[2], *pointers]
        kind = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), operands)

    return types.void(types.int64, types.int64, types.int64, a, b, c, d, e, out), generate


@intrinsic
def subtract_rows(typing: Any, target: Any, weights: Any, rows: Any) -> Any:
    """target -= weights @ rows, where `target` and each row are contiguous.

    Numba's own vectoriser spends longer choosing a path than these short rows take to add.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target, weights, rows = _arrays(context, builder, signature.args, args)
        vector, index = ir.VectorType(ir.DoubleType(), VECTOR), ir.IntType(64)
        first_lane = ir.Constant(ir.VectorType(ir.IntType(32), VECTOR), None)

        def at(pointer: Any, kind: Any, step: Any, steps: Any) -> Any:
            address = cgutils.pointer_add(builder, pointer, builder.mul(step, steps))
            return builder.bitcast(address, kind.as_pointer())

        total = cgutils.alloca_once(builder, vector)
        with cgutils.for_range(builder, builder.udiv(target.nitems, index(VECTOR))) as chunk:
            destination = at(target.data, vector, index(8 * VECTOR), chunk.index)
            source = at(rows.data, vector, index(8 * VECTOR), chunk.index)
            builder.store(builder.load(destination, align=8), total)
            with cgutils.for_range(builder, weights.nitems) as k:
                weight = at(weights.data, ir.DoubleType(), builder.extract_value(weights.strides, 0), k.index)
                spread = builder.insert_element(vector(None), builder.load(weight), ir.IntType(32)(0))
                spread = builder.shuffle_vector(spread, spread, first_lane)
                row = builder.load(at(source, vector, builder.extract_value(rows.strides, 0), k.index), align=8)
                product = builder.fmul(spread, row, flags=["contract"])
                builder.store(builder.fsub(builder.load(total), product, flags=["contract"]), total)
            builder.store(builder.load(total), destination, align=8)

    return types.void(target, weights, rows), generate
