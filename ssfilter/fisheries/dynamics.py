"""The equations of an age-structured population. Ages are the last axis, of traced or plain arrays."""

from typing import Any

import numpy as np

from ssfilter.fisheries.config.settings import RICKER


def log_survivors(log_n: Any, z: Any, plus_group: bool) -> Any:
    """Next year's numbers, from the second age on."""
    left = log_n - z
    oldest = np.logaddexp(left[..., -2:-1], left[..., -1:]) if plus_group else left[..., -2:-1]
    return np.concatenate([left[..., :-2], oldest], axis=-1)


def mean_survival(z: Any) -> Any:
    """The share of the year's first numbers that is alive on average. Times F, it is the share caught."""
    return (1 - np.exp(-z)) / z


def spawners(log_n: Any, f: Any, f_before: Any, weight: Any) -> Any:
    """Spawning biomass by age. `weight` is what a fish adds to it if none is caught before spawning."""
    return np.exp(log_n - f * f_before) * weight


def log_recruits(form: str, per_spawner: Any, density: Any, log_ssb: Any) -> Any:
    crowding = density * np.exp(log_ssb)
    return np.log(per_spawner) + log_ssb - (crowding if form == RICKER else np.log1p(crowding))
