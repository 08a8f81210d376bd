"""A whole stock as one long table, with a row for each value."""

import itertools
import math
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.data.names import match_column, plain
from ssfilter.data.origin import rows_of
from ssfilter.data.table import as_frame
from ssfilter.errors import InputError, choices
from ssfilter.fisheries.data.by_age import BIOMASS, Source, as_age, as_year, by_year_and_age
from ssfilter.fisheries.data.catch_fleets import CATCH, CATCH_SUM, FLEET_TABLES, CatchFleet
from ssfilter.fisheries.data.records import Records
from ssfilter.fisheries.data.stock import REQUIRED_TABLES, TABLES, Stock, Survey, doubtful_codes
from ssfilter.fisheries.data.tags import TAGS
from ssfilter.fisheries.data.weights import CV, WEIGHT
from ssfilter.results.coded_warnings import as_warning

_KEY_COLUMNS = ("table", "year", "age")
_NUMBER_COLUMNS = ("value", "start", "end", "effort")
# The columns that only some stocks have.
_TAG_COLUMNS = ("recapture_year", "scanned", "released", "type")
_OPTIONAL_COLUMNS = ("fleet", WEIGHT, CV, *_TAG_COLUMNS)


def _long_rows(name: str, table: pd.DataFrame) -> pd.DataFrame:
    years, ages = np.meshgrid(table.index, table.columns, indexing="ij")
    values = table.to_numpy().ravel()
    return pd.DataFrame({"table": name, "year": years.ravel(), "age": ages.ravel(), "value": values})


def _parts(stock: Stock) -> Iterator[pd.DataFrame]:
    def observations(name: str, table: pd.DataFrame, fleet: str) -> pd.DataFrame:
        if stock.weights is None:
            return _long_rows(name, table)
        own = stock.weights[stock.weights["fleet"] == fleet].drop(columns="fleet")
        return _long_rows(name, table).merge(own, how="left", on=["year", "age"])

    for fleet in stock.fleets:
        yield observations(CATCH, fleet.catch, fleet.name).assign(fleet=fleet.name)
        for kind in FLEET_TABLES:
            if getattr(fleet, kind) is not None:
                yield _long_rows(kind, getattr(fleet, kind)).assign(fleet=fleet.name)
    if stock.catch_sum is not None:
        yield observations(CATCH_SUM, stock.catch_sum, CATCH_SUM)
    if not stock.fleets:
        yield observations(CATCH, stock.catch, CATCH)
    for kind in TABLES:
        if kind != CATCH and getattr(stock, kind) is not None and not (stock.fleets and kind in FLEET_TABLES):
            yield _long_rows(kind, getattr(stock, kind))
    for survey in stock.surveys:
        part = observations(survey.name, survey.index, survey.name)
        if survey.effort is not None:
            part["effort"] = part["year"].map(survey.effort)
        yield part.assign(start=survey.period[0], end=survey.period[1])
    if stock.tags is not None:
        tags = stock.tags.rename(columns={"release_year": "year", "recaptured": "value"})
        yield tags.assign(table=TAGS, age=tags["year"] - tags["year_class"])


def to_long(stock: Stock) -> pd.DataFrame:
    table = pd.concat(_parts(stock), ignore_index=True)
    optional = [name for name in _OPTIONAL_COLUMNS if name in table and table[name].notna().any()]
    table.attrs = {}
    return table.reindex(columns=[*_KEY_COLUMNS, *_NUMBER_COLUMNS, *optional])


