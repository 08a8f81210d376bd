"""Which column of a table, or its index, is the time."""

import contextlib
from collections.abc import Hashable

import pandas as pd

from ssfilter.data.times import TIME_NAMES, WITHIN_YEAR_NAMES, YEAR_NAMES, RowPlace, has_order, parsed, plain
from ssfilter.errors import InputError
from ssfilter.results.text import place_in


def time_columns(frame: pd.DataFrame) -> list[Hashable]:
    """The columns that have the name of a time, in order of preference."""
    return [column for name in TIME_NAMES for column in frame.columns if plain(column) == name]


def _within_years(frame: pd.DataFrame, years: pd.Index, place: RowPlace) -> pd.Index:
    """Join a year that repeats with the columns that divide it.

    Quarters, months and days give dates. Anything else gives labels such as "1980 wet". Those cannot be
    sorted, so the years must already be in order.
    """
    parts = {
        plain(name): frame[name].to_numpy() for name in frame.columns if plain(name) in WITHIN_YEAR_NAMES
    }
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        if parts.keys() <= {"quarter", "month", "day"}:
            numbers = {name: pd.to_numeric(values) for name, values in parts.items()}
            month = numbers["month"] if "month" in numbers else 3 * numbers.get("quarter", 1) - 2
            month_starts = pd.to_datetime(pd.DataFrame({"year": years, "month": month, "day": 1}))
            # The day is added as a duration, so that without a month it can be the day of the year.
            days_later = pd.to_timedelta(numbers.get("day", 1) - 1, unit="D")
            dates = pd.DatetimeIndex(month_starts + days_later, name="date")
            if not dates.hasnans:
                return dates
    if has_order(years) and not years.is_monotonic_increasing:
        row = int((years[1:] < years[:-1]).argmax()) + 1
        raise InputError(
            f"{place(row)}: {years.name} goes back to {years[row]}. Put the rows in order of time."
        )
    labels = [" ".join(map(str, values)) for values in zip(years, *parts.values(), strict=True)]
    return pd.Index(labels, name="time")


def _candidates(frame: pd.DataFrame, place: RowPlace) -> list[pd.Index]:
    """The index, if it is named or holds dates, and otherwise each column that has the name of a time.

    A fault in the first is an error. A later column with one, such as a clock time with blanks, is left out.
    """
    index = frame.index
    if index.name is not None or isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return [parsed(index.rename("date" if index.name is None else index.name), place)]
    columns = [pd.Index(frame[name].array, name=name) for name in time_columns(frame)]
    if not columns:
        return []
    candidates = [parsed(columns[0], place)]
    for column in columns[1:]:
        with contextlib.suppress(InputError):
            candidates.append(parsed(column, place))
    return candidates


def find_times(frame: pd.DataFrame, place: RowPlace) -> pd.Index | None:
    """A distinct time for each row, in the rows' order; or None if the table has no time."""
    candidates = _candidates(frame, place)
    if not candidates:
        return None
    if not candidates[0].is_unique:  # beside a year that repeats, a day counts within the year or the month
        candidates = [candidates[0], *(times for times in candidates[1:] if plain(times.name) != "day")]
    sortable = [times for times in candidates if times.is_unique and has_order(times)]
    if any((times.argsort() != sortable[0].argsort()).any() for times in sortable[1:]):
        names = " and ".join(repr(times.name) for times in sortable)
        raise InputError(
            f"Columns {names} put the rows in different orders. Rename the one that is not time."
        )
    times = sortable[0] if sortable else candidates[0]
    if (
        plain(times.name) in YEAR_NAMES
        and not times.is_unique
        and any(plain(name) in WITHIN_YEAR_NAMES for name in frame.columns)
    ):
        times = _within_years(frame, times, place)
    if not times.is_unique:
        repeat = int(times.duplicated().argmax())
        raise InputError(
            f"{place(repeat)}: {place_in(times, repeat)} appears twice. Each step needs one row."
        )
    return times
