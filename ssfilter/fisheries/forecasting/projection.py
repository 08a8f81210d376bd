"""A fitted stock run on by its model's own transition, with its fishing scaled.

Nothing here repeats the stock's dynamics. This module only writes the rows that the model reads in later
years, and scales its fishing mortality. Arrays have an entry for each draw of the future.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.fisheries.assessment.recent_biology import (
    LANDED_SHARE,
    LANDED_SHARE_OF_WEIGHT,
    POPULATION_TABLES,
    RecentBiology,
)
from ssfilter.fisheries.columns import columns, effort_column, previous
from ssfilter.fisheries.config.settings import EFFORT
from ssfilter.fisheries.dynamics import spawning_weight
from ssfilter.fisheries.estimates import estimated_block
from ssfilter.fisheries.forecasting.assumptions import Assumptions
from ssfilter.fisheries.forecasting.supplied_biology import supplied_in
from ssfilter.fisheries.parts.year import Year
from ssfilter.model.base import OnLogScale

_PROCESS_SDS = ("recruit_sd", "survival_sd", "f_sd", "f_level_sd", "selection_sd")


@dataclass(frozen=True)
class ProjectedYear:
    """Every draw of one year."""

    year: int
    #: By element and draw.
    states: np.ndarray
    #: What the model reads in this year's row, by name. Each is a number, or has one for each draw.
    covariates: Mapping[str, Any]
    #: States whose F and biology follow their own processes, untouched by targets and by supplied values.
    unscaled: np.ndarray
    #: The fbar of those, and what their F was multiplied by.
    unscaled_fbar: np.ndarray
    factor: np.ndarray | float = 1.0
    #: The recruits, where they are given, and so must not follow this year's spawners.
    recruits: np.ndarray | None = None
    #: Which draws could not supply the year's target catch.
    falls_short: np.ndarray | None = None


def _forecast_quantities(model: Any, x: Any, row: Any) -> Mapping[str, Any]:
    """The model's own derived quantities; and the catch, the landings and their F, in all and by fleet."""
    year = Year(model, x, row)
    caught, by_fleet = year.weight_caught("catch_weight"), {}
    for fleet in year.settings.fishing_fleets:
        f = year.f_by_fleet[fleet.name]
        by_fleet[fleet.name] = {
            "catch": caught[fleet.name].sum(),
            "landings": caught[fleet.name] @ year.table(LANDED_SHARE_OF_WEIGHT, fleet.owner),
            "fbar": year.fbar(f),
            "fbar_landings": year.fbar(f * year.table(LANDED_SHARE, fleet.owner)),
        }
    quantities = {f"{name}[{fleet}]": value for fleet, own in by_fleet.items() for name, value in own.items()}
    for name in ("catch", "landings", "fbar_landings"):
        quantities[name] = sum(own[name] for own in by_fleet.values())
    return {**model.derived(x, row), **{name: OnLogScale(value) for name, value in quantities.items()}}