class _LongTable(Records):
    """The columns, read and checked. An empty year or age is None, and an empty number is NaN."""

    def __init__(self, frame: pd.DataFrame) -> None:
        super().__init__(frame, "The stock's table")
        self.require([*_KEY_COLUMNS, "value"])
        self._names: list[str] = self.complete("table", self.labels("table"))
        self._years = self.read("year", as_year, "a year")
        self._ages = self.read("age", as_age, "an age")
        self._numbers = {name: self.numbers(name) for name in _NUMBER_COLUMNS}
        self._fleets = self.labels("fleet")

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

    def take_fleet_rows(self, groups: dict[str, list[int]]) -> dict[str, dict[str, list[int]]]:
        """The rows by catch fleet and table, which leave `groups`. One fleet alone is the stock's catch."""
        by_fleet: dict[str, dict[str, list[int]]] = {}
        catches = groups.get(CATCH, [])
        if len({self._fleets[row] for row in catches}) < 2:
            return by_fleet
        for kind in (CATCH, *FLEET_TABLES):
            for row in groups.pop(kind, []):
                fleet = self._fleets[row]
                if kind == CATCH and fleet is None:
                    raise self.refuse(row, f"the fleet is missing. The catch of all together is {CATCH_SUM}")
                if fleet is None:
                    groups.setdefault(kind, []).append(row)
                elif kind == CATCH or fleet in by_fleet:
                    by_fleet.setdefault(fleet, {}).setdefault(kind, []).append(row)
                else:
                    raise self.refuse(row, f"the fleet {fleet!r} has no catch")
        return by_fleet

    def weights(self, fleet_of: dict[int, str]) -> pd.DataFrame | None:
        """From the rows with a weight or a CV. `fleet_of` has the fleet of each observation's row."""
        values = {name: self.numbers(name) for name in (WEIGHT, CV)}
        rows = np.flatnonzero(~np.isnan(list(values.values())).all(axis=0)).tolist()
        for row in rows:
            if row not in fleet_of:
                raise self.refuse(
                    row, f"only a catch or an index can have a weight, and this is {self._names[row]}"
                )
        columns = {
            "fleet": list(map(fleet_of.get, range(len(self.frame)))),
            "year": self._years,
            "age": self._ages,
        }
        return rows_of(self._with_origin(columns | values), rows) if rows else None

    def tags(self, rows: list[int]) -> pd.DataFrame:
        years, ages = np.array(self._years, dtype=float), np.array(self._ages, dtype=float)
        columns = {"release_year": years, "year_class": years - ages, "recaptured": self._numbers["value"]}
        columns |= {
            name: self.frame[match_column(self.frame, name)] for name in _TAG_COLUMNS if self.has(name)
        }
        return rows_of(self._with_origin(columns), rows)

    def _with_origin(self, columns: dict[str, Any]) -> pd.DataFrame:
        frame = pd.DataFrame(columns, self.frame.index)
        frame.attrs = {"origin": self.origin} if self.origin else {}
        return frame

    def table(self, rows: list[int], all_years: list[int], all_ages: list[int]) -> pd.DataFrame:
        """These rows by year and age. An empty year means `all_years`, and an empty age `all_ages`."""
        row_of: dict[Hashable, int] = {}
        for row in rows:
            years = all_years if self._years[row] is None else [self._years[row]]
            ages = all_ages if self._ages[row] is None else [self._ages[row]]
            if not (years and ages):
                raise self.refuse(row, f"{self._names[row]} needs {'an age' if years else 'a year'}")
            for year, age in itertools.product(years, ages):
                if (year, age) in row_of:
                    raise self.refuse(row, f"{self._names[row]} has year {year}, age {age} twice")
                row_of[year, age] = row
        long = pd.DataFrame(list(row_of), columns=["year", "age"])
        long["value"] = self._numbers["value"][list(row_of.values())]
        if self.origin:
            lines = {cell: int(self.origin.lines[row]) for cell, row in row_of.items()}
            long.attrs["source"] = Source(self.title, lines)
        return by_year_and_age(long, f"{self.title}, {self._names[rows[0]]},")

    def _common_value(self, name: str, rows: list[int], scope: str) -> float:
        """The value of a column that must be the same in all these rows that give it. NaN if none does."""
        values = self._numbers[name]
        given = [row for row in rows if not math.isnan(values[row])]
        for row in given:
            if values[row] != values[given[0]]:
                raise self.refuse(row, f"{name} must be the same throughout {scope}")
        return float(values[given[0]]) if given else math.nan

    def survey(self, rows: list[int]) -> Survey:
        name = self._names[rows[0]]
        start = self._common_value("start", rows, f"the survey {name!r}")
        end = self._common_value("end", rows, f"the survey {name!r}")
        if math.isnan(end):
            end = start
        if not 0 <= start <= end <= 1:
            raise self.refuse(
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
    extras: dict[str, Any] = {}
    if TAGS in groups and long.has("released"):
        extras[TAGS] = long.tags(groups.pop(TAGS))
    by_fleet = long.take_fleet_rows(groups)
    observations = {name: own[CATCH] for name, own in by_fleet.items()}
    observations |= {label: rows for label, rows in groups.items() if label == CATCH or label not in TABLES}
    extras["weights"] = long.weights({row: fleet for fleet, rows in observations.items() for row in rows})
    catch_names = [*by_fleet, CATCH_SUM] if by_fleet else [CATCH]
    surveys = [long.survey(rows) for label, rows in observations.items() if label not in catch_names]
    for kind in REQUIRED_TABLES:
        if kind not in groups and not (by_fleet and kind in (CATCH, *FLEET_TABLES)):
            raise InputError(f"{long.title} has no rows of {kind}.")
    catches = {
        label: long.table(observations[label], [], []) for label in catch_names if label in observations
    }
    years = sorted(
        {year for table in (*catches.values(), *(x.index for x in surveys)) for year in table.index}
    )
    ages = sorted({int(age) for table in catches.values() for age in table.columns})

    def biology(own: dict[str, list[int]]) -> dict[str, Any]:
        return {
            kind: long.table(rows, years, ages)
            for kind, rows in own.items()
            if kind in TABLES.keys() - {CATCH}
        }

    extras["fleets"] = [CatchFleet(label, catches[label], **biology(own)) for label, own in by_fleet.items()]
    extras |= {CATCH: catches.get(CATCH), CATCH_SUM: catches.get(CATCH_SUM), "catch_weight": None}
    warnings = list(map(as_warning, frame.attrs.get("warnings", ())))
    stock = Stock(name=name, surveys=surveys, warnings=warnings, **(extras | biology(groups)))
    stock.warnings.extend(doubtful_codes(stock))
    return stock
