"""The equations of an age-structured population. Ages are the last axis, of traced or plain arrays.

N is the numbers on 1 January, F and M are the fishing and natural mortalities, and Z = F + M.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ssfilter.fisheries.config.settings import RICKER

#: The fbar at which a fishery gives up on a target, and up to which reference points are sought.
HIGHEST_F = 5.0
#: With neither fishing nor natural mortality, Baranov's equation would be 0 / 0.
LEAST_Z = 1e-9


def log_survivors(log_n: Any, z: Any, plus_group: bool) -> Any:
    """Next year's log numbers from the second age on: log N - Z. A plus group keeps its own survivors."""
    survivors = log_n - z
    oldest = survivors[..., -2:-1]
    if plus_group:
        oldest = np.logaddexp(oldest, survivors[..., -1:])
    return np.concatenate([survivors[..., :-2], oldest], axis=-1)


def mean_survival(z: Any) -> Any:
    """The mean numbers over the year as a share of N: (1 - exp(-Z)) / Z. Times F, it is the share caught."""
    return (1 - np.exp(-z)) / z


def above_zero(z: Any) -> Any:
    """Z, or the least for which `mean_survival` is defined."""
    return np.maximum(z, LEAST_Z)


def catch_in_numbers(log_n: Any, f: Any, z: Any) -> Any:
    """Baranov's catch equation, N F (1 - exp(-Z)) / Z. Z may be 0."""
    return np.exp(log_n) * f * mean_survival(above_zero(z))


def spawning_weight(tables: Mapping[str, Any]) -> Any:
    """What one fish alive on 1 January adds to the SSB, if none is caught before spawning.

    It is the stock weight, times the share that is mature, times the share that survives M until spawning.
    """
    survival = np.exp(-tables["natural_mortality"] * tables["m_before_spawning"])
    return survival * tables["maturity"] * tables["stock_weight"]


def spawners(log_n: Any, f: Any, f_before: Any, weight: Any) -> Any:
    """Spawning biomass by age. `f_before` is the share of F before spawning, and M is in `weight`."""
    return np.exp(log_n - f * f_before) * weight


def log_recruits(form: str, per_spawner: Any, density: Any, log_ssb: Any) -> Any:
    """The log of Ricker's a S exp(-b S), or else of Beverton and Holt's a S / (1 + b S).

    S is the SSB, a is `per_spawner` and b is `density`.
    """
    crowding = density * np.exp(log_ssb)
    return np.log(per_spawner) + log_ssb - (crowding if form == RICKER else np.log1p(crowding))
