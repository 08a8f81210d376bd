"""What a report shows of catch advice. It follows the order of an ICES advice sheet."""

import math
from collections.abc import Iterator, Mapping
from functools import partial

import pandas as pd

from ssfilter.fisheries.catch_advice import display
from ssfilter.fisheries.catch_advice.result import Advice
from ssfilter.fisheries.catch_advice.rounding import amount_text
from ssfilter.fisheries.catch_advice.settings import BIOMASS_POINTS
from ssfilter.fisheries.msy.result import LABELS
from ssfilter.fisheries.report import stock_evidence
from ssfilter.fisheries.report.sections import ADVICE
from ssfilter.fisheries.report.stock_figures import QUANTITIES, WEIGHT_UNIT
from ssfilter.report.answers import Answer, Tone, listed
from ssfilter.report.canvas import Canvas, Chart, Panel
from ssfilter.report.context import ReportContext
from ssfilter.report.csv_tables import field_tables
from ssfilter.report.registry import CsvTables, FigureEntry, ReportEntry, register
from ssfilter.report.style import INK, NEGATIVE, PALE, POSITIVE, Style
from ssfilter.report.tables import MOST_ROWS, Table, page_table

_ESTIMATE, _FORECAST, _DISCARDS = Style(POSITIVE, "estimate"), Style(PALE, "forecast"), "#DDAA33"
#: As on ICES's graphs, a limit is dashed, a precautionary point dotted, and an MSY point solid.
_LINES: Mapping[str, tuple[str, tuple[float, ...]]] = {
    **dict.fromkeys(("fmsy", "msy_btrigger"), ("#EE7733", ())),
    **dict.fromkeys(("fpa", "bpa"), (INK, (1.5, 2.5))),
    **dict.fromkeys(("flim", "blim"), (NEGATIVE, (6, 3))),
}


def _status_sentence(advice: Advice) -> str:
    """In the last year that has F, and in the last that has SSB."""
    clauses = []
    for quantity, rows in advice.status.reset_index().groupby("quantity"):
        last = rows[rows["year"] == rows["year"].max()]
        sides = [f"{side} {listed(own['point'])}" for side, own in last.groupby("status", sort=False)]
        clauses.append(
            f"{'F' if quantity == 'fbar' else 'SSB'} in {rows['year'].max()} is {', but '.join(sides)}."
        )
    return " ".join(clauses)


def _answer(advice: Advice, context: ReportContext) -> Answer:
    tone: Tone = "doubtful" if math.isnan(advice.catch) else "plain"
    return Answer(
        advice._headline(), tone, [advice.basis, *filter(None, [_status_sentence(advice)]), advice.verdict]
    )


def _findings(advice: Advice, context: ReportContext) -> Iterator[str]:
    if context.result is not advice:
        yield f"{advice._headline()} {advice.verdict}"


def _options_caption(advice: Advice, intervals: bool) -> str:
    caption = f"{advice._headline()} {advice.basis} These are medians. Any 95% intervals are "
    caption += "under them." if intervals else "in the CSV file."
    caption += f" The change in SSB is from {advice.year}."
    if advice.options["risk"].notna().any():
        blim = amount_text(advice.reference_points["blim"])
        caption += f" The risk is that of an SSB below Blim, {blim}, in {advice.year + 1}."
    return caption


def _tables(advice: Advice, context: ReportContext) -> Iterator[Table]:
    table = partial(page_table, ADVICE)
    if len(advice.status):
        caption = "Capitals mark an F above its reference point, and an SSB below it."
        yield table("Status", caption, display.shown_status(advice.status, estimates=True))
    yield table("Assumptions", " ".join(advice.notes), display.shown_assumptions(advice.assumptions))
    # The columns of landings and discards leave no room for intervals.
    intervals = not display.has_discards(advice.options)
    options = display.shown_options(advice.options, advice.year, intervals)
    yield table(f"Catch options for {advice.year}", _options_caption(advice, intervals), options)
    if (by_fleet := display.shown_by_fleet(advice.options)) is not None:
        yield table(
            "The options by fleet", "The fleets' medians are scaled to add up to the whole.", by_fleet
        )
    if (by_year := display.shown_by_year(advice.by_year, advice.year, intervals)) is not None:
        yield table("Options over several years", "The risk is that of each year's own SSB.", by_year)
    if advice.engines is not None:
        caption = f"{advice.verdict} Each row is the advice that one engine's fit would give."
        yield table("The advice by each engine", caption, display.shown_engines(advice.engines))
    summary = advice.stock_summary.tail(MOST_ROWS)
    shown = display.rounded_table(summary, intervals=True)
    years = [
        f"{year} (forecast)" if is_later else str(year) for year, is_later in summary["is_forecast"].items()
    ]
    caption = "Estimates with their 95% intervals, and the reported catch. The CSV file has them unrounded."
    yield table("Summary of the assessment", caption, shown.set_axis(pd.Index(years, name="Year")))


