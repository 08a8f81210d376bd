"""Figures of where the engines agree: in their estimates, their likelihoods and their steps."""

import math
from collections.abc import Iterable
from functools import partial

import numpy as np
import pandas as pd

from ssfilter.comparison.result import Comparison
from ssfilter.engines.registry import ENGINES, EngineEntry, engine_entry
from ssfilter.inference.fit_result import Fit
from ssfilter.report.canvas import Canvas, Chart, Panel, TimeAxis
from ssfilter.report.context import ReportContext
from ssfilter.report.general.fit_evidence import EFFECTIVE_SHARES, FORWARD_STEPS, SLICES
from ssfilter.report.marks import offsets_in_row, rows_height
from ssfilter.report.style import Style, style_of
from ssfilter.results import text
from ssfilter.tolerances import LARGEST_SHIFT

#: Up to this many free parameters have a panel each. With more, each has a row, up to `_MOST_ROWS`.
_MOST_PANELS, _MOST_ROWS = 9, 60
#: In those rows, intervals are cut at this many standard errors.
_MOST_STANDARD_ERRORS = 8.0
#: Slices are shown down to this far below their peaks.
_DEEPEST_FALL = 12.0
#: The fall in log-likelihood at the ends of a 95% interval: half of a chi-squared quantile.
_INTERVAL_FALL = 1.92


def _entries(names: Iterable[str]) -> dict[str, EngineEntry]:
    """A loaded result can name an engine that this process does not have. That one is left out."""
    return {name: engine_entry(name) for name in names if name in ENGINES}


def _estimates_in_panels(fits: dict[str, Fit], names: pd.Index) -> Chart:
    def draw(name: str, canvas: Canvas) -> None:
        for row, (engine, fit) in enumerate(fits.items()):
            own, style = fit.parameters.loc[name], Style(style_of(engine).colour)
            canvas.intervals([row], [own["low"]], [own["high"]], style, width=2)
            canvas.points([own["estimate"]], [row], style, size=6)
        canvas.name_rows(list(fits))

    panels = [Panel(name, "value", "", partial(draw, name), rows_height(len(fits), 3)) for name in names]
    caption = "Each engine's estimate and 95% interval. "
    if len(fits) > 1:
        caption += (
            "Engines that agree have dots well inside one another's intervals, and intervals of like width."
        )
    else:
        caption += "A dot without an interval is at a limit, or is not identified."
    return Chart("Estimates and intervals", caption, panels, columns=3)


def _estimates_in_rows(fits: dict[str, Fit], reference: Fit, names: pd.Index) -> Chart:
    """On one scale: in the reference's standard errors, from its estimates."""

    def draw(shown: pd.Index, canvas: Canvas) -> None:
        centre, unit = reference.parameters["estimate"][shown], reference.parameters["se"][shown]
        canvas.reference_line(0, vertical=True)
        for offset, (engine, fit) in zip(offsets_in_row(len(fits)), fits.items(), strict=True):
            own = fit.parameters.loc[shown, ["estimate", "low", "high"]].sub(centre, axis=0).div(unit, axis=0)
            own = own.clip(-_MOST_STANDARD_ERRORS, _MOST_STANDARD_ERRORS)
            rows = np.arange(shown.size) + offset
            canvas.intervals(rows, own["low"], own["high"], style_of(engine), width=1.1)
            canvas.points(own["estimate"], rows, style_of(engine), size=4)
        canvas.name_rows(list(shown))

    half = math.ceil(names.size / 2)
    x_label, height = f"standard errors from {reference.engine}", rows_height(half, len(fits))
    panels = [
        Panel(f"Parameters {start + 1} to {stop}", x_label, "", partial(draw, names[start:stop]), height)
        for start, stop in ((0, half), (half, names.size))
    ]
    caption = (
        f"Estimates and 95% intervals, measured from those of {reference.engine} in its standard errors, and "
        f"cut at {_MOST_STANDARD_ERRORS:g}. A dot further than {LARGEST_SHIFT:g} from the line is a "
        "difference that matters."
    )
    return Chart("Estimates and intervals", caption, panels)


