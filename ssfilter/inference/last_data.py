"""Reading the data for `prepare`, with a cache: repeated likelihoods of the same data read them once."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.compiler.trace import Trace
from ssfilter.data.certain_counts import without_certain_counts
from ssfilter.data.table import Table, read
from ssfilter.engines.problem import Problem
from ssfilter.results.coded_warnings import CodedWarning

# A larger frame is not worth holding on to.
_MOST_CELLS = 2_000_000


def _is_same(frame: pd.DataFrame, kept: pd.DataFrame) -> bool:
    try:
        is_labelled_alike = frame.index.identical(kept.index) and frame.columns.identical(kept.columns)
        return is_labelled_alike and frame.equals(kept) and bool(frame.attrs == kept.attrs)
    except (TypeError, ValueError):  # its attrs hold something that cannot be compared
        return False


def _holds_only_numbers(frame: pd.DataFrame) -> bool:
    """Among objects, 1 equals 1.0 and True, though they are different labels."""
    return frame.index.dtype != object and all(kind.kind in "fiubmM" for kind in frame.dtypes.tolist())


@dataclass
class ReadData:
    """A frame as a trace reads it. Nothing in it may be changed, since a later call may get it too."""

    #: Its `source` is a copy of the frame, and its rows lack the `certain_counts`.
    table: Table
    warnings: tuple[CodedWarning, ...]
    certain_counts: int
    #: The last problem that was made of it, with the parameter values at which its states were guessed.
    problem: tuple[bytes, Problem] | None = None


_last: list[ReadData] = []


def read_data(trace: Trace, data: Any, may_reuse: bool) -> ReadData:
    for kept in _last[:1] if may_reuse else ():
        if kept.table.trace is trace and type(data) is pd.DataFrame and _is_same(data, kept.table.source):
            return kept
    table, warnings = read(trace, data)
    rows = without_certain_counts(trace, table.rows)
    certain_counts = 0 if rows is table.rows else int(np.isnan(rows).sum() - np.isnan(table.rows).sum())
    result = ReadData(replace(table, source=table.source.copy(), rows=rows), tuple(warnings), certain_counts)
    if may_reuse and table.source.size <= _MOST_CELLS and _holds_only_numbers(table.source):
        _last[:] = [result]
    return result
