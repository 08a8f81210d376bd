"""A whole stock as one long table, with a row for each value."""

import itertools
import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.data.labels import label_text
from ssfilter.data.names import match_column, plain
from ssfilter.data.origin import check_labels, row_place
from ssfilter.data.table import as_frame
from ssfilter.errors import InputError, choices
from ssfilter.fisheries.data.by_age import BIOMASS, Source, as_age, as_year, by_year_and_age
from ssfilter.fisheries.data.stock import REQUIRED_TABLES, TABLES, Stock, Survey, doubtful_codes
from ssfilter.results.coded_warnings import as_warning

_KEY_COLUMNS = ("table", "year", "age")
_NUMBER_COLUMNS = ("value", "start", "end", "effort")


def _long_rows(name: str, table: pd.DataFrame) -> pd.DataFrame:
    years, ages = np.meshgrid(table.index, table.columns, indexing="ij")
    values = table.to_numpy().ravel()
    return pd.DataFrame({"table": name, "year": years.ravel(), "age": ages.ravel(), "value": values})


def to_long(stock: Stock) -> pd.DataFrame:
    parts = [_long_rows(kind, getattr(stock, kind)) for kind in TABLES if getattr(stock, kind) is not None]
    for survey in stock.surveys:
        part = _long_rows(survey.name, survey.index).assign(start=survey.period[0], end=survey.period[1])
        if survey.effort is not None:
            part["effort"] = part["year"].map(survey.effort)
        parts.append(part)
    return pd.concat(parts, ignore_index=True).reindex(columns=[*_KEY_COLUMNS, *_NUMBER_COLUMNS])


def _as_number(cell: Any) -> float | None:
    try:
        number = float(cell)
    except (TypeError, ValueError):
        return None
    return number if math.isfinite(number) and "_" not in str(cell) else None  # Python reads "1_0" as 10


