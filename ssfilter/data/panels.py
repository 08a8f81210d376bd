"""The steps of a panel: a table whose index has levels for its groups, and a last level for time."""

import numpy as np
import pandas as pd

from ssfilter.data.timeline import Timeline, Timelines, skipped_steps_warning, with_skipped_steps
from ssfilter.data.times import (
    TIME_NAMES,
    WITHIN_YEAR_NAMES,
    YEAR_NAMES,
    RowPlace,
    has_order,
    parsed,
    plain,
    unclear_dates_warning,
)
from ssfilter.errors import InputError
from ssfilter.limits import check_rows
from ssfilter.results.text import place_in


def _check_levels(index: pd.MultiIndex, place: RowPlace) -> None:
    """Refuse an index whose levels are unnamed, seem to be in the wrong order, or lack a group's label."""
    if None in index.names or len(set(index.names)) < index.nlevels:
        raise InputError(
            'A panel needs a name for each level of its index: frame.set_index(["site", "year"]).'
        )
    group_name, time_name = plain(index.names[-2]), plain(index.names[-1])
    if group_name in TIME_NAMES and time_name not in (*TIME_NAMES, *WITHIN_YEAR_NAMES, "age"):
        raise InputError(
            f"A panel's time is the last level of its index, and that is {index.names[-1]!r}. Swap them."
        )
    if group_name in YEAR_NAMES and time_name in WITHIN_YEAR_NAMES:
        raise InputError(
            f"An index of {index.names[-2]} and {index.names[-1]} would make each year a series of its own. "
            "For one series, call reset_index(). For a panel, give the year's level another name."
        )
    for name, codes in zip(index.names[:-1], index.codes, strict=False):
        missing = np.asarray(codes) < 0
        if missing.any():
            raise InputError(f"{place(int(missing.argmax()))}: {name} is missing.")


def _labels(index: pd.MultiIndex, rows: np.ndarray, times: pd.Index) -> pd.MultiIndex:
    """An index with the groups of the table's rows at these positions, and with these times."""
    groups = (index.get_level_values(level)[rows] for level in range(index.nlevels - 1))
    return pd.MultiIndex.from_arrays([*groups, times], names=index.names)


def panel_timelines(index: pd.MultiIndex, place: RowPlace) -> Timelines:
    """The steps of a panel, one group after another.

    Groups keep the order in which they first appear, and share one length of step.
    """
    _check_levels(index, place)
    times = parsed(index.get_level_values(-1), place)
    group_codes = [pd.factorize(np.asarray(codes))[0] for codes in index.codes[:-1]]
    time_ranks, distinct_times = pd.factorize(times, sort=has_order(times))
    order_in_group = time_ranks if has_order(times) else np.arange(len(times))
    rows = np.lexsort([order_in_group, *group_codes[::-1]])
    is_first = np.append(True, np.any([np.diff(codes[rows]) != 0 for codes in group_codes], axis=0))
    labels = _labels(index, rows, times[rows])
    if labels.has_duplicates:
        step = int(labels.duplicated().argmax())
        raise InputError(
            f"{place(rows[step])}: {place_in(labels, step)} appears twice. Each step needs one row."
        )
    if not has_order(times):
        as_given = Timeline(labels, rows, (unclear_dates_warning(times),), is_first)
        return Timelines(as_given, as_given)
    as_given = Timeline(labels, rows, (), is_first)

    # The times of all the groups together give the grid, and `ticks` is each row's position on it.
    grid = with_skipped_steps(
        Timeline(pd.Index(distinct_times, name=times.name), np.arange(len(distinct_times)))
    )
    if grid is None:
        return Timelines(as_given, None)
    ticks = np.flatnonzero(grid.rows >= 0)[time_ranks[rows]]
    # A row spans its own step and the skipped ones up to its group's next row.
    is_last = np.roll(is_first, -1)
    spans = np.where(is_last, 1, np.roll(ticks, -1) - ticks)
    if spans.max() == 1:
        return Timelines(as_given, as_given)
    check_rows(int(spans.sum()), "With the steps that they skip, the data have")

    # For each step: the latest row at or before it, and how many steps have passed since that row.
    latest = np.repeat(np.arange(len(rows)), spans)
    lag = np.arange(len(latest)) - np.repeat(spans.cumsum() - spans, spans)
    labels = _labels(index, rows[latest], grid.time[ticks[latest] + lag])
    skipped = np.flatnonzero(lag)
    regular = Timeline(
        time=labels,
        rows=np.where(lag > 0, -1, rows[latest]),
        warnings=(skipped_steps_warning(skipped.size, place_in(labels, skipped[0])),),
        is_first=is_first[latest] & (lag == 0),
    )
    return Timelines(as_given, regular)
