"""The model's steps through time: the rows of a table in order, with empty steps where times are skipped."""

import contextlib
from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssfilter.compiler.trace import ELAPSED
from ssfilter.data.names import match_column, plain
from ssfilter.data.origin import is_row_names, row_place
from ssfilter.data.time.column import find_times
from ssfilter.data.time.reading import Reading, has_order, read_times
from ssfilter.data.time.settings import TimeSettings, how_to_give
from ssfilter.data.time.spacing import Regularity, Spacing, find_spacing
from ssfilter.data.time.steps import EACH_ROW, EARLIEST_YEAR, LATEST_YEAR, Numbers, fitting_step, named_step
from ssfilter.errors import InputError
from ssfilter.limits import check_rows
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.results.text import place_in

# Reading text as dates is slow, so this many of a column's first rows are tried first.
_SAMPLE_ROWS = 50


@dataclass(frozen=True)
class Timeline:
    """The steps of a model, and the row of the user's table that each one has."""

    #: The time of each step. In a panel it has levels for the group too.
    time: pd.Index
    #: For each step, the position of its row in the table, or -1 if it has none.
    rows: np.ndarray
    #: Whether each step is the first of its group. A single series is one group.
    is_first: np.ndarray
    warnings: tuple[CodedWarning, ...] = ()
    #: The format that the times were read in, and the step that they follow, if they have those.
    time_format: str | None = None
    spacing: Spacing | None = None
    #: Whether the user said that each row is one step, however the times are spaced.
    counts_rows: bool = False


class Timelines(NamedTuple):
    """The two ways to make steps of a table's rows. They are the same object if no time is skipped."""

    #: One step for each row.
    as_given: Timeline
    #: With an empty step for each skipped time. It is None if the times are irregular.
    regular: Timeline | None


def with_times(labels: pd.Index, rows: np.ndarray, times: pd.Index) -> pd.Index:
    """An index with these times, and in a panel with the groups of the labels at these positions."""
    if labels.nlevels == 1:
        return times.rename(labels.name)
    groups = (labels.get_level_values(level)[rows] for level in range(labels.nlevels - 1))
    return pd.MultiIndex.from_arrays([*groups, times], names=labels.names)


def _unnamed_times(frame: pd.DataFrame, columns_read: Collection[Hashable]) -> Reading | None:
    """For a model that reads the elapsed time, and a table with no known time: an index that has no name.

    Failing that, the rows are one apart, with a warning if a column that rises might have been meant.
    """
    index, rows = frame.index, pd.RangeIndex(len(frame))
    if index.dtype.kind in "fm" and not index.hasnans:
        return Reading(index.rename("time"))
    if index.dtype.kind in "iu" and index.is_monotonic_increasing and (np.diff(index) != 1).any():
        text = "The index has no name, and was taken as the time. If it is not, call reset_index(drop=True)."
        return Reading(index.rename("time"), warnings=(CodedWarning(Code.READING_ASSUMED, text),))
    read = set(map(plain, columns_read))
    for name, values in frame.items():
        is_rising = values.dtype.kind in "iufmM" and values.is_monotonic_increasing and values.nunique() > 2
        if is_rising and plain(name) not in read:
            text = (
                f"No column is known to be the time, so row.elapsed is 1 at every row. If {name!r} is, give "
                f"{how_to_give('time', name)}."
            )
            return Reading(rows, warnings=(CodedWarning(Code.UNCLEAR_TIME, text),))
    return None


