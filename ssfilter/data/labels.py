"""Labels: values that name something, such as a site or a grade, and do not measure it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

#: The ways to write a missing value, in lower case.
MISSING_MARKS = frozenset(
    (
        *("", "na", "n/a", "n.a.", "nan", "<na>", "null", "none", "missing", "#n/a"),
        *(".", "..", "-", "--", "?", "\N{EN DASH}", "\N{EM DASH}"),
    )
)
#: The ways to write a logical value, in lower case, with the number that each counts as.
LOGICAL_VALUES = {"true": 1.0, "false": 0.0}


def label_text(value: object) -> str:
    """A label as text. A number keeps all its digits, and a whole one has no decimals."""
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    return " ".join(str(value).split())


def label_numbers(values: pd.Series, compared: Sequence[str]) -> np.ndarray:
    """For each value, its place from 1 among the labels that a model compares it with, or else 0.

    A missing value is NaN. So is a mark such as NA, unless the model compares with that. The word "none" is
    more often one of the labels.
    """
    rows, distinct = pd.factorize(values)
    return np.append([label_number(value, compared) for value in distinct], np.nan)[rows]


def label_number(value: object, compared: Sequence[str]) -> float:
    """As `label_numbers`, for one value that is present."""
    text = label_text(value)
    if text in compared:
        return compared.index(text) + 1.0
    return np.nan if text.lower() in MISSING_MARKS and text.lower() != "none" else 0.0


def labels_from_numbers(numbers: np.ndarray, compared: Sequence[str]) -> np.ndarray:
    """Labels that `label_numbers` would give these numbers for."""
    another = f"not {' or '.join(compared)}"
    return np.array([another, *compared, None])[np.nan_to_num(numbers, nan=-1).astype(int)]
