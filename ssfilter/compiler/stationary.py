"""The stationary distribution of a linear Gaussian transition, as formulas in the parameters.

Its mean and its covariance each solve a system u = A u + b. That for the covariance has an unknown for each
pair of elements, but where most elements are lagged copies, most of those equal others and drop out first.
"""

import re
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from ssfilter.compiler.degree import CONSTANT, degree, is_linear_normal
from ssfilter.compiler.stand_ins import may_help
from ssfilter.compiler.tape import inputs
from ssfilter.errors import InputError
from ssfilter.model import calculus
from ssfilter.model.distributions import (
    Categorical,
    Distribution,
    MarkovField,
    MultivariateNormal,
    Normal,
    Stationary,
)
from ssfilter.model.distributions.base import block_diagonal, mean_and_cov
from ssfilter.model.faults import Line
from ssfilter.model.linear_algebra import LARGEST_MATRIX, is_zero, solve
from ssfilter.model.matrix import decompose
from ssfilter.model.traced import apply, as_array, fault_where
from ssfilter.tolerances import STATIONARY_ROUNDING

_MOST_SIZES_TRIED = 64
_NOT_STATIONARY = "the transition is not stationary"

#: The right side of u[i] = Σ a[j] u[j] + b: each a[j] by its j, and b under None.
_Equation = dict[Hashable, Any]


def _add(equation: _Equation, key: Hashable, term: Any) -> None:
    if not is_zero(term):
        equation[key] = equation.get(key, 0.0) + term


def _fixed_point(equations: dict[Hashable, _Equation], line: Line) -> dict[Hashable, Any]:
    """The solution. An unknown that is not on its own right side is substituted, which needs no division."""
    readers: dict[Hashable, dict[Hashable, None]] = {key: {} for key in (None, *equations)}
    for key, equation in equations.items():
        for read in equation:
            readers[read][key] = None
    left, substituted = dict(equations), []
    while simple := [key for key, equation in left.items() if key not in equation]:
        key = min(simple, key=lambda one: (len(left[one]) - 1) * len(readers[one]))
        equation = left.pop(key)
        substituted.append((key, equation))
        for read in equation:
            readers[read].pop(key)
        for reader in readers[key]:
            share = left[reader].pop(key)
            for read, coefficient in equation.items():
                left[reader][read] = left[reader].get(read, 0.0) + share * coefficient
                readers[read][reader] = None
    if len(left) > LARGEST_MATRIX:
        raise InputError(
            f"sf.Stationary would need {len(left)} joint equations, and the limit is {LARGEST_MATRIX}. Give "
            "each independent part of the state its own sf.Stationary"
        )
    solution: dict[Hashable, Any] = {None: 1.0}
    if left:
        matrix = [[(i == j) - left[i].get(j, 0.0) for j in left] for i in left]
        solution |= zip(
            left,
            solve(matrix, [left[i].get(None, 0.0) for i in left], cause=_NOT_STATIONARY, line=line),
            strict=True,
        )
    for key, equation in reversed(substituted):
        solution[key] = sum((coefficient * solution[read] for read, coefficient in equation.items()), 0.0)
    return solution


def _stationary_moments(line: Line, intercept: Any, slopes: Any, noise: Any) -> tuple[Any, Any]:
    size = len(intercept)
    rows: list[dict[Any, Any]] = [
        {j: x for j, x in enumerate(row) if not is_zero(x)} for row in slopes.tolist()
    ]
    means: dict[Any, Any] = dict.fromkeys(range(size), 0.0)
    if not all(map(is_zero, intercept)):
        means = _fixed_point({i: {**rows[i], None: intercept[i]} for i in range(size)}, line)
    pairs: dict[Hashable, _Equation] = {}
    for i in range(size):
        for j in range(i + 1):
            equation = pairs.setdefault((i, j), {})
            _add(equation, None, noise[i, j])
            for k, first in rows[i].items():
                for m, second in rows[j].items():
                    _add(equation, (max(k, m), min(k, m)), first * second)
    solution = _fixed_point(pairs, line)
    cov = [[solution[max(i, j), min(i, j)] for j in range(size)] for i in range(size)]
    return as_array([means[i] for i in range(size)]), as_array(cov)


def _linear_transition(transition: list[Distribution], own: range, names: list[str]) -> tuple[Any, Any, Any]:
    """c, F and Q for these elements of the state."""
    means, covs, start = [], [], 0
    for distribution in transition:
        kept = slice(*np.clip([own.start - start, own.stop - start], 0, distribution.size))
        start += distribution.size
        if kept.start == kept.stop:
            continue
        if isinstance(distribution, Categorical):
            raise InputError("for a category, use sf.Categorical(sf.stationary_distribution(matrix))")
        if isinstance(distribution, MarkovField) or not is_linear_normal(distribution):
            raise InputError(
                f"sf.Stationary needs a normal transition whose mean is linear in the state, and whose "
                f"variance does not depend on it. Its {type(distribution).__name__} is not so"
            )
        mean, cov = mean_and_cov(distribution)
        means.append(mean[kept])
        covs.append(cov[kept, kept])
    previous = inputs("previous", start)
    mean = calculus.with_inputs(np.hstack(means), previous=previous)
    if others := calculus.inputs_read(mean, "previous") - set(own):
        raise InputError(
            f"the elements of an sf.Stationary may depend only on one another, and these depend on "
            f"{names[min(others)]}"
        )
    slopes = as_array([calculus.derivative(mean, previous[j]) for j in own]).T
    assert degree(slopes) == CONSTANT
    return calculus.with_inputs(mean, previous=np.zeros(start)), slopes, block_diagonal(covs)


