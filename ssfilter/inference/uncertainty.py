"""Estimates with their standard errors and intervals, as labelled tables.

The errors of states and derived quantities include the parameters' uncertainty, by the delta method.
Intervals reach two standard errors to each side, as SAM's do, on the scale on which a quantity is estimated.
Where an engine has the states' distribution, a derived quantity's are the matching quantiles instead.
"""

import functools
import itertools

import numpy as np
import pandas as pd

from ssfilter.engines.derived import linearise_derived
from ssfilter.engines.problem import Problem
from ssfilter.inference.derived_averages import average_derived
from ssfilter.inference.discrete_states import whole_intervals
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.optimise.maximum import Maximum
from ssfilter.results.coded_warnings import Code, CodedWarning

_COLUMNS = pd.Index(["estimate", "se", "low", "high"])


@functools.lru_cache
def _labels(*names: str) -> pd.Index:
    """pandas is slow to make an index of text. An index's name can be changed, so use a view of this."""
    return pd.Index(list(names))


def _jacobian(parameters: ParameterSet, point: np.ndarray) -> np.ndarray:
    """The derivative of each element by each coordinate."""
    return parameters.by_point(np.eye(parameters.values.size), *parameters.natural(point))


def _fill_simplexes(
    columns: dict[str, np.ndarray], parameters: ParameterSet, maximum: Maximum, at_limit: np.ndarray
) -> None:
    """Probabilities that sum to 1 depend on several coordinates. Each gets an interval on its own logit."""
    assert maximum.curvature is not None
    jacobian = _jacobian(parameters, maximum.point) if parameters.sticks else np.zeros(0)
    for stick in parameters.sticks:
        slopes, values = jacobian[stick], columns["estimate"][stick]
        others = (1 - np.eye(stick.size)) @ values
        with np.errstate(all="ignore"):
            se = np.where(at_limit[stick], np.nan, np.sqrt(maximum.curvature.variance(slopes)))
            reach = np.exp(2 * se * values.sum() / (values * others))
            columns["se"][stick] = se
            columns["low"][stick] = values.sum() / (1 + others / values * reach)
            columns["high"][stick] = values.sum() / (1 + others / values / reach)
        if maximum.monte_carlo_se is not None:
            errors = np.linalg.norm(slopes * maximum.monte_carlo_se, axis=1)
            columns["monte_carlo_se"][stick] = np.where(np.isnan(se), np.nan, errors)


def _fill_joints(
    columns: dict[str, np.ndarray], parameters: ParameterSet, maximum: Maximum, at_limit: np.ndarray
) -> None:
    """So do the elements of a joint parameter. Each gets an interval on its own working scale."""
    assert maximum.curvature is not None
    if not parameters.joints:
        return
    at = np.hstack([joint.positions[parameters.free[joint.positions]] for joint in parameters.joints])
    slopes = _jacobian(parameters, maximum.point)[at]
    columns["se"][at] = se = np.where(at_limit[at], np.nan, np.sqrt(maximum.curvature.variance(slopes)))
    if maximum.monte_carlo_se is not None:
        errors = np.linalg.norm(slopes * maximum.monte_carlo_se, axis=1)
        columns["monte_carlo_se"][at] = np.where(np.isnan(se), np.nan, errors)
    separate = parameters.separately(columns["estimate"])
    with np.errstate(all="ignore"):
        point = separate.point()
        reach = 2 * columns["se"][parameters.free] / separate.natural(point)[1].own
        columns["low"][at], columns["high"][at] = (
            separate.natural(point + x)[0][at] for x in (-reach, reach)
        )


