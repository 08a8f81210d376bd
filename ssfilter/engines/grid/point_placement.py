"""Where the grid's points go: a first forward look at where the state can be, and then corrections."""

import math

import numpy as np

from ssfilter.engines.grid.forward_backward import Grid, Integrand, Sources, predict, sources_for, update
from ssfilter.engines.interrupts import heed_interrupt
from ssfilter.engines.native import call_kernel, jit

# A first look keeps every state whose filtered density is within this of the highest, on the log scale.
_DEPTH = 45.0
_FIRST_POINTS, _ENOUGH_POINTS = 128, 40


@jit
def _cover(lows: np.ndarray, highs: np.ndarray, spacing: float, most: int) -> np.ndarray:
    """The multiples of the spacing within these intervals, whose lows rise. Empty if there are too many."""
    points, count, reached = np.empty(most), 0, -math.inf
    for k in range(lows.size):
        at = max(np.ceil(lows[k] / spacing), reached + 1)
        while at * spacing <= highs[k]:
            if count == most or at + 1 == at:
                return points[:0]
            points[count], count, reached, at = at * spacing, count + 1, at, at + 1
    return points[:count].copy()


@jit
def predicted_range(
    f: Integrand, t: int, s: Sources, draws: tuple[int, int], noises: int, guess: float
) -> tuple[float, float]:
    """From the least to the greatest centre of the transition, and on until its density has died away."""
    low, high, heaviest, likeliest = math.inf, -math.inf, -math.inf, guess
    kernel, centres = draws[0 if f.rows[t, 0] else 1], np.full((2, s.states.size), guess)
    if kernel:
        call_kernel(
            kernel,
            s.size,
            s.states.size,
            f.values,
            f.rows[t],
            s.states,
            np.zeros(noises * s.states.size),
            f.values,
            centres,
        )
    for i in range(s.size):
        centre = centres[0, i] if kernel or f.rows[t, 0] else s.states[i]
        centre = math.log(centre) if f.logged[t] else centre
        if math.isfinite(centre):
            low, high = min(low, centre), max(high, centre)
            if s.log_weights[i] > heaviest:
                heaviest, likeliest = s.log_weights[i], centre
    if low > high:
        return guess - 1, guess + 1
    ends, top = np.array([low, high]), predict(f, t, s, likeliest)[0]
    for side in range(2):
        reach, level = max(1e-3 * (high - low), 1e-9 * abs(low), 1e-12), top
        for _ in range(120):
            last, level = level, predict(f, t, s, ends[side] + (2 * side - 1) * reach)[0]
            top = max(top, level)
            is_power_law = level < top - 12 and 0 < last - level < 5
            if level <= last and (level < top - _DEPTH or is_power_law):
                break
            reach *= 2
        ends[side] += (2 * side - 1) * reach
    return ends[0], ends[1]


@jit
def _matters(log_weights: np.ndarray) -> np.ndarray:
    """A peak between two points is judged by the parabola through its neighbours."""
    heights = log_weights.copy()
    for j in range(1, heights.size - 1):
        left, right = log_weights[j] - log_weights[j - 1], log_weights[j] - log_weights[j + 1]
        if left >= 0 and right >= 0 and 0 < left + right < math.inf:
            heights[j] += (left - right) ** 2 / (8 * (left + right))
    top = -math.inf
    for value in log_weights:
        top = max(top, value)
    return heights > top - _DEPTH


@jit
def look(
    f: Integrand, t: int, s: Sources, low: float, high: float, flat: bool
) -> tuple[np.ndarray, np.ndarray, float]:
    """The points that hold a step's filtered density, their log weights and their spacing; or no points."""
    points, log_weights, spacing = np.zeros(0), np.zeros(0), 1.0
    for _ in range(60):  # widen, if the observations pull the state out of the range
        spacing = (high - low) / _FIRST_POINTS
        points = _cover(np.array([low]), np.array([high]), spacing, 2 * _FIRST_POINTS)
        log_weights = np.empty(points.size)
        if points.size < 2 or math.isnan(update(f, t, s, points, log_weights)):
            return points[:0], log_weights, spacing
        level = -1.0 if flat else -12.0 - math.log(points.size)
        down, up = log_weights[0] > level, log_weights[-1] > level
        if not (down or up):
            break
        low, high = low - down * (high - low), high + up * (high - low)
    for _ in range(25):  # and then close in
        kept = _matters(log_weights)
        if kept.sum() >= _ENOUGH_POINTS:
            break
        finer = _cover(points[kept] - spacing, points[kept] + spacing, spacing / 3, 12 * _ENOUGH_POINTS)
        finer_weights = np.empty(finer.size)
        if finer.size == 0 or math.isnan(update(f, t, s, finer, finer_weights)):
            break
        points, log_weights, spacing = finer, finer_weights, spacing / 3
    kept = _matters(log_weights)
    return points[kept], log_weights[kept], spacing


