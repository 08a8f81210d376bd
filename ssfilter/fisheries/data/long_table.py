"""A whole stock as one table, with a row for each value."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.data.origin import row_place
from ssfilter.data.table import as_frame, match_column
from ssfilter.data.times import plain
from ssfilter.errors import InputError, choices
from ssfilter.fisheries.data.by_age import BIOMASS, Source, as_age, as_year, by_year_and_age
from ssfilter.fisheries.data.stock import TABLES, Stock, Survey

_KEYS, _NUMBERS = ("table", "year", "age"), ("value", "start", "end", "effort")


def to_long(stock: Stock) -> pd.DataFrame:
    def rows(name: str, table: pd.DataFrame) -> pd.DataFrame:
        years, ages = np.meshgrid(table.index, table.columns, indexing="ij")
        values = table.to_numpy().ravel()
        return pd.DataFrame({"table": name, "year": years.ravel(), "age": ages.ravel(), "value": values})

    parts = [rows(kind, table) for kind in TABLES if (table := getattr(stock, kind)) is not None]
    for survey in stock.surveys:
        part = rows(survey.name, survey.index).assign(start=survey.period[0], end=survey.period[1])
        parts.append(part if survey.effort is None else part.assign(effort=part["year"].map(survey.effort)))
    return pd.concat(parts, ignore_index=True).reindex(columns=[*_KEYS, *_NUMBERS])


class _Rows:
    """The checked columns. A year or an age that is left empty is None."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame, self.origin = frame, frame.attrs.get("origin")
        self.title = self.origin.file if self.origin else "The stock's table"
        self.names = [
            f"{x:g}" if isinstance(x, float) else " ".join(str(x).split()) for x in self._key("table")
        ]
        self.years = self._read("year", as_year, "a year")
        self.ages = self._read("age", as_age, "an age")
        self.numbers = {name: np.array(self._read(name, _number, "a number"), float) for name in _NUMBERS}

    def refuse(self, row: int, cause: str) -> InputError:
        return InputError(f"{row_place(self.frame, row)}: {cause}.")

    def _column(self, name: str) -> list[Any]:
        if (column := match_column(self.frame, name)) is None:
            if name in (*_KEYS, "value"):
                raise InputError(
                    f"{self.title} needs the columns table, year, age and value, and lacks {name!r}. "
                    f"{choices(name, self.frame.columns)}"
                )
            return [None] * len(self.frame)
        if self.origin and column in self.origin.faults:
            raise self.origin.faults[column]
        return [None if pd.isna(cell) else cell for cell in self.frame[column].tolist()]

    def _key(self, name: str) -> list[Any]:
        if None in (cells := self._column(name)):
            raise self.refuse(cells.index(None), f"{name} is missing")
        return cells

    def _read(self, name: str, read: Any, kind: str) -> list[Any]:
        values = []
        for row, cell in enumerate(self._column(name)):
            values.append(None if cell is None else read(cell))
            if cell is not None and values[-1] is None:
                raise self.refuse(row, f"{name} is {cell!r}, which is not {kind}")
        return values

    def table(self, rows: list[int], all_years: list[int], all_ages: list[int]) -> pd.DataFrame:
        cells: dict[Hashable, int] = {}
        for row in rows:
            years = all_years if self.years[row] is None else [self.years[row]]
            ages = all_ages if self.ages[row] is None else [self.ages[row]]
            if not (years and ages):
                raise self.refuse(row, f"{self.names[row]} needs {'an age' if years else 'a year'}")
            for key in ((year, age) for year in years for age in ages):
                if cells.setdefault(key, row) != row:
                    raise self.refuse(row, f"{self.names[row]} has year {key[0]}, age {key[1]} twice")
        long = pd.DataFrame(list(cells), columns=["year", "age"])
        long["value"] = self.numbers["value"][list(cells.values())]
        if self.origin:
            long.attrs["source"] = Source(
                self.title, {k: int(self.origin.lines[x]) for k, x in cells.items()}
            )
        return by_year_and_age(long, f"{self.title}, {self.names[rows[0]]},")

    def _common(self, name: str, rows: list[int], scope: str) -> float:
        """The one value that these rows give, or NaN."""
        given = [row for row in rows if not math.isnan(self.numbers[name][row])]
        for row in given:
            if self.numbers[name][row] != self.numbers[name][given[0]]:
                raise self.refuse(row, f"{name} must be the same throughout {scope}")
        return float(self.numbers[name][given[0]]) if given else math.nan

    def survey(self, rows: list[int]) -> Survey:
        name = self.names[rows[0]]
        start, end = (self._common(key, rows, f"the survey {name!r}") for key in ("start", "end"))
        if not 0 <= start <= (end := start if math.isnan(end) else end) <= 1:
            raise self.refuse(
                rows[0],
                f"as a survey, {name!r} needs a start and an end within the year, from 0 to 1. "
                f"Or is it one of the stock's tables? {choices(name, TABLES)[:-1]}",
            )
        is_biomass = all(self.ages[row] in (None, BIOMASS) for row in rows)
        index = self.table(rows, [], [BIOMASS] * is_biomass)
        by_year = ((year, [row for row in rows if self.years[row] == year]) for year in index.index)
        effort = pd.Series(
            {year: self._common("effort", own, f"{year} in {name!r}") for year, own in by_year}
        )
        return Survey(name, index, (start, end), effort if effort.notna().any() else None)


def _number(cell: Any) -> float | None:
    try:
        return number if math.isfinite(number := float(cell)) and "_" not in str(cell) else None
    except (TypeError, ValueError):
        return None


def from_long(data: Any, name: str) -> Stock:
    frame = as_frame(data)
    if all(match_column(frame, key) is None for key in ("table", "age", "value")):
        raise InputError(
            f"{name} is no stock: that is a folder, or a table with the columns table, year, age and value. "
            "For a series, the commands are fit, compare and loglik; in Python, sf.residuals and sf.forecast "
            "go on from a fit."
        )
    rows, groups = _Rows(frame), dict[str, list[int]]()
    for row, label in enumerate(rows.names):
        key = plain(label).replace(" ", "_")
        groups.setdefault(key if key in TABLES else label, []).append(row)
    for kind, table in TABLES.items():
        for label in [label for label in groups if plain(label) == table.code and kind not in groups]:
            groups[kind] = groups.pop(label)
    surveys = [rows.survey(own) for label, own in groups.items() if label not in TABLES]
    for kind in (kind for kind, table in TABLES.items() if table.required and kind not in groups):
        raise InputError(f"{rows.title} has no rows of {kind}.")
    catch = rows.table(groups.pop("catch"), [], [])
    years = sorted({year for table in (catch, *(survey.index for survey in surveys)) for year in table.index})
    biology: dict[str, Any] = {
        kind: rows.table(own, years, list(map(int, catch.columns)))
        for kind, own in groups.items()
        if kind in TABLES
    }
    warnings = list(frame.attrs.get("warnings", ()))
    return Stock(name=name, catch=catch, surveys=surveys, warnings=warnings, **biology)