def series_timelines(
    frame: pd.DataFrame, columns_read: Collection[Hashable], observed: Collection[Hashable]
) -> Timelines:
    """The steps of a table that is one series, for a model that reads and observes these columns."""
    rows = np.arange(len(frame))
    reading = find_times(frame, columns_read)
    if reading is None and ELAPSED in columns_read and match_column(frame, ELAPSED) is None:
        reading = _unnamed_times(frame, columns_read)
    if reading is None:
        reading = Reading(pd.RangeIndex(len(frame)), warnings=_overlooked_time_warnings(frame, observed))
    times, form, warnings = reading
    if is_row_names(frame, times.name):
        warnings += _overlooked_time_warnings(frame.drop(columns=times.name), observed)
    if has_order(times) and not times.is_monotonic_increasing:
        rows = times.argsort(kind="stable")  # rows at one time keep their order
        times = times[rows]
        warnings += (CodedWarning(Code.ROWS_REORDERED, f"The rows were put in order of {times.name}."),)
    timeline = Timeline(times, rows, np.arange(len(rows)) == 0, warnings, form)
    return as_they_are(timeline, frame) if ELAPSED in columns_read else with_skipped_steps(timeline, frame)


def _spacing(times: pd.Index, is_last: np.ndarray, settings: TimeSettings) -> Spacing | None:
    """The step that was named for these times, or else the one that they follow."""
    named = settings.time_step
    if isinstance(named, Spacing):
        return named
    if times.name is None and (named not in (None, EACH_ROW) or settings.time_format is not None):
        raise InputError(
            "A format or a step of time is given, but no column is the time. Name it, such as "
            f"{how_to_give('time', 'COLUMN')}."
        )
    if named not in (None, EACH_ROW):
        if not has_order(times):
            raise InputError(
                f"The times, such as {times[0]!r}, are not clear dates, so they cannot have a step. Give "
                f"their format, such as {how_to_give('time_format', '%d/%m/%Y')}."
            )
        return Spacing.named(named_step(named, times))
    return find_spacing(times, is_last) if has_order(times) else None


def _skipped_steps_warning(labels: pd.Index, is_skipped: np.ndarray, spacing: Spacing) -> CodedWarning:
    count = int(is_skipped.sum())
    text = (
        f"The data skip {count} step(s), first at {place_in(labels, int(is_skipped.argmax()))}. "
        "They count as missing values."
    )
    if 2 * count > len(labels) and not spacing.is_named:
        text += (
            f" That is more than the {len(labels) - count} that have a row, with a step of {spacing.step}. "
            "If the times are a code, such as 200112 for a month, give their format with --time-format; if "
            "the step is another, give it with --time-step. In Python, those are frame.attrs['time_format'] "
            "and frame.attrs['time_step']."
        )
    return CodedWarning(Code.SKIPPED_STEPS, text)


def _drift_warnings(times: pd.Index, is_last: np.ndarray, spacing: Spacing) -> list[CodedWarning]:
    if not spacing.drifts or Spacing(spacing.step).spans(times, is_last) is not None:
        return []
    text = (
        f"The times are only about {spacing.step} apart, and that was taken as the step. For another, give "
        f"it, such as {how_to_give('time_step', fitting_step(times))}."
    )
    return [CodedWarning(Code.READING_ASSUMED, text)]


def as_they_are(timeline: Timeline, frame: pd.DataFrame) -> Timelines:
    """For a model that reads the time that has elapsed: a step for each row, and none for a skipped time.

    Any regular spacing is kept only so that a forecast knows the next times.
    """
    times, is_last = timeline.time.get_level_values(-1), np.roll(timeline.is_first, -1)
    is_kept = ~timeline.time.duplicated(keep="last")
    spacing = _spacing(times[is_kept], is_last[is_kept], TimeSettings.of(frame))
    timeline = replace(timeline, spacing=spacing)
    return Timelines(timeline, timeline)