def estimates(result: Fit | Comparison, context: ReportContext) -> Chart | None:
    fits, reference = context.converged, context.reference
    if not (reference and context.shows_fits):
        return None
    free = reference.parameters[~reference.parameters["fixed"]]
    if len(free) <= _MOST_PANELS:
        return _estimates_in_panels(fits, free.index)
    names = free.index[free["se"] > 0][:_MOST_ROWS]
    if len(fits) < 2 or names.size < 2:
        return None
    return _estimates_in_rows(fits, reference, names)


def _draw_slices(rows: pd.DataFrame, canvas: Canvas) -> None:
    for engine, own in rows.dropna().groupby("engine", sort=False):
        style = style_of(str(engine))
        fall, errors = own["loglik"] - own["loglik"].max(), 2 * own["loglik_se"]
        canvas.line(own["value"], fall, style)
        if errors.any():
            canvas.intervals(own["value"], fall - errors, fall + errors, style, width=0.9, vertical=True)
    canvas.reference_line(-_INTERVAL_FALL)
    bottom = max(canvas.axes.get_ylim()[0], -_DEEPEST_FALL)
    canvas.axes.set_ylim(bottom, 0.12 * abs(bottom))


def slices(result: Fit | Comparison, context: ReportContext) -> Chart | None:
    table = context.evidence(SLICES.name)
    if table is None or not context.reference:
        return None
    panels = [
        Panel(str(name), "value", "log-likelihood less peak", partial(_draw_slices, rows))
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
    return Chart("Likelihood slices", caption, panels, columns=3)


def steps(result: Fit | Comparison, context: ReportContext) -> Chart | None:
    """Each forward filter's cumulative log-likelihood, less that of the most accurate one."""
    passes = context.evidence(FORWARD_STEPS.name) or {}
    entries = _entries(passes)
    if len(passes) < 2 or not entries or not context.reference:
        return None
    base = min(entries, key=lambda name: entries[name].accuracy)
    differences = pd.DataFrame(
        {name: own["loglik"] - passes[base]["loglik"] for name, own in passes.items() if name != base}
    )

    def draw(canvas: Canvas) -> None:
        times = canvas.over_time(differences.index)
        canvas.reference_line(0, style_of(base))
        for name in differences.columns:
            canvas.line(times.x, times.with_gaps(differences[name].cumsum(skipna=False)), style_of(name))

    sizes = np.nan_to_num(abs(differences.to_numpy()))
    step, worst = np.unravel_index(sizes.argmax(), sizes.shape)
    caption = (
        f"Each filter's log-likelihood so far, less that of {base}, at the {context.reference.engine} "
        "estimates. A jump marks an observation that one filter handles badly; a steady drift, an "
        f"approximation that is poor throughout. The largest step is {text.number(sizes.max(), 2)}, for "
        f"{differences.columns[worst]} at {text.place_in(differences.index, int(step))}."
    )
    if not entries[base].is_exact:
        caption += " Neither filter is exact here."
    panel = Panel("", TimeAxis.label(differences.index), "log-likelihood difference", draw)
    return Chart("Where the forward filters part", caption, [panel])


def effective_sizes(result: Fit | Comparison, context: ReportContext) -> Chart | None:
    passes = context.evidence(FORWARD_STEPS.name) or {}
    shares = dict(context.evidence(EFFECTIVE_SHARES.name) or {})
    shares |= {name: passes[name]["effective"] for name, entry in _entries(passes).items() if entry.samples}
    if not shares:
        return None

    def draw(canvas: Canvas) -> None:
        for engine, share in shares.items():
            times = canvas.over_time(share.index)
            solid = Style(style_of(engine).colour, engine)
            canvas.line(times.x, 100 * times.with_gaps(share), solid, width=1.1)
        canvas.axes.set_ylim(0, 104)

    caption = (
        "The share of a sampler's particles that still count after each step. Where it falls near zero, a "
        "few particles carry the estimate, and its error bar may be too small."
    )
    if any(entry.particles_are_chains for entry in _entries(shares).values()):
        caption += " Annealing weighs whole paths, so it has one share for all steps."
    time = TimeAxis.label(next(iter(shares.values())).index)
    return Chart("Effective sample sizes", caption, [Panel("", time, "% of the particles", draw)])
