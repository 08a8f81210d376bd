"""A short-term forecast, and the table of catch options."""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ssfilter import progress
from ssfilter.engines.options import EngineOptions
from ssfilter.errors import InputError, check_count
from ssfilter.fisheries.assessment.fitted_stock import Assessment
from ssfilter.fisheries.assessment.projection import HIGHEST_F, Futures, Projection, Target
from ssfilter.inference.fit_result import Fit
from ssfilter.results import text
from ssfilter.results.base import Result
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text

_KINDS = ("f", "multiple", "catch")
_USUAL_MULTIPLES = (0, 0.5, 0.75, 1, 1.25, 1.5)
_MOST_NUMBERS = 2e8
Values = float | Sequence[float]


@saved_as("StockForecast")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StockForecast(Result):
    """Medians, with 95% intervals. `risk` is the chance that SSB is below `limit`.

    `options` has a row for each scenario: the fishery of `advice_year`, and the SSB of the year after.
    `shortfall` is the chance that the stock cannot supply the catch. `by_year` has every year of each.
    """

    advice_year: int
    limit: float
    options: pd.DataFrame
    by_year: pd.DataFrame
    assumptions: list[str]

    def _blocks(self) -> Iterator[str]:
        options, year = self.options.drop(columns=["catch_low", "catch_high", "feasible"]), self.advice_year
        if np.allclose(options["catch"], options["landings"]):
            options = options.drop(columns="landings")
        if not options["shortfall"].any():
            options = options.drop(columns="shortfall")
        options.index = options.index + np.where(self.options["feasible"], "", " (not feasible)")
        yield (
            f"Catch options for {year}, with SSB in {year + 1} and the risk that it is below "
            f"{text.number(self.limit)}\n{table_text(options.rename_axis('scenario'), 3)}"
        )
        shown = self.by_year[["recruits", "ssb", "ssb_low", "ssb_high", "fbar", "catch", "risk"]]
        if (years := shown.index.get_level_values("year")).max() > year + 1:
            yield table_text(shown, 3)
        elif years.min() < year:
            yield f"Before that\n{table_text(shown.iloc[:1].droplevel('scenario'), 3)}"
        yield "\n".join(map(text.paragraph, self.assumptions))


def _target(kind: str, value: Any) -> Target:
    most = {"f": HIGHEST_F, "multiple": 100.0}.get(kind, 1e300)
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) and 0 <= float(value) <= most):
        rule = "0 or more" if kind == "catch" else f"from 0 to {most:g}"
        raise InputError(f"In a forecast, {kind} must be a number, {rule}, and is {value!r}.")
    return Target(kind, float(value))


def check_limit(limit: Any) -> None:
    if limit is not None and not (isinstance(limit, numbers.Real) and 0 <= float(limit) < math.inf):
        raise InputError(f"limit must be an SSB of 0 or more, and is {limit!r}.")


def _name(target: Target) -> str:
    return {"f": "F = {:.10g}", "multiple": "F x {:.10g}", "catch": "catch = {:.10g}"}[target.kind].format(
        target.value
    )


def _interim(given: Any) -> Target | None:
    if isinstance(given, bool):
        return Target("multiple", 1.0) if given else None
    if not (isinstance(given, Mapping) and len(given) == 1 and next(iter(given)) in _KINDS):
        raise InputError(
            f'interim must be True, False or one target such as {{"catch": 5000}}, and is {given!r}.'
        )
    return _target(*next(iter(given.items())))


def _past_recruits(assessment: Assessment, span: Any) -> np.ndarray:
    recruits, years = assessment.fit.derived["recruits"]["estimate"], assessment.years
    if not (np.shape(span) == (2,) and span[0] in years and span[1] in years and span[0] <= span[1]):
        raise InputError(
            f"recruit_years must be a first and a last year within {years[0]}-{years[-1]}, and is {span!r}."
        )
    return recruits.loc[span[0] : span[1]].to_numpy()


def _summary(now: Futures, short: np.ndarray, fbar_ages: np.ndarray, limit: float) -> dict[str, float]:
    ssb, row = now.spawners().sum(axis=1), dict[str, float]()
    drawn = {"recruits": np.exp(now.log_n[:, 0]), "ssb": ssb, "fbar": now.f[:, fbar_ages].mean(axis=1)}
    drawn |= {"catch": now.weight_caught(), "landings": now.weight_caught("landed_weight")}
    for name, draws in drawn.items():
        quantiles = np.quantile(draws, [0.5, 0.025, 0.975], method="inverted_cdf")
        row |= dict(zip((name, f"{name}_low", f"{name}_high"), quantiles, strict=True))
    return row | {"risk": (ssb < limit).mean(), "shortfall": short.mean()}


