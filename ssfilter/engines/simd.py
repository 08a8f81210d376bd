"""Short loops that are written in vector instructions by hand, for use inside Numba functions."""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from ssfilter.engines.native import array_structures

#: The vectors and rows that these functions take are contiguous, and their lengths are multiples of this.
VECTOR = 4
LOADED_AT_ONCE = 16
# Each sum waits for its last term, so several vectors are summed side by side.
_AT_ONCE = 4
_VECTOR, _INDEX = ir.VectorType(ir.DoubleType(), VECTOR), ir.IntType(64)


def _lanes(*positions: int) -> Any:
    return ir.Constant(ir.VectorType(ir.IntType(32), VECTOR), list(positions))


def _broadcast(builder: Any, number: Any) -> Any:
    vector = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(vector, vector, _lanes(*[0] * VECTOR))


def _vector_at(builder: Any, array: Any, position: Any) -> Any:
    return builder.bitcast(builder.gep(array.data, [position]), _VECTOR.as_pointer())


def _each_vector(builder: Any, length: Any) -> Any:
    return cgutils.for_range_slice(builder, _INDEX(0), length, _INDEX(VECTOR))


def _add_product(builder: Any, total: Any, first: Any, second: Any) -> None:
    product = builder.fmul(first, second, flags=["contract"])
    builder.store(builder.fadd(builder.load(total, align=8), product, flags=["contract"]), total, align=8)


@intrinsic
def add_multiple(typing: Any, target: Any, weight: Any, source: Any) -> Any:
    """target += weight * source. The source may be longer."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target, source = array_structures(context, builder, signature.args[::2], args[::2])
        weight = _broadcast(builder, args[1])
        with _each_vector(builder, target.nitems) as (at, _):
            term = builder.load(_vector_at(builder, source, at), align=8)
            _add_product(builder, _vector_at(builder, target, at), weight, term)

    return types.void(target, types.float64, source), generate


@intrinsic
def set_multiple(typing: Any, target: Any, weight: Any, source: Any) -> Any:
    """target = weight * source. The source may be longer."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target, source = array_structures(context, builder, signature.args[::2], args[::2])
        weight = _broadcast(builder, args[1])
        with _each_vector(builder, target.nitems) as (at, _):
            product = builder.fmul(weight, builder.load(_vector_at(builder, source, at), align=8))
            builder.store(product, _vector_at(builder, target, at), align=8)

    return types.void(target, types.float64, source), generate


@intrinsic
def dot(typing: Any, first: Any, second: Any) -> Any:
    """first @ second. The second may be longer."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        arrays = array_structures(context, builder, signature.args, args)
        total = cgutils.alloca_once_value(builder, _VECTOR(None))
        with _each_vector(builder, arrays[0].nitems) as (at, _):
            _add_product(builder, total, *(builder.load(_vector_at(builder, x, at), align=8) for x in arrays))
        sums = builder.load(total)
        for swapped in ((2, 3, 0, 1), (1, 0, 3, 2)):
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, _lanes(*swapped)))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float64(first, second), generate


@intrinsic
def transpose(typing: Any, source: Any, target: Any) -> Any:
    """Fill the target's first columns with the transpose of the source, which is square."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        source, target = array_structures(context, builder, signature.args, args)

        def block(array: Any, row: Any, column: Any) -> list[Any]:
            rows, width = (
                (builder.add(row, _INDEX(k)) for k in range(VECTOR)),
                builder.extract_value(array.shape, 1),
            )
            return [_vector_at(builder, array, builder.add(builder.mul(x, width), column)) for x in rows]

        size = builder.extract_value(source.shape, 0)
        with _each_vector(builder, size) as (i, _), _each_vector(builder, size) as (j, _):
            rows = [builder.load(pointer, align=8) for pointer in block(source, i, j)]
            pairs = [
                [builder.shuffle_vector(rows[k], rows[k + 1], _lanes(*x)) for k in (0, 2)]
                for x in ((0, 4, 2, 6), (1, 5, 3, 7))
            ]
            columns = [
                builder.shuffle_vector(*x, _lanes(*y)) for y in ((0, 1, 4, 5), (2, 3, 6, 7)) for x in pairs
            ]
            for column, pointer in zip(columns, block(target, j, i), strict=True):
                builder.store(column, pointer, align=8)

    return types.void(source, target), generate


@intrinsic
def subtract_rows(typing: Any, target: Any, weights: Any, rows: Any) -> Any:
    """target -= weights @ rows, where `target` and each row are contiguous.

    Numba's own vectoriser spends longer choosing a path than these short rows take to add.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target, weights, rows = array_structures(context, builder, signature.args, args)
        vector, index = _VECTOR, _INDEX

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
                broadcast = _broadcast(builder, builder.load(weight))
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
def load_numbers(typing: Any, source: Any, start: Any) -> Any:
    """source[start : start + LOADED_AT_ONCE] as a tuple."""
    assert source.is_c_contig

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (array,) = array_structures(context, builder, signature.args[:1], args[:1])
        kind = context.get_value_type(signature.return_type).as_pointer()
        return builder.load(builder.bitcast(builder.gep(array.data, [args[1]]), kind), align=8)

    return types.UniTuple(types.float64, LOADED_AT_ONCE)(source, types.int64), generate


@intrinsic
def running_maximum(typing: Any, target: Any) -> Any:
    """np.maximum.accumulate in place, for unsigned 32-bit integers. It runs on to a multiple of eight."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        (array,) = array_structures(context, builder, signature.args, args)
        vector = ir.VectorType(ir.IntType(32), 8)

        def larger(first: Any, second: Any, lanes: Sequence[int]) -> Any:
            second = builder.shuffle_vector(second, second, ir.Constant(vector, list(lanes)))
            return builder.select(builder.icmp_unsigned(">", first, second), first, second)

        so_far = cgutils.alloca_once_value(builder, vector(None))
        with cgutils.for_range_slice(builder, _INDEX(0), array.nitems, _INDEX(8)) as (at, _):
            address = builder.bitcast(builder.gep(array.data, [at]), vector.as_pointer())
            own, earlier = builder.load(address, align=4), builder.load(so_far)
            for lanes in ((0, 0, 2, 2, 4, 4, 6, 6), (0, 1, 1, 1, 4, 5, 5, 5), (0, 1, 2, 3, 3, 3, 3, 3)):
                own = larger(own, own, lanes)
            builder.store(larger(own, earlier, range(8)), address, align=4)
            builder.store(larger(earlier, own, [7] * 8), so_far)

    return types.void(target), generate
