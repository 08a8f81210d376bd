"""The most probable path, by Newton's method on the banded or the sparse Hessian.

The path's cost is its negative joint log density. Each step H⁻¹g is halved until the cost falls. Where the
Hessian H is not positive definite it is damped, as by Levenberg and Marquardt. The search is judged by the
squared Newton decrement g'H⁻¹g, which is twice the fall in the cost that the next step promises.
"""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.compiler.definitions.laplace import mapped_values
from ssfilter.engines.gaussian import sparse_cholesky
from ssfilter.engines.gaussian.banded import log_determinant
from ssfilter.engines.gaussian.path_kernels import BandPositions, ExpansionKernel, assemble, expand, gather
from ssfilter.engines.gaussian.small_band import BandKernels, factor, solve
from ssfilter.engines.gaussian.sparse_cholesky import SparseHessian
from ssfilter.engines.interrupts import check_interrupt
from ssfilter.engines.kernel_calls import kernel_caller
from ssfilter.engines.native import jit
from ssfilter.tolerances import (
    MODE_CREEPING_DECREMENT,
    MODE_DECREMENT,
    MODE_MULTIPLIER_DECREMENT,
    MODE_SADDLE_DECREMENT,
    MODE_SAFE_DECREMENT,
    MODE_STALLED_DECREMENT,
    RIDGE_DEPTH,
)

#: How a search can end. Of the failures, a later one says more about the model than an earlier one.
CONVERGED, IMPOSSIBLE, SINGULAR, UNFINISHED = range(4)
MOST_ITERATIONS = 400
_MOST_HALVINGS, _MOST_NUDGES, _MOST_CREEPING_STEPS = 60, 3, 8
# Damping starts at the first of these, is dropped from the second down, and is given up above the third.
_FIRST_DAMPING, _SLIGHT_DAMPING, _MOST_DAMPING = 1e-4, 1e-3, 1e12
# A decrement that keeps more than this share of its last value has stopped falling.
_STALLED = 0.8
# A search whose cost falls by less than this in so many iterations goes to and fro, as it does over a kink.
_LEAST_FALL, _MOST_IDLE_ITERATIONS = 1e-7, 20

_call_mapped_values = kernel_caller(mapped_values)


class Search(NamedTuple):
    """What stays the same in every search for one problem's mode."""

    expansion: ExpansionKernel
    #: The address of the kernel `mapped_values`, if any element is mapped.
    mapped_values: int
    #: As in `Problem`.
    rows: np.ndarray
    columns: np.ndarray
    positions: BandPositions
    band_kernels: BandKernels
    #: A decrement at which the search may stop early.
    tolerance: float
    most_iterations: int
    #: The power to which the observations' density is raised. Unless it is 1, `unobserved` must be the
    #: columns with every observation missing.
    observation_weight: float
    unobserved: np.ndarray


class Outcome(NamedTuple):
    status: int
    iterations: int
    #: If the status is SINGULAR, the step at which the Hessian was last found not to be positive definite.
    singular_at: int
    cost: float
    decrement: float
    #: Whether the cost was convex wherever the search went.
    is_convex: bool


@jit
def _apply_maps(
    kernel: int, values: np.ndarray, rows: np.ndarray, band: np.ndarray, k: int, path: np.ndarray
) -> None:
    """Give the mapped elements their true values, from the first step to the last.

    Each such change also moves the next step's free variables, by the feedback that the factor gives.
    """
    steps, n, width = band.shape[0], band.shape[1] - k, band.shape[2]
    half = width // 2
    change = np.zeros(width)  # that of this step, and then that of the step before
    mapped = np.zeros(k)
    for t in range(steps):
        for i in range(n - 1, k - 1, -1):
            row = band[steps - 1 - t, i]
            total = 0.0
            for j in range(i + 1, width):
                total -= row[j] * change[j]
            change[i] = total / row[i]
            path[t, i] += change[i]
        previous = path[max(t - 1, 0)]
        _call_mapped_values(
            kernel, 1, 1, parameters=values, row=rows[t], previous=previous, state=path[t], out=mapped
        )
        for r in range(k):
            change[r] = mapped[r] - path[t, r]
            path[t, r] = mapped[r]
        for i in range(n):
            change[half + i] = change[i]


