"""Plain text for terminals, and plain values for JSON."""

import math
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

WIDTH = 100


class Text(str):
    """A report that shows as itself at a prompt, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def printable(text: object) -> str:
    """With control characters spelled out, so that a name from a file cannot drive the terminal."""
    unsafe = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in unsafe else c for c in str(text))


def number(value: float | None, digits: int = 4) -> str:
    if value is None or math.isnan(value):
        return "-"
    return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:#.{digits}g}".rstrip(".")


def loglik_text(loglik: float, se: float | None, decimals: int = 3) -> str:
    if math.isnan(loglik):
        return "-"
    value = f"{loglik:.{decimals}f}" if abs(loglik) < 1e12 else f"{loglik:.4g}"
    return value if se is None else f"{value} +/- {se:.3f}"


def table(rows: Sequence[Sequence[object]]) -> str:
    """The first column to the left, and the others to the right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = (
        "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in cells
    )
    return "\n".join(lines)


def paragraph(text: str, lead: str = "") -> str:
    return textwrap.fill(
        printable(text), WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead),
        break_on_hyphens=False, break_long_words=False,
    )  # fmt: skip


def warning_lines(warnings: Iterable[str]) -> str:
    return "\n".join(paragraph(warning, "Warning: ") for warning in warnings)


def said_by(results: Mapping[str, Any], known: Sequence[str]) -> list[str]:
    """The results' warnings that are not yet known, each once and with the names of those that give it."""
    names: dict[str, list[str]] = {}
    for name, result in results.items():
        for warning in (warning for warning in result.warnings if warning not in known):
            names.setdefault(warning, []).append(name)
    return [f"({', '.join(own)}) {warning}" for warning, own in names.items()]


def report(*blocks: str) -> Text:
    return Text("\n\n".join(block for block in blocks if block))


def labels(index: pd.Index, key: str) -> dict[str, Any]:
    """An index for JSON. A panel's has its groups apart from its times."""
    groups = {"group": index.droplevel(-1)} if isinstance(index, pd.MultiIndex) else {}
    return groups | {key: index.get_level_values(-1)}


def strict(value: Any) -> Any:
    """The same in JSON's own types, with None for what is not finite."""
    if isinstance(value, dict):
        return {str(key): strict(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | pd.Index | pd.Series):
        return strict(value.tolist())
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, pd.Timestamp):
        return value.isoformat().removesuffix("T00:00:00")
    return value if value is None or isinstance(value, int | str) else str(value)
