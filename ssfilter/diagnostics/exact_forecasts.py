"""The forecasts of a linear Gaussian model with known parameters, which need no simulation."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ssfilter.compiler.degree import LINEAR, degrees_on
from ssfilter.compiler.linearity import is_linear_gaussian
from ssfilter.compiler.tape import View
from ssfilter.compiler.views import view
from ssfilter.engines.factory import make_engine
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.protocol import States
from ssfilter.engines.registry import KALMAN_ENGINE
from ssfilter.inference.fitted_model import FittedModel


def _predicted_states(fitted: FittedModel, group: slice, future: np.ndarray) -> States:
    """They are the smoothed states of rows without observations."""
    past, more = fitted.problem.part(group), [(0, len(future)), (0, 0)]
    rows = np.vstack([past.rows, future])
    rows[past.steps :, past.observed] = np.nan
    guess, spread = np.pad(past.guess, more, "edge"), np.pad(past.spread, more, "edge")
    problem = replace(
        past, labels=pd.RangeIndex(len(rows)), taken=None, rows=rows, guess=guess, spread=spread
    )
    states = make_engine(KALMAN_ENGINE, problem, EngineOptions()).evaluate(fitted.values, states=True).states
    assert states is not None
    return States(states.mean[past.steps :], states.cov[past.steps :])


def _linear_moments(
    expressions: View, name: str, values: np.ndarray, rows: np.ndarray, states: States
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of each linear expression, by row."""
    sds = np.sqrt(states.cov.diagonal(axis1=1, axis2=2).clip(0))
    sds = np.where(sds > 0, sds, 1.0)
    # The mean, and then that with each element in turn moved by its sd.
    points = (
        states.mean.T[:, :, None] + sds.T[:, :, None] * np.eye(sds.shape[1], sds.shape[1] + 1, 1)[:, None]
    )
    given = {
        "parameter": values,
        "column": rows.T[:, :, None],
        "observed": rows.T[:, :, None],
        "state": points,
    }
    at_points = expressions.evaluate(name, given, *points.shape[1:])
    slopes = (at_points[:, :, 1:] - at_points[:, :, :1]) / sds
    return at_points[:, :, 0].T, np.einsum("qti,tij,qtj->tq", slopes, states.cov, slopes)


def exact_moments(fitted: FittedModel, groups: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray] | None:
    """The means and the sds, by new row and then by state, derived quantity and observation.

    They are NaN for a derived quantity that is not normal, and None if nothing is.
    """
    trace, values, observed = fitted.trace, fitted.values, fitted.problem.observed
    if fitted.curvature.root.size or trace.across or trace.look_aheads or not is_linear_gaussian(trace):
        return None
    tape, roots, errors = trace.base.tape, trace.base.outputs["derived"], view(trace, "errors")
    is_normal = (degrees_on(tape, roots) <= LINEAR) & ~np.array(list(trace.derived.values()), dtype=bool)
    is_normal &= np.array(
        [set(observed).isdisjoint(tape.inputs_read([x], "column")) for x in roots], dtype=bool
    )
    means, variances = [], []
    for group, future in zip(fitted.problem.groups, groups, strict=True):
        states, rows = _predicted_states(fitted, group, future), future.copy()
        rows[:, observed] = 0.0  # so each residual is the negative of its observation's mean
        derived, derived_variance = _linear_moments(trace.base, "derived", values, rows, states)
        residual, variance = _linear_moments(errors, "residual", values, rows, states)
        given = {"parameter": values, "column": rows.T, "observed": rows.T, "state": states.mean.T}
        variance += errors.evaluate("error_cov", given, len(rows)).diagonal()
        means.append(np.hstack([states.mean, np.where(is_normal, derived, np.nan), 0.0 - residual]))
        variances.append(np.hstack([states.cov.diagonal(axis1=1, axis2=2), derived_variance, variance]))
    return np.vstack(means), np.sqrt(np.vstack(variances).clip(0))
