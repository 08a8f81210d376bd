"""ADAPT's index blocks from a long table, as `ssfilter adapt --survey` reads it."""

import numpy as np
import pandas as pd

from ssfilter.data.labels import label_text
from ssfilter.data.names import match_column, plain
from ssfilter.data.origin import check_labels, row_place
from ssfilter.errors import InputError, choices
from ssfilter.fisheries.classical.adapt.blocks import IndexBlock
from ssfilter.fisheries.data.by_age import as_age, as_year
from ssfilter.fisheries.data.stock import Survey
from ssfilter.io.columns import numbers_in

_REQUIRED = ("year", "age", "index")
#: The optional columns of numbers, with their values where the table lacks them.
_DEFAULTS = {"weight": 1.0, "se": 1.0, "timing": 0.0}
_COLUMNS = (*_REQUIRED, "survey", *_DEFAULTS)


def _read(frame: pd.DataFrame) -> pd.DataFrame:
    """Every one of `_COLUMNS`, under its own name. A year or an age that cannot be read is missing."""
    origin = frame.attrs.get("origin")
    title = origin.file if origin else "The table"
    columns = {name: match_column(frame, name) for name in _COLUMNS}
    for name in _REQUIRED:
        if columns[name] is None:
            raise InputError(f"{title} needs the columns year, age and index. {choices(name, frame.columns)}")
    for name in map(str, frame.columns):
        if plain(name) not in _COLUMNS:
            raise InputError(
                f"{title} has a column {name!r}, which means nothing here. {choices(name, _COLUMNS)}"
            )
    table = pd.DataFrame({"index": numbers_in(frame, columns["index"])})
    for name, default in _DEFAULTS.items():
        table[name] = default if columns[name] is None else numbers_in(frame, columns[name])
    table["year"] = frame[columns["year"]].map(as_year)
    table["age"] = frame[columns["age"]].map(as_age)
    table["survey"] = "index"
    if columns["survey"] is not None:
        check_labels(frame, columns["survey"])
        table["survey"] = frame[columns["survey"]].map(label_text, na_action="ignore")
    return table


def _check_rows(frame: pd.DataFrame, table: pd.DataFrame) -> None:
    has_weight = (table["weight"] >= 0) & (table["se"] > 0)
    faults = {
        "expected a year and an age": table[["year", "age"]].isna().any(axis=1),
        "the survey has no name": table["survey"].isna() | (table["survey"] == ""),
        "this year and age already have a row": table.duplicated(["survey", "year", "age"]),
        "a weight must be 0 or more, and an se above 0": (table["index"] > 0) & ~has_weight,
        "the timing is missing": table["timing"].isna(),
        "a survey has one timing": table["timing"] != table.groupby("survey")["timing"].transform("first"),
    }
    for cause, is_wrong in faults.items():
        if is_wrong.any():
            raise InputError(f"{row_place(frame, int(np.argmax(is_wrong)))}: {cause}.")


def index_blocks(frame: pd.DataFrame) -> list[IndexBlock]:
    """A block for each survey in a table of year, age and index.

    The table may also have the columns survey; timing, as a fraction of the year (else 1 January); and se, or
    weight, which is 1 / se.
    """
    table = _read(frame)
    _check_rows(frame, table)
    table = table[table["weight"] > 0].assign(se=table["se"] / table["weight"])
    blocks = []
    for name, rows in table.groupby("survey", sort=False):
        timing = float(rows["timing"].iloc[0])
        survey = Survey(str(name), rows[["year", "age", "index"]], (timing, timing))
        blocks.append(IndexBlock(survey, se=rows[["year", "age", "se"]]))
    return blocks
