"""One step of `engines.gaussian.banded`'s recursions, written out in full for a given number of variables.

With a few variables, the general loops spend more on counting than on arithmetic. These take half the time.
They have no place for mapped variables, and their length grows with the cube of the size.

Each is a kernel with one lane and two arrays: the step's `block` of the band, and another.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any

from ssfilter.compiler.description import SPARSE, KernelDescription, WrittenCode, describe_kernel, shared
from ssfilter.compiler.llvm_code import CodeWriter
from ssfilter.tolerances import SMALLEST_HESSIAN_PIVOT

#: As in `engines.simd`.
_VECTOR = 4


class _Step:
    """Scalar and vector instructions in one function, on the arrays "%block", "%other" and "%out"."""

    def __init__(self, n: int) -> None:
        self.n, self.half = n, -(-n // _VECTOR) * _VECTOR
        self.scalar, self.vector = CodeWriter(1), CodeWriter(_VECTOR)
        self.vector.lines = self.scalar.lines

    def _address(self, array: str, position: int) -> str:
        return self.scalar(f"getelementptr double, ptr {array}, i64 {position}")

    def load(self, code: CodeWriter, array: str, position: int) -> str:
        """The writer reuses an earlier load, so nothing may be loaded after it has been stored."""
        return code(f"load {code.real}, ptr {self._address(array, position)}, align 8")

    def store(self, code: CodeWriter, array: str, position: int, value: str | float) -> None:
        address = self._address(array, position)
        code.lines.append(f"store {code.real} {code.value(value)}, ptr {address}, align 8")

    def entry(self, i: int, j: int) -> str:
        return self.load(self.scalar, "%block", i * 2 * self.half + j)

    def shuffled(self, first: str, second: str, lanes: list[int]) -> str:
        kind, order = self.vector.real, ", ".join(f"i32 {lane}" for lane in lanes)
        return self.vector(f"shufflevector {kind} {first}, {kind} {second}, <{_VECTOR} x i32> <{order}>")

    def in_every_lane(self, number: str) -> str:
        one = self.vector(f"insertelement {self.vector.real} poison, double {number}, i32 0")
        return self.shuffled(one, "poison", [0] * _VECTOR)

    def lane(self, vector: str, lane: int) -> str:
        return self.scalar(f"extractelement {self.vector.real} {vector}, i32 {lane}")

    def vector_of(self, numbers: Sequence[Any]) -> str:
        result = self.vector.value(0.0)
        for lane, number in enumerate(numbers):
            if number != 0.0:
                value = self.scalar.value(number)
                result = self.vector(f"insertelement {self.vector.real} {result}, double {value}, i32 {lane}")
        return result

    def module(self) -> str:
        head = "define void @kernel(i64 %count, i64 %stride, ptr %block, ptr %other, ptr %out) nounwind {"
        declarations = sorted(self.scalar.declarations | self.vector.declarations)
        return "\n".join([*declarations, head, *self.scalar.lines, "ret void", "}"])


def _factor(step: _Step) -> None:
    """Replace the block by its factor, given that of the `other` block before it.

    `out` gets 1, or 0 if a pivot is not positive. Rows are scaled only as they are stored, so that no row
    waits for a square root.
    """
    scalar, vector, n, half = step.scalar, step.vector, step.n, step.half
    rows: list[dict[int, str]] = []
    ratios: list[dict[int, str]] = []
    is_positive = "true"
    for i in range(n):
        first, lane, diagonal = i - i % _VECTOR, i % _VECTOR, step.entry(i, i)
        row = {j: step.load(vector, "%block", 2 * half * i + j) for j in range(first, 2 * half, _VECTOR)}
        for coupling in range(half, 2 * half * n, 2 * half):
            weight = step.in_every_lane(step.load(scalar, "%other", coupling + i))
            for j in range(first, half, _VECTOR):
                row[j] = vector.sub(row[j], vector.mul(weight, step.load(vector, "%other", coupling + j)))
        for earlier, ratio in zip(rows, ratios, strict=True):
            weight = step.shuffled(ratio[first], "poison", [lane] * _VECTOR)
            row = {j: vector.sub(part, vector.mul(weight, earlier[j])) for j, part in row.items()}
        pivot = step.lane(row[first], lane)
        least = scalar.mul(scalar.call("fabs", diagonal), SMALLEST_HESSIAN_PIVOT)
        for low, high in ((least, pivot), (pivot, float("inf"))):
            is_positive = scalar.logic("and", is_positive, scalar.compare("olt", low, high))
        inverse = scalar.div(1.0, pivot)
        rows.append(row)
        ratios.append({j: vector.mul(row[j], step.in_every_lane(inverse)) for j in row if j < half})
        scale = step.in_every_lane(scalar.call("sqrt", inverse))
        scaled = {j: vector.mul(part, scale) for j, part in row.items()}
        from_diagonal = [k if k >= lane else _VECTOR for k in range(_VECTOR)]
        scaled[first] = step.shuffled(scaled[first], "zeroinitializer", from_diagonal)
        for j in range(0, 2 * half, _VECTOR):
            step.store(vector, "%block", 2 * half * i + j, scaled.get(j, 0.0))
    step.store(scalar, "%out", 0, scalar.select(is_positive, 1.0, 0.0))


def _solve_lower(step: _Step) -> None:
    """A step of U'y = g. `out` is the step's part of g, which becomes y. `other` is the step before's."""
    code, n = step.scalar, step.n
    own, before = ([step.load(code, array, i) for i in range(n)] for array in ("%out", "%other"))
    for i in range(n):
        solved = code.mul(own[i], code.div(1.0, step.entry(i, i)))
        step.store(code, "%out", i, solved)
        for j in range(i + 1, n):
            own[j] = code.sub(own[j], code.mul(solved, step.entry(i, j)))
        before = [code.sub(x, code.mul(solved, step.entry(i, step.half + j))) for j, x in enumerate(before)]
    for j in range(n):
        step.store(code, "%other", j, before[j])


