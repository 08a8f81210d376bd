"""The weights of single observations, or their coefficients of variation (CVs).

They are kept as one long frame with the `COLUMNS`. Each row has either a weight or a CV.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.data.names import plain
from ssfilter.data.table import as_frame
from ssfilter.errors import InputError, choices
from ssfilter.fisheries.data.by_age import BIOMASS, as_age, as_year, by_year_and_age, listed, place_of
from ssfilter.fisheries.data.records import Records

WEIGHT, CV = "weight", "cv"
COLUMNS = ["fleet", "year", "age", WEIGHT, CV]
#: Each fleet's observations by year and age, under its name.
Tables = Mapping[str, pd.DataFrame]


def _fleet_named(written: str, tables: Tables) -> str | None:
    """The fleet of this name, or else the only one that differs from it in letter case and spaces."""
    alike = [name for name in tables if "".join(plain(name).split()) == "".join(plain(written).split())]
    return written if written in alike else alike[0] if len(alike) == 1 else None


def _no_such_fleet(written: str, tables: Tables) -> str:
    return f"there is no fleet {written!r}. {choices(written, tables).removesuffix('.')}"


def _why_absent(fleet: str, table: pd.DataFrame, year: int, age: int) -> str | None:
    """Why a fleet cannot have an observation in this year and at this age. None if it can."""
    if year not in table.index:
        return f"{fleet} has the years {listed(table.index)}, and not {year}"
    if age in table.columns:
        return None
    if table.columns[0] == BIOMASS:
        return f"{fleet} has no ages, so leave the age empty, or write -1"
    return (
        f"{fleet} has the ages {listed(table.columns)}, and {'needs one' if age == BIOMASS else f'not {age}'}"
    )


def from_long(given: Any, tables: Tables) -> pd.DataFrame:
    """From a frame of fleet, year, age, and weight or cv. A row with neither is left out."""
    records = Records(as_frame(given), "The weights")
    records.require(["fleet", "year", "age", CV if records.has(CV) else WEIGHT])
    fleets = records.complete("fleet", records.labels("fleet"))
    years = records.complete("year", records.read("year", as_year, "a year"))
    ages = [BIOMASS if age is None else age for age in records.read("age", as_age, "an age")]
    values = np.column_stack([records.numbers(WEIGHT), records.numbers(CV)])
    names = {written: _fleet_named(written, tables) for written in set(fleets)}
    rows: dict[tuple[str, int, int], tuple[float, float]] = {}
    for row, (written, year, age, (weight, cv)) in enumerate(zip(fleets, years, ages, values, strict=True)):
        fleet = names[written]
        if fleet is None:
            raise records.refuse(row, _no_such_fleet(written, tables))
        if np.isnan(weight) and np.isnan(cv):
            continue
        if cause := _why_absent(fleet, tables[fleet], year, age):
            raise records.refuse(row, cause)
        if not (np.isnan(weight) or np.isnan(cv)):
            raise records.refuse(row, "there is both a weight and a cv. Give one")
        if weight <= 0 or cv <= 0:
            name, value = (WEIGHT, weight) if weight <= 0 else (CV, cv)
            raise records.refuse(row, f"a {name} must be positive, and is {value:.10g}")
        if (fleet, year, age) in rows:
            raise records.refuse(row, f"{fleet} has a second weight for year {year}, age {age}")
        rows[fleet, year, age] = weight, cv
    return pd.DataFrame([(*cell, *pair) for cell, pair in rows.items()], columns=COLUMNS)


def from_table(given: Any, kind: str, fleet: str, observations: pd.DataFrame) -> pd.DataFrame:
    """From one fleet's table by year and age of this `kind`, `WEIGHT` or `CV`.

    Where the observation is missing, such tables often hold 0 or -1, which counts as missing too.
    """
    title = f"of {kind}s for {fleet}"
    table = by_year_and_age(
        given.to_frame(BIOMASS) if isinstance(given, pd.Series) else given, f"The table {title}"
    )
    is_observed = (observations > 0).reindex_like(table).eq(True).to_numpy()
    values, rows = table.to_numpy(), []
    for at in map(tuple, np.argwhere((values > 0) | (~np.isnan(values) & is_observed))):
        year, age = int(table.index[at[0]]), int(table.columns[at[1]])
        cause = _why_absent(fleet, observations, year, age)
        if cause or values[at] <= 0:
            cause = cause or f"a {kind} must be positive, and is {values[at]:.10g}. For none, write NA"
            raise InputError(f"{place_of(table, title, year, age)}: {cause}.")
        rows.append((fleet, year, age, values[at]))
    return pd.DataFrame(rows, columns=[*COLUMNS[:3], kind]).reindex(columns=COLUMNS)


def joined(parts: list[pd.DataFrame | None]) -> pd.DataFrame | None:
    """One long frame from several, which may not give an observation two weights. None if there are none."""
    present = [part for part in parts if part is not None and len(part)]
    if not present:
        return None
    weights = pd.concat(present, ignore_index=True)
    repeated = weights[weights.duplicated(COLUMNS[:3])]
    if len(repeated):
        fleet, year, age = repeated.iloc[0, :3]
        raise InputError(f"{fleet} is given two weights or CVs for year {year}, age {age}. Keep one source.")
    return weights


def checked_weights(weights: Any, cvs: Any, tables: Tables) -> pd.DataFrame | None:
    """From the two arguments of `Stock`. Each is a long frame, or a dict from a fleet's name to its table."""
    parts: list[pd.DataFrame | None] = []
    for kind, given in ((WEIGHT, weights), (CV, cvs)):
        if isinstance(given, Mapping):
            for written, table in given.items():
                fleet = _fleet_named(str(written), tables)
                if fleet is None:
                    raise InputError(f"In {kind}s, {_no_such_fleet(str(written), tables)}.")
                parts.append(from_table(table, kind, fleet, tables[fleet]))
        elif given is not None:
            parts.append(from_long(given, tables))
    return joined(parts)
