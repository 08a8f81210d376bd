"""Starting values for the stock model, from the rough cohort analysis in its table."""

from typing import Any

import numpy as np
import pandas as pd

from ssfilter.fisheries.config.settings import BY_AGE, OF_BIOMASS, SSB, YIELD, Settings
from ssfilter.fisheries.dynamics import log_recruits
from ssfilter.fisheries.frame import USUAL_SHARE, columns, observed_columns


def _recruitment(settings: Settings, log_n: np.ndarray, log_ssb: np.ndarray) -> dict[str, float]:
    """The curve that bends at the usual spawning biomass, at the height that fits."""
    parents = log_ssb[np.maximum(np.arange(log_ssb.size) - settings.ages[0], 0)]
    density = 0.5 / np.exp(parents.mean())
    per_spawner = np.exp(np.mean(log_n[:, 0] - log_recruits(settings.recruitment, 1.0, density, parents)))
    return {"recruits_per_spawner": per_spawner, "density_dependence": density}


def starting_values(settings: Settings, keys: np.ndarray, data: pd.DataFrame) -> dict[str, Any]:
    """`keys` numbers the catchabilities."""

    def at_age(kind: str) -> np.ndarray:
        return data[columns(kind, settings.ages)].to_numpy()

    log_n, ratios = at_age("rough_log_numbers"), np.full((len(data), *settings.covered.shape), np.nan)
    with np.errstate(all="ignore"):
        log_ssb = np.log((np.exp(log_n) * at_age("spawning_weight")).sum(axis=1))
        for fleet in settings.fleets_of(*BY_AGE, *OF_BIOMASS):
            kind, has = settings.kinds[fleet], settings.covered[fleet]
            available = log_n[:, has] if kind in BY_AGE else log_ssb[:, None]
            if kind not in (*BY_AGE, SSB):
                weight = USUAL_SHARE * at_age("catch_weight") if kind == YIELD else at_age("stock_weight")
                available = np.log((np.exp(log_n) * weight).sum(axis=1, keepdims=True))
            ratios[:, fleet, has] = data[observed_columns(settings, fleet)].to_numpy() - available
        seen = [ratios[(keys == key) & np.isfinite(ratios)] for key in range(keys.max() + 1)]
        starts = {"catchability": [np.exp(x.mean()) if x.size else np.nan for x in seen]} if seen else {}
        return starts | ({} if settings.lag is None else _recruitment(settings, log_n, log_ssb))
