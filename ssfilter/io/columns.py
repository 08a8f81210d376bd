"""A table's columns as numbers."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ssfilter.data.origin import column_faults, row_place
from ssfilter.errors import InputError


def numbers_in(frame: pd.DataFrame, column: Hashable) -> np.ndarray:
    """A column as floats, with NaN for a missing value. Text or infinity is an `InputError` at its row."""
    if fault := column_faults(frame).get(column):
        raise fault
    values = pd.to_numeric(frame[column], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    wrong = ~np.isfinite(values) & frame[column].notna().to_numpy()
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(
            f"{row_place(frame, row)}: {column} is {frame[column].iloc[row]!r}, which is not a number."
        )
    return values