class _LongTable:
    """The columns, read and checked. An empty year or age is None, and an empty number is NaN."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame
        self._origin = frame.attrs.get("origin")
        self.title = self._origin.file if self._origin else "The stock's table"
        self._names = self._read_names()
        self._years = self._read("year", as_year, "a year")
        self._ages = self._read("age", as_age, "an age")
        self._numbers = {
            name: np.array(self._read(name, _as_number, "a number"), dtype=float) for name in _NUMBER_COLUMNS
        }

    def _refuse(self, row: int, cause: str) -> InputError:
        return InputError(f"{row_place(self._frame, row)}: {cause}.")

    def _cells(self, name: str) -> list[Any]:
        """A column's values, with None for an empty one. An optional column that is absent is all empty."""
        column = match_column(self._frame, name)
        if column is None:
            if name in (*_KEY_COLUMNS, "value"):
                raise InputError(
                    f"{self.title} needs the columns table, year, age and value, and lacks {name!r}. "
                    f"{choices(name, self._frame.columns)}"
                )
            return [None] * len(self._frame)
        if self._origin and column in self._origin.faults:
            raise self._origin.faults[column]
        return [None if pd.isna(cell) else cell for cell in self._frame[column].tolist()]

    def _read_names(self) -> list[str]:
        cells = self._cells("table")
        if None in cells:
            raise self._refuse(cells.index(None), "table is missing")
        check_labels(self._frame, match_column(self._frame, "table"))
        return list(map(label_text, cells))

    def _read(self, name: str, read: Callable[[Any], Any], expected: str) -> list[Any]:
        values = []
        for row, cell in enumerate(self._cells(name)):
            value = None if cell is None else read(cell)
            if cell is not None and value is None:
                raise self._refuse(row, f"{name} is {cell!r}, which is not {expected}")
            values.append(value)
        return values

    def rows_by_table(self) -> dict[str, list[int]]:
        """The rows of each of `TABLES`, which may go by its file's name, and those of each survey."""
        groups: dict[str, list[int]] = {}
        for row, name in enumerate(self._names):
            kind = plain(name).replace(" ", "_")
            groups.setdefault(kind if kind in TABLES else name, []).append(row)
        for kind, table in TABLES.items():
            if kind not in groups:
                for name in [name for name in groups if plain(name) == table.code]:
                    groups[kind] = groups.pop(name)
        return groups

    def table(self, rows: list[int], all_years: list[int], all_ages: list[int]) -> pd.DataFrame:
        """These rows by year and age. An empty year means `all_years`, and an empty age `all_ages`."""
        row_of: dict[Hashable, int] = {}
        for row in rows:
            years = all_years if self._years[row] is None else [self._years[row]]
            ages = all_ages if self._ages[row] is None else [self._ages[row]]
            if not (years and ages):
                raise self._refuse(row, f"{self._names[row]} needs {'an age' if years else 'a year'}")
            for year, age in itertools.product(years, ages):
                if (year, age) in row_of:
                    raise self._refuse(row, f"{self._names[row]} has year {year}, age {age} twice")
                row_of[year, age] = row
        long = pd.DataFrame(list(row_of), columns=["year", "age"])
        long["value"] = self._numbers["value"][list(row_of.values())]
        if self._origin:
            lines = {cell: int(self._origin.lines[row]) for cell, row in row_of.items()}
            long.attrs["source"] = Source(self.title, lines)
        return by_year_and_age(long, f"{self.title}, {self._names[rows[0]]},")

    def _common_value(self, name: str, rows: list[int], scope: str) -> float:
        """The value of a column that must be the same in all these rows that give it. NaN if none does."""
        values = self._numbers[name]
        given = [row for row in rows if not math.isnan(values[row])]
        for row in given:
            if values[row] != values[given[0]]:
                raise self._refuse(row, f"{name} must be the same throughout {scope}")
        return float(values[given[0]]) if given else math.nan

    def survey(self, rows: list[int]) -> Survey:
        name = self._names[rows[0]]
        start = self._common_value("start", rows, f"the survey {name!r}")
        end = self._common_value("end", rows, f"the survey {name!r}")
        if math.isnan(end):
            end = start
        if not 0 <= start <= end <= 1:
            raise self._refuse(
                rows[0],
                f"as a survey, {name!r} needs a start and an end within the year, from 0 to 1. "
                f"Or is it one of the stock's tables? {choices(name, TABLES).removesuffix('.')}",
            )
        is_biomass = all(self._ages[row] in (None, BIOMASS) for row in rows)
        index = self.table(rows, all_years=[], all_ages=[BIOMASS] if is_biomass else [])
        efforts = {}
        for year in index.index:
            in_year = [row for row in rows if self._years[row] == year]
            efforts[year] = self._common_value("effort", in_year, f"{year} in {name!r}")
        effort = pd.Series(efforts)
        return Survey(name, index, (start, end), effort if effort.notna().any() else None)


def from_long(data: Any, name: str) -> Stock:
    frame = as_frame(data)
    if all(match_column(frame, key) is None for key in ("table", "age", "value")):
        raise InputError(
            f"{name} is no stock: that is a folder, or a table with the columns table, year, age and value. "
            "For a series, the commands are fit, compare and loglik; in Python, sf.residuals and sf.forecast "
            "go on from a fit."
        )
    long = _LongTable(frame)
    groups = long.rows_by_table()
    surveys = [long.survey(rows) for label, rows in groups.items() if label not in TABLES]
    for kind in REQUIRED_TABLES:
        if kind not in groups:
            raise InputError(f"{long.title} has no rows of {kind}.")
    catch = long.table(groups.pop("catch"), all_years=[], all_ages=[])
    years = sorted({year for table in (catch, *(survey.index for survey in surveys)) for year in table.index})
    ages = list(map(int, catch.columns))
    biology: dict[str, Any] = {
        kind: long.table(rows, years, ages) for kind, rows in groups.items() if kind in TABLES
    }
    warnings = list(map(as_warning, frame.attrs.get("warnings", ())))
    stock = Stock(name=name, catch=catch, surveys=surveys, warnings=warnings, **biology)
    stock.warnings.extend(doubtful_codes(stock))
    return stock
