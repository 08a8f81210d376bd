"""Which column of a table is time, and what its values mean."""

import contextlib
from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.results.text import place_in

#: Names a row by its position, for errors.
Place = Callable[[int], str]

TIME_NAMES = ("year", "yr", "date", "time", "day")
# With one of these beside it, a year that repeats is no mistake.
PART_NAMES = ("season", "quarter", "month", "week", "day", "hour")
_DATE_FORMATS = ("%d %m %Y", "%m %d %Y", "%d %b %Y", "%b %d %Y", "%d %B %Y", "%B %d %Y", "%b %Y", "%B %Y")
_ZONE = r":\d\d(?:Z|[-+]\d\d:?\d\d)$"


def plain(name: Hashable) -> str:
    return str(name).strip().lower()


def time_columns(frame: pd.DataFrame) -> list[Hashable]:
    return [column for name in TIME_NAMES for column in frame.columns if plain(column) == name]


def _dates(text: pd.Series) -> pd.Series:
    """By the one format that reads most of them. Where day and month could be swapped, none is read."""
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=bool(text.str.contains(_ZONE).any()))
    if dates.notna().mean() > 0.5:
        return dates
    spaced = text.str.replace(r"[-/.,\s]+", " ", regex=True)
    readings = [pd.to_datetime(spaced, format=form, errors="coerce") for form in _DATE_FORMATS]
    best, second, *_ = sorted(readings, key=lambda reading: -reading.count())
    return dates if best.count() == second.count() and not best.equals(second) else best


def _whole(numbers: np.ndarray, name: Hashable) -> pd.Index:
    """Whole numbers, unless they spell dates as 20240131 or 202401 do."""
    for form, least, most in (("%Y%m%d", 18000101, 21991231), ("%Y%m", 180001, 219912)):
        if least <= numbers.min() and numbers.max() <= most:
            with contextlib.suppress(ValueError):
                return pd.DatetimeIndex(pd.to_datetime(numbers.astype(str), format=form), name=name)
    return pd.Index(numbers, name=name)


def _without_second_year(text: pd.Series) -> pd.Series:
    """Seasons such as 1999-00 or 1999/2000 as their first years, and anything else as it is."""
    years = text.str.extract(r"^(\d{4})[-/](?:\d\d)?(\d\d)$").astype(float)
    return years[0] if ((years[0] + 1) % 100 == years[1]).all() else text


def parsed(times: pd.Index, place: Place) -> pd.Index:
    """Numbers or dates where the text is that, and else the labels as they are."""
    if times.hasnans:
        raise InputError(f"{place(int(times.isna().argmax()))}: {times.name} is missing.")
    if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return times
    if isinstance(times.dtype, np.dtype) and times.dtype.kind == "i":
        return _whole(times.to_numpy(dtype=np.int64), times.name)
    values = (
        pd.Series(times) if times.dtype.kind in "iuf" else _without_second_year(pd.Series(times.astype(str)))
    )
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(dtype=float)
    if (readable := np.isfinite(numbers)).all():
        whole = (numbers == numbers.round()).all() and abs(numbers).max() < 2**53
        return _whole(numbers.astype(np.int64), times.name) if whole else pd.Index(numbers, name=times.name)
    kind = "a number"
    if readable.mean() <= 0.5:
        dates = _dates(values.astype(str))
        kind, readable = "a date", dates.notna().to_numpy()
        if readable.all():
            return pd.DatetimeIndex(dates, name=times.name)
        if readable.mean() <= 0.5:
            return times
    wrong = int(readable.argmin())
    advice = " If that row holds totals or a note, delete it." * (not readable[wrong:].any())
    raise InputError(f"{place(wrong)}: {times.name} is {times[wrong]!r}, which is not {kind}.{advice}")


def has_order(times: pd.Index) -> bool:
    return times.dtype.kind in "iufMm" or isinstance(times, pd.PeriodIndex)


def unclear_dates(times: pd.Index) -> str:
    return (
        f"The times, such as {times[0]!r}, are not clear dates, so each row in turn is one step. "
        "Dates written as 2024-01-31 are always read."
    )


def _within_years(frame: pd.DataFrame, years: pd.Index, place: Place) -> pd.Index:
    """Dates from a year that repeats and the columns that divide it, or failing that, labels."""
    parts = {plain(name): frame[name].to_numpy() for name in frame.columns if plain(name) in PART_NAMES}
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        if parts.keys() <= {"quarter", "month", "day"}:
            at = {name: pd.to_numeric(values) for name, values in parts.items()}
            month = at["month"] if "month" in at else 3 * at.get("quarter", 1) - 2
            firsts = pd.to_datetime(pd.DataFrame({"year": years, "month": month, "day": 1}))
            dates = pd.DatetimeIndex(firsts + pd.to_timedelta(at.get("day", 1) - 1, unit="D"), name="date")
            if not dates.hasnans:
                return dates
    if has_order(years) and not years.is_monotonic_increasing:
        back = int((years[1:] < years[:-1]).argmax()) + 1
        raise InputError(
            f"{place(back)}: {years.name} goes back to {years[back]}. Put the rows in order of time."
        )
    return pd.Index(
        [" ".join(map(str, row)) for row in zip(years, *parts.values(), strict=True)], name="time"
    )


def _candidates(frame: pd.DataFrame, place: Place) -> list[pd.Index]:
    """The first must be sound. A later one that is not, such as a clock time with blanks, is no time."""
    index = frame.index
    if index.name is not None or isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return [parsed(index.rename("date" if index.name is None else index.name), place)]
    columns = [pd.Index(frame[name].array, name=name) for name in time_columns(frame)]
    found = [parsed(column, place) for column in columns[:1]]
    for column in columns[1:]:
        with contextlib.suppress(InputError):
            found.append(parsed(column, place))
    return found


def find_times(frame: pd.DataFrame, place: Place) -> pd.Index | None:
    """A distinct time for each row, or None if the table has no time."""
    if not (found := _candidates(frame, place)):
        return None
    if not found[0].is_unique:  # then a day counts within the year
        found = [found[0], *(times for times in found[1:] if plain(times.name) != "day")]
    ordered = [times for times in found if times.is_unique and has_order(times)]
    if any((times.argsort() != ordered[0].argsort()).any() for times in ordered[1:]):
        names = " and ".join(repr(times.name) for times in ordered)
        raise InputError(
            f"Columns {names} put the rows in different orders. Rename the one that is not time."
        )
    times = next(iter(ordered), found[0])
    is_divided = plain(times.name) in ("year", "yr") and any(
        plain(name) in PART_NAMES for name in frame.columns
    )
    if is_divided and not times.is_unique:
        times = _within_years(frame, times, place)
    if not times.is_unique:
        repeat = int(times.duplicated().argmax())
        raise InputError(
            f"{place(repeat)}: {place_in(times, repeat)} appears twice. Each step needs one row."
        )
    return times
