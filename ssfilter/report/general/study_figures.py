"""Figures of a study: a panel for each quantity, a row for each setting, and a colour for each method."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from ssfilter.report.canvas import Canvas, Chart, Panel
from ssfilter.report.context import ReportContext
from ssfilter.report.marks import offsets_in_row, rows_height
from ssfilter.report.style import INK, Style, distinct_styles
from ssfilter.studies.summaries import Study

_MOST_SETTINGS, _MOST_DOTS = 40, 1500
_TRUTH = Style(INK, "truth")


class _Layout:
    """The rows and the styles that all of a study's panels share."""

    def __init__(self, study: Study) -> None:
        cells = study.cells
        self.varied = [name for name in study.settings if cells[name].astype(str).nunique() > 1]
        self.settings = list(self.labels(cells).unique())
        self.rows = self.settings[:_MOST_SETTINGS]
        self.styles = distinct_styles(list(cells["method"].astype(str).unique()), are_methods=True)
        self.height = rows_height(len(self.rows), len(self.styles))

    def labels(self, table: pd.DataFrame) -> pd.Series:
        """The name of each row's setting: the values of whatever the study varies."""
        values = zip(*(table[name].map(str) for name in self.varied), strict=True)
        return pd.Series([", ".join(own) for own in values] or "all", table.index)

    def by_method(self, table: pd.DataFrame) -> Iterator[tuple[Style, pd.DataFrame]]:
        """Each method's part of a table, with the y coordinates at which to draw it in the column `_y`."""
        table = table.assign(_y=self.labels(table).map({name: k for k, name in enumerate(self.rows)}))
        for offset, style in zip(offsets_in_row(len(self.styles)), self.styles, strict=True):
            own = table[(table["method"].astype(str) == style.label) & table["_y"].notna()]
            if len(own):
                yield style, own.assign(_y=own["_y"] + offset)

    def truth_varies(self, replicates: pd.DataFrame) -> bool:
        """Whether the truth differs between the replicates of one setting."""
        return bool(replicates.groupby(self.labels(replicates))["truth"].nunique().max() > 1)

    def about_rows(self) -> str:
        """Sentences for the end of a caption."""
        if not self.varied:
            return ""
        sentences = f" Rows are values of {', '.join(self.varied)}."
        if len(self.settings) > _MOST_SETTINGS:
            sentences += f" They are the first {_MOST_SETTINGS} of {len(self.settings)}."
        return sentences


def _draw_scatter(layout: _Layout, replicates: pd.DataFrame, canvas: Canvas) -> None:
    for style, own in layout.by_method(replicates):
        thinned = own.iloc[:: len(own) // _MOST_DOTS + 1]
        canvas.points(thinned["truth"], thinned["estimate"], style, alpha=0.5)
    ends = [replicates["truth"].min(), replicates["truth"].max()]
    canvas.line(ends, ends, _TRUTH, width=1)


def _draw_quantiles(layout: _Layout, replicates: pd.DataFrame, canvas: Canvas) -> None:
    for style, own in layout.by_method(replicates):
        groups = own.groupby("_y")
        quantiles = {p: groups["estimate"].quantile(p) for p in (0.025, 0.25, 0.5, 0.75, 0.975)}
        y = quantiles[0.5].index
        canvas.intervals(y, quantiles[0.025], quantiles[0.975], style, width=0.9)
        canvas.intervals(y, quantiles[0.25], quantiles[0.75], style, width=3)
        canvas.points(quantiles[0.5], y, style, size=5.5)
        truths = groups["truth"].first().dropna()
        for row, value in zip(np.round(truths.index), truths, strict=True):
            canvas.line([value, value], [row - 0.42, row + 0.42], _TRUTH, width=1.1)
    canvas.name_rows(layout.rows)


def truth(study: Study, context: ReportContext) -> Chart:
    layout, panels = _Layout(study), []
    has_scatter = has_quantiles = False
    for name, rows in study.replicates.dropna(subset="estimate").groupby("quantity", sort=False):
        if layout.truth_varies(rows):
            has_scatter = True
            panels.append(Panel(str(name), "truth", "estimate", partial(_draw_scatter, layout, rows), 3.2))
        else:
            has_quantiles = True
            draw = partial(_draw_quantiles, layout, rows)
            panels.append(Panel(str(name), "estimate", "", draw, layout.height))
    sentences = []
    if has_scatter:
        sentences.append(
            "A dot for each replicate, of all settings; dots to one side of the line are a bias."
        )
    if has_quantiles:
        sentences.append(
            f"The median, the middle half and the middle 95% of the estimates.{layout.about_rows()}"
        )
    title = "Estimates against the truth" if study.cells["truth"].notna().any() else "Outcomes"
    return Chart(title, " ".join(sentences), panels)


def _draw_measure(layout: _Layout, cells: pd.DataFrame, measure: str, canvas: Canvas) -> None:
    """Each cell's bias, relative_bias or coverage, with two Monte Carlo errors to each side."""
    scale = 1 if measure == "bias" else 100
    canvas.reference_line(95 if measure == "coverage" else 0, vertical=True)
    for style, own in layout.by_method(cells):
        value, error = scale * own[measure], 2 * scale * own[f"{measure}_se"]
        low, high = value - error, value + error
        if measure == "coverage":
            low, high = low.clip(0, 100), high.clip(0, 100)
        canvas.intervals(own["_y"], low, high, style)
        canvas.points(value, own["_y"], style, size=5)
    canvas.name_rows(layout.rows)


def bias(study: Study, context: ReportContext) -> Chart:
    layout, panels = _Layout(study), []
    for name, cells in study.cells.dropna(subset="bias").groupby("quantity", sort=False):
        rows = study.replicates[study.replicates["quantity"] == name]
        if layout.truth_varies(rows) and (rows["truth"].dropna() > 0).all():
            measure, x_label = "relative_bias", "% of the truth"
        else:
            measure, x_label = "bias", "estimate less truth"
        draw = partial(_draw_measure, layout, cells, measure)
        panels.append(Panel(str(name), x_label, "", draw, layout.height))
    caption = "The mean error, within two Monte Carlo errors. A bar clear of the line is a real bias."
    return Chart("Bias", caption + layout.about_rows(), panels)


def coverage(study: Study, context: ReportContext) -> Chart:
    layout, panels = _Layout(study), []
    for name, cells in study.cells.dropna(subset="coverage").groupby("quantity", sort=False):
        draw = partial(_draw_measure, layout, cells, "coverage")
        panels.append(Panel(str(name), "% of intervals that hold the truth", "", draw, layout.height))
    caption = (
        "Within two Monte Carlo errors. To the left of the line at 95%, intervals are narrower than they "
        "claim."
    )
    return Chart("Coverage", caption + layout.about_rows(), panels)