def with_skipped_steps(timeline: Timeline, frame: pd.DataFrame) -> Timelines:
    """The timeline as it is, and with an empty step for each time that it skips.

    Its times are in order within each group, and `frame` is the table that they came from.
    """
    settings = TimeSettings.of(frame)
    labels, times, is_last = timeline.time, timeline.time.get_level_values(-1), np.roll(timeline.is_first, -1)
    is_one_series = labels.nlevels == 1 and settings.time_step is None and settings.time_format is None
    if is_one_series and times.dtype.kind == "i" and times[-1] - times[0] < len(times):  # the usual case
        timeline = replace(timeline, spacing=Spacing(Numbers(1)) if len(times) > 1 else None)
        return Timelines(timeline, timeline)
    spacing = _spacing(times, is_last, settings)
    unfilled = replace(timeline, spacing=spacing and replace(spacing, fills_gaps=False))
    unfilled = replace(unfilled, counts_rows=settings.time_step == EACH_ROW)
    if unfilled.counts_rows or not has_order(times) or (spacing is None and is_last.all()):
        return Timelines(unfilled, unfilled)
    spans = spacing.spans(times, is_last) if spacing else None
    if spacing is None or spans is None or not (spacing.fills_gaps or spans.max() == 1):
        return Timelines(unfilled, None)
    if spans.min() == 0:
        at = int(spans.argmin())
        raise InputError(
            f"{row_place(frame, timeline.rows[at + 1])}: {place_in(labels, at + 1)} is in the same step of "
            f"{spacing.step} as {place_in(times, at)}. Each step needs one row, so give a shorter step."
        )
    warnings = [*timeline.warnings, *_drift_warnings(times, is_last, spacing)]
    if spans.max() == 1:
        timeline = replace(timeline, warnings=tuple(warnings), spacing=spacing)
        return Timelines(timeline, timeline)
    check_rows(int(spans.sum()), "With the steps that they skip, the data have")

    # For each step: the latest row at or before it, and how many steps have passed since that row.
    latest = np.repeat(np.arange(len(spans)), spans)
    lag = np.arange(len(latest)) - np.repeat(spans.cumsum() - spans, spans)
    is_skipped = lag > 0
    skipped_times = spacing.step.after(times[latest[is_skipped]], lag[is_skipped])
    order = np.where(is_skipped, len(times) + is_skipped.cumsum() - 1, latest)
    labels = with_times(labels, latest, times.append(skipped_times)[order])
    regular = replace(
        timeline,
        time=labels,
        rows=np.where(is_skipped, -1, timeline.rows[latest]),
        is_first=timeline.is_first[latest] & ~is_skipped,
        warnings=(*warnings, _skipped_steps_warning(labels, is_skipped, spacing)),
        spacing=spacing,
    )
    return Timelines(unfilled, regular)


def _as_years_or_dates(values: pd.Index) -> pd.Index | None:
    """The values as distinct years or dates, or None if they do not look like either."""
    with contextlib.suppress(InputError, TypeError):
        if len(values) <= 2 or not values.is_unique:
            return None
        times = read_times(values, str).times
        if not has_order(times) or not times.is_unique:
            return None
        are_years = times.dtype.kind == "i" and times.min() >= EARLIEST_YEAR and times.max() <= LATEST_YEAR
        if are_years or times.dtype.kind not in "iufm":
            return times
    return None


def _overlooked_time_warnings(
    frame: pd.DataFrame, observed: Collection[Hashable]
) -> tuple[CodedWarning, ...]:
    """For a table with no time: a warning about the first column that would have changed the steps.

    That is one of years or dates, under another name, which are out of order or have gaps.
    """
    observed_names = {plain(name) for name in observed}
    columns = [frame[name] for name in frame.columns if plain(name) not in observed_names]
    for values in (frame.index, *columns):
        labels = pd.Index(values)
        if _as_years_or_dates(labels[:_SAMPLE_ROWS]) is None or (times := _as_years_or_dates(labels)) is None:
            continue
        if not times.is_monotonic_increasing:
            fault = "is out of order"
        elif Regularity.of(times).skipped:
            fault = "has gaps"
        else:
            continue
        name = "year" if times.dtype.kind == "i" else "date"
        is_index = values is frame.index
        title = "The index" if is_index else f"Column {labels.name!r}"
        text = (
            f"{title} looks like time, and {fault}, but each row in turn was taken as one step. "
            f"If it is time, name it {name!r}"
        )
        text += "." if is_index else f", or give {how_to_give('time', labels.name)}."
        return (CodedWarning(Code.UNCLEAR_TIME, text),)
    return ()
