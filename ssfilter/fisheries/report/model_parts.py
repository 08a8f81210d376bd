"""The figures of what only some stock models have: several fleets, spawning components, and biology."""

from collections.abc import Callable
from functools import partial

import pandas as pd

from ssfilter.fisheries.assessment.tables import StockTables
from ssfilter.fisheries.report import stock_evidence
from ssfilter.fisheries.report.sections import STOCK
from ssfilter.fisheries.report.stock_figures import WEIGHT_UNIT, draw_lines_by_age
from ssfilter.report.canvas import Canvas, Chart, Panel
from ssfilter.report.context import FIT_KINDS, ReportContext
from ssfilter.report.registry import FigureEntry, ReportEntry, register
from ssfilter.report.style import ordered_styles


def _draw_by_label(table: pd.DataFrame, canvas: Canvas) -> None:
    """A line for each label in the last level of the index, and any reported values as points."""
    by_label = dict(iter(table.groupby(level=-1, sort=False)))
    for own, style in zip(by_label.values(), ordered_styles(list(map(str, by_label))), strict=True):
        years = own.index.get_level_values(0)
        canvas.line(canvas.over_time(years).x, own["estimate"], style, width=1.5)
        if "reported" in own:
            canvas.points(years, own["reported"], style, size=3)
    canvas.from_zero()


def _fleets(tables: StockTables) -> Chart | None:
    if tables.catch_by_fleet is None or tables.fbar_by_fleet is None:
        return None
    panels = [
        Panel("Catch", "year", WEIGHT_UNIT, partial(_draw_by_label, tables.catch_by_fleet)),
        Panel("Fbar", "year", "per year", partial(_draw_by_label, tables.fbar_by_fleet)),
    ]
    caption = "Estimates, with the reported catches as points. A sum's split is the model's."
    return Chart("Fishing by fleet", caption, panels)


def _components(tables: StockTables) -> Chart | None:
    if tables.components is None:
        return None
    caption = (
        "Each one's estimated SSB. Outside the years of their surveys, the shares are only carried along."
    )
    return Chart(
        "Spawning components",
        caption,
        [Panel("", "year", WEIGHT_UNIT, partial(_draw_by_label, tables.components))],
    )


def _biology(tables: StockTables) -> Chart | None:
    if tables.biology is None:
        return None
    panels = []
    for name, table in tables.biology["estimate"].groupby(level="table", sort=False):
        draw = partial(draw_lines_by_age, table.droplevel("table").unstack(), 1.3)
        panels.append(Panel(str(name).replace("_", " ", 1).capitalize(), "year", "", draw))
    caption = "The estimated processes, which the model uses in the place of their tables."
    return Chart("Biology", caption, panels)


def _figure(name: str, chart_of: Callable[[StockTables], Chart | None]) -> FigureEntry:
    def make(result: object, context: ReportContext) -> Chart | None:
        tables = stock_evidence.stock_tables(context)
        return chart_of(tables) if tables else None

    return FigureEntry(name, STOCK, make)


register(
    ReportEntry(
        kind=FIT_KINDS,
        when=stock_evidence.is_stock_model,
        order=160,
        figures=[
            _figure("by_fleet", _fleets),
            _figure("components", _components),
            _figure("biology", _biology),
        ],
    )
)
