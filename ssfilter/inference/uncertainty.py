"""Estimates with their errors, as labelled tables. Errors include the parameters' uncertainty.

Intervals reach two standard errors to each side, as SAM's do, on the scale on which a quantity is estimated.
"""

import functools
import itertools

import numpy as np
import pandas as pd

from ssfilter.compiler.trace import EFFECT_COLUMN
from ssfilter.engines.problem import Problem
from ssfilter.model.parameters import ParameterSet
from ssfilter.optimise.maximum import Maximum

_COLUMNS = pd.Index(["estimate", "se", "low", "high"])


@functools.lru_cache
def _labels(*names: str) -> pd.Index:
    """pandas is slow to make an index of text. An index's name can be changed, so use a view of this."""
    return pd.Index(list(names))


def parameter_table(parameters: ParameterSet, maximum: Maximum) -> pd.DataFrame:
    point, free = maximum.visit.point, parameters.free
    errors = maximum.curvature.standard_errors() if maximum.curvature else np.full(point.size, np.nan)
    values, slope = parameters.natural(point)
    table = np.full((values.size, 4), np.nan)
    table[:, 0], table[free, 1] = values, slope * errors
    for column, sign in ((2, -2), (3, 2)):
        table[free, column] = parameters.natural(point + sign * errors)[0][free]
    columns: dict[str, np.ndarray] = dict(zip(_COLUMNS, table.T, strict=True))
    if maximum.noise is not None:
        noise = np.full(values.size, np.nan)
        noise[free] = np.where(np.isnan(errors), np.nan, slope * maximum.noise)
        columns["monte_carlo_se"] = noise
    at_limit = np.zeros(values.size, dtype=bool)
    at_limit[free] = maximum.curvature.limits if maximum.curvature else False
    columns |= {"fixed": ~free, "at_limit": at_limit}
    return pd.DataFrame(columns, _labels(*parameters.names).rename("parameter"))


def covariance_table(parameters: ParameterSet, maximum: Maximum) -> pd.DataFrame:
    point, curvature = maximum.visit.point, maximum.curvature
    matrix = np.full((point.size, point.size), np.nan)
    if curvature:
        slope = np.where(np.isnan(curvature.standard_errors()), np.nan, parameters.natural(point)[1])
        matrix = np.outer(slope, slope) * (curvature.root @ curvature.root.T)
    names = _labels(*parameters.free_names)
    return pd.DataFrame(matrix, names.view(), names.view(), copy=False)


def _series(problem: Problem, estimate: np.ndarray, variance: np.ndarray, logged: bool) -> pd.DataFrame:
    se = np.sqrt(np.maximum(variance, 0.0))
    table = np.column_stack([estimate, se, estimate - 2 * se, estimate + 2 * se])
    if logged:
        table = np.exp(table)
        table[:, 1] = table[:, 0] * se
    return pd.DataFrame(table, index=problem.time, columns=_COLUMNS, copy=False)


def state_tables(problem: Problem, maximum: Maximum) -> dict[str, pd.DataFrame]:
    states, curvature = maximum.visit.evaluation.states, maximum.curvature
    if states is None:
        return {}
    own = states.cov.diagonal(axis1=1, axis2=2)
    variance = curvature.variance(curvature.path_slopes, own) if curvature else own * np.nan
    names = enumerate(problem.trace.state_names)
    tables = {name: _series(problem, states.mean[:, i], variance[:, i], False) for i, name in names}
    for table in itertools.compress(tables.values(), problem.trace.positive(first=False)):
        rows = table["estimate"] > 0
        centre, sd = table["estimate"][rows], (table["se"] / table["estimate"])[rows]
        if states.last is not None:  # these are true moments, so the log-normal is made to have them
            centre, sd = centre / np.sqrt(1 + sd**2), np.sqrt(np.log1p(sd**2))
        table.loc[rows, "low"], table.loc[rows, "high"] = centre * np.exp(-2 * sd), centre * np.exp(2 * sd)
    return tables


def derived_tables(problem: Problem, parameters: ParameterSet, maximum: Maximum) -> dict[str, pd.DataFrame]:
    """By the delta method, at the estimated states."""
    states, curvature = maximum.visit.evaluation.states, maximum.curvature
    if states is None or not problem.trace.derived:
        return {}
    data, n = problem.rows.T.copy(), states.mean.shape[1]
    if problem.trace.across:
        data[EFFECT_COLUMN] = states.mean[:, -1]
    values, slope = parameters.natural(maximum.visit.point)
    kernel, path, count = problem.kernel("derived"), states.mean.T, len(problem.trace.derived)
    output = kernel(problem.steps, values, data, path, path, np.zeros(0))
    rows, columns = kernel.patterns["jacobian_rows"], kernel.patterns["jacobian_columns"]
    tables = {}
    for k, (name, logged) in enumerate(problem.trace.derived.items()):
        jacobian = np.zeros((problem.steps, n + values.size))
        jacobian[:, columns[rows == k]] = output[count:][rows == k].T
        by_state, variance = jacobian[:, :n], np.full(problem.steps, np.nan)
        with np.errstate(all="ignore"):
            if curvature:
                slopes = np.einsum("ti,tik->tk", by_state, curvature.path_slopes)
                slopes += jacobian[:, n:][:, parameters.free] * slope
                variance = curvature.variance(
                    slopes, np.einsum("ti,tij,tj->t", by_state, states.cov, by_state)
                )
            tables[name] = _series(problem, output[k], variance, logged)
    return tables


def undefined(table: pd.DataFrame, logged: bool) -> np.ndarray:
    estimate = table.to_numpy()[:, 0]
    return ~np.isfinite(estimate) | (logged & (estimate == 0))
