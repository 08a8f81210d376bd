"""The rows that a forecast is for, read as a continuation of those that were fitted."""

import contextlib
import numbers
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssfilter.compiler.trace import ELAPSED
from ssfilter.data.labels import label_text
from ssfilter.data.names import TIME_NAMES, WITHIN_YEAR_NAMES, match_column, plain
from ssfilter.data.origin import as_written
from ssfilter.data.table import as_frame, frame_of, missing_covariate, read
from ssfilter.data.time.column import later_dates
from ssfilter.data.time.reading import has_order, read_times
from ssfilter.data.time.settings import PLAIN_NUMBERS, how_to_give
from ssfilter.data.time.steps import DAY, EACH_ROW, as_periods, fitting_step
from ssfilter.data.timeline import Timeline, with_times
from ssfilter.engines.problem import Problem
from ssfilter.errors import InputError
from ssfilter.limits import FORECAST_STEPS
from ssfilter.results.coded_warnings import Code, CodedWarning, as_warning


class FutureRows(NamedTuple):
    #: The labels of all the new rows.
    time: pd.Index
    #: Each group's new rows, laid out as `Problem.rows`.
    groups: list[np.ndarray]
    warnings: list[CodedWarning]


def _last_labels(problem: Problem) -> pd.Index:
    """The label of each group's last row."""
    return problem.time[[group.stop - 1 for group in problem.groups]]


def _does_not_continue(problem: Problem, group: slice) -> InputError:
    place = problem.place(group.stop - 1)
    return InputError(f"The future must continue the data in their own steps, after {place}.")


def _check_not_earlier(problem: Problem, labels: pd.Index) -> None:
    """Refuse a new row that comes before the last fitted row of its group."""
    last, times = _last_labels(problem), labels.get_level_values(-1)
    if not has_order(times):
        return
    groups = np.zeros(len(labels), dtype=int)
    if isinstance(labels, pd.MultiIndex) and isinstance(last, pd.MultiIndex):
        groups = last.droplevel(-1).get_indexer(labels.droplevel(-1))
    with contextlib.suppress(TypeError):  # times of another kind are refused when they are read
        is_early = (groups >= 0) & (times < last.get_level_values(-1)[groups])
        if is_early.any():
            raise _does_not_continue(problem, problem.groups[groups[is_early.argmax()]])


def _next_labels(problem: Problem, timeline: Timeline, steps: int) -> pd.Index:
    """The labels of the next steps of every group, at the data's own spacing."""
    last = _last_labels(problem)
    times = last.get_level_values(-1)
    if timeline.spacing is None:
        held = "" if times.name is None else f" with {times.name!r} in it"
        message = f"The times have no regular step, so give the future as a frame{held}."
        if has_order(times):
            step = fitting_step(problem.time.get_level_values(-1))
            message += f" Or fit again with a step, such as {how_to_give('time_step', step)}."
        raise InputError(message)
    groups = np.tile(np.arange(len(last)), steps)
    ahead = np.repeat(np.arange(1, steps + 1), len(last))
    return with_times(last, groups, timeline.spacing.step.after(times[groups], ahead))


def _like_the_data(times: pd.Index, known: pd.Index) -> pd.Index:
    """Dates as the same kind as the known ones: as periods, or in their time zone, or without one."""
    if isinstance(times, pd.PeriodIndex) and isinstance(known, pd.DatetimeIndex):
        times = times.to_timestamp()
    if not isinstance(times, pd.DatetimeIndex):
        return times
    if isinstance(known, pd.PeriodIndex):
        return as_periods(times, like=known)
    if not isinstance(known, pd.DatetimeIndex):
        return times
    if times.tz is None or known.tz is None:
        return times.tz_localize(known.tz, ambiguous="NaT")
    return times.tz_convert(known.tz)


def _future_times(values: pd.Index, timeline: Timeline) -> pd.Index:
    """The times of the future. A few may be ambiguous alone, so the data's own format is tried first."""

    def place(position: int) -> str:
        return f"Row {position} of the future"

    known = timeline.time.get_level_values(-1)
    if not has_order(known):
        return values
    for form in (timeline.time_format, PLAIN_NUMBERS if known.dtype.kind in "iuf" else None):
        if form is not None:
            with contextlib.suppress(InputError):
                return _like_the_data(read_times(values, place, form).times, known)
    times = _like_the_data(read_times(values, place).times, known)
    if not has_order(times) or (times.dtype.kind in "iuf") != (known.dtype.kind in "iuf"):
        raise InputError(f"Its times, such as {values[0]!r}, are not like the data's, such as {known[-1]}.")
    return times


def _starts_again(times: pd.Index, known: pd.Index) -> bool:
    """Whether these are the months, say, of the year after the data's, under the same numbers."""
    is_count = plain(times.name) in WITHIN_YEAR_NAMES and plain(times.name) not in TIME_NAMES
    return is_count and times.dtype.kind == known.dtype.kind == "i" and times[0] <= known[-1]


