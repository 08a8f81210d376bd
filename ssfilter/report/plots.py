"""A report's figures as matplotlib axes."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ssfilter.errors import InputError, choices
from ssfilter.report.canvas import Chart, Panel, draw, literal
from ssfilter.report.context import ReportContext
from ssfilter.report.figures import CHARTS
from ssfilter.results import text
from ssfilter.results.base import Reportable


def _onto(panel: Panel, axes: Axes, legends: list[object]) -> None:
    """A legend that an earlier panel has is not repeated."""
    box = axes.get_window_extent()
    canvas = draw(panel, axes, box.width / axes.figure.dpi + 0.6, box.height / axes.figure.dpi + 0.8)
    axes.set_title(literal(panel.name, 50), loc="left", fontsize="medium")
    handles = [
        Line2D(
            [], [], color=look.colour, marker="o" if {"point", "ring"} & {*marks} else "", markersize=4,
            fillstyle="none" if "ring" in marks else "full",
            linestyle=(0, look.dashes) if "line" in marks else "-" if "band" in marks else "",
            **({"linewidth": 8, "alpha": 0.2} if marks == ["band"] else {}),  # type: ignore[arg-type]
        )
        for look, marks in canvas.keys.items()
    ]  # fmt: skip
    if handles and canvas.keys not in legends:
        legends.append(canvas.keys)
        labels = [literal(look.label, 30) for look in canvas.keys]
        # A label that begins with an underscore would be left out, unless it is set afterwards.
        legend = axes.legend(handles, ["-"] * len(labels), fontsize="small", ncols=1 + len(labels) // 7)
        for shown, label in zip(legend.get_texts(), labels, strict=True):
            shown.set_text(label)


def _plot(chart: Chart, panel: str | None = None, *, ax: Any = None) -> Any:
    panels = [one for one in chart.panels if panel is None or one.name.lower() == str(panel).lower()]
    if not panels:
        raise InputError(
            f"There is no panel {panel!r}. {choices(str(panel), [x.name for x in chart.panels])}"
        )
    if ax is None:
        from matplotlib import pyplot

        columns = min(chart.columns, len(panels))
        rows, (width, height) = math.ceil(len(panels) / columns), chart.size(panels[0], max(columns, 2))
        figure = pyplot.figure(figsize=(max(width * columns, 7), rows * (height + 0.4)), layout="constrained")
        ax = [figure.add_subplot(rows, columns, k + 1) for k in range(len(panels))]
    each, legends = np.ravel(np.array(ax, dtype=object)), list[object]()
    if each.size != len(panels):
        names = ", ".join(one.name for one in panels)
        raise InputError(f"This figure has {len(panels)} panel(s): {names}. Name one, or give as many axes.")
    for one, axes in zip(panels, each, strict=True):
        _onto(one, axes, legends)
    return each[0] if each.size == 1 else each


class Plots:
    """Each figure is a method, `name(panel=None, *, ax=None)`. It returns axes: one, or an array of them."""

    def __init__(self, result: Reportable) -> None:
        self._dossier = ReportContext(result)

    def _charts(self) -> dict[str, Chart]:
        charts = {name: make(self._dossier) for name, make in CHARTS.items()}
        return {name: chart for name, chart in charts.items() if chart and chart.panels}

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_"):
            raise AttributeError(name)
        if not (name in CHARTS and (chart := CHARTS[name](self._dossier)) and chart.panels):
            raise AttributeError(f"This result has no figure {name!r}. {choices(name, self._charts())}")
        return partial(_plot, chart)

    def __dir__(self) -> list[str]:
        return list(self._charts())

    def __repr__(self) -> str:
        return "\n".join(
            text.printable(f".{name}()".ljust(22) + x.title) for name, x in self._charts().items()
        )
