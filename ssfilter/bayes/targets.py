"""What a chain samples: the posterior by a deterministic engine, or by a particle filter's estimates."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ssfilter.bayes.density import PosteriorDensity, WorkingPrior
from ssfilter.bayes.nuts import Position
from ssfilter.bayes.tilt import Tilt
from ssfilter.engines.protocol import Evaluation, ManyAtOnce
from ssfilter.engines.sampling.single_runs import SingleRun
from ssfilter.errors import EngineError
from ssfilter.optimise.objective import Iterate

#: From a point to the evaluation from which an engine is to begin its search for the states there.
Near = Callable[[np.ndarray], Evaluation | None]
# The step of the differences that give the states' derivatives, in posterior standard deviations.
_DIFFERENCE_STEP = 1e-2
# Beyond this many of those from the centre, the derivatives would mislead.
_FURTHEST_PREDICTION = 3.0
# The work and the points of one compiled loop, between which an interrupt is seen.
_WORK_AT_ONCE, _MOST_AT_ONCE = 1e8, 200


@dataclass(frozen=True)
class PredictedStates:
    """A `Near` that depends on the point alone.

    If a search began at the chain's last states, its result could depend on the chain's past.
    """

    centre: Iterate
    whitening: np.ndarray
    #: The derivatives of the flattened mode of the states, with a row for each whitened coordinate.
    slopes: np.ndarray | None

    @classmethod
    def around(cls, density: PosteriorDensity, centre: Iterate, root: np.ndarray) -> "PredictedStates":
        slopes, mode = None, centre.evaluation.mode
        if mode is not None:
            slopes = np.zeros((len(root), mode.size))
            for k, axis in enumerate(root.T):
                if beside := density.try_evaluate(centre.point + _DIFFERENCE_STEP * axis, centre):
                    slopes[k] = np.ravel(beside.evaluation.mode - mode) / _DIFFERENCE_STEP
        return cls(centre, np.linalg.inv(root), slopes)

    def modes(self, points: np.ndarray) -> np.ndarray:
        """At a point, or at each row of several. The engine must have a mode."""
        mode = self.centre.evaluation.mode
        assert mode is not None and self.slopes is not None
        standard = (points - self.centre.point) @ self.whitening.T
        standard = np.minimum(np.maximum(standard, -_FURTHEST_PREDICTION), _FURTHEST_PREDICTION)
        return mode + (standard @ self.slopes).reshape(*points.shape[:-1], *mode.shape)

    def __call__(self, point: np.ndarray) -> Evaluation:
        evaluation = self.centre.evaluation
        if self.slopes is None:
            return evaluation
        return Evaluation(math.nan, mode=self.modes(point), nodes=evaluation.nodes)


class Target(Protocol):
    has_gradient: bool
    #: The cause of the engine's last failure, and how many there have been.
    failure: EngineError | None
    failures: int

    @property
    def work(self) -> float:
        """All that its evaluations have taken so far; see `Evaluation.work`."""
        ...

    def at(self, point: np.ndarray, rng: np.random.Generator, gradient: bool = False) -> Position: ...

    def along(self, points: np.ndarray, rng: np.random.Generator) -> Iterator[Position]:
        """As `at` for each row in turn, but perhaps sooner."""
        ...


class SmoothTarget:
    """By an engine without Monte Carlo error. A `tilt` is added to the log density."""

    has_gradient = True

    def __init__(self, density: PosteriorDensity, near: PredictedStates, tilt: Tilt | None = None) -> None:
        self.density, self.near, self.tilt = density, near, tilt
        self.failure: EngineError | None = None
        self.failures = 0
        # Asked for a gradient, an engine skips its check on the populations' effects, which costs more.
        self._always_differentiates = near.centre.evaluation.nodes is not None

    @property
    def work(self) -> float:
        return self.density.budget.spent

    def _from(self, point: np.ndarray, near: Evaluation | None, gradient: bool) -> Position:
        if not (gradient or self._always_differentiates):
            log_density = self.density.value(point, near).loglik
            return Position(point, log_density + self.tilt(point) if self.tilt else log_density)
        found = self.density.evaluate(point, Iterate(point, near, point) if near else None)
        if self.tilt is None:
            return Position(point, found.loglik, found.gradient)
        return Position(point, found.loglik + self.tilt(point), found.gradient + self.tilt.gradient(point))

    def at(self, point: np.ndarray, rng: np.random.Generator, gradient: bool = False) -> Position:
        near = self.near(point)
        for start in (near, None) if near.mode is not None else (near,):
            try:
                return self._from(point, start, gradient)
            except EngineError as error:
                failure = error
        parameters = self.density.parameters
        if math.isfinite(parameters.prior(parameters.natural(point)[0])[0]):  # else nothing was lost
            self.failure, self.failures = failure, self.failures + 1
        return Position(point, -math.inf)

    def along(self, points: np.ndarray, rng: np.random.Generator) -> Iterator[Position]:
        count = int(np.clip(_WORK_AT_ONCE / max(self.near.centre.evaluation.work, 1.0), 1, _MOST_AT_ONCE))
        for first in range(0, len(points), count):
            some = points[first : first + count]
            log_densities = np.full(len(some), math.nan)
            if isinstance(self.density.engine, ManyAtOnce):
                log_densities = self.density.many(some, self.near.modes(some))
                log_densities += self.tilt(some) if self.tilt else 0.0
            for point, log_density in zip(some, log_densities.tolist(), strict=True):
                yield Position(point, log_density) if math.isfinite(log_density) else self.at(point, rng)


class EstimatedTarget:
    """By an unbiased estimate of the likelihood, with which a chain still has the exact posterior."""

    has_gradient = False

    def __init__(self, prior: WorkingPrior, run: SingleRun, near: Near) -> None:
        self.prior, self.run, self.near = prior, run, near
        self.failure: EngineError | None = None
        self.failures, self.work = 0, 0.0

    def with_seed(self, point: np.ndarray, seed: int, paths: int = 0) -> tuple[Position, np.ndarray | None]:
        """Also this many paths of the states, by step, element and path; unless the density is 0."""
        values, log_prior = self.prior(point)
        if math.isfinite(log_prior):
            try:
                run = self.run(values, self.near(point), seed, paths)
            except EngineError as error:
                self.failure, self.failures = error, self.failures + 1
            else:
                self.work += run.work
                return Position(point, log_prior + run.loglik, None, seed), run.paths
        return Position(point, -math.inf, None, seed), None

    def at(self, point: np.ndarray, rng: np.random.Generator, gradient: bool = False) -> Position:
        return self.with_seed(point, int(rng.integers(2**63)))[0]

    def along(self, points: np.ndarray, rng: np.random.Generator) -> Iterator[Position]:
        return (self.at(point, rng) for point in points)
