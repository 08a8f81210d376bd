"""Fish stocks: their files, the state-space assessment, and the mortality of juveniles."""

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
from ssfilter.fisheries.studies import mortality_variation, separable_selection, stock_engines, stock_study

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