@jit
def _expand(
    search: Search, values: np.ndarray, path: np.ndarray, lanes: np.ndarray, expansion: np.ndarray
) -> None:
    """As `expand`, with the observations' weight."""
    expand(search.expansion, values, search.columns, path, lanes, expansion)
    if search.observation_weight != 1:
        prior = np.zeros_like(expansion)
        expand(search.expansion, values, search.unobserved, path, lanes, prior)
        for e in range(expansion.shape[0]):
            for t in range(path.shape[0]):
                expansion[e, t] = prior[e, t] + search.observation_weight * (expansion[e, t] - prior[e, t])


@jit
def cost_of(search: Search, values: np.ndarray, path: np.ndarray, expansion: np.ndarray) -> float:
    """The path's cost. Its multipliers are set to zero, since vast ones would magnify the maps' rounding."""
    steps, size = path.shape
    for t in range(steps):
        for i in range(size - search.positions.mapped, size):
            path[t, i] = 0.0
    _expand(search, values, path, np.zeros((size, search.columns.shape[1])), expansion)
    cost = 0.0
    for t in range(steps):
        cost += expansion[search.expansion.cost, t]
    return cost


@jit
def cost_midway(
    search: Search, values: np.ndarray, one: np.ndarray, other: np.ndarray, band: np.ndarray, out: np.ndarray
) -> float:
    """The cost midway between two paths' free variables. `band` is the factor at either."""
    midway = np.zeros(one.shape)
    for t in range(one.shape[0]):
        for i in range(one.shape[1]):
            midway[t, i] = 0.5 * (one[t, i] + other[t, i])
    if search.positions.mapped:
        _apply_maps(search.mapped_values, values, search.rows, band, search.positions.mapped, midway)
    return cost_of(search, values, midway, out)


@jit
def _factor_hessian(
    search: Search,
    entries: np.ndarray,
    band: np.ndarray | None,
    sparse: SparseHessian | None,
    damping: float,
) -> int:
    """Returns -1, or the step at which the Hessian is found not to be positive definite."""
    step = -1
    if band is not None:
        assemble(entries, search.positions, band, damping)
        block = factor(search.band_kernels, band, search.positions.mapped)
        step = -1 if block < 0 else len(band) - 1 - block
    if sparse is not None:
        sparse_cholesky.assemble(entries, sparse, damping)
        size = sparse.nodes.diagonal.size // sparse.positions.shape[1]
        step = sparse_cholesky.factor(sparse.nodes, sparse.panels) // size  # -1 stays so
    return step


