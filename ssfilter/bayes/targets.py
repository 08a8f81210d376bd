"""What a chain samples: the posterior by a deterministic engine, or by a particle filter's estimates."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ssfilter.bayes.density import PosteriorDensity, WorkingPrior
from ssfilter.bayes.nuts import Position
from ssfilter.bayes.tilt import Tilt
from ssfilter.engines.protocol import Evaluation
from ssfilter.engines.sampling.single_runs import SingleRun
from ssfilter.errors import EngineError
from ssfilter.optimise.objective import Iterate

#: From a point to the evaluation from which an engine is to begin its search for the states there.
Near = Callable[[np.ndarray], Evaluation | None]
# The step of the differences that give the states' derivatives, in posterior standard deviations.
_DIFFERENCE_STEP = 1e-2
# Beyond this many of those from the centre, the derivatives would mislead.
_FURTHEST_PREDICTION = 3.0


@dataclass(frozen=True)
class PredictedStates:
    """A `Near` that depends on the point alone.

    If a search began at the chain's last states, its result could depend on the chain's past.
    """

    centre: Iterate
    whitening: np.ndarray
    #: The derivatives of the flattened mode of the states, by the whitened coordinates.
    slopes: np.ndarray | None

    @classmethod
    def around(cls, density: PosteriorDensity, centre: Iterate, root: np.ndarray) -> "PredictedStates":
        slopes, mode = None, centre.evaluation.mode
        if mode is not None:
            slopes = np.zeros((mode.size, len(root)))
            for k, axis in enumerate(root.T):
                if beside := density.try_evaluate(centre.point + _DIFFERENCE_STEP * axis, centre):
                    slopes[:, k] = np.ravel(beside.evaluation.mode - mode) / _DIFFERENCE_STEP
        return cls(centre, np.linalg.inv(root), slopes)

    def __call__(self, point: np.ndarray) -> Evaluation:
        evaluation = self.centre.evaluation
        if self.slopes is None or evaluation.mode is None:
            return evaluation
        standard = self.whitening @ (point - self.centre.point)
        standard = np.minimum(np.maximum(standard, -_FURTHEST_PREDICTION), _FURTHEST_PREDICTION)
        mode = evaluation.mode + (self.slopes @ standard).reshape(evaluation.mode.shape)
        return Evaluation(math.nan, mode=mode, nodes=evaluation.nodes)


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