def _check_independent(transition: list[Distribution], parts: list[range]) -> None:
    part_of = {element: k for k, part in enumerate(parts) for element in part}
    start = 0
    for distribution in transition:
        elements = [i for i in range(start, start + distribution.size) if i in part_of]
        if len({part_of[i] for i in elements}) > 1:
            cov = mean_and_cov(distribution)[1]
            pairs = ((i, j) for i in elements for j in elements if part_of[i] != part_of[j])
            if not all(is_zero(cov[i - start, j - start]) for i, j in pairs):
                raise InputError("two sf.Stationary parts share their noise. Make them one")
        start += distribution.size


def _at_elapsed(linear: tuple[Any, ...], columns: int, elapsed: int, time: float) -> list[Any]:
    row = inputs("column", columns)
    row[elapsed] = time
    return [calculus.with_inputs(array, column=row) for array in linear]


def _law(request: Stationary, linear: tuple[Any, ...], columns: int, elapsed: int | None) -> Distribution:
    line, is_wrong = request._line, 0.0
    reads_elapsed = any(elapsed in calculus.inputs_read(array, "column") for array in linear)
    if elapsed is None or not reads_elapsed:
        mean, cov = _stationary_moments(line, *linear)
    else:
        # No time passes before the first row, so it is solved for one unit, and must hold for a half too.
        mean, cov = _stationary_moments(line, *_at_elapsed(linear, columns, elapsed, 1.0))
        intercept, slopes, noise = _at_elapsed(linear, columns, elapsed, 0.5)
        changes = np.hstack(
            [intercept + slopes @ mean - mean, np.diag(slopes @ cov @ slopes.T + noise - cov)]
        )
        sizes = np.hstack([abs(mean) + np.sqrt(abs(np.diag(cov))), np.diag(cov)])
        is_wrong = sum(
            apply("seam", STATIONARY_ROUNDING * x, abs(y)) for x, y in zip(sizes, changes, strict=True)
        )
    cause = "the stationary distribution depends on the time between rows. Give initial one of its own"
    valid = fault_where(is_wrong, cause, 1.0, line)
    # By Lyapunov's theorem, an explosive part that the noise reaches gives a negative variance.
    _, variances = decompose(cov + STATIONARY_ROUNDING * np.diag(np.diag(cov)), singular=True)
    is_explosive = sum(apply("seam", variance, 0.0) for variance in variances)
    cov = cov * fault_where(is_explosive, _NOT_STATIONARY, valid, line)
    law = Normal(mean[0], np.sqrt(cov[0, 0])) if len(mean) == 1 else MultivariateNormal(mean, cov)
    law._line = line
    return law


def with_least_size(
    transition_at: Callable[[int, bool], list[Distribution]], size: int | None, may_be_scalar: bool
) -> list[Distribution]:
    """The transition at the first size of a `Stationary` that it takes: this one, or else any.

    `transition_at` takes a size, and whether the state is a number and not a vector.
    """
    sizes = range(1, _MOST_SIZES_TRIED + 1) if size is None else [max(size, 1)]
    shapes = [(1, True)] if may_be_scalar and 1 in sizes else []
    errors = []
    for shape in (*shapes, *((one, False) for one in sizes)):
        try:
            return transition_at(*shape)
        except InputError as error:
            errors.append(error)
    # A wrong size mostly fails in one way, so the odd one out is the likeliest to be the model's own fault.
    causes = [error.__cause__ for error in errors]
    errors = [x for x in errors if not isinstance(x.__cause__, IndexError)][len(shapes) :] or errors
    kinds = [re.sub(r"\d+", "", str(error)) for error in errors]
    rarest = errors[kinds.index(min(kinds, key=kinds.count))]
    hint = " If the size of the state is the cause, give it as sf.Stationary(size)." if size is None else ""
    raise InputError(f"{rarest}{hint}") from next(filter(may_help, causes), None)


def with_stationary_laws(
    initial: list[Distribution],
    transition: list[Distribution],
    names: list[str],
    columns: int,
    elapsed: int | None,
) -> list[Distribution]:
    """The first distributions, with the law that each `Stationary` stands for.

    `columns` is the number of the model's columns, and `elapsed` the position of that one if it is read.
    """
    ends = np.cumsum([distribution.size for distribution in initial]).tolist()
    laws, parts = [], []
    for distribution, end in zip(initial, ends, strict=True):
        if isinstance(distribution, Stationary):
            parts.append(range(end - distribution.size, end))
            linear = _linear_transition(transition, parts[-1], names)
            distribution = _law(distribution, linear, columns, elapsed)
        laws.append(distribution)
    _check_independent(transition, parts)
    return laws
