"""Extended survivors analysis, XSA (Shepherd 1999).

It repeats three steps until the survivors settle. A VPA by Pope's approximation gives the numbers. Each
survey's catchability at an age is the mean ratio of its index to those. Each cohort's survivors become a
weighted mean of what its indices imply, and of what a mean F implies, which is called *shrinkage*.

Arrays of indices are by survey, year and true age. Arrays by cohort begin with the oldest: first those that
reach the oldest true age, by year, and then the younger ones of the last year.
"""

import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssfilter import tolerances
from ssfilter.errors import InputError, check_count
from ssfilter.fisheries.classical.catch_at_age import CatchAtAge, catch_at_age
from ssfilter.fisheries.classical.resampling import bootstrap_shifts
from ssfilter.fisheries.classical.results import ClassicalFit, population_tables
from ssfilter.fisheries.classical.vpa import STARTING_F, Vpa, survivors_at, vpa
from ssfilter.fisheries.config.files import Config
from ssfilter.fisheries.data.by_age import MOST_YEARS, Span
from ssfilter.fisheries.data.stock import Stock
from ssfilter.fisheries.dynamics import mean_survival
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text

_MOST_ITERATIONS = 3000
# Convergence that takes more iterations than this gets a warning.
_SLOW_ITERATIONS = 700
_MOST_DEFAULT_SHRINKAGE_AGES = 5
# These keep 0 / 0 from a survey that takes no time, an age with no index, and a cohort with no weight.
_LEAST_SURVEY_Z = 1e-9
_LEAST_TOTAL_TIME_WEIGHT = 1 + 1e-9
_LEAST_TOTAL_WEIGHT = 1e-300


@saved_as("Xsa")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Xsa(ClassicalFit):
    """What `xsa` returns.

    Attributes
    ----------
    iterations : int
        How many it took.
    survivors : DataFrame
        The numbers at the start of the year after the last, by their age then.
    weights : DataFrame
        For the same ages, the share that each survey and the shrinkage have in the estimate.
    catchability : DataFrame
        By survey and age, with `log_se`, the standard error of log numbers estimated from one index.
    residuals : DataFrame
        By survey, year and age, the `residual` of the log index and its `time_weight`.
    """

    iterations: int
    survivors: pd.DataFrame
    weights: pd.DataFrame
    catchability: pd.DataFrame
    residuals: pd.DataFrame

    def _details(self) -> Iterator[str]:
        both = pd.concat([self.survivors, self.weights], axis=1)
        yield f"Survivors, and each source's share of their weight\n{table_text(both, 3)}"
        yield table_text(self.catchability, 3)


@dataclass(frozen=True, kw_only=True)
class _Options:
    """The arguments of `xsa`, checked."""

    taper_years: int | None
    taper_power: float
    shrinkage_se: float
    shrinkage_years: int
    shrinkage_ages: int | None
    constant_from: int | None
    least_se: float

    def __post_init__(self) -> None:
        if self.taper_years is not None:
            check_count("taper_years", self.taper_years, 3, MOST_YEARS)
        check_count("shrinkage_years", self.shrinkage_years, 1, MOST_YEARS)
        if self.shrinkage_ages is not None:
            check_count("shrinkage_ages", self.shrinkage_ages, 1, MOST_YEARS)
        if self.constant_from is not None:
            check_count("constant_from", self.constant_from, 0, MOST_YEARS)
        for name in ("taper_power", "shrinkage_se", "least_se"):
            value = getattr(self, name)
            if not (isinstance(value, numbers.Real) and 1e-6 <= float(value) <= 1e6):
                raise InputError(f"{name} must be a positive number, up to a million, and is {value!r}.")


class _Iteration(NamedTuple):
    #: By cohort, the new estimates.
    log_survivors: np.ndarray
    #: By survey and age. The variance is that of log numbers estimated from one index.
    log_catchability: np.ndarray
    variance: np.ndarray
    #: Of the log indices.
    residuals: np.ndarray
    #: The weight of each survey, and last of the shrinkage, in each cohort's estimate.
    source_weights: np.ndarray


def _time_weights(data: CatchAtAge, options: _Options, log_indices: np.ndarray) -> np.ndarray:
    """The weight of each index: (1 - (years ago / taper_years)^p)^p, or 0 if it is missing."""
    years_ago, power = np.arange(len(data.years))[::-1], options.taper_power
    taper = (1 - np.minimum(years_ago / (options.taper_years or math.inf), 1) ** power) ** power
    weights = np.where(np.isnan(log_indices), 0.0, taper[:, None])
    # A survey's age whose weights add up to 1 or less has no degrees of freedom for its variance.
    weights *= weights.sum(axis=1, keepdims=True) > 1
    if not weights.any():
        raise InputError(
            "XSA needs a survey by age in several of the years that count, "
            f"{data.years[taper > 0][0]}-{data.years[-1]}."
        )
    return weights