def parameter_table(parameters: ParameterSet, maximum: Maximum) -> pd.DataFrame:
    """`Fit.parameters`."""
    point, free, curvature = maximum.point, parameters.free, maximum.curvature
    errors = curvature.standard_errors() if curvature else np.full(point.size, np.nan)
    values, slopes = parameters.natural(point)

    def of_free(column: np.ndarray) -> np.ndarray:
        full = np.full(values.size, np.nan)
        full[free] = column
        return full

    columns = {
        "estimate": values,
        "se": of_free(slopes.own * errors),
        "low": of_free(parameters.natural(point - 2 * errors)[0][free]),
        "high": of_free(parameters.natural(point + 2 * errors)[0][free]),
    }
    if maximum.monte_carlo_se is not None:
        columns["monte_carlo_se"] = of_free(
            np.where(np.isnan(errors), np.nan, slopes.own * maximum.monte_carlo_se)
        )
    at_limit = np.zeros(values.size, dtype=bool)
    if curvature:
        at_limit = parameters.element_limits(curvature.limits) != 0
        _fill_simplexes(columns, parameters, maximum, at_limit)
        _fill_joints(columns, parameters, maximum, at_limit)
    columns |= {"fixed": ~parameters.estimated, "at_limit": at_limit}
    return pd.DataFrame(columns, _labels(*parameters.names).rename("parameter"))


def covariance_table(parameters: ParameterSet, maximum: Maximum) -> pd.DataFrame:
    """`Fit.covariance`."""
    point, curvature = maximum.point, maximum.curvature
    matrix = np.full((point.size, point.size), np.nan)
    if curvature:
        jacobian = _jacobian(parameters, point)[parameters.free]
        is_known = ~np.isnan(curvature.standard_errors())
        if parameters.joints:
            is_known &= ~np.isnan(curvature.variance(jacobian))
        matrix = np.where(np.outer(is_known, is_known), jacobian @ curvature.covariance @ jacobian.T, np.nan)
    names = _labels(*parameters.free_names)
    return pd.DataFrame(matrix, names.view(), names.view(), copy=False)


def _time_table(
    problem: Problem,
    estimate: np.ndarray,
    variance: np.ndarray,
    is_log: bool,
    interval: tuple[np.ndarray, np.ndarray] | None = None,
) -> pd.DataFrame:
    """One quantity's table, on its own scale. With `is_log`, the arguments are those of its logarithm."""
    se = np.sqrt(np.maximum(variance, 0.0))
    table = np.column_stack([estimate, se, *(interval or (estimate - 2 * se, estimate + 2 * se))])
    if is_log:
        table = np.exp(table)
        table[:, 1] = table[:, 0] * se
    return pd.DataFrame(table, index=problem.time, columns=_COLUMNS, copy=False)


def _use_log_normal_intervals(table: pd.DataFrame, are_moments: bool) -> None:
    """Keep a positive state's intervals above 0. With `are_moments` its estimate is a mean, not a mode."""
    rows = table["estimate"] > 0
    median, log_sd = table["estimate"][rows], (table["se"] / table["estimate"])[rows]
    if are_moments:  # the log-normal distribution with that mean and sd
        median, log_sd = median / np.sqrt(1 + log_sd**2), np.sqrt(np.log1p(log_sd**2))
    table.loc[rows, "low"] = median * np.exp(-2 * log_sd)
    table.loc[rows, "high"] = median * np.exp(2 * log_sd)


def state_tables(problem: Problem, maximum: Maximum) -> dict[str, pd.DataFrame]:
    """`Fit.states`."""
    states, curvature = maximum.evaluation.states, maximum.curvature
    if states is None:
        return {}
    conditional = states.cov.diagonal(axis1=1, axis2=2)
    if curvature:
        variance = curvature.variance(curvature.state_sensitivity, conditional)
    else:
        variance = np.full(conditional.shape, np.nan)
    tables = {
        name: _time_table(problem, states.mean[:, i], variance[:, i], is_log=False)
        for i, name in enumerate(problem.trace.state_names)
    }
    for table in itertools.compress(tables.values(), problem.trace.positive(first=False)):
        _use_log_normal_intervals(table, are_moments=states.last is not None)
    for i in np.flatnonzero(problem.trace.discrete).tolist():
        interval = whole_intervals(states, i, variance[:, i], i in problem.trace.categories)
        tables[problem.trace.state_names[i]] = _time_table(
            problem, states.mean[:, i], variance[:, i], False, interval
        )
    return tables


