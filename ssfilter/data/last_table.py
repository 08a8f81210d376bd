"""Keeping the last table that was read, for a caller who asks for many likelihoods of the same data."""

from dataclasses import replace
from typing import Any

import pandas as pd

from ssfilter.compiler.trace import Trace
from ssfilter.data.table import Table, read
from ssfilter.results.coded_warnings import CodedWarning

# A larger frame is not worth holding on to.
_MOST_CELLS = 2_000_000

_last: list[tuple[Table, list[CodedWarning]]] = []


def _is_same(frame: pd.DataFrame, kept: pd.DataFrame) -> bool:
    try:
        is_labelled_alike = frame.index.identical(kept.index) and frame.columns.identical(kept.columns)
        return is_labelled_alike and frame.equals(kept) and bool(frame.attrs == kept.attrs)
    except (TypeError, ValueError):  # its attrs hold something that cannot be compared
        return False


def _holds_only_numbers(frame: pd.DataFrame) -> bool:
    """Among objects, 1 equals 1.0 and True, though they are different labels."""
    return frame.index.dtype != object and all(kind.kind in "fiubmM" for kind in frame.dtypes.tolist())


def read_or_reuse(trace: Trace, data: Any) -> tuple[Table, list[CodedWarning]]:
    """As `read`. The table's `source` is a copy, and like its `rows` it must not be changed."""
    for table, warnings in _last[:1]:
        if table.trace is trace and type(data) is pd.DataFrame and _is_same(data, table.source):
            return table, list(warnings)
    table, warnings = read(trace, data)
    if table.source is data and data.size <= _MOST_CELLS and _holds_only_numbers(data):
        _last[:] = [(replace(table, source=data.copy()), list(warnings))]
    return table, warnings
