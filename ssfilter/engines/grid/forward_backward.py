"""The trapezoidal rule over every step's state: forwards for the likelihood, and backwards for the rest.

For smooth densities its error falls like exp(-2π² s² / h²), where h is the spacing and s the standard
deviation of a state given its neighbour. Sums are taken on the log scale, so no outlier underflows.
"""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.compiler.definitions.densities import grid_density, grid_score
from ssfilter.compiler.trace import FIRST_ROW_COLUMN
from ssfilter.engines.interrupts import check_interrupt
from ssfilter.engines.kernel_calls import kernel_caller
from ssfilter.engines.native import jit
from ssfilter.engines.problem import Problem
from ssfilter.engines.sampling.weights import bind_exponential, exponentiate

# The backward pass skips a point with less probability than the first of these, and leaves it out of the
# score below the second. A pair of points is skipped likewise, by its relative weight or its probability.
_NEGLIGIBLE_POINT, _UNSCORED_POINT = 1e-60, 1e-16
_NEGLIGIBLE_PAIR, _UNSCORED_PAIR = 1e-80, 1e-30

_call_density = kernel_caller(grid_density)
_call_score = kernel_caller(grid_score)


class GridKernels(NamedTuple):
    #: From `weights.bind_exponential`.
    exponential: int
    #: The address of `grid_density`, and the size and the offsets of its outputs.
    density: int
    output_size: int
    log_term: int
    observation: int


def bind_kernels(problem: Problem) -> GridKernels:
    passes = {"previous": 1, "state": 1, "log_weight": 1}
    density = problem.bind(grid_density, passes, reads=("log_term", "observation"))
    return GridKernels(bind_exponential(), density.address, density.output_size, **density.offsets)


def bind_score(problem: Problem) -> int:
    return problem.bind(grid_score, {"previous": 1, "state": 1}, reads=["by_parameters"]).address


class Integrand(NamedTuple):
    """The joint density of the states and the data, at one set of parameter values."""

    kernels: GridKernels
    values: np.ndarray
    rows: np.ndarray
    #: For each step, whether its points are logarithms of the state.
    logged: np.ndarray
    #: For each step, the state if it is known exactly, and otherwise NaN.
    known: np.ndarray
    #: The states of `Problem.earlier`, and their log weights.
    earlier_states: np.ndarray
    earlier_log_weights: np.ndarray


class Grid(NamedTuple):
    """The points of all the steps. Those of one step are rising multiples of its spacing, with gaps."""

    points: np.ndarray
    #: Step t has points[starts[t] : starts[t + 1]].
    starts: np.ndarray
    spacing: np.ndarray


class PreviousStep(NamedTuple):
    """The filtered distribution at the step before, with padded arrays for `predict` to work in."""

    #: The number of its points. A group's first row has one, which the model ignores.
    size: int
    states: np.ndarray
    log_weights: np.ndarray
    #: What `predict` leaves: the state at its point, the kernel's output, and each term of its sum.
    target: np.ndarray
    out: np.ndarray
    terms: np.ndarray


class Prediction(NamedTuple):
    """The predicted density at one point, which is a sum with a term for each point of the step before."""

    log_density: float
    #: The sum of `PreviousStep.terms`, which are scaled, and their effective sample size.
    total: float
    ess: float


class Smoothed(NamedTuple):
    """What the backward pass fills. It must be given zeros."""

    #: Each point's probability, given all the data.
    mass: np.ndarray
    #: For each step, the chance that two draws of its state, given a neighbouring step's, are the same point.
    #: That is h / (2 √π s), so it is small where the step is well resolved.
    overlap: np.ndarray
    #: The gradient of the log-likelihood. Empty if it is not wanted.
    score: np.ndarray


