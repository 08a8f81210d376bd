"""The rows that a forecast is for, read as a continuation of those that were fitted."""

import contextlib
import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssfilter.data.table import as_frame, frame_of, match_column, missing_covariate, read
from ssfilter.data.timeline import ticks_of
from ssfilter.data.times import has_order, parsed
from ssfilter.engines.problem import Problem
from ssfilter.errors import InputError
from ssfilter.results.coded_warnings import Code, CodedWarning

_MOST_STEPS = 100_000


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


def _next_labels(problem: Problem, steps: int) -> pd.Index:
    """The labels of the next steps of every group, at the data's own spacing."""
    last, times = _last_labels(problem), problem.time.get_level_values(-1)
    known = times.unique().sort_values() if has_order(times) else times[:0]
    grid = ticks_of(known) if len(known) > 1 else None
    if grid is None:
        message = f"The times have no regular step, so give the future as a frame with {times.name!r} in it."
        if not has_order(times):
            message += " If they are dates, write them as 2024-01-31 and fit again."
        raise InputError(message)
    ticks, to_time = grid
    ahead = np.gcd.reduce(np.diff(ticks)) * np.arange(1, steps + 1)
    last_ticks = ticks[known.get_indexer(last.get_level_values(-1))]
    times = to_time(np.add.outer(ahead, last_ticks).ravel()).rename(times.name)
    if last.nlevels == 1:
        return times
    groups = (np.tile(last.get_level_values(level), steps) for level in range(last.nlevels - 1))
    return pd.MultiIndex.from_arrays([*groups, times], names=last.names)


def _labelled(problem: Problem, future: pd.DataFrame | int) -> pd.DataFrame:
    """The future as a frame with an index like the data's. Rows without times take the next steps."""
    if isinstance(future, numbers.Integral):
        if not 1 <= int(future) <= _MOST_STEPS:
            raise InputError(f"A forecast needs from 1 to {_MOST_STEPS:,} steps, and got {future}.")
        return pd.DataFrame(index=_next_labels(problem, int(future)))
    frame, names = as_frame(future), list(problem.time.names)
    is_unlabelled = frame.index.names == [None] and not isinstance(frame.index, pd.DatetimeIndex)
    frame = frame.reset_index(drop=is_unlabelled)
    keys = [match_column(frame, name) or match_column(frame, "index") for name in names]
    if None in keys or names == [None]:
        if len(names) > 1:
            raise InputError(f"The future of a panel needs the columns {' and '.join(map(str, names))}.")
        return frame.set_axis(_next_labels(problem, len(frame)))
    times = parsed(
        pd.Index(frame[keys[-1]], name=names[-1]), lambda position: f"Row {position} of the future"
    )
    labels: list[Any] = [*(frame[key].to_numpy() for key in keys[:-1]), times]
    return frame.set_axis(pd.MultiIndex.from_arrays(labels, names=names) if len(names) > 1 else times)


def _after_the_data(problem: Problem, future: pd.DataFrame) -> pd.DataFrame:
    """The fitted rows and then the future's covariates, as one frame."""
    past = frame_of(problem.trace, problem.time, problem.rows)
    if "time" in past and past["time"].tolist() == problem.time.get_level_values(-1).tolist():
        past = past.drop(columns="time")  # the model reads the labels, which the new rows have too
    covariates = {}
    for name in past:
        if name not in problem.trace.observed and (column := match_column(future, name)):
            covariates[name] = future[column]
    return pd.concat([past, pd.DataFrame(covariates, index=future.index).reindex(columns=past.columns)])


def future_rows(problem: Problem, future: pd.DataFrame | int) -> FutureRows:
    """Read the future together with the data, so that its steps and gaps are found in the same way."""
    labelled = _labelled(problem, future)
    _check_not_earlier(problem, labelled.index)
    table, warnings = read(problem.trace, _after_the_data(problem, labelled))
    time = table.timeline.time
    is_past = time.isin(problem.time)
    starts = np.flatnonzero(table.is_first)
    if len(starts) != len(problem.groups):
        raise InputError(
            f"The future has a {time.names[-2]} that the fit does not. To draw new ones, use sf.simulate."
        )
    groups = []
    for group, start, stop in zip(problem.groups, starts, [*starts[1:], len(time)], strict=True):
        first_new = start + group.stop - group.start
        if not is_past[start:first_new].all():
            raise _does_not_continue(problem, group)
        groups.append(table.rows[first_new:stop])
    # Observations are drawn in every new row, so their distributions need their covariates there.
    table.rows[np.ix_(np.flatnonzero(~is_past), np.array(problem.observed))] = 0.0
    if error := missing_covariate(table, problem.trace.likelihood_roots):
        raise error
    return FutureRows(time[~is_past], groups, [x for x in warnings if x.code is Code.UNEVEN_STEPS])
