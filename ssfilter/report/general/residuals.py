"""What a report shows of one-step residuals."""

from collections.abc import Callable, Iterator
from functools import partial

import pandas as pd

from ssfilter.diagnostics.residuals import Residuals
from ssfilter.report import residual_checks, sections
from ssfilter.report.canvas import Canvas, Chart, Panel, TimeAxis
from ssfilter.report.context import FIT_KINDS, ReportContext
from ssfilter.report.csv_tables import flat, stacked
from ssfilter.report.general.fit_evidence import RESIDUALS
from ssfilter.report.registry import CsvTables, FigureEntry, ReportEntry, register
from ssfilter.report.style import GREY, Style, style_of
from ssfilter.report.tables import Table


def _findings(residuals: Residuals, context: ReportContext) -> Iterator[str]:
    return residual_checks.failed_tests_finding(residuals.tests)


def _tables(residuals: Residuals, context: ReportContext) -> Iterator[Table]:
    yield residual_checks.table_of_tests(residuals.tests.rename_axis("column"))


def _csv_tables(residuals: Residuals, context: ReportContext) -> CsvTables:
    by_column = {name: column.rename("residual").to_frame() for name, column in residuals.table.items()}
    yield "table", stacked(by_column, ["column"])
    yield "tests", flat(residuals.tests)


def _by_column(residuals: Residuals) -> dict[str, pd.DataFrame]:
    return {str(name): column.to_frame() for name, column in residuals.table.items() if column.notna().any()}


def _style(residuals: Residuals) -> Style:
    return Style(style_of(residuals.engine).colour)


def _over_time(residuals: Residuals) -> Chart:
    def draw(table: pd.DataFrame, canvas: Canvas) -> None:
        times = canvas.over_time(table.index)
        for level in (-2, 0, 2):
            canvas.reference_line(level, Style(GREY, dashes=(3, 3) if level else ()))
        canvas.points(times.x, times.with_gaps(table.iloc[:, 0]), _style(residuals))

    caption = (
        f"Each observation against its prediction from the earlier ones, by {residuals.engine}. If the model "
        "is right they are independent, and 19 in 20 lie between the dashed lines."
    )
    panels = [
        Panel(name, TimeAxis.label(table.index), "standard deviations", partial(draw, table), height=2.3)
        for name, table in _by_column(residuals).items()
    ]
    return Chart("One-step residuals", caption, panels, columns=1 if len(panels) < 3 else 2)


def _autocorrelation(residuals: Residuals) -> Chart:
    return residual_checks.autocorrelation_chart(_by_column(residuals), _style(residuals))


def _normality(residuals: Residuals) -> Chart:
    return residual_checks.normality_chart(_by_column(residuals), _style(residuals))


def _figure(name: str, chart_of: Callable[[Residuals], Chart]) -> FigureEntry:
    def make(result: object, context: ReportContext) -> Chart | None:
        residuals = context.part(Residuals) or context.evidence(RESIDUALS.name)
        return chart_of(residuals) if isinstance(residuals, Residuals) else None

    return FigureEntry(name, sections.FIT_TO_DATA, make)


register(
    ReportEntry(
        kind=Residuals,
        order=400,
        findings=_findings,
        tables=_tables,
        csv_tables=_csv_tables,
        csv_prefix="residuals_",
    )
)
# A fit has these figures too. Its residuals are computed only when one is asked for.
register(
    ReportEntry(
        kind=(Residuals, *FIT_KINDS),
        order=400,
        figures=[
            _figure("residuals", _over_time),
            _figure("autocorrelation", _autocorrelation),
            _figure("normality", _normality),
        ],
    )
)
