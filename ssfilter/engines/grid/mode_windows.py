"""Grids around the modes of the states' distribution.

A forward pass drops a mode that the early rows all but rule out, and cannot know that later rows will revive
it. A search of whole paths can.
"""

import numpy as np

from ssfilter.engines.gaussian.path_search import GaussianPath
from ssfilter.engines.grid.forward_backward import Grid, Integrand
from ssfilter.engines.grid.point_placement import MOST_POINTS, cover

# A grid around a mode spans this many marginal sds on each side, with this spacing in conditional sds.
_HALF_WIDTH_SDS, _SPACING_SDS = 8, 0.7


def window_sizes(
    gaussian: GaussianPath, integrand: Integrand, is_first: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each step of a grid around this mode: its centre, its spacing, and its points on each side."""
    is_known, logged = ~np.isnan(integrand.known), integrand.logged
    states = gaussian.states()
    centre = states.mean[:, 0]
    sd = np.sqrt(abs(states.cov[:, 0, 0])) + np.where(is_known, 1.0, 0.0)
    # Given the step before, the free variable has the sd 1 / pivot. A mapped state is a multiple of it.
    free = gaussian.layout.mapped
    blocks = gaussian.band[::-1]
    conditional_sd = abs(blocks[:, 0, free] if free else 1.0) / blocks[:, free, free]
    # A step must be finer than its own sd by this ratio, for the transitions both into it and out of it.
    ratio = np.where(is_known, 1.0, np.maximum(sd / np.maximum(conditional_sd, 1e-300), 1.0))
    next_ratio = np.where(np.roll(is_first, -1), 1.0, np.roll(ratio, -1))
    ratio = np.where(is_known, 1.0, np.maximum(ratio, next_ratio))
    sd = sd / np.where(logged, centre, 1.0)
    each_side = np.ceil(_HALF_WIDTH_SDS * ratio.clip(max=MOST_POINTS) / _SPACING_SDS)
    return (
        np.log(centre, out=centre.copy(), where=logged),
        np.where(is_known, 1.0, _SPACING_SDS * sd / ratio),
        np.where(is_known, 0, each_side).astype(np.int64),
    )


def window_grid(centre: np.ndarray, spacing: np.ndarray, each_side: np.ndarray) -> Grid:
    """The grid with these `window_sizes`."""
    counts = 2 * each_side + 1
    starts = np.append(0, np.cumsum(counts))
    step_of = np.repeat(np.arange(counts.size), counts)
    position_of_zero = starts[:-1] + each_side - np.round(centre / spacing)
    multiples = np.arange(step_of.size) - position_of_zero[step_of]
    return Grid(multiples * spacing[step_of], starts, spacing)


def uncovered_steps(grid: Grid, integrand: Integrand, states: np.ndarray) -> np.ndarray:
    """Whether each step lacks a point beside this path of the state."""
    centre = np.log(states, out=states.copy(), where=integrand.logged)
    distances = abs(grid.points - np.repeat(centre, np.diff(grid.starts)))
    return (np.minimum.reduceat(distances, grid.starts[:-1]) > grid.spacing) & np.isnan(integrand.known)


def joined(grid: Grid, window: Grid, is_joined: np.ndarray) -> Grid:
    """The grid, with the window's range too at these steps. A step that would need too many gets none."""
    spacing = np.where(is_joined, np.minimum(grid.spacing, window.spacing), grid.spacing)
    pieces = np.split(grid.points, grid.starts[1:-1])
    for t in np.flatnonzero(is_joined):
        lows = np.append(pieces[t] - 0.6 * grid.spacing[t], window.points[window.starts[t]])
        highs = np.append(pieces[t] + 0.6 * grid.spacing[t], window.points[window.starts[t + 1] - 1])
        order = np.argsort(lows)
        pieces[t] = cover(lows[order], highs[order], spacing[t], MOST_POINTS)
    return Grid(np.concatenate(pieces), np.cumsum([0, *map(len, pieces)]), spacing)
