"""What a report shows of the screening of a stock's raw data."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from ssfilter.fisheries.classical.screening import Screening
from ssfilter.fisheries.report.sections import RAW_DATA
from ssfilter.fisheries.report.stock_figures import draw_lines_by_age
from ssfilter.fisheries.report.tables import stock_csv_tables, stock_table
from ssfilter.report.canvas import Canvas, Chart, Panel
from ssfilter.report.context import ReportContext
from ssfilter.report.registry import FigureEntry, Heading, ReportEntry, register
from ssfilter.report.style import GREY, INK, PALETTE, Style, distinct_styles
from ssfilter.report.tables import Table


def _findings(screening: Screening, context: ReportContext) -> Iterator[str]:
    """Within an assessment, the screening has only its figures."""
    if screening is not context.result:
        return
    strength = screening.year_classes["strength"].dropna()
    if strength.size:
        yield (
            f"The strongest year class is that of {strength.idxmax()}, at {strength.max():.1f} times "
            "the usual."
        )
    correlations = screening.survey_consistency["correlation"].dropna()
    if correlations.size:
        yield (
            f"The surveys follow their cohorts with correlations from {correlations.min():.2f} to "
            f"{correlations.max():.2f}."
        )


def _tables(screening: Screening, context: ReportContext) -> Iterator[Table]:
    if screening is context.result and len(screening.survey_consistency):
        caption = "Each age against the next, a year later."
        yield stock_table(RAW_DATA, "Survey consistency", caption, screening.survey_consistency)


def _catch_curves(screening: Screening, context: ReportContext) -> Chart:
    def draw(canvas: Canvas) -> None:
        for k, (year_class, log_catches) in enumerate(screening.catch_curves.iterrows()):
            years = log_catches.index + int(str(year_class))
            # Three colours in turn are enough to tell neighbours apart.
            canvas.line(years, log_catches, Style(PALETTE[k % 3]), width=1)
        canvas.whole_numbers(canvas.axes.xaxis)

    caption = "A line for each year class, as it ages. A steeper fall is a higher mortality."
    return Chart("Catch curves", caption, [Panel("", "year", "log catch in numbers", draw)])


def _draw_strength(strength: pd.Series, canvas: Canvas) -> None:
    years = canvas.over_time(strength.index).x
    width = min(150 / years.size, 8)
    canvas.intervals(years, np.zeros(years.size), strength, Style(GREY), width, vertical=True)
    canvas.reference_line(1)
    canvas.from_zero()


def _draw_mortality(z: pd.Series, canvas: Canvas) -> None:
    canvas.line(canvas.over_time(z.index).x, z, Style(INK), width=1, marker="o", markersize=3)


def _draw_consistency(table: pd.DataFrame, canvas: Canvas) -> None:
    surveys = {str(name): own for name, own in table.groupby("survey", sort=False)}
    for style in distinct_styles(list(surveys)):
        own = surveys[style.label]
        canvas.line(own.index.get_level_values("age"), own["correlation"], style, marker="o", markersize=4)
    canvas.whole_numbers(canvas.axes.xaxis)
    canvas.axes.set_ylim(min(canvas.axes.get_ylim()[0], 0), 1.03)


def _summaries(screening: Screening, context: ReportContext) -> Chart:
    ratios, consistency = screening.log_catch_ratios, screening.survey_consistency.dropna()
    strength, z = screening.year_classes["strength"], screening.year_classes["z"]
    panels = []
    if ratios.notna().to_numpy().any():
        draw = partial(draw_lines_by_age, ratios, 1.2)
        panels.append(Panel("Log catch ratios", "year", "log of catch / next year's", draw))
    if strength.notna().any():
        draw = partial(_draw_strength, strength)
        panels.append(Panel("Year-class strength", "year class", "relative to the usual", draw))
    if z.notna().any():
        panels.append(Panel("Total mortality", "year class", "Z, per year", partial(_draw_mortality, z)))
    if len(consistency):
        draw = partial(_draw_consistency, consistency)
        panels.append(Panel("Survey consistency", "age", "correlation with the next age", draw))
    caption = (
        "Log catch ratios run parallel if selection is constant. Strength is from the catches at ages "
        "{}-{}, and Z from their fall over ages {}-{}. A survey that follows its cohorts has correlations "
        "near 1."
    ).format(*screening.strength_ages, *screening.slope_ages)
    return Chart("Screening", caption, panels)


register(
    ReportEntry(
        kind=Screening,
        order=330,
        heading=lambda screening, context: Heading("Data screening", "What the data say before any model"),
        findings=_findings,
        tables=_tables,
        figures=[
            FigureEntry("catch_curves", RAW_DATA, _catch_curves),
            FigureEntry("screening", RAW_DATA, _summaries),
        ],
        csv_tables=stock_csv_tables,
        csv_prefix="screening_",
    )
)
