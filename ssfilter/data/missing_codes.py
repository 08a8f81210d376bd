"""Numbers such as -999 that stand for a missing value, and would otherwise be taken for measurements."""

import re
from collections.abc import Callable, Hashable

import numpy as np

from ssfilter.results.coded_warnings import Code, CodedWarning

# Runs of nines, with a decimal point anywhere; and what some loggers and formats write.
_CODE = re.compile(r"-9+\.?9*|99+\.?9*|-999\.25|-1|-?(?:888+|9998|3276[78]|1e\+(?:20|3\d)|9\.96921e\+36)")
# With fewer other values than this, nothing can be said to lie far from them.
_FEWEST_OTHERS = 3


def looks_like_code(value: float) -> bool:
    # In single precision, -99.9 has seven digits.
    return any(_CODE.fullmatch(f"{value:.{digits}g}") for digits in (10, 7))


def columns_with_codes(rows: np.ndarray) -> list[int]:
    """The columns whose least or greatest value looks like a code. It is quick, however many there are."""
    columns = np.ascontiguousarray(rows.T)  # NumPy is slow to reduce across short rows
    ends = np.array([np.fmin.reduce(columns, axis=1), np.fmax.reduce(columns, axis=1)])
    may_be_code = (ends <= -9) | (ends == -1) | (ends >= 99)
    return sorted({int(at) for end, at in np.argwhere(may_be_code) if looks_like_code(ends[end, at])})


def how_to_read_as_missing(code: float) -> str:
    return f"--missing {code:.10g} (in Python, sf.read_table(file, missing={code:.10g}), or NaN in its place)"


def distant_codes(values: np.ndarray) -> list[float]:
    """The codes that are further from the other values than those are from each other.

    A negative code among values that are never negative counts too, unless it is -1.
    """
    others, codes = values[np.isfinite(values)], []
    while others.size and (ends := [x for x in {others.min(), others.max()} if looks_like_code(x)]):
        codes += ends
        others = others[~np.isin(others, ends)]
    if others.size < _FEWEST_OTHERS:
        return []
    low, high = others.min(), others.max()

    def is_distant(code: float) -> bool:
        is_far = max(low - code, code - high) > high - low and (code != -1 or low < high)
        return bool(is_far or (code < -1 and low >= 0))

    return sorted(filter(is_distant, codes))


def missing_code_warnings(
    values: np.ndarray, column: Hashable, place: Callable[[int], str]
) -> list[CodedWarning]:
    """A warning for each of a column's `distant_codes`. `place` names a row by its position."""
    codes = distant_codes(values)
    others = values[np.isfinite(values) & ~np.isin(values, codes)]
    warnings = []
    for code in codes:
        is_code = values == code
        text = (
            f"Column {column!r} is {code:.10g} in {is_code.sum()} row(s), first at "
            f"{place(int(is_code.argmax()))}, and its other values run from {others.min():g} to "
            f"{others.max():g}. It was used as a number. If it is a code for a missing value, give "
            f"{how_to_read_as_missing(code)}."
        )
        warnings.append(CodedWarning(Code.DATA_DOUBTFUL, text))
    return warnings
