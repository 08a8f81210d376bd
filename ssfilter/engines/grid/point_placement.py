"""Where the grid's points go: around each step's filtered distribution at first, and then where needed."""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.compiler.trace import FIRST_ROW_COLUMN
from ssfilter.engines.grid.forward_backward import (
    Grid,
    Integrand,
    PreviousStep,
    predict,
    previous_step,
    update,
)
from ssfilter.engines.interrupts import check_interrupt
from ssfilter.engines.native import jit
from ssfilter.engines.paths import DrawKernels, call_draw

#: The most points that one step may have.
MOST_POINTS = 3000
# The first grid keeps every state whose filtered density is within this of the highest, on the log scale.
_LOG_DENSITY_RANGE = 45.0
# A range ends sooner in a tail that follows a power law: one that is below the highest by the first of
# these, and falls by less than the second when the distance doubles.
_TAIL_DEPTH, _POWER_LAW_FALL = 12.0, 5.0
# The first grid tries this many points across a step's range, and refines them until this many matter.
_FIRST_POINTS, _ENOUGH_POINTS = 128, 40
_MOST_FIRST_POINTS = 12 * _ENOUGH_POINTS
_MOST_DOUBLINGS, _MOST_WIDENINGS, _MOST_REFINEMENTS = 120, 60, 25


class _StepGrid(NamedTuple):
    """One step's points, with their filtered log probabilities."""

    points: np.ndarray
    log_weights: np.ndarray
    spacing: float


@jit
def cover(lows: np.ndarray, highs: np.ndarray, spacing: float, most: int) -> np.ndarray:
    """The multiples of the spacing within these intervals, whose lows rise. Empty if there are too many."""
    points = np.empty(most)
    count = 0
    last_multiple = -math.inf
    for k in range(lows.size):
        multiple = max(np.ceil(lows[k] / spacing), last_multiple + 1)
        while multiple * spacing <= highs[k]:
            if count == most or multiple + 1 == multiple:
                return points[:0]
            points[count] = multiple * spacing
            count += 1
            last_multiple = multiple
            multiple += 1
    return points[:count].copy()


@jit
def predicted_range(
    integrand: Integrand, t: int, previous: PreviousStep, draws: DrawKernels, guess: float
) -> tuple[float, float]:
    """An interval that holds step t's predicted distribution.

    It spans the centres of the transitions from all the previous points, and is extended on each side until
    the density has died away. A centre is a draw without noise. If the model cannot be drawn from, it is the
    previous state, or at a first row the guess.
    """
    is_first = integrand.rows[t, FIRST_ROW_COLUMN] != 0
    kernel, stride = draws.first if is_first else draws.later, previous.states.size
    drawn = np.full((draws.output_size, stride), guess)
    if kernel:
        call_draw(
            kernel,
            previous.size,
            stride,
            parameters=integrand.values,
            row=integrand.rows[t],
            previous=previous.states.reshape((1, stride)),
            noise=np.zeros((draws.noises, stride)),
            out=drawn,
        )
    low, high = math.inf, -math.inf
    likeliest, its_log_weight = guess, -math.inf
    for i in range(previous.size):
        centre = drawn[draws.state, i] if kernel or is_first else previous.states[i]
        centre = math.log(centre) if integrand.logged[t] else centre
        if math.isfinite(centre):
            low, high = min(low, centre), max(high, centre)
            if previous.log_weights[i] > its_log_weight:
                likeliest, its_log_weight = centre, previous.log_weights[i]
    if low > high:
        return guess - 1, guess + 1
    ends = np.array([low, high])
    highest = predict(integrand, t, previous, likeliest).log_density
    for side in range(2):
        direction = 2 * side - 1
        distance = max(1e-3 * (high - low), 1e-9 * abs(low), 1e-12)
        level = highest
        for _ in range(_MOST_DOUBLINGS):
            last_level = level
            level = predict(integrand, t, previous, ends[side] + direction * distance).log_density
            highest = max(highest, level)
            is_power_law = level < highest - _TAIL_DEPTH and 0 < last_level - level < _POWER_LAW_FALL
            if level <= last_level and (level < highest - _LOG_DENSITY_RANGE or is_power_law):
                break
            distance *= 2
        ends[side] += direction * distance
    return ends[0], ends[1]


@jit
def _matters(log_weights: np.ndarray) -> np.ndarray:
    """Whether each point's density is near the highest. A local peak's height is that of a parabola."""
    heights = log_weights.copy()
    for j in range(1, heights.size - 1):
        left, right = log_weights[j] - log_weights[j - 1], log_weights[j] - log_weights[j + 1]
        if left >= 0 and right >= 0 and 0 < left + right < math.inf:
            heights[j] += (left - right) ** 2 / (8 * (left + right))
    highest = -math.inf
    for value in log_weights:
        highest = max(highest, value)
    return heights > highest - _LOG_DENSITY_RANGE


