"""The short-term forecast of a stock, under several scenarios of fishing."""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssfilter import progress
from ssfilter.engines.options import random_generator
from ssfilter.errors import InputError, check_count
from ssfilter.fisheries.assessment.catch_options import StockForecast, catch_options
from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.fisheries.assessment.projection import HIGHEST_F, ProjectedYear, StockProjection, Target
from ssfilter.fisheries.config.settings import OWN_CURVE
from ssfilter.inference.fit_result import Fit
from ssfilter.results.coded_warnings import Code, CodedWarning

#: For each kind of target, how its scenario's name begins and its greatest value.
_NAMES = {"f": "F =", "multiple": "F x", "catch": "catch ="}
_GREATEST = {"f": HIGHEST_F, "multiple": 100.0, "catch": 1e300}
_USUAL_MULTIPLES = (0, 0.5, 0.75, 1, 1.25, 1.5)
_MOST_NUMBERS = 2e8
Values = float | Sequence[float]


def _target(kind: str, value: Any) -> Target:
    greatest = _GREATEST[kind]
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) and 0 <= float(value) <= greatest):
        rule = "0 or more" if kind == "catch" else f"from 0 to {greatest:g}"
        raise InputError(f"In a forecast, {kind} must be a number, {rule}, and is {value!r}.")
    return Target(kind, float(value))


def _name(target: Target) -> str:
    return f"{_NAMES[target.kind]} {target.value:.10g}"


def _scenarios(**values_by_kind: Values) -> dict[str, Target]:
    targets = [
        _target(kind, value)
        for kind, values in values_by_kind.items()
        for value in np.ravel(np.array(values, dtype=object))
    ]
    return {_name(target): target for target in targets or [Target("multiple", x) for x in _USUAL_MULTIPLES]}


def _interim_target(given: Any) -> Target | None:
    if isinstance(given, bool):
        return Target("multiple", 1.0) if given else None
    if not (isinstance(given, Mapping) and len(given) == 1 and next(iter(given)) in _NAMES):
        raise InputError(
            f'interim must be True, False or one target such as {{"catch": 5000}}, and is {given!r}.'
        )
    ((kind, value),) = given.items()
    return _target(kind, value)


def check_limit(limit: Any) -> None:
    if limit is not None and not (isinstance(limit, numbers.Real) and 0 <= float(limit) < math.inf):
        raise InputError(f"limit must be an SSB of 0 or more, and is {limit!r}.")


def _past_recruits(stock: FittedStock, span: Any) -> np.ndarray:
    years = stock.years
    if not (np.shape(span) == (2,) and span[0] in years and span[1] in years and span[0] <= span[1]):
        raise InputError(
            f"recruit_years must be a first and a last year within {years[0]}-{years[-1]}, and is {span!r}."
        )
    return stock.fit.derived["recruits"]["estimate"].loc[span[0] : span[1]].to_numpy()


@dataclass(frozen=True)
class _Simulation:
    """Runs the scenarios on common random numbers, so that their differences are not Monte Carlo error."""

    projection: StockProjection
    #: The estimated recruits to resample, if they are not to follow the model.
    past_recruits: np.ndarray | None
    limit: float
    seed: int

    def in_year(self, now: ProjectedYear, year: int) -> ProjectedYear:
        """The draws for `year`, from those of the same year or of the one before."""
        if year == now.year:
            return now
        rng = np.random.default_rng([self.seed, year - self.projection.last_year.year])
        draws = now.states.shape[1]
        recruits = None if self.past_recruits is None else rng.choice(self.past_recruits, draws)
        return self.projection.next_year(now, rng, recruits)

    def summary(self, now: ProjectedYear) -> dict[str, float]:
        """One row of `StockForecast.by_year`."""
        quantities = self.projection.quantities(now)
        row: dict[str, float] = {}
        for name, draws in quantities.items():
            median, low, high = np.quantile(draws, [0.5, 0.025, 0.975], method="inverted_cdf")
            row |= {name: median, f"{name}_low": low, f"{name}_high": high}
        row["risk"] = math.nan if math.isnan(row["ssb"]) else (quantities["ssb"] < self.limit).mean()
        row["shortfall"] = 0.0 if now.falls_short is None else now.falls_short.mean()
        return row

    def run(self, scenarios: Mapping[str, Target], interim: Target | None, years: range) -> pd.DataFrame:
        """Each scenario holds for `years`. The table also has any interim year, and the year after."""
        start, interim_rows = self.projection.last_year, {}
        if interim is not None:
            start = self.projection.fished(self.in_year(start, years.start - 1), interim)
            interim_rows[start.year] = self.summary(start)
        start = self.in_year(start, years.start)
        rows: dict[tuple[str, int], dict[str, float]] = {}
        with progress.task("Forecasting", len(scenarios)) as advance:
            for done, (name, target) in enumerate(scenarios.items(), start=1):
                rows |= {(name, year): row for year, row in interim_rows.items()}
                now = start
                for year in years:
                    now = self.projection.fished(now, target)
                    rows[name, year] = self.summary(now)
                    now = self.in_year(now, year + 1)
                rows[name, now.year] = self.summary(now)
                advance(done)
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["scenario", "year"])


