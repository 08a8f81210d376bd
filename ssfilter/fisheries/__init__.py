"""Fish stocks: their files, the state-space assessment, and the mortality of juveniles."""

from ssfilter.fisheries.assessment.forecasts import StockForecast, forecast
from ssfilter.fisheries.assessment.omissions import LeaveOut, Retrospective, leave_out, retrospective
from ssfilter.fisheries.assessment.recovery import SelfTest, self_test
from ssfilter.fisheries.assessment.reference_points import PerRecruit, per_recruit
from ssfilter.fisheries.assessment.residuals import StockResiduals, residuals
from ssfilter.fisheries.assessment.restarts import Jitter, jitter
from ssfilter.fisheries.assessment.tables import StockTables, tables
from ssfilter.fisheries.cohorts import CohortMortality
from ssfilter.fisheries.config.files import write_config
from ssfilter.fisheries.data.stock import Stock, Survey
from ssfilter.fisheries.files import read_stock, stock_table, write_stock
from ssfilter.fisheries.juveniles import JuvenileMortality
from ssfilter.fisheries.model import StockModel
from ssfilter.fisheries.simulator import demo_stock, simulate_stock
from ssfilter.fisheries.studies import mortality_variation, stock_engines, stock_simulator

__all__ = [
    "CohortMortality",
    "Jitter",
    "JuvenileMortality",
    "LeaveOut",
    "PerRecruit",
    "Retrospective",
    "SelfTest",
    "Stock",
    "StockForecast",
    "StockModel",
    "StockResiduals",
    "StockTables",
    "Survey",
    "demo_stock",
    "forecast",
    "jitter",
    "leave_out",
    "mortality_variation",
    "per_recruit",
    "read_stock",
    "residuals",
    "retrospective",
    "self_test",
    "simulate_stock",
    "stock_engines",
    "stock_simulator",
    "stock_table",
    "tables",
    "write_config",
    "write_stock",
]
