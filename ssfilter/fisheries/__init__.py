"""Fish stocks: their files, and the state-space assessment model."""

from ssfilter.fisheries.demo import demo_stock
from ssfilter.fisheries.model import StockModel
from ssfilter.fisheries.stock import Stock, read_stock

__all__ = ["Stock", "StockModel", "demo_stock", "read_stock"]
