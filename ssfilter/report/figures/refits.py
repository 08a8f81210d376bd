"""Figures of how the answer moves when the model is fitted again."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ssfilter.fisheries.assessment.jitter import Jitter
from ssfilter.fisheries.assessment.retrospective import LeaveOut, Retrospective
from ssfilter.fisheries.assessment.self_test import SelfTest
from ssfilter.report.canvas import Canvas, Chart, Panel
from ssfilter.report.context import ReportContext
from ssfilter.report.figures.marks import rows_height, trajectories
from ssfilter.report.figures.stocks import QUANTITIES, quantity_panels, source_look
from ssfilter.report.style import GREY, INK, NEGATIVE, PALE, Look, looks, ramp
from ssfilter.studies.bootstrap_intervals import Bootstrap
from ssfilter.studies.influence import Influence

_YEARS_SHOWN, _MOST_SHIFTS = 15, 15


def retrospective(context: ReportContext) -> Chart | None:
    if not (found := context.part(Retrospective)):
        return None
    fits = {peel: fit for peel, fit in found.fits.items() if fit.converged}
    styles = [replace(source_look(fits[0]), label="all the data"), *ramp([f"peel {k}" for k in fits if k])]
    first = fits[0].derived["ssb"].index[-1] - max(_YEARS_SHOWN, 2 * max(found.fits))
    sources = {
        style: {name: table.loc[first:] for name, table in fit.derived.items()}
        for style, fit in zip(styles, fits.values(), strict=True)
    }
    rhos = ", ".join(f"{QUANTITIES[str(name)][0]} {rho:+.2f}" for name, rho in found.mohns_rho.items())
    caption = (
        "Fits without the last years, each ending in a dot. Dots that keep to one side of the full fit are "
        "a bias in the advice, and dots outside its band mean that the band is too narrow. Mohn's rho: "
        f"{rhos}."
    )
    return Chart("Retrospective peels", caption, quantity_panels(sources, ends=True), 3)


def leave_out(context: ReportContext) -> Chart | None:
    if not ((found := context.part(LeaveOut)) and context.main):
        return None
    fits = {f"without {name}": fit for name, fit in found.fits.items() if fit.converged}
    full = context.fits.get(next(iter(found.fits.values())).engine, context.main)
    sources = {replace(source_look(full), label="all the data"): full.derived}
    sources |= {style: fits[style.label].derived for style in looks(list(fits))}
    caption = "A line that leaves the band marks a survey that the answer rests on, against the other data."
    return Chart("Without each survey", caption, quantity_panels(sources), 3)


def jitter(context: ReportContext) -> Chart | None:
    if not (found := context.part(Jitter)):
        return None

    def draw(canvas: Canvas) -> None:
        runs = found.runs
        canvas.level(0)
        canvas.points(canvas.over_time(runs.index).x, runs["loglik_gain"], Look(INK, "converged"), size=5)
        if (failed := runs.index[~runs["converged"]]).size:
            canvas.points(failed, np.zeros(failed.size), Look(NEGATIVE, "did not converge"), size=5)
        low, high = canvas.axes.get_ylim()
        canvas.axes.set_ylim(min(low, -0.1), max(high, 0.1))

    caption = (
        "Every dot should lie on the line. One above it is a higher maximum, and one below is a local one."
    )
    return Chart("Restarts", caption, [Panel("", "run", "gain in log-likelihood", draw)])


def self_test(context: ReportContext) -> Chart | None:
    if not (found := context.part(SelfTest)):
        return None

    def one(table: pd.DataFrame, canvas: Canvas) -> None:
        bias, reach = table["bias"], 2 * table["bias_se"]
        canvas.level(0)
        shown = pd.DataFrame({"estimate": bias, "low": bias - reach, "high": bias + reach})
        trajectories(canvas, {source_look(context.main): shown})

    panels = [
        Panel(name, "year", "log of estimate / truth", partial(one, pd.DataFrame(found.derived.xs(key))))
        for key, (name, _) in QUANTITIES.items()
    ]
    caption = (
        "The mean error over the simulations, within two Monte Carlo errors. A band clear of zero is a bias."
    )
    return Chart("Self-test", caption, panels, 3)


def bootstrap(context: ReportContext) -> Chart | None:
    if not (found := context.part(Bootstrap)):
        return None

    def one(name: str, canvas: Canvas) -> None:
        values, row = found.replicates[name].dropna(), found.parameters.loc[name]
        counts, edges = (
            np.histogram(values, 20)
            if np.ptp(values) > 1e-9 * abs(values).max()
            else np.histogram(values[:1], 1)
        )
        canvas.axes.stairs(counts, edges, fill=True, color=PALE)
        canvas.level(row["estimate"], Look(INK, "estimate"), upright=True)
        for end in ("low", "high"):
            canvas.level(row[end], Look(GREY, "interval", (3, 2)), upright=True)

    names = [name for name in found.parameters.index if found.replicates[name].notna().any()]
    caption = (
        "The replicates' estimates. Look for a heap that is lopsided, lies to one side, or piles up at a "
        "limit."
    )
    return Chart("Bootstrap", caption, [Panel(x, "value", "replicates", partial(one, x)) for x in names], 3)


def influence(context: ReportContext) -> Chart | None:
    if not (found := context.part(Influence)):
        return None
    ranked = found.table.dropna(subset="largest_shift").sort_values(
        "largest_shift", key=abs, ascending=False
    )[:_MOST_SHIFTS]

    def draw(canvas: Canvas) -> None:
        canvas.level(0, upright=True)
        canvas.spans(range(len(ranked)), np.zeros(len(ranked)), ranked["largest_shift"], Look(GREY), width=8)
        canvas.rows(list(map(str, ranked.index)))

    caption = (
        f"The furthest that any estimate moves without each {found.drop}. Beyond 1, the answer rests on it."
    )
    panel = Panel("", "standard errors", "", draw, rows_height(len(ranked), 1))
    return Chart("Influence", caption, [panel] * bool(len(ranked)))
