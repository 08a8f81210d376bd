"""Starting paths near one mode, from which Newton's method may reach its neighbours.

Each changes the mode's states within some windows of time, in one of three ways:

- a *kick* adds a constant along one axis of the state;
- a *reflection* changes the sign along one axis;
- a *crossover* takes the states of another path, the *donor*, in full or along one axis.

Windows are long (a whole series, or a part that ends at a row that fits badly) or short (a few rows).

In a large state, modes often differ in a few directions only. The axes that lie among those are preferred.
"""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.engines.gaussian.path_search import GaussianPath
from ssfilter.engines.problem import Problem

# The chances of a kick, a reflection, a crossover in full, and a crossover along one axis.
_KICK, _REFLECTION, _FULL_CROSSOVER, _AXIS_CROSSOVER = range(4)
_CHANCES = (0.4, 0.1, 0.2, 0.3)
_SHORT_LENGTHS = np.array([1, 1, 1, 2, 2, 2, 3, 4, 6, 9])
#: Short windows this far apart hardly affect one another, so one start has one in each stretch this long.
STRETCH = 40
# The shortest kick, and the least that the longest may be, in standard deviations.
_SHORTEST_KICK, _LONGEST_KICK = 2.5, 30.0
# An axis lies among the modes' differences if its leverage is above this.
_HIGH_LEVERAGE = 0.9


class _Axes(NamedTuple):
    """Directions in the space of the state, one in each row, about a standard deviation long."""

    directions: np.ndarray
    #: A state's product with one of these is its coordinate along that direction.
    duals: np.ndarray
    #: Each one's leverage, from 0 to 1: the share of it that the differences between modes span.
    leverages: np.ndarray


def _axes(cov: np.ndarray, differences: np.ndarray, rng: np.random.Generator) -> _Axes:
    """The elements, the principal axes, and those that two steps' covariances have in common.

    If the state is a mixture of independent parts, the last two sets find those parts.
    """
    mean = np.median(cov, axis=0) if len(cov[0]) == 1 else cov.mean(axis=0)
    sd = np.sqrt(np.maximum(mean.diagonal(), 1e-12 * mean.diagonal().max(initial=1e-280)))
    correlation = mean / np.outer(sd, sd) + 1e-6 * np.eye(sd.size)
    root = sd[:, None] * np.linalg.cholesky(correlation)
    inverse_root = np.linalg.inv(root)
    variances, principal = np.linalg.eigh(root @ root.T)
    shared = np.linalg.eigh(inverse_root @ cov[rng.integers(len(cov))] @ inverse_root.T)[1]
    lengths = np.sqrt(np.maximum(variances, 1e-16 * variances.max()))
    directions = np.vstack([np.diag(sd), (principal * lengths).T, (root @ shared).T])
    # A ridge penalty of 1 makes differences of under a standard deviation count for little.
    whitened, unit = differences.reshape(-1, sd.size) @ inverse_root.T, directions @ inverse_root.T
    squares, spanned = np.linalg.eigh(whitened.T @ whitened)
    return _Axes(
        directions=directions,
        duals=np.vstack([np.diag(1 / sd), (principal / lengths).T, shared.T @ inverse_root]),
        leverages=(unit @ spanned) ** 2 @ (1 - 1 / (1 + abs(squares))) / (unit**2).sum(axis=1),
    )


