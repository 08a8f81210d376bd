"""What a report shows of a stock model's one-step and process residuals."""

from collections.abc import Callable, Iterator

import pandas as pd

from ssfilter.fisheries.assessment.residuals import StockResiduals
from ssfilter.fisheries.data.tags import TAGS
from ssfilter.fisheries.report import stock_evidence
from ssfilter.fisheries.report.bubbles import WHAT_TO_LOOK_FOR, bubble_chart, by_year_and_age
from ssfilter.report import residual_checks, sections
from ssfilter.report.canvas import Chart
from ssfilter.report.context import FIT_KINDS, ReportContext
from ssfilter.report.registry import FigureEntry, ReportEntry, register
from ssfilter.report.style import Style, style_of
from ssfilter.report.tables import Table


def _findings(residuals: StockResiduals, context: ReportContext) -> Iterator[str]:
    return residual_checks.failed_tests_finding(residuals.observation_tests)


def _tables(residuals: StockResiduals, context: ReportContext) -> Iterator[Table]:
    yield residual_checks.table_of_tests(residuals.observation_tests)


def _by_fleet(residuals: StockResiduals) -> dict[str, pd.DataFrame]:
    return by_year_and_age(residuals.observations["residual"], "fleet")


def _by_release(tags: pd.DataFrame) -> pd.DataFrame:
    rows = tags.reset_index()
    rows = rows.assign(year=rows["release_year"], age=rows["release_year"] - rows["year_class"])
    by_release = rows.groupby(["year", "age"])["residual"]
    return (by_release.sum() / by_release.count() ** 0.5).unstack()


def _style(context: ReportContext) -> Style:
    return Style(style_of(context.main.engine if context.main else "").colour)


def _one_step(residuals: StockResiduals, context: ReportContext) -> Chart:
    caption = "Each observation against its prediction from the earlier ones; areas show size."
    tables = _by_fleet(residuals)
    if residuals.tags is not None:
        tables[TAGS] = _by_release(residuals.tags)
        caption += " Those of tags are summed by year and age at release, and scaled to an sd of 1."
    return bubble_chart("One-step residuals", f"{caption} {WHAT_TO_LOOK_FOR}", tables)


def _process(residuals: StockResiduals, context: ReportContext) -> Chart:
    caption = (
        "The steps of log numbers and of log F, in one draw of the states. Blocks of one sign mean "
        "survival or fishing that changes in a way that the model does not expect."
    )
    return bubble_chart("Process residuals", caption, by_year_and_age(residuals.process["residual"], "state"))


def _autocorrelation(residuals: StockResiduals, context: ReportContext) -> Chart:
    return residual_checks.autocorrelation_chart(_by_fleet(residuals), _style(context))


def _normality(residuals: StockResiduals, context: ReportContext) -> Chart:
    return residual_checks.normality_chart(_by_fleet(residuals), _style(context))


def _figure(name: str, chart_of: Callable[[StockResiduals, ReportContext], Chart]) -> FigureEntry:
    def make(result: object, context: ReportContext) -> Chart | None:
        residuals = context.part(StockResiduals) or context.evidence(stock_evidence.RESIDUALS.name)
        return chart_of(residuals, context) if isinstance(residuals, StockResiduals) else None

    return FigureEntry(name, sections.FIT_TO_DATA, make)


register(
    ReportEntry(
        kind=StockResiduals,
        order=400,
        title="Residuals",
        findings=_findings,
        findings_order=450,
        tables=_tables,
        csv_prefix="residuals_",
    )
)
# A fit has these figures too. Its residuals are computed only when one is asked for.
register(
    ReportEntry(
        kind=(StockResiduals, *FIT_KINDS),
        order=400,
        figures=[
            _figure("residuals", _one_step),
            _figure("process_residuals", _process),
            _figure("autocorrelation", _autocorrelation),
            _figure("normality", _normality),
        ],
    )
)
