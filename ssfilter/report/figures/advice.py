"""Figures of what different fishing would give."""

from functools import partial

import pandas as pd

from ssfilter.fisheries.assessment.forecasts import StockForecast
from ssfilter.fisheries.assessment.per_recruit import PerRecruit
from ssfilter.report.canvas import Canvas, Chart, Panel
from ssfilter.report.context import ReportContext
from ssfilter.report.figures.marks import rows_height, side_by_side, trajectories
from ssfilter.report.figures.stocks import QUANTITIES, source_look
from ssfilter.report.style import INK, NEGATIVE, Look, looks, ramp

_YEARS_BEFORE = 10


def forecast(context: ReportContext) -> Chart | None:
    if not (found := context.part(StockForecast)):
        return None
    options = found.options.sort_values("fbar")
    styles = ramp(list(options.index))

    def paths(canvas: Canvas) -> None:
        if main := context.main:
            trajectories(canvas, {source_look(main): main.derived["ssb"].tail(_YEARS_BEFORE)})
        for offset, style in zip(side_by_side(len(styles)), styles, strict=True):
            own = pd.DataFrame(found.by_year.xs(style.label, level="scenario"))
            canvas.line(own.index, own["ssb"], style, width=1.3)
            canvas.spans(
                own.index[-1:] + 0.6 + offset, own["ssb_low"][-1:], own["ssb_high"][-1:], style, upright=True
            )
        canvas.level(found.limit, Look(NEGATIVE, "limit", (4, 2)))
        canvas.whole_numbers(canvas.axes.xaxis)
        canvas.from_zero()

    def risks(canvas: Canvas) -> None:
        for row, (style, risk) in enumerate(zip(styles, 100 * options["risk"], strict=True)):
            canvas.spans([row], [0], [risk], style, width=8)
            canvas.axes.annotate(f"{risk:.1f}%", (risk, row), (4, 0), textcoords="offset points", va="center")
        canvas.rows(list(options.index))
        canvas.axes.set_xlim(0, max(130 * options["risk"].max(), 10))

    year, height = found.advice_year + 1, max(rows_height(len(options), 1), 2.8)
    caption = (
        "Median SSB under each scenario, with its last 95% interval beside it, and the chance that SSB is "
        f"below the limit in {year}. Look for the highest catch whose risk is acceptable; 5% is usual."
    )
    panels = [
        Panel("SSB", "year", QUANTITIES["ssb"][1], paths, height),
        Panel("Risk", f"% of futures below the limit in {year}", "", risks, height),
    ]
    return Chart("The forecast and its risks", caption, panels)


def per_recruit(context: ReportContext) -> Chart | None:
    if not (found := context.part(PerRecruit)):
        return None
    points = found.points.dropna()

    def one(column: str, canvas: Canvas) -> None:
        canvas.line(found.curve.index, found.curve[column], Look(INK))
        for style in looks(list(points.index)):
            canvas.points([points["fbar"][style.label]], [points[column][style.label]], style, size=7)
        canvas.from_zero()

    panels = [
        Panel("Yield", "Fbar, per year", "weight landed per recruit", partial(one, "landings")),
        Panel("Spawners", "Fbar, per year", "share of the unfished SSB", partial(one, "spr")),
    ]
    caption = (
        "What one recruit gives over its life. If the yield curve is flat on top, Fmax is poorly defined."
    )
    return Chart("Per recruit", caption, panels)