def _like_the_groups(frame: pd.DataFrame, column: Hashable, known: pd.Index) -> np.ndarray:
    """The labels of the future's groups; as text, if the data's are."""
    if known.inferred_type != "string":
        return frame[column].to_numpy()
    return as_written(frame, frame[column]).map(label_text, na_action="ignore").to_numpy()


def _labelled(problem: Problem, timeline: Timeline, future: pd.DataFrame | int) -> pd.DataFrame:
    """The future as a frame with an index like the data's. Rows without times take the next steps."""
    if isinstance(future, numbers.Integral):
        if not 1 <= int(future) <= FORECAST_STEPS:
            raise InputError(f"A forecast needs from 1 to {FORECAST_STEPS:,} steps, and got {future}.")
        return pd.DataFrame(index=_next_labels(problem, timeline, int(future)))
    frame, names = as_frame(future), list(problem.time.names)
    has_dates = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
    frame = frame.reset_index(drop=frame.index.names == [None] and not has_dates)
    keys = [match_column(frame, name) or match_column(frame, "index") for name in names]
    known = problem.time.get_level_values(-1)
    times = None if keys[-1] is None else _future_times(pd.Index(frame[keys[-1]], name=names[-1]), timeline)
    if isinstance(times, pd.TimedeltaIndex) and frame[keys[-1]].dtype.kind != "m" and times[0] < DAY:
        times += max((known.max() - times[0]) // DAY + 1, 0) * DAY  # a clock starts again each day
    if isinstance(known, pd.DatetimeIndex) and (dates := later_dates(frame, times, known.max())) is not None:
        times = _like_the_data(dates, known).rename(names[-1])
    if len(names) > 1:
        if None in keys[:-1] or times is None:
            raise InputError(f"The future of a panel needs the columns {' and '.join(map(str, names))}.")
        groups = [
            _like_the_groups(frame, key, problem.time.get_level_values(k)) for k, key in enumerate(keys[:-1])
        ]
        return frame.set_axis(pd.MultiIndex.from_arrays([*groups, times], names=names))
    if times is None or names == [None] or _starts_again(times, known):
        return frame.set_axis(_next_labels(problem, timeline, len(frame)))
    return frame.set_axis(times)


def _after_the_data(problem: Problem, timeline: Timeline, future: pd.DataFrame) -> pd.DataFrame:
    """The fitted rows and then the future's covariates, as one frame with the same step."""
    past = frame_of(problem.trace, problem.time, problem.rows)
    if "time" in past and past["time"].tolist() == problem.time.get_level_values(-1).tolist():
        past = past.drop(columns="time")  # the model reads the labels, which the new rows have too
    if ELAPSED in problem.trace.columns and match_column(future, ELAPSED) is not None:
        past[ELAPSED] = problem.rows[:, problem.trace.columns[ELAPSED]]
    covariates = {}
    for name in past:
        if name not in problem.trace.observed and (column := match_column(future, name)):
            covariates[name] = future[column].array
    both = pd.concat([past, pd.DataFrame(covariates, index=future.index).reindex(columns=past.columns)])
    both.attrs = {"time_step": EACH_ROW if timeline.counts_rows else timeline.spacing}
    if problem.time.names[-1] is not None and has_order(problem.time.get_level_values(-1)):
        both.attrs |= {"time": problem.time.names[-1], "time_format": PLAIN_NUMBERS}
        both = both.drop(columns=problem.time.names[-1], errors="ignore")
    return both


def future_rows(problem: Problem, timeline: Timeline, future: pd.DataFrame | int) -> FutureRows:
    """Read the future together with the data, so that its steps and gaps are found in the same way."""
    labelled = _labelled(problem, timeline, future)
    _check_not_earlier(problem, labelled.index)
    table, warnings = read(problem.trace, _after_the_data(problem, timeline, labelled))
    time = table.timeline.time
    is_known, is_past = time.isin(problem.time), np.zeros(len(time), dtype=bool)
    starts = np.flatnonzero(table.is_first)
    if len(starts) != problem.group_count:
        raise InputError(
            f"The future has a {time.names[-2]} that the fit does not. To draw new ones, use sf.simulate."
        )
    groups = []
    for group, start, stop in zip(problem.groups, starts, [*starts[1:], len(time)], strict=True):
        first_new = start + group.stop - group.start
        if not is_known[start:first_new].all():
            raise _does_not_continue(problem, group)
        is_past[start:first_new] = True
        groups.append(table.rows[first_new:stop])
    # Observations are drawn in every new row, so their distributions need their covariates there.
    table.rows[np.ix_(np.flatnonzero(~is_past), np.array(problem.observed))] = 0.0
    if error := missing_covariate(table, problem.trace.likelihood_roots):
        raise error
    of_file = future.attrs.get("warnings", ()) if isinstance(future, pd.DataFrame) else ()
    uneven = [x for x in warnings if x.code is Code.UNEVEN_STEPS]
    return FutureRows(time[~is_past], groups, [*map(as_warning, of_file), *uneven])
