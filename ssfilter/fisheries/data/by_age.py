"""Tables with a row for each year and a column for each age, from the shapes that users have them in."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.data.times import plain
from ssfilter.errors import InputError

#: The age of an index of biomass.
BIOMASS = -1
LAST_YEAR, MOST_YEARS, OLDEST_AGE = 9999, 2000, 200


@dataclass(frozen=True)
class Source:
    """Where a table was read. It stands in the table's `attrs["source"]`, for messages."""

    name: str
    #: The line of each year, or of each year and age.
    lines: dict[Hashable, int]

    def __deepcopy__(self, memo: Any) -> Source:
        return self


def source_of(table: pd.DataFrame, kind: str) -> str:
    """What messages call a table: its file, if it came from one."""
    return source.name if (source := table.attrs.get("source")) else f"The table {kind}"


def place_of(table: pd.DataFrame, kind: str, year: Any, age: Any) -> str:
    lines = source.lines if (source := table.attrs.get("source")) else {}
    line = lines.get((year, age), lines.get(year))
    return f"{source_of(table, kind)}, {f'line {line}, ' * bool(line)}year {year}, age {age}"


def as_year(label: Any) -> int | None:
    found = re.fullmatch(r"(\d{1,4})(?:\.0|[-/]\d\d(?:\d\d)?|-\d\d-\d\d(?:[ T].*)?)?", str(label).strip())
    return int(found[1]) if found else None


def as_age(label: Any) -> int | None:
    """From 3, 3.0, "3+" or "age 3"."""
    found = re.fullmatch(r"(?:[a-z]+[ _.-]?)?(\d{1,3})(?:\.0)? ?[+.]?|(-1)(?:\.0)?", plain(label))
    return age if found and (age := int(found[1] or found[2])) <= OLDEST_AGE else None


def _whole(labels: Any, read: Callable[[Any], int | None], what: str, unit: str) -> list[int]:
    numbers = []
    for label in labels:
        if (number := read(label)) is None:
            raise InputError(
                f"{what} needs a row for each year and a column for each age, and {label!r} is no {unit}."
            )
        numbers.append(number)
    return numbers


def _wide(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    if "age" in map(plain, frame.index.names):
        frame = frame.reset_index() if frame.index.nlevels > 1 else frame.T
    named = {plain(column): column for column in frame.columns}
    for other in ("time", "yr", "year/age", "year\\age", "years"):
        named |= {"year": named[other]} if other in named and "year" not in named else {}
    if "year" not in named:
        if isinstance(frame.index, pd.RangeIndex) and frame.index.start == 0 and frame.index.name is None:
            raise InputError(f"{what} has no years. Give them as its index, or as a column named year.")
        return frame
    if "age" not in named:
        return frame.set_index(named["year"])
    keys = [named["year"], named["age"]]
    if len(others := [column for column in frame.columns if column not in keys]) != 1:
        raise InputError(f"{what} needs one column of values beside year and age, and has {len(others)}.")
    if (twice := frame.duplicated(keys)).any():
        year, age = (frame.loc[twice, key].iloc[0] for key in keys)
        raise InputError(f"{what} has year {year}, age {age} twice.")
    return frame.pivot(index=keys[0], columns=keys[1], values=others[0])


def _numbers(frame: pd.DataFrame, what: str) -> np.ndarray:
    if all(kind.kind in "fiu" for kind in frame.dtypes):
        values = frame.to_numpy(dtype=float, na_value=np.nan)
    else:
        values = frame.astype(object).apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    if (wrong := ~np.isfinite(values) & frame.notna().to_numpy()).any():
        year, age = np.argwhere(wrong)[0]
        place = f"{what}, year {frame.index[year]}, age {frame.columns[age]}"
        raise InputError(f"{place}: {frame.to_numpy(dtype=object)[year, age]!r} is not a number.")
    return values


def by_year_and_age(frame: Any, what: str) -> pd.DataFrame:
    """From a wide or a long frame. Years and ages come in order, and one that is skipped is missing."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{what} must be a pandas DataFrame, and is a {type(frame).__name__}.")
    if (wide := _wide(frame, what)).empty:
        raise InputError(f"{what} is empty.")
    ages, years = _whole(wide.columns, as_age, what, "age"), _whole(wide.index, as_year, what, "year")
    for unit, labels in (("year", pd.Index(years)), ("age", pd.Index(ages))):
        if labels.has_duplicates:
            raise InputError(f"{what} has {unit} {labels[labels.duplicated()][0]} twice.")
    if max(years) - min(years) > MOST_YEARS or (BIOMASS in ages and len(ages) > 1):
        raise InputError(
            f"{what} cannot have the years {min(years)} to {max(years)} and ages {min(ages)} to {max(ages)}."
        )
    values = np.full((max(years) - min(years) + 1, max(ages) - min(ages) + 1), np.nan)
    values[np.ix_(np.array(years) - min(years), np.array(ages) - min(ages))] = _numbers(wide, what)
    table = pd.DataFrame(values, span(min(years), max(years), "year"), span(min(ages), max(ages), "age"))
    table.attrs = {"source": frame.attrs["source"]} if isinstance(frame.attrs.get("source"), Source) else {}
    return table


def span(first: int, last: int, name: str) -> pd.Index:
    return pd.Index(np.arange(first, last + 1), name=name)


def listed(values: Any) -> str:
    """Rising whole numbers, with runs as ranges: 1-3,7."""
    runs = np.split(values := np.asarray(values), np.flatnonzero(np.diff(values) != 1) + 1)
    return ",".join(f"{run[0]}" + f"-{run[-1]}" * (run.size > 1) for run in runs if run.size)
