"""What a report shows of a bootstrap."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ssfilter.report import sections
from ssfilter.report.canvas import Canvas, Chart, Panel
from ssfilter.report.context import ReportContext
from ssfilter.report.registry import FigureEntry, ReportEntry, register
from ssfilter.report.style import GREY, INK, PALE, Style
from ssfilter.report.tables import Table, page_table
from ssfilter.studies.bootstrap_intervals import Bootstrap

_BINS = 20
#: Estimates whose range is a smaller share of their size than this cannot be cut into bins.
_LEAST_RELATIVE_RANGE = 1e-9


def _findings(bootstrap: Bootstrap, context: ReportContext) -> Iterator[str]:
    yield (
        f"The {bootstrap.kind} bootstrap has {len(bootstrap.replicates)} replicates, of which "
        f"{bootstrap.failed} failed."
    )


def _tables(bootstrap: Bootstrap, context: ReportContext) -> Iterator[Table]:
    caption = f"With {100 * bootstrap.level:g}% percentile intervals."
    yield page_table(sections.REFITS, "Bootstrap estimates", caption, bootstrap.parameters)


def _histograms(bootstrap: Bootstrap, context: ReportContext) -> Chart:
    def draw(name: str, canvas: Canvas) -> None:
        values, row = bootstrap.replicates[name].dropna(), bootstrap.parameters.loc[name]
        if np.ptp(values) > _LEAST_RELATIVE_RANGE * abs(values).max():
            counts, edges = np.histogram(values, _BINS)
        else:
            counts, edges = np.histogram(values[:1], 1)
        canvas.axes.stairs(counts, edges, fill=True, color=PALE)
        canvas.reference_line(row["estimate"], Style(INK, "estimate"), vertical=True)
        for end in ("low", "high"):
            canvas.reference_line(row[end], Style(GREY, "interval", (3, 2)), vertical=True)

    names = [name for name in bootstrap.parameters.index if bootstrap.replicates[name].notna().any()]
    panels = [Panel(name, "value", "replicates", partial(draw, name)) for name in names]
    caption = (
        "The replicates' estimates. Look for a heap that is lopsided, lies to one side, or piles up at a "
        "limit."
    )
    return Chart("Bootstrap", caption, panels, columns=3)


register(
    ReportEntry(
        kind=Bootstrap,
        order=600,
        findings=_findings,
        tables=_tables,
        figures=[FigureEntry("bootstrap", sections.REFITS, _histograms)],
        csv_prefix="bootstrap_",
    )
)
