"""Drawings that several figures share."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ssfilter.report.canvas import Canvas
from ssfilter.report.style import Look


def trajectories(canvas: Canvas, tables: Mapping[Look, pd.DataFrame], outlines: bool = True) -> None:
    """Estimates over time. The first has its band filled, and the others' bands are thin lines."""
    for k, (look, table) in enumerate(tables.items()):
        times = canvas.over_time(table.index)
        if "low" in table and k == 0:
            canvas.band(times.x, times.spread(table["low"]), times.spread(table["high"]), look)
        elif "low" in table and outlines and len(table) <= 300:
            for end in ("low", "high"):
                canvas.line(times.x, times.spread(table[end]), look, width=0.6, alpha=0.8)
        canvas.line(times.x, times.spread(table["estimate"]), look)
        if len(table) == 1:
            canvas.points(times.x, table["estimate"], look)


def side_by_side(count: int) -> np.ndarray:
    """Offsets for several marks within one row."""
    return (np.arange(count) - (count - 1) / 2) * min(0.25, 0.75 / count)


def rows_height(rows: int, marks: int) -> float:
    return 0.7 + max(rows * max(0.22, 0.075 * marks + 0.06), 0.8)
