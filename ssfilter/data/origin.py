"""Where a frame's rows came from, so that a message can name the file and the line."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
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
    faults: dict[Hashable, InputError]

    def __deepcopy__(self, memo: Any) -> Origin:
        # pandas makes a deep copy of a frame's `attrs` in most operations.
        return self


def column_faults(frame: pd.DataFrame) -> dict[Hashable, InputError]:
    """The error for each column that could not be read from the frame's file, if it has a file."""
    origin = frame.attrs.get("origin")
    return origin.faults if isinstance(origin, Origin) else {}


def row_place(frame: pd.DataFrame, position: int) -> str:
    """What messages call a row: its file and line if they are known, and else its label."""
    origin = frame.attrs.get("origin")
    if isinstance(origin, Origin):
        return f"{origin.file}, line {origin.lines[position]}"
    return f"row {position if isinstance(frame.index, pd.MultiIndex) else frame.index[position]}"
