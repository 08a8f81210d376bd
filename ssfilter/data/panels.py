"""The steps of a panel: a table whose index has levels for its groups, and a last level for time."""

from collections.abc import Collection, Hashable
from functools import partial

import numpy as np
import pandas as pd

from ssfilter.compiler.trace import ELAPSED
from ssfilter.data.names import TIME_NAMES, WITHIN_YEAR_NAMES, YEAR_NAMES, plain
from ssfilter.data.origin import check_labels, row_place
from ssfilter.data.time.column import find_times
from ssfilter.data.time.reading import has_order, read_times
from ssfilter.data.time.settings import PLAIN_NUMBERS, TimeSettings, how_to_give
from ssfilter.data.timeline import Timeline, Timelines, as_they_are, with_skipped_steps, with_times
from ssfilter.errors import InputError
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.results.text import place_in


def as_panel(frame: pd.DataFrame, keys: list[Hashable], columns_read: Collection[Hashable]) -> pd.DataFrame:
    """The frame indexed by its group columns, and then by time, by age or failing both by row number."""
    by_group = frame.groupby(keys, dropna=False, sort=False)
    ages = [name for name in frame.columns if plain(name) == "age" and name not in keys]
    # An age comes before a column such as "month", which is only perhaps the time.
    not_time = [*columns_read, "time"] if ages else columns_read
    reading = find_times(frame, not_time, keys, by_group.ngroup().to_numpy())
    warnings = list(frame.attrs.get("warnings", ()))
    if reading is not None:
        times = reading.times
        if has_order(times):  # labels are read again as part of the panel, and give their warning then
            warnings += reading.warnings
    elif ages:
        times = pd.Index(frame[ages[0]])
    else:
        times = pd.Index(by_group.cumcount(), name="step")
        text = (
            "No column is time, so each row of a group in turn is one step. "
            f"If one is, give {how_to_give('time', 'COLUMN')}."
        )
        warnings.append(CodedWarning(Code.UNCLEAR_TIME, text))
    panel = frame.drop(columns=[times.name], errors="ignore").set_index([*keys, times])
    panel.attrs |= {"warnings": warnings, "time": times.name}
    if reading is not None and has_order(times):
        panel.attrs["time_format"] = PLAIN_NUMBERS  # they have been read
    return panel


def _check_order_of_levels(index: pd.MultiIndex) -> None:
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


def _check_levels(frame: pd.DataFrame, index: pd.MultiIndex) -> None:
    """Refuse an index whose levels are unnamed, seem to be in the wrong order, or lack a group's label."""
    if None in index.names or len(set(index.names)) < index.nlevels:
        raise InputError(
            'A panel needs a name for each level of its index: frame.set_index(["site", "year"]).'
        )
    named_time = TimeSettings.of(frame).time
    if named_time is None:
        _check_order_of_levels(index)
    elif plain(named_time) != plain(index.names[-1]):
        raise InputError(
            f"A panel's time is the last level of its index, which is {index.names[-1]!r}, and "
            f"{named_time!r} is named as the time. Make that the last level."
        )
    for name, codes in zip(index.names[:-1], index.codes, strict=False):
        check_labels(frame, name)
        missing = np.asarray(codes) < 0
        if missing.any():
            message = f"{row_place(frame, int(missing.argmax()))}: {name} is missing."
            if name not in getattr(frame.attrs.get("origin"), "labels", ()):
                message += (
                    f" If it is a name such as NA, keep it as text: sf.read_table(file, labels=[{name!r}])."
                )
            raise InputError(message)


def panel_timelines(
    frame: pd.DataFrame, index: pd.MultiIndex, columns_read: Collection[Hashable]
) -> Timelines:
    """The steps of a panel, one group after another.

    Groups keep the order in which they first appear, and share one length of step.
    """
    _check_levels(frame, index)
    place = partial(row_place, frame)
    group_codes = [pd.factorize(np.asarray(codes))[0] for codes in index.codes[:-1]]
    groups = np.ravel_multi_index(group_codes, [codes.max() + 1 for codes in group_codes])
    form = TimeSettings.of(frame).time_format
    times, form, warnings = read_times(index.get_level_values(-1), place, form, groups)
    order_in_group = pd.factorize(times, sort=True)[0] if has_order(times) else np.arange(len(times))
    rows = np.lexsort([order_in_group, groups])
    is_first = np.diff(groups[rows], prepend=-1) != 0
    labels = with_times(index, rows, times[rows])
    if ELAPSED in columns_read:
        return as_they_are(Timeline(labels, rows, is_first, warnings, form), frame)
    if labels.has_duplicates:
        step = int(labels.duplicated().argmax())
        raise InputError(
            f"{place(rows[step])}: {place_in(labels, step)} appears twice. Each step needs one row."
        )
    return with_skipped_steps(Timeline(labels, rows, is_first, warnings, form), frame)
