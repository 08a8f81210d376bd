"""Figures that the stock model and the classical methods share: history, selection and recruitment."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssfilter.fisheries.classical.results import ClassicalFit
from ssfilter.fisheries.estimates import stock_recruit_pairs
from ssfilter.inference.fit_result import Fit
from ssfilter.report.canvas import Canvas, Chart, Panel
from ssfilter.report.marks import trajectories
from ssfilter.report.style import GREY, Style, ordered_styles, style_of

#: For each engine, method or refit, its tables by quantity, as in `Fit.derived`.
Sources = Mapping[Style, Mapping[str, pd.DataFrame]]


class Quantity(NamedTuple):
    label: str
    unit: str


#: A stock's files do not say what their units are.
WEIGHT_UNIT = "weight, in the files' units"
QUANTITIES = {
    "ssb": Quantity("SSB", WEIGHT_UNIT),
    "fbar": Quantity("Fbar", "per year"),
    "recruits": Quantity("Recruits", "number, in the files' units"),
}
_MOST_PERIODS = 5


def fit_style(fit: Fit | ClassicalFit) -> Style:
    return style_of(fit.engine if isinstance(fit, Fit) else fit.method.lower())


def quantity_panels(sources: Sources, outlines: bool = False, mark_ends: bool = False) -> list[Panel]:
    """SSB, Fbar and recruits over time. The first source has a band.

    With `outlines`, the others' bands are thin lines. With `mark_ends`, each of the others ends in a dot.
    """

    def draw(quantity: str, canvas: Canvas) -> None:
        tables = {style: own[quantity] for style, own in sources.items()}
        trajectories(canvas, tables, outlines)
        if mark_ends:
            for style, table in list(tables.items())[1:]:
                canvas.points(table.index[-1:], table["estimate"][-1:], style, size=5)
        canvas.from_zero()

    return [Panel(label, "year", unit, partial(draw, name)) for name, (label, unit) in QUANTITIES.items()]


def history_chart(panels: Sequence[Panel], more_caption: str = "") -> Chart:
    caption = "Estimates, with 95% bands where the method has them. The last years are the least certain."
    columns = 3 if len(panels) == 3 else 2
    return Chart("The stock's history", caption + more_caption, list(panels), columns)


def _periods(years: pd.Index) -> Iterator[tuple[np.ndarray, Style]]:
    """The years in a few runs of like length, each with a style."""
    periods = np.array_split(years.to_numpy(), min(_MOST_PERIODS, len(years)))
    return zip(periods, ordered_styles([f"{period[0]}-{period[-1]}" for period in periods]), strict=True)


def draw_lines_by_age(table: pd.DataFrame, width: float, canvas: Canvas) -> None:
    """`table` is by year and age."""
    for age, style in zip(table, ordered_styles([f"age {age}" for age in table]), strict=True):
        canvas.line(canvas.over_time(table.index).x, table[age], style, width=width)


def selection_chart(f: pd.DataFrame, fbar: pd.Series) -> Chart:
    """`f` is the fishing mortality by year and age."""
    selection = f.div(fbar, axis=0).dropna(how="all")

    def draw_selection(canvas: Canvas) -> None:
        for years, style in _periods(selection.index):
            canvas.line(selection.columns, selection.loc[years].mean(), style, marker="o", markersize=3)
        canvas.whole_numbers(canvas.axes.xaxis)
        canvas.from_zero()

    def draw_f(canvas: Canvas) -> None:
        draw_lines_by_age(f, 1.3, canvas)
        canvas.from_zero()

    caption = (
        "Fishing mortality at age relative to Fbar, averaged over periods, and at each age over time. Look "
        "for a shift between periods, and for a fall at the oldest ages, which implies fish that are never "
        "seen."
    )
    panels = [
        Panel("Selection", "age", "F / Fbar", draw_selection),
        Panel("F at age", "year", "per year", draw_f),
    ]
    return Chart("Selection", caption, panels)


def recruitment_chart(
    derived: Mapping[str, pd.DataFrame], recruit_age: int, curve: pd.Series | None = None
) -> Chart | None:
    """`curve` is the fitted median recruitment by SSB, if the model has one."""
    pairs = stock_recruit_pairs(derived, recruit_age)
    if pairs.empty:
        return None

    def draw(canvas: Canvas) -> None:
        canvas.line(pairs["ssb"], pairs["recruits"], Style("#dddddd"), width=0.8)
        for years, style in _periods(pairs.index):
            canvas.points(pairs["ssb"][years], pairs["recruits"][years], style, size=6)
        if curve is not None:
            canvas.line(curve.index, curve, Style(GREY, "fitted median"))
        canvas.from_zero()
        canvas.axes.set_xlim(left=0)

    caption = (
        f"Each year class at age {recruit_age} against the SSB that spawned it. Look for recruitment that "
        "falls at low SSB, and for periods that lie apart from the others."
    )
    panel = Panel("", f"SSB: {WEIGHT_UNIT}", "recruits, in the files' units", draw, height=3.0)
    return Chart("Stock and recruitment", caption, [panel])
