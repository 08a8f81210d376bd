"""A figure's parts: a `Chart` has `Panel`s, and each draws its marks on a `Canvas`. Sizes are in inches.

Loading a saved result imports every report entry, and so this module. To keep that quick, matplotlib is
imported only when something is drawn.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ssfilter.report.style import GREY, NEGATIVE, POSITIVE, Style
from ssfilter.results.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

Mark = Literal["line", "band", "bar", "point", "ring"]
#: For each labelled style, the kinds of mark that were drawn in it.
Legend = dict[Style, list[Mark]]

#: In points.
FONT_SIZE = 9.0
LETTER_WIDTH = 0.074
#: With more points than this, lines are thinner and dots are smaller.
MANY_POINTS = 300
#: With more points than this, a mark is a bitmap within the SVG, which keeps a page small.
_MOST_VECTOR_POINTS = 2000
_PAGE_WIDTH = 9.6


def label_text(text: object, longest: int = 200) -> str:
    """Any text, shortened in the middle, and escaped so that matplotlib takes none of it for a formula."""
    shown = printable(text)
    if len(shown) > longest:
        shown = f"{shown[: longest // 2]}…{shown[1 - (longest + 1) // 2 :]}"
    return shown.replace("$", r"\$")


def _label_within(name: str, width: float) -> str:
    return label_text(name, max(int(width / LETTER_WIDTH), 8))


def _finite(values: Any) -> np.ndarray:
    """With NaN in place of values that would overflow an axis's range."""
    array = np.asarray(values, dtype=float)
    return np.where(abs(array) < 1e300, array, np.nan)


