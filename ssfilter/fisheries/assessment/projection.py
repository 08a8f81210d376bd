"""A fitted stock run on by its model's own transition, with the fishing set by a target.

Nothing here repeats the stock's dynamics. This module only writes the rows that the model reads in later
years, and scales its fishing mortality. Arrays have an entry for each draw of the future.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ssfilter import tolerances
from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.fisheries.columns import columns, effort_column, previous
from ssfilter.fisheries.config.settings import EFFORT
from ssfilter.fisheries.dynamics import spawning_weight
from ssfilter.fisheries.parts.year import Year
from ssfilter.model.base import OnLogScale

#: The fbar at which a fishery gives up on a catch that is not there.
HIGHEST_F = 5.0
_QUANTITIES = ("recruits", "ssb", "fbar", "catch", "landings")
_LANDED_SHARE = "landed_share_of_weight"
_PROCESS_SDS = ("recruit_sd", "survival_sd")
# A status of SciPy's `find_root`.
_NO_ROOT_IN_BRACKET = -1


class Target(NamedTuple):
    """How hard to fish in one year: at an fbar, at a multiple of the last fitted F, or for a catch."""

    #: "f", "multiple" or "catch".
    kind: str
    value: float


@dataclass(frozen=True)
class ProjectedYear:
    """Every draw of one year."""

    year: int
    #: By element and draw.
    states: np.ndarray
    #: What the model reads in this year's row, by name. Each is a number, or has one for each draw.
    covariates: Mapping[str, Any]
    #: The recruits, where they are given, and so must not follow this year's spawners.
    recruits: np.ndarray | None = None
    #: Which draws could not supply the year's target catch.
    falls_short: np.ndarray | None = None


def _forecast_quantities(model: Any, x: Any, row: Any) -> Mapping[str, Any]:
    """The model's own derived quantities, and the weights caught and landed."""
    year = Year(model, x, row)
    caught, fleets = year.weight_caught("catch_weight"), year.settings.fishing_fleets
    landed = (caught[fleet.name] @ year.table(_LANDED_SHARE, fleet.owner) for fleet in fleets)
    weights = {"catch": year.total_caught("catch_weight"), "landings": sum(landed)}
    weights |= {f"catch[{name}]": by_age.sum() for name, by_age in caught.items()}
    return {**model.derived(x, row), **{name: OnLogScale(weight) for name, weight in weights.items()}}


