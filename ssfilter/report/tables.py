"""The tables of a page, with their numbers as text."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.report.sections import Section
from ssfilter.results import text

MOST_ROWS = 100
_ABBREVIATIONS = {"rmse": "RMSE", "cv": "CV"}
#: A cell's text, and smaller text under it, such as an interval.
Cell = tuple[str, str]


@dataclass(frozen=True)
class Table:
    section: Section
    title: str
    caption: str
    head: list[str]
    rows: list[list[Cell]]
    #: How many of the first columns name the row.
    labels: int = 1


def number_text(value: Any, digits: int = 3) -> str:
    """Any value of a table. A float has this many significant digits, unless it is large."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return "-" if value is None else str(value)
    return f"{value:,.0f}" if 10_000 <= abs(value) < 1e12 else text.number(value, digits)


def interval_cell(row: Any, digits: int = 3) -> Cell:
    """From a row with an estimate, and its interval as low and high. Those may be NaN."""
    estimate = number_text(row["estimate"], digits)
    if math.isnan(row["low"]):
        return estimate, ""
    return estimate, f"{number_text(row['low'], digits)} to {number_text(row['high'], digits)}"


def page_table(
    section: Section,
    title: str,
    caption: str,
    frame: pd.DataFrame,
    digits: int = 3,
    abbreviations: Mapping[str, str] | None = None,
) -> Table:
    """A frame as a table, whose rows are named by the index. A value that is a tuple is taken as a `Cell`.

    In the columns' names, underscores become spaces, and words are spelled as in `abbreviations`.
    """
    if len(frame) > MOST_ROWS:
        caption += f" These are the first {MOST_ROWS} of {len(frame):,} rows."
    flat, labels = frame[:MOST_ROWS].reset_index(allow_duplicates=True), frame.index.nlevels
    rows = []
    for row in flat.itertuples(index=False):
        names = [(str(name), "") for name in row[:labels]]
        cells = [x if isinstance(x, tuple) else (number_text(x, digits), "") for x in row[labels:]]
        rows.append(names + cells)
    spellings = {**_ABBREVIATIONS, **(abbreviations or {})}
    head = [str(name) for name in flat.columns[:labels]]
    for name in frame.columns:
        head.append(" ".join(spellings.get(word, word) for word in str(name).split("_")))
    return Table(section, title, caption.strip(), head, rows, labels)