class Canvas:
    """Matplotlib axes of a known size, and the legend of what was drawn on them.

    The `more` keywords of its methods go to `Axes.plot`.
    """

    def __init__(self, axes: Axes, width: float, height: float) -> None:
        from ssfilter.report import ticks

        self.axes, self.width, self.height = axes, width, height
        self.legend: Legend = {}
        axes.spines[["top", "right"]].set_visible(False)
        ticks.at_round_numbers(axes.xaxis, max(int(width / 0.65), 3))
        ticks.at_round_numbers(axes.yaxis, max(int(height / 0.4), 3))

    def _begin_mark(self, style: Style, mark: Mark, x: Any) -> dict[str, Any]:
        """Enter a mark in the legend, and return matplotlib's keywords for it."""
        if style.label:
            marks = self.legend.setdefault(style, [])
            if mark not in marks:
                marks.append(mark)
        return {"color": style.colour, "rasterized": np.size(x) > _MOST_VECTOR_POINTS}

    def line(self, x: Any, y: Any, style: Style, width: float = 1.6, **more: Any) -> None:
        if style.dashes and np.size(x) <= _MOST_VECTOR_POINTS:
            more["dashes"] = style.dashes
        if np.size(x) > MANY_POINTS:
            width = min(width, 1.0)
        self.axes.plot(_finite(x), _finite(y), linewidth=width, **self._begin_mark(style, "line", x), **more)

    def band(self, x: Any, low: Any, high: Any, style: Style) -> None:
        if np.isfinite(_finite(low) + _finite(high)).any():
            keywords = self._begin_mark(style, "band", x)
            self.axes.fill_between(x, _finite(low), _finite(high), alpha=0.2, linewidth=0, **keywords)

    def bars(self, x: Any, heights: Any, style: Style) -> None:
        """From zero, at whole numbers such as years."""
        if np.isfinite(_finite(heights)).any():
            # They are one shape, broken by NaNs, which is much quicker to draw than many.
            across = (_finite(x)[:, None] + [-0.4, 0.4, np.nan]).ravel()
            keywords = self._begin_mark(style, "bar", x)
            self.axes.fill_between(across, 0, np.repeat(_finite(heights), 3), linewidth=0, **keywords)

    def points(self, x: Any, y: Any, style: Style, size: float = 3.4, **more: Any) -> None:
        if np.size(x) > MANY_POINTS:
            size *= 0.6
        keywords = self._begin_mark(style, "point", x)
        keywords.update({"markersize": size, "markeredgewidth": 0}, **more)
        self.axes.plot(_finite(x), _finite(y), "o", **keywords)

    def intervals(
        self, positions: Any, low: Any, high: Any, style: Style, width: float = 1.4, vertical: bool = False
    ) -> None:
        """A bar from `low` to `high` at each position."""
        # They are one line, broken by NaNs, which is much quicker to draw than many.
        breaks = np.full(np.size(positions), np.nan)
        across = np.column_stack([positions, positions, breaks]).ravel()
        along = _finite(np.column_stack([low, high, breaks]).ravel())
        x, y = (across, along) if vertical else (along, across)
        self.axes.plot(x, y, color=style.colour, linewidth=width, solid_capstyle="butt")

    def bubbles(self, x: np.ndarray, y: np.ndarray, z: np.ndarray, diameter: float) -> None:
        """Circles with areas in proportion to |z|, up to 9. `diameter` is in points, for a |z| of 3."""
        # Diameters are rounded to tenths of that, so that a few calls draw them all.
        tenths = np.ceil(10 * np.sqrt(abs(z).clip(0, 9) / 3) - 0.5)
        filled = self._begin_mark(Style(POSITIVE, "positive"), "point", x) | {"alpha": 0.75, "mew": 0}
        hollow = self._begin_mark(Style(NEGATIVE, "negative"), "ring", x) | {"fillstyle": "none", "mew": 0.7}
        for has_sign, keywords in ((z > 0, filled), (z < 0, hollow)):
            for size in np.unique(tenths[has_sign]):
                at = has_sign & (tenths == size)
                self.axes.plot(x[at], y[at], "o", markersize=diameter * max(size, 0.5) / 10, **keywords)

    def reference_line(
        self, value: Any, style: Style | None = None, vertical: bool = False, width: float = 0.9
    ) -> None:
        """A line across the whole panel. By default it is grey."""
        style = style or Style(GREY)
        keywords = self._begin_mark(style, "line", 0)
        if style.dashes:
            keywords["dashes"] = style.dashes
        draw_line = self.axes.axvline if vertical else self.axes.axhline
        draw_line(value, linewidth=width, zorder=1, **keywords)

    def from_zero(self) -> None:
        """Let the y axis run from zero to just above what has been drawn."""
        top = self.axes.dataLim.y1
        self.axes.set_ylim(0, 1.05 * top if top > 0 else 1)

    def whole_numbers(self, axis: Axis) -> None:
        """Put this axis's ticks at whole numbers, such as years."""
        from ssfilter.report import ticks

        intervals = self.width / 0.52 if axis is self.axes.xaxis else self.height / 0.22
        ticks.at_whole_numbers(axis, max(int(intervals), 2))

    def name_rows(self, names: Sequence[str]) -> None:
        """Label the rows at y = 0, 1, ..., from the top down, and rule lines between them."""
        from ssfilter.report import ticks

        axes = self.axes
        axes.set_yticks(range(len(names)), [_label_within(name, 0.45 * self.width) for name in names])
        axes.set_ylim(len(names) - 0.5, -0.5)
        between = np.arange(len(names) - 1) + 0.5
        axes.hlines(between, 0, 1, "#e8e8e8", linewidth=0.6, transform=axes.get_yaxis_transform())
        # The names leave less room for the x axis.
        ticks.at_round_numbers(axes.xaxis, max(int(self.width / 1.3), 2))

    def over_time(self, index: pd.Index) -> TimeAxis:
        """Make the x axis show these times."""
        times = TimeAxis(index)
        times.set_ticks(self)
        return times


