"""The screening tables as one figure."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ssfilter.fisheries.classical.screening import Screening
from ssfilter.inference.text import printable

# Okabe and Ito's, which stay apart for colour-blind readers.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def _label(axes: Axes, title: str, x: str, y: str) -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.set_title(title, loc="left", fontsize=10)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.spines[["top", "right"]].set_visible(False)


def _legend(axes: Axes, names: list[str], title: str, columns: int = 1) -> None:
    """Names are given apart from their lines, since a label that begins with _ would be hidden."""
    legend = axes.legend(
        axes.lines,
        names,
        title=title,
        frameon=False,
        fontsize=8,
        ncols=columns,
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )
    for name in legend.get_texts():
        name.set_parse_math(False)


def draw(screening: Screening) -> Figure:
    figure = Figure(figsize=(9, 11), layout="constrained")
    curves, ratios, strength, surveys = figure.subplots(4)
    for k, (year_class, logs) in enumerate(screening.catch_curves.iterrows()):
        curves.plot(logs.index + int(str(year_class)), logs, color=_COLOURS[k % 3], linewidth=1)
    _label(curves, "Catch curves: a steeper fall is a higher mortality", "Year", "Log catch in numbers")
    table = screening.log_catch_ratios
    for colour, (_, values) in zip(
        colormaps["viridis"](np.linspace(0, 0.9, table.shape[1])), table.items(), strict=True
    ):
        ratios.plot(values.index, values, color=colour, linewidth=1.2)
    _legend(ratios, list(map(str, table.columns)), "Age", 1 + table.shape[1] // 11)
    _label(
        ratios,
        "Log catch ratios: they run parallel if the fishery is separable",
        "Year",
        "Log ratio to next year's",
    )
    strength.bar(screening.year_classes.index, screening.year_classes["strength"], color=_COLOURS[0])
    _label(
        strength,
        "Year-class strength, from catches at ages {}-{}".format(*screening.strength_ages),
        "Year class",
        "Relative to the usual",
    )
    names = []
    for k, (name, own) in enumerate(screening.survey_consistency.groupby("survey", sort=False)):
        surveys.plot(
            own.index.get_level_values("age"), own["correlation"], "o-", color=_COLOURS[k % len(_COLOURS)]
        )
        names.append(printable(name)[:24])
    if names:
        _legend(surveys, names, "Survey")
    else:
        surveys.text(0.5, 0.5, "No survey has two true ages.", ha="center", transform=surveys.transAxes)
    _label(
        surveys,
        "Survey consistency: near 1 where a survey follows its cohorts",
        "Age",
        "Correlation with the next age",
    )
    surveys.set_ylim(top=1.02, bottom=min(surveys.get_ylim()[0], 0))
    return figure
