"""A fitted stock's long run at given values of fbar: the inputs of `simulation_loop`, and its outcomes."""

import numpy as np
import pandas as pd

from ssfilter.engines.sampling.weights import bind_exponential
from ssfilter.fisheries.assessment.chosen_years import among
from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.fisheries.assessment.per_recruit import inputs_at_age
from ssfilter.fisheries.assessment.recent_biology import RecentBiology
from ssfilter.fisheries.dynamics import spawning_weight
from ssfilter.fisheries.estimates import at_age
from ssfilter.fisheries.msy.equilibrium import FittedRecruitment
from ssfilter.fisheries.msy.recruitment_curves import MODEL, Curves
from ssfilter.fisheries.msy.settings import MsySettings
from ssfilter.fisheries.msy.simulation_loop import Noise, Outcomes, Population, fish

#: A run's years, and how many of the last are kept, as in ICES's eqsim.
YEARS, KEPT_YEARS = 200, 50
#: Near a collapse a stock settles slowly, and one run is cheap.
YEARS_WITHOUT_NOISE = 5000
#: The log residuals of recruits are cut off at so many standard deviations, as in eqsim.
TRIMMED_AT = 3.0
# Where the model's own curve is tabulated, in log SSB from the largest estimate.
_CURVE_GRID = np.linspace(-12.0, 8.0, 100_001)
# Ctrl-C is noticed between calls.
_RUNS_IN_A_CALL = 200


def _population(stock: FittedStock, settings: MsySettings) -> Population:
    biology = RecentBiology(stock, settings.average_years)
    if settings.noise:
        of_biology = [biology.in_year(year) for year in among(settings.average_years, stock.years)]
        of_selection = [pd.Index([year]) for year in settings.selection_years]
    else:
        of_biology, of_selection = [biology.means], [settings.selection_years]
    inputs = [[inputs_at_age(stock, tables, years) for years in of_selection] for tables in of_biology]
    log_ssb = log_recruits = np.zeros(0)
    if MODEL in settings.curves:
        log_ssb = np.log(stock.fit.derived["ssb"]["estimate"].max()) + _CURVE_GRID
        log_recruits = FittedRecruitment(stock, log_ssb.size).log_recruits(log_ssb)
    return Population(
        natural_mortality=np.array([tables["natural_mortality"] for tables in of_biology]),
        spawning_weight=np.array([spawning_weight(tables) for tables in of_biology]),
        f_before_spawning=np.array([tables["f_before_spawning"] for tables in of_biology]),
        selection=np.array([one["selection"] for one in inputs[0]]),
        catch_weight=np.array([[one["catch_weight"] for one in row] for row in inputs]),
        landed_weight=np.array([[one["landed_weight"] for one in row] for row in inputs]),
        first_numbers=np.array(at_age(stock.model, stock.fit)[0].mean()),
        recruit_age=int(stock.settings.ages[0]),
        plus_group=bool(stock.settings.plus_group),
        curve_log_ssb=log_ssb,
        curve_log_recruits=log_recruits,
    )


def _autoregressive(correlation: np.ndarray | float, runs: int, rng: np.random.Generator) -> np.ndarray:
    """By run and year, a stationary AR(1) with a variance of 1."""
    series = rng.standard_normal((YEARS, runs))
    for year in range(1, YEARS):
        series[year] = correlation * series[year - 1] + np.sqrt(1 - correlation**2) * series[year]
    return np.ascontiguousarray(series.T)


def _noise(population: Population, curves: Curves, settings: MsySettings, rng: np.random.Generator) -> Noise:
    if not settings.noise:
        ones, first = np.ones((1, YEARS_WITHOUT_NOISE)), np.zeros((1, YEARS_WITHOUT_NOISE), dtype=np.int64)
        return Noise(ones, ones, first, first)
    runs, persistence = settings.runs, settings.advice_autocorrelation
    residuals = _autoregressive(
        curves.autocorrelation if settings.recruit_autocorrelation else 0.0, runs, rng
    )
    # As in eqsim, the sd that is given is that of one year's error, given the error of the year before.
    advice_sd = settings.advice_sd / np.sqrt(1 - persistence**2)
    return Noise(
        recruits=np.exp(curves.sd[:, None] * residuals.clip(-TRIMMED_AT, TRIMMED_AT)),
        advice=np.exp(advice_sd * _autoregressive(persistence, runs, rng)),
        biology_year=rng.integers(len(population.natural_mortality), size=(runs, YEARS)),
        selection_year=rng.integers(len(population.selection), size=(runs, YEARS)),
    )


class LongRun:
    """The simulated stock, with one run for each of the `curves`.

    `at` fishes it at some values of fbar. Every call meets the same random numbers.
    """

    def __init__(
        self, stock: FittedStock, curves: Curves, settings: MsySettings, rng: np.random.Generator
    ) -> None:
        self._population, self._curves = _population(stock, settings), curves
        self._noise, self._kernel = _noise(self._population, curves, settings, rng), bind_exponential()

    def at(self, fbars: np.ndarray, trigger: float = 0.0, advice_error: bool = True) -> Outcomes:
        noise, runs = self._noise, self._curves.form.size
        if not advice_error:
            noise = noise._replace(advice=np.ones_like(noise.advice))
        outcomes = Outcomes(*np.empty((3, fbars.size, runs, KEPT_YEARS)))
        for first in range(0, runs, _RUNS_IN_A_CALL):
            some = first, min(first + _RUNS_IN_A_CALL, runs)
            fish(self._kernel, self._population, self._curves, noise, fbars, float(trigger), some, outcomes)
        return outcomes