class TimeAxis:
    """The place of each time along the x axis. Groups of panel data lie end to end, with a gap between them.

    Attributes
    ----------
    index : Index
        The times that are shown: those of the first `MOST_GROUPS` groups.
    starts : ndarray
        The row at which each of those groups begins. It is empty for a single series.
    x : ndarray
        A coordinate for each time and for each gap.
    """

    MOST_GROUPS = 60
    #: Ticks that are names are chosen from among this many.
    _MOST_NAMES = 5000

    def __init__(self, index: pd.Index) -> None:
        from matplotlib import dates

        self.starts = np.zeros(0, dtype=int)
        if isinstance(index, pd.MultiIndex):
            starts = np.flatnonzero(~index.droplevel(-1).duplicated())
            if starts.size > self.MOST_GROUPS:
                index = index[: starts[self.MOST_GROUPS]]
            self.starts = starts[: self.MOST_GROUPS]
        self.index = index
        # Matplotlib has no room for a margin before the year 1.
        self.has_dates = isinstance(index, pd.PeriodIndex | pd.DatetimeIndex) and index.year.min() > 100
        if self.has_dates and isinstance(index, pd.PeriodIndex):
            self.x = np.asarray(dates.date2num(index.to_timestamp()))
        elif self.has_dates and isinstance(index, pd.DatetimeIndex):
            self.x = np.asarray(dates.date2num(index.tz_localize(None)))
        elif index.dtype.kind in "iuf":
            self.x = index.to_numpy(dtype=float)
        else:
            self.x = np.arange(len(index) + self.starts[1:].size, dtype=float)

    @staticmethod
    def label(index: pd.Index) -> str:
        *groups, time = (str(name or "row") for name in index.names)
        return f"{', '.join(groups)} (within each, by {time})" if groups else time

    def with_gaps(self, values: Any) -> np.ndarray:
        """The values that go with `x`: NaN in each gap, which breaks a line there."""
        return np.insert(np.asarray(values, dtype=float)[: len(self.index)], self.starts[1:], np.nan)

    def set_ticks(self, canvas: Canvas) -> None:
        from ssfilter.report import ticks

        if self.has_dates:
            ticks.at_dates(canvas.axes.xaxis, max(int(canvas.width / 0.75), 5))
        elif self.index.dtype.kind in "iu":
            canvas.whole_numbers(canvas.axes.xaxis)
        elif self.index.dtype.kind != "f":
            self._set_named_ticks(canvas)

    def _set_named_ticks(self, canvas: Canvas) -> None:
        """At the groups, or at times that are text: as many as fit without overlapping."""
        if isinstance(self.index, pd.MultiIndex):
            labels = self.index.droplevel(-1)[self.starts]
            positions = self.starts + np.arange(self.starts.size)
        else:
            labels, positions = self.index, np.arange(len(self.index))
        names = [
            label_text(", ".join(map(str, label)) if isinstance(label, tuple) else label, 16)
            for label in labels[: self._MOST_NAMES]
        ]
        least_distance = self.x.size * (max(map(len, names)) + 4) * LETTER_WIDTH / (canvas.width - 0.8)
        shown = [0]
        for k in range(len(names)):
            if positions[k] - positions[shown[-1]] >= least_distance:
                shown.append(k)
        canvas.axes.xaxis.set_ticks(positions[shown], [names[k] for k in shown])


@dataclass(frozen=True)
class Panel:
    """One pair of axes."""

    name: str
    x_label: str
    y_label: str
    draw: Callable[[Canvas], None]
    #: Given only where the usual height does not do.
    height: float | None = None

    def draw_on(self, axes: Axes, width: float, height: float) -> Canvas:
        canvas = Canvas(axes, width, height)
        with np.errstate(all="ignore"):
            self.draw(canvas)
        axes.set(xlabel=_label_within(self.x_label, width - 0.8), ylabel=label_text(self.y_label))
        return canvas

    def size(self, columns: int) -> tuple[float, float]:
        """Its width and height, where this many panels stand side by side."""
        return _PAGE_WIDTH / columns, self.height or (2.2 if columns > 2 else 2.8)


@dataclass(frozen=True)
class Chart:
    """A figure, before anything is drawn."""

    title: str
    #: What it shows, and what to look for.
    caption: str
    panels: list[Panel]
    #: How many panels stand side by side.
    columns: int = 2
