"""The population in one year, as a state and a row of the frame describe it."""

from functools import cached_property
from typing import Any

import numpy as np

from ssfilter.fisheries import dynamics
from ssfilter.fisheries.columns import columns, effort_column, owned, previous
from ssfilter.fisheries.config.settings import EFFORT, Fleet, Settings

#: The name of the block of log numbers.
NUMBERS = "numbers"
#: The tables that make the spawning weight, and may be processes.
SPAWNING_TABLES = ("natural_mortality", "maturity", "stock_weight")


class Year:
    """Its arrays are by age. With `is_previous`, the state is that of the year before the row's."""

    def __init__(self, model: Any, x: Any, row: Any, is_previous: bool = False) -> None:
        self.model, self.row, self._is_previous = model, row, is_previous
        self.settings: Settings = model._settings
        #: Each block of the state, by its name.
        self.state = {name: x[block] for name, block in model._parts.blocks.items()}

    def _column(self, name: str) -> str:
        return previous(name) if self._is_previous else name

    def table(self, kind: str, owner: str | None = None) -> Any:
        """A table of biology: from the state if it is a process, and else from the row."""
        name = owned(kind, owner)
        if field := self.model._parts.fields.get(name):
            return field.natural(self.state[name])
        return self.row[columns(self._column(name), self.settings.ages)]

    @cached_property
    def f_by_fleet(self) -> dict[str, Any]:
        """The fishing mortality of each fleet that fishes, by its name."""
        parts = self.model._parts
        by_fleet = parts.fishing.by_fleet(self.state[parts.fishing.name])
        for fleet in self.settings.fleets_of(EFFORT):
            catchability = parts.shared.catchabilities.values(self.model, fleet, 0.0)
            by_fleet[fleet.name] = self.row[self._column(effort_column(fleet))] * for_older_ages(
                catchability, fleet
            )
        return by_fleet

    @cached_property
    def f(self) -> Any:
        """That of all fleets."""
        return sum(self.f_by_fleet.values())

    @cached_property
    def z(self) -> Any:
        """The total mortality."""
        return self.f + self.table("natural_mortality")

    @cached_property
    def _spawning_weight(self) -> Any:
        if any(self.settings.process_of(kind) for kind in SPAWNING_TABLES):
            return dynamics.spawning_weight(
                {x: self.table(x) for x in (*SPAWNING_TABLES, "m_before_spawning")}
            )
        return self.table("spawning_weight")

    def _spawners(self, log_n: Any) -> Any:
        return dynamics.spawners(log_n, self.f, self.table("f_before_spawning"), self._spawning_weight)

    @cached_property
    def log_n(self) -> Any:
        """The log numbers on 1 January.

        Recruits at age 0 depend on their own year's spawners, so the state holds only their deviation.
        """
        held = self.state[NUMBERS]
        if self.settings.lag != 0:
            return held
        log_parents = np.log(self._spawners(held)[1:].sum())
        curve = self.model._parts.numbers.same_year_curve(
            self.model, log_parents, self.row, self._is_previous
        )
        return np.hstack([curve + held[0], held[1:]])

    @cached_property
    def ssb(self) -> Any:
        return self._spawners(self.log_n).sum()

    def fbar(self, f: Any) -> Any:
        return f[self.settings.fbar_ages].mean()

    @cached_property
    def _mean_numbers(self) -> Any:
        return np.exp(self.log_n) * dynamics.mean_survival(dynamics.above_zero(self.z))

    def weight_caught(self, kind: str) -> dict[str, Any]:
        """By fleet, the weight at each age, by the table "catch_weight" or "landed_weight"."""
        return {
            fleet.name: self._mean_numbers * self.f_by_fleet[fleet.name] * self.table(kind, fleet.owner)
            for fleet in self.settings.fishing_fleets
        }

    def total_caught(self, kind: str) -> Any:
        return sum(by_age.sum() for by_age in self.weight_caught(kind).values())


def for_older_ages(values: Any, fleet: Fleet) -> Any:
    """The values by age, with that of a fleet's plus group repeated for the older ages in it."""
    if not fleet.plus_group:
        return values
    return values[np.minimum(np.arange(values.size), np.flatnonzero(fleet.covered)[-1])]