def derived_tables(problem: Problem, parameters: ParameterSet, maximum: Maximum) -> dict[str, pd.DataFrame]:
    """A table for each of the trace's derived quantities.

    It is over the states' distribution if the engine has draws from that, and else at the estimated states.
    """
    states, curvature = maximum.evaluation.states, maximum.curvature
    if states is None or not problem.trace.derived:
        return {}
    values, jacobian = parameters.natural(maximum.point)
    quantities = list(linearise_derived(problem, values, states.mean))
    averages = average_derived(problem, values, states, quantities) if states.draws is not None else None
    tables = {}
    for k, (name, is_log) in enumerate(problem.trace.derived.items()):
        estimate, by_state, by_parameter = quantities[k]
        variance = np.full(problem.steps, np.nan)
        with np.errstate(all="ignore"):
            conditional = np.einsum("ti,tij,tj->t", by_state, states.cov, by_state)
            if averages:
                estimate, by_state, conditional = averages[k].mean, averages[k].slopes, averages[k].variance
            if curvature:
                gradients = np.einsum("ti,tik->tk", by_state, curvature.state_sensitivity)
                gradients += parameters.by_point(by_parameter, values, jacobian)
                variance = curvature.variance(gradients, conditional)
            interval = averages[k].interval(variance, quantities[k]) if averages else None
            tables[name] = _time_table(problem, estimate, variance, is_log, interval)
    return tables


def by_population(table: pd.DataFrame) -> pd.DataFrame:
    """The trace treats a varying parameter as a derived quantity, with a value in every row. This has one."""
    return table.groupby(level=0, sort=False).head(1).droplevel(list(range(1, table.index.nlevels)))


def taken_as_known_warnings(table: pd.DataFrame, results: str) -> list[CodedWarning]:
    """From a `parameter_table`, for `results` such as "intervals" that carry the parameters' uncertainty."""
    lacks_se = table["se"].isna() & ~table["fixed"]
    if not lacks_se.any():
        return []
    text = f"The {results} take {', '.join(table.index[lacks_se])} as known, for want of a standard error."
    return [CodedWarning(Code.APPROXIMATION, text)]


def undefined_warnings(problem: Problem, derived: dict[str, pd.DataFrame]) -> list[CodedWarning]:
    """One for each derived quantity that is not finite in some row, or is 0 where its log is needed."""
    warnings = []
    for name, table in derived.items():
        estimate = table.to_numpy()[:, 0]
        is_undefined = ~np.isfinite(estimate) | (problem.trace.derived[name] & (estimate == 0))
        if is_undefined.any():
            text = (
                f"The derived quantity {name} is undefined or has no log in {is_undefined.sum()} row(s), "
                f"first at {problem.place(int(is_undefined.argmax()))}."
            )
            warnings.append(CodedWarning(Code.UNDEFINED_VALUES, text))
    return warnings


def jump_warnings(problem: Problem, maximum: Maximum, derived: dict[str, pd.DataFrame]) -> list[CodedWarning]:
    """One for each derived quantity that only jumps with the state, if it was taken at a single path."""
    states, base = maximum.evaluation.states, problem.trace.base
    if states is None or states.draws is not None:
        return []
    warnings = []
    for name, root in zip(problem.trace.derived, base.outputs["derived"], strict=True):
        if name in derived and not derived[name].to_numpy()[:, 1].any():
            read = base.tape.inputs_read([root], "state")
            if states.cov[:, read, read].any():
                text = (
                    f"The derived quantity {name} only jumps with the state. It is given at the estimated "
                    "states, so its error of 0 means nothing. The engines grid and bridge give its mean."
                )
                warnings.append(CodedWarning(Code.APPROXIMATION, text))
    return warnings