@jit
def find_mode(
    search: Search,
    values: np.ndarray,
    mode: np.ndarray,
    band: np.ndarray | None,
    sparse: SparseHessian | None,
    expansion: np.ndarray,
    approach: np.ndarray,
) -> Outcome:
    """Move the path `mode` to the minimum of the cost.

    One of `band` and `sparse` is None, and Numba compiles only the branches for the other. On success that
    holds the factor of the Hessian at the minimum, and `expansion` the kernel's output there.

    The start's mapped elements need not have their true values. The first step is taken from the start as
    it is, and every later path has true ones.

    Unless it is empty, `approach` gets an earlier path whose cost is within `RIDGE_DEPTH` of the last.
    """
    kernel, at = search.expansion, search.positions
    steps, size = mode.shape
    k = at.mapped
    lanes = np.zeros((size, search.columns.shape[1]))
    trial, gradient, step = np.zeros((steps, size)), np.zeros((steps, size)), np.zeros((steps, size))
    cost = approach_cost = lowest_cost = decrement = math.inf
    damping = length = operations = 0.0
    nudges = creeping_steps = singular_at = last_fall = 0
    is_convex = True
    for iteration in range(search.most_iterations):
        for _ in range(_MOST_HALVINGS if iteration else 1):
            operations = check_interrupt(operations + 100 * expansion.size)
            for t in range(steps):
                for i in range(size):
                    trial[t, i] = mode[t, i] - length * step[t, i]
            if band is not None and k > 0 and iteration > 0:
                _apply_maps(search.mapped_values, values, search.rows, band, k, trial)
            _expand(search, values, trial, lanes, expansion)
            trial_cost = 0.0
            for t in range(steps):
                trial_cost += expansion[kernel.cost, t]
            if math.isfinite(trial_cost) and (trial_cost < cost or decrement < MODE_SAFE_DECREMENT):
                break
            length *= 0.5
        else:
            status = UNFINISHED if math.isfinite(cost) else IMPOSSIBLE
            return Outcome(status, iteration, 0, cost, decrement, is_convex)
        obeys_maps = iteration > 0 or k == 0
        cost = trial_cost if obeys_maps else math.inf
        if cost < lowest_cost - _LEAST_FALL or damping > 0:
            lowest_cost, last_fall = cost, iteration
        elif iteration > last_fall + _MOST_IDLE_ITERATIONS:
            return Outcome(UNFINISHED, iteration, 0, cost, decrement, is_convex)
        gather(expansion, kernel.by_previous, kernel.by_state, gradient)
        for t in range(steps):
            for i in range(size):
                mode[t, i], step[t, i] = trial[t, i], gradient[t, i]
        if cost < approach_cost - RIDGE_DEPTH:
            approach_cost = cost
            for t in range(approach.shape[0]):
                for i in range(size):
                    approach[t, i] = trial[t, i]

        damping = damping / 10 if damping > _SLIGHT_DAMPING else 0.0
        while True:
            failed_at = _factor_hessian(search, expansion[kernel.hessian :], band, sparse, damping)
            if failed_at < 0:
                break
            singular_at, is_convex = failed_at, False
            damping = max(10 * damping, _FIRST_DAMPING)
            if damping > _MOST_DAMPING:
                return Outcome(SINGULAR, iteration + 1, singular_at, cost, decrement, is_convex)
        if band is not None:
            solve(search.band_kernels, band, k, step)
        if sparse is not None:
            sparse_cholesky.solve(sparse.nodes, sparse.panels, step.reshape(-1))
        length = 1.0

        before = decrement
        decrement = 0.0 if obeys_maps else math.inf
        for t in range(steps):
            for i in range(size - k):
                decrement += gradient[t, i] * step[t, i]
        path_is_exact = decrement < MODE_DECREMENT or _STALLED * before < decrement < MODE_STALLED_DECREMENT
        # The multipliers, on which the determinant depends, converge one step after the path.
        is_exact = path_is_exact and (k == 0 or before < MODE_MULTIPLIER_DECREMENT)
        if damping == 0 and (is_exact or abs(decrement) < search.tolerance):
            return Outcome(CONVERGED, iteration + 1, 0, cost, decrement, is_convex)
        is_creeping = damping > 0 and _STALLED * before < decrement < min(before, MODE_CREEPING_DECREMENT)
        creeping_steps = creeping_steps + 1 if is_creeping else 0
        is_stuck = max(before, decrement) < MODE_SADDLE_DECREMENT or creeping_steps > _MOST_CREEPING_STEPS
        if damping > 0 and is_stuck:
            # An irregular nudge, of up to a tenth of a standard deviation, escapes a saddle but not a ridge.
            nudges += 1
            if nudges > _MOST_NUDGES:
                return Outcome(SINGULAR, iteration + 1, singular_at, cost, decrement, is_convex)
            for t in range(steps):
                for i in range(k, size - k):
                    step[t, i] = 0.1 * math.sin(1.0 + t * size + i)
                    if band is not None:
                        step[t, i] /= band[steps - 1 - t, i, i]
                    if sparse is not None:
                        step[t, i] /= sparse.panels[sparse.nodes.diagonal[t * size + i]]
    return Outcome(UNFINISHED, search.most_iterations, 0, cost, decrement, is_convex)


@jit
def fill_costs(
    search: Search,
    values: np.ndarray,
    starts: np.ndarray,
    band: np.ndarray,
    expansion: np.ndarray,
    costs: np.ndarray,
) -> int:
    """For each row of values and its start: the least cost plus log|H| / 2, or NaN if the search fails.

    Returns the iterations of all the searches.
    """
    iterations = 0
    for i in range(costs.size):
        outcome = find_mode(search, values[i], starts[i], band, None, expansion, starts[i, :0])
        iterations += outcome.iterations
        costs[i] = math.nan
        if outcome.status == CONVERGED:
            costs[i] = outcome.cost - 0.5 * outcome.decrement + log_determinant(band, search.positions.mapped)
    return iterations
