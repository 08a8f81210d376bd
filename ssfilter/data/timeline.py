"""The model's steps through time: the rows of a table in order, with empty steps where times are skipped."""

import contextlib
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssfilter.data.time_column import find_times
from ssfilter.data.times import RowPlace, has_order, parsed, plain, unclear_dates_warning
from ssfilter.errors import InputError
from ssfilter.limits import check_rows
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.results.text import place_in

# Times that would need more empty rows than this for each real one are irregular, not regular with gaps.
_MOST_EMPTY_ROWS = 10
# Reading text as dates is slow, so this many of a column's first rows are tried first.
_SAMPLE_ROWS = 50
# With fewer dates than this, it may be chance that none falls on a weekend.
_FEWEST_WORKING_DAYS = 11
# How far a gap may be from a whole number of ticks. Printed twelfths of a year, say, are rounded.
_TICK_ROUNDING = 0.15
# Beyond this, a float cannot show whether a number of ticks is whole.
_MOST_TICKS = 1e15
# Whole numbers in this range look like years.
_EARLIEST_YEAR, _LATEST_YEAR = 1700, 2200


@dataclass(frozen=True)
class Timeline:
    """The steps of a model, and the row of the user's table that each one has."""

    #: The time of each step. In a panel it has levels for the group too.
    time: pd.Index
    #: For each step, the position of its row in the table, or -1 if it has none.
    rows: np.ndarray
    warnings: tuple[CodedWarning, ...] = ()
    #: In a panel, whether each step is the first of its group. It is None for a single series.
    is_first: np.ndarray | None = None


class Timelines(NamedTuple):
    """The two ways to make steps of a table's rows. They are the same object if no time is skipped."""

    #: One step for each row.
    as_given: Timeline
    #: With an empty step for each skipped time. It is None if the times are irregular.
    regular: Timeline | None


class TimeGrid(NamedTuple):
    """Times as whole multiples of one unit, such as a month or a working day."""

    #: For each time, the number of units since the first.
    ticks: np.ndarray
    #: From any numbers of units back to times.
    to_time: Callable[[np.ndarray], pd.Index]


def series_timelines(frame: pd.DataFrame, place: RowPlace, observed: Collection[Hashable]) -> Timelines:
    """The steps of a table that is one series. `observed` names the columns that cannot be its time."""
    timeline = _in_order(frame, place)
    if timeline.time.name is None:
        timeline = replace(timeline, warnings=_overlooked_time_warnings(frame, observed))
    return Timelines(timeline, with_skipped_steps(timeline))


def _in_order(frame: pd.DataFrame, place: RowPlace) -> Timeline:
    """One step for each row, sorted by time where the times can be sorted."""
    times = find_times(frame, place)
    rows = np.arange(len(frame))
    if times is None:
        return Timeline(pd.RangeIndex(len(frame)), rows)
    if not has_order(times):
        return Timeline(times, rows, (unclear_dates_warning(times),))
    if times.is_monotonic_increasing:
        return Timeline(times, rows)
    rows = times.argsort()
    warning = CodedWarning(Code.ROWS_REORDERED, f"The rows were put in order of {times.name}.")
    return Timeline(times[rows], rows, (warning,))


def _monthly_grid(dates: pd.DatetimeIndex) -> TimeGrid | None:
    """For dates in distinct months, which are all the last day of the month, or all on one day of it."""
    first = dates[0]
    at_month_ends = dates.is_month_end.all()
    if not (at_month_ends or (dates.day == first.day).all()):
        return None
    months = (12 * (dates.year - first.year) + dates.month - first.month).to_numpy()
    if not np.diff(months).all():
        return None
    if at_month_ends:
        return TimeGrid(months, lambda ticks: pd.Index([first + pd.offsets.MonthEnd(int(k)) for k in ticks]))
    return TimeGrid(months, lambda ticks: pd.Index([first + pd.DateOffset(months=int(k)) for k in ticks]))


def _working_day_grid(dates: pd.DatetimeIndex) -> TimeGrid | None:
    """For dates with no time of day, which all fall from Monday to Friday."""
    on_working_days = (dates.day_of_week < 5).all() and (dates == dates.normalize()).all()
    if not on_working_days or len(dates) < _FEWEST_WORKING_DAYS:
        return None
    days = dates.tz_localize(None).to_numpy().astype("datetime64[D]")
    return TimeGrid(
        np.busday_count(days[0], days), lambda ticks: pd.bdate_range(dates[0], periods=ticks.max() + 1)[ticks]
    )


