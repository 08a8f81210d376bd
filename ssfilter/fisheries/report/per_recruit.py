"""What a report shows of yield and spawners per recruit."""

from collections.abc import Iterator
from functools import partial

from ssfilter.fisheries.assessment.per_recruit import PerRecruit
from ssfilter.fisheries.report.sections import FORECAST
from ssfilter.fisheries.report.tables import stock_csv_tables, stock_table
from ssfilter.report.answers import listed
from ssfilter.report.canvas import Canvas, Chart, Panel
from ssfilter.report.context import ReportContext
from ssfilter.report.registry import FigureEntry, ReportEntry, register
from ssfilter.report.style import INK, Style, distinct_styles
from ssfilter.report.tables import Table


def _findings(per_recruit: PerRecruit, context: ReportContext) -> Iterator[str]:
    points = [f"{name} is {value:.3f}" for name, value in per_recruit.points["fbar"].dropna().items()]
    if points:
        yield f"Per recruit, {listed(points)}."


def _tables(per_recruit: PerRecruit, context: ReportContext) -> Iterator[Table]:
    yield stock_table(FORECAST, "Reference points", "Weights are per recruit.", per_recruit.points)


def _curves(per_recruit: PerRecruit, context: ReportContext) -> Chart:
    points = per_recruit.points.dropna()

    def draw(column: str, canvas: Canvas) -> None:
        canvas.line(per_recruit.curve.index, per_recruit.curve[column], Style(INK))
        for style in distinct_styles(list(points.index)):
            canvas.points([points["fbar"][style.label]], [points[column][style.label]], style, size=7)
        canvas.from_zero()

    panels = [
        Panel("Yield", "Fbar, per year", "weight landed per recruit", partial(draw, "landings")),
        Panel("Spawners", "Fbar, per year", "share of the unfished SSB", partial(draw, "spr")),
    ]
    caption = (
        "What one recruit gives over its life. If the yield curve is flat on top, Fmax is poorly defined."
    )
    return Chart("Per recruit", caption, panels)


register(
    ReportEntry(
        kind=PerRecruit,
        order=310,
        title="Per recruit",
        findings=_findings,
        tables=_tables,
        figures=[FigureEntry("per_recruit", FORECAST, _curves)],
        csv_tables=stock_csv_tables,
        csv_prefix="per_recruit_",
    )
)
