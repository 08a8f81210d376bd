"""Where an observation lies in its predictive distribution, as a standard normal number."""

from typing import Any

import numpy as np
from scipy import special

from ssfilter.compiler.tape import View
from ssfilter.compiler.trace import Observation, Trace
from ssfilter.engines.forward import GaussianMoments, WeightedPoints
from ssfilter.errors import InputError
from ssfilter.model.distributions import MultivariateNormal, Normal
from ssfilter.model.traced import as_array, uncompiled

_LINE = np.linspace(-8, 8, 1601)
_NUDGE = 1e-3


def _expressions(observed: Observation) -> dict[str, Any]:
    distribution, value, seen = observed.distribution, observed.value, observed.seen
    with uncompiled(), np.errstate(all="ignore"):
        upper = as_array(distribution.observed_cdf(value, seen))
        lower = distribution.observed_cdf(value - 1, seen) if distribution.support == "count" else upper
        found = {"lower": lower, "upper": upper, "density": observed.log_densities()}
    if isinstance(distribution, MultivariateNormal):
        found["residual"], found["variance"] = distribution.decorrelated(value, seen)
    elif type(distribution) is Normal:
        found["residual"], found["variance"] = value - distribution.mean, distribution.sd * distribution.sd
    return found


def _score(lower: Any, upper: Any, chance: Any) -> Any:
    """A count is spread evenly over its own probability, which makes its residual exactly normal."""
    return special.ndtri(np.clip(lower + chance * (upper - lower), 1e-16, 1 - 1e-16))


class Predictive:
    def __init__(self, trace: Trace, values: np.ndarray) -> None:
        self.values = values
        #: For each observed column, its distribution's expressions and its own position among them.
        self.columns: list[tuple[View, int]] = []
        for observed in trace.observations:
            try:
                view = View.of(_expressions(observed))
            except InputError as error:
                raise InputError(f"Column {observed.columns[0]!r} can have no residuals: {error}.") from None
            self.columns += [(view, k) for k in range(len(observed.columns))]

    def _evaluate(self, column: int, names: list[str], rows: np.ndarray, states: np.ndarray) -> np.ndarray:
        """`rows` is by case and column; `states`, by case, element and point."""
        (view, k), data = self.columns[column], rows.T[:, :, None]
        given = {
            "parameter": self.values,
            "column": data,
            "observed": data,
            "state": states.transpose(1, 0, 2),
        }
        roots = np.array([view.outputs[name][k] for name in names])
        return view.tape.evaluate(roots, given, len(states), states.shape[2])

    def of_cloud(
        self, cloud: WeightedPoints, row: np.ndarray, seen: np.ndarray, chances: np.ndarray
    ) -> np.ndarray:
        """One row's residuals. Each observation in turn reweights the points."""
        residuals, weights = np.full(seen.size, np.nan), cloud.weights
        for column in np.flatnonzero(seen):
            found = self._evaluate(int(column), ["lower", "upper", "density"], row[None], cloud.points[None])[
                :, 0
            ]
            alive = (weights > 0) & np.isfinite(found[1])
            lower, upper = found[:2, alive] @ weights[alive] / weights[alive].sum()
            residuals[column] = _score(lower, upper, chances[column])
            logs = np.where(alive & ~np.isnan(found[2]), found[2] + np.log(weights), -np.inf)
            weights = np.exp(logs - logs.max())
        return residuals

    def _has_steady_normal(self, column: int) -> bool:
        view, k = self.columns[column]
        if "variance" not in view.outputs:
            return False
        root = int(view.outputs["variance"][k])
        return "state" not in view.tape.input_kinds(view.tape.reachable([root]))[root]

    def of_beliefs(
        self, column: int, rows: np.ndarray, beliefs: list[GaussianMoments], chances: np.ndarray
    ) -> np.ndarray:
        """One column's residuals, for several rows at each of which the state is normal.

        A normal observation's is its standardised innovation. Any other is integrated along the one
        direction of the state that matters most to it, which is exact if it depends on a single sum.
        """
        sizes, axes = np.linalg.eigh(np.array([belief.cov for belief in beliefs]))
        roots, centres = (
            axes * np.sqrt(sizes.clip(0))[:, None, :],
            np.array([x.mean for x in beliefs])[:, :, None],
        )
        logged = np.array([belief.logged for belief in beliefs]).reshape(len(rows), -1, 1)

        def at(shifts: Any, *names: str) -> np.ndarray:
            points = centres + shifts
            return self._evaluate(column, list(names), rows, np.where(logged, np.exp(points), points))

        def slopes(*names: str) -> np.ndarray:
            return (at(_NUDGE * roots, *names) - at(-_NUDGE * roots, *names)) / (2 * _NUDGE)

        if self._has_steady_normal(column) and not logged.any():
            residual, variance = at(0.0, "residual", "variance")[:, :, 0]
            return residual / np.sqrt(variance + (slopes("residual")[0] ** 2).sum(axis=1))
        both = np.nan_to_num(slopes("upper", "density"), posinf=0.0, neginf=0.0).transpose(1, 0, 2)
        direction = roots @ np.linalg.svd(both)[2][:, 0, :, None]
        lower, upper = at(direction * _LINE, "lower", "upper")
        weights = np.exp(-0.5 * _LINE**2) * np.isfinite(upper)
        lower, upper = (np.nansum(x * weights, axis=1) / weights.sum(axis=1) for x in (lower, upper))
        return _score(lower, upper, chances)
