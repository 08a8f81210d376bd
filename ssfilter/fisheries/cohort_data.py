"""Cohorts' catches and indices, with a row for each year and a column for each slot of the state.

From a table, a slot is one cohort. From a stock it is an age, and the cohorts move through the slots.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssfilter.data.origin import row_place
from ssfilter.data.table import as_frame, match_column
from ssfilter.data.times import plain
from ssfilter.errors import InputError, choices
from ssfilter.fisheries.data.by_age import MOST_YEARS, as_year, listed, span
from ssfilter.fisheries.data.stock import Stock
from ssfilter.io.columns import numbers_in

_MOST_COHORTS = 100


@dataclass(frozen=True)
class Cohorts:
    years: pd.Index
    slots: list[str]
    #: Whether a cohort moves on a slot each year.
    ageing: bool
    catch: np.ndarray
    #: For each survey, the log index by year and slot.
    log_indices: dict[str, np.ndarray]
    #: Each cohort's name, and the row and the slot at which it enters.
    entries: dict[str, tuple[int, int]]
    warnings: list[str]

    def course(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A cohort's rows and slots."""
        row, slot = self.entries[name]
        steps = np.arange(min(len(self.years) - row, len(self.slots) - slot if self.ageing else MOST_YEARS))
        return row + steps, slot + steps * self.ageing


def _logs(name: str, values: np.ndarray, warnings: list[str]) -> np.ndarray:
    if dropped := int((values <= 0).sum()):
        warnings.append(f"In {name}, {dropped} value(s) are zero or negative, and count as missing.")
    return np.log(np.where(values > 0, values, np.nan))


def _finished(cohorts: Cohorts) -> Cohorts:
    """Only cohorts that a survey sees, and only the catches that come before their last index."""
    seen, needed = np.zeros(cohorts.catch.shape, dtype=bool), np.zeros(cohorts.catch.shape, dtype=bool)
    for name, logs in list(cohorts.log_indices.items()):
        seen |= ~np.isnan(logs)
        if np.isnan(logs).all():
            del cohorts.log_indices[name]
            cohorts.warnings.append(f"{name} has no index to use, and was left out.")
    unseen = [name for name in cohorts.entries if not seen[cohorts.course(name)].any()]
    for name in unseen:
        del cohorts.entries[name]
    if not cohorts.entries:
        raise InputError("No cohort has a positive index.")
    if unseen:
        cohorts.warnings.append(
            f"{len(unseen)} cohort(s), first {unseen[0]}, have no index, and were left out."
        )
    for rows, slots in map(cohorts.course, cohorts.entries):
        last = np.flatnonzero(seen[rows, slots])[-1]
        needed[rows[:last], slots[:last]] = True
    if (gaps := needed & ~(cohorts.catch >= 0)).any():
        years = listed(cohorts.years.to_numpy()[gaps.any(axis=1)])
        cohorts.warnings.append(f"{gaps.sum()} catch(es) are missing, in {years}, and count as zero.")
    cohorts.catch[~needed | gaps] = 0.0
    return cohorts


def from_stock(stock: Stock, ages: tuple[int, int] | None) -> Cohorts:
    """The catch's oldest age is taken to be a plus group, which no cohort enters."""
    warnings, own = list(stock.warnings), stock.catch.columns.to_numpy()[:-1]
    own = own if ages is None else own[(own >= ages[0]) & (own <= ages[1])]
    surveys = [survey for survey in stock.surveys if survey.index.columns.isin(own).any()]
    if own.size < 2 or not surveys:
        raise InputError("Mortality needs a survey by age, and two ages or more below the plus group.")
    if others := [survey.name for survey in stock.surveys if survey not in surveys]:
        warnings.append(f"{' and '.join(others)} has none of the ages {listed(own)}, and was left out.")
    years = span(min(x.index.index[0] for x in surveys), max(x.index.index[-1] for x in surveys), "year")
    logs = {
        survey.name: _logs(survey.name, survey.index.reindex(index=years, columns=own).to_numpy(), warnings)
        for survey in surveys
    }
    places = [(0, slot) for slot in range(own.size - 1, 0, -1)] + [(row, 0) for row in range(len(years))]
    entries = {str(years[row] - own[slot]): (row, slot) for row, slot in places}
    catch = stock.catch.reindex(index=years, columns=own).to_numpy(copy=True)
    return _finished(Cohorts(years, list(map(str, own)), True, catch, logs, entries, warnings))


def _column(frame: pd.DataFrame, name: str) -> Hashable:
    if (found := match_column(frame, name)) is None:
        raise InputError(
            f"The table needs the columns year, cohort and catch, and one for each survey. "
            f"It lacks {name!r}. {choices(name, frame.columns)}"
        )
    return found


def from_table(data: pd.DataFrame) -> Cohorts:
    frame = as_frame(data)
    frame = frame if frame.index.names == [None] else frame.reset_index()
    year, cohort, catch = keys = [_column(frame, name) for name in ("year", "cohort", "catch")]
    warnings, taken = list(frame.attrs.get("warnings", ())), dict[tuple[int, str], int]()
    for row, (when, who) in enumerate(zip(frame[year].tolist(), frame[cohort].tolist(), strict=True)):
        if (number := as_year(when)) is None or pd.isna(who):
            fault = "cohort is missing" if pd.isna(who) else f"year is {when!r}, which is not a year"
            raise InputError(f"{row_place(frame, row)}: {fault}.")
        name = f"{who:.10g}" if isinstance(who, float) else str(who).strip()
        if taken.setdefault((number, name), row) != row:
            raise InputError(f"{row_place(frame, row)}: cohort {name} has year {number} twice.")
    numbers, names = np.array([when for when, _ in taken]), [who for _, who in taken]
    slots, rows = sorted(set(names), key=lambda name: (len(name), name)), numbers - numbers.min()
    if len(slots) > _MOST_COHORTS or rows.max() >= MOST_YEARS:
        raise InputError(f"A table may have {_MOST_COHORTS} cohorts over {MOST_YEARS} years. Give a stock.")
    at = np.array([slots.index(name) for name in names])

    def by_slot(column: Hashable) -> np.ndarray:
        values = np.full((rows.max() + 1, len(slots)), np.nan)
        values[rows, at] = numbers_in(frame, column)
        return values

    surveys = [
        column for column in frame.columns if column not in keys and plain(column) not in ("age", "time")
    ]
    logs = {str(name): _logs(str(name), by_slot(name), warnings) for name in surveys}
    entries = {name: (int(rows[at == slot].min()), slot) for slot, name in enumerate(slots)}
    years = span(numbers.min(), numbers.max(), "year")
    return _finished(Cohorts(years, slots, False, by_slot(catch), logs, entries, warnings))
