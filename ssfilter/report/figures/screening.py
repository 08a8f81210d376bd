"""Figures of a stock's raw data."""

import numpy as np

from ssfilter.fisheries.classical.screening import Screening
from ssfilter.report.canvas import Canvas, Chart, Panel
from ssfilter.report.context import ReportContext
from ssfilter.report.style import GREY, INK, Look, looks, ramp


def catch_curves(context: ReportContext) -> Chart | None:
    if not (found := context.part(Screening)):
        return None

    def draw(canvas: Canvas) -> None:
        colours = [Look(style.colour) for style in looks(["", " ", "  "])]
        for k, (year_class, logs) in enumerate(found.catch_curves.iterrows()):
            canvas.line(logs.index + int(str(year_class)), logs, colours[k % 3], width=1)
        canvas.whole_numbers(canvas.axes.xaxis)

    caption = "A line for each year class, as it ages. A steeper fall is a higher mortality."
    return Chart("Catch curves", caption, [Panel("", "year", "log catch in numbers", draw)])


def screening(context: ReportContext) -> Chart | None:
    if not (found := context.part(Screening)):
        return None
    ratios, classes = found.log_catch_ratios, found.year_classes
    surveys = dict(iter(found.survey_consistency.dropna().groupby("survey", sort=False)))

    def catch_ratios(canvas: Canvas) -> None:
        for age, style in zip(ratios, ramp([f"age {age}" for age in ratios]), strict=True):
            canvas.line(canvas.over_time(ratios.index).x, ratios[age], style, width=1.2)

    def strength(canvas: Canvas) -> None:
        years = canvas.over_time(classes.index).x
        canvas.spans(
            years, np.zeros(years.size), classes["strength"], Look(GREY), min(150 / years.size, 8), True
        )
        canvas.level(1)
        canvas.from_zero()

    def mortality(canvas: Canvas) -> None:
        canvas.line(canvas.over_time(classes.index).x, classes["z"], Look(INK), 1, marker="o", markersize=3)

    def consistency(canvas: Canvas) -> None:
        for own, style in zip(surveys.values(), looks(list(map(str, surveys))), strict=True):
            canvas.line(
                own.index.get_level_values("age"), own["correlation"], style, marker="o", markersize=4
            )
        canvas.whole_numbers(canvas.axes.xaxis)
        canvas.axes.set_ylim(min(canvas.axes.get_ylim()[0], 0), 1.03)

    panels = [
        (
            Panel("Log catch ratios", "year", "log of catch / next year's", catch_ratios),
            ratios.notna().to_numpy().any(),
        ),
        (
            Panel("Year-class strength", "year class", "relative to the usual", strength),
            classes["strength"].notna().any(),
        ),
        (Panel("Total mortality", "year class", "Z, per year", mortality), classes["z"].notna().any()),
        (Panel("Survey consistency", "age", "correlation with the next age", consistency), surveys),
    ]
    caption = (
        "Log catch ratios run parallel if selection is constant. Strength is from the catches at ages "
        "{}-{}, and Z from their fall over ages {}-{}. A survey that follows its cohorts has correlations "
        "near 1."
    ).format(*found.strength_ages, *found.slope_ages)
    return Chart("Screening", caption, [panel for panel, has_data in panels if has_data])
