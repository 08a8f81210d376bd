"""Tables with a row for each year and a column for each age, from the shapes that users have them in."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.data.names import plain
from ssfilter.errors import InputError

#: The age that marks an index without ages, as in a Lowestoft survey file.
BIOMASS = -1
LAST_YEAR = 9999
MOST_YEARS = 2000
OLDEST_AGE = 200

#: A first and a last year or age. Both are included.
Span = tuple[int, int]

_YEAR = re.compile(r"(\d{1,4})(?:\.0|[-/]\d\d(?:\d\d)?|-\d\d-\d\d(?:[ T].*)?)?")
_AGE = re.compile(r"(?:[a-z]+[ _.-]?)?(?P<age>\d{1,3})(?:\.0)? ?[+.]?|(?P<biomass>-1)(?:\.0)?")
#: What the column of years may be called, in order of preference.
_YEAR_COLUMNS = ("year", "time", "yr", "year/age", "year\\age", "years")


@dataclass(frozen=True)
class Source:
    """The file that a table was read from. A reader leaves it in the table's `attrs["source"]`."""

    name: str
    #: The line number of each year, or of each (year, age).
    lines: dict[Hashable, int]

    def __deepcopy__(self, memo: Any) -> Source:
        # pandas makes a deep copy of a frame's `attrs` in most operations.
        return self


def source_of(table: pd.DataFrame, kind: str) -> str:
    """What messages call a table: its file if it came from one, and else "The table KIND"."""
    source = table.attrs.get("source")
    return source.name if source else f"The table {kind}"


def place_of(table: pd.DataFrame, kind: str, year: Any, age: Any) -> str:
    """What messages call one value, such as "cn.dat, line 9, year 1990, age 3"."""
    source = table.attrs.get("source")
    lines = source.lines if source else {}
    line = lines.get((year, age), lines.get(year))
    place = source_of(table, kind)
    if line:
        place += f", line {line}"
    return f"{place}, year {year}, age {age}"


def as_year(label: Any) -> int | None:
    """The year in 1990, 1990.0, a season such as "1990/91", or a date. None for anything else."""
    found = _YEAR.fullmatch(str(label).strip())
    return int(found[1]) if found else None


def as_age(label: Any) -> int | None:
    """The age in 3, 3.0, "3+" or "age 3", or `BIOMASS`. None for anything else."""
    found = _AGE.fullmatch(plain(label))
    if not found:
        return None
    age = int(found["age"] or found["biomass"])
    return age if age <= OLDEST_AGE else None


def _read_labels(labels: Any, read: Callable[[Any], int | None], title: str, unit: str) -> list[int]:
    numbers = []
    for label in labels:
        number = read(label)
        if number is None:
            raise InputError(
                f"{title} needs a row for each year and a column for each age, and {label!r} is no {unit}."
            )
        numbers.append(number)
    return numbers


def _as_wide(frame: pd.DataFrame, title: str) -> pd.DataFrame:
    """The frame with the years as its index and the ages as its columns. Their labels are not yet read."""
    if "age" in map(plain, frame.index.names):
        frame = frame.reset_index() if frame.index.nlevels > 1 else frame.T
    columns = {plain(column): column for column in frame.columns}
    year_columns = [columns[name] for name in _YEAR_COLUMNS if name in columns]
    if not year_columns:
        if isinstance(frame.index, pd.RangeIndex) and frame.index.start == 0 and frame.index.name is None:
            raise InputError(f"{title} has no years. Give them as its index, or as a column named year.")
        return frame
    if "age" not in columns:
        return frame.set_index(year_columns[0])
    keys = [year_columns[0], columns["age"]]
    others = [column for column in frame.columns if column not in keys]
    if len(others) != 1:
        raise InputError(f"{title} needs one column of values beside year and age, and has {len(others)}.")
    is_repeated = frame.duplicated(keys)
    if is_repeated.any():
        year, age = (frame.loc[is_repeated, key].iloc[0] for key in keys)
        raise InputError(f"{title} has year {year}, age {age} twice.")
    return frame.pivot(index=keys[0], columns=keys[1], values=others[0])


def _as_floats(frame: pd.DataFrame, title: str) -> np.ndarray:
    if all(dtype.kind in "fiu" for dtype in frame.dtypes):
        values = frame.to_numpy(dtype=float, na_value=np.nan)
    else:
        values = frame.astype(object).apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    is_wrong = ~np.isfinite(values) & frame.notna().to_numpy()
    if is_wrong.any():
        row, column = np.argwhere(is_wrong)[0]
        place = f"{title}, year {frame.index[row]}, age {frame.columns[column]}"
        raise InputError(f"{place}: {frame.to_numpy(dtype=object)[row, column]!r} is not a number.")
    return values


def by_year_and_age(frame: Any, title: str) -> pd.DataFrame:
    """A wide or a long frame as floats, by consecutive years and ages. One that was skipped is NaN.

    `title` is what errors call the frame.
    """
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{title} must be a pandas DataFrame, and is a {type(frame).__name__}.")
    wide = _as_wide(frame, title)
    if wide.empty:
        raise InputError(f"{title} is empty.")
    ages = _read_labels(wide.columns, as_age, title, "age")
    years = _read_labels(wide.index, as_year, title, "year")
    for unit, labels in (("year", pd.Index(years)), ("age", pd.Index(ages))):
        if labels.has_duplicates:
            raise InputError(f"{title} has {unit} {labels[labels.duplicated()][0]} twice.")
    if max(years) - min(years) > MOST_YEARS or (BIOMASS in ages and len(ages) > 1):
        raise InputError(
            f"{title} cannot have the years {min(years)} to {max(years)} and ages {min(ages)} to {max(ages)}."
        )
    all_years, all_ages = span(min(years), max(years), "year"), span(min(ages), max(ages), "age")
    values = np.full((len(all_years), len(all_ages)), np.nan)
    values[np.ix_(np.array(years) - min(years), np.array(ages) - min(ages))] = _as_floats(wide, title)
    table = pd.DataFrame(values, all_years, all_ages)
    if isinstance(frame.attrs.get("source"), Source):
        table.attrs = {"source": frame.attrs["source"]}
    return table


def span(first: int, last: int, name: str) -> pd.Index:
    """The years or ages from the first to the last, as an index of this name."""
    return pd.Index(np.arange(first, last + 1), name=name)


def in_span(name: str, given: Any, labels: Any) -> np.ndarray:
    """Whether each of these years or ages lies in the span that a user gave as the argument `name`.

    Raises `InputError` unless both of its ends are among them.
    """
    labels = np.asarray(labels)
    if not (np.shape(given) == (2,) and given[0] in labels and given[1] in labels and given[0] <= given[1]):
        raise InputError(f"{name} must be a first and a last within {listed(labels)}, and is {given!r}.")
    return (labels >= given[0]) & (labels <= given[1])


def consecutive_runs(values: Any) -> list[np.ndarray]:
    """Increasing whole numbers, split wherever one is skipped."""
    values = np.asarray(values)
    return np.split(values, np.flatnonzero(np.diff(values) != 1) + 1) if values.size else []


def listed(values: Any) -> str:
    """Increasing whole numbers as text, with consecutive ones as a range: "1-3,7"."""
    return ",".join(
        f"{run[0]}-{run[-1]}" if run.size > 1 else f"{run[0]}" for run in consecutive_runs(values)
    )
