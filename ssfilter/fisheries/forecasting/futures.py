"""A stock's simulated futures, fished to meet the targets of one scenario after another."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ssfilter import progress, tolerances
from ssfilter.engines.options import random_generator
from ssfilter.errors import InputError, check_count
from ssfilter.fisheries.assessment.fitted_stock import FittedStock, ModelledStock
from ssfilter.fisheries.data.by_age import listed
from ssfilter.fisheries.forecasting.assumptions import MEDIAN, RESAMPLE, Assumptions, assumption_sentences
from ssfilter.fisheries.forecasting.projection import ProjectedYear, StockProjection
from ssfilter.fisheries.forecasting.targets import HIGHEST_F, Scenario, Target
from ssfilter.results import text
from ssfilter.results.coded_warnings import Code, CodedWarning

_MOST_NUMBERS = 2e8
# Misreporting that ended more than this many years before the last catch is taken to be over.
_RECENT_YEARS = 2
# Supplied weights that are this many times the stock's own, or its own over this, look like another unit.
_OTHER_UNIT = 10.0
# A status of SciPy's `find_root`.
_NO_ROOT_IN_BRACKET = -1

#: One row of the table by year.
Summary = dict[str, float]


class Unreachable(Exception):
    """No fbar from 0 to `HIGHEST_F` brings the median to a target. The message says how near it comes."""


def _quantiles(draws: np.ndarray, *shares: float) -> np.ndarray:
    return np.quantile(draws, shares, method="averaged_inverted_cdf")


def _median(draws: np.ndarray) -> float:
    return float(_quantiles(draws, 0.5)[0])


def check_draws(draws: Any, stock: ModelledStock, years: int) -> None:
    """Refuse a number of futures that is too small to summarise, or too large to run for so many years."""
    most = int(_MOST_NUMBERS / (years + 20) / stock.settings.ages.size)
    check_count("draws", draws, 100, min(1_000_000, most))


class Futures:
    """All scenarios meet the same random numbers, so that their differences are not Monte Carlo error.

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
        rng = random_generator(seed)
        count = draws if assumptions.noise else 1
        self._projection = StockProjection(stock, assumptions, count, rng if assumptions.noise else None)
        self._seed = int(rng.integers(2**62))
        self._warnings: list[CodedWarning] = []
        self._last_year_run = assumptions.advice_year
        #: The summaries of the interim years.
        self.interim: dict[int, Summary] = {}
        now = self._projection.last_year
        for year, target in enumerate(assumptions.interim, assumptions.first_year):
            try:
                now = self._fished(self._in_year(now, year), target)
            except Unreachable as reason:
                raise InputError(f"The interim target is out of reach in {year}: {reason}.") from None
            self.interim[year] = self._summary(now)
        self._start = self._in_year(now, assumptions.advice_year)

    def _in_year(self, now: ProjectedYear, year: int) -> ProjectedYear:
        """The draws for `year`, from those of the same year or of the one before."""
        if year == now.year:
            return now
        assumptions, draws, recruits = self._assumptions, now.states.shape[1], None
        rng = np.random.default_rng([self._seed, year - self._projection.last_year.year])
        if assumptions.recruit_years is not None:
            past = self._stock.fit.derived["recruits"]["estimate"][assumptions.recruit_years].to_numpy()
            if assumptions.recruitment == RESAMPLE and assumptions.noise:
                # Each year is drawn equally often, or the median would flip between the middle two.
                recruits = rng.permutation(np.resize(rng.permutation(past), draws))
            else:
                recruits = np.full(draws, np.exp(np.log(past).mean()))
        return self._projection.next_year(now, rng if assumptions.noise else None, recruits)

    def _draws(self, now: ProjectedYear, name: str) -> np.ndarray:
        """Those of a quantity, or of "next_ssb"."""
        if name == "next_ssb":
            now, name = self._in_year(now, now.year + 1), "ssb"
        return self._projection.quantities(now, [name])[name]

    def _at_median_fbar(self, now: ProjectedYear, fbar: float) -> ProjectedYear:
        return self._projection.scaled(now, fbar / _median(now.unscaled_fbar))

    def median_at(self, fbar: float, name: str) -> float:
        """The median of a quantity, or of "next_ssb", if the advice year has this median fbar."""
        return _median(self._draws(self._at_median_fbar(self._start, fbar), name))

    def _met_by_median(self, now: ProjectedYear, target: Target) -> ProjectedYear:
        from scipy import optimize

        if target.kind == "multiple":
            target = Target("f", target.value * self._stock.fit.derived["fbar"]["estimate"].iloc[-1])
        if target.kind == "f":
            return self._at_median_fbar(now, target.value)

        @cache
        def excess(fbar: float) -> float:
            return _median(self._draws(self._at_median_fbar(now, fbar), target.kind)) - target.value

        unfished, fished = excess(0.0), excess(HIGHEST_F)
        if math.isnan(unfished + fished):
            raise Unreachable("the model is undefined (NaN) in some futures")
        if np.sign(unfished) * np.sign(fished) > 0:
            what, fishing, nearest = f"the {target.kind}", f"an fbar of {HIGHEST_F:g}", fished
            if target.kind == "next_ssb":
                what = f"the SSB of {now.year + 1}"
                fishing, nearest = ("no fishing", unfished) if unfished < 0 else (fishing, fished)
            raise Unreachable(
                f"even with {fishing}, {what} would be {text.number(nearest + target.value)}, and not "
                f"{text.number(target.value)}"
            )
        fbar = optimize.brentq(excess, 0.0, HIGHEST_F, xtol=1e-300, rtol=tolerances.TARGET_F_TOLERANCE)
        return self._at_median_fbar(now, fbar)

    def _taking_catch(self, now: ProjectedYear, catch: float) -> ProjectedYear:
        """Each draw at the fbar that gives this catch, or at `HIGHEST_F` if even that gives less."""
        from scipy.optimize.elementwise import find_root

        def excess_catch(fbar: np.ndarray, unsolved: np.ndarray) -> np.ndarray:
            every_fbar = np.zeros_like(now.unscaled_fbar)
            every_fbar[unsolved] = fbar
            fished = self._projection.scaled(now, every_fbar / now.unscaled_fbar)
            return self._draws(fished, "catch")[unsolved] - catch

        draws = np.arange(now.unscaled_fbar.size)
        accuracy = tolerances.TARGET_F_TOLERANCE
        root = find_root(excess_catch, (0.0, HIGHEST_F), args=(draws,), tolerances={"xrtol": accuracy})
        falls_short = root.status == _NO_ROOT_IN_BRACKET
        fbar = np.where(falls_short, HIGHEST_F, root.x)
        return replace(self._projection.scaled(now, fbar / now.unscaled_fbar), falls_short=falls_short)

    def _fished(self, now: ProjectedYear, target: Target) -> ProjectedYear:
        """The same year, fished to meet a target."""
        if self._assumptions.met_by == MEDIAN:
            return self._met_by_median(now, target)
        if target.kind == "catch" and target.value > 0:
            return self._taking_catch(now, target.value)
        is_multiple = target.kind == "multiple"
        return self._projection.scaled(now, target.value if is_multiple else target.value / now.unscaled_fbar)

    def _summary(self, now: ProjectedYear) -> Summary:
        quantities, has_noise = self._projection.quantities(now, self._reported), self._assumptions.noise
        row: Summary = {}
        for name, draws in quantities.items():
            middle, low, high = _quantiles(draws, 0.5, 0.025, 0.975)
            if not has_noise:
                low = high = math.nan
            row |= {name: middle, f"{name}_low": low, f"{name}_high": high}
        row["risk"] = math.nan
        if has_noise and self._limit is not None and not math.isnan(row["ssb"]):
            row["risk"] = (quantities["ssb"] < self._limit).mean()
        row["shortfall"] = 0.0 if now.falls_short is None else now.falls_short.mean()
        return row

    def _warn(self, code: Code, sentence: str) -> None:
        self._warnings.append(CodedWarning(code, sentence))

    def _run_one(self, name: str, scenario: Scenario) -> dict[int, Summary]:
        """From the advice year to the year after its last target, which is fished as that one is."""
        now = self._start
        rows: dict[int, Summary] = {}
        years = range(now.year, now.year + len(scenario) + 1)
        for target in scenario:
            try:
                now = self._fished(now, target)
            except Unreachable as reason:
                sentence = (
                    f"{name!r} is out of reach in {now.year}, and has no values from then on: {reason}."
                )
                self._warn(Code.INFEASIBLE_TARGET, sentence)
                unknown = dict.fromkeys(self._summary(now), math.nan) | {"shortfall": 1.0}
                return {year: rows.get(year, unknown) for year in years}
            rows[now.year] = self._summary(now)
            now = self._in_year(now, now.year + 1)
        rows[now.year] = self._summary(now)
        return rows

    def _check(self, name: str, scenario: Scenario, rows: Mapping[int, Summary]) -> None:
        """Warn of what the summaries of one scenario do not show by themselves."""
        is_median = self._assumptions.met_by == MEDIAN
        short = [year for year, row in rows.items() if row["shortfall"] > 0]
        if short and not is_median:
            self._warn(
                Code.INFEASIBLE_TARGET,
                f"The stock cannot supply {name} in {short[0]} in {100 * rows[short[0]]['shortfall']:.3g}% "
                f"of the futures. Those are fished at an fbar of {HIGHEST_F:g}, and give less.",
            )
        has_values = {year: row for year, row in rows.items() if not (is_median and year in short)}
        undefined = [
            year for year, row in has_values.items() if np.isnan([row[x] for x in self._reported]).any()
        ]
        if undefined and not any(one.code is Code.UNDEFINED_VALUES for one in self._warnings):
            sentence = f"The model is undefined (NaN) in some futures, first with {name} in {undefined[0]}."
            self._warn(Code.UNDEFINED_VALUES, sentence)
        for year, target in zip(list(rows)[1:], scenario, strict=False):
            ssb = rows[year]["ssb"]
            if (
                target.kind == "next_ssb"
                and abs(ssb - target.value) > tolerances.MISSED_TARGET * target.value
            ):
                self._warn(
                    Code.APPROXIMATION,
                    f"With {name}, the SSB of {year} is {text.number(ssb)} and not {target.value:.10g}: "
                    "that year's own target changes the F before spawning.",
                )

    def run(self, scenarios: Mapping[str, Scenario]) -> pd.DataFrame:
        """The summaries by scenario and year, from any interim year on."""
        rows: dict[tuple[str, int], Summary] = {}
        self._check("the interim catch", self._assumptions.interim, self.interim)
        by_targets: dict[Scenario, dict[int, Summary]] = {}
        with progress.task("Forecasting", len(scenarios)) as advance:
            for done, (name, scenario) in enumerate(scenarios.items(), start=1):
                own = by_targets.get(scenario) or self._run_one(name, scenario)
                if not any(row["shortfall"] for row in own.values()):  # or each gives its own warning
                    by_targets[scenario] = own
                self._check(name, scenario, own)
                self._last_year_run = max(self._last_year_run, *own)
                rows |= {(name, year): row for year, row in (self.interim | own).items()}
                advance(done)
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["scenario", "year"])

    def sentences(self) -> list[str]:
        """What was assumed in the years that were run."""
        later = range(self._stock.years[-1] + 1, self._last_year_run + 1)
        own_values = self._projection.biology.own_values_in_words(later)
        return list(assumption_sentences(self._assumptions, self._stock, own_values))

    def _doubts_of_scale(self) -> Iterator[str]:
        stock, means = self._stock, self._projection.biology.means
        if (stock.settings.scaled_years >= stock.catch_years[-1] - _RECENT_YEARS).any():
            scales = stock.fit.estimates.filter(like="catch_scale")
            furthest = scales.iloc[np.abs(np.log(scales)).argmax()]
            yield (
                f"The model takes the catch of {listed(stock.settings.scaled_years)} as misreported, by "
                f"factors of up to {furthest:.3g}. Catches here, targets included, are real removals, and so "
                "not on the scale of a reported catch or a TAC."
            )
        for supplied in self._assumptions.biology:
            usual = means.get(supplied.table, means["stock_weight"]).sum()
            if (
                "weight" in supplied.table
                and not 1 / _OTHER_UNIT < supplied.values.sum() / usual < _OTHER_UNIT
            ):
                yield f"The supplied {supplied.table} is far from the stock's own. Is it in the same unit?"

    def warnings(self) -> Iterator[CodedWarning]:
        """About the scenarios that were run, and the assumptions."""
        yield from (*self._warnings, *self._assumptions.warnings)
        yield from (CodedWarning(Code.DOUBTFUL_SETTING, x) for x in dict.fromkeys(self._doubts_of_scale()))
        if math.isnan(self._stock.fit.derived["ssb"]["se"].iloc[-1]):
            sentence = "The data do not identify the last SSB, so the intervals and the risks are too small."
            yield CodedWarning(Code.NOT_IDENTIFIED, sentence)
        if unknown := self._projection.unknown_covariates():
            sentence = (
                f"The model reads {', '.join(map(str, unknown))}, whose future the forecast does not know. "
                f"The values of {self._projection.last_year.year} are used in every year."
            )
            yield CodedWarning(Code.DATA_FILLED, sentence)
        if unused := sorted({x.year for x in self._assumptions.biology if x.year > self._last_year_run}):
            sentence = (
                f"The biology of {listed(unused)} is not used: the forecast ends in {self._last_year_run}."
            )
            yield CodedWarning(Code.UNUSED_SETTING, sentence)
