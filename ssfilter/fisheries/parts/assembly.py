"""Which parts a stock model has, by its settings, and where each process lies in the state."""

from typing import Any

import numpy as np

from ssfilter.fisheries.config import settings as options
from ssfilter.fisheries.config.settings import Fleet, Settings
from ssfilter.fisheries.data.stock import Stock, fleet_tables
from ssfilter.fisheries.parts.base import Observation, Part, Process, Rough
from ssfilter.fisheries.parts.biology_processes import Field, FieldParameters
from ssfilter.fisheries.parts.components import ComponentShares, ComponentSurvey, Periods
from ssfilter.fisheries.parts.fishing import RandomWalkF, SeparableF
from ssfilter.fisheries.parts.fleets import (
    Catch,
    CatchPerEffort,
    FleetObservation,
    Index,
    SumOfCatches,
    Survey,
)
from ssfilter.fisheries.parts.indices import IndexWithoutAges, ReportedWeight
from ssfilter.fisheries.parts.numbers import Numbers
from ssfilter.fisheries.parts.observation_parameters import SharedParameters
from ssfilter.fisheries.parts.recruitment import RECRUITMENT_PARTS, EarlierSpawners
from ssfilter.fisheries.parts.tags import Recaptures

_FLEET_PARTS: dict[str, type[FleetObservation]] = {
    options.CATCH_FLEET: Catch,
    options.SUM_OF_CATCHES: SumOfCatches,
    options.SURVEY: Survey,
    options.EFFORT: CatchPerEffort,
    **dict.fromkeys(options.WITHOUT_AGES, IndexWithoutAges),
    **dict.fromkeys(options.REPORTED, ReportedWeight),
}
# Results list these first, in this order, and then the others by their parts.
_FIRST_PARAMETERS = (
    *("catchability", "catchability_power", "f_sd", "recruit_sd", "survival_sd", "observation_sd"),
    *("error_correlation", "recruits_per_spawner", "density_dependence", "f_correlation", "catch_scale"),
)


def _fleet_part(stock: Stock, settings: Settings, fleet: Fleet) -> FleetObservation:
    if fleet.kind == options.COMPONENT:
        return ComponentSurvey(settings, fleet, fleet_tables(stock)[fleet.name].columns.to_numpy())
    return _FLEET_PARTS[fleet.kind](settings, fleet)


class Parts:
    def __init__(self, stock: Stock, settings: Settings) -> None:
        self.shared = SharedParameters(settings)
        self.recruitment = RECRUITMENT_PARTS[settings.recruitment](settings)
        self.numbers = Numbers(settings, self.recruitment)
        is_separable = any(x.fishing and x.fishing.correlation == options.SEPARABLE for x in settings.fleets)
        self.fishing: RandomWalkF | SeparableF = (SeparableF if is_separable else RandomWalkF)(settings)
        kinds = [
            FieldParameters(settings, kind) for kind in dict.fromkeys(x.kind for x in settings.processes)
        ]
        fields = [Field(stock, shared, process) for shared in kinds for process in shared.processes]
        #: These two are by name.
        self.fields = {field.name: field for field in fields}
        self.fleets = {
            fleet.name: _fleet_part(stock, settings, fleet)
            for fleet in settings.fleets
            if fleet.is_used and fleet.kind != options.TAG_FLEET
        }
        components = [part for part in self.fleets.values() if isinstance(part, ComponentSurvey)]
        self.periods = Periods(settings, components)
        has_tags = stock.tags is not None and settings.fleets_of(options.TAG_FLEET)
        self.tags = Recaptures(settings, stock.tags) if stock.tags is not None and has_tags else None

        #: In the order of the state.
        self.processes: list[Process] = [self.numbers, self.fishing]
        if settings.lag and settings.lag > 1:
            self.processes.append(EarlierSpawners(settings))
        if len(components) > 1:
            self.processes.append(ComponentShares(settings))
        self.processes += fields
        ends = np.cumsum([len(process.state_names) for process in self.processes]).tolist()
        #: The elements of the state that each process has, by its name.
        self.blocks = {
            x.name: slice(end - len(x.state_names), end) for x, end in zip(self.processes, ends, strict=True)
        }
        #: Those that tell of the fish, which are all but the fields' tables.
        self.of_fish: list[Observation] = [*self.fleets.values(), *([self.tags] if self.tags else [])]
        self.observations: list[Observation] = [*self.of_fish, *fields]
        every = (self.shared, self.recruitment, *self.processes, self.periods, *kinds, *self.observations)
        self.all: list[Part] = list(dict.fromkeys(every))

    def survey_columns(self) -> dict[str, list[str]]:
        """Each fleet's observed columns. Components are one survey: none has a share without the others."""
        components = [fleet.name for fleet in self.shared.settings.fleets_of(options.COMPONENT)]
        by_survey: dict[str, list[str]] = {}
        for part in self.of_fish:
            name = " + ".join(components) if part.name in components else part.name
            by_survey.setdefault(name, []).extend(part.series)
        return by_survey

    def parameters(self) -> dict[str, Any]:
        declared = {name: parameter for part in self.all for name, parameter in part.parameters().items()}
        return {name: declared[name] for name in _FIRST_PARAMETERS if name in declared} | declared

    def _catchabilities(self, rough: Rough) -> dict[str, Any]:
        """For each one, the geometric mean of its indices over the rough abundance."""
        keys = self.shared.catchabilities
        indices = [part for part in self.fleets.values() if isinstance(part, Index)]
        if not keys.labels():
            return {}
        log_ratios = np.hstack(
            [part.errors.logs(rough) - part.rough_log_available(rough) for part in indices]
        )
        positions = np.hstack([part.at_own_ages(keys.positions(part.fleet)) for part in indices])
        by_key = [
            log_ratios[(positions == at) & np.isfinite(log_ratios)] for at in range(positions.max() + 1)
        ]
        return {"catchability": [np.exp(ratios.mean()) if ratios.size else np.nan for ratios in by_key]}

    def starting_values(self, rough: Rough) -> dict[str, Any]:
        with np.errstate(all="ignore"):
            starts = self._catchabilities(rough)
            for part in self.all:
                starts |= part.starting_values(rough)
        return starts
