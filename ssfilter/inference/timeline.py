"""Which step each row of a table is."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssfilter.engines.protocol import place_in
from ssfilter.errors import InputError

TIME_NAMES = ("year", "date", "time", "day")
# With one of these beside it, a year that repeats is no mistake.
_FINER_NAMES = ("season", "quarter", "month", "week", "day", "hour")
_DATE_FORMATS = ("%d %m %Y", "%m %d %Y", "%d %b %Y", "%b %d %Y", "%d %B %Y", "%B %d %Y", "%b %Y", "%B %Y")
_ZONE = r":\d\d(?:Z|[-+]\d\d:?\d\d)$"
# Times that would need more empty rows than this for each real one are irregular, not regular with gaps.
_MOST_EMPTY_ROWS = 10


@dataclass(frozen=True)
class Timeline:
    time: pd.Index
    #: For each step, the position of its row in the table, or -1 if it has none.
    rows: np.ndarray
    notes: tuple[str, ...] = ()


def plain(name: Hashable) -> str:
    return str(name).strip().lower()


def time_columns(frame: pd.DataFrame) -> list[Hashable]:
    return [column for name in TIME_NAMES for column in frame.columns if plain(column) == name]


def _dates(text: pd.Series) -> pd.Series:
    """By the one format that reads most of them. Where day and month could be swapped, none is read."""
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=text.str.contains(_ZONE).any())
    if dates.notna().mean() > 0.5:
        return dates
    spaced = text.str.replace(r"[-/.,\s]+", " ", regex=True)
    readings = [pd.to_datetime(spaced, format=form, errors="coerce") for form in _DATE_FORMATS]
    best, second, *_ = sorted(readings, key=lambda reading: -reading.count())
    return dates if best.count() == second.count() and not best.equals(second) else best


def _parsed(times: pd.Index, place: Callable[[int], str]) -> pd.Index:
    """Numbers or dates where the text is that, and else the labels as they are."""
    if times.hasnans:
        raise InputError(f"{place(int(times.isna().argmax()))}: {times.name} is missing.")
    if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
        return times
    values = pd.Series(times, dtype=object if times.dtype.kind not in "iuf" else None)
    numbers = (
        pd.to_numeric(values, errors="coerce").to_numpy(dtype=float) if times.dtype.kind != "m" else None
    )
    if numbers is not None and np.isfinite(numbers).all():
        whole = (numbers == numbers.round()).all() and abs(numbers).max() < 2**53
        return pd.Index(numbers.astype(np.int64) if whole else numbers, name=times.name)
    if numbers is not None and np.isfinite(numbers).mean() > 0.5:
        wrong, kind = int(np.isfinite(numbers).argmin()), "a number"
    else:
        dates = _dates(values.astype(str))
        if dates.notna().all():
            return pd.DatetimeIndex(dates, name=times.name)
        if dates.notna().mean() <= 0.5:
            return times
        wrong, kind = int(dates.isna().argmax()), "a date"
    raise InputError(f"{place(wrong)}: {times.name} is {times[wrong]!r}, which is not {kind}.")


def _has_order(times: pd.Index) -> bool:
    return times.dtype.kind in "iufMm" or isinstance(times, pd.PeriodIndex)


def _find_times(frame: pd.DataFrame, place: Callable[[int], str]) -> pd.Index | None:
    index = frame.index
    if isinstance(index, pd.MultiIndex):
        raise InputError("The data's index has several levels. Give one series, with one row for each step.")
    if index.name is not None or isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        found = [_parsed(index.rename("date" if index.name is None else index.name), place)]
    else:
        found = [_parsed(pd.Index(frame[column], name=column), place) for column in time_columns(frame)]
    distinct = [times for times in found if times.is_unique]
    ordered = [times for times in distinct if _has_order(times)]
    if any((times.argsort() != ordered[0].argsort()).any() for times in ordered[1:]):
        names = " and ".join(repr(times.name) for times in ordered)
        raise InputError(
            f"Columns {names} put the rows in different orders. Rename the one that is not time."
        )
    if distinct or not found:
        return next(iter(ordered or distinct), None)
    if any(plain(column) in _FINER_NAMES and column != found[0].name for column in frame.columns):
        return None
    repeat = int(found[0].duplicated().argmax())
    raise InputError(
        f"{place(repeat)}: {place_in(found[0], repeat)} appears twice. Each step needs exactly one row."
    )


def in_order(frame: pd.DataFrame, place: Callable[[int], str]) -> Timeline:
    """One step for each row. `place` names a row by its position, for errors."""
    times, rows = _find_times(frame, place), np.arange(len(frame))
    if times is None:
        return Timeline(pd.RangeIndex(len(frame)), rows)
    if not _has_order(times):
        note = (
            f"Column {times.name!r} holds neither numbers nor clear dates, so each row in turn is one step."
        )
        return Timeline(times, rows, (note,))
    if times.is_monotonic_increasing:
        return Timeline(times, rows)
    rows = times.argsort()
    return Timeline(times[rows], rows, (f"The rows were put in order of {times.name}.",))


def _ticks(times: pd.Index) -> tuple[np.ndarray, Callable[[np.ndarray], pd.Index]] | None:
    """Times as whole numbers from 0, and the way back; or None if they lie on no grid."""
    first = times[0]
    if isinstance(times, pd.PeriodIndex):
        return np.array([(time - first).n for time in times]), lambda at: pd.Index([first + k for k in at])
    if isinstance(times, pd.DatetimeIndex):
        if (ends := times.is_month_end.all()) or (times.day == first.day).all():
            months = (12 * (times.year - first.year) + times.month - first.month).to_numpy()
            month = pd.offsets.MonthEnd if ends else lambda k: pd.DateOffset(months=k)
            if np.diff(months).all():
                return months, lambda at: pd.Index([first + month(int(k)) for k in at])
        if (times.day_of_week < 5).all() and (times == times.normalize()).all() and len(times) > 10:
            days = times.tz_localize(None).to_numpy().astype("datetime64[D]")
            return np.busday_count(days[0], days), lambda at: pd.bdate_range(first, times[-1])[at]
    elapsed = (times - first).to_numpy()
    unit = 1 if elapsed.dtype.kind == "i" else np.diff(elapsed).min()
    # Printed decimals, such as twelfths of a year, are only near their grid.
    gaps = np.diff(elapsed) / unit
    if abs(gaps - gaps.round()).max() > 0.15 or gaps.max() > 1e15:
        return None
    return np.append(0, gaps.round().cumsum()).astype(np.int64), lambda at: pd.Index(first + at * unit)


def with_skipped_steps(timeline: Timeline) -> Timeline | None:
    """The same with an empty step for each time that is skipped, or None if the times are irregular."""
    times = timeline.time
    if len(times) < 3 or not _has_order(times):
        return timeline
    if (grid := _ticks(times)) is None:
        return None
    ticks, to_time = grid
    spacing = np.gcd.reduce(np.diff(ticks))
    steps = ticks // spacing
    skipped = int(steps[-1]) + 1 - len(times)
    if skipped == 0:
        return timeline
    if skipped > _MOST_EMPTY_ROWS * len(times):
        return None
    rows = np.full(steps[-1] + 1, -1)
    rows[steps] = timeline.rows
    empty = to_time(spacing * np.flatnonzero(rows < 0))
    note = f"The data skip {skipped} step(s), first at {place_in(empty.rename(times.name), 0)}. They count as missing values."
    return Timeline(times.append(empty).sort_values().rename(times.name), rows, (*timeline.notes, note))
