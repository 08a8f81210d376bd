"""The function that is maximised: an engine's log-likelihood by the free parameters, on their working scales.

A *point* holds the free parameters on those scales, where they have no limits, and a *coordinate* is one of
its elements. If the parameters have priors, the log of their density on the natural scale is added. Whatever
this package then calls a log-likelihood includes it, and its maximum is the posterior mode.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ssfilter.engines.protocol import Engine, Evaluation
from ssfilter.errors import EngineError, OverBudget
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.optimise.budget import Budget

# For an engine without a gradient: a step that balances rounding error against truncation error.
_DIFFERENCE_STEP = 1e-5
# An evaluation that fails cannot report its work, and is taken to cost this many of the last.
_FAILURE_FACTOR = 3


@dataclass(frozen=True)
class Iterate:
    """A point, with the log-likelihood and its gradient there."""

    point: np.ndarray
    evaluation: Evaluation
    #: By the point's coordinates.
    gradient: np.ndarray

    @property
    def loglik(self) -> float:
        return self.evaluation.loglik

    @property
    def path(self) -> np.ndarray:
        """The smoothed states' means."""
        assert self.evaluation.states is not None, "the states were not asked for"
        return self.evaluation.states.mean


class Objective:
    """An engine's log-likelihood as a function of a point.

    In each method, `near` is an earlier result from which the engine may start its search for the states,
    and `states` says whether the smoothed states are wanted too.
    """

    def __init__(self, engine: Engine, parameters: ParameterSet, budget: Budget | None = None) -> None:
        self.engine, self.parameters, self.budget = engine, parameters, budget or Budget()
        self._usual_work = 0.0

    def at_values(
        self, values: np.ndarray, near: Evaluation | None, gradient: bool = False, states: bool = False
    ) -> Evaluation:
        """The engine's evaluation at every parameter's natural value. Its work is charged to the budget."""
        self.budget.check()
        if prior := self.parameters.prior:
            log_prior, by_values = prior(values)
            if math.isinf(log_prior):
                raise EngineError("The prior has no finite density at these values.")
        try:
            evaluation = self.engine.evaluate(values, gradient=gradient, states=states, near=near)
        except EngineError:
            self.budget.spend(_FAILURE_FACTOR * self._usual_work)
            raise
        self._usual_work = evaluation.work
        self.budget.spend(evaluation.work)
        if not prior:
            return evaluation
        return replace(
            evaluation,
            loglik=evaluation.loglik + log_prior,
            gradient=None if evaluation.gradient is None else evaluation.gradient + by_values,
            log_prior=log_prior,
        )

    def scale(self, point: np.ndarray) -> np.ndarray:
        return self.parameters.scale(point)

    def value(self, point: np.ndarray, near: Evaluation | None = None, states: bool = False) -> Evaluation:
        """The log-likelihood without its gradient. The engine makes all its own checks."""
        return self.at_values(self.parameters.natural(point)[0], near, states=states)

    def _central_differences(self, point: np.ndarray, here: Evaluation) -> np.ndarray:
        def loglik(at: np.ndarray) -> float:
            return self.at_values(self.parameters.natural(at)[0], here, gradient=True).loglik

        sizes = _DIFFERENCE_STEP * self.scale(point)
        return np.array([loglik(point + step) - loglik(point - step) for step in np.diag(sizes)]) / (
            2 * sizes
        )

    def evaluate(self, point: np.ndarray, near: Iterate | None = None, states: bool = False) -> Iterate:
        """The log-likelihood with its gradient. Raises `EngineError` if either is not finite."""
        values, jacobian = self.parameters.natural(point)
        evaluation = self.at_values(values, near.evaluation if near else None, gradient=True, states=states)
        with np.errstate(all="ignore"):
            if evaluation.gradient is None:
                gradient = self._central_differences(point, evaluation)
            else:
                gradient = self.parameters.by_point(evaluation.gradient, values, jacobian)
        if not np.isfinite(gradient).all():
            name = self.parameters.free_names[int(np.isfinite(gradient).argmin())]
            raise EngineError(f"The log-likelihood has no finite derivative by {name} at these values.")
        return Iterate(point, evaluation, gradient)

    def try_evaluate(self, point: np.ndarray, near: Iterate | None, states: bool = False) -> Iterate | None:
        """As `evaluate`, but None where the engine fails. A spent budget is no fault of the point's."""
        try:
            return self.evaluate(point, near, states)
        except OverBudget:
            raise
        except EngineError:
            return None