def _options(by_year: pd.DataFrame, year: int) -> pd.DataFrame:
    during, after = (pd.DataFrame(by_year.xs(y, level="year")) for y in (year, year + 1))
    table = during[["fbar", "catch", "catch_low", "catch_high", "landings"]].join(
        after[["ssb", "ssb_low", "ssb_high"]]
    )
    table = table.assign(ssb_change=after["ssb"] / during["ssb"] - 1, risk=after["risk"])
    return table.assign(shortfall=during["shortfall"], feasible=during["shortfall"] < 0.5)


def _shortfalls(by_year: pd.DataFrame, advice_year: int) -> Iterator[str]:
    short = by_year["shortfall"][by_year["shortfall"] > 0].reset_index()
    short.loc[short["year"] < advice_year, "scenario"] = "the interim catch"
    for row in short.drop_duplicates("scenario").to_dict("records"):
        yield (
            f"The stock cannot supply {row['scenario']} in {row['year']} in {100 * row['shortfall']:.3g}% "
            f"of the futures. Those are fished at an fbar of {HIGHEST_F:g}, and give less."
        )


def forecast(
    fit: Fit,
    *,
    f: Values = (),
    multiple: Values = (),
    catch: Values = (),
    interim: Mapping[str, float] | bool = True,
    years: int = 1,
    limit: float | None = None,
    recruit_years: tuple[int, int] | None = None,
    average_years: int = 5,
    draws: int = 10_000,
    seed: int = 0,
) -> StockForecast:
    """A scenario for each fbar, each multiple of the last fitted F, and each catch, held for `years`.

    The first year without catch data comes before them. It is fished at the last F, or at an `interim`
    target such as {"catch": 5000}; with False, the scenarios begin there. `limit` is an SSB, by default the
    lowest estimated. Recruits follow the model, or are resampled from a span of `recruit_years`.
    """
    assessment, rng = Assessment(fit, "a forecast"), np.random.default_rng(EngineOptions(seed=seed).seed)
    given = zip(_KINDS, (f, multiple, catch), strict=True)
    targets = [_target(kind, x) for kind, values in given for x in np.ravel(np.array(values, dtype=object))]
    scenarios = {_name(x): x for x in targets or (Target("multiple", x) for x in _USUAL_MULTIPLES)}
    first_target, settings, last = _interim(interim), assessment.settings, int(assessment.years[-1])
    check_count("years", years, 1, 100)
    check_count("draws", draws, 100, min(1_000_000, int(_MOST_NUMBERS / (years + 20) / settings.ages.size)))
    check_limit(limit)
    said = []
    if limit is None:
        limit = fit.derived["ssb"]["estimate"].min()
        said.append("The limit is the lowest estimated SSB.")
    past = None if recruit_years is None else _past_recruits(assessment, recruit_years)
    average, projection = assessment.average_biology(average_years), Projection(assessment, draws, rng)
    first = max(last, int(assessment.observed_years(0)[-1]) + 1)
    advice_year = first + (first_target is not None)
    # Every scenario meets the same futures, so that their differences are not noise.
    luck = {
        year: (projection.noise(rng), None if past is None else rng.choice(past, draws))
        for year in range(last + 1, advice_year + years + 1)
    }
    start, rows = replace(projection.last_year, biology=average | dict(projection.last_year.biology)), {}
    with progress.task("Forecasting", len(scenarios)) as advance:
        for done, (name, target) in enumerate(scenarios.items()):
            now = start
            for year in range(first, advice_year + years + 1):
                now, short = (
                    projection.next_year(now, average, *luck[year]) if year > last else now,
                    np.zeros(1),
                )
                if year < advice_year + years:
                    now, short = projection.fished(
                        now, first_target if first_target and year == first else target
                    )
                rows[name, year] = _summary(now, short, settings.fbar_ages, limit)
            advance(done + 1)
    by_year = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["scenario", "year"])
    source = (
        f"the {settings.recruitment} model"
        if recruit_years is None
        else "those of {}-{}".format(*recruit_years)
    )
    if (uncaught := int(assessment.observed_years(0)[-1]) + 1) < first:
        said.append(
            f"From {uncaught} until {first} there are no catch data, and F is the fit's own estimate."
        )
    said += [f"{first} is fished at {_name(first_target)}."] if first_target else []
    said += [
        f"Selection, and the F that a multiple applies to, are those of {last}.",
        f"Recruits after {last} are drawn from {source}.",
        f"Biology is the mean of the last {average_years} year(s).",
    ]
    notes = list(_shortfalls(by_year, advice_year))
    if math.isnan(fit.derived["ssb"]["se"].iloc[-1]):
        notes.append("The data do not identify the last SSB, so the intervals and the risks are too small.")
    return StockForecast(
        advice_year=advice_year,
        limit=float(limit),
        options=_options(by_year, advice_year),
        by_year=by_year,
        assumptions=said,
        warnings=notes + assessment.warnings,
        _evidence={"fit": fit, "seed": seed},
    )
