"""Fish stocks: their files, the state-space assessment, and the mortality of juveniles."""

from typing import TYPE_CHECKING

from ssfilter import lazy

if TYPE_CHECKING:
    from ssfilter.fisheries.assessment.forecasts import StockForecast, forecast
    from ssfilter.fisheries.assessment.omissions import LeaveOut, Retrospective, leave_out, retrospective
    from ssfilter.fisheries.assessment.recovery import SelfTest, self_test
    from ssfilter.fisheries.assessment.reference_points import PerRecruit, per_recruit
    from ssfilter.fisheries.assessment.residuals import StockResiduals, residuals
    from ssfilter.fisheries.assessment.restarts import Jitter, jitter
    from ssfilter.fisheries.assessment.tables import StockTables, tables
    from ssfilter.fisheries.assessment.whole_round import StockAssessment, assess
    from ssfilter.fisheries.classical.adaptive import adapt
    from ssfilter.fisheries.classical.blocks import CatchBlock, CatchRateBlock, IndexBlock
    from ssfilter.fisheries.classical.cohorts import cohort_analysis
    from ssfilter.fisheries.classical.intervals import bootstrap
    from ssfilter.fisheries.classical.opinions import second_opinions
    from ssfilter.fisheries.classical.results import ClassicalFit
    from ssfilter.fisheries.classical.screening import screen
    from ssfilter.fisheries.classical.separation import separable
    from ssfilter.fisheries.classical.survivors import xsa
    from ssfilter.fisheries.cohorts import CohortMortality
    from ssfilter.fisheries.config.files import write_config
    from ssfilter.fisheries.data.stock import Stock, Survey
    from ssfilter.fisheries.files import read_stock, stock_table, write_stock
    from ssfilter.fisheries.harvesting import FRule, harvest_study
    from ssfilter.fisheries.juveniles import JuvenileMortality
    from ssfilter.fisheries.model import StockModel
    from ssfilter.fisheries.simulator import demo_stock, simulate_stock
    from ssfilter.fisheries.studies import (
        mortality_variation,
        separable_selection,
        stock_engines,
        stock_study,
    )

__all__ = [
    "CatchBlock",
    "CatchRateBlock",
    "ClassicalFit",
    "CohortMortality",
    "FRule",
    "IndexBlock",
    "Jitter",
    "JuvenileMortality",
    "LeaveOut",
    "PerRecruit",
    "Retrospective",
    "SelfTest",
    "Stock",
    "StockAssessment",
    "StockForecast",
    "StockModel",
    "StockResiduals",
    "StockTables",
    "Survey",
    "adapt",
    "assess",
    "bootstrap",
    "cohort_analysis",
    "demo_stock",
    "forecast",
    "harvest_study",
    "jitter",
    "leave_out",
    "mortality_variation",
    "per_recruit",
    "read_stock",
    "residuals",
    "retrospective",
    "screen",
    "second_opinions",
    "self_test",
    "separable",
    "separable_selection",
    "simulate_stock",
    "stock_engines",
    "stock_study",
    "stock_table",
    "tables",
    "write_config",
    "write_stock",
    "xsa",
]

_HOMES = {
    "assessment.forecasts": "StockForecast forecast",
    "assessment.omissions": "LeaveOut Retrospective leave_out retrospective",
    "assessment.recovery": "SelfTest self_test",
    "assessment.reference_points": "PerRecruit per_recruit",
    "assessment.residuals": "StockResiduals residuals",
    "assessment.restarts": "Jitter jitter",
    "assessment.tables": "StockTables tables",
    "assessment.whole_round": "StockAssessment assess",
    "classical.adaptive": "adapt",
    "classical.blocks": "CatchBlock CatchRateBlock IndexBlock",
    "classical.cohorts": "cohort_analysis",
    "classical.intervals": "bootstrap",
    "classical.opinions": "second_opinions",
    "classical.results": "ClassicalFit",
    "classical.screening": "screen",
    "classical.separation": "separable",
    "classical.survivors": "xsa",
    "cohorts": "CohortMortality",
    "config.files": "write_config",
    "data.stock": "Stock Survey",
    "files": "read_stock stock_table write_stock",
    "harvesting": "FRule harvest_study",
    "juveniles": "JuvenileMortality",
    "model": "StockModel",
    "simulator": "demo_stock simulate_stock",
    "studies": "mortality_variation separable_selection stock_engines stock_study",
}
__getattr__ = lazy.loader(__name__, _HOMES)


def __dir__() -> list[str]:
    return __all__
