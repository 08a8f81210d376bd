"""The time since the row before, which a model reads as `row.elapsed`."""

import numpy as np
import pandas as pd

from ssfilter.data.time.reading import has_order
from ssfilter.data.time.settings import how_to_give
from ssfilter.data.timeline import Timeline
from ssfilter.errors import InputError


def elapsed_times(labels: pd.Index, is_first: np.ndarray) -> np.ndarray | None:
    """In the times' own units, or days for dates. It is 0 at a group's first row. None for mere labels."""
    times = labels.get_level_values(-1)
    if not has_order(times):
        return None
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    steps = times[1:] - times[:-1]
    numbers = steps / pd.Timedelta(days=1) if isinstance(steps, pd.TimedeltaIndex) else steps
    return np.where(is_first, 0.0, np.append(0.0, np.asarray(numbers, dtype=float)))


def checked_elapsed_times(timeline: Timeline, reader: str) -> np.ndarray:
    """`reader` names the line of the model that needs them."""
    elapsed = elapsed_times(timeline.time, timeline.is_first)
    if elapsed is None:
        raise InputError(
            f"The model reads row.elapsed at {reader}, and the times, such as "
            f"{timeline.time.get_level_values(-1)[0]!r}, are not clear dates or numbers. Give their "
            f"format, such as {how_to_give('time_format', '%d/%m/%Y')}, or add a column named elapsed."
        )
    return elapsed
