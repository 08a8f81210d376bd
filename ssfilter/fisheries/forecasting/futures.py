"""A stock's simulated futures under one scenario after another, summarised by year."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import pandas as pd

from ssfilter import progress
from ssfilter.errors import InputError, check_count
from ssfilter.fisheries.assessment.fitted_stock import FittedStock, ModelledStock
from ssfilter.fisheries.forecasting.assumptions import Assumptions, assumption_sentences
from ssfilter.fisheries.forecasting.forecast_warnings import assumption_warnings, scenario_warnings
from ssfilter.fisheries.forecasting.meeting_targets import Fishery, Unreachable, quantiles
from ssfilter.fisheries.forecasting.projection import ProjectedYear
from ssfilter.fisheries.forecasting.targets import Scenario
from ssfilter.results.coded_warnings import Code, CodedWarning

_MOST_NUMBERS = 2e8

#: One row of the table by year.
Summary = dict[str, float]


def check_draws(draws: Any, stock: ModelledStock, years: int) -> None:
    """Refuse a number of futures that is too small to summarise, or too large to run for so many years."""
    most = int(_MOST_NUMBERS / (years + 20) / stock.settings.ages.size)
    check_count("draws", draws, 100, min(1_000_000, most))


class Futures:
    """A stock's futures up to the advice year, from which `run` follows each scenario.

    All scenarios meet the same random numbers, so that their differences are not Monte Carlo error.

    `reported` names the quantities of each year's summary. The risk is that of an SSB below `limit`.
    """

    def __init__(
        self,
        stock: FittedStock,
        assumptions: Assumptions,
        reported: Sequence[str],
        limit: float | None,
        draws: int,
        seed: int,
    ) -> None:
        self._stock, self._assumptions, self._reported, self._limit = stock, assumptions, reported, limit
        self._fishery = fishery = Fishery(stock, assumptions, draws, seed)
        self._last_year_run = assumptions.advice_year
        #: The summaries of the interim years.
        self.interim: dict[int, Summary] = {}
        now = fishery.projection.last_year
        for year, target in enumerate(assumptions.interim, assumptions.first_year):
            try:
                now = fishery.fished(fishery.in_year(now, year), target)
            except Unreachable as reason:
                raise InputError(f"The interim target is out of reach in {year}: {reason}.") from None
            self.interim[year] = self._summary(now)
        self._start = fishery.in_year(now, assumptions.advice_year)
        self._warnings = list(
            scenario_warnings("the interim catch", assumptions.interim, self.interim, reported)
        )

    def median_at(self, fbar: float, name: str) -> float:
        """The median of a quantity, or of "next_ssb", if the advice year has this median fbar."""
        return self._fishery.median_at(self._start, fbar, name)

    def _summary(self, now: ProjectedYear) -> Summary:
        quantities = self._fishery.projection.quantities(now, self._reported)
        has_noise = self._assumptions.noise
        row: Summary = {}
        for name, draws in quantities.items():
            middle, low, high = quantiles(draws, 0.5, 0.025, 0.975)
            if not has_noise:
                low = high = math.nan
            row |= {name: middle, f"{name}_low": low, f"{name}_high": high}
        row["risk"] = math.nan
        if has_noise and self._limit is not None and not math.isnan(row["ssb"]):
            row["risk"] = (quantities["ssb"] < self._limit).mean()
        row["shortfall"] = 0.0 if now.falls_short is None else now.falls_short.mean()
        return row

    def _run_one(self, scenario: Scenario) -> tuple[dict[int, Summary], str | None]:
        """From the advice year to the year after its last target, which is fished as that one is.

        If a target is out of reach, the summaries end before it, and come with the reason.
        """
        now = self._start
        rows: dict[int, Summary] = {}
        for target in scenario:
            try:
                now = self._fishery.fished(now, target)
            except Unreachable as reason:
                return rows, f"is out of reach in {now.year}, and has no values from then on: {reason}."
            rows[now.year] = self._summary(now)
            now = self._fishery.in_year(now, now.year + 1)
        rows[now.year] = self._summary(now)
        return rows, None

    def run(self, scenarios: Mapping[str, Scenario]) -> pd.DataFrame:
        """The summaries by scenario and year, from any interim year on."""
        rows: dict[tuple[str, int], Summary] = {}
        unknown = dict.fromkeys(self._summary(self._start), math.nan) | {"shortfall": 1.0}
        run_one = cache(self._run_one)  # options often have the same targets
        with progress.task("Forecasting", len(scenarios)) as advance:
            for done, (name, scenario) in enumerate(scenarios.items(), start=1):
                own, failure = run_one(scenario)
                self._warnings += scenario_warnings(name, scenario, own, self._reported)
                if failure:
                    self._warnings.append(CodedWarning(Code.INFEASIBLE_TARGET, f"{name!r} {failure}"))
                last_year, known = self._start.year + len(scenario), self.interim | own
                for year in range(self._assumptions.first_year, last_year + 1):
                    rows[name, year] = known.get(year, unknown)
                self._last_year_run = max(self._last_year_run, last_year)
                advance(done)
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["scenario", "year"])

    def sentences(self) -> list[str]:
        """What was assumed in the years that were run."""
        later = range(self._stock.years[-1] + 1, self._last_year_run + 1)
        own_values = self._fishery.projection.biology.own_values_in_words(later)
        return list(assumption_sentences(self._assumptions, self._stock, own_values))

    def warnings(self) -> Iterator[CodedWarning]:
        """About the scenarios that were run, and the assumptions. An undefined model is said only once."""
        undefined = [warning for warning in self._warnings if warning.code is Code.UNDEFINED_VALUES]
        yield from (warning for warning in self._warnings if warning not in undefined[1:])
        projection = self._fishery.projection
        yield from assumption_warnings(self._stock, self._assumptions, projection, self._last_year_run)
