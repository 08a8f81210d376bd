"""The data of `CohortMortality`: catches and indices, with a row for each year and a column for each slot.

A *slot* is an element of the model's state. From a table, each cohort has its own. From a stock, a slot is an
age, and each cohort moves on to the next every year, which keeps the state small.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ssfilter.data.labels import label_text
from ssfilter.data.missing_codes import missing_code_warnings
from ssfilter.data.names import match_column, plain
from ssfilter.data.origin import check_labels, row_place
from ssfilter.data.table import as_frame
from ssfilter.errors import InputError, choices
from ssfilter.fisheries.data.by_age import MOST_YEARS, Span, as_year, listed, span
from ssfilter.fisheries.data.stock import Stock, not_positive_warning
from ssfilter.io.columns import numbers_in
from ssfilter.results.coded_warnings import Code, CodedWarning, as_warning

_MOST_COHORTS = 100


# Checkpoints hash the names of this class and of its fields.
@dataclass(frozen=True)
class Cohorts:
    years: pd.Index
    #: Their labels: the names of cohorts, or ages.
    slots: list[str]
    #: Whether a cohort moves on a slot each year.
    ageing: bool
    #: By year and slot.
    catch: np.ndarray
    #: For each survey, the log index by year and slot.
    log_indices: dict[str, np.ndarray]
    #: For each cohort's name, the row and the slot at which it enters.
    entries: dict[str, tuple[int, int]]
    warnings: list[CodedWarning]

    def cells(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the slots that a cohort passes through."""
        row, slot = self.entries[name]
        rows = np.arange(row, len(self.years))
        if not self.ageing:
            return rows, np.full(rows.size, slot)
        slots = np.arange(slot, len(self.slots))
        return rows[: slots.size], slots[: rows.size]


def _log_index(survey: str, values: np.ndarray, warnings: list[CodedWarning]) -> np.ndarray:
    if not_positive := int((values <= 0).sum()):
        warnings.append(not_positive_warning(survey, not_positive))
    return np.log(np.where(values > 0, values, np.nan))


def _drop_unused(cohorts: Cohorts) -> None:
    """Drop the surveys and cohorts that have no index, and each cohort's catches from its last index on."""
    has_index = np.zeros(cohorts.catch.shape, dtype=bool)
    for survey, logs in list(cohorts.log_indices.items()):
        has_index |= ~np.isnan(logs)
        if np.isnan(logs).all():
            del cohorts.log_indices[survey]
            text = f"{survey} has no index to use, and was left out."
            cohorts.warnings.append(CodedWarning(Code.DATA_DROPPED, text))
    unseen = [name for name in cohorts.entries if not has_index[cohorts.cells(name)].any()]
    for name in unseen:
        del cohorts.entries[name]
    if not cohorts.entries:
        raise InputError("No cohort has a positive index.")
    if unseen:
        text = f"{len(unseen)} cohort(s), first {unseen[0]}, have no index, and were left out."
        cohorts.warnings.append(CodedWarning(Code.DATA_DROPPED, text))
    is_needed = np.zeros(cohorts.catch.shape, dtype=bool)
    for rows, slots in map(cohorts.cells, cohorts.entries):
        last = np.flatnonzero(has_index[rows, slots])[-1]
        is_needed[rows[:last], slots[:last]] = True
    is_missing = is_needed & ~(cohorts.catch >= 0)
    if is_missing.any():
        years = listed(cohorts.years.to_numpy()[is_missing.any(axis=1)])
        text = f"{is_missing.sum()} catch(es) are missing, in {years}, and count as zero."
        cohorts.warnings.append(CodedWarning(Code.DATA_FILLED, text))
    cohorts.catch[~is_needed | is_missing] = 0.0


