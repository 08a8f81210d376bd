"""Numbers, fishing mortality and their summaries, with intervals."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.engines.problem import Problem
from ssfilter.fisheries.assessment.fitted_stock import Assessment
from ssfilter.fisheries.config.settings import EFFORT
from ssfilter.fisheries.frame import columns, observed_columns
from ssfilter.fisheries.model import StockModel
from ssfilter.inference import uncertainty
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.setup import prepare
from ssfilter.model.base import OnLogScale
from ssfilter.results.base import Result
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text


@saved_as("StockTables")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StockTables(Result):
    """Each has estimate, se, low and high: by year, or for the last two by year and age.

    `catch` is the weight that was really taken, and has the `reported` one beside it.
    """

    ssb: pd.DataFrame
    fbar: pd.DataFrame
    recruits: pd.DataFrame
    catch: pd.DataFrame
    total_biomass: pd.DataFrame
    numbers: pd.DataFrame
    fishing_mortality: pd.DataFrame

    def _blocks(self) -> Iterator[str]:
        parts = (
            getattr(self, name)[["estimate", "low", "high"]].rename(columns={"estimate": name})
            for name in ("recruits", "ssb", "fbar", "catch")
        )
        yield table_text(pd.concat(parts, axis=1), 3)
        for title, table in (("Numbers", self.numbers), ("Fishing mortality", self.fishing_mortality)):
            yield f"{title} at age\n{table_text(table['estimate'].unstack(), 3)}"


def _details(model: StockModel, x: Any, row: Any) -> Mapping[str, Any]:
    year = model._year(x, row)
    numbers = np.exp(year.log_n)
    return {
        "numbers": OnLogScale(numbers),
        "fishing_mortality": OnLogScale(year.f),
        "catch": OnLogScale(model._yield(year, row)),
        "total_biomass": OnLogScale(numbers @ model._at_age(row, "stock_weight")),
    }


def detailed(assessment: Assessment, catch_weight: np.ndarray) -> Problem:
    """The fitted problem, with the logs of these tables as its derived quantities: N and F by age first."""
    kind = type(assessment.model)
    model: StockModel = object.__new__(type(kind.__name__, (kind,), {"derived": _details}))
    vars(model).update(vars(assessment.model))
    weights = pd.DataFrame(catch_weight, assessment.years, columns("catch_weight", assessment.settings.ages))
    data = pd.concat([assessment.data.drop(columns=weights.columns, errors="ignore"), weights], axis=1)
    return prepare(model, data, assessment.fit.estimates, None, to_estimate=False).problem


def _reported(assessment: Assessment, weight: np.ndarray) -> np.ndarray:
    settings, data, total = assessment.settings, assessment.data, np.zeros(len(weight))
    for fleet in (0, *settings.fleets_of(EFFORT)):
        caught = (
            np.exp(data[observed_columns(settings, fleet)].to_numpy()) * weight[:, settings.covered[fleet]]
        )
        effort = data[f"effort[{settings.fleets[fleet]}]"].to_numpy() if fleet else 1.0
        total += np.nansum(caught, axis=1) * effort
    return total


def all_tables(assessment: Assessment) -> StockTables:
    origin, years, ages = assessment.origin, assessment.years, assessment.settings.ages
    catch_years = years[years <= assessment.observed_years(0)[-1]]
    weight = assessment.biology("catch_weight", catch_years)
    caught = (
        assessment.stock.catch.reindex(index=catch_years, columns=ages).to_numpy()
        * assessment.settings.fished
    )
    if (weightless := (weight == 0) & (caught > 0)).any():
        assessment.warnings.append(
            f"{weightless.sum()} catch weight(s) are zero where fish were caught, first in "
            f"{catch_years[weightless.any(axis=1)][0]}. They add nothing to that year's catch in weight."
        )
    weight = np.pad(weight, [(0, len(years) - len(weight)), (0, 0)], mode="edge")
    found = uncertainty.derived_tables(detailed(assessment, weight), origin.setup.parameters, origin.maximum)

    def by_age(name: str) -> pd.DataFrame:
        table = pd.concat({age: found[f"{name}[{k}]"] for k, age in enumerate(ages)}, names=["age"])
        table.loc[table["estimate"] == 0] = 0.0  # an age that is not fished
        return table.swaplevel().sort_index()

    reported = _reported(assessment, weight)
    return StockTables(
        ssb=assessment.fit.derived["ssb"].copy(),
        fbar=assessment.fit.derived["fbar"].copy(),
        recruits=assessment.fit.derived["recruits"].copy(),
        catch=found["catch"].assign(reported=np.where(reported > 0, reported, np.nan)).loc[catch_years],
        total_biomass=found["total_biomass"],
        numbers=by_age("numbers"),
        fishing_mortality=by_age("fishing_mortality"),
        warnings=assessment.warnings,
        _evidence={"fit": assessment.fit},
    )


def tables(fit: Fit) -> StockTables:
    """N, F, SSB, Fbar, recruits, catch and total biomass, with intervals."""
    return all_tables(Assessment(fit, "a stock's tables"))
