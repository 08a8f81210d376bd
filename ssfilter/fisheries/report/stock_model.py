"""What a report shows of a fitted stock model, of its tables, and of a whole assessment."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

from ssfilter.comparison.result import Comparison
from ssfilter.fisheries.assessment.assess import StockAssessment
from ssfilter.fisheries.assessment.tables import StockTables
from ssfilter.fisheries.data.by_age import BIOMASS
from ssfilter.fisheries.data.catch_fleets import CATCH
from ssfilter.fisheries.parts.components import ComponentSurvey
from ssfilter.fisheries.parts.tags import Recaptures
from ssfilter.fisheries.report import stock_evidence
from ssfilter.fisheries.report.sections import STOCK
from ssfilter.fisheries.report.stock_figures import (
    QUANTITIES,
    WEIGHT_UNIT,
    fit_style,
    history_chart,
    quantity_panels,
    recruitment_chart,
    selection_chart,
)
from ssfilter.fisheries.report.tables import last_year_finding, last_years_table, stock_csv_tables
from ssfilter.inference.fit_result import Fit
from ssfilter.report import sections
from ssfilter.report.answers import Answer
from ssfilter.report.canvas import Canvas, Chart, Panel
from ssfilter.report.context import FIT_KINDS, ReportContext
from ssfilter.report.general import fit_answers, fits, series_figures
from ssfilter.report.marks import trajectories
from ssfilter.report.registry import CsvTables, FigureEntry, Heading, ReportEntry, register
from ssfilter.report.style import DATA, INK, TRUTH, Style
from ssfilter.report.tables import Table


def _description(context: ReportContext) -> dict[str, Any]:
    return context.evidence(stock_evidence.DESCRIPTION.name)


def _describe_model(result: Fit | Comparison, context: ReportContext) -> Heading:
    return Heading(_description(context)["name"], fits.describe_model(result, context).subtitle)


def _findings(result: Fit | Comparison, context: ReportContext) -> Iterator[str]:
    if context.main:
        yield last_year_finding(context.main.derived)


def _draw_catch(sources: dict[Style, pd.DataFrame], reported: pd.Series, canvas: Canvas) -> None:
    trajectories(canvas, sources)
    canvas.points(reported.index, reported, Style(INK, "reported catch"), size=3)
    canvas.from_zero()


def _history(result: Fit | Comparison, context: ReportContext) -> Chart | None:
    if not context.main:
        return None
    stock = _description(context)
    # Only a simulated stock has a truth.
    truth = {}
    if stock["truth"] is not None:
        truth = {name: column.to_frame("estimate") for name, column in stock["truth"].items()}
    sources = {fit_style(fit): fit.derived for fit in context.converged_main_first.values()}
    if QUANTITIES.keys() <= truth.keys():
        sources[TRUTH] = truth
    panels = quantity_panels(sources, outlines=True)
    if tables := stock_evidence.stock_tables(context):
        catches = {fit_style(context.main): tables.catch}
        if "catch" in truth:
            catches[TRUTH] = truth["catch"]
        panels.append(
            Panel("Catch", "year", WEIGHT_UNIT, partial(_draw_catch, catches, tables.catch["reported"]))
        )
    caption = " Engines that agree lie on top of one another." if len(context.converged) > 1 else ""
    fbar_ages = stock["fbar_ages"]
    caption += (
        f" Fbar is over ages {fbar_ages[0]}-{fbar_ages[-1]}, and recruits are of age {stock['ages'][0]}."
    )
    return history_chart(panels, caption)


def _selection(result: Fit | Comparison, context: ReportContext) -> Chart | None:
    tables = stock_evidence.stock_tables(context)
    if not (context.main and tables):
        return None
    f = tables.fishing_mortality["estimate"].unstack()
    return selection_chart(f, context.main.derived["fbar"]["estimate"])


def _recruitment(result: Fit | Comparison, context: ReportContext) -> Chart | None:
    main, stock = context.main, _description(context)
    if not main or not (stock_evidence.stock_tables(context) or main is context.result):
        return None
    return recruitment_chart(main.derived, stock["ages"][0], stock["recruitment"])


def _fleets(result: Fit | Comparison, context: ReportContext) -> Chart | None:
    main, fitted_values = context.main, context.evidence(stock_evidence.FITTED_VALUES.name)
    if not (main and fitted_values):
        return None
    data = context.evidence(stock_evidence.OBSERVED.name)
    if data is None:
        return None

    def draw(column: str, canvas: Canvas) -> None:
        seen = data[column].dropna()
        fitted = fitted_values[main.engine][column].loc[seen.index[0] : seen.index[-1]]
        trajectories(canvas, {fit_style(main): fitted})
        canvas.points(seen.index, seen, DATA, size=2.8)

    def draw_tags(columns: list[str], canvas: Canvas) -> None:
        expected = pd.DataFrame({name: fitted_values[main.engine][name]["estimate"] for name in columns})
        seen = data[columns].dropna(how="all")
        sums = expected.where(data[columns].notna()).sum(axis=1)[seen.index]
        canvas.line(canvas.over_time(seen.index).x, sums, fit_style(main))
        canvas.points(seen.index, seen.sum(axis=1), DATA, size=2.8)

    stock, panels, of_tags = _description(context), [], []
    for column, (fleet, age) in zip(data, stock["series"], strict=True):
        # Results that were saved without units have only the one catch and indices.
        unit = stock.get("units", {}).get(fleet, "log catch" if fleet == CATCH else "log index")
        if unit == Recaptures.unit:
            of_tags.append(column)
        elif data[column].notna().any():
            name = (
                fleet
                if age == BIOMASS
                else f"{fleet}, {'period' if unit == ComponentSurvey.unit else 'age'} {age}"
            )
            panels.append(Panel(name, "year", unit, partial(draw, column), height=1.8))
    if of_tags:
        panels.append(
            Panel(
                "tags, of all ages", "year of release", "recaptures", partial(draw_tags, of_tags), height=1.8
            )
        )
    caption = (
        "The logs of the catches and indices, and what the fit expects of them, with a 95% band that "
        "leaves out observation error. Look for a survey that drifts away from the fit."
    )
    return Chart("The fit to each fleet", caption, panels, columns=3)


def _last_years(tables: StockTables, context: ReportContext) -> Iterator[Table]:
    yield last_years_table({name: getattr(tables, name) for name in ("recruits", "ssb", "fbar", "catch")})


def _csv_tables(tables: StockTables, context: ReportContext) -> CsvTables:
    yield from stock_csv_tables(tables, context)
    yield from stock_evidence.flr_csv(context)


def _assessment_answer(assessment: StockAssessment, context: ReportContext) -> Answer:
    return fit_answers.comparison_answer(assessment.comparison, context)


# Every saved fit has these two. For a model that is not a stock's, they are None.
register(ReportEntry(kind=FIT_KINDS, order=0, evidence=[stock_evidence.DESCRIPTION, stock_evidence.TABLES]))
register(
    ReportEntry(
        kind=FIT_KINDS,
        when=stock_evidence.is_stock_model,
        order=150,
        describe_model=_describe_model,
        findings=_findings,
        # A stock's data, numbers and F have better figures of their own.
        hides_figures=["observations", "states", "derived"],
        figures=[
            FigureEntry("stock", STOCK, _history),
            FigureEntry("selection", STOCK, _selection),
            FigureEntry("recruitment", STOCK, _recruitment),
            FigureEntry("states", sections.STATES, series_figures.states, on_page=False),
            FigureEntry("fleets", sections.FIT_TO_DATA, _fleets),
        ],
        evidence=[stock_evidence.OBSERVED, stock_evidence.FITTED_VALUES, stock_evidence.RESIDUALS],
    )
)
register(
    ReportEntry(
        kind=StockTables,
        order=200,
        title="Stock tables",
        tables=_last_years,
        evidence=[stock_evidence.FLR_TABLE],
        csv_tables=_csv_tables,
    )
)
register(
    ReportEntry(kind=StockAssessment, title="Stock assessment", answer=_assessment_answer, shows_fits=True)
)
