"""Figures of a stock: its history, its selection, its recruitment, and the fit to each fleet."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.fisheries.assessment.tables import StockTables
from ssfilter.fisheries.classical.opinions import SecondOpinions
from ssfilter.fisheries.classical.results import ClassicalFit
from ssfilter.fisheries.data.by_age import BIOMASS
from ssfilter.report.canvas import Canvas, Chart, Panel
from ssfilter.report.context import ReportContext
from ssfilter.report.figures.marks import trajectories
from ssfilter.report.figures.series import engines_in_order
from ssfilter.report.style import DATA, GREY, INK, Look, look, ramp
from ssfilter.studies.bootstrap_intervals import Bootstrap

#: Each quantity's panel and unit. The files do not say what their units are.
QUANTITIES = {
    "ssb": ("SSB", "weight, in the files' units"),
    "fbar": ("Fbar", "per year"),
    "recruits": ("Recruits", "number, in the files' units"),
}
_PERIODS = 5


def source_look(fit: Any) -> Look:
    """Of the stock model's fit, or a classical method's."""
    return look(getattr(fit, "engine", None) or fit.method.lower())


def stock_tables(context: ReportContext) -> StockTables | None:
    return context.part(StockTables) or context.evidence("tables")


def _main(context: ReportContext) -> Any:
    if classical := context.part(ClassicalFit):
        return classical if classical.converged else None
    return context.main if context.evidence("stock") else None


def quantity_panels(
    sources: Mapping[Look, Mapping[str, pd.DataFrame]], outlines: bool = False, ends: bool = False
) -> list[Panel]:
    def one(quantity: str, canvas: Canvas) -> None:
        tables = {style: own[quantity] for style, own in sources.items()}
        trajectories(canvas, tables, outlines)
        for style, table in list(tables.items())[1:] if ends else ():
            canvas.points(table.index[-1:], table["estimate"][-1:], style, size=5)
        canvas.from_zero()

    return [Panel(name, "year", unit, partial(one, key)) for key, (name, unit) in QUANTITIES.items()]


def _ages(context: ReportContext) -> str:
    if not (about := context.evidence("stock")):
        return ""
    return (
        f" Fbar is over ages {about['fbar_ages'][0]}-{about['fbar_ages'][-1]}, and recruits are of age "
        f"{about['ages'][0]}."
    )


def stock(context: ReportContext) -> Chart | None:
    if not (main := _main(context)):
        return None
    sources = {look(name): context.fits[name].derived for name in engines_in_order(context)}
    if isinstance(main, ClassicalFit):
        resampled = context.part(Bootstrap)
        sources = {source_look(main): resampled.derived if resampled else main.derived}
    truth = (context.evidence("stock") or {}).get("truth")
    known = {} if truth is None else {name: truth[[name]].set_axis(["estimate"], axis=1) for name in truth}
    panels = quantity_panels(
        sources | ({look("truth"): known} if QUANTITIES.keys() <= known.keys() else {}), True
    )

    def catch(table: pd.DataFrame, canvas: Canvas) -> None:
        trajectories(
            canvas, {source_look(main): table} | ({look("truth"): known["catch"]} if "catch" in known else {})
        )
        canvas.points(table.index, table["reported"], Look(INK, "reported catch"), size=3)
        canvas.from_zero()

    if tables := stock_tables(context):
        panels.append(Panel("Catch", "year", QUANTITIES["ssb"][1], partial(catch, tables.catch)))
    caption = "Estimates, with 95% bands where the method has them. The last years are the least certain."
    caption += " Engines that agree lie on top of one another." * (len(sources) > 1)
    return Chart("The stock's history", caption + _ages(context), panels, 2 if tables else 3)


def selection(context: ReportContext) -> Chart | None:
    main, tables = _main(context), stock_tables(context)
    if not (tables or isinstance(main, ClassicalFit)):
        return None
    f = tables.fishing_mortality["estimate"].unstack() if tables else main.fishing_mortality
    relative = f.div(main.derived["fbar"]["estimate"], axis=0).dropna(how="all")

    def by_age(canvas: Canvas) -> None:
        periods = np.array_split(relative.index.to_numpy(), min(_PERIODS, len(relative)))
        for years, style in zip(periods, ramp([f"{x[0]}-{x[-1]}" for x in periods]), strict=True):
            canvas.line(relative.columns, relative.loc[years].mean(), style, marker="o", markersize=3)
        canvas.whole_numbers(canvas.axes.xaxis)
        canvas.from_zero()

    def by_year(canvas: Canvas) -> None:
        for age, style in zip(f, ramp([f"age {age}" for age in f]), strict=True):
            canvas.line(canvas.over_time(f.index).x, f[age], style, width=1.3)
        canvas.from_zero()

    caption = (
        "Fishing mortality at age relative to Fbar, averaged over periods, and at each age over time. Look "
        "for a shift between periods, and for a fall at the oldest ages, which implies fish that are never "
        "seen."
    )
    return Chart(
        "Selection",
        caption,
        [Panel("Selection", "age", "F / Fbar", by_age), Panel("F at age", "year", "per year", by_year)],
    )


def recruitment(context: ReportContext) -> Chart | None:
    main, about = _main(context), context.evidence("stock") or {}
    if not main or not (stock_tables(context) or main is context.result):
        return None
    lag = about["ages"][0] if about else int(main.numbers.columns[0])
    recruits = main.derived["recruits"]["estimate"]
    pairs = pd.DataFrame(
        {"ssb": main.derived["ssb"]["estimate"], "recruits": recruits.set_axis(recruits.index - lag)}
    ).dropna()

    def draw(canvas: Canvas) -> None:
        canvas.line(pairs["ssb"], pairs["recruits"], Look("#dddddd"), width=0.8)
        periods = np.array_split(pairs.index.to_numpy(), min(_PERIODS, len(pairs)))
        for years, style in zip(periods, ramp([f"{x[0]}-{x[-1]}" for x in periods]), strict=True):
            canvas.points(pairs["ssb"][years], pairs["recruits"][years], style, size=6)
        if (curve := about.get("recruitment")) is not None:
            canvas.line(curve.index, curve, Look(GREY, "fitted median"))
        canvas.from_zero()
        canvas.axes.set_xlim(left=0)

    caption = (
        f"Each year class at age {lag} against the SSB that spawned it. Look for recruitment that falls at "
        "low SSB, and for periods that lie apart from the others."
    )
    panel = Panel("", f"SSB: {QUANTITIES['ssb'][1]}", "recruits, in the files' units", draw, 3.0)
    return Chart("Stock and recruitment", caption, [panel]) if len(pairs) else None


def fleets(context: ReportContext) -> Chart | None:
    about, main, expected = context.evidence("stock"), context.main, context.evidence("expected")
    if not (about and main and expected and (data := context.evidence("observed")) is not None):
        return None

    def one(column: str, canvas: Canvas) -> None:
        seen = data[column].dropna()
        trajectories(
            canvas, {look(main.engine): expected[main.engine][column].loc[seen.index[0] : seen.index[-1]]}
        )
        canvas.points(seen.index, seen, DATA, size=2.8)

    panels = [
        Panel(
            fleet if age == BIOMASS else f"{fleet}, age {age}",
            "year",
            "log catch" if fleet == "catch" else "log index",
            partial(one, column),
            1.8,
        )
        for column, (fleet, age) in zip(data, about["series"], strict=True)
        if data[column].notna().any()
    ]
    caption = (
        "The logs of the catches and indices, and what the fit expects of them, with a 95% band that "
        "leaves out observation error. Look for a survey that drifts away from the fit."
    )
    return Chart("The fit to each fleet", caption, panels, 3)


def opinions(context: ReportContext) -> Chart | None:
    if not ((found := context.part(SecondOpinions)) and found.methods):
        return None
    shown = [*engines_in_order(context)[:1], *found.methods, "truth"]
    sources = {look(name): found.trajectories[name] for name in shown if name in found.trajectories}
    caption = (
        "The classical methods with their defaults, over the stock model's band. They get no grade. Most "
        "take the catch as exact, so they part most in the last years, where the surveys decide."
    )
    return Chart("Second opinions", caption, quantity_panels(sources), 3)
