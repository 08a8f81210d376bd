"""Where a frame's rows came from, so that a message can name the file and the line."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.errors import InputError


@dataclass(frozen=True)
class Origin:
    """The file that a frame was read from. A reader leaves it in the frame's `attrs["origin"]`."""

    file: str
    #: The line number of each row.
    lines: np.ndarray
    #: The error for each column that cannot be read, to be raised if a model needs that column.
    faults: dict[Hashable, InputError] = field(default_factory=dict)
    #: Likewise for each column that would lose a distinction as labels, having been read as numbers.
    label_faults: dict[Hashable, InputError] = field(default_factory=dict)
    #: The columns that were kept as text, exactly as written.
    labels: set[Hashable] = field(default_factory=set)
    #: For each other column with few distinct values, how each number was written; and under None, NaN.
    spellings: dict[Hashable, dict[float | None, str]] = field(default_factory=dict)
    #: The name that was given to a first column without one, as R and pandas write their rows' names.
    row_names: str | None = None

    def __deepcopy__(self, memo: Any) -> Origin:
        # pandas makes a deep copy of a frame's `attrs` in most operations.
        return self


def column_faults(frame: pd.DataFrame) -> dict[Hashable, InputError]:
    """The error for each column that could not be read from the frame's file, if it has a file."""
    origin = frame.attrs.get("origin")
    return origin.faults if isinstance(origin, Origin) else {}


def check_labels(frame: pd.DataFrame, column: Hashable) -> None:
    """Raise an `InputError` if this column of the frame's file cannot serve as labels."""
    origin = frame.attrs.get("origin")
    if isinstance(origin, Origin) and (fault := origin.faults.get(column) or origin.label_faults.get(column)):
        raise fault


def as_written(frame: pd.DataFrame, values: pd.Series) -> pd.Series:
    """A column with its file's own text, such as 01, TRUE or NA, for what was read as a number."""
    origin = frame.attrs.get("origin")
    spellings = origin.spellings.get(values.name) if isinstance(origin, Origin) else None
    if not spellings:
        return values
    return values.astype(object).map(lambda x: spellings.get(None if pd.isna(x) else x, x))


def is_row_names(frame: pd.DataFrame, column: Hashable) -> bool:
    """Whether this column had no name in the frame's file, and so may only number the rows."""
    origin = frame.attrs.get("origin")
    is_unnamed = isinstance(origin, Origin) and column is not None and column == origin.row_names
    return is_unnamed and column in frame.columns and "time" not in frame.attrs


def rows_of(frame: pd.DataFrame, positions: list[int]) -> pd.DataFrame:
    """Some of a frame's rows, which keep their lines."""
    part, origin = frame.iloc[positions], frame.attrs.get("origin")
    if isinstance(origin, Origin) and len(frame) == len(origin.lines):
        part.attrs = {"origin": replace(origin, lines=origin.lines[positions])}
    return part


def row_place(frame: pd.DataFrame, position: int) -> str:
    """What messages call a row: its file and line if they are known, and else its label."""
    origin = frame.attrs.get("origin")
    if isinstance(origin, Origin) and len(frame) == len(origin.lines):  # or else rows were added or dropped
        return f"{origin.file}, line {origin.lines[position]}"
    return f"row {position if isinstance(frame.index, pd.MultiIndex) else frame.index[position]}"
