"""What a report shows of fits from jittered starts."""

from collections.abc import Iterator

import numpy as np

from ssfilter.fisheries.assessment.jitter import Jitter
from ssfilter.report import sections
from ssfilter.report.canvas import Canvas, Chart, Panel
from ssfilter.report.context import ReportContext
from ssfilter.report.registry import FigureEntry, ReportEntry, register
from ssfilter.report.style import INK, NEGATIVE, Style

#: The y axis reaches at least this far from zero, so that rounding errors do not look like differences.
_LEAST_RANGE = 0.1


def _findings(jitter: Jitter, context: ReportContext) -> Iterator[str]:
    yield f"{jitter.runs['same'].sum()} of {len(jitter.runs)} restarts reached the same maximum."


def _gains(jitter: Jitter, context: ReportContext) -> Chart:
    runs = jitter.runs

    def draw(canvas: Canvas) -> None:
        canvas.reference_line(0)
        canvas.points(canvas.over_time(runs.index).x, runs["loglik_gain"], Style(INK, "converged"), size=5)
        failed = runs.index[~runs["converged"]]
        if failed.size:
            canvas.points(failed, np.zeros(failed.size), Style(NEGATIVE, "did not converge"), size=5)
        low, high = canvas.axes.get_ylim()
        canvas.axes.set_ylim(min(low, -_LEAST_RANGE), max(high, _LEAST_RANGE))

    caption = (
        "Every dot should lie on the line. One above it is a higher maximum, and one below is a local one."
    )
    return Chart("Restarts", caption, [Panel("", "run", "gain in log-likelihood", draw)])


register(
    ReportEntry(
        kind=Jitter, order=500, findings=_findings, figures=[FigureEntry("jitter", sections.REFITS, _gains)]
    )
)
