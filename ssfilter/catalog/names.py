"""The ready-made models by the names that the command line and study files use."""

from ssfilter.catalog.arma import ARIMA
from ssfilter.catalog.discrete import SIR, MarkovSwitching, NMixture
from ssfilter.catalog.dynamic_factor import DynamicFactor
from ssfilter.catalog.series import (
    BimodalGrowth,
    LocalLevel,
    RickerPoisson,
    SeriesModel,
    StochasticVolatility,
    ThetaLogistic,
)
from ssfilter.catalog.structural import Structural

MODELS: dict[str, type[SeriesModel]] = {
    model.name: model
    for model in (
        LocalLevel,
        RickerPoisson,
        ThetaLogistic,
        StochasticVolatility,
        BimodalGrowth,
        MarkovSwitching,
        SIR,
        NMixture,
        Structural,
        ARIMA,
        DynamicFactor,
    )
}
