"""A report's figures as matplotlib axes, which is what `result.plot` gives."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ssfilter.errors import InputError, choices
from ssfilter.report import contents
from ssfilter.report.canvas import Chart, Legend, Mark, Panel, label_text
from ssfilter.report.style import Style
from ssfilter.results import text
from ssfilter.results.base import Reportable


def _legend_handle(style: Style, marks: list[Mark]) -> Line2D:
    handle = Line2D([], [], color=style.colour, linestyle="", markersize=4)
    if "point" in marks or "ring" in marks:
        handle.set(marker="o", fillstyle="none" if "ring" in marks else "full")
    if "bar" in marks:
        handle.set(marker="s", markersize=8)
    if "line" in marks:
        handle.set(linestyle=(0, style.dashes))
    elif "band" in marks:
        handle.set(linestyle="-")
    if marks == ["band"]:
        handle.set(linewidth=8, alpha=0.2)
    return handle


def _add_legend(axes: Axes, legend: Legend) -> None:
    handles = [_legend_handle(style, marks) for style, marks in legend.items()]
    # A label that begins with an underscore would be left out, unless it is set afterwards.
    drawn = axes.legend(handles, ["-"] * len(handles), fontsize="small", ncols=1 + len(handles) // 7)
    for shown, style in zip(drawn.get_texts(), legend, strict=True):
        shown.set_text(label_text(style.label, 30))


def _draw_panel(panel: Panel, axes: Axes) -> Legend:
    box, dpi = axes.get_window_extent(), axes.figure.dpi
    # A canvas's size includes the margins that hold its labels.
    canvas = panel.draw_on(axes, box.width / dpi + 0.6, box.height / dpi + 0.8)
    axes.set_title(label_text(panel.name, 50), loc="left", fontsize="medium")
    return canvas.legend


def _new_axes(panels: list[Panel], most_columns: int) -> list[Axes]:
    from matplotlib import pyplot

    columns = min(most_columns, len(panels))
    rows = math.ceil(len(panels) / columns)
    width, height = panels[0].size(max(columns, 2))
    figure = pyplot.figure(figsize=(max(width * columns, 7), rows * (height + 0.4)), layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(len(panels))]


def _plot(chart: Chart, panel: str | None = None, *, ax: Any = None) -> Any:
    panels = [one for one in chart.panels if panel is None or one.name.lower() == str(panel).lower()]
    if not panels:
        known = [one.name for one in chart.panels]
        raise InputError(f"There is no panel {panel!r}. {choices(str(panel), known)}")
    if ax is None:
        ax = _new_axes(panels, chart.columns)
    all_axes = np.ravel(np.array(ax, dtype=object))
    if all_axes.size != len(panels):
        names = ", ".join(one.name for one in panels)
        raise InputError(f"This figure has {len(panels)} panel(s): {names}. Name one, or give as many axes.")
    shown: list[Legend] = []
    for one, axes in zip(panels, all_axes, strict=True):
        legend = _draw_panel(one, axes)
        if legend and legend not in shown:
            _add_legend(axes, legend)
            shown.append(legend)
    return all_axes[0] if all_axes.size == 1 else all_axes


class Plots:
    """Each figure is a method, `name(panel=None, *, ax=None)`. It returns axes: one, or an array of them."""

    def __init__(self, result: Reportable) -> None:
        self._context = contents.report_context(result)

    def _titles(self) -> dict[str, str]:
        return {figure.name: chart.title for figure, chart in contents.charts(self._context)}

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_"):
            raise AttributeError(name)
        found = next(contents.charts(self._context, name), None)
        if found is None:
            raise AttributeError(f"This result has no figure {name!r}. {choices(name, self._titles())}")
        return partial(_plot, found.chart)

    def __dir__(self) -> list[str]:
        return list(self._titles())

    def __repr__(self) -> str:
        lines = (f".{name}()".ljust(22) + title for name, title in self._titles().items())
        return "\n".join(map(text.printable, lines))
