"""An engine's log-likelihood as a function of a point: the free parameters, on their working scales."""

from dataclasses import dataclass

import numpy as np

from ssfilter.engines.protocol import Engine, Evaluation
from ssfilter.errors import EngineError
from ssfilter.model.parameters import ParameterSet


@dataclass(frozen=True)
class Visit:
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


class Surface:
    def __init__(self, engine: Engine, parameters: ParameterSet) -> None:
        self.engine, self.parameters = engine, parameters

    def scale(self, point: np.ndarray) -> np.ndarray:
        """A large change in each coordinate, before anything is known of the surface."""
        return np.where(self.parameters.bounded, 1.0, np.maximum(1.0, abs(point)))

    def visit(self, point: np.ndarray, near: Visit | None = None, states: bool = False) -> Visit:
        values, slope = self.parameters.natural(point)
        found = self.engine.evaluate(
            values, gradient=True, states=states, near=near.evaluation if near else None
        )
        assert found.gradient is not None
        with np.errstate(all="ignore"):
            gradient = found.gradient[self.parameters.free] * slope
        if not np.isfinite(gradient).all():
            name = self.parameters.free_names[int(np.isfinite(gradient).argmin())]
            raise EngineError(f"The log-likelihood has no finite derivative by {name} at these values.")
        return Visit(point, found, gradient)

    def attempt(self, point: np.ndarray, near: Visit, states: bool = False) -> Visit | None:
        try:
            return self.visit(point, near, states)
        except EngineError:
            return None
