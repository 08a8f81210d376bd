"""What a report shows beyond a result's own tables. Saved results keep it, under these names."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssfilter.diagnostics.filtering import FORWARD_ENGINES
from ssfilter.diagnostics.fitted_values import expected_observations
from ssfilter.diagnostics.residuals import residuals
from ssfilter.diagnostics.slices import slices
from ssfilter.engines.factory import forward_steps
from ssfilter.engines.problem import Problem
from ssfilter.errors import EngineError
from ssfilter.fisheries import dynamics
from ssfilter.fisheries.assessment.residuals import StockResiduals, series_labels
from ssfilter.fisheries.assessment.residuals import residuals as stock_residuals
from ssfilter.fisheries.assessment.tables import StockTables, tables
from ssfilter.fisheries.model import StockModel
from ssfilter.inference.fitting import Fitted

if TYPE_CHECKING:
    from ssfilter.report.context import ReportContext

#: Of a longer series, what is computed step by step covers only this many rows.
_MOST_ROWS = 2000
#: Of a wider model, only this many observed columns are shown.
_MOST_COLUMNS = 12
# Past this, refitting the path for each observation takes more than a few seconds.
_MOST_REFITTING = 1e8


def _stock_model(origin: Fitted) -> StockModel | None:
    return model if isinstance(model := origin.setup.given[0], StockModel) else None


def _beginning(context: ReportContext, problem: Problem, subject: str) -> Problem:
    if problem.steps <= _MOST_ROWS:
        return problem
    ends = [group.stop for group in problem.groups if group.stop <= _MOST_ROWS]
    rows = ends[-1] if ends and ends[-1] > _MOST_ROWS // 2 else _MOST_ROWS
    context.gaps.append(f"{subject} cover the first {rows:,} of {problem.steps:,} rows.")
    return problem.part(slice(0, rows))


def _stock(context: ReportContext, origin: Fitted) -> dict[str, Any] | None:
    if not (model := _stock_model(origin)):
        return None
    settings, curve = model._settings, None
    if settings.lag is not None and (fit := context.main):
        ssb = np.linspace(0, 1.05, 106)[1:] * fit.derived["ssb"]["estimate"].max()
        shape = fit.estimates["recruits_per_spawner"], fit.estimates["density_dependence"]
        curve = pd.Series(np.exp(dynamics.log_recruits(settings.recruitment, *shape, np.log(ssb))), ssb)
    return {
        "name": model.stock.name,
        "ages": settings.ages.tolist(),
        "fbar_ages": settings.ages[settings.fbar_ages].tolist(),
        "series": series_labels(settings),
        "recruitment": curve,
        "truth": model.stock.truth,
    }


def _tables(context: ReportContext, origin: Fitted) -> StockTables | None:
    is_wanted = context.main and _stock_model(origin) and not context.part(StockTables)
    return tables(context.main) if context.main and is_wanted else None


def _observed(context: ReportContext, origin: Fitted) -> pd.DataFrame:
    problem = origin.setup.problem
    names = pd.Index([str(name) for name in problem.trace.observed])
    table = pd.DataFrame(problem.rows[:, problem.observed], problem.time, names)
    if _stock_model(origin) or names.size <= _MOST_COLUMNS:
        return table
    context.gaps.append(f"The figures show the first {_MOST_COLUMNS} of {names.size} observed columns.")
    return table.iloc[:, :_MOST_COLUMNS]


def _expected(context: ReportContext, origin: Fitted) -> dict[str, dict[str, pd.DataFrame]]:
    is_stock = _stock_model(origin)
    return {
        name: expected_observations(fit._fitted)
        for name, fit in context.converged.items()
        if fit._fitted and fit.states and (fit is context.main or not is_stock)
    }


def _slices(context: ReportContext, origin: Fitted) -> pd.DataFrame | None:
    return slices(context.reference, context.fits, context.gaps) if context.reference else None


def _forward(context: ReportContext, origin: Fitted) -> dict[str, pd.DataFrame] | None:
    """Each forward filter's log-likelihood and effective share of particles, step by step."""
    whole, fit = origin.setup.problem, context.reference
    if not fit or whole.trace.across or not (context.comparison or fit.engine == "particle"):
        return None
    wanted = {"ekf", "grid" if whole.size == 1 else "ukf", "particle" if whole.size <= 3 else "ukf"}
    wanted = wanted | context.fits.keys() if context.comparison else {"particle"}
    problem, found = _beginning(context, whole, "The forward filters' steps"), {}
    count = origin.options.particles or min(20_000, 10_000_000 // problem.steps)
    options, values = replace(origin.options, particles=count), fit.estimates.to_numpy(copy=True)
    for name in (name for name in FORWARD_ENGINES if name in wanted):
        rows = np.full((problem.steps, 2), np.nan)
        try:
            with np.errstate(all="ignore"):
                for t, step in enumerate(forward_steps(name, problem, options, values)):
                    rows[t] = step.loglik, (step.effective_size or np.nan) / count
        except EngineError as error:
            context.gaps.append(f"At the {fit.engine} estimates, the forward pass of {name} stops. {error}")
        if np.isfinite(rows[:, 0]).any():
            found[name] = pd.DataFrame(rows, problem.time, ["loglik", "effective"])
    return found


def _effective(context: ReportContext, origin: Fitted) -> dict[str, pd.Series]:
    """Of the samplers that see the whole series, each at its own estimates."""
    errors = {
        name: fit._fitted.maximum.visit.evaluation.monte_carlo
        for name, fit in context.fits.items()
        if fit._fitted
    }
    return {
        name: pd.Series(error.effective, origin.setup.problem.time)
        for name, error in errors.items()
        if error and error.effective is not None
    }


def _residuals(context: ReportContext, origin: Fitted) -> Any:
    fit, seed, problem = context.main, origin.options.seed or 0, origin.setup.problem
    if fit is None or context.part(StockResiduals) is not None:
        return None
    if _stock_model(origin):
        return stock_residuals(fit, seed=seed)
    if not problem.trace.across:
        problem = _beginning(context, problem, "The residuals")
        fit = replace(fit, _fitted=replace(origin, setup=replace(origin.setup, problem=problem)))
    longest = max(group.stop - group.start for group in problem.groups)
    if (
        fit.engine not in FORWARD_ENGINES
        and problem.seen.sum() * longest * (problem.size**2 + 20) > _MOST_REFITTING
    ):
        with contextlib.suppress(EngineError):
            return residuals(replace(fit, engine="grid" if problem.size == 1 else "ekf"), seed=seed)
    return residuals(fit, seed=seed)


#: For each: what messages call it, what gathers it, and whether a tool's report has it too.
KINDS: dict[str, tuple[str, Callable[[ReportContext, Fitted], Any], bool]] = {
    "stock": ("the stock's description", _stock, True),
    "tables": ("the stock's tables", _tables, False),
    "observed": ("the data", _observed, False),
    "expected": ("the fitted values", _expected, False),
    "slices": ("the likelihood slices", _slices, False),
    "forward": ("the forward filters' steps", _forward, False),
    "effective": ("the effective sample sizes", _effective, False),
    "residuals": ("the residuals", _residuals, False),
}
