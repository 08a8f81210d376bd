"""What a report shows of the classical methods' second opinions on a stock."""

from collections.abc import Iterator

from ssfilter.fisheries.classical.opinions import SecondOpinions, WithOpinions
from ssfilter.fisheries.report.sections import OTHER_METHODS
from ssfilter.fisheries.report.stock_figures import quantity_panels
from ssfilter.fisheries.report.tables import rounded, stock_csv_tables, stock_table
from ssfilter.report.answers import listed
from ssfilter.report.canvas import Chart
from ssfilter.report.context import ReportContext
from ssfilter.report.registry import FigureEntry, ReportEntry, register
from ssfilter.report.style import TRUTH, style_of
from ssfilter.report.tables import Table

_LAST_YEARS = 5


def _findings(opinions: SecondOpinions, context: ReportContext) -> Iterator[str]:
    estimates = []
    for name, fit in opinions.methods.items():
        ssb = fit.derived["ssb"]["estimate"]
        estimates.append(f"{rounded(ssb.iloc[-1])} by {name} ({ssb.index[-1]})")
    if estimates:
        yield f"The last SSB is {listed(estimates)}."


def _tables(opinions: SecondOpinions, context: ReportContext) -> Iterator[Table]:
    if opinions.trajectories:
        caption = " ".join(f"{name} gave nothing: {cause}" for name, cause in opinions.failures.items())
        yield stock_table(
            OTHER_METHODS, "SSB by each method", caption, opinions.table("ssb").tail(_LAST_YEARS)
        )


def _trajectories(opinions: SecondOpinions, context: ReportContext) -> Chart | None:
    if not opinions.methods:
        return None
    names = [*opinions.methods, TRUTH.label]
    if context.main:
        names.insert(0, context.main.engine)
    sources = {style_of(name): opinions.trajectories[name] for name in names if name in opinions.trajectories}
    caption = (
        "The classical methods with their defaults, over the stock model's band. They get no grade. Most "
        "take the catch as exact, so they part most in the last years, where the surveys decide."
    )
    return Chart("Second opinions", caption, quantity_panels(sources), columns=3)


register(
    ReportEntry(
        kind=SecondOpinions,
        order=320,
        title="Second opinions",
        findings=_findings,
        findings_order=250,
        tables=_tables,
        figures=[FigureEntry("opinions", OTHER_METHODS, _trajectories)],
        csv_tables=stock_csv_tables,
        csv_prefix="opinions_",
    )
)
register(ReportEntry(kind=WithOpinions, title="Engines and methods compared"))
