"""A user's long table, read a column at a time, with errors that name the file and the line."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.data.labels import label_text
from ssfilter.data.names import match_column
from ssfilter.data.origin import as_written, check_labels, column_faults, row_place
from ssfilter.errors import InputError, choices


def _as_number(cell: Any) -> float | None:
    try:
        number = float(cell)
    except (TypeError, ValueError):
        return None
    return number if math.isfinite(number) and "_" not in str(cell) else None  # Python reads "1_0" as 10


class Records:
    """`title` is what errors call a frame that did not come from a file. An absent column is all empty."""

    def __init__(self, frame: pd.DataFrame, title: str) -> None:
        self.frame = frame
        self.origin = frame.attrs.get("origin")
        self.title = self.origin.file if self.origin else title

    def place(self, row: int) -> str:
        place = row_place(self.frame, row)
        return place if place.startswith(self.title) else f"{self.title}, {place}"

    def refuse(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.place(row)}: {cause}.")

    def has(self, name: str) -> bool:
        return match_column(self.frame, name) is not None

    def require(self, names: Sequence[str]) -> None:
        for name in names:
            if not self.has(name):
                raise InputError(
                    f"{self.title} needs the columns {', '.join(names[:-1])} and {names[-1]}, and lacks "
                    f"{name!r}. {choices(name, self.frame.columns)}"
                )

    def _cells(self, name: str) -> list[Any]:
        """A column's values, with None for an empty one."""
        column = match_column(self.frame, name)
        if column is None:
            return [None] * len(self.frame)
        if fault := column_faults(self.frame).get(column):
            raise fault
        return [None if pd.isna(cell) else cell for cell in self.frame[column].tolist()]

    def labels(self, name: str) -> list[str | None]:
        """A column as text."""
        cells, column = self._cells(name), match_column(self.frame, name)
        if column is None:
            return cells
        check_labels(self.frame, column)
        written = as_written(self.frame, self.frame[column])
        return [None if x is None else label_text(text) for x, text in zip(cells, written, strict=True)]

    def read(self, name: str, read: Callable[[Any], Any], expected: str) -> list[Any]:
        """A column through the function `read`, which gives None for a cell that is not as `expected`."""
        values = []
        for row, cell in enumerate(self._cells(name)):
            value = None if cell is None else read(cell)
            if cell is not None and value is None:
                raise self.refuse(row, f"{name} is {cell!r}, which is not {expected}")
            values.append(value)
        return values

    def numbers(self, name: str) -> np.ndarray:
        """A column as floats, with NaN for an empty cell."""
        return np.array(self.read(name, _as_number, "a number"), dtype=float)

    def complete(self, name: str, values: Any) -> Any:
        """The values that were read from this column, which may have no empty cell."""
        is_missing = pd.isna(np.array(values, dtype=object))
        if is_missing.any():
            raise self.refuse(int(is_missing.argmax()), f"{name} is missing")
        return values
