"""Two short loops that are written in vector instructions by hand, for use inside Numba functions."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from ssfilter.engines.native import array_structures

#: The length of the target and of the rows given to `subtract_rows` must be a multiple of this.
VECTOR = 4
# Each sum waits for its last term, so several vectors are summed side by side.
_AT_ONCE = 4


@intrinsic
def subtract_rows(typing: Any, target: Any, weights: Any, rows: Any) -> Any:
    """target -= weights @ rows, where `target` and each row are contiguous.

    Numba's own vectoriser spends longer choosing a path than these short rows take to add.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target, weights, rows = array_structures(context, builder, signature.args, args)
        vector, index = ir.VectorType(ir.DoubleType(), VECTOR), ir.IntType(64)
        first_lane = ir.Constant(ir.VectorType(ir.IntType(32), VECTOR), None)

        def at(pointer: Any, kind: Any, step: Any, steps: Any) -> Any:
            address = cgutils.pointer_add(builder, pointer, builder.mul(step, steps))
            return builder.bitcast(address, kind.as_pointer())

        def subtract(first: Any, width: int) -> None:
            """For this many vectors, from the one numbered `first`."""
            chunks = [builder.add(first, index(c)) for c in range(width)]
            destinations = [at(target.data, vector, index(8 * VECTOR), chunk) for chunk in chunks]
            sources = [at(rows.data, vector, index(8 * VECTOR), chunk) for chunk in chunks]
            totals = [cgutils.alloca_once(builder, vector) for _ in chunks]
            for destination, total in zip(destinations, totals, strict=True):
                builder.store(builder.load(destination, align=8), total)
            with cgutils.for_range(builder, weights.nitems) as k:
                weight = at(weights.data, ir.DoubleType(), builder.extract_value(weights.strides, 0), k.index)
                broadcast = builder.insert_element(vector(None), builder.load(weight), ir.IntType(32)(0))
                broadcast = builder.shuffle_vector(broadcast, broadcast, first_lane)
                for source, total in zip(sources, totals, strict=True):
                    row = at(source, vector, builder.extract_value(rows.strides, 0), k.index)
                    product = builder.fmul(broadcast, builder.load(row, align=8), flags=["contract"])
                    builder.store(builder.fsub(builder.load(total), product, flags=["contract"]), total)
            for destination, total in zip(destinations, totals, strict=True):
                builder.store(builder.load(total), destination, align=8)

        vectors = builder.udiv(target.nitems, index(VECTOR))
        grouped = builder.mul(builder.udiv(vectors, index(_AT_ONCE)), index(_AT_ONCE))
        with cgutils.for_range_slice(builder, index(0), grouped, index(_AT_ONCE)) as (first, _):
            subtract(first, _AT_ONCE)
        with cgutils.for_range_slice(builder, grouped, vectors, index(1)) as (first, _):
            subtract(first, 1)

    return types.void(target, weights, rows), generate


@intrinsic
def write_eight(typing: Any, target: Any, start: Any, value: Any) -> Any:
    """target[start : start + 8] = value, in one instruction, for contiguous 32-bit integers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        (array,) = array_structures(context, builder, signature.args[:1], args[:1])
        int32 = ir.IntType(32)
        vector = ir.VectorType(int32, 8)
        broadcast = builder.insert_element(vector(None), builder.trunc(args[2], int32), int32(0))
        address = builder.bitcast(builder.gep(array.data, [args[1]]), vector.as_pointer())
        builder.store(builder.shuffle_vector(broadcast, broadcast, vector(None)), address, align=4)

    return types.void(target, types.int64, types.int64), generate
