"""What a figure is made of, and the few marks that are drawn on it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import Formatter, FuncFormatter, MaxNLocator, NullLocator

from ssfilter.report.style import GREY, NEGATIVE, POSITIVE, Look
from ssfilter.results.text import printable

Mark = Literal["line", "band", "point", "ring"]
#: Beyond this many points, a mark is a picture within the SVG, which keeps a page small.
_MOST_VECTOR_POINTS = 2000
_UNITS = ((2e12, 1.0, ""), (2e9, 1e9, "G"), (2e6, 1e6, "M"), (1e4, 1e3, "k"))
FONT_SIZE, LETTER_WIDTH = 9.0, 0.074  # in points, and in inches


def literal(text: object, longest: int = 200) -> str:
    """For matplotlib, which would take what lies between two dollar signs for a formula."""
    whole = printable(text)
    cut = whole if len(whole) <= longest else f"{whole[: longest // 2]}…{whole[1 - (longest + 1) // 2 :]}"
    return cut.replace("$", r"\$")


def limit_name(name: str, inches: float) -> str:
    return literal(name, max(int(inches / LETTER_WIDTH), 8))


class _Numbers(Formatter):
    """Thousands as k and millions as M, with as many digits as keep the ticks apart."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: list[float]) -> list[str]:
        largest = max(map(abs, values), default=0.0)
        unit, letter = next(((unit, letter) for least, unit, letter in _UNITS if largest >= least), (1.0, ""))
        cleaned = [0.0 if abs(x) < 1e-9 * largest else x / unit for x in values]
        digits = next(
            (k for k in range(5, 16) if len({f"{x:.{k}g}" for x in cleaned}) == len(set(cleaned))), 16
        )
        return [f"{x:.{digits}g}{letter * bool(x)}".replace("-", "\N{MINUS SIGN}") for x in cleaned]


def _finite(values: Any) -> np.ndarray:
    array = np.asarray(values, dtype=float)
    return np.where(abs(array) < 1e300, array, np.nan)


class Canvas:
    """Axes of a known size in inches, which remember what their legend needs."""

    def __init__(self, axes: Axes, width: float, height: float) -> None:
        self.axes, self.width, self.height = axes, width, height
        self.keys: dict[Look, list[Mark]] = {}
        axes.spines[["top", "right"]].set_visible(False)
        for axis, bins in ((axes.xaxis, width / 0.65), (axes.yaxis, height / 0.4)):
            axis.set_major_locator(MaxNLocator(max(int(bins), 3), steps=[1, 2, 5, 10]))
            axis.set_major_formatter(_Numbers())
            axis.set_minor_locator(NullLocator())

    def _key(self, look: Look, mark: Mark, x: Any) -> dict[str, Any]:
        if look.label and mark not in self.keys.setdefault(look, []):
            self.keys[look].append(mark)
        return {"color": look.colour, "rasterized": np.size(x) > _MOST_VECTOR_POINTS}

    def line(self, x: Any, y: Any, look: Look, width: float = 1.6, **more: Any) -> None:
        more |= {"dashes": look.dashes} if look.dashes and np.size(x) <= _MOST_VECTOR_POINTS else {}
        width = min(width, 1.0) if np.size(x) > 300 else width
        self.axes.plot(_finite(x), _finite(y), linewidth=width, **self._key(look, "line", x), **more)

    def band(self, x: Any, low: Any, high: Any, look: Look) -> None:
        if np.isfinite(_finite(low) + _finite(high)).any():
            style = self._key(look, "band", x)
            self.axes.fill_between(x, _finite(low), _finite(high), alpha=0.2, linewidth=0, **style)

    def points(self, x: Any, y: Any, look: Look, size: float = 3.4, **more: Any) -> None:
        size = size if np.size(x) <= 300 else 0.6 * size
        style: dict[str, Any] = (
            self._key(look, "point", x) | {"markersize": size, "markeredgewidth": 0} | more
        )
        self.axes.plot(_finite(x), _finite(y), "o", **style)

    def spans(
        self, rows: Any, low: Any, high: Any, look: Look, width: float = 1.4, upright: bool = False
    ) -> None:
        """An interval at each row."""
        gaps = np.full(np.size(rows), np.nan)
        across, along = (np.column_stack([a, b, gaps]).ravel() for a, b in ((rows, rows), (low, high)))
        x, y = (across, _finite(along)) if upright else (_finite(along), across)
        self.axes.plot(x, y, color=look.colour, linewidth=width, solid_capstyle="butt")

    def bubbles(self, x: np.ndarray, y: np.ndarray, z: np.ndarray, room: float) -> None:
        """Areas in proportion to size, in a few steps. One of size 3 is `room` points across."""
        steps = np.ceil(10 * np.sqrt(abs(z).clip(0, 9) / 3) - 0.5)
        for look, own in ((Look(POSITIVE, "positive"), z > 0), (Look(NEGATIVE, "negative"), z < 0)):
            is_ring = look.colour == NEGATIVE
            style = self._key(look, "ring" if is_ring else "point", x)
            style.update({"fillstyle": "none", "mew": 0.7} if is_ring else {"alpha": 0.75, "mew": 0})
            for step in np.unique(steps[own]):
                at = own & (steps == step)
                self.axes.plot(x[at], y[at], "o", markersize=room * max(step, 0.5) / 10, **style)

    def level(self, value: Any, look: Look | None = None, upright: bool = False) -> None:
        look = look or Look(GREY)
        style: dict[str, Any] = self._key(look, "line", 0) | ({"dashes": look.dashes} if look.dashes else {})
        (self.axes.axvline if upright else self.axes.axhline)(value, linewidth=0.9, zorder=1, **style)

    def from_zero(self) -> None:
        self.axes.set_ylim(0, 1.05 * top if (top := self.axes.dataLim.y1) > 0 else 1)

    def whole_numbers(self, axis: Axis) -> None:
        """Such as years and ages."""
        bins = self.width / 0.52 if axis is self.axes.xaxis else self.height / 0.22
        axis.set_major_locator(
            MaxNLocator(max(int(bins), 2), steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
        )
        axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:.0f}"))

    def rows(self, names: Sequence[str]) -> None:
        """Named rows, from the top down."""
        self.axes.set_yticks(range(len(names)), [limit_name(name, 0.45 * self.width) for name in names])
        self.axes.set_ylim(len(names) - 0.5, -0.5)
        self.axes.hlines(
            np.arange(len(names) - 1) + 0.5,
            0,
            1,
            "#e8e8e8",
            linewidth=0.6,
            transform=self.axes.get_yaxis_transform(),
        )
        self.axes.xaxis.set_major_locator(MaxNLocator(max(int(self.width / 1.3), 2), steps=[1, 2, 5, 10]))

    def over_time(self, index: pd.Index) -> "Times":
        times = Times(index)
        times.mark(self)
        return times


