"""Kernels for one step at a time. Their `previous` and `state` hold states as the model has them."""

from dataclasses import replace
from typing import Any

import casadi as ca

from ssfilter.compiler.definitions.base import (
    Definition,
    ModelKernels,
    Patterns,
    column,
    decorrelate,
    entries,
)
from ssfilter.compiler.tape import View
from ssfilter.compiler.trace import EFFECT_COLUMN, Trace


class StepKernels(ModelKernels):
    def __init__(self, trace: Trace, view: View) -> None:
        super().__init__(trace, view, trace.size)

    def _draw(self, name: str) -> Definition:
        noise = ca.SX.sym("noise", self.trace.noises)
        state = self._outputs(name, guard=False, noise=noise)[0]
        density = self._outputs("fit", guard=False, state=state)[0]
        return Definition(
            [self.parameters, self.row, self.previous, noise, column()], "uuvvu", column(state, density)
        )

    def first_draw(self) -> Definition:
        """Lanes are particles, and `state` holds noise. The first state, and its row's log density."""
        return self._draw("first")

    def next_draw(self) -> Definition:
        """As `first_draw`, for a later state."""
        return self._draw("next")

    def perturbed_first_draw(self) -> Definition:
        """As `first_draw`, where each particle has parameters of its own."""
        return replace(self.first_draw(), layout="vuvvu")

    def perturbed_next_draw(self) -> Definition:
        return replace(self.next_draw(), layout="vuvvu")

    def move_density(self) -> Definition:
        """Lanes are pairs of states. The log density of the transition."""
        return self._define("uuvvu", self._outputs("move", guard=False)[0])

    def grid_density(self) -> Definition:
        """Lanes are the points before, with log weights. Their terms in one point's prediction; its fit."""
        (move, fit), log_weight = self._outputs("move", "fit", guard=False), ca.SX.sym("log_weight")
        return self._define("uuvuv", column(move + log_weight, fit), log_weight)

    def grid_score(self) -> Definition:
        """Lanes are the points before. The gradient of the step's log density in the parameters."""
        return self._define("uuvuu", ca.gradient(sum(self._outputs("move", "fit")), self.parameters))

    def _linearisation(self) -> tuple[Any, Patterns]:
        mean, cov = self._outputs("mean", "cov")
        residual, lower, variance = self._outputs("residual", "lower", "variance")
        # Once decorrelated, the observations can be taken one by one.
        both = decorrelate(lower, ca.horzcat(residual, -ca.jacobian(residual, self.state)))
        transition, transition_pattern = entries("transition", ca.jacobian(mean, self.previous))
        noise, noise_pattern = entries("noise", ca.reshape(cov, self.size, self.size))
        design, design_pattern = entries("design", both[:, 1:])
        output = ca.vertcat(mean, ca.densify(both[:, 0]), variance, transition, noise, design)
        return ca.substitute(output, self.state, mean), transition_pattern | noise_pattern | design_pattern

    def linearisation(self) -> Definition:
        """One lane. From a filtered state, the next step as a linear Gaussian model.

        In order: the predicted mean; the innovations and their noise variances; then the entries of the
        transition matrix, the process noise covariance and the design matrix.
        """
        output, patterns = self._linearisation()
        return self._define("uuuuu", output, **patterns)

    def linearisation_adjoint(self) -> Definition:
        """Given weights for those outputs, their sum's gradient in the filtered state and the parameters."""
        output, _ = self._linearisation()
        weights = ca.SX.sym("weights", output.numel())
        gradient = ca.gradient(ca.dot(weights, output), ca.vertcat(self.previous, self.parameters))
        return self._define("uuuuu", gradient, weights)

    def _sigma(self, mean_name: str, cov_name: str) -> Definition:
        mean, cov = self._outputs(mean_name, cov_name, guard=False)
        cov, pattern = entries("cov", ca.reshape(cov, mean.numel(), mean.numel()))
        return self._define("uuvvu", column(mean, cov), **pattern)

    def sigma_states(self) -> Definition:
        """Lanes are sigma points. The next state's mean, and the entries of its covariance."""
        return self._sigma("mean", "cov")

    def sigma_observations(self) -> Definition:
        """Lanes are sigma points. The observations' residuals, and the entries of their covariance."""
        return self._sigma("residual", "error_cov")

    def derived(self) -> Definition:
        """Lanes are steps. The derived quantities, and their Jacobian.

        That is in the state, then the population's effect if there is one, then the parameters.
        """
        values, effect = self._outputs("derived")[0], [self.row[EFFECT_COLUMN]] if self.trace.across else []
        jacobian, pattern = entries(
            "jacobian", ca.jacobian(values, column(self.state, *effect, self.parameters))
        )
        return replace(self._define("uvvvv", ca.vertcat(values, jacobian), **pattern), is_hot=False)