def _catchability_ages(has_age: np.ndarray, ages: pd.Index, constant_from: int | None) -> np.ndarray:
    """By survey and age, the position of the age whose catchability it has.

    An age above `constant_from` has that age's, or if the survey lacks it, that of its nearest younger one.
    A survey's first age always has its own.
    """
    is_below_plateau = ages <= (math.inf if constant_from is None else constant_from)
    has_own = has_age & (is_below_plateau | (has_age.cumsum(axis=1) == 1))
    return np.maximum.accumulate(np.where(has_own, np.arange(len(ages)), 0), axis=1)


def _cumulative_f(f: np.ndarray) -> np.ndarray:
    """By year and age, the sum of F from there until the cohort leaves the data."""
    totals = f.copy()
    for age in reversed(range(f.shape[1] - 1)):
        totals[:-1, age] += totals[1:, age + 1]
    return totals


class _Tuning:
    """The parts of XSA that stay the same in every iteration, and the iteration itself."""

    def __init__(self, data: CatchAtAge, options: _Options, log_indices: np.ndarray) -> None:
        self.data, self.options, self.log_indices = data, options, log_indices
        self.true_ages = data.ages[: data.oldest + 1]
        self.time_weights = _time_weights(data, options, log_indices)
        #: By survey and age, whether any index has weight.
        self.has_age = np.asarray(self.time_weights.any(axis=1))
        self._catchability_ages = _catchability_ages(self.has_age, self.true_ages, options.constant_from)
        #: The cohort of each year and age, flattened.
        self._cohorts = (np.arange(len(data.years))[:, None] + np.arange(len(self.true_ages))[::-1]).ravel()
        self._starts, self._ends = np.array([survey.period for survey in data.surveys]).T[:, :, None, None]

    def population(self, log_survivors: np.ndarray) -> Vpa:
        of_oldest_age, of_last_year = np.split(np.exp(log_survivors), [len(self.data.years)])
        return vpa(self.data, of_last_year[::-1], oldest_survivors=of_oldest_age, pope=True)

    def _at_cohort_ends(self, table: np.ndarray) -> np.ndarray:
        """By cohort, the value of a table in its last year and age."""
        return np.append(table[:, self.data.oldest], table[-1, : self.data.oldest][::-1])

    def _shrinkage_estimates(self, f: np.ndarray) -> np.ndarray:
        """By cohort, the log survivors that its last catch implies at a mean F. NaN if it had no catch.

        At the oldest true age that mean is over younger ages, and otherwise over earlier years.
        """
        options, oldest = self.options, self.data.oldest
        age_count = min(options.shrinkage_ages or min(_MOST_DEFAULT_SHRINKAGE_AGES, oldest // 2 + 1), oldest)
        over_ages = f[:, oldest - age_count : oldest].mean(axis=1)
        over_years = f[:-1][-options.shrinkage_years :, :oldest].mean(axis=0)
        mean_f = np.concatenate([over_ages, over_years[::-1]])
        catch, m = self._at_cohort_ends(self.data.catch), self._at_cohort_ends(self.data.mortality)
        with np.errstate(all="ignore"):
            logs = np.log(catch / (mean_f * mean_survival(mean_f + m))) - mean_f - m
        return np.where(np.isfinite(logs), logs, np.nan)

    def iterate(self, log_survivors: np.ndarray) -> _Iteration:
        population, age_count = self.population(log_survivors), len(self.true_ages)
        numbers, f = population.numbers[:-1, :age_count], population.f[:, :age_count]
        z = f + self.data.mortality[:, :age_count]

        # Catchability, from the mean numbers during each survey's period.
        z_during_survey = np.maximum((self._ends - self._starts) * z, _LEAST_SURVEY_Z)
        survival = np.exp(-self._starts * z) * mean_survival(z_during_survey)
        log_ratios = np.nan_to_num(self.log_indices - np.log(survival * numbers))
        total = np.maximum(self.time_weights.sum(axis=1), _LEAST_TOTAL_TIME_WEIGHT)
        mean_ratios = (self.time_weights * log_ratios).sum(axis=1) / total
        log_catchability = np.take_along_axis(mean_ratios, self._catchability_ages, axis=1)
        residuals = log_ratios - log_catchability[:, None]
        variance = (self.time_weights * residuals**2).sum(axis=1) / (total - 1) * (1 + 1 / total)
        variance = np.maximum(variance, self.options.least_se**2)

        # An index says less of the survivors, the more of its cohort is caught afterwards.
        index_weights = self.time_weights / variance[:, None] * np.exp(-_cumulative_f(f))
        survey_weights = [np.bincount(self._cohorts, weights.ravel()) for weights in index_weights]
        shrinkage_estimates = self._shrinkage_estimates(population.f)
        shrinkage_weights = np.isfinite(shrinkage_estimates) / self.options.shrinkage_se**2
        source_weights = np.array([*survey_weights, shrinkage_weights])

        # The log survivors that an index implies differ from the present ones by just its residual.
        weighted_change = np.bincount(self._cohorts, (index_weights * residuals).sum(axis=0).ravel())
        weighted_change += shrinkage_weights * np.nan_to_num(shrinkage_estimates - log_survivors)
        change = weighted_change / np.maximum(source_weights.sum(axis=0), _LEAST_TOTAL_WEIGHT)
        return _Iteration(log_survivors + change, log_catchability, variance, residuals, source_weights)


def _log_indices(data: CatchAtAge) -> np.ndarray:
    """The log indices in the years with catches. Warnings about other years are added to the data's."""
    if not data.surveys:
        raise InputError("XSA needs a survey by age.")
    last_year = data.years[-1]
    if late := [x.name for x in data.surveys if x.index.loc[last_year + 1 :].notna().any(axis=None)]:
        text = f"XSA uses no index after the last catch, so {' and '.join(late)} lost the rest."
        data.warnings.append(CodedWarning(Code.DATA_DROPPED, text))
    surveyed = [year for survey in data.surveys for year in survey.index.dropna(how="all").index]
    if surveyed and max(surveyed) < last_year:
        text = f"The surveys end in {max(surveyed)}, so later years rest mostly on shrinkage."
        data.warnings.append(CodedWarning(Code.DATA_MISSING, text))
    true_ages = data.ages[: data.oldest + 1]
    return np.log([survey.index.reindex(index=data.years, columns=true_ages) for survey in data.surveys])


def _tuning_tables(tuning: _Tuning, last: _Iteration) -> dict[str, Any]:
    """The fields that only an `Xsa` has."""
    years, ages, names = tuning.data.years, tuning.true_ages, [survey.name for survey in tuning.data.surveys]
    # The cohorts that are at a true age in the last year, from the youngest.
    survivors = np.exp(last.log_survivors[len(years) - 1 :][::-1])
    weights = last.source_weights[:, len(years) - 1 :][:, ::-1]
    shares = weights / np.maximum(weights.sum(axis=0), _LEAST_TOTAL_WEIGHT)
    catchability = pd.DataFrame(
        {"catchability": np.exp(last.log_catchability).ravel(), "log_se": np.sqrt(last.variance).ravel()},
        pd.MultiIndex.from_product([names, ages], names=["survey", "age"]),
    )
    residuals = pd.DataFrame(
        {"residual": last.residuals.ravel(), "time_weight": tuning.time_weights.ravel()},
        pd.MultiIndex.from_product([names, years, ages], names=["survey", "year", "age"]),
    )
    has_residual = ~np.isnan(tuning.log_indices) & tuning.has_age[:, None]
    return {
        "survivors": pd.DataFrame({"survivors": survivors}, ages + 1),
        "weights": pd.DataFrame(shares.T, ages + 1, [*names, "shrinkage"]),
        "catchability": catchability[tuning.has_age.ravel()],
        "residuals": residuals[has_residual.ravel()],
    }


def _iteration_warnings(converged: bool, iterations: int, last: _Iteration) -> Iterator[CodedWarning]:
    if not converged:
        text = f"XSA did not converge: its survivors still moved after {iterations} iterations."
        yield CodedWarning(Code.NOT_CONVERGED, text)
    elif iterations > _SLOW_ITERATIONS:
        text = (
            f"XSA took {iterations} iterations, so little fixes the size of the stock. Hold catchability "
            "constant from some age on, or shrink more."
        )
        yield CodedWarning(Code.NOT_IDENTIFIED, text)
    if uninformed := (~last.source_weights.any(axis=0)).sum():
        text = f"{uninformed} cohort(s) have no index and no last catch, so their numbers are arbitrary."
        yield CodedWarning(Code.NOT_IDENTIFIED, text)


def _refit_resampled(tuning: _Tuning, residuals: np.ndarray, rng: np.random.Generator) -> Xsa:
    """One bootstrap replicate. Each survey's age is a series."""
    by_year = np.where(tuning.time_weights > 0, residuals, np.nan).transpose(1, 0, 2)
    count = np.isfinite(by_year).sum()
    parameter_count = tuning.has_age.sum() + tuning.data.oldest
    inflation = math.sqrt(count / max(count - parameter_count, 1))
    shifts = bootstrap_shifts(by_year.reshape(len(by_year), -1), rng, inflation).reshape(by_year.shape)
    return _solve(tuning.data, tuning.options, tuning.log_indices + shifts.transpose(1, 0, 2))


def _solve(data: CatchAtAge, options: _Options, log_indices: np.ndarray) -> Xsa:
    tuning = _Tuning(data, options, log_indices)
    # A rough start: the oldest true age leaves twice its catch.
    of_last_year = survivors_at(data, STARTING_F)[:-1]
    log_survivors = np.log(np.append(data.catch[:, data.oldest] * 2, of_last_year[::-1]))
    iterations, change = 0, math.inf
    with np.errstate(all="ignore"):
        while change > tolerances.XSA_CHANGE and iterations < _MOST_ITERATIONS:
            last = tuning.iterate(log_survivors)
            change = abs(last.log_survivors - log_survivors).max()
            log_survivors = last.log_survivors
            iterations += 1
        population = tuning.population(log_survivors)
    converged = bool(change <= tolerances.XSA_CHANGE)
    return Xsa(
        method="XSA",
        converged=converged,
        iterations=iterations,
        **population_tables(data, population.numbers, population.f),
        **_tuning_tables(tuning, last),
        warnings=[*_iteration_warnings(converged, iterations, last), *data.warnings],
        _resampled=partial(_refit_resampled, tuning, last.residuals),
    )


def _fit_peel(stock: Stock, config: Config, years: Span | None, options: _Options, peel: int) -> Xsa:
    data = catch_at_age(stock, config, years, "xsa", peel)
    return _solve(data, options, _log_indices(data))


def xsa(
    stock: Stock,
    *,
    taper_years: int | None = 20,
    taper_power: float = 3,
    shrinkage_se: float = 0.5,
    shrinkage_years: int = 5,
    shrinkage_ages: int | None = None,
    constant_from: int | None = None,
    least_se: float = 0.3,
    years: Span | None = None,
    config: Config = None,
) -> Xsa:
    """Extended survivors analysis, XSA (Shepherd 1999): a VPA that is tuned to surveys by age.

    It takes the catch as exact, and uses no index after the last catch. Only `bootstrap` gives it errors.

    Parameters
    ----------
    stock : Stock
        It needs a catch in every year, and a survey by age.
    taper_years : int or None, default 20
        An index has the weight (1 - (years ago / taper_years)^p)^p. With None, all years weigh the same.
    taper_power : float, default 3
        That p.
    shrinkage_se : float, default 0.5
        Each cohort's survivors are shrunk towards those that a mean F implies. This is the standard error
        given to that estimate, on the log scale, so a larger one shrinks less.
    shrinkage_years : int, default 5
        For the last year's cohorts, the mean F is that of the same age in this many earlier years.
    shrinkage_ages : int, optional
        At the oldest true age, it is that of this many younger ages. By default about half, and at most 5.
    constant_from : int, optional
        The age whose catchability all older ages have. By default each has its own.
    least_se : float, default 0.3
        The least that the standard error of a log index is taken to be.
    years : (int, int), optional
        The first and last year of catches to use.
    config : str, path or dict, optional
        As for `StockModel`. It gives the ages, the plus groups and the ages of fbar.

    Returns
    -------
    ClassicalFit
        It also has the `survivors`, each source's share of their `weights`, the `catchability`, the
        `residuals` and the number of `iterations`.

    Examples
    --------
    >>> import ssfilter as sf
    >>> fit = sf.fisheries.xsa(sf.fisheries.demo_stock(), constant_from=4)
    >>> fit.converged, fit.weights.columns.tolist()
    (True, ['spring', 'autumn', 'shrinkage'])
    """
    options = _Options(
        taper_years=taper_years,
        taper_power=taper_power,
        shrinkage_se=shrinkage_se,
        shrinkage_years=shrinkage_years,
        shrinkage_ages=shrinkage_ages,
        constant_from=constant_from,
        least_se=least_se,
    )
    fit_peel = partial(_fit_peel, stock, config, years, options)
    return replace(fit_peel(0), _peeled=fit_peel)
