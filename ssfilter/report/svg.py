"""Panels as SVG that can stand inside a page."""

import contextlib
import io
import re
import warnings
from collections.abc import Iterator

from matplotlib import rcParams, style
from matplotlib.figure import Figure

from ssfilter.report.canvas import FONT_SIZE, LETTER_WIDTH, Canvas, Legend, Panel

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


def _width_in_letters(label: str) -> int:
    """East Asian characters are twice as wide as others."""
    return sum(2 if ord(letter) > 0x2E7F else 1 for letter in label)


def _fit_margins(figure: Figure, canvas: Canvas) -> None:
    """Make room for the labels by counting letters. Matplotlib's own layout would draw everything twice."""
    axes, width, height = canvas.axes, canvas.width, canvas.height
    labels = axes.yaxis.get_major_formatter().format_ticks(list(axes.yaxis.get_majorticklocs()))
    letters = max([3, *map(_width_in_letters, labels)])
    padding = 0.4 if axes.get_ylabel() else 0.2
    left = min(padding + letters * 1.08 * LETTER_WIDTH, 0.7 * width)
    figure.subplots_adjust(left / width, 0.47 / height, 1 - 0.25 / width, 1 - 0.1 / height)
    axes.yaxis.set_label_coords((0.19 - left) / (width - left - 0.25), 0.5 - 0.15 / height)
    axes.xaxis.set_label_coords(0.5, -0.28 / (height - 0.57))


def _round_coordinates(attribute: re.Match[str]) -> str:
    """To a hundredth of a point, and on one line."""
    return re.sub(r"(?<=\.\d\d)\d+|\s*\n", "", attribute[0])


def _inline(document: str) -> str:
    """An SVG file as an element of a page: without its size, style sheet, groups' ids and fonts."""
    head, _, body = document[document.index("<svg") :].partition(">")
    body = re.sub(r"<defs>\s*<style.*?</style>\s*</defs>", "", body, count=1, flags=re.DOTALL)
    body = re.sub(r'<g id="[^"]*"', "<g", body)
    body = re.sub(r'(<text style="[^"]*?)font-family: [^;"]*;? ?', r"\1", body)
    body = re.sub(r' [dxy]="[^"<>]*"', _round_coordinates, body)
    body = re.sub(r">\s*\n\s*<", "><", body)
    view_box = re.findall(r'viewBox="[^"]*"', head)[0]
    return f"<svg {view_box}>{body}"


class SvgRenderer:
    """All panels share one pair of axes, since making axes and their ticks takes as long as drawing."""

    def __init__(self) -> None:
        self._figure, self._count = Figure(), 0
        self._axes = self._figure.add_subplot()

    def _clear(self) -> None:
        axes = self._axes
        for mark in (*axes.lines, *axes.collections, *axes.patches, *axes.texts):
            mark.remove()
        axes.relim()
        axes.set_xlim(0, 1, auto=True)
        axes.set_ylim(0, 1, auto=True)

    def render(self, panel: Panel, width: float, height: float) -> tuple[str, Legend]:
        """The panel's SVG element at this size in inches, and its legend, which the page draws itself."""
        self._clear()
        self._count += 1
        rcParams["svg.hashsalt"] = str(self._count)  # so that no two panels share an id
        self._figure.set_size_inches(width, height)
        canvas = panel.draw_on(self._axes, width, height)
        _fit_margins(self._figure, canvas)
        document = io.StringIO()
        self._figure.savefig(document, format="svg", dpi=150, metadata=_NO_METADATA, transparent=True)
        return _inline(document.getvalue()), canvas.legend


@contextlib.contextmanager
def svg_renderer() -> Iterator[SvgRenderer]:
    """A renderer whose pictures do not depend on the user's matplotlib settings."""
    with style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser has the fonts
        yield SvgRenderer()