@jit
def previous_step(integrand: Integrand, t: int, points: np.ndarray, log_weights: np.ndarray) -> PreviousStep:
    """For step t, from the points of step t - 1 and their filtered log probabilities."""
    is_first = integrand.rows[t, FIRST_ROW_COLUMN] != 0
    if t == 0:
        points, log_weights = integrand.earlier_states, integrand.earlier_log_weights
    size = 1 if is_first else points.size
    memory = np.zeros((4 + integrand.kernels.output_size, (size + 16) // 16 * 16))
    previous = PreviousStep(size, memory[0], memory[1], memory[2], memory[4:], memory[3])
    if not is_first:
        for i in range(size):
            previous.states[i] = math.exp(points[i]) if t and integrand.logged[t - 1] else points[i]
            previous.log_weights[i] = log_weights[i]
    return previous


@jit
def predict(integrand: Integrand, t: int, previous: PreviousStep, point: float) -> Prediction:
    """The density of step t's state, or of its log if it is logged, at a point, given the earlier rows."""
    kernels = integrand.kernels
    previous.target[0] = math.exp(point) if integrand.logged[t] else point
    _call_density(
        kernels.density,
        previous.size,
        previous.states.size,
        parameters=integrand.values,
        row=integrand.rows[t],
        previous=previous.states,
        state=previous.target,
        log_weight=previous.log_weights,
        out=previous.out,
    )
    summary = exponentiate(kernels.exponential, previous.out[kernels.log_term], previous.terms, previous.size)
    if summary.total == 0:
        return Prediction(-math.inf, summary.total, summary.ess)
    log_jacobian = point if integrand.logged[t] else 0.0
    return Prediction(summary.log_mean + math.log(previous.size) + log_jacobian, summary.total, summary.ess)


@jit
def predicted_log_densities(
    integrand: Integrand, t: int, previous: PreviousStep, points: np.ndarray
) -> np.ndarray:
    log_densities = np.empty(points.size)
    for j in range(points.size):
        log_densities[j] = predict(integrand, t, previous, points[j]).log_density
    return log_densities


@jit
def update(
    integrand: Integrand, t: int, previous: PreviousStep, points: np.ndarray, log_weights: np.ndarray
) -> float:
    """Fill the points' filtered log probabilities. Returns the log of their normalising sum, or NaN."""
    largest = -math.inf
    for j in range(points.size):
        predicted = predict(integrand, t, previous, points[j]).log_density
        value = predicted + previous.out[integrand.kernels.observation, 0]
        log_weights[j] = -math.inf if math.isnan(value) else value
        largest = max(largest, log_weights[j])
    if not math.isfinite(largest):
        return math.nan
    total = 0.0
    for j in range(points.size):
        total += math.exp(log_weights[j] - largest)
    for j in range(points.size):
        log_weights[j] -= largest + math.log(total)
    return largest + math.log(total)


@jit
def forward(
    integrand: Integrand, grid: Grid, log_filtered: np.ndarray, logliks: np.ndarray, added: np.ndarray
) -> int:
    """Fill each point's filtered log probability, and each row's log-likelihood given the earlier rows.

    `added` joins the points' log densities, unless it is empty. Returns -1, or a step at which no point has
    any density.
    """
    operations = 0.0
    for t in range(logliks.size):
        before, start, end = grid.starts[max(t - 1, 0)], grid.starts[t], grid.starts[t + 1]
        operations = check_interrupt(operations + 20 * (end - before) ** 2)
        previous = previous_step(integrand, t, grid.points[before:start], log_filtered[before:start])
        log_sum = update(integrand, t, previous, grid.points[start:end], log_filtered[start:end])
        if added.size:
            total = 0.0
            for j in range(start, end):
                total += math.exp(log_filtered[j] + added[j])
            for j in range(start, end):
                log_filtered[j] += added[j] - math.log(total)
            log_sum += math.log(total)
        logliks[t] = log_sum + math.log(grid.spacing[t])
        if math.isnan(logliks[t]):
            return t
    return -1


@jit
def backward(
    integrand: Integrand, grid: Grid, log_filtered: np.ndarray, score_kernel: int, smoothed: Smoothed
) -> None:
    """Fill `smoothed`, from the probability of each pair of points at consecutive steps given all the data.

    `score_kernel` is from `bind_score`, or 0 if no score is wanted.
    """
    mass, overlap, score = smoothed
    rows = integrand.rows
    operations = 0.0
    for t in range(overlap.size - 1, -1, -1):
        before, start, end = grid.starts[max(t - 1, 0)], grid.starts[t], grid.starts[t + 1]
        operations = check_interrupt(operations + 20 * (end - before) ** 2)
        if t + 1 == rows.shape[0] or rows[t + 1, FIRST_ROW_COLUMN]:  # a group's last row
            for j in range(start, end):
                mass[j] = math.exp(log_filtered[j])
        previous = previous_step(integrand, t, grid.points[before:start], log_filtered[before:start])
        pairs, stride = previous.terms, previous.states.size
        # For each previous point, the sum of its pairs' probabilities, and that of their squares.
        previous_mass, squares = np.zeros(previous.size), np.zeros(previous.size)
        by_parameters = np.zeros((score.size, stride))
        previous_overlap = 0.0
        for j in range(start, end):
            if mass[j] < _NEGLIGIBLE_POINT:
                continue
            prediction = predict(integrand, t, previous, grid.points[j])
            previous_overlap += mass[j] / prediction.ess
            scale = mass[j] / prediction.total
            for i in range(previous.size):
                pair = pairs[i] * scale if pairs[i] > _NEGLIGIBLE_PAIR else 0.0
                pairs[i], previous_mass[i], squares[i] = (
                    pair,
                    previous_mass[i] + pair,
                    squares[i] + pair * pair,
                )
            if score_kernel and mass[j] > _UNSCORED_POINT:
                _call_score(
                    score_kernel,
                    previous.size,
                    stride,
                    parameters=integrand.values,
                    row=rows[t],
                    previous=previous.states,
                    state=previous.target,
                    out=by_parameters,
                )
                for k in range(score.size):
                    total = 0.0
                    for i in range(previous.size):
                        total += pairs[i] * by_parameters[k, i] if pairs[i] > _UNSCORED_PAIR else 0.0
                    score[k] += total
        own_overlap = 0.0
        for i in range(previous.size):
            own_overlap += squares[i] / previous_mass[i] if previous_mass[i] > 0 else 0.0
        overlap[t] = max(overlap[t], own_overlap)
        if t and not rows[t, FIRST_ROW_COLUMN]:
            overlap[t - 1] = previous_overlap
            for i in range(previous.size):
                mass[before + i] = previous_mass[i]
