"""Choosing between models: likelihood-ratio tests, and Akaike's information criterion."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ssfilter.errors import EngineError, InputError
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.results import text
from ssfilter.results.coded_warnings import Code, CodedWarning, prefixed
from ssfilter.tolerances import NEGLIGIBLE_RATIO


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RatioTest:
    """A likelihood-ratio test, as `ssfilter.likelihood_ratio` returns it.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood over the null.
    statistic_se : float or None
        Its Monte Carlo standard error, if an engine samples.
    df : int
        The number of restrictions.
    boundary : int
        How many of them hold a parameter at its limit.
    p_value : float
        From the chi-squared distribution; on a boundary, from an equal mixture of df and df - 1.
    null : Fit
        The restricted fit.
    warnings : list of str
        Everything that limits the result, in sentences.
    """

    statistic: float
    statistic_se: float | None
    df: int
    boundary: int
    p_value: float
    null: Fit
    warnings: list[CodedWarning]

    def __repr__(self) -> str:
        limits = f", {self.boundary} on a boundary" if self.boundary else ""
        statistic = text.loglik_text(self.statistic, self.statistic_se)
        head = f"Likelihood ratio {statistic} for {self.df} restriction(s){limits}: p = {self.p_value:.3g}"
        return text.report(head, text.warning_lines(self.warnings))


def _count_free(fit: Fit) -> int:
    return len(fit.covariance)  # of probabilities that sum to 1, it leaves one out


def _refuse_priors(fits: Iterable[object], method: str) -> None:
    for fit in fits:
        if isinstance(fit, Fit) and fit.priors:
            raise InputError(
                f"{method} does not apply: this fit of {fit.model} has priors, so it is a posterior mode and "
                "not a maximum of the likelihood. Fit without priors, or compare the log_evidence of "
                "sf.posterior."
            )


def _check_comparable(fits: list[Fit]) -> list[CodedWarning]:
    """Refuse fits to different data, and warn of anything else that makes their likelihoods unlike."""
    kept = [fitted for fitted in map(FittedModel.kept_by, fits) if fitted]
    problems = [fitted.problem for fitted in kept]
    observed = [np.sort(fitted.observed_values) for fitted in kept]
    counts_differ = len(kept) < len(fits) and len({fit.observations for fit in fits}) > 1
    if counts_differ or any(not np.array_equal(x, observed[0]) for x in observed):
        raise InputError(
            "These fits are to different observations, so their likelihoods cannot be compared. "
            "The values must also be on one scale: the density of logs is not that of the values."
        )
    notes = []
    engines = dict.fromkeys(fit.engine for fit in fits)
    if len(engines) > 1:
        notes.append(
            f"The fits use different engines ({', '.join(engines)}), whose errors are in the differences."
        )
    diffuse = {frozenset(compress(x.trace.state_names, x.trace.diffuse)) for x in problems}
    # A single one has whatever name its model chose. Several differ in their units, or in what they span.
    if len({names if len(names) > 1 else len(names) for names in diffuse}) > 1:
        notes.append(
            "The models differ in their diffuse states, which shifts a likelihood by an arbitrary amount."
        )
    return [CodedWarning(Code.NOT_COMPARABLE, note) for note in notes]


def _fit_null(fitted: FittedModel, fix: Mapping[str, Any]) -> tuple[Fit, list[CodedWarning]]:
    """Refit with these values held. If the engine cannot work on a limit, they are held just inside it."""
    null = fitted.refit(fix=fix)
    if not math.isnan(null.loglik):
        return null.result(), []
    asked = null.parameters
    on_limit = ~asked.estimated & ((asked.values == asked.low) | (asked.values == asked.high))
    if on_limit.any():
        inside = pd.Series(asked.values + on_limit * 1e-3 * (fitted.values - asked.values), asked.names)
        null = fitted.refit(fix=inside[~asked.estimated])
    if math.isnan(null.loglik):
        raise EngineError(str(null.failure))
    note = "The engine cannot work at the limit itself, so the null is a thousandth of the way from it."
    return null.result(), [CodedWarning(Code.APPROXIMATION, note)]


def _p_value(statistic: float, df: int, boundary: int) -> float:
    """On a boundary, half from df and half from df - 1 (Self and Liang 1987); with several, at most that."""
    if statistic == 0:
        return 1.0
    tail = float(special.chdtrc(df, statistic))
    if not boundary:
        return tail
    return (tail + (float(special.chdtrc(df - 1, statistic)) if df > 1 else 0.0)) / 2


def likelihood_ratio(fit: Fit, null: Fit | Mapping[str, Any], *, boundary: int | None = None) -> RatioTest:
    """Test a fit against a special case of it, by the ratio of their likelihoods.

    Parameters
    ----------
    fit : Fit
        A converged fit of the larger model.
    null : Fit or dict
        A fit of the special case to the same data; or values at which to hold some of the parameters.
    boundary : int, optional
        How many restrictions hold a parameter at its limit, such as an sd at 0. They are found and allowed
        for by default, so give this only if the null is a separate model that leaves such parameters out.

    Returns
    -------
    RatioTest
        The `statistic`, its `p_value`, and the `null` fit.

    Examples
    --------
    >>> import ssfilter as sf
    >>> fit = sf.fit(sf.catalog.LocalLevel("volume"), sf.catalog.nile(), engine="ekf")
    >>> test = sf.likelihood_ratio(fit, {"level_sd": 0.0})
    >>> test.df, test.boundary, test.p_value < 0.001
    (1, 1, True)
    """
    _refuse_priors([fit, null], "A likelihood-ratio test")
    fitted = FittedModel.of(fit, "a test")
    parameters = fitted.parameters
    if isinstance(null, Mapping):
        held = pd.Series(parameters.updated(null).values, parameters.names)
        null, notes = _fit_null(fitted, null)
    else:
        FittedModel.of(null, "a test")
        held, notes = null.estimates, []
    if not null.converged:
        raise EngineError(f"There is no test, since the null could not be fitted. {null.warnings[0]}")
    notes += _check_comparable([fit, null])
    df = _count_free(fit) - _count_free(null)
    if df < 1:
        raise InputError(
            f"The null must have fewer free parameters than the fit, and has {_count_free(null)} to its "
            f"{_count_free(fit)}."
        )
    if boundary is None:
        fixed = held[null.parameters["fixed"]].reindex(parameters.names).to_numpy()
        is_on_limit = parameters.estimated & ((fixed == parameters.low) | (fixed == parameters.high))
        for stick in parameters.sticks:  # a probability of 1 is no restriction beyond the others' 0
            is_on_limit[stick] &= fixed[stick] == 0
        boundary = int(is_on_limit.sum())
        if absent := [name for name in parameters.free_names if name not in held.index]:
            note = f"The null has no {absent[0]}. If it amounts to holding that at a limit, give boundary=1."
            notes.append(CodedWarning(Code.AT_LIMIT, note, absent[0]))
    if boundary not in range(df + 1):
        raise InputError(f"boundary must be a whole number from 0 to {df}, and is {boundary!r}.")
    if boundary > 1:
        note = "With several parameters on a boundary, the p-value is an upper bound."
        notes.append(CodedWarning(Code.APPROXIMATION, note))
    statistic, se = 2 * (fit.loglik - null.loglik), None
    if fit.loglik_se is not None or null.loglik_se is not None:
        se = 2 * math.hypot(fit.loglik_se or 0, null.loglik_se or 0)
    if statistic < -10 * NEGLIGIBLE_RATIO - 3 * (se or 0.0):
        note = "The null fits better, so either it is no special case or the fit is only a local maximum."
        notes.append(CodedWarning(Code.LOCAL_MAXIMUM, note))
    statistic = statistic if statistic > NEGLIGIBLE_RATIO else 0.0
    notes += [prefixed("In the null: ", note) for note in null.warnings if note not in fit.warnings]
    return RatioTest(
        statistic=statistic,
        statistic_se=se,
        df=df,
        boundary=boundary,
        p_value=_p_value(statistic, df, boundary),
        null=null,
        warnings=notes,
    )


def aic_table(fits: Mapping[str, Fit] | Iterable[Fit]) -> pd.DataFrame:
    """Rank fits to the same data by Akaike's information criterion, 2 (parameters - loglik).

    Parameters
    ----------
    fits : dict of str to Fit, or list of Fit
        A dict's keys name the rows, and otherwise the models' names do.

    Returns
    -------
    DataFrame
        A row for each fit, best first, with its engine, converged, loglik, loglik_se, the number of free
        parameters, aic, its excess `delta` over the best, and the Akaike `weight`. A fit that did not
        converge has no criterion. Anything that makes the likelihoods unlike issues a `UserWarning`.

    Examples
    --------
    >>> import ssfilter as sf
    >>> model, data = sf.catalog.LocalLevel("volume"), sf.catalog.nile()
    >>> fits = {
    ...     "constant": sf.fit(model, data, engine="ekf", fix={"level_sd": 0.0}),
    ...     "random walk": sf.fit(model, data, engine="ekf"),
    ... }
    >>> sf.aic_table(fits)["delta"].round().to_dict()
    {'random walk': 0.0, 'constant': 34.0}
    """
    if isinstance(fits, Fit):
        fits = [fits]
    listed = list(fits.values() if isinstance(fits, Mapping) else fits)
    if not listed or not all(isinstance(fit, Fit) for fit in listed):
        raise InputError("aic_table takes a dict or a list of what sf.fit returned.")
    _refuse_priors(listed, "AIC")
    notes = _check_comparable(listed)
    names = list(fits) if isinstance(fits, Mapping) else [fit.model for fit in listed]
    table = pd.DataFrame(
        [
            (fit.engine, fit.converged, fit.loglik, fit.loglik_se or math.nan, _count_free(fit))
            for fit in listed
        ],
        index=pd.Index(names, name="model"),
        columns=["engine", "converged", "loglik", "loglik_se", "parameters"],
    )
    table["aic"] = (2 * table.parameters - 2 * table.loglik).where(table.converged)
    table["delta"] = table.aic - table.aic.min()
    relative_likelihood = np.exp(-table.delta / 2)
    table["weight"] = relative_likelihood / relative_likelihood.sum()
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return table.sort_values("aic", kind="stable")
