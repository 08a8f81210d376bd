"""How we use Numba: its options and cache, calling a kernel, and an explicit vector loop."""

import contextlib
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import intrinsic

#: Rows given to `subtract_rows` have a length that is a multiple of this.
VECTOR = 4

Function = TypeVar("Function", bound=Callable[..., Any])


_SOURCES = hashlib.sha256(
    b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.rglob("*.py"))))
).hexdigest()


class _Cache(FunctionCache):
    """Numba's disk cache, which by itself fails on a damaged file and misses changes to a callee's module."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return super()._index_key(signature, codegen), _SOURCES

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # Numba's own way first imports all that it could compile with, which takes half a second.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # a damaged pickle can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)


def jit(function: Function, **more: bool) -> Function:
    """Sums may be reordered and fused; NaN and infinity keep their meaning."""
    options = {"fastmath": {"contract", "reassoc"}, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = numba.njit(nogil=True, **options, **more)(function)
    with contextlib.suppress(RuntimeError):  # no folder can be written, so each process compiles
        compiled._cache = _Cache(function)
    return compiled


def jit_without_allocation(function: Function) -> Function:
    """For inner functions that make no arrays. They count no references, which each cost an atomic step."""
    return jit(function, _nrt=False)


def _arrays(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    return [
        context.make_array(kind)(context, builder, value) for kind, value in zip(kinds, values, strict=True)
    ]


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
                row = builder.load(
                    at(source, vector, builder.extract_value(rows.strides, 0), k.index), align=8
                )
                product = builder.fmul(spread, row, flags=["contract"])
                builder.store(builder.fsub(builder.load(total), product, flags=["contract"]), total)
            builder.store(builder.load(total), destination, align=8)

    return types.void(target, weights, rows), generate


@intrinsic
def write_eight(typing: Any, target: Any, start: Any, value: Any) -> Any:
    """target[start : start + 8] = value, in one instruction, for contiguous 32-bit integers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        (array,), whole = _arrays(context, builder, signature.args[:1], args[:1]), ir.IntType(32)
        vector = ir.VectorType(whole, 8)
        spread = builder.insert_element(vector(None), builder.trunc(args[2], whole), whole(0))
        address = builder.bitcast(builder.gep(array.data, [args[1]]), vector.as_pointer())
        builder.store(builder.shuffle_vector(spread, spread, vector(None)), address, align=4)

    return types.void(target, types.int64, types.int64), generate