class StockProjection:
    """Draws of a stock's parameters and of its last fitted year, and the steps on from there.

    Without an `rng` there is nothing random in them.
    """

    def __init__(
        self, stock: FittedStock, assumptions: Assumptions, count: int, rng: np.random.Generator | None
    ) -> None:
        self._stock, self._assumptions = stock, assumptions
        self.biology = RecentBiology(stock, assumptions.average_years)
        self._tables = cache(lambda year: self.biology.in_year(year, supplied_in(assumptions.biology, year)))
        parameters, last = stock.fitted.parameters, int(stock.years[-1])
        of_the_catch = {name: x for name, x in self._tables(last).items() if name not in POPULATION_TABLES}
        data = stock.data_with(**of_the_catch)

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
        every, blocks = np.arange(stock.fitted.trace.size), stock.parts.blocks
        self._f_elements = every[blocks[stock.parts.fishing.name]]
        self._scaled_elements = self._f_elements[stock.parts.fishing.scaled]
        #: The elements that go on in `ProjectedYear.unscaled`.
        self._unscaled_elements = self._f_elements.tolist() if assumptions.f_noise else []
        if assumptions.biology:
            self._unscaled_elements += [at for name in stock.parts.fields for at in every[blocks[name]]]
        last_row = data.iloc[-1]
        #: The efforts that go with the unscaled states.
        self._efforts = {x: last_row[x] for x in map(effort_column, stock.settings.fleets_of(EFFORT))}

        # The last fitted year has its own biology, and its recruits are already estimated.
        covariates = {name: last_row[name] for name in (*self._biology_columns(last), *self._efforts)}
        states = self._projection.last_states(0, rng)
        last_year = ProjectedYear(last, states, covariates, states, np.ones(count))
        estimated = self.quantities(last_year, ["recruits", "fbar"])
        last_year = replace(last_year, unscaled_fbar=estimated["fbar"], recruits=estimated["recruits"])
        self.last_year = self._with_mean_selection(last_year)

    def _biology_columns(self, year: int) -> dict[str, float]:
        tables, ages = self._tables(year), self._stock.settings.ages
        return {
            name: value
            for kind, by_age in {**tables, "spawning_weight": spawning_weight(tables)}.items()
            for name, value in zip(columns(kind, ages), by_age, strict=True)
        }

    def _with_mean_selection(self, last: ProjectedYear) -> ProjectedYear:
        """Its unscaled states and the efforts get the mean selection of the chosen years.

        Each draw keeps its fbar, and its error at each age, so that selection does not become certain.
        """
        stock, years = self._stock, self._assumptions.selection_years
        if years is None:
            return last
        fishing, unscaled = stock.parts.fishing, last.states.copy()
        blocks = estimated_block(stock.model, stock.fit, fishing.name)
        shift = fishing.averaged(blocks[stock.years.get_indexer(years)]) - blocks[-1]
        unscaled[self._f_elements] += shift[:, None]
        self._efforts = {name: stock.data.loc[years, name].mean() for name in self._efforts}
        mean = replace(last, unscaled=unscaled)
        factor = last.unscaled_fbar / self._fbar_unscaled(mean)
        unscaled = self.scaled(mean, factor).states
        self._efforts = {name: effort * factor for name, effort in self._efforts.items()}
        return replace(last, unscaled=unscaled)

    def _fbar_unscaled(self, now: ProjectedYear) -> np.ndarray:
        return self.quantities(self.scaled(now, 1.0), ["fbar"])["fbar"]

    def unknown_covariates(self) -> list[Hashable]:
        """Any other columns that the model reads, which keep their last values. Only a subclass has such."""
        known = {*self.last_year.covariates, *map(previous, self.last_year.covariates), "year", "time"}
        known.update(name for process in self._stock.parts.processes for name in process.steady_columns)
        return [name for name in self._projection.covariates() if name not in known]

    def _row(self, year: int, covariates: Mapping[str, Any]) -> Sequence[Any]:
        return self._projection.row_after_data({**covariates, "year": float(year), "time": float(year)})

    def quantities(self, now: ProjectedYear, names: Sequence[str]) -> dict[str, np.ndarray]:
        """The draws of these; see `_forecast_quantities`."""
        return self._projection.derived(now.states, self._row(now.year, now.covariates), names)

    def next_year(
        self, now: ProjectedYear, rng: np.random.Generator | None, recruits: np.ndarray | None
    ) -> ProjectedYear:
        """The year after, fished at the same factor. `recruits` takes the place of the model's own."""
        year = now.year + 1
        covariates = {**now.covariates, **self._biology_columns(year)}
        covariates |= {previous(name): now.covariates[name] for name in self.last_year.covariates}
        row, own = self._row(year, covariates), self._unscaled_elements
        states = self._projection.advance(now.states, row, rng, held={*self._f_elements, *own})
        unscaled = now.unscaled
        if own:
            unscaled = now.states.copy()
            unscaled[self._f_elements], unscaled[own] = now.unscaled[self._f_elements], now.unscaled[own]
            unscaled = self._projection.advance(unscaled, row, rng, held=set(range(len(states))) - set(own))
            states[own] = unscaled[own]
        after = ProjectedYear(year, states, covariates, unscaled, now.unscaled_fbar, recruits=recruits)
        if self._assumptions.f_noise:
            after = replace(after, unscaled_fbar=self._fbar_unscaled(after))
        return self.scaled(after, now.factor)

    def scaled(self, now: ProjectedYear, factor: np.ndarray | float) -> ProjectedYear:
        """The same year, with the unscaled F at age and any efforts multiplied by this factor."""
        states = now.states.copy()
        states[self._f_elements] = now.unscaled[self._f_elements]
        with np.errstate(divide="ignore"):
            states[self._scaled_elements] += np.log(factor)
        self._supply_processes(states, now.year)
        efforts = {name: effort * factor for name, effort in self._efforts.items()}
        now = replace(now, states=states, covariates={**now.covariates, **efforts}, factor=factor)
        if now.recruits is not None:
            # The first element is log recruits, or for age 0 their deviation from the stock-recruit curve.
            states[0] = 0.0
            with np.errstate(divide="ignore"):
                states[0] = np.log(now.recruits / self.quantities(now, ["recruits"])["recruits"])
        return now

    def _supply_processes(self, states: np.ndarray, year: int) -> None:
        """The model reads a table that is a process from the state, so supplied values must go there."""
        supplied = supplied_in(self._assumptions.biology, year)
        for name, field in self._stock.parts.fields.items():
            if name in supplied or field.process.kind in supplied:
                states[self._stock.parts.blocks[name]] = field.block(self._tables(year)[name])[:, None]
