"""Cohort analysis, by Baranov's equation or by Pope's approximation."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssfilter.errors import InputError, choices
from ssfilter.fisheries.classical.backwards import trace_back
from ssfilter.fisheries.classical.data import CatchData, Span, catch_data, checked_span
from ssfilter.fisheries.classical.results import ClassicalFit, trajectories
from ssfilter.fisheries.config.files import Config
from ssfilter.fisheries.data.stock import Stock
from ssfilter.fisheries.dynamics import mean_survival
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text

_EQUATIONS = ("baranov", "pope")


class Analysis(NamedTuple):
    """`numbers` runs a year past the catch. The derivatives are by the logs of the last year's survivors."""

    numbers: np.ndarray
    f: np.ndarray
    by_log_numbers: np.ndarray
    by_f: np.ndarray


def oldest_rule(data: CatchData, ages: Span | None) -> np.ndarray:
    """The weights of the mean that gives F at the oldest true age: by default, over up to four ages below."""
    younger = np.arange(data.oldest)
    chosen = younger >= data.oldest - min(max(data.oldest // 2, 1), 4)
    if ages is not None:
        chosen = checked_span("oldest_f_ages", ages, data.ages[: data.oldest])
    if (idle := ~data.catch[:, younger[chosen]].any(axis=1)).any():
        raise InputError(
            f"The ages that give the oldest its F have no catch in {data.years[int(idle.argmax())]}."
        )
    return chosen / chosen.sum()


def analyse(
    data: CatchData, survivors: np.ndarray, ends: np.ndarray, pope: bool, slopes: bool = False
) -> Analysis:
    """`survivors` are of the last year's true ages but the oldest.

    `ends` is `oldest_rule`'s, or else has each year's survivors of the oldest true age as its one column.
    """
    (years, ages), oldest, count = data.catch.shape, data.oldest, survivors.size * slopes
    numbers, f = np.zeros((years + 1, oldest + 3)), np.zeros((years, ages))
    by_numbers, by_f = np.zeros((*numbers.shape, count)), np.zeros((*f.shape, count))
    numbers[-1, 1 : oldest + 1], by_numbers[-1, 1 : oldest + 1] = survivors, np.eye(oldest)[:, :count]
    if ends.ndim == 2:
        numbers[1:, oldest + 1], ends = ends[:, 0], np.zeros(oldest)
    trace_back(data.catch, data.mortality, pope, oldest, ends, numbers, f, by_numbers, by_f)
    kept = [*range(oldest + 1), oldest + 2][:ages]
    numbers, by_numbers = numbers[:, kept], by_numbers[:, kept]
    if data.plus_group:
        left = numbers[-2, -2:] * np.exp(-f[-1, -2:] - data.mortality[-1, -2:])
        numbers[-1, -1], by_numbers[-1, -1] = (
            left.sum(),
            left / left.sum() @ (by_numbers[-2, -2:] - by_f[-1, -2:]),
        )
    return Analysis(numbers, f, by_numbers, by_f)


def survivors_at(data: CatchData, f: Any) -> np.ndarray:
    """Of the last year's true ages, if they were fished at this F. An age with no catch gets a usual one."""
    catch, m = data.catch[:, : data.oldest + 1], data.mortality[-1, : data.oldest + 1]
    usual = catch.mean(axis=0) + 1e-6 * catch.mean()
    return np.where(catch[-1] > 0, catch[-1], usual) / (f * mean_survival(f + m)) * np.exp(-f - m)


@saved_as("CohortAnalysis")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CohortAnalysis(ClassicalFit):
    """`year_classes` splits each one's first numbers into what its catches and its survivors explain."""

    year_classes: pd.DataFrame

    def _details(self) -> Iterator[str]:
        yield table_text(self.year_classes.tail(10))


def _year_classes(data: CatchData, numbers: np.ndarray, f: np.ndarray) -> pd.DataFrame:
    """By Pope's form the split is exact. Under Baranov's equation, the catches are given the remainder."""
    rows, last = {}, len(data.years) - 1
    for year, age in [*((0, age) for age in range(data.oldest, 0, -1)), *((t, 0) for t in range(last + 1))]:
        steps = np.arange(min(last - year, data.oldest - age) + 1)
        from_survivors = numbers[year, age] * np.exp(-f[year + steps, age + steps].sum())
        first = numbers[year, age]
        rows[data.years[year] - data.ages[age]] = (
            data.ages[age],
            first,
            first - from_survivors,
            from_survivors,
        )
    columns = ["first_age", "numbers", "from_catches", "from_survivors"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("year_class")


def cohort_analysis(
    stock: Stock,
    last_f: Any,
    *,
    oldest_f_ages: Span | None = None,
    equation: str = "baranov",
    years: Span | None = None,
    config: Config = None,
) -> CohortAnalysis:
    """From an assumed F in the last year: one number, or one for each age below the oldest true one."""
    if equation not in _EQUATIONS:
        raise InputError(f"There is no equation {equation!r}. {choices(str(equation), _EQUATIONS)}")
    data, f = catch_data(stock, config, years, "cohort_analysis"), np.array(last_f)
    if f.dtype.kind not in "fi" or f.shape not in ((), (data.oldest,)) or not ((f > 0) & (f < 20)).all():
        raise InputError(f"last_f must be a positive number, or {data.oldest} such, and is {last_f!r}.")
    f = np.append(np.broadcast_to(f, data.oldest), 1.0)
    survivors = survivors_at(data, f)
    if equation == "pope":
        m = data.mortality[-1, : data.oldest + 1]
        survivors *= np.exp(m / 2) * f * mean_survival(f + m) / -np.expm1(-f)
    if (empty := data.catch[-1, : data.oldest] == 0).any():
        data.warnings.append(
            f"Age {data.ages[empty.argmax()]} has no catch in the last year, so its numbers are only what "
            "that F would mean with its mean catch."
        )
    found = analyse(data, survivors[:-1], oldest_rule(data, oldest_f_ages), equation == "pope")
    return CohortAnalysis(
        method="cohort analysis",
        converged=True,
        **trajectories(data, found.numbers, found.f),
        year_classes=_year_classes(data, found.numbers, found.f),
        warnings=data.warnings,
    )
