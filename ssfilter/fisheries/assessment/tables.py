"""A stock's numbers and fishing mortality at age, and their summaries, with intervals."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.fisheries.config.settings import EFFORT
from ssfilter.fisheries.frame import effort_column, observed_columns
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

    def _blocks(self) -> Iterator[str]:
        summaries = (
            getattr(self, name)[["estimate", "low", "high"]].rename(columns={"estimate": name})
            for name in ("recruits", "ssb", "fbar", "catch")
        )
        yield table_text(pd.concat(summaries, axis=1), 3)
        for title, table in (("Numbers", self.numbers), ("Fishing mortality", self.fishing_mortality)):
            yield f"{title} at age\n{table_text(table['estimate'].unstack(), 3)}"


def _tabulated_quantities(model: Any, x: Any, row: Any) -> Mapping[str, Any]:
    """What `StockModel.derived` would return, for the quantities that a fit does not hold."""
    year = model._year(x, row)
    numbers = np.exp(year.log_n)
    return {
        "numbers": OnLogScale(numbers),
        "fishing_mortality": OnLogScale(year.f),
        "catch": OnLogScale(model._yield(year, row)),
        "total_biomass": OnLogScale(numbers @ model._at_age(row, "stock_weight")),
    }


def _catch_weight(stock: FittedStock, catch_years: pd.Index) -> np.ndarray:
    """By fitted year and age. Years after the last catch repeat its weights, and are never shown."""
    weight = stock.biology("catch_weight", catch_years)
    caught = stock.stock.catch.reindex(index=catch_years, columns=stock.settings.ages).to_numpy()
    is_weightless = (weight == 0) & (caught * stock.settings.fished > 0)
    if is_weightless.any():
        text = (
            f"{is_weightless.sum()} catch weight(s) are zero where fish were caught, first in "
            f"{catch_years[is_weightless.any(axis=1)][0]}. They add nothing to that year's catch in weight."
        )
        stock.warnings.append(CodedWarning(Code.DATA_DOUBTFUL, text))
    return np.pad(weight, [(0, len(stock.years) - len(weight)), (0, 0)], mode="edge")


def _reported_catch(stock: FittedStock, weight: np.ndarray) -> np.ndarray:
    """In weight, by year, over all the fleets that fish. It is NaN where there is none."""
    settings, total = stock.settings, np.zeros(len(weight))
    for fleet in (0, *settings.fleets_of(EFFORT)):
        numbers = np.exp(stock.data[observed_columns(settings, fleet)].to_numpy())
        # A fleet with effort is observed as its catch per unit of effort.
        effort = stock.data[effort_column(settings, fleet)].to_numpy() if fleet else 1.0
        total += np.nansum(numbers * weight[:, settings.covered[fleet]], axis=1) * effort
    return np.where(total > 0, total, np.nan)


def _by_age(derived: Mapping[str, pd.DataFrame], name: str, ages: np.ndarray) -> pd.DataFrame:
    table = pd.concat({age: derived[f"{name}[{k}]"] for k, age in enumerate(ages)}, names=["age"])
    table.loc[table["estimate"] == 0] = 0.0  # an age that is not fished has no error either
    return table.swaplevel().sort_index()


def stock_tables(stock: FittedStock) -> StockTables:
    fit, ages = stock.fit, stock.settings.ages
    catch_years = stock.years[stock.years <= stock.catch_years[-1]]
    weight = _catch_weight(stock, catch_years)
    derived = stock.fitted.derive(_tabulated_quantities, stock.data_with(catch_weight=weight))
    return StockTables(
        ssb=fit.derived["ssb"].copy(),
        fbar=fit.derived["fbar"].copy(),
        recruits=fit.derived["recruits"].copy(),
        catch=derived["catch"].assign(reported=_reported_catch(stock, weight)).loc[catch_years],
        total_biomass=derived["total_biomass"],
        numbers=_by_age(derived, "numbers", ages),
        fishing_mortality=_by_age(derived, "fishing_mortality", ages),
        warnings=stock.warnings,
        _evidence={"fit": fit},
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
