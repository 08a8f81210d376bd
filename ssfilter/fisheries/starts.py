"""Starting values for the stock model, from the rough cohort analysis in its frame."""

from typing import Any

import numpy as np
import pandas as pd

from ssfilter.fisheries.config.settings import BY_AGE, OF_BIOMASS, SSB, YIELD, Settings
from ssfilter.fisheries.dynamics import log_recruits
from ssfilter.fisheries.frame import USUAL_SHARE, columns, observed_columns


def _at_age(settings: Settings, data: pd.DataFrame, kind: str) -> np.ndarray:
    return data[columns(kind, settings.ages)].to_numpy()


def _log_biomass(log_n: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return np.log((np.exp(log_n) * weight).sum(axis=1))


def _log_abundance(settings: Settings, data: pd.DataFrame, fleet: int) -> np.ndarray:
    """The rough value of what a fleet's index measures, by year and observed column."""
    kind, log_n = settings.kinds[fleet], _at_age(settings, data, "rough_log_numbers")
    if kind in BY_AGE:
        return log_n[:, settings.covered[fleet]]
    if kind == YIELD:
        weight = USUAL_SHARE * _at_age(settings, data, "catch_weight")
    else:
        weight = _at_age(settings, data, "spawning_weight" if kind == SSB else "stock_weight")
    return _log_biomass(log_n, weight)[:, None]


def _catchabilities(settings: Settings, keys: np.ndarray, data: pd.DataFrame) -> list[float]:
    """For each one, the geometric mean of its indices over the rough abundance."""
    log_ratios = np.full((len(data), *settings.covered.shape), np.nan)
    for fleet in settings.fleets_of(*BY_AGE, *OF_BIOMASS):
        log_index = data[observed_columns(settings, fleet)].to_numpy()
        log_ratios[:, fleet, settings.covered[fleet]] = log_index - _log_abundance(settings, data, fleet)
    by_key = [log_ratios[(keys == key) & np.isfinite(log_ratios)] for key in range(keys.max() + 1)]
    return [np.exp(ratios.mean()) if ratios.size else np.nan for ratios in by_key]


def _recruitment(settings: Settings, data: pd.DataFrame) -> dict[str, float]:
    """A stock-recruit curve with moderate density dependence at the mean SSB, through the mean recruits."""
    log_n = _at_age(settings, data, "rough_log_numbers")
    log_ssb = _log_biomass(log_n, _at_age(settings, data, "spawning_weight"))
    parents = log_ssb[np.maximum(np.arange(log_ssb.size) - settings.ages[0], 0)]
    density = 0.5 / np.exp(parents.mean())
    per_spawner = np.exp(np.mean(log_n[:, 0] - log_recruits(settings.recruitment, 1.0, density, parents)))
    return {"recruits_per_spawner": per_spawner, "density_dependence": density}


def starting_values(settings: Settings, keys: np.ndarray, data: pd.DataFrame) -> dict[str, Any]:
    """The catchabilities and any stock-recruit curve. `keys` numbers the former from 0, by fleet and age."""
    starts: dict[str, Any] = {}
    with np.errstate(all="ignore"):
        if keys.max() >= 0:
            starts["catchability"] = _catchabilities(settings, keys, data)
        if settings.lag is not None:
            starts |= _recruitment(settings, data)
    return starts
