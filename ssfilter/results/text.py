"""Results as plain text for a terminal."""

import math
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

WIDTH = 100


class Text(str):
    """A string that shows at a Python prompt without quotes or escapes."""

    def __repr__(self) -> str:
        return str(self)


def printable(text: object) -> str:
    """The text with control characters spelled out, so that a name from a file cannot drive the terminal."""
    unsafe = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in unsafe else c for c in str(text))


def number(value: float | None, digits: int = 4) -> str:
    """A number to this many significant digits, or to the nearest whole one if larger. "-" if missing."""
    if value is None or math.isnan(value):
        return "-"
    if 10 ** (digits - 1) <= abs(value) < 1e12:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".rstrip(".")


def loglik_text(loglik: float, se: float | None, decimals: int = 3) -> str:
    """A log-likelihood, followed by its Monte Carlo standard error if it has one."""
    if math.isnan(loglik):
        return "-"
    value = f"{loglik:.{decimals}f}" if abs(loglik) < 1e12 else f"{loglik:.4g}"
    return value if se is None else f"{value} +/- {se:.3f}"


def limits_text(low: float, high: float) -> str:
    """Such as "above 0 and below 1". It is empty if both are infinite."""
    ends = (("above", low), ("below", high))
    return " and ".join(f"{side} {limit:g}" for side, limit in ends if math.isfinite(limit))


def place_in(time: pd.Index, step: int) -> str:
    """What messages call the row at this position, such as "year 1984" or "cohort 1981, age 2"."""
    labels = time[step] if isinstance(time, pd.MultiIndex) else [time[step]]
    parts = zip(time.names, labels, strict=True)
    return ", ".join(f"{name or 'row'} {label}".removesuffix(" 00:00:00") for name, label in parts)


def table(rows: Sequence[Sequence[object]]) -> str:
    """Rows of cells as aligned text: the first column to the left, and the others to the right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = (
        "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in cells
    )
    return "\n".join(lines)


def table_text(frame: pd.DataFrame, digits: int = 4) -> str:
    """A frame and its index as aligned text."""

    def cell(value: Any) -> str:
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        if isinstance(value, float):
            return number(value, digits)
        return "-" if value is None else str(value)

    flat = frame.reset_index(allow_duplicates=True)
    return table([list(flat.columns), *([*map(cell, row)] for row in flat.itertuples(index=False))])


def paragraph(text: str, lead: str = "") -> str:
    """The text wrapped to the width of a page. It hangs after `lead`, which begins its first line."""
    return textwrap.fill(
        printable(text),
        WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_on_hyphens=False,
        break_long_words=False,
    )


def warning_lines(warnings: Iterable[str]) -> str:
    return "\n".join(paragraph(warning, "Warning: ") for warning in warnings)


def report(*blocks: str) -> Text:
    """The blocks that are not empty, with a blank line between them."""
    return Text("\n\n".join(block for block in blocks if block))
