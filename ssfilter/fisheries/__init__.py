"""Fish stocks: their files, the state-space assessment model, and the mortality of juveniles."""

from ssfilter.fisheries.demo import demo_stock
from ssfilter.fisheries.juveniles import JuvenileMortality
from ssfilter.fisheries.model import StockModel
from ssfilter.fisheries.stock import Stock, read_stock

__all__ = ["JuvenileMortality", "Stock", "StockModel", "demo_stock", "read_stock"]
