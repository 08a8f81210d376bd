"""A stock's numbers and fishing mortality at age, and their summaries, with intervals."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.fisheries.columns import effort_column, owned
from ssfilter.fisheries.config.settings import (
    CATCH_FLEET,
    COMPONENT,
    EFFORT,
    REPORTED_CATCH,
    SUM_OF_CATCHES,
    Fleet,
)
from ssfilter.fisheries.data.stock import table_of
from ssfilter.fisheries.parts.components import log_component_shares
from ssfilter.fisheries.parts.year import Year
from ssfilter.inference.fit_result import Fit
from ssfilter.model.base import OnLogScale
from ssfilter.results.base import Result
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text


@saved_as("StockTables")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StockTables(Result):
    """A stock's estimates, as `tables` returns them. Each table has estimate, se, low and high.

    Attributes
    ----------
    ssb, fbar, recruits, total_biomass : DataFrame
        By year: the spawning stock biomass, the mean F over the reference ages, the numbers at the first
        age, and the biomass of all ages on 1 January.
    catch : DataFrame
        By year: the weight that was really taken, with the reported one beside it.
    numbers, fishing_mortality : DataFrame
        By year and age.
    catch_by_fleet, fbar_by_fleet : DataFrame or None
        By year and fleet, if several fleets fish.
    biology : DataFrame or None
        By table, year and age: the weights, maturity and natural mortality that are processes.
    components : DataFrame or None
        By year and spawning component, its SSB.
    warnings : list of str
        Everything that limits the result, in sentences.
    """

    ssb: pd.DataFrame
    fbar: pd.DataFrame
    recruits: pd.DataFrame
    catch: pd.DataFrame
    total_biomass: pd.DataFrame
    numbers: pd.DataFrame
    fishing_mortality: pd.DataFrame
    catch_by_fleet: pd.DataFrame | None = None
    fbar_by_fleet: pd.DataFrame | None = None
    biology: pd.DataFrame | None = None
    components: pd.DataFrame | None = None

    def _blocks(self) -> Iterator[str]:
        summaries = (
            getattr(self, name)[["estimate", "low", "high"]].rename(columns={"estimate": name})
            for name in ("recruits", "ssb", "fbar", "catch")
        )
        yield table_text(pd.concat(summaries, axis=1), 3)
        titled = {
            "Numbers at age": self.numbers,
            "Fishing mortality at age": self.fishing_mortality,
            "Catch by fleet": self.catch_by_fleet,
            "Fbar by fleet": self.fbar_by_fleet,
            "SSB by spawning component": self.components,
        }
        for name, field in () if self.biology is None else self.biology.groupby("table", sort=False):
            titled[f"Estimated {str(name).replace('_', ' ', 1)}"] = field.droplevel("table")
        for title, table in titled.items():
            if table is not None:
                yield f"{title}\n{table_text(table['estimate'].unstack(sort=False), 3)}"


def _tabulated_quantities(model: Any, x: Any, row: Any) -> Mapping[str, Any]:
    """What `StockModel.derived` would return, for the quantities that a fit does not hold."""
    year = Year(model, x, row)
    numbers, caught = np.exp(year.log_n), year.weight_caught("catch_weight")
    quantities = {
        "numbers": numbers,
        "fishing_mortality": year.f,
        "catch": year.total_caught("catch_weight"),
        "total_biomass": numbers @ year.table("stock_weight"),
    }
    if len(caught) > 1:
        quantities["catch_by_fleet"] = np.hstack([by_age.sum() for by_age in caught.values()])
        quantities["fbar_by_fleet"] = np.hstack([year.fbar(year.f_by_fleet[name]) for name in caught])
    if year.settings.fleets_of(COMPONENT):
        quantities["components"] = np.exp(log_component_shares(year)) * year.ssb
    return {name: OnLogScale(value) for name, value in quantities.items()}


def _catch_weight(stock: FittedStock, catch_years: pd.Index, owner: str | None) -> np.ndarray:
    """By fitted year and age. Years after the last catch repeat its weights, and are never shown."""
    weight, fished = stock.biology("catch_weight", catch_years, owner), stock.settings.fished_by_owner()
    catch = table_of(stock.stock, "catch", owner)
    assert catch is not None
    caught = catch.reindex(index=catch_years, columns=stock.settings.ages).to_numpy()
    is_weightless = (weight == 0) & (caught * fished.get(owner, False) > 0)
    if is_weightless.any():
        text = (
            f"{is_weightless.sum()} catch weight(s){f' of {owner}' if owner else ''} are zero where fish "
            f"were caught, first in {catch_years[is_weightless.any(axis=1)][0]}. They add nothing to that "
            "year's catch in weight."
        )
        stock.warnings.append(CodedWarning(Code.DATA_DOUBTFUL, text))
    return np.pad(weight, [(0, len(stock.years) - len(weight)), (0, 0)], mode="edge")


def _reported_catch(stock: FittedStock, fleet: Fleet, weights: Mapping[str, np.ndarray]) -> np.ndarray:
    """In weight, by year. It is 0 where there is none."""
    observed = np.exp(stock.parts.fleets[fleet.name].errors.logs(stock.data))
    if fleet.kind == REPORTED_CATCH:
        return np.nan_to_num(observed[:, 0])
    # A fleet with effort is observed as its catch per unit of effort.
    effort = stock.data[effort_column(fleet)].to_numpy() if fleet.kind == EFFORT else 1.0
    weight = weights[owned("catch_weight", fleet.owner)]
    if field := stock.parts.fields.get(owned("catch_weight", fleet.owner)):  # as reported, except in gaps
        given = np.exp(stock.data[list(field.series)].to_numpy())
        weight = np.where(np.isnan(given), weight, given)
    return np.nansum(observed * weight[:, fleet.covered], axis=1) * effort


def _total_reported(stock: FittedStock, weights: Mapping[str, np.ndarray]) -> np.ndarray:
    """Over all the fleets that fish; or as their sum, or as a weight, where only that is known."""

    def total(*kinds: str) -> np.ndarray:
        fleets = stock.settings.fleets_of(*kinds)
        return sum((_reported_catch(stock, x, weights) for x in fleets), np.zeros(len(stock.years)))

    as_sum, as_weight = total(SUM_OF_CATCHES), total(REPORTED_CATCH)
    at_age = np.where(as_sum > 0, as_sum, total(CATCH_FLEET))
    reported = np.where((at_age == 0) & (as_weight > 0), as_weight, at_age + total(EFFORT))
    return np.where(reported > 0, reported, np.nan)


def _by_label(derived: Mapping[str, pd.DataFrame], name: str, labels: Any, level: str) -> pd.DataFrame:
    """The tables of a derived vector as one, by year and then in the order of its `labels`."""
    table = pd.concat({label: derived[f"{name}[{k}]"] for k, label in enumerate(labels)}, names=[level])
    table.loc[table["estimate"] == 0] = 0.0  # an age that is not fished has no error either
    table = table.swaplevel()
    return table.iloc[np.argsort(table.index.get_level_values(0), kind="stable")]


def _by_fleet(
    stock: FittedStock, derived: Mapping[str, pd.DataFrame], weights: Mapping[str, np.ndarray], last_year: int
) -> dict[str, pd.DataFrame]:
    fleets = stock.settings.fishing_fleets
    if len(fleets) == 1:
        return {}
    catch, fbar = (
        _by_label(derived, x, [f.name for f in fleets], "fleet") for x in ("catch_by_fleet", "fbar_by_fleet")
    )
    reported = np.column_stack([_reported_catch(stock, fleet, weights) for fleet in fleets]).ravel()
    catch["reported"] = np.where(reported > 0, reported, np.nan)
    return {"catch_by_fleet": catch[catch.index.get_level_values(0) <= last_year], "fbar_by_fleet": fbar}


def _biology(stock: FittedStock) -> pd.DataFrame | None:
    """The fields' states, on the scales of their tables. The standard errors are by the delta method."""
    tables = {}
    for name, field in stock.parts.fields.items():
        by_age = {
            age: stock.fit.states[state] for age, state in zip(field.ages, field.state_names, strict=True)
        }
        states = pd.concat(by_age, names=["age"]).swaplevel().sort_index()
        table = field.natural(states)
        tables[name] = table.assign(se=states["se"] * field.slope(table["estimate"]))
    return pd.concat(tables, names=["table"]) if tables else None