def ticks_of(times: pd.Index) -> TimeGrid | None:
    """The regular grid that two or more sorted, distinct times lie on, or None if they lie on none.

    The unit is a period, a month or a working day where that fits; 1 for whole numbers; and otherwise the
    smallest gap. It need not be the largest unit that fits.
    """
    first = times[0]
    if isinstance(times, pd.PeriodIndex):
        periods = np.array([(time - first).n for time in times])
        return TimeGrid(periods, lambda ticks: pd.Index([first + k for k in ticks]))
    if isinstance(times, pd.DatetimeIndex):
        calendar_grid = _monthly_grid(times) or _working_day_grid(times)
        if calendar_grid is not None:
            return calendar_grid
    elapsed = (times - first).to_numpy()
    unit = 1 if elapsed.dtype.kind == "i" else np.diff(elapsed).min()
    gaps = np.diff(elapsed) / unit
    if abs(gaps - gaps.round()).max() > _TICK_ROUNDING or gaps.max() > _MOST_TICKS:
        return None
    units = np.append(0, gaps.round().cumsum()).astype(np.int64)
    return TimeGrid(units, lambda ticks: pd.Index(first + ticks * unit))


def skipped_steps_warning(count: int, first_place: str) -> CodedWarning:
    return CodedWarning(
        Code.SKIPPED_STEPS,
        f"The data skip {count} step(s), first at {first_place}. They count as missing values.",
    )


def with_skipped_steps(timeline: Timeline) -> Timeline | None:
    """The timeline with an empty step for each time that it skips, or None if its times are irregular.

    The step is the largest that fits all the times. If none is skipped, the argument itself is returned.
    """
    times = timeline.time
    if len(times) < 3 or not has_order(times):
        return timeline
    if times.dtype.kind == "i" and times[-1] - times[0] < len(times):  # they are consecutive
        return timeline
    grid = ticks_of(times)
    if grid is None:
        return None
    spacing = np.gcd.reduce(np.diff(grid.ticks))
    steps = grid.ticks // spacing
    skipped = int(steps[-1]) + 1 - len(times)
    if skipped == 0:
        return timeline
    if skipped > _MOST_EMPTY_ROWS * len(times):
        return None
    check_rows(len(times) + skipped, "With the steps that they skip, the data have")
    rows = np.full(steps[-1] + 1, -1)
    rows[steps] = timeline.rows
    skipped_times = grid.to_time(spacing * np.flatnonzero(rows < 0))
    warning = skipped_steps_warning(skipped, place_in(skipped_times.rename(times.name), 0))
    all_times = times.append(skipped_times).sort_values().rename(times.name)
    return Timeline(all_times, rows, (*timeline.warnings, warning))


def _as_years_or_dates(values: pd.Index) -> pd.Index | None:
    """The values as distinct years or dates, or None if they do not look like either."""
    with contextlib.suppress(InputError, TypeError):
        if len(values) <= 2 or not values.is_unique:
            return None
        times = parsed(values, str)
        if not has_order(times) or not times.is_unique:
            return None
        are_years = times.dtype.kind == "i" and times.min() >= _EARLIEST_YEAR and times.max() <= _LATEST_YEAR
        if are_years or times.dtype.kind not in "iuf":
            return times
    return None


def _overlooked_time_warnings(
    frame: pd.DataFrame, observed: Collection[Hashable]
) -> tuple[CodedWarning, ...]:
    """For a table with no time: a warning about the first column that would have changed the steps.

    That is one of years or dates, under another name, which are out of order or have gaps.
    """
    observed_names = {plain(name) for name in observed}
    columns = {f"Column {name!r}": frame[name] for name in frame.columns if plain(name) not in observed_names}
    for title, values in ({"The index": frame.index} | columns).items():
        labels = pd.Index(values)
        if _as_years_or_dates(labels[:_SAMPLE_ROWS]) is None:
            continue
        times = _as_years_or_dates(labels)
        if times is None:
            continue
        timeline = Timeline(times, np.arange(len(times)))
        if not times.is_monotonic_increasing:
            fault = "is out of order"
        elif with_skipped_steps(timeline) is not timeline:
            fault = "has gaps"
        else:
            continue
        name = "year" if times.dtype.kind == "i" else "date"
        text = (
            f"{title} looks like time, and {fault}, but each row in turn was taken as one step. "
            f"If it is time, name it {name!r}."
        )
        return (CodedWarning(Code.UNCLEAR_TIME, text),)
    return ()