def _standard_graphs(advice: Advice, context: ReportContext) -> Chart:
    summary, unit = advice.stock_summary, advice.unit or WEIGHT_UNIT
    fitted, later = summary[~summary["is_forecast"]], summary[summary["is_forecast"]]

    def finish(canvas: Canvas) -> None:
        canvas.whole_numbers(canvas.axes.xaxis)
        canvas.axes.set_xlim(summary.index[0] - 1, summary.index[-1] + 1)
        canvas.from_zero()

    def draw_catch(canvas: Canvas) -> None:
        has_discards = (summary["discards"] > 0).any()
        if has_discards:
            canvas.bars(summary.index, summary["catch"], Style(_DISCARDS, "discards"))
        landed = summary["landings" if has_discards else "catch"]
        canvas.bars(summary.index, landed, Style(POSITIVE, "landings" if has_discards else "reported catch"))
        finish(canvas)

    def draw_recruits(canvas: Canvas) -> None:
        for style, rows in ((Style("#6699CC", "estimated recruits"), fitted), (_FORECAST, later)):
            canvas.bars(rows.index, rows["recruits"], style)
        canvas.intervals(
            summary.index, summary["recruits_low"], summary["recruits_high"], Style(INK), 0.6, True
        )
        finish(canvas)

    def draw_against_points(name: str, canvas: Canvas) -> None:
        canvas.band(fitted.index, fitted[f"{name}_low"], fitted[f"{name}_high"], _ESTIMATE)
        canvas.line(fitted.index, fitted[name], _ESTIMATE)
        if later[name].notna().any():
            style = Style("#666666", "forecast")
            canvas.intervals(later.index, later[f"{name}_low"], later[f"{name}_high"], style, 0.8, True)
            canvas.points(later.index, later[name], style, size=5)
        for point, (colour, dashes) in _LINES.items():
            if point in advice.reference_points and (point in BIOMASS_POINTS) == (name == "ssb"):
                canvas.reference_line(
                    advice.reference_points[point], Style(colour, LABELS[point], dashes), width=1.4
                )
        finish(canvas)

    description, caption = context.evidence(stock_evidence.DESCRIPTION.name), "With 95% intervals."
    if description:
        ages = description["fbar_ages"]
        caption += (
            f" Recruits are of age {description['ages'][0]}, and F is the mean of ages {ages[0]}-{ages[-1]}."
        )
    panels = [
        Panel("Catches", "year", unit, draw_catch),
        Panel("Recruitment", "year", QUANTITIES["recruits"].unit, draw_recruits),
        Panel("Fishing pressure", "year", "F, per year", partial(draw_against_points, "fbar")),
        Panel("SSB", "year", unit, partial(draw_against_points, "ssb")),
    ]
    return Chart("Stock development over time", caption, panels)


def _csv_tables(advice: Advice, context: ReportContext) -> CsvTables:
    for name, table in field_tables(advice):
        yield name.removeprefix("stock_"), table
    if context.result is advice:  # an assessment's comes with its tables
        yield from stock_evidence.flr_csv(context)


register(
    ReportEntry(
        kind=Advice,
        order=250,
        title="Advice",
        answer=_answer,
        findings=_findings,
        findings_order=140,
        tables=_tables,
        figures=[FigureEntry("standard_graphs", ADVICE, _standard_graphs)],
        evidence=[stock_evidence.FLR_TABLE],
        csv_tables=_csv_tables,
        csv_prefix="advice_",
    )
)
# On its own page, the standard graphs are the stock's history.
register(
    ReportEntry(kind=Advice, when=lambda context: isinstance(context.result, Advice), hides_figures=["stock"])
)
