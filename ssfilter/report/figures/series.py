"""Figures of any model's states, and of its fit to the data."""

from functools import partial

import pandas as pd

from ssfilter.report.canvas import Canvas, Chart, Panel, Times
from ssfilter.report.context import ReportContext
from ssfilter.report.figures.marks import trajectories
from ssfilter.report.style import DATA, look


def engines_in_order(context: ReportContext) -> list[str]:
    """Those that converged, with the one to go on with first."""
    return sorted(context.converged, key=lambda name: context.fits[name] is not context.main)


def _limits(context: ReportContext, index: pd.Index) -> str:
    groups = index.droplevel(-1).nunique() if isinstance(index, pd.MultiIndex) else 0
    said = f" These are the first {Times.MOST_GROUPS} of {groups} groups." * (groups > Times.MOST_GROUPS)
    if context.converged and (failed := [name for name in context.fits if name not in context.converged]):
        said += f" Not shown, since they did not converge: {', '.join(failed)}."
    return said


def observations(context: ReportContext) -> Chart | None:
    if context.evidence("stock") or (data := context.evidence("observed")) is None:
        return None
    expected = context.evidence("expected") or {}

    def one(column: str, canvas: Canvas) -> None:
        trajectories(
            canvas, {look(x): expected[x][column] for x in engines_in_order(context) if x in expected}
        )
        times = canvas.over_time(data.index)
        canvas.points(times.x, times.spread(data[column]), DATA, zorder=1.5 if len(data) > 300 else 3)

    caption = (
        "What the smoothed state leads one to expect of each observation, with a 95% band that takes the "
        "state as normal. The band leaves out observation error, so points may lie outside it; where the "
        "state sets only an observation's spread, it is twice that spread each way. Look for runs of "
        "points on one side."
        if expected
        else "No fit converged, so the data stand alone."
    )
    panels = [Panel(x, Times.name(data.index), "in the data's units", partial(one, x)) for x in data]
    return Chart(
        "The fit over the data", caption + _limits(context, data.index), panels, 1 if len(panels) < 4 else 2
    )


def _by_engine(context: ReportContext, field: str, title: str) -> Chart | None:
    if not (context.main and context.is_of_fits and (tables := getattr(context.main, field))):
        return None
    own = {look(name): getattr(context.fits[name], field) for name in engines_in_order(context)}
    index = next(iter(tables.values())).index
    panels = [
        Panel(
            name,
            Times.name(index),
            "in the model's units",
            partial(trajectories, tables={k: x[name] for k, x in own.items() if x}),
        )
        for name in tables
    ]
    caption = (
        "Given all the data, with 95% bands that include the parameters' uncertainty. Engines that agree "
        "lie on top of one another; look for stretches where one leaves the band."
    )
    return Chart(title, caption + _limits(context, index), panels, 1 if len(panels) < 3 else 2)


def states(context: ReportContext) -> Chart | None:
    return _by_engine(context, "states", "Smoothed states")


def derived(context: ReportContext) -> Chart | None:
    return None if context.evidence("stock") else _by_engine(context, "derived", "Derived quantities")
