"""What a report shows of a stock's reference points."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from ssfilter.fisheries.catch_advice.rounding import value_text
from ssfilter.fisheries.dynamics import HIGHEST_F
from ssfilter.fisheries.msy.fmsy_and_fp05 import ACCEPTED_RISK
from ssfilter.fisheries.msy.recruitment_curves import MODEL, log_shape
from ssfilter.fisheries.msy.result import LABELS, ReferencePoints, points_table
from ssfilter.fisheries.msy.simulated_points import SHOWN_BEYOND
from ssfilter.fisheries.report.sections import REFERENCE_POINTS
from ssfilter.fisheries.report.stock_figures import QUANTITIES, WEIGHT_UNIT
from ssfilter.report.answers import Answer, listed
from ssfilter.report.canvas import Canvas, Chart, Panel
from ssfilter.report.context import ReportContext
from ssfilter.report.csv_tables import field_tables, stacked
from ssfilter.report.registry import CsvTables, FigureEntry, ReportEntry, register
from ssfilter.report.style import GREY, INK, NEGATIVE, POSITIVE, Style, distinct_styles
from ssfilter.report.tables import Table, page_table

_SIMULATED, _EQUILIBRIUM = Style(POSITIVE, "simulated"), Style(INK, "equilibrium", (4, 2))
_FMSY, _FP05, _BLIM = (
    Style("#EE7733", "Fmsy"),
    Style(GREY, "Fp.05", (1.5, 2)),
    Style(NEGATIVE, "Blim", (6, 3)),
)


def _in_words(points: dict[str, float], names: tuple[str, ...]) -> str:
    known = [x for x in names if math.isfinite(points.get(x, math.nan))]
    return listed(f"{LABELS[x]} is {value_text(x, points[x])}" for x in known) if known else ""


def _answer(result: ReferencePoints, context: ReportContext) -> Answer:
    for_advice = _in_words(result.for_advice, ("fmsy", "msy_btrigger", "blim"))
    in_equilibrium = _in_words(result.equilibrium, ("fmsy", "msy", "bmsy"))
    return Answer(
        f"By simulation, {for_advice}." if for_advice else "The simulation gives no points for advice.",
        "plain" if "fmsy" in result.for_advice else "doubtful",
        [f"In equilibrium, {in_equilibrium or 'there is no MSY'}."],
    )


def _tables(result: ReferencePoints, context: ReportContext) -> Iterator[Table]:
    captions = {
        "In equilibrium": "From the fitted recruitment, with 95% intervals; and per recruit.",
        "By simulation": " ".join(result.assumptions),
        "For advice": "The simulated points, with Fmsy and its range cut to Fp.05, which is Fpa.",
        "Recruitment curves": "Each is fitted to all the estimates. Its share is that of the runs.",
    }
    for title, table in result._tables():
        yield page_table(REFERENCE_POINTS, title, captions[title], table)


def _mark(canvas: Canvas, value: float, style: Style, vertical: bool = True) -> None:
    if math.isfinite(value):
        canvas.reference_line(value, style, vertical, width=1.3)


def _recruitment(result: ReferencePoints, context: ReportContext) -> Chart | None:
    pairs, curves = result.pairs, result.recruitment.drop(MODEL, errors="ignore")
    if pairs.empty:
        return None

    def draw(canvas: Canvas) -> None:
        canvas.points(pairs["ssb"], pairs["recruits"], Style(INK, "estimates"), size=4.5)
        ssb = np.linspace(0, 1.05 * pairs["ssb"].max(), 200)
        labels = [f"{form} ({share:.0%})" for form, share in curves.get("share", pd.Series()).items()]
        for style, (form, curve) in zip(distinct_styles(labels), curves.iterrows(), strict=True):
            canvas.line(ssb, curve["slope"] * ssb * np.exp(log_shape(str(form), ssb / curve["scale"])), style)
        _mark(canvas, result.simulated["blim"], _BLIM)
        canvas.from_zero()
        canvas.axes.set_xlim(left=0)

    caption = (
        "Each year class against the SSB that spawned it, and each curve with its share of the runs. Look "
        "whether recruits do fall below Blim."
    )
    panel = Panel("", f"SSB: {WEIGHT_UNIT}", QUANTITIES["recruits"].unit, draw, height=3.2)
    return Chart("The recruitment curves", caption, [panel], columns=1)


def _long_run(result: ReferencePoints, context: ReportContext) -> Chart | None:
    simulated, points = result.simulated_curve, result.simulated
    marked = [points["fmsy_upper"], points["fp05"], result.equilibrium["fmsy"], points["fmsy"]]
    last = min(SHOWN_BEYOND * max(filter(math.isfinite, marked), default=1.0), HIGHEST_F)

    def shown(curve: pd.DataFrame) -> pd.DataFrame:
        return curve.iloc[: curve.index.searchsorted(last) + 1]

    def finish(canvas: Canvas) -> None:
        _mark(canvas, points["fmsy"], _FMSY)
        _mark(canvas, points["fp05"], _FP05)
        canvas.from_zero()
        canvas.axes.set_xlim(0, last)

    def draw(name: str, canvas: Canvas) -> None:
        if len(curve := shown(simulated)):
            canvas.line(curve.index, curve[name], _SIMULATED)
            canvas.band(curve.index, curve[f"{name}_p05"], curve[f"{name}_p95"], _SIMULATED)
        if len(equilibrium := shown(result.equilibrium_curve)):
            canvas.line(equilibrium.index, equilibrium[name], _EQUILIBRIUM)
        if name == "ssb":
            _mark(canvas, points["blim"], _BLIM, vertical=False)
        finish(canvas)
        # Runs with little density dependence can take the band far above all else.
        if len(curve) and curve[f"{name}_p95"].max() > 3 * curve[name].max():
            canvas.axes.set_ylim(0, 3 * curve[name].max())

    def draw_risk(canvas: Canvas) -> None:
        curve = shown(simulated)
        canvas.line(curve.index, 100 * curve["risk"], _SIMULATED)
        with_rule = shown(simulated.dropna(subset="risk_with_rule"))
        canvas.line(
            with_rule.index, 100 * with_rule["risk_with_rule"], Style("#117733", "with the advice rule")
        )
        canvas.reference_line(100 * ACCEPTED_RISK)
        finish(canvas)

    if simulated.empty and result.equilibrium_curve.empty:
        return None
    panels = [
        Panel(result.yield_as.capitalize(), "Fbar, per year", WEIGHT_UNIT, partial(draw, result.yield_as)),
        Panel("SSB", "Fbar, per year", WEIGHT_UNIT, partial(draw, "ssb")),
    ]
    if "risk_with_rule" in simulated:
        panels.append(Panel("Risk", "Fbar, per year", "% of years below Blim", draw_risk))
    caption = (
        "The medians of the long runs at each intended F, with their 5th to 95th percentiles; and any "
        "equilibrium of the fitted model. If the yield is flat on top, Fmsy is poorly defined."
    )
    return Chart("The long run", caption, panels, columns=len(panels))


def _csv_tables(result: ReferencePoints, context: ReportContext) -> CsvTables:
    sets = {name: points_table(getattr(result, name)) for name in ("equilibrium", "simulated", "for_advice")}
    yield "points", stacked(sets, ["method"])
    yield from field_tables(result)


register(
    ReportEntry(
        kind=ReferencePoints,
        order=260,
        title="Reference points",
        answer=_answer,
        tables=_tables,
        figures=[
            FigureEntry("recruitment_curves", REFERENCE_POINTS, _recruitment),
            FigureEntry("long_run", REFERENCE_POINTS, _long_run),
        ],
        csv_tables=_csv_tables,
    )
)
