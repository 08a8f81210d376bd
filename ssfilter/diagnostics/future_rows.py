"""The rows that a forecast is for, laid out after those that were fitted."""

import contextlib
import numbers
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.data import table as tables
from ssfilter.data.timeline import ticks_of
from ssfilter.data.times import has_order, parsed
from ssfilter.engines.problem import Problem
from ssfilter.errors import InputError


def _last_labels(problem: Problem) -> pd.Index:
    return problem.time[[group.stop - 1 for group in problem.groups]]


def _not_after(problem: Problem, group: slice) -> InputError:
    place = problem.place(group.stop - 1)
    return InputError(f"The future must continue the data in their own steps, after {place}.")


def _check_later(problem: Problem, labels: pd.Index) -> None:
    last, times = _last_labels(problem), labels.get_level_values(-1)
    groups = np.zeros(len(labels), dtype=int)
    if isinstance(labels, pd.MultiIndex) and isinstance(last, pd.MultiIndex):
        groups = last.droplevel(-1).get_indexer(labels.droplevel(-1))
    with contextlib.suppress(TypeError):  # times of another kind are refused when they are read
        if has_order(times) and (early := (groups >= 0) & (times < last.get_level_values(-1)[groups])).any():
            raise _not_after(problem, problem.groups[groups[early.argmax()]])


def _later_labels(problem: Problem, steps: int) -> pd.Index:
    last, times = _last_labels(problem), problem.time.get_level_values(-1)
    known = times.unique().sort_values() if has_order(times) else times[:0]
    if (grid := ticks_of(known) if len(known) > 1 else None) is None:
        raise InputError(
            f"The times have no regular step, so give the future as a frame with {times.name!r} in it."
            + " If they are dates, write them as 2024-01-31 and fit again." * (not has_order(times))
        )
    ticks, to_time = grid
    ahead = np.gcd.reduce(np.diff(ticks)) * np.arange(1, steps + 1)
    times = to_time(np.add.outer(ahead, ticks[known.get_indexer(last.get_level_values(-1))]).ravel()).rename(
        times.name
    )
    if last.nlevels == 1:
        return times
    groups = (np.tile(last.get_level_values(level), steps) for level in range(last.nlevels - 1))
    return pd.MultiIndex.from_arrays([*groups, times], names=last.names)


def _indexed(problem: Problem, future: pd.DataFrame | int) -> pd.DataFrame:
    if isinstance(future, numbers.Integral):
        if not 1 <= int(future) <= 100_000:
            raise InputError(f"A forecast needs from 1 to 100,000 steps, and got {future}.")
        return pd.DataFrame(index=_later_labels(problem, int(future)))
    frame, names = tables.as_frame(future), list(problem.time.names)
    frame = frame.reset_index(
        drop=frame.index.names == [None] and not isinstance(frame.index, pd.DatetimeIndex)
    )
    keys = [tables.match_column(frame, name) or tables.match_column(frame, "index") for name in names]
    if None in keys or names == [None]:
        if len(names) > 1:
            raise InputError(f"The future of a panel needs the columns {' and '.join(map(str, names))}.")
        return frame.set_axis(_later_labels(problem, len(frame)))
    times = parsed(
        pd.Index(frame[keys[-1]], name=names[-1]), lambda position: f"Row {position} of the future"
    )
    labels: list[Any] = [*(frame[key].to_numpy() for key in keys[:-1]), times]
    return frame.set_axis(pd.MultiIndex.from_arrays(labels, names=names) if len(names) > 1 else times)


def future_rows(problem: Problem, future: pd.DataFrame | int) -> tuple[pd.Index, list[np.ndarray], list[str]]:
    """The labels of the new rows; each group's new rows; and what is odd about them."""
    trace, new = problem.trace, _indexed(problem, future)
    _check_later(problem, new.index)
    past = tables.frame_of(trace, problem.time, problem.rows)
    if "time" in past and past["time"].tolist() == problem.time.get_level_values(-1).tolist():
        past = past.drop(columns="time")
    given = {
        name: found
        for name in past
        if name not in trace.observed and (found := tables.match_column(new, name))
    }
    new = pd.DataFrame({name: new[found] for name, found in given.items()}, index=new.index)
    table, notes = tables.read(trace, pd.concat([past, new.reindex(columns=past.columns)]))
    time, is_past = table.timeline.time, table.timeline.time.isin(problem.time)
    starts = [*np.flatnonzero(table.rows[:, 0]), len(time)]
    if len(starts) - 1 != len(problem.groups):
        raise InputError(
            f"The future has a {time.names[-2]} that the fit does not. To draw new ones, use sf.simulate."
        )
    rows = []
    for group, start, stop in zip(problem.groups, starts, starts[1:], strict=False):
        first = start + group.stop - group.start
        if not is_past[start:first].all():
            raise _not_after(problem, group)
        rows.append(table.rows[first:stop])
    # Observations are drawn in every new row, so their laws need their covariates there.
    table.rows[np.ix_(np.flatnonzero(~is_past), np.array(problem.observed))] = 0.0
    if error := tables.missing_covariate(table, trace.likelihood_roots):
        raise error
    return time[~is_past], rows, [note for note in notes if "unevenly" in note]
