"""Bubble plots of residuals by year and age."""

from functools import partial

import numpy as np
import pandas as pd

from ssfilter.fisheries.data.by_age import BIOMASS
from ssfilter.report.canvas import Canvas, Chart, Panel

WHAT_TO_LOOK_FOR = (
    "Look for rows, columns or diagonals of one sign: an age, a year or a cohort that the model misses."
)
_POINTS_PER_INCH = 72
#: In points, for a residual of 3.
_LARGEST_DIAMETER = 17.0


def by_year_and_age(residuals: pd.Series, level: str | int) -> dict[str, pd.DataFrame]:
    """For each fleet or state in this level of the index, a table with a row for every year that it spans."""
    tables = {}
    for name, own in residuals.dropna().groupby(level=level, sort=False):
        table = own.droplevel(level).groupby(level=["year", "age"]).mean().unstack("age")
        tables[str(name)] = table.reindex(pd.RangeIndex(table.index[0], table.index[-1] + 1, name="year"))
    return tables


def _draw(table: pd.DataFrame, first_year: int, last_year: int, canvas: Canvas) -> None:
    rows, columns = np.nonzero(table.notna().to_numpy())
    ages = table.columns.to_numpy(dtype=float)
    points_per_year = _POINTS_PER_INCH * (canvas.width - 1) / (last_year - first_year + 2)
    diameter = min(points_per_year * 1.25, _LARGEST_DIAMETER)
    canvas.bubbles(table.index.to_numpy()[rows], ages[columns], table.to_numpy()[rows, columns], diameter)
    canvas.axes.set(xlim=(first_year - 1.2, last_year + 1.2), ylim=(ages[0] - 0.7, ages[-1] + 0.7))
    canvas.whole_numbers(canvas.axes.xaxis)
    canvas.axes.set_yticks(ages, ["all" if age == BIOMASS else f"{age:.0f}" for age in ages])


def bubble_chart(title: str, caption: str, tables: dict[str, pd.DataFrame]) -> Chart:
    """A panel for each table by year and age, all over the same years."""
    first_year = min((table.index[0] for table in tables.values()), default=0)
    last_year = max((table.index[-1] for table in tables.values()), default=0)
    panels = []
    for name, table in tables.items():
        height = 0.75 + 0.22 * max(np.ptp(table.columns) + 1, 2)
        panels.append(Panel(name, "year", "age", partial(_draw, table, first_year, last_year), height))
    return Chart(title, caption, panels, columns=1)
