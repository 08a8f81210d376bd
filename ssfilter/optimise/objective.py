"""An engine's log-likelihood as a function of a point: the free parameters, on their working scales."""

from dataclasses import dataclass

import numpy as np

from ssfilter.engines.protocol import Engine, Evaluation
from ssfilter.errors import EngineError
from ssfilter.model.parameters import ParameterSet

# For an engine without a gradient: a step that balances rounding against curvature.
_STEP = 1e-5


@dataclass(frozen=True)
class Iterate:
    point: np.ndarray
    evaluation: Evaluation
    #: By the point's coordinates.
    gradient: np.ndarray

    @property
    def loglik(self) -> float:
        return self.evaluation.loglik

    @property
    def path(self) -> np.ndarray:
        assert self.evaluation.states is not None, "the visit did not ask for states"
        return self.evaluation.states.mean


class Objective:
    def __init__(self, engine: Engine, parameters: ParameterSet) -> None:
        self.engine, self.parameters = engine, parameters

    def scale(self, point: np.ndarray) -> np.ndarray:
        """A large change in each coordinate, before anything is known of the surface."""
        return np.where(self.parameters.bounded, 1.0, np.maximum(1.0, abs(point)))

    def value(self, point: np.ndarray, near: Evaluation | None = None, states: bool = False) -> Evaluation:
        return self.engine.evaluate(self.parameters.natural(point)[0], states=states, near=near)

    def _differences(self, point: np.ndarray, here: Evaluation) -> np.ndarray:
        def value(at: np.ndarray) -> float:
            return self.engine.evaluate(self.parameters.natural(at)[0], gradient=True, near=here).loglik

        sizes = _STEP * self.scale(point)
        return np.array([value(point + step) - value(point - step) for step in np.diag(sizes)]) / (2 * sizes)

    def visit(self, point: np.ndarray, near: Iterate | None = None, states: bool = False) -> Iterate:
        values, slope = self.parameters.natural(point)
        found = self.engine.evaluate(
            values, gradient=True, states=states, near=near.evaluation if near else None
        )
        with np.errstate(all="ignore"):
            if found.gradient is None:
                gradient = self._differences(point, found)
            else:
                gradient = found.gradient[self.parameters.free] * slope
        if not np.isfinite(gradient).all():
            name = self.parameters.free_names[int(np.isfinite(gradient).argmin())]
            raise EngineError(f"The log-likelihood has no finite derivative by {name} at these values.")
        return Iterate(point, found, gradient)

    def attempt(self, point: np.ndarray, near: Iterate | None, states: bool = False) -> Iterate | None:
        try:
            return self.visit(point, near, states)
        except EngineError:
            return None