def _weighted_rows(weights: np.ndarray, edges: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each row of `weights` and each block of steps between `edges`, a step drawn by its weight."""
    count, steps = weights.shape
    cumulative = np.append(0.0, np.cumsum(weights))
    offsets = steps * np.arange(count)[:, None]
    low, high = cumulative[offsets + edges[:-1]], cumulative[offsets + edges[1:]]
    drawn = np.searchsorted(cumulative, rng.uniform(low, high), side="right") - 1 - offsets
    return drawn.clip(edges[:-1], edges[1:] - 1)


def _long_windows(
    weights: np.ndarray, edges: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The first step and the end of a window in each block. Either may be the block's own."""
    ends = np.sort([_weighted_rows(weights, edges, rng) for _ in range(2)], axis=0)
    is_inner = rng.random(ends.shape) < 0.35
    # With one inner end, it is equally often the earlier and the later of the two.
    ends = np.where(is_inner.all(axis=0) | (rng.random(ends.shape[1:]) < 0.5), ends, ends[::-1])
    first = np.where(is_inner[0], ends[0], edges[:-1])
    return first, np.maximum(np.where(is_inner[1], ends[1], edges[1:]), first + 1)


def _short_windows(
    weights: np.ndarray, edges: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A window in each block that holds a drawn step, or ends just before it."""
    at = _weighted_rows(weights, edges, rng)
    lengths = rng.choice(_SHORT_LENGTHS, at.shape)
    first = at - (rng.random(at.shape) * (lengths + 0.5)).astype(int)
    return first, first + lengths


class Perturbations:
    """Makes starts around one mode. A positive element is changed on the log scale."""

    def __init__(self, problem: Problem, origin: GaussianPath) -> None:
        self.problem, self.origin = problem, origin
        states = origin.states()
        self._is_logged = problem.trace.positive(first=False) & (states.mean > 0)
        self._centre = self._transformed(states.mean)
        slopes = 1 / np.where(self._is_logged, states.mean, 1.0)
        self._cov = np.nan_to_num(states.cov * slopes[:, :, None] * slopes[:, None, :], posinf=0, neginf=0)
        variances = self._cov.diagonal(axis1=1, axis2=2)
        #: By step and element. Where an element is known exactly, no change in it counts.
        self.sd = np.sqrt(np.where(variances > 0, variances, np.inf))
        costs = origin.expansion_by_step("cost")[:, 0]
        self._misfit = np.clip(costs - np.median(costs), 0, 10) ** 2
        self._crossed: set[tuple[int, float]] = set()

    def _transformed(self, states: np.ndarray) -> np.ndarray:
        return np.where(self._is_logged, np.log(np.maximum(states, 1e-300)), states)

    def distances(self, states: np.ndarray) -> np.ndarray:
        """For each of these paths and each step, the furthest that an element is from the mode's, in sds."""
        return (abs(self._transformed(states) - self._centre) / self.sd).max(axis=-1)

    def as_paths(self, states: np.ndarray) -> np.ndarray:
        """Paths with these states. Latents that are not logarithms stay the mode's, for `descend` to fit."""
        layout = self.origin.layout
        paths = np.repeat(self.origin.mode[None], len(states), axis=0)
        paths[:, :, layout.places] = states
        paths[:, :, layout.variables :] = 0.0
        for element, latent, from_first in layout.logs:
            rows = from_first | ~self.problem.is_first
            paths[:, rows, layout.order.size + latent] = np.log(np.maximum(states[:, rows, element], 1e-300))
        return paths

    def _edges(self, is_short: bool, rng: np.random.Generator) -> np.ndarray:
        """The limits of the blocks of steps, each of which gets one window."""
        steps = self.problem.steps
        edges = np.append(np.flatnonzero(self.problem.is_first), steps)
        if is_short and steps > 1.5 * STRETCH:
            edges = np.union1d(edges, np.arange(rng.integers(STRETCH), steps, STRETCH))
        return edges

    def _kick_lengths(self, reach: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Half are uniform on the log scale, for near modes; and half are uniform, for far ones."""
        longest, share = np.maximum(2.5 * reach, _LONGEST_KICK), rng.random(reach.shape)
        on_log_scale = _SHORTEST_KICK * (longest / _SHORTEST_KICK) ** share
        lengths = np.where(rng.random(reach.shape) < 0.5, on_log_scale, share * longest)
        return lengths * rng.choice([-1.0, 1.0], reach.shape)

    def _offsets(self, states: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self._transformed(states) - self._centre, posinf=0, neginf=0)

    def _moved(self, changes: np.ndarray) -> np.ndarray:
        moved = self._centre + changes
        return self.as_paths(np.where(self._is_logged, np.exp(moved), moved))

    def partial_crossovers(self, count: int, modes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Starts that each follow another mode along one axis. There are none unless few axes matter.

        A mode that is better in one independent part of the state may be worse in the others.
        """
        offsets, size = self._offsets(modes), self._centre.shape[1]
        directions, duals, leverages = (part[-size:] for part in _axes(self._cov, offsets, rng))
        axes = np.flatnonzero(leverages > _HIGH_LEVERAGE)
        changes: list[np.ndarray] = []
        for axis in axes if 2 <= axes.size <= size / 2 else ():
            for lengths in offsets @ duals[axis]:
                key = int(abs(lengths).argmax()), round(math.log1p(np.linalg.norm(lengths)), 1)
                if abs(lengths).max() > _SHORTEST_KICK and key not in self._crossed and len(changes) < count:
                    self._crossed.add(key)
                    changes.append(np.outer(lengths, directions[axis]))
        return self._moved(np.reshape(changes, (-1, *self._centre.shape)))

    def draw(
        self, count: int, is_short: bool, donors: np.ndarray, modes: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Starting paths. `donors`, and the `modes` met so far, are paths of the states."""
        centre, steps = self._centre, np.arange(self.problem.steps)
        kinds = rng.choice(len(_CHANCES), count, p=_CHANCES)
        is_crossover = (kinds >= _FULL_CROSSOVER)[:, None]
        offsets = self._offsets(donors)
        offset = offsets[rng.integers(len(donors), size=count)]

        interest = np.where(is_crossover, (abs(offset) / self.sd).max(axis=2).clip(max=30) ** 2, self._misfit)
        weights = interest + 0.5 * interest.mean(axis=1, keepdims=True) + 0.01
        edges = self._edges(is_short, rng)
        first, end = (_short_windows if is_short else _long_windows)(weights, edges, rng)
        block = np.searchsorted(edges, steps, side="right") - 1
        is_inside = (first[:, block] <= steps) & (steps < end[:, block])

        axes = _axes(self._cov, self._offsets(modes), rng)
        is_preferred = axes.leverages > _HIGH_LEVERAGE
        chances = is_preferred + max(is_preferred.mean(), 1e-3)
        chosen = rng.choice(chances.size, first.shape, p=chances / chances.sum())
        duals = axes.duals[chosen[:, block]]
        # A kick can reach across zero, and as far as most donors lie.
        donor_reach = np.quantile(abs(offsets @ axes.duals.T).mean(axis=1), 0.8, axis=0)
        reach = np.maximum(abs(centre @ axes.duals.T).max(axis=0), donor_reach)
        lengths = np.select(
            [kinds[:, None] == _KICK, kinds[:, None] == _REFLECTION],
            [self._kick_lengths(reach[chosen], rng)[:, block], -2 * (duals * centre).sum(axis=2)],
            (duals * offset).sum(axis=2),
        )
        along_axis = lengths[:, :, None] * axes.directions[chosen[:, block]]
        change = np.where((kinds == _FULL_CROSSOVER)[:, None, None], offset, along_axis)
        return self._moved(is_inside[:, :, None] * change)
