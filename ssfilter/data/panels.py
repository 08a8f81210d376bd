"""A panel: a table whose index has levels for its groups, and a last one for time."""

import numpy as np
import pandas as pd

from ssfilter.data.timeline import Timeline, with_skipped_steps
from ssfilter.data.times import PART_NAMES, TIME_NAMES, Place, has_order, parsed, plain, unclear_dates
from ssfilter.errors import InputError
from ssfilter.limits import check_rows
from ssfilter.results.text import place_in


def _check_levels(index: pd.MultiIndex, place: Place) -> None:
    if None in index.names or len(set(index.names)) < index.nlevels:
        raise InputError(
            'A panel needs a name for each level of its index: frame.set_index(["site", "year"]).'
        )
    if plain(index.names[-2]) in TIME_NAMES and plain(index.names[-1]) not in TIME_NAMES + PART_NAMES + (
        "age",
    ):
        raise InputError(
            f"A panel's time is the last level of its index, and that is {index.names[-1]!r}. Swap them."
        )
    if plain(index.names[-2]) in ("year", "yr") and plain(index.names[-1]) in PART_NAMES:
        raise InputError(
            f"An index of {index.names[-2]} and {index.names[-1]} would make each year a series of its own. "
            "For one series, call reset_index(). For a panel, give the year's level another name."
        )
    for name, codes in zip(index.names[:-1], index.codes, strict=False):
        if (missing := np.asarray(codes) < 0).any():
            raise InputError(f"{place(int(missing.argmax()))}: {name} is missing.")


def _labels(index: pd.MultiIndex, rows: np.ndarray, times: pd.Index) -> pd.MultiIndex:
    groups = (index.get_level_values(level)[rows] for level in range(index.nlevels - 1))
    return pd.MultiIndex.from_arrays([*groups, times], names=index.names)


def panel_timelines(index: pd.MultiIndex, place: Place) -> tuple[Timeline, Timeline | None]:
    """A step for each row; and the same with the steps that groups skip, unless the times are irregular.

    Groups keep the order in which they first appear, and share one length of step.
    """
    _check_levels(index, place)
    times = parsed(index.get_level_values(-1), place)
    levels = [pd.factorize(np.asarray(codes))[0] for codes in index.codes[:-1]]
    ranks, distinct = pd.factorize(times, sort=has_order(times))
    rows = np.lexsort([ranks if has_order(times) else np.arange(len(times)), *levels[::-1]])
    first = np.append(True, np.any([np.diff(codes[rows]) != 0 for codes in levels], axis=0))
    labels = _labels(index, rows, times[rows])
    if labels.has_duplicates:
        step = int(labels.duplicated().argmax())
        raise InputError(
            f"{place(rows[step])}: {place_in(labels, step)} appears twice. Each step needs one row."
        )
    if not has_order(times):
        return (timeline := Timeline(labels, rows, (unclear_dates(times),), first)), timeline
    timeline = Timeline(labels, rows, (), first)
    grid = with_skipped_steps(Timeline(pd.Index(distinct, name=times.name), np.arange(len(distinct))))
    if grid is None:
        return timeline, None
    ticks = np.flatnonzero(grid.rows >= 0)[ranks[rows]]
    spans = np.where(np.roll(first, -1), 1, np.roll(ticks, -1) - ticks)
    if spans.max() == 1:
        return timeline, timeline
    check_rows(int(spans.sum()), "With the steps that they skip, the data have")
    owner = np.repeat(np.arange(len(rows)), spans)
    later = np.arange(len(owner)) - np.repeat(spans.cumsum() - spans, spans)
    labels = _labels(index, rows[owner], grid.time[ticks[owner] + later])
    skipped = np.flatnonzero(later)
    note = (
        f"The data skip {skipped.size} step(s), first at {place_in(labels, skipped[0])}. They count as "
        "missing values."
    )
    return timeline, Timeline(labels, np.where(later, -1, rows[owner]), (note,), first[owner] & (later == 0))