def _assumptions(
    stock: FittedStock, first_year: int, interim: Target | None, recruit_years: Any, average_years: int
) -> Iterator[str]:
    last_year, after_catch = stock.years[-1], stock.catch_years[-1] + 1
    if after_catch < first_year:
        gap = f"From {after_catch} until {first_year}"
        yield f"{gap} there are no catch data, and F is the fit's own estimate."
    if interim is not None:
        yield f"{first_year} is fished at {_name(interim)}."
    yield f"Selection, and the F that a multiple applies to, are those of {last_year}."
    if recruit_years is None:
        model = "subclass's own" if stock.settings.recruitment == OWN_CURVE else stock.settings.recruitment
        yield f"Recruits after {last_year} are drawn from the {model} model."
    else:
        yield f"Recruits after {last_year} are drawn from those of {recruit_years[0]}-{recruit_years[1]}."
    if processes := list(dict.fromkeys(x.kind.replace("_", " ") for x in stock.settings.processes)):
        yield f"The fitted process carries on for the {' and the '.join(processes)}."
    yield f"{'Other biology' if processes else 'Biology'} is the mean of the last {average_years} year(s)."
    if len(stock.settings.fishing_fleets) > 1:
        yield f"Every fleet's F is scaled by the same factor, so each keeps its share of {last_year}."


def _warnings(
    fit: Fit, projection: StockProjection, by_year: pd.DataFrame, advice_year: int
) -> Iterator[CodedWarning]:
    shortfalls = by_year["shortfall"][by_year["shortfall"] > 0].reset_index()
    shortfalls.loc[shortfalls["year"] < advice_year, "scenario"] = "the interim catch"
    for row in shortfalls.drop_duplicates("scenario").to_dict("records"):
        yield CodedWarning(
            Code.INFEASIBLE_TARGET,
            f"The stock cannot supply {row['scenario']} in {row['year']} in {100 * row['shortfall']:.3g}% "
            f"of the futures. Those are fished at an fbar of {HIGHEST_F:g}, and give less.",
        )
    if math.isnan(fit.derived["ssb"]["se"].iloc[-1]):
        text = "The data do not identify the last SSB, so the intervals and the risks are too small."
        yield CodedWarning(Code.NOT_IDENTIFIED, text)
    is_undefined = by_year.isna().any(axis=1)
    if is_undefined.any():
        scenario, year = by_year.index[is_undefined][0]
        text = f"The model is undefined (NaN) in some futures, first with {scenario} in {year}."
        yield CodedWarning(Code.UNDEFINED_VALUES, text)
    unknown = projection.unknown_covariates()
    if unknown:
        text = (
            f"The model reads {', '.join(map(str, unknown))}, whose future the forecast does not know. "
            f"The values of {projection.last_year.year} are used in every year."
        )
        yield CodedWarning(Code.DATA_FILLED, text)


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
    """Forecast a stock's catch and SSB under several scenarios of fishing, and tabulate the catch options.

    Each draw of the future has its own parameters, last state and process noise, and follows the fitted
    model's own transition. Selection stays that of the last fitted year, and a target is met in every draw.

    Parameters
    ----------
    fit : Fit
        A converged fit of a `StockModel`.
    f, multiple, catch : float or list of float, optional
        A scenario for each fbar, each multiple of the last fitted F, and each catch in weight. Without any,
        there are six multiples from 0 to 1.5.
    interim : bool or dict, default True
        How to fish in the interim year, which is the first without catch data, or the last fitted one if
        that is later. True is the last F, and a dict is one target, such as ``{"catch": 5000}``. With False,
        the scenarios begin in that year.
    years : int, default 1
        For how long each scenario is held.
    limit : float, optional
        The SSB against which risk is measured. By default it is the lowest estimated.
    recruit_years : (int, int), optional
        A first and a last year whose estimated recruits are resampled. By default recruits follow the model.
    average_years : int, default 5
        The number of last years over which weights, maturity and natural mortality are averaged. Those
        that are processes are forecast with the stock.
    draws : int, default 10000
        The number of futures. Every scenario meets the same ones.
    seed : int, default 0
        For the draws.

    Returns
    -------
    StockForecast
        The catch `options`, every year of each scenario in `by_year`, and the `assumptions`.

    Examples
    --------
    >>> import ssfilter as sf
    >>> model = sf.fisheries.StockModel(sf.fisheries.demo_stock())
    >>> result = sf.fisheries.forecast(sf.fit(model, model.data), f=0, catch=5000)
    >>> result.advice_year, result.options["catch"].round().to_dict()
    (2026, {'F = 0': 0.0, 'catch = 5000': 5000.0})
    """
    stock = FittedStock(fit, "a forecast")
    rng = random_generator(seed)
    scenarios, interim_target = _scenarios(f=f, multiple=multiple, catch=catch), _interim_target(interim)
    check_count("years", years, 1, 100)
    most_draws = int(_MOST_NUMBERS / (years + 20) / stock.settings.ages.size)
    check_count("draws", draws, 100, min(1_000_000, most_draws))
    check_limit(limit)
    assumptions = []
    if limit is None:
        limit = fit.derived["ssb"]["estimate"].min()
        assumptions.append("The limit is the lowest estimated SSB.")
    past_recruits = None if recruit_years is None else _past_recruits(stock, recruit_years)
    first_year = max(int(stock.years[-1]), int(stock.catch_years[-1]) + 1)
    advice_year = first_year if interim_target is None else first_year + 1

    biology = stock.average_biology(average_years) | stock.average_fleet_weights(average_years)
    projection = StockProjection(stock, biology, draws, rng)
    simulation = _Simulation(projection, past_recruits, limit, seed=int(rng.integers(2**62)))
    by_year = simulation.run(scenarios, interim_target, range(advice_year, advice_year + years))
    assumptions += _assumptions(stock, first_year, interim_target, recruit_years, average_years)
    return StockForecast(
        advice_year=advice_year,
        limit=float(limit),
        options=catch_options(by_year, advice_year),
        by_year=by_year,
        assumptions=assumptions,
        warnings=[*_warnings(fit, projection, by_year, advice_year), *stock.warnings],
        _evidence={"fit": fit, "seed": seed},
    )
