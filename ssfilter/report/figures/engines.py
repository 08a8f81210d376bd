"""Figures of where the engines agree."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ssfilter.report.canvas import Canvas, Chart, Panel, Times
from ssfilter.report.context import ReportContext
from ssfilter.report.figures.marks import rows_height, side_by_side
from ssfilter.report.style import Look, look
from ssfilter.results import text
from ssfilter.results.text import place_in

_MOST_OWN_PANELS, _MOST_ROWS, _DEEPEST, _FURTHEST = 9, 60, 12.0, 8.0


def estimates(context: ReportContext) -> Chart | None:
    fits, reference = context.converged, context.reference
    if not (reference and context.is_of_fits):
        return None
    table = reference.parameters[~reference.parameters["fixed"]]

    def one(name: str, canvas: Canvas) -> None:
        for row, (engine, fit) in enumerate(fits.items()):
            own, style = fit.parameters.loc[name], Look(look(engine).colour)
            canvas.spans([row], [own["low"]], [own["high"]], style, width=2)
            canvas.points([own["estimate"]], [row], style, size=6)
        canvas.rows(list(fits))

    def many(names: pd.Index, canvas: Canvas) -> None:
        centre, unit = table["estimate"][names], table["se"][names]
        canvas.level(0, upright=True)
        for offset, (engine, fit) in zip(side_by_side(len(fits)), fits.items(), strict=True):
            own = fit.parameters.loc[names, ["estimate", "low", "high"]].sub(centre, axis=0).div(unit, axis=0)
            rows, own = np.arange(names.size) + offset, own.clip(-_FURTHEST, _FURTHEST)
            canvas.spans(rows, own["low"], own["high"], look(engine), width=1.1)
            canvas.points(own["estimate"], rows, look(engine), size=4)
        canvas.rows(list(names))

    if len(table) <= _MOST_OWN_PANELS:
        height = rows_height(len(fits), 3)
        panels = [Panel(name, "value", "", partial(one, name), height) for name in table.index]
        caption = "Each engine's estimate and 95% interval. " + (
            "Engines that agree have dots well inside one another's intervals, and intervals of like width."
            if len(fits) > 1
            else "A dot without an interval is at a limit, or is not identified."
        )
        return Chart("Estimates and intervals", caption, panels, 3)
    names = table.index[table["se"] > 0][:_MOST_ROWS]
    if len(fits) < 2 or names.size < 2:
        return None
    half = math.ceil(names.size / 2)
    x, height = f"standard errors from {reference.engine}", rows_height(half, len(fits))
    panels = [
        Panel(
            f"Parameters {start + 1} to {min(start + half, names.size)}",
            x,
            "",
            partial(many, names[start : start + half]),
            height,
        )
        for start in (0, half)
    ]
    caption = (
        f"Estimates and 95% intervals, measured from those of {reference.engine} in its standard errors, and "
        f"cut at {_FURTHEST:g}. A dot further than 0.5 from the line is a difference that matters."
    )
    return Chart("Estimates and intervals", caption, panels)


def slices(context: ReportContext) -> Chart | None:
    if (table := context.evidence("slices")) is None or not context.reference:
        return None

    def one(name: str, rows: pd.DataFrame, canvas: Canvas) -> None:
        for engine, own in rows.dropna().groupby("engine", sort=False):
            fall, errors, style = own["loglik"] - own["loglik"].max(), 2 * own["loglik_se"], look(str(engine))
            canvas.line(own["value"], fall, style)
            if errors.any():
                canvas.spans(own["value"], fall - errors, fall + errors, style, 0.9, upright=True)
        canvas.level(-1.92)
        canvas.axes.set_ylim(max(canvas.axes.get_ylim()[0], -_DEEPEST), None)
        canvas.axes.set_ylim(top=0.12 * abs(canvas.axes.get_ylim()[0]))

    panels = [
        Panel(str(name), "value", "log-likelihood less peak", partial(one, str(name), rows))
        for name, rows in table.groupby("parameter", sort=False)
    ]
    which = (
        "on which the engines disagree most" if len(context.converged) > 1 else "that are least well known"
    )
    caption = (
        f"Through the {context.reference.engine} estimates, for the parameters {which}; the others follow "
        "by their covariance. Look for peaks in different places, and for curves that are flat or "
        "lopsided. A 95% interval ends near the grey line. Bars are two Monte Carlo errors of a short run."
    )
    return Chart("Likelihood slices", caption, panels, 3)


def steps(context: ReportContext) -> Chart | None:
    passes = context.evidence("forward") or {}
    if len(passes) < 2 or not context.reference:
        return None
    base = next(name for name in ("grid", "particle", "ekf", "ukf") if name in passes)
    gaps = pd.DataFrame(
        {name: own["loglik"] - passes[base]["loglik"] for name, own in passes.items() if name != base}
    )

    def draw(canvas: Canvas) -> None:
        times = canvas.over_time(gaps.index)
        canvas.level(0, look(base))
        for name in gaps.columns:
            canvas.line(times.x, times.spread(gaps[name].cumsum(skipna=False)), look(name))

    sizes = np.nan_to_num(abs(gaps.to_numpy()))
    step, worst = np.unravel_index(sizes.argmax(), sizes.shape)
    caption = (
        f"Each filter's log-likelihood so far, less that of {base}, at the {context.reference.engine} "
        "estimates. A jump marks an observation that one filter handles badly; a steady drift, an "
        f"approximation that is poor throughout. The largest step is {text.number(sizes.max(), 2)}, for "
        f"{gaps.columns[worst]} at {place_in(gaps.index, int(step))}."
    )
    caption += " Neither filter is exact here." * (base not in ("grid", "particle"))
    panels = [Panel("", Times.name(gaps.index), "log-likelihood difference", draw)]
    return Chart("Where the forward filters part", caption, panels)


def effective_sizes(context: ReportContext) -> Chart | None:
    forward = (context.evidence("forward") or {}).get("particle")
    shares = dict(context.evidence("effective") or {}) | (
        {} if forward is None else {"particle": forward["effective"]}
    )
    if not shares:
        return None

    def draw(canvas: Canvas) -> None:
        for engine, share in shares.items():
            times = canvas.over_time(share.index)
            canvas.line(times.x, 100 * times.spread(share), replace(look(engine), dashes=()), 1.1)
        canvas.axes.set_ylim(0, 104)

    caption = (
        "The share of a sampler's particles that still count after each step. Where it falls near zero, a "
        "few particles carry the estimate, and its error bar may be too small."
        + " Annealing weighs whole paths, so it has one share for all steps."
        * ("annealed" in shares)
    )
    x = Times.name(next(iter(shares.values())).index)
    return Chart("Effective sample sizes", caption, [Panel("", x, "% of the particles", draw)])