def from_stock(stock: Stock, age_span: Span | None) -> Cohorts:
    """A stock's cohorts in its surveyed years. The catch's oldest age is left out, as a plus group."""
    warnings = list(map(as_warning, stock.warnings))
    ages = stock.catch.columns.to_numpy()[:-1]
    if age_span is not None:
        ages = ages[(ages >= age_span[0]) & (ages <= age_span[1])]
    surveys = [survey for survey in stock.surveys if survey.index.columns.isin(ages).any()]
    if ages.size < 2 or not surveys:
        raise InputError("Mortality needs a survey by age, and two ages or more below the plus group.")
    if others := [survey.name for survey in stock.surveys if survey not in surveys]:
        text = f"{' and '.join(others)} has none of the ages {listed(ages)}, and was left out."
        warnings.append(CodedWarning(Code.DATA_DROPPED, text))
    years = span(min(x.index.index[0] for x in surveys), max(x.index.index[-1] for x in surveys), "year")
    log_indices = {}
    for survey in surveys:
        index = survey.index.reindex(index=years, columns=ages).to_numpy()
        log_indices[survey.name] = _log_index(survey.name, index, warnings)
    in_first_year = [(0, slot) for slot in range(ages.size - 1, 0, -1)]
    as_recruits = [(row, 0) for row in range(len(years))]
    cohorts = Cohorts(
        years=years,
        slots=list(map(str, ages)),
        ageing=True,
        catch=stock.catch.reindex(index=years, columns=ages).to_numpy(copy=True),
        log_indices=log_indices,
        entries={str(years[row] - ages[slot]): (row, slot) for row, slot in in_first_year + as_recruits},
        warnings=warnings,
    )
    _drop_unused(cohorts)
    return cohorts


def _column(frame: pd.DataFrame, name: str) -> Hashable:
    column = match_column(frame, name)
    if column is None:
        raise InputError(
            "The table needs the columns year, cohort and catch, and one for each survey. "
            f"It lacks {name!r}. {choices(name, frame.columns)}"
        )
    return column


def _years_and_names(
    frame: pd.DataFrame, year_column: Hashable, cohort_column: Hashable
) -> tuple[np.ndarray, list[str]]:
    """Each row's year and cohort. No two rows may have the same."""
    check_labels(frame, cohort_column)
    years, names, taken = [], [], set()
    cells = zip(frame[year_column].tolist(), frame[cohort_column].tolist(), strict=True)
    for row, (year_cell, cohort_cell) in enumerate(cells):
        year = as_year(year_cell)
        if pd.isna(cohort_cell):
            raise InputError(f"{row_place(frame, row)}: cohort is missing.")
        if year is None:
            raise InputError(f"{row_place(frame, row)}: year is {year_cell!r}, which is not a year.")
        name = label_text(cohort_cell)
        if (year, name) in taken:
            raise InputError(f"{row_place(frame, row)}: cohort {name} has year {year} twice.")
        taken.add((year, name))
        years.append(year)
        names.append(name)
    return np.array(years), names


def from_table(data: pd.DataFrame) -> Cohorts:
    """The cohorts in a table of year, cohort and catch. Any other column but age and time is a survey."""
    frame = as_frame(data)
    if frame.index.names != [None]:
        frame = frame.reset_index()
    year_column, cohort_column, catch_column = (_column(frame, name) for name in ("year", "cohort", "catch"))
    warnings = list(map(as_warning, frame.attrs.get("warnings", ())))
    years, names = _years_and_names(frame, year_column, cohort_column)
    labels = sorted(set(names), key=lambda name: (len(name), name))  # "9" comes before "10"
    rows = years - years.min()
    if len(labels) > _MOST_COHORTS or rows.max() >= MOST_YEARS:
        raise InputError(f"A table may have {_MOST_COHORTS} cohorts over {MOST_YEARS} years. Give a stock.")
    slots = np.array([labels.index(name) for name in names])

    def by_year_and_slot(column: Hashable) -> np.ndarray:
        values = np.full((rows.max() + 1, len(labels)), np.nan)
        values[rows, slots] = numbers = numbers_in(frame, column)
        warnings.extend(missing_code_warnings(numbers, column, partial(row_place, frame)))
        return values

    log_indices = {
        str(column): _log_index(str(column), by_year_and_slot(column), warnings)
        for column in frame.columns
        if column not in (year_column, cohort_column, catch_column) and plain(column) not in ("age", "time")
    }
    cohorts = Cohorts(
        years=span(years.min(), years.max(), "year"),
        slots=labels,
        ageing=False,
        catch=by_year_and_slot(catch_column),
        log_indices=log_indices,
        entries={name: (int(rows[slots == slot].min()), slot) for slot, name in enumerate(labels)},
        warnings=warnings,
    )
    _drop_unused(cohorts)
    return cohorts
