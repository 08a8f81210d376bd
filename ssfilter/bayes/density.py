"""The posterior density on the working scales, where the chains move.

A prior is a density on the natural scales, so this one has the Jacobian's determinant as a further factor.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ssfilter.engines.protocol import Engine, Evaluation, ManyAtOnce
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.optimise.budget import Budget
from ssfilter.optimise.objective import Iterate, Objective


class LogJacobian:
    """The log of the determinant of the free elements' derivatives by a point's coordinates.

    For every kind of parameter it is a constant plus, for each coordinate u, a u - b log(1 + exp(u)).
    """

    def __init__(self, parameters: ParameterSet) -> None:
        # The powers of a coordinate's distances from its lower limit, and from its upper one.
        below, above = parameters.has_limits().astype(float)
        for joint in parameters.transformed:
            powers = joint.parameter._jacobian_powers()
            below[joint.positions] += powers[0]
            above[joint.positions] += powers[1]
        for stick in parameters.sticks:  # what a share leaves scales all the later ones
            above[stick[:-1]] += np.arange(stick.size - 1)[::-1]
        below, above = below[parameters.free], above[parameters.free]
        self._linear = np.where(parameters.is_logit, below, below - above)
        self._of_logits = np.where(parameters.is_logit, below + above, 0.0)
        self._has_logits, self._constant = bool(parameters.is_logit.any()), 0.0
        point = parameters.point()
        jacobian = parameters.by_point(np.eye(parameters.values.size), *parameters.natural(point))
        self._constant = float(np.linalg.slogdet(jacobian[parameters.free])[1] - self(point))

    def __call__(self, points: np.ndarray) -> Any:
        """At a point, or at each row of several."""
        value = self._constant + points @ self._linear
        return value - np.logaddexp(0.0, points) @ self._of_logits if self._has_logits else value

    def gradient(self, point: np.ndarray) -> np.ndarray:
        if not self._has_logits:
            return self._linear
        return self._linear - self._of_logits * (0.5 + 0.5 * np.tanh(0.5 * point))


class PosteriorDensity(Objective):
    """The log of that density, less the log evidence. With proper priors its modes are never at a limit."""

    def __init__(self, engine: Engine, parameters: ParameterSet, budget: Budget | None = None) -> None:
        super().__init__(engine, parameters, budget)
        self.log_jacobian = LogJacobian(parameters)

    def _with_jacobian(self, evaluation: Evaluation, point: np.ndarray) -> Evaluation:
        term = float(self.log_jacobian(point))
        return replace(evaluation, loglik=evaluation.loglik + term, log_prior=evaluation.log_prior + term)

    def value(self, point: np.ndarray, near: Evaluation | None = None, states: bool = False) -> Evaluation:
        return self._with_jacobian(super().value(point, near, states), point)

    def evaluate(self, point: np.ndarray, near: Iterate | None = None, states: bool = False) -> Iterate:
        plain = super().evaluate(point, near, states)
        gradient = plain.gradient + self.log_jacobian.gradient(point)
        return Iterate(point, self._with_jacobian(plain.evaluation, point), gradient)

    def many(self, points: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """The log densities at these rows, by an engine that is `ManyAtOnce`. NaN where that has none."""
        assert isinstance(self.engine, ManyAtOnce)
        values = np.ascontiguousarray(self.parameters.many_natural(points).T)
        logliks, work = self.engine.logliks(values, starts)
        self.budget.spend(work)
        return logliks + [self.parameters.prior(own)[0] for own in values] + self.log_jacobian(points)


class WorkingPrior:
    """The prior alone, on the working scales."""

    def __init__(self, parameters: ParameterSet) -> None:
        self.parameters, self._log_jacobian = parameters, LogJacobian(parameters)

    def __call__(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        """Every parameter's value at this point, and the log density there."""
        values = self.parameters.natural(point)[0]
        if not np.isfinite(values).all():
            return values, -math.inf
        return values, self.parameters.prior(values)[0] + float(self._log_jacobian(point))
