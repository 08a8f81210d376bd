"""What a report computes from a fitted stock model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.diagnostics.fitted_values import fitted_values
from ssfilter.fisheries.assessment.flr import flr_table
from ssfilter.fisheries.assessment.residuals import StockResiduals, residuals
from ssfilter.fisheries.assessment.tables import StockTables, tables
from ssfilter.fisheries.estimates import with_estimates
from ssfilter.fisheries.model import StockModel
from ssfilter.fisheries.parts.recruitment import Curve
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.report.context import Evidence, ReportContext
from ssfilter.report.general import fit_evidence
from ssfilter.report.registry import CsvTables


def _recruitment_curve(model: StockModel, curve: Curve, fit: Fit) -> pd.Series:
    """The median recruitment by SSB, up to a little beyond the largest estimate of that."""
    ssb = np.linspace(0, 1.05, 106)[1:] * fit.derived["ssb"]["estimate"].max()
    estimated = with_estimates(model, fit)
    return pd.Series([np.exp(float(curve.log_recruits(estimated, x))) for x in np.log(ssb)], ssb)


def _description(context: ReportContext, fitted: FittedModel) -> dict[str, Any] | None:
    """What the figures need to know of the stock and the model's settings. Saved results hold these keys."""
    model = fitted.model
    if not isinstance(model, StockModel):
        return None
    settings, parts, curve = model._settings, model._parts, None
    if isinstance(parts.recruitment, Curve) and context.main:
        curve = _recruitment_curve(model, parts.recruitment, context.main)
    return {
        "name": model.stock.name,
        "ages": settings.ages.tolist(),
        "fbar_ages": settings.ages[settings.fbar_ages].tolist(),
        "series": [series for part in parts.observations for series in part.series.values()],
        "units": {part.name: part.unit for part in parts.observations},
        "recruitment": curve,
        "truth": model.stock.truth,
    }


def _tables(context: ReportContext, fitted: FittedModel) -> StockTables | None:
    if context.main and isinstance(fitted.model, StockModel) and not context.part(StockTables):
        return tables(context.main)
    return None


def _flr_table(context: ReportContext, fitted: FittedModel) -> pd.DataFrame | None:
    return flr_table(context.main) if context.main else None


def _all_observed(context: ReportContext, fitted: FittedModel) -> pd.DataFrame:
    return fit_evidence.observed_columns(fitted)


def _main_fitted_values(context: ReportContext, fitted: FittedModel) -> dict[str, dict[str, pd.DataFrame]]:
    if context.main and context.main.states:
        return {fitted.engine: fitted_values(fitted)}
    return {}


def _residuals(context: ReportContext, fitted: FittedModel) -> StockResiduals | None:
    if context.main and not context.part(StockResiduals):
        return residuals(context.main, seed=fitted.options.seed or 0)
    return None


DESCRIPTION = Evidence("stock", "the stock's description", _description, only_with_fits=False)
TABLES = Evidence("tables", "the stock's tables", _tables)
FLR_TABLE = Evidence("flstock", "the table for FLR", _flr_table, only_with_fits=False)
# These take the place of the general ones: every fleet and age is shown, but for one engine only.
OBSERVED = replace(fit_evidence.OBSERVED, gather=_all_observed)
FITTED_VALUES = replace(fit_evidence.FITTED_VALUES, gather=_main_fitted_values)
RESIDUALS = replace(fit_evidence.RESIDUALS, gather=_residuals)


def stock_tables(context: ReportContext) -> StockTables | None:
    return context.part(StockTables) or context.evidence(TABLES.name)


def flr_csv(context: ReportContext) -> CsvTables:
    """Results saved by the first release have none."""
    if (table := context.evidence(FLR_TABLE.name)) is not None:
        yield FLR_TABLE.name, table


def is_stock_model(context: ReportContext) -> bool:
    """Whether the report's fits are of a stock model. A loaded result tells by its saved description."""
    if context.fitted:
        return isinstance(context.fitted.model, StockModel)
    return bool(context.kept.get(DESCRIPTION.name))
