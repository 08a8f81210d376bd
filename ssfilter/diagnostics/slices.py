"""Likelihood slices: each engine's log-likelihood along lines through one fit's estimates."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ssfilter.engines.protocol import Engine, Evaluation
from ssfilter.engines.registry import EngineEntry, engine_entry
from ssfilter.errors import EngineError
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitted_model import FittedModel

_MOST_PARAMETERS = 3
# How far a line goes to each side, in standard errors: at least, and at most.
_SHORTEST, _LONGEST = 2.5, 8.0
# The most rows for which an exact engine is run again.
_MOST_ROWS = 5000


def _is_too_slow(entry: EngineEntry, rows: int) -> bool:
    return (entry.samples and entry.slice_particles is None) or (entry.is_exact and rows > _MOST_ROWS)


def _loglik(engine: Engine, values: np.ndarray, near: Evaluation) -> tuple[float, float]:
    """The log-likelihood and its Monte Carlo error, or NaN where the engine breaks down."""
    try:
        evaluation = engine.evaluate(values, near=near)
    except EngineError:
        return math.nan, math.nan
    if evaluation.monte_carlo and evaluation.monte_carlo.collapsed:
        return math.nan, math.nan
    return evaluation.loglik, evaluation.se or 0.0


def _line(fitted: FittedModel, k: int, shifts: np.ndarray, count: int) -> np.ndarray:
    """Parameter values, with a row for each of `count` points along coordinate `k`.

    The line passes the other fits' `shifts` in it. The other parameters follow by their covariance.
    """
    ends = np.clip([shifts.min() - 1, shifts.max() + 1], -_LONGEST, _LONGEST)
    steps = np.linspace(min(ends[0], -_SHORTEST), max(ends[1], _SHORTEST), count)
    direction = fitted.curvature.covariance[k] / fitted.curvature.standard_errors()[k]
    return np.ascontiguousarray(fitted.parameters.many_natural(fitted.point + np.outer(steps, direction)).T)


def slices(reference: Fit, fits: Mapping[str, Fit], gaps: list[str]) -> pd.DataFrame | None:
    """A long table of slices, for the parameters on which the fits disagree most, or that are least known.

    It is None if there is nothing to show. A sentence on whatever it leaves out is added to `gaps`.
    """
    fitted = FittedModel.of(reference, "slices")
    parameters, errors = fitted.parameters, fitted.curvature.standard_errors()
    points = [one.point for one in map(FittedModel.kept_by, fits.values()) if one and one.converged]
    with np.errstate(all="ignore"):
        shifts = (np.array(points) - fitted.point) / errors
    known = np.flatnonzero(errors > 0).tolist()
    chosen = sorted(known, key=lambda k: (-abs(shifts[:, k]).max(), -errors[k]))[:_MOST_PARAMETERS]
    if not chosen:
        return None
    if parameters.prior:
        gaps.append("The likelihood slices leave out the priors, so they need not peak at the estimates.")
    rows = []
    for name, fit in fits.items():
        entry = engine_entry(name)
        if _is_too_slow(entry, fitted.problem.steps):
            gaps.append(f"The likelihood slices leave out {name}, which would be too slow.")
            continue
        if not math.isfinite(fit.loglik):
            continue
        # With the same random numbers at every point, few particles show a curve's shape.
        short_runs = fitted.with_options(
            particles=entry.slice_particles, replicates=4, common_random_numbers=True
        )
        engine = short_runs.likelihood(name)
        for k in chosen:
            for values in _line(fitted, k, shifts[:, k], 9 if entry.samples else 17):
                loglik, se = _loglik(engine, values, fitted.warm_start)
                rows.append((parameters.free_names[k], name, values[parameters.free][k], loglik, se))
    table = pd.DataFrame(rows, columns=["parameter", "engine", "value", "loglik", "loglik_se"])
    for engine_name, failed in table["loglik"].isna().groupby(table["engine"], sort=False):
        if failed.any():
            gaps.append(
                f"On the slices, {engine_name} breaks down at {failed.sum()} of {failed.size} points."
            )
    return table if rows else None
