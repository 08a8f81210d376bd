"""Panels as SVG that can stand inside a page."""

import contextlib
import io
import re
import warnings
from collections.abc import Iterator

from matplotlib import rcParams, style
from matplotlib.figure import Figure

from ssfilter.report.canvas import FONT_SIZE, LETTER_WIDTH, Canvas, Panel, draw

_SETTINGS = {
    "svg.fonttype": "none",
    "font.size": FONT_SIZE,
    "axes.linewidth": 0.7,
    "axes.edgecolor": "#666666",
    "axes.titley": 1.0,  # or matplotlib measures everything to place a title
    "xtick.color": "#666666",
    "ytick.color": "#666666",
    "xtick.labelcolor": "#333333",
    "ytick.labelcolor": "#333333",
    "agg.path.chunksize": 5000,
}
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])


def _fit_margins(figure: Figure, canvas: Canvas) -> None:
    """By counting letters: matplotlib's own layout would draw everything twice."""
    axis, (width, height) = canvas.axes.yaxis, (canvas.width, canvas.height)
    labels = axis.get_major_formatter().format_ticks(list(axis.get_majorticklocs()))
    wide = max((sum(1 + (ord(letter) > 0x2E7F) for letter in label) for label in labels), default=0)
    left = min(0.2 + 0.2 * bool(canvas.axes.get_ylabel()) + max(wide, 3) * 1.08 * LETTER_WIDTH, 0.7 * width)
    figure.subplots_adjust(left / width, 0.47 / height, 1 - 0.25 / width, 1 - 0.1 / height)
    canvas.axes.yaxis.set_label_coords((0.19 - left) / (width - left - 0.25), 0.5 - 0.15 / height)
    canvas.axes.xaxis.set_label_coords(0.5, -0.28 / (height - 0.57))


def _inline(document: str) -> str:
    """Without what a page has no use for, and with coordinates to a hundredth of a point."""
    head, _, body = document[document.index("<svg") :].partition(">")
    body = re.sub(r"<defs>\s*<style.*?</style>\s*</defs>", "", body, count=1, flags=re.DOTALL)
    body = re.sub(r'<g id="[^"]*"', "<g", body)
    body = re.sub(r'(<text style="[^"]*?)font-family: [^;"]*;? ?', r"\1", body)
    body = re.sub(r' [dxy]="[^"<>]*"', lambda path: re.sub(r"(?<=\.\d\d)\d+|\s*\n", "", path[0]), body)
    return "<svg {}>{}".format(*re.findall(r'viewBox="[^"]*"', head), re.sub(r">\s*\n\s*<", "><", body))


class Easel:
    """One pair of axes for all panels, since making them and their ticks takes as long as drawing."""

    def __init__(self) -> None:
        self._figure, self._count = Figure(), 0
        self._axes = self._figure.add_subplot()

    def _wipe(self) -> None:
        axes = self._axes
        for mark in (*axes.lines, *axes.collections, *axes.patches, *axes.texts):
            mark.remove()
        axes.relim()
        axes.set_xlim(0, 1, auto=True)
        axes.set_ylim(0, 1, auto=True)

    def svg(self, panel: Panel, width: float, height: float) -> tuple[str, Canvas]:
        self._wipe()
        self._count += 1
        rcParams["svg.hashsalt"] = str(self._count)  # so that no two panels share an id
        self._figure.set_size_inches(width, height)
        _fit_margins(self._figure, canvas := draw(panel, self._axes, width, height))
        text = io.StringIO()
        self._figure.savefig(text, format="svg", dpi=150, metadata=_NO_METADATA, transparent=True)
        return _inline(text.getvalue()), canvas


@contextlib.contextmanager
def easel() -> Iterator[Easel]:
    """A page looks the same whatever the user's matplotlib settings."""
    with style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser has the fonts
        yield Easel()
