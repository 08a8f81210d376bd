"""Extended survivors analysis, XSA (Shepherd 1999)."""

import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.errors import InputError, check_count
from ssfilter.fisheries.classical.cohort_analysis import Analysis, analyse, survivors_at
from ssfilter.fisheries.classical.data import CatchData, Span, catch_data
from ssfilter.fisheries.classical.results import ClassicalFit, resampled, trajectories
from ssfilter.fisheries.config.files import Config
from ssfilter.fisheries.data.stock import Stock
from ssfilter.fisheries.dynamics import mean_survival
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text

_TOLERANCE, _SLOW, _MOST_ITERATIONS = 1e-9, 700, 3000


@saved_as("Xsa")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Xsa(ClassicalFit):
    """`survivors` and their `weights` are by the age that they reach in the year after the last.

    `catchability` and its `log_se` are by survey and age, and the log `residuals` by survey, year and age.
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


@dataclass(frozen=True)
class _Settings:
    taper_years: int | None
    taper_power: float
    shrinkage_se: float
    shrinkage_years: int
    shrinkage_ages: int | None
    constant_from: int | None
    least_se: float

    def __post_init__(self) -> None:
        for name in ("taper_years", "shrinkage_years", "shrinkage_ages", "constant_from"):
            if getattr(self, name) is not None or name == "shrinkage_years":
                check_count(
                    name, getattr(self, name), {"taper_years": 3, "constant_from": 0}.get(name, 1), 2000
                )
        for name in ("taper_power", "shrinkage_se", "least_se"):
            if not (isinstance(value := getattr(self, name), numbers.Real) and 1e-6 <= float(value) <= 1e6):
                raise InputError(f"{name} must be a positive number, up to a million, and is {value!r}.")


class _Tuning:
    """Arrays are by survey, year and true age. Cohorts are numbered from the oldest."""

    def __init__(self, data: CatchData, settings: _Settings, logs: np.ndarray) -> None:
        self.data, self.settings, self.logs = data, settings, logs
        (_, years, ages), ago = logs.shape, np.arange(len(data.years))[::-1]
        taper = (
            1 - np.minimum(ago / (settings.taper_years or math.inf), 1) ** settings.taper_power
        ) ** settings.taper_power
        self.time_weights = np.where(np.isnan(logs), 0.0, taper[:, None])
        self.time_weights *= self.time_weights.sum(axis=1, keepdims=True) > 1
        if not self.time_weights.any():
            raise InputError(
                "XSA needs a survey by age in several of the years that count, "
                f"{data.years[taper > 0][0]}-{data.years[-1]}."
            )
        self.cohort = np.arange(years)[:, None] + np.arange(ages)[::-1]
        self.periods = np.array([survey.period for survey in data.surveys]).T[:, :, None, None]
        # An age above the one given takes its catchability, or else that of the nearest that the survey has.
        has, position = self.time_weights.any(axis=1), np.arange(ages)
        is_free = data.ages[:ages] <= (math.inf if settings.constant_from is None else settings.constant_from)
        is_free = has & (is_free | (has.cumsum(axis=1) == 1))
        self.owner = np.maximum.accumulate(np.where(is_free, position, 0), axis=1)

    def _from_here_on(self, values: np.ndarray) -> np.ndarray:
        """Summed along each cohort to its end."""
        totals = values.copy()
        for age in range(values.shape[1] - 2, -1, -1):
            totals[:-1, age] += totals[1:, age + 1]
        return totals

    def _shrunk(self, f: np.ndarray) -> np.ndarray:
        """Each cohort's log survivors at the mean F of earlier years or younger ages, or NaN."""
        settings, oldest, data = self.settings, self.data.oldest, self.data
        count = min(settings.shrinkage_ages or min(5, oldest // 2 + 1), oldest)
        ends = [
            f[:, oldest - count : oldest].mean(axis=1),
            f[:-1][-settings.shrinkage_years :, :oldest].mean(axis=0)[::-1],
        ]
        mean_f = np.concatenate(ends)
        catch, m = (np.append(x[:, oldest], x[-1, :oldest][::-1]) for x in (data.catch, data.mortality))
        with np.errstate(all="ignore"):
            logs = np.log(catch / (mean_f * mean_survival(mean_f + m))) - mean_f - m
        return np.where(np.isfinite(logs), logs, np.nan)

    def analysis(self, log_survivors: np.ndarray) -> Analysis:
        ends, last = np.split(np.exp(log_survivors), [len(self.data.years)])
        return analyse(self.data, last[::-1], ends[:, None], pope=True)

    def step(self, log_survivors: np.ndarray) -> np.ndarray:
        found, ages, w = self.analysis(log_survivors), self.logs.shape[2], self.time_weights
        f, (start, end) = found.f[:, :ages], self.periods
        z = f + self.data.mortality[:, :ages]
        survival = np.exp(-start * z) * mean_survival(np.maximum((end - start) * z, 1e-9))
        ratios = np.nan_to_num(self.logs - np.log(survival * found.numbers[:-1, :ages]))
        total = np.maximum(w.sum(axis=1), 1 + 1e-9)
        self.log_q = np.take_along_axis((w * ratios).sum(axis=1) / total, self.owner, axis=1)
        self.residuals = ratios - self.log_q[:, None]
        variance = (w * self.residuals**2).sum(axis=1) / (total - 1) * (1 + 1 / total)
        self.variance = np.maximum(variance, self.settings.least_se**2)
        weights = w / self.variance[:, None] * np.exp(-self._from_here_on(f))
        shrunk, cohorts = self._shrunk(found.f), self.cohort.ravel()
        #: For each survey and then the shrinkage, its weight in each cohort's survivors.
        self.shares = np.array(
            [
                *(np.bincount(cohorts, own.ravel()) for own in weights),
                np.isfinite(shrunk) / self.settings.shrinkage_se**2,
            ]
        )
        # Carried forward, an index misses the present survivors by just its residual.
        pull = np.bincount(cohorts, (weights * self.residuals).sum(axis=0).ravel())
        pull += self.shares[-1] * np.nan_to_num(shrunk - log_survivors)
        return log_survivors + pull / np.maximum(self.shares.sum(axis=0), 1e-300)


def _log_indices(data: CatchData) -> np.ndarray:
    if not data.surveys:
        raise InputError("XSA needs a survey by age.")
    if late := [x.name for x in data.surveys if x.index.loc[data.years[-1] + 1 :].notna().any(axis=None)]:
        data.warnings.append(
            f"XSA uses no index after the last catch, so {' and '.join(late)} lost the rest."
        )
    seen = [year for x in data.surveys for year in x.index.dropna(how="all").index]
    if seen and max(seen) < data.years[-1]:
        data.warnings.append(f"The surveys end in {max(seen)}, so later years rest mostly on shrinkage.")
    return np.log(
        [x.index.reindex(index=data.years, columns=data.ages[: data.oldest + 1]) for x in data.surveys]
    )


def _tables(tuning: _Tuning, log_survivors: np.ndarray) -> dict[str, Any]:
    data, ages, last = tuning.data, tuning.logs.shape[2], slice(None, len(tuning.data.years) - 2, -1)
    names, reached = [survey.name for survey in data.surveys], data.ages[:ages] + 1
    pairs = pd.MultiIndex.from_product([names, data.ages[:ages]], names=["survey", "age"])
    cells = pd.MultiIndex.from_product([names, data.years, data.ages[:ages]], names=["survey", "year", "age"])
    catchability = {"catchability": np.exp(tuning.log_q).ravel(), "log_se": np.sqrt(tuning.variance).ravel()}
    residuals = {"residual": tuning.residuals.ravel(), "time_weight": tuning.time_weights.ravel()}
    has, shares = np.asarray(tuning.time_weights.any(axis=1)), tuning.shares[:, last]
    return {
        "survivors": pd.DataFrame({"survivors": np.exp(log_survivors[last])}, reached),
        "weights": pd.DataFrame(
            (shares / np.maximum(shares.sum(axis=0), 1e-300)).T, reached, [*names, "shrinkage"]
        ),
        "catchability": pd.DataFrame(catchability, pairs)[has.ravel()],
        "residuals": pd.DataFrame(residuals, cells)[(~np.isnan(tuning.logs) & has[:, None]).ravel()],
    }


def _solve(data: CatchData, settings: _Settings, logs: np.ndarray) -> Xsa:
    tuning, notes = _Tuning(data, settings, logs), []
    ends = data.catch[:, data.oldest] * 2
    here, iterations, change = np.log(np.append(ends, survivors_at(data, 0.4)[-2::-1])), 0, math.inf
    with np.errstate(all="ignore"):
        while change > _TOLERANCE and iterations < _MOST_ITERATIONS:
            before, here, iterations = here, tuning.step(here), iterations + 1
            change = abs(here - before).max()
        found = tuning.analysis(here)
    if not change <= _TOLERANCE:
        notes.append(f"XSA did not converge: its survivors still moved after {iterations} iterations.")
    elif iterations > _SLOW:
        notes.append(
            f"XSA took {iterations} iterations, so little fixes the size of the stock. Hold catchability "
            "constant from some age on, or shrink more."
        )
    if (blind := ~tuning.shares.any(axis=0)).any():
        notes.append(
            f"{blind.sum()} cohort(s) have no index and no last catch, so their numbers are arbitrary."
        )
    residuals = np.where(tuning.time_weights > 0, tuning.residuals, np.nan).transpose(1, 0, 2)

    def again(rng: np.random.Generator) -> Xsa:
        count = np.isfinite(residuals).sum()
        inflation = math.sqrt(count / max(count - tuning.time_weights.any(axis=1).sum() - data.oldest, 1))
        changes = resampled(residuals.reshape(len(residuals), -1), rng, inflation).reshape(residuals.shape)
        return _solve(data, settings, logs + changes.transpose(1, 0, 2))

    return Xsa(
        method="XSA",
        converged=bool(change <= _TOLERANCE),
        iterations=iterations,
        **trajectories(data, found.numbers, found.f),
        **_tables(tuning, here),
        warnings=notes + data.warnings,
        _resampled=again,
    )


def _run(stock: Stock, config: Config, years: Span | None, settings: _Settings, peel: int) -> Xsa:
    data = catch_data(stock, config, years, "xsa", peel)
    return _solve(data, settings, _log_indices(data))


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
    """Ages above `constant_from` have its catchability. Without `taper_years`, all years weigh the same."""
    settings = _Settings(
        taper_years, taper_power, shrinkage_se, shrinkage_years, shrinkage_ages, constant_from, least_se
    )
    run = partial(_run, stock, config, years, settings)
    return replace(run(0), _peeled=run)
