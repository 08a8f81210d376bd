"""Posteriors against independent answers. docs/validation.md has the results."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ssfilter as sf

#: The median, and the sd of the log.
ALBACORE_PRIORS = {
    "growth": (0.25, 0.5),
    "capacity": (155, 0.5),
    "catchability": (0.25, 1.0),
    "process_sd": (0.05, 0.5),
    "observation_sd": (0.1, 0.5),
}


def albacore(shared: Path) -> tuple[sf.Model, pd.DataFrame]:
    model = sf.fisheries.SurplusProduction(sf.read_table(shared / "series/albacore.csv"))
    priors = {name: sf.LogNormal(np.log(median), sd) for name, (median, sd) in ALBACORE_PRIORS.items()}
    return model.with_priors(priors), model.data


def volatility(shared: Path) -> tuple[Any, pd.DataFrame]:
    data = sf.read_table(shared / "series/gbp-usd.csv")
    priors = {"mean": sf.Normal(0, 2), "persistence": sf.Uniform(-1, 1), "volatility_sd": sf.HalfNormal(1)}
    return sf.catalog.StochasticVolatility(data.columns[-1]).with_priors(priors), data


def cod(shared: Path) -> tuple[sf.Model, pd.DataFrame]:
    model = sf.fisheries.StockModel(sf.fisheries.read_stock(shared / "stocks/north-sea-cod"))
    priors = {
        **dict.fromkeys(["f_sd", "recruit_sd", "survival_sd", "observation_sd"], sf.HalfNormal(1)),
        "catchability": sf.LogNormal(-5, 5),
        "catch_scale": sf.LogNormal(0, 1),
        "f_correlation": sf.Uniform(-1, 1),
    }
    return model.with_priors(priors), model.data
