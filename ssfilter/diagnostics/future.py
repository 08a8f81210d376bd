"""The rows that a forecast is for, laid out after those that were fitted."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.engines.protocol import Problem
from ssfilter.errors import InputError
from ssfilter.inference import data as tables
from ssfilter.inference.timeline import ticks_of
from ssfilter.inference.times import has_order, parsed


def _later_labels(problem: Problem, steps: int) -> pd.Index:
    last, times = (
        problem.time[[group.stop - 1 for group in problem.groups]],
        problem.time.get_level_values(-1),
    )
    known = times.unique().sort_values() if has_order(times) else times[:0]
    if (grid := ticks_of(known) if len(known) > 1 else None) is None:
        raise InputError(
            f"The times have no regular step, so give the future as a frame with {times.name!r} in it."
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
            raise InputError(
                "The future must continue the data in their own steps, after "
                f"{problem.place(group.stop - 1)}."
            )
        rows.append(table.rows[first:stop])
    # Observations are drawn in every new row, so their laws need their covariates there.
    table.rows[np.ix_(np.flatnonzero(~is_past), np.array(problem.observed))] = 0.0
    if error := tables.missing_covariate(table, trace.step):
        raise error
    return time[~is_past], rows, [note for note in notes if "unevenly" in note]
