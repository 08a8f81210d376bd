"""Fitted values: the mean of each observed column given all the data, with a band for its uncertainty."""

import numpy as np
import pandas as pd
from scipy import special

from ssfilter.compiler.tape import View
from ssfilter.compiler.trace import EFFECT_COLUMN, Trace
from ssfilter.diagnostics.unwrapping import Unwrapper
from ssfilter.engines.protocol import States
from ssfilter.errors import InputError
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.model.distributions import Distribution
from ssfilter.model.distributions.base import centre, mean_and_cov
from ssfilter.model.traced import as_array, uncompiled

_DRAWS, _ROWS_AT_ONCE = 100, 200


def _variance(distribution: Distribution) -> np.ndarray:
    try:
        return np.diag(mean_and_cov(distribution)[1])
    except InputError:
        return as_array(np.full(distribution.size, np.nan))


def _standard_normal_design(size: int) -> np.ndarray:
    """Points that stand for a standard normal vector, with a row for each.

    They are a Latin hypercube in antithetic pairs, made uncorrelated if there are enough of them.
    """
    rng = np.random.default_rng(0)
    half = special.ndtri((np.arange(_DRAWS // 2) + 0.5) / _DRAWS)
    draws = np.column_stack([rng.permutation(half) * rng.choice([-1, 1], half.size) for _ in range(size)])
    draws = np.vstack([draws, -draws])
    if size > half.size // 2:
        return draws
    return np.linalg.solve(np.linalg.cholesky(draws.T @ draws / _DRAWS), draws.T).T


def _state_draws(trace: Trace, smoothed: States, rows: slice, design: np.ndarray) -> np.ndarray:
    """By element, draw and row. An element that must be positive is log-normal."""
    if trace.discrete.any() and smoothed.draws is not None:
        evenly = ((np.arange(_DRAWS) + 0.5) / _DRAWS * smoothed.draws.shape[2]).astype(int)
        return smoothed.draws[rows][:, :, evenly].transpose(1, 2, 0)
    mean = smoothed.mean[rows].T[:, None]
    variances, axes = np.linalg.eigh(np.nan_to_num(smoothed.cov[rows]))
    deviations = np.einsum("tij,tj,kj->ikt", axes, np.sqrt(variances.clip(0)), design, optimize=True)
    draws = mean + deviations
    for i in np.flatnonzero(trace.positive(first=False)):
        draws[i] = np.where(mean[i] > 0, mean[i] * np.exp(deviations[i] / mean[i]), draws[i])
    return draws


def means_given(fitted: FittedModel, states: np.ndarray) -> np.ndarray:
    """The mean of each observed column if the states had this path, by row and column."""
    with uncompiled(), np.errstate(all="ignore"):
        view = View.of({"means": np.hstack([centre(one.distribution) for one in fitted.trace.observations])})
    return view.evaluate("means", fitted.problem.inputs(fitted.values, states), fitted.problem.steps).T


def fitted_values(fitted: FittedModel) -> dict[str, pd.DataFrame]:
    """For each observed column, the median of its mean with a 95% band, as estimate, low and high by time.

    The parameters are taken as known, and smoothed states that are continuous as normal. Where the state
    changes an observation's sd and not its mean, the band is instead two such sds to each side.
    """
    problem, trace, smoothed = fitted.problem, fitted.trace, fitted.smoothed
    distributions = [observation.distribution for observation in trace.observations]
    with uncompiled(), np.errstate(all="ignore"):
        moments = [np.hstack([moment(one) for one in distributions]) for moment in (centre, _variance)]
        view = View.of({"moments": np.vstack(moments)})
    values, design = fitted.values, _standard_normal_design(smoothed.mean.shape[1])
    unwrapper = Unwrapper(trace, values) if trace.has_own_innovations else None
    quantiles = np.empty((3, len(trace.observed), problem.steps))
    sds = np.empty((len(trace.observed), problem.steps))
    with np.errstate(all="ignore"):
        for start in range(0, problem.steps, _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            states, data = _state_draws(trace, smoothed, rows, design), list(problem.rows[rows].T)
            if trace.across:
                data[EFFECT_COLUMN] = states[-1]
            inputs = {"parameter": values, "column": data, "observed": data, "state": states}
            means, variances = view.evaluate("moments", inputs, *states.shape[1:])
            if unwrapper:  # a band lies on the turn of its own observation
                observed = problem.rows[rows][:, problem.observed].T[:, None]
                means = unwrapper.near(means[:, :1], means, data)
                middle = np.median(means, axis=1, keepdims=True)
                means += np.nan_to_num(unwrapper.near(observed, middle, data) - middle)
            quantiles[:, :, rows] = np.quantile(means, [0.5, 0.025, 0.975], axis=1, method="hazen")
            sds[:, rows] = np.sqrt(np.median(variances, axis=1))
    tables = {}
    for name, (median, low, high), sd in zip(trace.observed, quantiles.swapaxes(0, 1), sds, strict=True):
        if not (high > low).any() and np.isfinite(sd).any():
            low, high = median - 2 * sd, median + 2 * sd
        tables[str(name)] = pd.DataFrame({"estimate": median, "low": low, "high": high}, problem.time)
    return tables
