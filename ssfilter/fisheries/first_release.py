"""A stock model's private attributes as the first release had them.

A study's checkpoint holds a hash of the attributes of a user's subclass. Those that it had then must still
hash alike, or the checkpoint could not be resumed.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

from ssfilter.fisheries.config import settings as options
from ssfilter.fisheries.config.to_toml import to_toml
from ssfilter.fisheries.parts.assembly import Parts
from ssfilter.fisheries.parts.fishing import RandomWalkF


class Settings(SimpleNamespace):
    """The hash includes the name of the class."""


def _shows_in_attributes(settings: options.Settings) -> bool:
    """Whether it has only what that release had, apart from what shows in the frame or in the parameters."""
    fishing = settings.fleets[0].fishing
    return (
        settings.fleets[0].owner is None
        and fishing is not None
        and fishing.correlation in (options.INDEPENDENT, options.EQUAL, options.DECAYING)
        and settings.centres == (options.MEDIAN, options.MEDIAN)
        and not (settings.processes or settings.fleets_of(options.COMPONENT))
        and not any(x.weights_are_variances or (x.variance_powers >= 0).any() for x in settings.fleets)
        and all(
            fleet.kind in (options.SSB, options.YIELD, options.TOTAL_BIOMASS)
            for fleet in settings.fleets_of(*options.WITHOUT_AGES)
        )
    )


def hashed_attributes(settings: options.Settings, parts: Parts) -> dict[str, Any]:
    """What stands for a model's settings and parts in the hash."""
    fleets, fishing = settings.fleets, settings.fleets[0].fishing
    if not (_shows_in_attributes(settings) and fishing and isinstance(parts.fishing, RandomWalkF)):
        # Priors show in the parameters.
        lines = to_toml(settings, folder=None).partition("\n[priors]\n")[0].splitlines()
        return {"settings": [line for line in lines if line and not line.startswith("#")]}

    def by_fleet(name: str) -> np.ndarray:
        return np.array([getattr(fleet, name) for fleet in fleets])

    unchanged = (
        "ages recruitment number_sds number_tails f_tails scaled_years catch_scales fbar_ages warnings years"
    )
    then = Settings(
        **{name: getattr(settings, name) for name in unchanged.split()},
        **{name: by_fleet(name) for name in ("covered", "catchabilities", "powers")},
        fleets=[fleet.name for fleet in fleets],
        kinds=["", *(fleet.kind for fleet in fleets[1:])],
        plus_groups=by_fleet("plus_group"),
        f_states=fishing.states,
        f_correlation=fishing.correlation,
        f_sds=fishing.sds,
        observation_sds=by_fleet("sds"),
        error_correlations=by_fleet("correlations"),
        error_tails=by_fleet("tails"),
    )
    return {
        "_settings": then,
        "_first_ages": fishing.first_ages,
        "_survival_keys": parts.numbers.survival_keys,
        "_f_keys": parts.fishing.sd_keys,
    }
