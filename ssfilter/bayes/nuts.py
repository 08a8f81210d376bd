"""The No-U-Turn sampler (Hoffman and Gelman 2014), with Betancourt's (2017) multinomial choice of a point.

A trajectory doubles, forwards or backwards at random, until it turns back on itself. Momenta are kept on the
scale on which the posterior is nearly standard normal: a point moves by `root @ momentum`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_MOST_DOUBLINGS = 8
# A trajectory whose energy rises by more than this has diverged.
_LARGEST_ENERGY_ERROR = 1000.0


class Position(NamedTuple):
    """A point, with the log density there. That is -inf where the likelihood is 0 or cannot be computed."""

    point: np.ndarray
    log_density: float
    gradient: np.ndarray | None = None
    #: That of the particle filter, if the density is estimated by one.
    seed: int = 0


class Transition(NamedTuple):
    end: Position
    #: The mean probability with which Metropolis's rule would accept the trajectory's points.
    acceptance: float
    has_diverged: bool


class _End(NamedTuple):
    position: Position
    momentum: np.ndarray
    #: The gradient, on the momentum's scale.
    force: np.ndarray


class _Tree(NamedTuple):
    """A stretch of the trajectory, from the end at which it began to the one that it has reached."""

    first: _End
    last: _End
    momentum_sum: np.ndarray
    log_weight: float
    chosen: Position


def _add_logs(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


def _goes_on(first: _End, last: _End, momentum_sum: np.ndarray) -> bool:
    return bool(first.momentum @ momentum_sum > 0 and last.momentum @ momentum_sum > 0)


def _has_turned(earlier: _Tree, later: _Tree) -> bool:
    """Over the two together, or over either with the other's nearest point."""
    if not _goes_on(earlier.first, later.last, earlier.momentum_sum + later.momentum_sum):
        return True
    return later.first is not later.last and not (
        _goes_on(earlier.first, later.first, earlier.momentum_sum + later.first.momentum)
        and _goes_on(earlier.last, later.last, later.momentum_sum + earlier.last.momentum)
    )


class _Trajectory:
    def __init__(
        self, at: Callable[[np.ndarray], Position], root: np.ndarray, rng: np.random.Generator, energy: float
    ) -> None:
        self.at, self.root, self.rng, self.energy = at, root, rng, energy
        self.steps, self.acceptance_sum, self.has_diverged = 0, 0.0, False

    def _leapfrog(self, start: _End, step: float) -> _Tree | None:
        self.steps += 1
        momentum = start.momentum + 0.5 * step * start.force
        position = self.at(start.position.point + self.root @ (step * momentum))
        if position.gradient is not None:
            force = position.gradient @ self.root
            momentum += 0.5 * step * force
            log_weight = position.log_density - 0.5 * float(momentum @ momentum) + self.energy
            if log_weight > -_LARGEST_ENERGY_ERROR:
                self.acceptance_sum += math.exp(min(log_weight, 0.0))
                end = _End(position, momentum, force)
                return _Tree(end, end, momentum, log_weight, position)
        self.has_diverged = True
        return None

    def tree(self, start: _End, step: float, depth: int) -> _Tree | None:
        """The next 2^depth points. None if they diverge, or turn back within themselves."""
        if depth == 0:
            return self._leapfrog(start, step)
        earlier = self.tree(start, step, depth - 1)
        later = earlier and self.tree(earlier.last, step, depth - 1)
        if earlier is None or later is None or _has_turned(earlier, later):
            return None
        log_weight = _add_logs(earlier.log_weight, later.log_weight)
        chosen = later if self.rng.random() < math.exp(later.log_weight - log_weight) else earlier
        momentum_sum = earlier.momentum_sum + later.momentum_sum
        return _Tree(earlier.first, later.last, momentum_sum, log_weight, chosen.chosen)


def transition(
    at: Callable[[np.ndarray], Position],
    here: Position,
    root: np.ndarray,
    step: float,
    rng: np.random.Generator,
) -> Transition:
    """One trajectory from `here`, which must have its gradient. `at` gives a point's density and gradient."""
    assert here.gradient is not None
    momentum = rng.standard_normal(here.point.size)
    start = _End(here, momentum, here.gradient @ root)
    trajectory = _Trajectory(at, root, rng, 0.5 * float(momentum @ momentum) - here.log_density)
    whole = _Tree(start, start, momentum, 0.0, here)
    for depth in range(_MOST_DOUBLINGS):
        if rng.random() < 0.5:
            whole, step = whole._replace(first=whole.last, last=whole.first), -step
        added = trajectory.tree(whole.last, step, depth)
        if added is None:
            break
        # The new half is favoured, which takes the chain further.
        is_taken = rng.random() < math.exp(min(added.log_weight - whole.log_weight, 0.0))
        has_turned = _has_turned(whole, added)
        whole = _Tree(
            whole.first,
            added.last,
            whole.momentum_sum + added.momentum_sum,
            _add_logs(whole.log_weight, added.log_weight),
            added.chosen if is_taken else whole.chosen,
        )
        if has_turned:
            break
    return Transition(whole.chosen, trajectory.acceptance_sum / trajectory.steps, trajectory.has_diverged)


def fitted_root(points: np.ndarray, gradients: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """A `root` from draws and the gradients at them, which is exact for a normal posterior.

    Its square is the geometric mean of the draws' covariance and the inverse of the gradients' (Seyboldt and
    others' choice in nutpie). Each is drawn a little towards the earlier one.
    """

    def covariance(rows: np.ndarray) -> np.ndarray:
        deviations, size = rows - rows.mean(axis=0), rows.shape[1]
        return (deviations.T @ deviations + size * np.eye(size)) / (len(rows) + size)

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        return vectors * values.clip(1e-12) ** exponent @ vectors.T

    of_points, of_gradients = (
        covariance(np.linalg.solve(earlier, points.T).T),
        covariance(gradients @ earlier),
    )
    half = power(of_gradients, 0.5)
    return earlier @ power(of_gradients, -0.5) @ power(half @ of_points @ half, 0.25)
