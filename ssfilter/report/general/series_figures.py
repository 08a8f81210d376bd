"""Figures over time, for any model: its fit to the data, its states and its derived quantities."""

from functools import partial

import numpy as np
import pandas as pd

from ssfilter.comparison.result import Comparison
from ssfilter.inference.fit_result import MOST_SHOWN_CATEGORIES, Fit
from ssfilter.report.canvas import MANY_POINTS, Canvas, Chart, Panel, TimeAxis
from ssfilter.report.context import ReportContext
from ssfilter.report.general.fit_evidence import FITTED_VALUES, OBSERVED
from ssfilter.report.marks import trajectories
from ssfilter.report.style import DATA, distinct_styles, style_of


def _what_is_left_out(context: ReportContext, index: pd.Index) -> str:
    """Sentences for the end of a caption."""
    sentences = ""
    groups = index.droplevel(-1).nunique() if isinstance(index, pd.MultiIndex) else 0
    if groups > TimeAxis.MOST_GROUPS:
        sentences += f" These are the first {TimeAxis.MOST_GROUPS} of {groups} groups."
    failed = [name for name in context.fits if name not in context.converged]
    if context.converged and failed:
        sentences += f" Not shown, since they did not converge: {', '.join(failed)}."
    return sentences


def observations(result: Fit | Comparison, context: ReportContext) -> Chart | None:
    data = context.evidence(OBSERVED.name)
    if data is None:
        return None
    fitted_values = context.evidence(FITTED_VALUES.name) or {}
    engines = [name for name in context.converged_main_first if name in fitted_values]

    def draw(column: str, canvas: Canvas) -> None:
        trajectories(canvas, {style_of(name): fitted_values[name][column] for name in engines})
        times = canvas.over_time(data.index)
        # So many dots would hide the lines, and go behind them.
        zorder = 1.5 if len(data) > MANY_POINTS else 3
        canvas.points(times.x, times.with_gaps(data[column]), DATA, zorder=zorder)

    if fitted_values:
        caption = (
            "What the smoothed state leads one to expect of each observation, with a 95% band that takes a "
            "continuous state as normal. The band leaves out observation error, so points may lie outside "
            "it; where the state sets only an observation's spread, it is twice that spread each way. Look "
            "for runs of points on one side."
        )
    else:
        caption = "No fit converged, so the data stand alone."
    caption += _what_is_left_out(context, data.index)
    time = TimeAxis.label(data.index)
    panels = [Panel(column, time, "in the data's units", partial(draw, column)) for column in data]
    return Chart("The fit over the data", caption, panels, columns=1 if len(panels) < 4 else 2)


def _by_engine(context: ReportContext, field: str, title: str) -> Chart | None:
    """A panel for each table in this field of the fits, with a line for each engine."""
    if not (context.main and context.shows_fits):
        return None
    main_tables = getattr(context.main, field)
    if not main_tables:
        return None
    by_style = {style_of(name): getattr(fit, field) for name, fit in context.converged_main_first.items()}
    index = next(iter(main_tables.values())).index
    panels = []
    for name in main_tables:
        draw = partial(trajectories, tables={style: own[name] for style, own in by_style.items() if own})
        panels.append(Panel(name, TimeAxis.label(index), "in the model's units", draw))
    caption = (
        "Given all the data, with 95% bands that include the parameters' uncertainty. Engines that agree "
        "lie on top of one another; look for stretches where one leaves the band."
    )
    caption += _what_is_left_out(context, index)
    return Chart(title, caption, panels, columns=1 if len(panels) < 3 else 2)


def states(result: Fit | Comparison, context: ReportContext) -> Chart | None:
    return _by_engine(context, "states", "Smoothed states")


def probabilities(result: Fit | Comparison, context: ReportContext) -> Chart | None:
    fit = context.main
    tables = fit.probabilities if fit and context.shows_fits else {}
    shown = {name: table for name, table in tables.items() if table.shape[1] <= MOST_SHOWN_CATEGORIES}
    if not (fit and shown):
        return None

    def draw(name: str, canvas: Canvas) -> None:
        table = shown[name]
        styles = distinct_styles([f"{name} {value}" for value in table])
        trajectories(
            canvas, {style: table[x].to_frame("estimate") for style, x in zip(styles, table, strict=True)}
        )
        if fit.likeliest_path is not None:
            times = canvas.over_time(table.index)
            for style, value in zip(styles, table, strict=True):
                height = np.where(fit.likeliest_path[name] == value, 1.08, np.nan)
                canvas.points(times.x, times.with_gaps(height), style, size=2.4)

    index = next(iter(shown.values())).index
    caption = f"The probability of each value, given all the data and the {fit.engine} estimates."
    if fit.likeliest_path is not None:
        caption += (
            " The dots above have the colour of the likeliest path, which is the most probable as a whole."
        )
    panels = [Panel(name, TimeAxis.label(index), "probability", partial(draw, name)) for name in shown]
    return Chart("Smoothed probabilities", caption + _what_is_left_out(context, index), panels, columns=1)


def derived(result: Fit | Comparison, context: ReportContext) -> Chart | None:
    return _by_engine(context, "derived", "Derived quantities")
