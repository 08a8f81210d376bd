"""Sentences and tables that several kinds of stock result share."""

import math
from collections.abc import Mapping
from functools import partial

import pandas as pd

from ssfilter.fisheries.report.sections import STOCK
from ssfilter.report.context import ReportContext
from ssfilter.report.csv_tables import field_values, stacked, tidy_table
from ssfilter.report.registry import CsvTables
from ssfilter.report.tables import Table, interval_cell, page_table
from ssfilter.results import text
from ssfilter.results.base import Reportable

_LAST_YEARS = 10

#: `page_table`, with the field's spelling of the columns' names.
stock_table = partial(page_table, abbreviations={"ssb": "SSB", "fbar": "Fbar", "spr": "SPR"})


def rounded(value: float) -> str:
    """To three significant digits, with large numbers written out, as in 123,000."""
    if 1000 <= abs(value) < 1e15:
        return f"{round(value, 2 - int(math.log10(abs(value)))):,.0f}"
    return text.number(value, 3)


def _with_interval(row: pd.Series) -> str:
    if row["low"] >= 0:
        return f"{rounded(row['estimate'])} ({rounded(row['low'])} to {rounded(row['high'])})"
    return rounded(row["estimate"])


def last_year_finding(derived: Mapping[str, pd.DataFrame]) -> str:
    ssb, fbar = derived["ssb"], derived["fbar"]
    return (
        f"In {ssb.index[-1]}, SSB is {_with_interval(ssb.iloc[-1])} and Fbar is "
        f"{_with_interval(fbar.iloc[-1])}."
    )


def last_years_table(quantities: Mapping[str, pd.DataFrame]) -> Table:
    cells = {name: table.tail(_LAST_YEARS).apply(interval_cell, axis=1) for name, table in quantities.items()}
    caption = "With 95% intervals where the method has them. The CSV tables have every year."
    return stock_table(STOCK, "The last years", caption, pd.DataFrame(cells).tail(_LAST_YEARS))


def stock_csv_tables(result: Reportable, context: ReportContext) -> CsvTables:
    """A table for each field of a result, as by default, but with the shapes that stocks' results have.

    A table with a column for each age gets a row for each. Refits and other methods give their trajectories.
    """
    values = field_values(result)
    for name, value in values.items():
        if isinstance(value, pd.DataFrame) and value.columns.name == "age":
            by_age = value.stack().rename("value").dropna().to_frame()  # type: ignore[call-overload]
            yield name, tidy_table(name, by_age)
        elif name == "trajectories":
            yield name, stacked(value, ["source", "quantity"])
        elif name == "fits":
            derived = {label: fit.derived for label, fit in value.items() if fit.converged}
            yield "trajectories", stacked(derived, [values["differences"].index.name, "quantity"])
        elif len(table := tidy_table(name, value)):
            yield name, table
