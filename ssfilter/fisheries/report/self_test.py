"""What a report shows of a self-test, in which the model is fitted to data simulated from its own fit."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from ssfilter.fisheries.assessment.self_test import SelfTest
from ssfilter.fisheries.report.stock_figures import QUANTITIES
from ssfilter.fisheries.report.tables import stock_table
from ssfilter.report import sections
from ssfilter.report.canvas import Canvas, Chart, Panel
from ssfilter.report.context import ReportContext
from ssfilter.report.marks import trajectories
from ssfilter.report.registry import FigureEntry, ReportEntry, register
from ssfilter.report.style import style_of
from ssfilter.report.tables import Table


def _findings(test: SelfTest, context: ReportContext) -> Iterator[str]:
    coverage = test.derived["coverage"]["ssb"].mean()
    yield (
        f"In {test.runs - test.failed} simulations, the intervals of SSB held the truth {coverage:.0%} "
        "of the time."
    )


def _tables(test: SelfTest, context: ReportContext) -> Iterator[Table]:
    caption = "Coverage should be near 0.95."
    yield stock_table(sections.REFITS, "Parameters in the self-test", caption, test.parameters)


def _biases(test: SelfTest, context: ReportContext) -> Chart:
    style = style_of(context.main.engine if context.main else "")

    def draw(quantity: str, canvas: Canvas) -> None:
        by_year = pd.DataFrame(test.derived.xs(quantity))
        bias, error = by_year["bias"], 2 * by_year["bias_se"]
        canvas.reference_line(0)
        trajectories(
            canvas, {style: pd.DataFrame({"estimate": bias, "low": bias - error, "high": bias + error})}
        )

    panels = [
        Panel(quantity.label, "year", "log of estimate / truth", partial(draw, name))
        for name, quantity in QUANTITIES.items()
    ]
    caption = (
        "The mean error over the simulations, within two Monte Carlo errors. A band clear of zero is a bias."
    )
    return Chart("Self-test", caption, panels, columns=3)


register(
    ReportEntry(
        kind=SelfTest,
        order=510,
        title="Self-test",
        findings=_findings,
        tables=_tables,
        figures=[FigureEntry("self_test", sections.REFITS, _biases)],
    )
)
