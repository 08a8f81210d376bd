"""What a short-term forecast returns: every year of each scenario, and the table of catch options."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssfilter.results import text
from ssfilter.results.base import Result
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text


@saved_as("StockForecast")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StockForecast(Result):
    """A short-term forecast, as `forecast` returns it. Values are medians, with 95% intervals.

    Attributes
    ----------
    advice_year : int
        The first year in which the scenarios differ.
    limit : float
        The SSB against which risk is measured.
    options : DataFrame
        The catch options, with a row for each scenario. It has the fbar, catch and landings of
        `advice_year`; the ssb of the year after, its relative ssb_change, and the risk that it is below
        `limit`; the shortfall, which is the chance that the stock cannot supply the catch; and whether the
        scenario is feasible, with a shortfall under a half. A target that the median cannot meet has a
        shortfall of 1, and no other values. If several fleets fish, each has a column catch[NAME].
    by_year : DataFrame
        The recruits, ssb, fbar, catch, landings, risk and shortfall, by scenario and year.
    assumptions : list of str
        What was assumed of fishing, recruits and biology, in sentences.
    warnings : list of str
        Everything that limits the result, in sentences.
    """

    advice_year: int
    limit: float
    options: pd.DataFrame
    by_year: pd.DataFrame
    assumptions: list[str]

    def _options_text(self) -> str:
        options = self.options.drop(columns=["catch_low", "catch_high", "feasible"])
        if np.allclose(options["catch"], options["landings"]):
            options = options.drop(columns="landings")
        if not options["shortfall"].any():
            options = options.drop(columns="shortfall")
        options.index = options.index + np.where(self.options["feasible"], "", " (not feasible)")
        title = f"Catch options for {self.advice_year}, with SSB in {self.advice_year + 1}"
        if options["risk"].notna().any():
            title += f" and the risk that it is below {text.number(self.limit)}"
        return f"{title}\n{table_text(options.rename_axis('scenario'), 3)}"

    def _blocks(self) -> Iterator[str]:
        yield self._options_text()
        by_year = self.by_year[["recruits", "ssb", "ssb_low", "ssb_high", "fbar", "catch", "risk"]]
        years = by_year.index.get_level_values("year")
        if years.max() > self.advice_year + 1:
            yield table_text(by_year, 3)
        elif years.min() < self.advice_year:
            yield f"Before that\n{table_text(by_year.iloc[:1].droplevel('scenario'), 3)}"
        yield "\n".join(map(text.paragraph, self.assumptions))


def catch_options(by_year: pd.DataFrame, advice_year: int) -> pd.DataFrame:
    """`StockForecast.options`, from its `by_year`."""
    during = pd.DataFrame(by_year.xs(advice_year, level="year"))
    after = pd.DataFrame(by_year.xs(advice_year + 1, level="year"))
    by_fleet = [name for name in during.columns if name.startswith("catch[") and name.endswith("]")]
    fishery = during[["fbar", "catch", "catch_low", "catch_high", "landings", *by_fleet]]
    return fishery.join(after[["ssb", "ssb_low", "ssb_high"]]).assign(
        ssb_change=after["ssb"] / during["ssb"] - 1,
        risk=after["risk"],
        shortfall=during["shortfall"],
        feasible=during["shortfall"] < 0.5,
    )