class Times:
    """Steps along the x axis. A panel's groups lie end to end, with a gap between them."""

    MOST_GROUPS = 60

    def __init__(self, index: pd.Index) -> None:
        self.starts, self.is_date = np.zeros(0, dtype=int), False
        if isinstance(index, pd.MultiIndex):
            self.starts = np.flatnonzero(~index.droplevel(-1).duplicated())
            index = index[: self.starts[self.MOST_GROUPS]] if self.starts.size > self.MOST_GROUPS else index
            self.starts = self.starts[: self.MOST_GROUPS]
        self.index, self.x = index, np.arange(len(index) + self.starts[1:].size, dtype=float)
        if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
            moments = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index.tz_localize(None)
            self.x, self.is_date = np.asarray(dates.date2num(moments)), True
        elif index.dtype.kind in "iuf":
            self.x = index.to_numpy(dtype=float)

    @staticmethod
    def name(index: pd.Index) -> str:
        *groups, time = (str(name or "row") for name in index.names)
        return f"{', '.join(groups)} (within each, by {time})" if groups else time

    def spread(self, values: Any) -> np.ndarray:
        """The values that go with `x`."""
        return np.insert(np.asarray(values, dtype=float)[: len(self.index)], self.starts[1:], np.nan)

    def mark(self, canvas: Canvas) -> None:
        axis = canvas.axes.xaxis
        if self.is_date:
            axis.set_major_locator(
                locator := dates.AutoDateLocator(minticks=2, maxticks=max(int(canvas.width / 0.75), 5))
            )
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))
        elif self.index.dtype.kind in "iu":
            canvas.whole_numbers(axis)
        elif self.index.dtype.kind != "f":
            rows = self.starts if self.starts.size else np.arange(len(self.index))
            at = rows + np.arange(rows.size) * bool(self.starts.size)
            labels = self.index.droplevel(-1)[rows] if isinstance(self.index, pd.MultiIndex) else self.index
            names = [
                literal(", ".join(map(str, x)) if isinstance(x, tuple) else x, 16) for x in labels[:5000]
            ]
            apart = self.x.size * (max(map(len, names)) + 4) * LETTER_WIDTH / (canvas.width - 0.8)
            shown = [0]
            for k in range(len(names)):
                shown += [k] * bool(at[k] - at[shown[-1]] >= apart)
            axis.set_ticks(at[shown], [names[k] for k in shown])


@dataclass(frozen=True)
class Panel:
    name: str
    #: The axes' labels.
    x: str
    y: str
    draw: Callable[[Canvas], None]
    #: In inches, where the usual one does not do.
    height: float | None = None


@dataclass(frozen=True)
class Chart:
    title: str
    #: What to look for.
    caption: str
    panels: list[Panel]
    #: How many panels stand side by side.
    columns: int = 2

    def size(self, panel: Panel, columns: int) -> tuple[float, float]:
        return 9.6 / columns, panel.height or (2.2 if columns > 2 else 2.8)


def draw(panel: Panel, axes: Axes, width: float, height: float) -> Canvas:
    canvas = Canvas(axes, width, height)
    with np.errstate(all="ignore"):
        panel.draw(canvas)
    axes.set(xlabel=limit_name(panel.x, width - 0.8), ylabel=literal(panel.y))
    return canvas
