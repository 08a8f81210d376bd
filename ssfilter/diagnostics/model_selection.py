"""Choosing between models: likelihood-ratio tests, and Akaike's criterion."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ssfilter.diagnostics.refit import searcher_near
from ssfilter.errors import EngineError, InputError
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitting import fitted, result
from ssfilter.results import text
from ssfilter.results.timing import timed

# A fit at a limit stops short of it by about this much log-likelihood.
_NEGLIGIBLE = 2e-3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RatioTest:
    """`statistic` is twice the gain in log-likelihood, and `statistic_se` its Monte Carlo error.

    Of the `df` restrictions, `boundary` hold a parameter at a limit. `null` is the restricted fit.
    """

    statistic: float
    statistic_se: float | None
    df: int
    boundary: int
    p_value: float
    null: Fit
    warnings: list[str]

    def __repr__(self) -> str:
        limits = f", {self.boundary} on a boundary" * bool(self.boundary)
        statistic = text.loglik_text(self.statistic, self.statistic_se)
        head = f"Likelihood ratio {statistic} for {self.df} restriction(s){limits}: p = {self.p_value:.3g}"
        return text.report(head, text.warning_lines(self.warnings))


def _free(fit: Fit) -> int:
    return int((~fit.parameters["fixed"]).sum())


def _observed(fit: Fit) -> np.ndarray | None:
    problem = fit._fitted and fit._fitted.setup.problem
    return np.sort(problem.rows[:, problem.observed][problem.seen]) if problem else None


def _comparability(fits: list[Fit]) -> list[str]:
    """Refuses fits to different data, and says what else makes their likelihoods unlike."""
    known = [values for fit in fits if (values := _observed(fit)) is not None]
    if len({fit.observations for fit in fits}) > 1 or any(not np.array_equal(x, known[0]) for x in known):
        raise InputError(
            "These fits are to different observations, so their likelihoods cannot be compared. "
            "The values must also be on one scale: the density of logs is not that of the values."
        )
    notes = []
    if len(engines := dict.fromkeys(fit.engine for fit in fits)) > 1:
        notes.append(
            f"The fits use different engines ({', '.join(engines)}), whose errors are in the differences."
        )
    if len({int(fit._fitted.setup.problem.trace.diffuse.sum()) for fit in fits if fit._fitted}) > 1:
        notes.append(
            "The models differ in their diffuse states, which shifts a likelihood by an arbitrary amount."
        )
    return notes


def _restricted(fit: Fit, fix: Mapping[str, Any], notes: list[str]) -> tuple[Fit, np.ndarray]:
    """The null fit, and the values that were asked for. An engine that fails on a limit is held near it."""
    origin = fitted(fit, "a test")
    asked, estimates = searcher_near(origin, fix).setup.parameters, fit.estimates.to_numpy()
    on_limit = ~asked.free & ((asked.values == asked.low) | (asked.values == asked.high))
    for share in (0.0, 1e-3):
        values = asked.values + on_limit * share * (estimates - asked.values)
        maximiser = searcher_near(
            origin,
            {name: x for name, x, free in zip(asked.names, values, asked.free, strict=True) if not free},
        )
        try:
            with timed() as seconds:
                null = result(maximiser, fit.engine, maximiser.maximum(fit.engine), seconds)
        except EngineError:
            if share or not on_limit.any():
                raise
            notes.append(
                "The engine cannot work at the limit itself, so the null is a thousandth of the way from it."
            )
        else:
            break
    return null, asked.values


def _p_value(statistic: float, df: int, boundary: int) -> float:
    """On a boundary, half from df and half from df - 1 (Self and Liang 1987); with several, at most that."""
    if statistic == 0:
        return 1.0
    tails = [float(special.chdtrc(k, statistic)) if k else 0.0 for k in (df, df - bool(boundary))]
    return sum(tails) / 2


def likelihood_ratio(fit: Fit, null: Fit | Mapping[str, Any], *, boundary: int | None = None) -> RatioTest:
    """Test a fit against a special case of it: another fit, or values at which to hold some parameters.

    A parameter that the null holds at its limit is found and allowed for. If the null is a separate model
    that leaves such parameters out, give their number as `boundary`.
    """
    parameters, notes = fitted(fit, "a test").setup.parameters, list[str]()
    if isinstance(null, Mapping):
        null, values = _restricted(fit, null, notes)
        held = pd.Series(values, null.estimates.index)
    else:
        fitted(null, "a test")
        held = null.estimates
    if not null.converged:
        raise EngineError(f"There is no test, since the null could not be fitted. {null.warnings[0]}")
    notes += _comparability([fit, null])
    if (df := _free(fit) - _free(null)) < 1:
        raise InputError(
            f"The null must have fewer free parameters than the fit, and has {_free(null)} to its "
            f"{_free(fit)}."
        )
    fixed = held[null.parameters["fixed"]].reindex(parameters.names).to_numpy()
    if boundary is None:
        boundary = int((parameters.free & ((fixed == parameters.low) | (fixed == parameters.high))).sum())
        if absent := [name for name in parameters.free_names if name not in held.index]:
            notes.append(
                f"The null has no {absent[0]}. If it amounts to holding that at a limit, give boundary=1."
            )
    if boundary not in range(df + 1):
        raise InputError(f"boundary must be a whole number from 0 to {df}, and is {boundary!r}.")
    if boundary > 1:
        notes.append("With several parameters on a boundary, the p-value is an upper bound.")
    se = (
        None
        if fit.loglik_se is None and null.loglik_se is None
        else 2 * math.hypot(fit.loglik_se or 0, null.loglik_se or 0)
    )
    statistic = 2 * (fit.loglik - null.loglik)
    if statistic < -10 * _NEGLIGIBLE - 3 * (se or 0.0):
        notes.append(
            "The null fits better, so either it is no special case or the fit is only a local maximum."
        )
    statistic = statistic if statistic > _NEGLIGIBLE else 0.0
    notes += [f"In the null: {note}" for note in null.warnings if note not in fit.warnings]
    return RatioTest(
        statistic=statistic, statistic_se=se, df=df, boundary=boundary,
        p_value=_p_value(statistic, df, boundary), null=null, warnings=notes,
    )  # fmt: skip


def aic_table(fits: Mapping[str, Fit] | Iterable[Fit]) -> pd.DataFrame:
    """Fits to the same data, best first. One that did not converge has no criterion."""
    listed = list(fits.values() if isinstance(fits, Mapping) else [fits] if isinstance(fits, Fit) else fits)
    if not listed or not all(isinstance(fit, Fit) for fit in listed):
        raise InputError("aic_table takes a dict or a list of what sf.fit returned.")
    notes = _comparability(listed)
    table = pd.DataFrame(
        [(fit.engine, fit.converged, fit.loglik, fit.loglik_se or math.nan, _free(fit)) for fit in listed],
        index=pd.Index(
            list(fits) if isinstance(fits, Mapping) else [fit.model for fit in listed], name="model"
        ),
        columns=["engine", "converged", "loglik", "loglik_se", "parameters"],
    )
    table["aic"] = (2 * table.parameters - 2 * table.loglik).where(table.converged)
    table["delta"] = table.aic - table.aic.min()
    table["weight"] = (support := np.exp(-table.delta / 2)) / support.sum()
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return table.sort_values("aic", kind="stable")
