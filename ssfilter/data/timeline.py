"""Which step each row of a table is."""

import contextlib
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssfilter.data.times import Place, find_times, has_order, parsed, plain, unclear_dates
from ssfilter.errors import InputError
from ssfilter.limits import check_rows
from ssfilter.results.text import place_in

# Times that would need more empty rows than this for each real one are irregular, not regular with gaps.
_MOST_EMPTY_ROWS = 10
# Reading text as dates is slow, so a column's first rows are tried first.
_SAMPLE = 50


@dataclass(frozen=True)
class Timeline:
    time: pd.Index
    #: For each step, the position of its row in the table, or -1 if it has none.
    rows: np.ndarray
    notes: tuple[str, ...] = ()
    #: In a panel, whether each step is the first of its group.
    first: np.ndarray | None = None


def in_order(frame: pd.DataFrame, place: Place) -> Timeline:
    """One step for each row."""
    times, rows = find_times(frame, place), np.arange(len(frame))
    if times is None:
        return Timeline(pd.RangeIndex(len(frame)), rows)
    if not has_order(times):
        return Timeline(times, rows, (unclear_dates(times),))
    if times.is_monotonic_increasing:
        return Timeline(times, rows)
    rows = times.argsort()
    return Timeline(times[rows], rows, (f"The rows were put in order of {times.name}.",))


def ticks_of(times: pd.Index) -> tuple[np.ndarray, Callable[[np.ndarray], pd.Index]] | None:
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
            return np.busday_count(days[0], days), lambda at: pd.bdate_range(first, periods=at.max() + 1)[at]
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
    if (
        len(times) < 3
        or not has_order(times)
        or (times.dtype.kind == "i" and times[-1] - times[0] < len(times))
    ):
        return timeline
    if (grid := ticks_of(times)) is None:
        return None
    ticks, to_time = grid
    spacing = np.gcd.reduce(np.diff(ticks))
    steps = ticks // spacing
    skipped = int(steps[-1]) + 1 - len(times)
    if skipped == 0:
        return timeline
    if skipped > _MOST_EMPTY_ROWS * len(times):
        return None
    check_rows(len(times) + skipped, "With the steps that they skip, the data have")
    rows = np.full(steps[-1] + 1, -1)
    rows[steps] = timeline.rows
    empty = to_time(spacing * np.flatnonzero(rows < 0))
    first = place_in(empty.rename(times.name), 0)
    note = f"The data skip {skipped} step(s), first at {first}. They count as missing values."
    return Timeline(times.append(empty).sort_values().rename(times.name), rows, (*timeline.notes, note))


def _as_calendar(values: pd.Index) -> pd.Index | None:
    """Distinct years or dates, if that is what these look like."""
    with contextlib.suppress(InputError, TypeError):
        if len(values) > 2 and values.is_unique and has_order(times := parsed(values, str)):
            are_years = times.dtype.kind == "i" and times.min() >= 1700 and times.max() <= 2200
            return times if times.is_unique and (are_years or times.dtype.kind not in "iuf") else None
    return None


def overlooked_time(frame: pd.DataFrame, observed: Collection[Hashable]) -> tuple[str, ...]:
    """For a table with no time: a note, if a column that looks like one disagrees with the rows' order."""
    names = {plain(name) for name in observed}
    columns = {f"Column {name!r}": frame[name] for name in frame.columns if plain(name) not in names}
    for title, values in ({"The index": frame.index} | columns).items():
        labels = pd.Index(values)
        if _as_calendar(labels[:_SAMPLE]) is None or (times := _as_calendar(labels)) is None:
            continue
        line, name = Timeline(times, np.arange(len(times))), "year" if times.dtype.kind == "i" else "date"
        if not (is_sorted := times.is_monotonic_increasing) or with_skipped_steps(line) is not line:
            return (
                f"{title} looks like time, and {'has gaps' if is_sorted else 'is out of order'}, but each "
                f"row in turn was taken as one step. If it is time, name it {name!r}.",
            )
    return ()