@jit
def scout(
    f: Integrand, draws: tuple[int, int], noises: int, guess: np.ndarray, spread: np.ndarray
) -> tuple[Grid, int]:
    """A first grid. Also -1, or a step where nothing has density."""
    steps, room = guess.size, np.empty(12 * _ENOUGH_POINTS * guess.size)
    starts, spacing = np.zeros(steps + 1, np.int64), np.ones(steps)
    points, log_weights, done = np.zeros(0), np.zeros(0), 0.0
    for t in range(steps):
        done = heed_interrupt(done + 20 * _FIRST_POINTS**2)
        s, flat = sources_for(f, t, points, log_weights), f.rows[t, 0] != 0 and spread[t] > 0
        if f.rows[t, 0] and not math.isnan(f.known[t]):
            points, log_weights = f.known[t : t + 1].copy(), np.zeros(1)
        else:
            low, high = guess[t] - 10 * spread[t], guess[t] + 10 * spread[t]
            if not flat:
                low, high = predicted_range(f, t, s, draws, noises, guess[t])
            points, log_weights, spacing[t] = look(f, t, s, low, high, flat)
        if points.size == 0:
            return Grid(room, starts, spacing), t
        starts[t + 1] = starts[t] + points.size
        for j in range(points.size):
            room[starts[t] + j] = points[j]
    return Grid(room[: starts[-1]].copy(), starts, spacing), -1


@jit
def _is_edge(points: np.ndarray, j: int, side: int, spacing: float) -> bool:
    return not (0 <= j + side < points.size) or abs(points[j + side] - points[j]) > 1.5 * spacing


@jit
def edge_mass(grid: Grid, mass: np.ndarray) -> np.ndarray:
    """For each step, the most probability on a point that lacks a neighbour."""
    worst = np.zeros(grid.spacing.size)
    for t in range(worst.size):
        start, points = grid.starts[t], grid.points[grid.starts[t] : grid.starts[t + 1]]
        for j in range(points.size):
            if _is_edge(points, j, -1, grid.spacing[t]) or _is_edge(points, j, 1, grid.spacing[t]):
                worst[t] = max(worst[t], mass[start + j])
    return worst


@jit
def replace_points(
    grid: Grid,
    mass: np.ndarray,
    spacing: np.ndarray,
    least: np.ndarray,
    edge: float,
    known: np.ndarray,
    most: int,
) -> Grid:
    """New points around those with more than the `least` mass, and well beyond an edge with more than `edge`.

    A step that would need more than `most` points gets none.
    """
    pieces, starts = [], np.zeros(spacing.size + 1, np.int64)
    for t in range(spacing.size):
        start, points, old = grid.starts[t], grid.points[grid.starts[t] : grid.starts[t + 1]], grid.spacing[t]
        lows, highs, count = np.empty(points.size), np.empty(points.size), 0
        margin, beyond = max(old, 1.5 * spacing[t]), old * (4 + 0.3 * points.size)
        for j in range(points.size):
            if mass[start + j] > least[t]:
                is_heavy = mass[start + j] > edge
                lows[count] = points[j] - (beyond if is_heavy and _is_edge(points, j, -1, old) else margin)
                highs[count] = points[j] + (beyond if is_heavy and _is_edge(points, j, 1, old) else margin)
                count += 1
        for j in range(count - 2, -1, -1):
            lows[j] = min(lows[j], lows[j + 1])
        pieces.append(
            _cover(lows[:count], highs[:count], spacing[t], most) if math.isnan(known[t]) else points
        )
        starts[t + 1] = starts[t] + pieces[t].size
    joined = np.empty(starts[-1])
    for t in range(spacing.size):
        for j in range(pieces[t].size):
            joined[starts[t] + j] = pieces[t][j]
    return Grid(joined, starts, spacing)
