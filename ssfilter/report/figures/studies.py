"""Figures of a study: a panel for each quantity, a row for each setting, and a colour for each method."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from ssfilter.report.canvas import Canvas, Chart, Panel
from ssfilter.report.context import ReportContext
from ssfilter.report.figures.marks import rows_height, side_by_side
from ssfilter.report.style import GREY, INK, Look, looks
from ssfilter.studies.summaries import Study

_MOST_SETTINGS, _MOST_DOTS = 40, 1500


class _Layout:
    def __init__(self, study: Study) -> None:
        cells = study.cells
        self.varied = [name for name in study.settings if cells[name].astype(str).nunique() > 1]
        self.settings = list(self.labels(cells).unique())
        self.styles = looks(list(cells["method"].astype(str).unique()), are_methods=True)
        self.rows = self.settings[:_MOST_SETTINGS]

    def labels(self, table: pd.DataFrame) -> pd.Series:
        words = zip(*(table[name].map(str) for name in self.varied), strict=True)
        return pd.Series([", ".join(own) for own in words] or "all", table.index)

    def by_method(self, table: pd.DataFrame) -> Iterator[tuple[Look, pd.DataFrame]]:
        """Each method's part, with the heights at which to draw it."""
        table = table.assign(_row=self.labels(table).map({name: k for k, name in enumerate(self.rows)}))
        for offset, style in zip(side_by_side(len(self.styles)), self.styles, strict=True):
            if len(own := table[(table["method"].astype(str) == style.label) & table["_row"].notna()]):
                yield style, own.assign(_row=own["_row"] + offset)

    def height(self) -> float:
        return rows_height(len(self.rows), len(self.styles))

    def said(self) -> str:
        cut = f" They are the first {_MOST_SETTINGS} of {len(self.settings)}." * (self.rows != self.settings)
        return f" Rows are values of {', '.join(self.varied)}.{cut}" * bool(self.varied)


def _truth_varies(study: Study, rows: pd.DataFrame) -> bool:
    return bool(rows.groupby(_Layout(study).labels(rows))["truth"].nunique().max() > 1)


def truth(context: ReportContext) -> Chart | None:
    if not (study := context.part(Study)):
        return None
    layout = _Layout(study)

    def scattered(rows: pd.DataFrame, canvas: Canvas) -> None:
        for style, own in layout.by_method(rows):
            own = own.iloc[:: len(own) // _MOST_DOTS + 1]
            canvas.points(own["truth"], own["estimate"], style, alpha=0.5)
        ends = [rows["truth"].min(), rows["truth"].max()]
        canvas.line(ends, ends, Look(INK, "truth"), width=1)

    def ranges(rows: pd.DataFrame, canvas: Canvas) -> None:
        for style, own in layout.by_method(rows):
            groups = own.groupby("_row")
            at = {share: groups["estimate"].quantile(share) for share in (0.025, 0.25, 0.5, 0.75, 0.975)}
            canvas.spans(at[0.5].index, at[0.025], at[0.975], style, width=0.9)
            canvas.spans(at[0.5].index, at[0.25], at[0.75], style, width=3)
            canvas.points(at[0.5], at[0.5].index, style, size=5.5)
            for row, true in groups["truth"].first().dropna().items():
                canvas.line(
                    [true] * 2, round(float(str(row))) + np.array([-0.42, 0.42]), Look(INK, "truth"), 1.1
                )
        canvas.rows(layout.rows)

    panels, kinds = [], set()
    for name, rows in study.replicates.dropna(subset="estimate").groupby("quantity", sort=False):
        kinds.add(varies := _truth_varies(study, rows))
        panels.append(
            Panel(str(name), "truth", "estimate", partial(scattered, rows), 3.2)
            if varies
            else Panel(str(name), "estimate", "", partial(ranges, rows), layout.height())
        )
    caption = "A dot for each replicate, of all settings; dots to one side of the line are a bias. " * (
        True in kinds
    )
    caption += f"The median, the middle half and the middle 95% of the estimates.{layout.said()}" * (
        False in kinds
    )
    has_truth = study.cells["truth"].notna().any()
    return Chart("Estimates against the truth" if has_truth else "Outcomes", caption.strip(), panels)


def _measure(
    layout: _Layout, name: str, scale: float, level: float, cells: pd.DataFrame, canvas: Canvas
) -> None:
    canvas.level(level, Look(GREY), upright=True)
    for style, own in layout.by_method(cells):
        value, reach = scale * own[name], 2 * scale * own[f"{name}_se"]
        ends = np.clip(
            [value - reach, value + reach], *((0, 100) if name == "coverage" else (-np.inf, np.inf))
        )
        canvas.spans(own["_row"], ends[0], ends[1], style)
        canvas.points(value, own["_row"], style, size=5)
    canvas.rows(layout.rows)


def bias(context: ReportContext) -> Chart | None:
    if not (study := context.part(Study)):
        return None
    layout, panels = _Layout(study), []
    for name, cells in study.cells.dropna(subset="bias").groupby("quantity", sort=False):
        rows = study.replicates[study.replicates["quantity"] == name]
        is_relative = _truth_varies(study, rows) and (rows["truth"].dropna() > 0).all()
        key, scale, x = (
            ("relative_bias", 100, "% of the truth") if is_relative else ("bias", 1, "estimate less truth")
        )
        panels.append(
            Panel(str(name), x, "", partial(_measure, layout, key, scale, 0, cells), layout.height())
        )
    caption = "The mean error, within two Monte Carlo errors. A bar clear of the line is a real bias."
    return Chart("Bias", caption + layout.said(), panels)


def coverage(context: ReportContext) -> Chart | None:
    if not (study := context.part(Study)):
        return None
    layout = _Layout(study)
    panels = [
        Panel(
            str(name),
            "% of intervals that hold the truth",
            "",
            partial(_measure, layout, "coverage", 100, 95, cells),
            layout.height(),
        )
        for name, cells in study.cells.dropna(subset="coverage").groupby("quantity", sort=False)
    ]
    caption = (
        "Within two Monte Carlo errors. To the left of the line at 95%, intervals are narrower than they "
        "claim."
    )
    return Chart("Coverage", caption + layout.said(), panels)