def _with_landed_shares(biology: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The tables, with each landed weight as a share of the catch weight, which may be a process."""
    tables = dict(biology)
    for name in [name for name in biology if name.startswith("landed_weight")]:
        of_fleet, landed = name.removeprefix("landed_weight"), tables.pop(name)
        caught = biology[f"catch_weight{of_fleet}"]
        tables[_LANDED_SHARE + of_fleet] = np.divide(
            landed, caught, out=np.zeros_like(landed), where=caught > 0
        )
    return tables


class StockProjection:
    """Draws of a stock's parameters and of its last fitted year, and the steps on from there.

    `biology` has the later years' value of each table, by age. One that is a process follows that instead.
    """

    def __init__(
        self, stock: FittedStock, biology: Mapping[str, np.ndarray], count: int, rng: np.random.Generator
    ) -> None:
        settings, parameters = stock.settings, stock.fitted.parameters
        biology = _with_landed_shares(biology)
        data = stock.data_with(
            **{x: by_age for x, by_age in biology.items() if x.startswith(("catch", "landed"))}
        )
        #: What is reported of each year.
        self.reported = [*_QUANTITIES]
        if len(settings.fishing_fleets) > 1:
            self.reported += columns("catch", (fleet.name for fleet in settings.fishing_fleets))

        def elements(*names: str) -> set[str]:
            return {parameters.names[at] for name in names for at in parameters.positions.get(name, ())}

        self._projection = stock.fitted.project(
            count,
            rng,
            deriving=(_forecast_quantities, data),
            # A catchability is drawn in full, which keeps the F of a fleet with effort positive.
            first_order=set(parameters.names) - elements("catchability"),
            standard_deviations=elements(*_PROCESS_SDS),
        )
        self._biology: dict[str, float] = {}
        for kind, by_age in {**biology, "spawning_weight": spawning_weight(biology)}.items():
            self._biology.update(zip(columns(kind, settings.ages), by_age, strict=True))
        fishing = stock.parts.fishing
        self._f_elements = np.arange(stock.fitted.trace.size)[stock.parts.blocks[fishing.name]]
        self._scaled_elements = self._f_elements[fishing.scaled]
        self._steady = [name for process in stock.parts.processes for name in process.steady_columns]
        last_row = data.iloc[-1]
        efforts = [effort_column(fleet) for fleet in settings.fleets_of(EFFORT)]
        self._last_effort = {name: last_row[name] for name in efforts}

        # The last fitted year has its own biology, and its recruits are already estimated.
        covariates = {name: last_row[name] for name in (*self._biology, *efforts)}
        last_year = ProjectedYear(int(stock.years[-1]), self._projection.last_states(0, rng), covariates)
        estimated = self.quantities(last_year, ["recruits", "fbar"])
        self.last_year = replace(last_year, recruits=estimated["recruits"])
        self._last_fbar = estimated["fbar"]

    def unknown_covariates(self) -> list[Hashable]:
        """Any other columns that the model reads, which keep their last values. Only a subclass has such."""
        known = {*self.last_year.covariates, *map(previous, self.last_year.covariates), "year", "time"}
        known.update(self._steady)
        return [name for name in self._projection.covariates() if name not in known]

    def _row(self, year: int, covariates: Mapping[str, Any]) -> Sequence[Any]:
        return self._projection.row_after_data({**covariates, "year": float(year), "time": float(year)})

    def quantities(self, now: ProjectedYear, names: Sequence[str] = ()) -> dict[str, np.ndarray]:
        """The draws of these, or by default of all that is reported."""
        return self._projection.derived(
            now.states, self._row(now.year, now.covariates), names or self.reported
        )

    def next_year(
        self, now: ProjectedYear, rng: np.random.Generator, recruits: np.ndarray | None
    ) -> ProjectedYear:
        """The year after, still fished as this one is. `recruits` takes the place of the model's own."""
        covariates = {**now.covariates, **self._biology}
        covariates |= {previous(name): now.covariates[name] for name in (*self._biology, *self._last_effort)}
        row = self._row(now.year + 1, covariates)
        states = self._projection.advance(now.states, row, rng, held=self._f_elements.tolist())
        return self._with_given_recruits(ProjectedYear(now.year + 1, states, covariates, recruits))

    def _with_given_recruits(self, now: ProjectedYear) -> ProjectedYear:
        """The first element is log recruits, or for age 0 their deviation from the stock-recruit curve."""
        if now.recruits is None:
            return now
        now = replace(now, states=now.states.copy())
        now.states[0] = 0.0
        with np.errstate(divide="ignore"):
            now.states[0] = np.log(now.recruits / self.quantities(now, ["recruits"])["recruits"])
        return now

    def _at_fbar(self, now: ProjectedYear, fbar: np.ndarray) -> ProjectedYear:
        """With the last fitted year's F at age, and any efforts, scaled to give this fbar."""
        multiple, states = fbar / self._last_fbar, now.states.copy()
        states[self._f_elements] = self.last_year.states[self._f_elements]
        with np.errstate(divide="ignore"):
            states[self._scaled_elements] += np.log(multiple)
        efforts = {name: effort * multiple for name, effort in self._last_effort.items()}
        return self._with_given_recruits(
            replace(now, states=states, covariates={**now.covariates, **efforts})
        )

    def _taking_catch(self, now: ProjectedYear, catch: float) -> ProjectedYear:
        """Each draw at the fbar that gives this catch, or at `HIGHEST_F` if even that gives less."""
        from scipy.optimize.elementwise import find_root

        def excess_catch(fbar: np.ndarray, unsolved: np.ndarray) -> np.ndarray:
            every_fbar = np.zeros_like(self._last_fbar)
            every_fbar[unsolved] = fbar
            return self.quantities(self._at_fbar(now, every_fbar), ["catch"])["catch"][unsolved] - catch

        draws = np.arange(self._last_fbar.size)
        accuracy = tolerances.TARGET_F_TOLERANCE
        root = find_root(excess_catch, (0.0, HIGHEST_F), args=(draws,), tolerances={"xrtol": accuracy})
        falls_short = root.status == _NO_ROOT_IN_BRACKET
        return replace(self._at_fbar(now, np.where(falls_short, HIGHEST_F, root.x)), falls_short=falls_short)

    def fished(self, now: ProjectedYear, target: Target) -> ProjectedYear:
        """The same year, fished to meet a target in each draw."""
        if target.kind == "catch" and target.value > 0:
            return self._taking_catch(now, target.value)
        if target.kind == "multiple":
            return self._at_fbar(now, target.value * self._last_fbar)
        return self._at_fbar(now, np.full_like(self._last_fbar, target.value))
