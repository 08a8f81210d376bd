"""Quantile residuals: where an observation lies in its predictive distribution, as a standard normal number.

That is Φ⁻¹(F(y)), where F is the observation's distribution function averaged over the predicted state. For
an angle, F counts from the direction opposite to the predicted one.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ssfilter.compiler.tape import View, inputs
from ssfilter.compiler.trace import Observation, Trace
from ssfilter.engines.forward import GaussianMoments, WeightedPoints
from ssfilter.errors import InputError
from ssfilter.model.distributions import MultivariateNormal, Normal
from ssfilter.model.distributions.base import cdf_from, centre, probability_below
from ssfilter.model.traced import as_array, uncompiled

# In standard deviations of the state: the points of a quadrature, and the step of a central difference.
_NODES = np.linspace(-8, 8, 1601)
_DIFFERENCE_STEP = 1e-3


def quantile_residual(lower: Any, upper: Any, uniform: Any) -> Any:
    """From P(Y < y), P(Y <= y) and a uniform random number.

    The two differ for a count, which is spread evenly between them. That makes its residual exactly normal.
    """
    return special.ndtri(np.clip(lower + uniform * (upper - lower), 1e-16, 1 - 1e-16))


def _expressions(observation: Observation) -> dict[str, Any]:
    """Given the state: each column's P(Y < y), P(Y <= y) and log density; and a normal one's innovation."""
    distribution, value, seen = observation.distribution, observation.value, observation.seen
    with uncompiled(), np.errstate(all="ignore"):
        expressions = {"density": replace(observation).log_densities}  # a copy traces it anew, uncompiled
        if observation.is_exact:
            residual = value - distribution.result
            bounds = {"lower": residual > 0, "upper": residual >= 0}
            return expressions | bounds | {"residual": residual, "variance": 0 * residual}
        if distribution.support == "angle":
            lower = upper = cdf_from(distribution, inputs("opposite", 1).repeat(len(value)), value, seen)
            expressions["direction"] = centre(distribution)
        else:
            upper = as_array(distribution.observed_cdf(value, seen))
            lower = probability_below(distribution, value, seen)
        expressions |= {"lower": lower, "upper": upper}
    if isinstance(distribution, MultivariateNormal):
        expressions["residual"], expressions["variance"] = distribution.decorrelated(value, seen)
    elif type(distribution) is Normal:
        expressions["residual"] = value - distribution.mean
        expressions["variance"] = distribution.sd * distribution.sd
    return expressions


class QuantileResiduals:
    """Computes them for one model at given parameter values, from either form of a predicted state."""

    def __init__(self, trace: Trace, values: np.ndarray) -> None:
        self.values = values
        #: For each observed column, its distribution's expressions and its own position among their elements.
        self.columns: list[tuple[View, int]] = []
        for observation in trace.observations:
            try:
                view = View.of(_expressions(observation))
            except InputError as error:
                raise InputError(
                    f"Column {observation.columns[0]!r} can have no residuals: {error}."
                ) from None
            self.columns += [(view, k) for k in range(len(observation.columns))]

    def _evaluate(
        self, column: int, names: list[str], rows: np.ndarray, states: np.ndarray, opposite: Any = None
    ) -> np.ndarray:
        """The named expressions, by name, row and point. `states` is by row, element and point."""
        view, element = self.columns[column]
        data = rows.T[:, :, None]
        given = {
            "opposite": [opposite],
            "parameter": self.values,
            "column": data,
            "observed": data,
            "state": states.transpose(1, 0, 2),
        }
        roots = np.array([view.outputs[name][element] for name in names])
        return view.tape.evaluate(roots, given, len(states), states.shape[2])

    def _opposite(self, column: int, rows: np.ndarray, states: np.ndarray, weights: np.ndarray) -> Any:
        """For an angle, the direction opposite to its mean over these points, with a row for each row."""
        if "direction" not in self.columns[column][0].outputs:
            return None
        (directions,) = self._evaluate(column, ["direction"], rows, states)
        return np.angle(-np.nan_to_num(np.exp(1j * directions)) @ weights)[:, None]

    def from_points(
        self, predicted: WeightedPoints, row: np.ndarray, seen: np.ndarray, uniforms: np.ndarray
    ) -> np.ndarray:
        """One row's residuals. Each observation in turn reweights the points for the next."""
        residuals, weights = np.full(seen.size, np.nan), predicted.weights
        for column in np.flatnonzero(seen).tolist():
            at = row[None], predicted.points[None]
            values = self._evaluate(
                column, ["lower", "upper", "density"], *at, self._opposite(column, *at, weights)
            )
            bounds, log_density = values[:2, 0], values[2, 0]
            usable = (weights > 0) & np.isfinite(bounds[1])
            lower, upper = bounds[:, usable] @ weights[usable] / weights[usable].sum()
            residuals[column] = quantile_residual(lower, upper, uniforms[column])
            log_weights = np.where(usable & ~np.isnan(log_density), log_density + np.log(weights), -np.inf)
            weights = np.exp(log_weights - log_weights.max())
        return residuals

    def _is_normal_with_known_variance(self, column: int) -> bool:
        view, element = self.columns[column]
        if "variance" not in view.outputs:
            return False
        return not view.tape.inputs_read([view.outputs["variance"][element]], "state")

    def from_moments(
        self, column: int, rows: np.ndarray, predicted: list[GaussianMoments], uniforms: np.ndarray
    ) -> np.ndarray:
        """One column's residuals, for several rows at each of which the predicted state is normal.

        A normal observation's is its standardised innovation. Any other is integrated along the one
        direction of the state that matters most to it, which is exact if it depends on a single sum.
        """
        # By the correlations, since beside an element in large units the others would be lost in rounding.
        sds = np.array([np.where(state.sd > 0, state.sd, 1.0) for state in predicted])[:, :, None]
        variances, axes = np.linalg.eigh(np.array([state.cov for state in predicted]) / sds / sds.mT)
        roots = sds * axes * np.sqrt(variances.clip(0))[:, None, :]
        means = np.array([state.mean for state in predicted])[:, :, None]
        is_log = np.array([state.logged for state in predicted]).reshape(len(rows), -1, 1)
        opposite = self._opposite(column, rows, np.where(is_log, np.exp(means), means), np.ones(1))

        def at(deviations: Any, *names: str) -> np.ndarray:
            points = means + deviations
            return self._evaluate(
                column, list(names), rows, np.where(is_log, np.exp(points), points), opposite
            )

        def slopes(*names: str) -> np.ndarray:
            step = _DIFFERENCE_STEP * roots
            return (at(step, *names) - at(-step, *names)) / (2 * _DIFFERENCE_STEP)

        if self._is_normal_with_known_variance(column) and not is_log.any():
            residual, variance = at(0.0, "residual", "variance")[:, :, 0]
            return residual / np.sqrt(variance + (slopes("residual")[0] ** 2).sum(axis=1))
        steering = ["residual"] if "residual" in self.columns[column][0].outputs else []
        gradients = np.nan_to_num(slopes("upper", "density", *steering), posinf=0.0, neginf=0.0).transpose(
            1, 0, 2
        )
        direction = roots @ np.linalg.svd(gradients).Vh[:, 0, :, None]
        lower, upper = at(direction * _NODES, "lower", "upper")
        weights = np.exp(-0.5 * _NODES**2) * np.isfinite(upper)
        lower, upper = (np.nansum(x * weights, axis=1) / weights.sum(axis=1) for x in (lower, upper))
        return quantile_residual(lower, upper, uniforms)
