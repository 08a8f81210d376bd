"""What a report shows of the influence of each part of the data."""

from collections.abc import Iterator

import numpy as np

from ssfilter.report import sections
from ssfilter.report.canvas import Canvas, Chart, Panel
from ssfilter.report.context import ReportContext
from ssfilter.report.marks import rows_height
from ssfilter.report.registry import FigureEntry, ReportEntry, register
from ssfilter.report.style import GREY, Style
from ssfilter.report.tables import Table, page_table
from ssfilter.studies.influence import Influence

_MOST_SHOWN = 15


def _findings(influence: Influence, context: ReportContext) -> Iterator[str]:
    known = influence.table.dropna(subset="largest_shift")
    if len(known):
        row = known.iloc[int(abs(known["largest_shift"]).argmax())]
        yield (
            f"The largest shift is without {row.name}: {row['of']} moves by {abs(row['largest_shift']):.2f} "
            "standard errors."
        )


def _tables(influence: Influence, context: ReportContext) -> Iterator[Table]:
    ranked = influence.table.sort_values("largest_shift", key=abs, ascending=False, na_position="first")
    yield page_table(sections.REFITS, "The largest shifts", "In standard errors.", ranked[:_MOST_SHOWN])


def _largest_shifts(influence: Influence, context: ReportContext) -> Chart | None:
    shifts = influence.table["largest_shift"].dropna().sort_values(key=abs, ascending=False).head(_MOST_SHOWN)
    if shifts.empty:
        return None

    def draw(canvas: Canvas) -> None:
        canvas.reference_line(0, vertical=True)
        canvas.intervals(range(shifts.size), np.zeros(shifts.size), shifts, Style(GREY), width=8)
        canvas.name_rows(list(map(str, shifts.index)))

    caption = (
        f"The furthest that any estimate moves without each {influence.drop}. Beyond 1, the answer rests on "
        "it."
    )
    return Chart("Influence", caption, [Panel("", "standard errors", "", draw, rows_height(shifts.size, 1))])


register(
    ReportEntry(
        kind=Influence,
        order=610,
        findings=_findings,
        tables=_tables,
        figures=[FigureEntry("influence", sections.REFITS, _largest_shifts)],
    )
)
