"""Equally likely values of each step's state, from the probabilities on a grid."""

import numpy as np

from ssfilter.engines.grid.forward_backward import Grid

# The points are nearly a standard deviation apart, so each interval between two is cut into this many parts.
_PARTS = 8


def equally_likely_points(grid: Grid, mass: np.ndarray, count: int) -> np.ndarray:
    """The quantiles at (i + 1/2) / count, by step and i, on the scale of the grid's points.

    The log density is interpolated by parabolas. The quantiles are then stretched, very slightly, to the
    grid's own mean and variance, which makes up for the tails beyond them.
    """
    firsts, counts = grid.starts[:-1], np.diff(grid.starts)
    logs = np.log(np.maximum(mass, 1e-300))
    curvatures = np.pad(np.diff(logs, 2).clip(-4, 4), (1, 2), mode="constant")[: logs.size + 1]
    share = (np.arange(_PARTS) + 0.5) / _PARTS
    sag = 0.25 * np.outer(curvatures[:-1] + curvatures[1:], share * (1 - share))
    fine = np.exp(np.outer(logs, 1 - share) + np.outer(np.roll(logs, -1), share) - sag)
    widths = np.diff(grid.points, append=0.0)
    # No interval follows a point that ends a step, or that comes before a gap.
    is_end = widths > 1.5 * np.repeat(grid.spacing, counts)
    is_end[grid.starts[1:] - 1] = True
    widths[is_end] = 0.0
    fine[is_end] = mass[is_end, None] / _PARTS
    fine /= np.repeat(np.add.reduceat(fine.sum(axis=1), firsts), counts)[:, None]

    # Each step adds 1 to the cumulative probability, so one search serves them all.
    cumulative = np.cumsum(fine)
    wanted = np.arange(counts.size)[:, None] + (np.arange(count) + 0.5) / count
    part = np.searchsorted(cumulative, wanted)
    within = 1 - (cumulative[part] - wanted) / fine.reshape(-1)[part]
    points = grid.points[part // _PARTS] + widths[part // _PARTS] * (part % _PARTS + within) / _PARTS

    mean = np.add.reduceat(mass * grid.points, firsts)
    variance = np.add.reduceat(mass * (grid.points - np.repeat(mean, counts)) ** 2, firsts)
    stretch = np.sqrt(variance / np.maximum(points.var(axis=1), 1e-300)).clip(0.99, 1.01)
    return mean[:, None] + stretch[:, None] * (points - points.mean(axis=1, keepdims=True))
