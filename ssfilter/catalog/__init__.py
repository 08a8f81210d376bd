"""Ready-made models of one series, and data to try them on."""

from ssfilter.catalog.datasets import nile
from ssfilter.catalog.series import (
    BimodalGrowth,
    LocalLevel,
    RickerPoisson,
    StochasticVolatility,
    ThetaLogistic,
)

__all__ = ["BimodalGrowth", "LocalLevel", "RickerPoisson", "StochasticVolatility", "ThetaLogistic", "nile"]