def _solve_upper(step: _Step) -> None:
    """A step of U x = y. `out` is the step's part of y, which becomes x. `other` is x at the step before."""
    code, n = step.scalar, step.n
    known = {step.half + j: step.load(code, "%other", j) for j in reversed(range(n))}
    for i in reversed(range(n)):
        rest = step.load(code, "%out", i)
        for j, x in known.items():
            rest = code.sub(rest, code.mul(x, step.entry(i, j)))
        known[i] = code.mul(rest, code.div(1.0, step.entry(i, i)))
        step.store(code, "%out", i, known[i])


def _invert(step: _Step) -> None:
    """Fill `out`, the block of H⁻¹, given the `other` one of the step before.

    The block is (U, V), and that step's covariance is S. Then the covariance C with that step solves
    U C = -V S, and the step's own solves U Z = U'⁻¹ - V C'.
    """
    scalar, vector, n, half = step.scalar, step.vector, step.n, step.half
    starts, zero = range(0, half, _VECTOR), vector.value(0.0)
    scales = [step.in_every_lane(scalar.div(1.0, step.entry(i, i))) for i in range(n)]

    def solved(row: list[str], i: int, known: Iterable[tuple[int, int, list[str]]]) -> list[str]:
        """The row, less each known row times the block's entry at its position, over the ith pivot."""
        for *position, other in known:
            weight = step.in_every_lane(step.entry(*position))
            row = [
                x if y == zero else vector.sub(x, vector.mul(weight, y))
                for x, y in zip(row, other, strict=True)
            ]
        return [x if x == zero else vector.mul(x, scales[i]) for x in row]

    def back_substituted(right: list[list[str]], coupled: list[list[str]], offset: int) -> list[list[str]]:
        """X, where U X = right - V coupled. It is stored from this column of `out`."""
        rows = {half + j: row for j, row in enumerate(coupled)}
        for i in reversed(range(n)):
            rows[i] = solved(right[i], i, [(i, j, row) for j, row in rows.items()])
            for j, part in zip(starts, rows[i], strict=True):
                step.store(vector, "%out", 2 * half * i + offset + j, part)
        return [rows[i] for i in range(n)]

    before = [[step.load(vector, "%other", 2 * half * i + j) for j in starts] for i in range(n)]
    cross = back_substituted([[zero] * len(starts)] * n, before, half)
    lower: list[list[str]] = []
    for i in range(n):
        unit = [step.vector_of([1.0 if k == i else 0.0 for k in range(j, j + _VECTOR)]) for j in starts]
        lower.append(solved(unit, i, [(p, i, row) for p, row in enumerate(lower)]))
    columns = [
        [*(step.lane(row[i // _VECTOR], i % _VECTOR) for row in cross), *[0.0] * _VECTOR] for i in range(n)
    ]
    back_substituted(lower, [[step.vector_of(x[j : j + _VECTOR]) for j in starts] for x in columns], 0)


def _described(write: Callable[[_Step], None], n: int) -> KernelDescription:
    def define() -> WrittenCode:
        step = _Step(n)
        write(step)
        return WrittenCode(step.module())

    define.__name__ = f"band{write.__name__}_{n}"
    inputs = [shared("block", SPARSE, "a block of the band"), shared("other", SPARSE, "see each step")]
    return describe_kernel(inputs=inputs, outputs=[])(define)


@cache
def unrolled_steps(n: int) -> list[KernelDescription]:
    """For n variables: a step of the factor, of each half of the solution, and of the inverse."""
    return [_described(write, n) for write in (_factor, _solve_lower, _solve_upper, _invert)]
