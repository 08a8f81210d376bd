"""What a report shows of the fits without each survey."""

from collections.abc import Iterator
from dataclasses import replace

from ssfilter.fisheries.assessment.leave_out import LeaveOut
from ssfilter.fisheries.report.stock_figures import fit_style, quantity_panels
from ssfilter.fisheries.report.tables import stock_csv_tables, stock_table
from ssfilter.report import sections
from ssfilter.report.canvas import Chart
from ssfilter.report.context import ReportContext
from ssfilter.report.registry import FigureEntry, ReportEntry, register
from ssfilter.report.style import distinct_styles
from ssfilter.report.tables import Table


def _findings(leave_out: LeaveOut, context: ReportContext) -> Iterator[str]:
    changes = leave_out.differences["ssb"].dropna()
    if changes.size:
        survey = str(abs(changes).idxmax())
        yield (
            f"The survey that matters most is {survey}: without it, the last SSB moves by "
            f"{changes[survey]:+.0%}."
        )


def _tables(leave_out: LeaveOut, context: ReportContext) -> Iterator[Table]:
    title, caption = "Differences without each survey", "Relative to the full fit."
    yield stock_table(sections.REFITS, title, caption, leave_out.differences, digits=2)


def _trajectories(leave_out: LeaveOut, context: ReportContext) -> Chart | None:
    if not context.main:
        return None
    # An assessment may have made these fits with a quicker engine than its main one.
    engine = next(iter(leave_out.fits.values())).engine
    full = context.fits.get(engine, context.main)
    refits = {f"without {name}": fit for name, fit in leave_out.fits.items() if fit.converged}
    sources = {replace(fit_style(full), label="all the data"): full.derived}
    sources |= {style: refits[style.label].derived for style in distinct_styles(list(refits))}
    caption = "A line that leaves the band marks a survey that the answer rests on, against the other data."
    return Chart("Without each survey", caption, quantity_panels(sources), columns=3)


register(
    ReportEntry(
        kind=LeaveOut,
        order=430,
        title="Without each survey",
        findings=_findings,
        tables=_tables,
        figures=[FigureEntry("leave_out", sections.REFITS, _trajectories)],
        csv_tables=stock_csv_tables,
        csv_prefix="leave_out_",
    )
)
