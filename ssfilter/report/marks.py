"""Drawings and layouts that several figures share."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ssfilter.report.canvas import MANY_POINTS, Canvas
from ssfilter.report.style import Style


def trajectories(canvas: Canvas, tables: Mapping[Style, pd.DataFrame], outlines: bool = True) -> None:
    """Estimates over time, from tables with the column estimate, and perhaps low and high.

    The first table's band is filled. With `outlines`, the others' bands are drawn as thin lines.
    """
    for k, (style, table) in enumerate(tables.items()):
        times = canvas.over_time(table.index)
        if "low" in table and k == 0:
            canvas.band(times.x, times.with_gaps(table["low"]), times.with_gaps(table["high"]), style)
        elif "low" in table and outlines and len(table) <= MANY_POINTS:
            for end in ("low", "high"):
                canvas.line(times.x, times.with_gaps(table[end]), style, width=0.6, alpha=0.8)
        canvas.line(times.x, times.with_gaps(table["estimate"]), style)
        if len(table) == 1:
            canvas.points(times.x, table["estimate"], style)


def offsets_in_row(count: int) -> np.ndarray:
    """Offsets that keep several marks apart within a row of height 1."""
    return (np.arange(count) - (count - 1) / 2) * min(0.25, 0.75 / count)


def rows_height(rows: int, marks_per_row: int) -> float:
    """The height in inches of a panel with named rows."""
    return 0.7 + max(rows * max(0.22, 0.075 * marks_per_row + 0.06), 0.8)
