"""ADAPT's indices from a long table."""

import numpy as np
import pandas as pd

from ssfilter.data.origin import row_place
from ssfilter.data.table import match_column
from ssfilter.data.times import plain
from ssfilter.errors import InputError, choices
from ssfilter.fisheries.classical.blocks import IndexBlock
from ssfilter.fisheries.data.by_age import as_age, as_year
from ssfilter.fisheries.data.stock import Survey
from ssfilter.io.columns import numbers_in

_DEFAULTS = {"weight": 1.0, "se": 1.0, "timing": 0.0}


def index_blocks(frame: pd.DataFrame) -> list[IndexBlock]:
    """The columns are year, age and index; and perhaps survey, timing (else 1 January), and weight or se."""
    known, origin = ["year", "age", "index", "survey", *_DEFAULTS], frame.attrs.get("origin")
    title, columns = (
        origin.file if origin else "The table",
        {name: match_column(frame, name) for name in known},
    )
    for name in (name for name in known[:3] if columns[name] is None):
        raise InputError(f"{title} needs the columns year, age and index. {choices(name, frame.columns)}")
    for name in (str(name) for name in frame.columns if plain(name) not in known):
        raise InputError(f"{title} has a column {name!r}, which means nothing here. {choices(name, known)}")
    table = pd.DataFrame({
        name: _DEFAULTS[name] if columns[name] is None else numbers_in(frame, columns[name])
        for name in ("index", *_DEFAULTS)
    })  # fmt: skip
    table["year"], table["age"] = frame[columns["year"]].map(as_year), frame[columns["age"]].map(as_age)
    table["survey"] = "index" if columns["survey"] is None else frame[columns["survey"]].astype(str)
    faults = {
        "expected a year and an age": table[["year", "age"]].isna().any(axis=1),
        "the survey has no name": table["survey"].isna() | table["survey"].isin(["nan", "None", ""]),
        "this year and age already have a row": table.duplicated(["survey", "year", "age"]),
        "a weight must be 0 or more, and an se above 0": (table["index"] > 0)
        & ~((table["weight"] >= 0) & (table["se"] > 0)),
        "the timing is missing": table["timing"].isna(),
        "a survey has one timing": table["timing"] != table.groupby("survey")["timing"].transform("first"),
    }
    for cause, rows in faults.items():
        if rows.any():
            raise InputError(f"{row_place(frame, int(np.argmax(rows)))}: {cause}.")
    table = table[table["weight"] > 0].assign(se=table["se"] / table["weight"])
    return [
        IndexBlock(
            Survey(str(name), own[["year", "age", "index"]], (float(own["timing"].iloc[0]),) * 2),
            own[["year", "age", "se"]],
        )
        for name, own in table.groupby("survey", sort=False)
    ]
