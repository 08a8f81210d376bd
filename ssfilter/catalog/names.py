"""The ready-made models by the names that the command line and study files use."""

from ssfilter.catalog.discrete import SIR, MarkovSwitching, NMixture
from ssfilter.catalog.series import (
    BimodalGrowth,
    LocalLevel,
    RickerPoisson,
    SeriesModel,
    StochasticVolatility,
    ThetaLogistic,
)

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
    )
}