@jit
def _locate_filtered(
    integrand: Integrand, t: int, previous: PreviousStep, low: float, high: float, is_diffuse: bool
) -> _StepGrid:
    """Points that hold step t's filtered distribution, searching from this interval. Empty on failure."""
    points, log_weights, spacing = np.zeros(0), np.zeros(0), 1.0
    for _ in range(_MOST_WIDENINGS):  # the observations may pull the state out of the interval
        spacing = (high - low) / _FIRST_POINTS
        points = cover(np.array([low]), np.array([high]), spacing, 2 * _FIRST_POINTS)
        log_weights = np.empty(points.size)
        if points.size < 2 or math.isnan(update(integrand, t, previous, points, log_weights)):
            return _StepGrid(points[:0], log_weights, spacing)
        # A diffuse state's density may never die away, so it counts as cut off only if it piles up at an end.
        most_at_end = -1.0 if is_diffuse else -_TAIL_DEPTH - math.log(points.size)
        is_cut_below, is_cut_above = log_weights[0] > most_at_end, log_weights[-1] > most_at_end
        if not (is_cut_below or is_cut_above):
            break
        low, high = low - is_cut_below * (high - low), high + is_cut_above * (high - low)
    for _ in range(_MOST_REFINEMENTS):
        kept = _matters(log_weights)
        if kept.sum() >= _ENOUGH_POINTS:
            break
        finer = cover(points[kept] - spacing, points[kept] + spacing, spacing / 3, _MOST_FIRST_POINTS)
        finer_weights = np.empty(finer.size)
        if finer.size == 0 or math.isnan(update(integrand, t, previous, finer, finer_weights)):
            break
        points, log_weights, spacing = finer, finer_weights, spacing / 3
    kept = _matters(log_weights)
    return _StepGrid(points[kept], log_weights[kept], spacing)


@jit
def filtered_grid(
    integrand: Integrand, draws: DrawKernels, guess: np.ndarray, spread: np.ndarray
) -> tuple[Grid, int]:
    """A first grid, around each step's filtered distribution; and -1, or a step at which none was found."""
    steps = guess.size
    all_points = np.empty(_MOST_FIRST_POINTS * steps)
    starts, spacing = np.zeros(steps + 1, np.int64), np.ones(steps)
    points, log_weights = np.zeros(0), np.zeros(0)
    operations = 0.0
    for t in range(steps):
        operations = check_interrupt(operations + 20 * _FIRST_POINTS**2)
        previous = previous_step(integrand, t, points, log_weights)
        is_first = integrand.rows[t, FIRST_ROW_COLUMN] != 0
        if is_first and not math.isnan(integrand.known[t]):
            points, log_weights = integrand.known[t : t + 1].copy(), np.zeros(1)
        else:
            is_diffuse = is_first and spread[t] > 0
            if is_diffuse:
                low, high = guess[t] - 10 * spread[t], guess[t] + 10 * spread[t]
            else:
                low, high = predicted_range(integrand, t, previous, draws, guess[t])
            points, log_weights, spacing[t] = _locate_filtered(integrand, t, previous, low, high, is_diffuse)
        if points.size == 0:
            return Grid(all_points, starts, spacing), t
        starts[t + 1] = starts[t] + points.size
        for j in range(points.size):
            all_points[starts[t] + j] = points[j]
    return Grid(all_points[: starts[-1]].copy(), starts, spacing), -1


@jit
def _is_edge(points: np.ndarray, j: int, side: int, spacing: float) -> bool:
    """Whether point j lacks a neighbour below (side -1) or above (side 1)."""
    return not (0 <= j + side < points.size) or abs(points[j + side] - points[j]) > 1.5 * spacing


def edges(points: np.ndarray, spacing: float) -> np.ndarray:
    """Whether each of one step's points lacks a neighbour."""
    is_gap = np.diff(points, prepend=-np.inf, append=np.inf) > 1.5 * spacing
    return is_gap[:-1] | is_gap[1:]


@jit
def edge_mass(grid: Grid, mass: np.ndarray) -> np.ndarray:
    """For each step, the most probability on a point that lacks a neighbour."""
    largest = np.zeros(grid.spacing.size)
    for t in range(largest.size):
        start = grid.starts[t]
        points = grid.points[start : grid.starts[t + 1]]
        for j in range(points.size):
            if _is_edge(points, j, -1, grid.spacing[t]) or _is_edge(points, j, 1, grid.spacing[t]):
                largest[t] = max(largest[t], mass[start + j])
    return largest


@jit
def regrid(
    grid: Grid,
    mass: np.ndarray,
    spacing: np.ndarray,
    least_mass: np.ndarray,
    most_edge_mass: float,
    known: np.ndarray,
) -> Grid:
    """A grid with this spacing, around the old points that have more than their step's `least_mass`.

    It reaches well beyond any edge that has more than `most_edge_mass`. A step whose state is known keeps
    its point, and one that would need more than `MOST_POINTS` gets none.
    """
    pieces = []
    starts = np.zeros(spacing.size + 1, np.int64)
    for t in range(spacing.size):
        start, old_spacing = grid.starts[t], grid.spacing[t]
        points = grid.points[start : grid.starts[t + 1]]
        margin = max(old_spacing, 1.5 * spacing[t])
        extension = old_spacing * (4 + 0.3 * points.size)
        lows, highs = np.empty(points.size), np.empty(points.size)
        count = 0
        for j in range(points.size):
            if mass[start + j] > least_mass[t]:
                is_heavy = mass[start + j] > most_edge_mass
                below = extension if is_heavy and _is_edge(points, j, -1, old_spacing) else margin
                above = extension if is_heavy and _is_edge(points, j, 1, old_spacing) else margin
                lows[count], highs[count] = points[j] - below, points[j] + above
                count += 1
        for j in range(count - 2, -1, -1):  # `cover` needs lows that rise
            lows[j] = min(lows[j], lows[j + 1])
        if math.isnan(known[t]):
            points = cover(lows[:count], highs[:count], spacing[t], MOST_POINTS)
        pieces.append(points)
        starts[t + 1] = starts[t] + points.size
    joined = np.empty(starts[-1])
    for t in range(spacing.size):
        for j in range(pieces[t].size):
            joined[starts[t] + j] = pieces[t][j]
    return Grid(joined, starts, spacing)