def stock_tables(stock: FittedStock) -> StockTables:
    fit, settings, ages = stock.fit, stock.settings, stock.settings.ages
    catch_years = stock.years[stock.years <= stock.catch_years[-1]]
    owners = dict.fromkeys([None, *settings.fished_by_owner()])
    weights = {owned("catch_weight", owner): _catch_weight(stock, catch_years, owner) for owner in owners}
    derived = stock.fitted.derive(_tabulated_quantities, stock.data_with(**weights))
    components = [fleet.name for fleet in settings.fleets_of(COMPONENT)]
    return StockTables(
        ssb=fit.derived["ssb"].copy(),
        fbar=fit.derived["fbar"].copy(),
        recruits=fit.derived["recruits"].copy(),
        catch=derived["catch"].assign(reported=_total_reported(stock, weights)).loc[catch_years],
        total_biomass=derived["total_biomass"],
        numbers=_by_label(derived, "numbers", ages, "age"),
        fishing_mortality=_by_label(derived, "fishing_mortality", ages, "age"),
        biology=_biology(stock),
        components=_by_label(derived, "components", components, "component") if components else None,
        warnings=stock.warnings,
        _evidence={"fit": fit},
        **_by_fleet(stock, derived, weights, catch_years[-1]),
    )


def tables(fit: Fit) -> StockTables:
    """Tabulate a stock's numbers, fishing mortality, SSB, Fbar, recruits, catch and biomass, with intervals.

    Parameters
    ----------
    fit : Fit
        A converged fit of a `StockModel`.

    Returns
    -------
    StockTables
        A table for each quantity: by year, or by year and age.

    Examples
    --------
    >>> import ssfilter as sf
    >>> model = sf.fisheries.StockModel(sf.fisheries.demo_stock())
    >>> result = sf.fisheries.tables(sf.fit(model, model.data))
    >>> result.ssb.columns.tolist()
    ['estimate', 'se', 'low', 'high']
    >>> result.fishing_mortality["estimate"].unstack().shape  # years and ages
    (40, 6)
    """
    return stock_tables(FittedStock(fit, "a stock's tables"))
