"""A table's columns as numbers, or an error at the row that is none."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ssfilter.data.origin import row_place
from ssfilter.errors import InputError


def numbers_in(frame: pd.DataFrame, column: Hashable) -> np.ndarray:
    if fault := getattr(frame.attrs.get("origin"), "faults", {}).get(column):
        raise fault
    values = pd.to_numeric(frame[column], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if (wrong := ~np.isfinite(values) & frame[column].notna().to_numpy()).any():
        row = int(wrong.argmax())
        raise InputError(
            f"{row_place(frame, row)}: {column} is {frame[column].iloc[row]!r}, which is not a number."
        )
    return values
