"""Indices without ages."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ssfilter.fisheries.columns import timing_column
from ssfilter.fisheries.config import settings as options
from ssfilter.fisheries.config.settings import Fleet, Settings
from ssfilter.fisheries.data.by_age import BIOMASS
from ssfilter.fisheries.parts.base import Rough
from ssfilter.fisheries.parts.fleets import FleetObservation, Index
from ssfilter.fisheries.parts.year import Year
from ssfilter.fisheries.rough_cohort_analysis import USUAL_SHARE

#: For each kind of index that needs a table of the weights caught, which.
WEIGHT_TABLES = {
    options.YIELD: "catch_weight",
    options.EXPLOITABLE_BIOMASS: "catch_weight",
    options.REPORTED_CATCH: "catch_weight",
    options.REPORTED_LANDINGS: "landed_weight",
}


def _present(year: Year, fleet: str) -> Any:
    return np.exp(year.log_n - year.z * year.row[timing_column(fleet)])


def _exploitable_biomass(year: Year, fleet: str) -> Any:
    """The biomass in the middle of the year, weighted by each age's share of the F of all ages."""
    fleets = year.settings.fishing_fleets
    weighted_f = sum(year.f_by_fleet[x.name] * year.table("catch_weight", x.owner) for x in fleets)
    return np.exp(year.log_n - year.z / 2) @ weighted_f / year.f.sum()


class _Measure(NamedTuple):
    #: From a year and the index's name.
    value: Callable[[Year, str], Any]
    #: By year, its log in the rough cohort analysis.
    rough: Callable[[Rough], np.ndarray]


_MEASURES = {
    options.SSB: _Measure(lambda year, _: year.ssb, lambda x: x.log_biomass(x.at_age("spawning_weight"))),
    options.YIELD: _Measure(
        lambda year, _: year.total_caught("catch_weight"),
        lambda x: x.log_biomass(USUAL_SHARE * x.at_age("catch_weight")),
    ),
    options.TOTAL_BIOMASS: _Measure(
        lambda year, fleet: _present(year, fleet) @ year.table("stock_weight"),
        lambda x: x.log_biomass(x.at_age("stock_weight")),
    ),
    options.EXPLOITABLE_BIOMASS: _Measure(
        _exploitable_biomass, lambda x: x.log_biomass(x.at_age("catch_weight") / x.log_n.shape[1])
    ),
    options.TOTAL_NUMBERS: _Measure(
        lambda year, fleet: _present(year, fleet).sum(), lambda x: x.log_biomass(1.0)
    ),
    options.FBAR: _Measure(lambda year, _: year.fbar(year.f), lambda x: x.at_age("rough_log_f").mean(axis=1)),
}


class IndexWithoutAges(Index):
    def __init__(self, settings: Settings, fleet: Fleet) -> None:
        super().__init__(settings, fleet, np.array([BIOMASS]))

    def log_available(self, year: Year) -> Any:
        return np.log(_MEASURES[self.fleet.kind].value(year, self.name))

    def rough_log_available(self, rough: Rough) -> np.ndarray:
        return _MEASURES[self.fleet.kind].rough(rough)[:, None]


class ReportedWeight(FleetObservation):
    """The catch or the landings in weight, as known in years without ages. Its error is that of the ages."""

    unit = "log weight"

    def __init__(self, settings: Settings, fleet: Fleet) -> None:
        super().__init__(settings, fleet, np.array([BIOMASS]))
        self._table = WEIGHT_TABLES[fleet.kind]

    def log_means(self, year: Year) -> Any:
        return np.hstack([np.log(year.total_caught(self._table))])

    def error_scales(self, year: Year) -> tuple[Any, Any]:
        sds, caught = year.model._parts.shared.sds, year.weight_caught(self._table)
        errors = np.hstack(
            [sds.values(year.model, x, 0.0) * caught[x.name] for x in self.settings.fishing_fleets]
        )
        return np.hstack([np.sqrt(errors @ errors) / year.total_caught(self._table)]), None
