"""What the values of a time column mean: numbers, dates or mere labels."""

import contextlib
from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.results.coded_warnings import Code, CodedWarning

#: From a row's position to what an error message calls that row, such as "counts.csv, line 4".
RowPlace = Callable[[int], str]

YEAR_NAMES = ("year", "yr")
#: The names that make a column the time, in order of preference.
TIME_NAMES = (*YEAR_NAMES, "date", "time", "day")
#: The names of columns that divide a year. Beside one of these, a year may repeat.
WITHIN_YEAR_NAMES = ("season", "quarter", "month", "week", "day", "hour")

# Tried after ISO 8601, on text whose separators have been replaced by spaces.
_DATE_FORMATS = ("%d %m %Y", "%m %d %Y", "%d %b %Y", "%b %d %Y", "%d %B %Y", "%B %d %Y", "%b %Y", "%B %Y")
# The formats of dates that are written as one whole number, each with its smallest and largest value.
_NUMERIC_DATE_FORMATS = (("%Y%m%d", 18000101, 21991231), ("%Y%m", 180001, 219912))
_TIME_ZONE = r":\d\d(?:Z|[-+]\d\d:?\d\d)$"


def plain(name: Hashable) -> str:
    """A column's name in lower case and without outer spaces, which is how names are compared."""
    return str(name).strip().lower()


def _parse_dates(text: pd.Series) -> pd.Series:
    """Dates by the one format that reads most of the text, with NaT where it does not apply.

    If two formats read as many and disagree, as day-first and month-first can, neither is used.
    """
    has_zone = bool(text.str.contains(_TIME_ZONE).any())
    iso_dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=has_zone)
    if iso_dates.notna().mean() > 0.5:
        return iso_dates
    spaced = text.str.replace(r"[-/.,\s]+", " ", regex=True)
    readings = [pd.to_datetime(spaced, format=form, errors="coerce") for form in _DATE_FORMATS]
    best, second, *_ = sorted(readings, key=lambda reading: -reading.count())
    is_ambiguous = best.count() == second.count() and not best.equals(second)
    return iso_dates if is_ambiguous else best


def _integers_or_dates(numbers: np.ndarray, name: Hashable) -> pd.Index:
    """Whole numbers as they are, unless they all spell dates, as 20240131 or 202401 do."""
    for form, least, most in _NUMERIC_DATE_FORMATS:
        if least <= numbers.min() and numbers.max() <= most:
            with contextlib.suppress(ValueError):
                return pd.DatetimeIndex(pd.to_datetime(numbers.astype(str), format=form), name=name)
    return pd.Index(numbers, name=name)


def _seasons_as_years(text: pd.Series) -> pd.Series:
    """Seasons such as 1999-00 or 1999/2000 as their first years, and anything else as it is."""
    years = text.str.extract(r"^(\d{4})[-/](?:\d\d)?(\d\d)$").astype(float)
    return years[0] if ((years[0] + 1) % 100 == years[1]).all() else text


def parsed(times: pd.Index, place: RowPlace) -> pd.Index:
    """The times as numbers or as dates, or unchanged if they are mere labels.

    A missing time is an `InputError`. So is one that is no number or date, where most of the others are.
    """
    if times.hasnans:
        raise InputError(f"{place(int(times.isna().argmax()))}: {times.name} is missing.")
    if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return times
    if isinstance(times.dtype, np.dtype) and times.dtype.kind == "i":
        return _integers_or_dates(times.to_numpy(dtype=np.int64), times.name)
    values = (
        pd.Series(times) if times.dtype.kind in "iuf" else _seasons_as_years(pd.Series(times.astype(str)))
    )
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(dtype=float)
    readable = np.isfinite(numbers)
    if readable.all():
        if (numbers == numbers.round()).all() and abs(numbers).max() < 2**53:
            return _integers_or_dates(numbers.astype(np.int64), times.name)
        return pd.Index(numbers, name=times.name)
    expected = "a number"
    if readable.mean() <= 0.5:
        expected = "a date"
        dates = _parse_dates(values.astype(str))
        readable = dates.notna().to_numpy()
        if readable.all():
            return pd.DatetimeIndex(dates, name=times.name)
        if readable.mean() <= 0.5:
            return times
    wrong = int(readable.argmin())
    message = f"{place(wrong)}: {times.name} is {times[wrong]!r}, which is not {expected}."
    if not readable[wrong:].any():
        message += " If that row holds totals or a note, delete it."
    raise InputError(message)


def has_order(times: pd.Index) -> bool:
    """Whether these are numbers, dates, periods or durations, which can be sorted, and not mere labels."""
    return times.dtype.kind in "iufMm" or isinstance(times, pd.PeriodIndex)


def unclear_dates_warning(times: pd.Index) -> CodedWarning:
    return CodedWarning(
        Code.UNCLEAR_TIME,
        f"The times, such as {times[0]!r}, are not clear dates, so each row in turn is one step. "
        "Dates written as 2024-01-31 are always read.",
    )
