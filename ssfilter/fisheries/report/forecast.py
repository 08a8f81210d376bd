"""What a report shows of a stock's forecast."""

import math
from collections.abc import Iterator

import pandas as pd

from ssfilter.fisheries.forecasting.catch_options import StockForecast
from ssfilter.fisheries.report.sections import FORECAST
from ssfilter.fisheries.report.stock_figures import WEIGHT_UNIT, fit_style
from ssfilter.fisheries.report.tables import rounded, stock_table
from ssfilter.report.canvas import Canvas, Chart, Panel
from ssfilter.report.context import ReportContext
from ssfilter.report.marks import offsets_in_row, rows_height, trajectories
from ssfilter.report.registry import FigureEntry, ReportEntry, register
from ssfilter.report.style import NEGATIVE, Style, ordered_styles
from ssfilter.report.tables import Table, interval_cell, number_text

_USUAL_RISK = 0.05
#: How many fitted years are drawn before the forecast.
_YEARS_BEFORE = 10


def _findings(forecast: StockForecast, context: ReportContext) -> Iterator[str]:
    if forecast.options["risk"].isna().all():
        yield f"There are {len(forecast.options)} scenario(s) for {forecast.advice_year}, and no risks."
        return
    safe = (forecast.options["risk"] <= _USUAL_RISK).sum()
    yield (
        f"In {safe} of {len(forecast.options)} scenarios, the risk that SSB is below "
        f"{rounded(forecast.limit)} in {forecast.advice_year + 1} is within {_USUAL_RISK:.0%}."
    )


def _tables(forecast: StockForecast, context: ReportContext) -> Iterator[Table]:
    options = forecast.options
    shown = options[["fbar"]].rename_axis("scenario")
    for name, year in (("catch", forecast.advice_year), ("ssb", forecast.advice_year + 1)):
        columns = options[[name, f"{name}_low", f"{name}_high"]].set_axis(["estimate", "low", "high"], axis=1)
        shown[f"{name}_{year}"] = columns.apply(interval_cell, axis=1)
    for name in options.columns[options.columns.str.startswith("catch[")]:
        shown[name] = options[name].map(rounded)
    shown["ssb_change"] = options["ssb_change"].map("{:+.0%}".format, na_action="ignore")
    shown["risk"] = options["risk"].map("{:.1%}".format, na_action="ignore")
    if options["shortfall"].any():
        shown["catch not supplied"] = options["shortfall"].map("{:.1%}".format)
    caption = f"Medians and 95% intervals. The risk is that of an SSB below {number_text(forecast.limit)}."
    yield stock_table(FORECAST, "Catch options", " ".join([caption, *forecast.assumptions]), shown)


def _ssb_and_risks(forecast: StockForecast, context: ReportContext) -> Chart:
    options = forecast.options.sort_values("fbar")
    styles = ordered_styles(list(options.index))

    def draw_ssb(canvas: Canvas) -> None:
        if main := context.main:
            trajectories(canvas, {fit_style(main): main.derived["ssb"].tail(_YEARS_BEFORE)})
        for offset, style in zip(offsets_in_row(len(styles)), styles, strict=True):
            own = pd.DataFrame(forecast.by_year.xs(style.label, level="scenario"))
            canvas.line(own.index, own["ssb"], style, width=1.3)
            last = own.tail(1)
            canvas.intervals(
                last.index + 0.6 + offset, last["ssb_low"], last["ssb_high"], style, vertical=True
            )
        canvas.reference_line(forecast.limit, Style(NEGATIVE, "limit", (4, 2)))
        canvas.whole_numbers(canvas.axes.xaxis)
        canvas.from_zero()

    def draw_risks(canvas: Canvas) -> None:
        for row, (style, risk) in enumerate(zip(styles, 100 * options["risk"], strict=True)):
            if math.isnan(risk):
                continue
            canvas.intervals([row], [0], [risk], style, width=8)
            canvas.axes.annotate(f"{risk:.1f}%", (risk, row), (4, 0), textcoords="offset points", va="center")
        canvas.name_rows(list(options.index))
        canvas.axes.set_xlim(0, max(130 * options["risk"].max(), 10))

    year, height = forecast.advice_year + 1, max(rows_height(len(options), 1), 2.8)
    caption = (
        "Median SSB under each scenario, with its last 95% interval beside it, and the chance that SSB is "
        f"below the limit in {year}. Look for the highest catch whose risk is acceptable; "
        f"{_USUAL_RISK:.0%} is usual."
    )
    panels = [Panel("SSB", "year", WEIGHT_UNIT, draw_ssb, height)]
    if options["risk"].notna().any():
        panels.append(Panel("Risk", f"% of futures below the limit in {year}", "", draw_risks, height))
    return Chart("The forecast and its risks", caption, panels)


register(
    ReportEntry(
        kind=StockForecast,
        order=300,
        title="Forecast",
        findings=_findings,
        tables=_tables,
        figures=[FigureEntry("forecast", FORECAST, _ssb_and_risks)],
        csv_prefix="forecast_",
    )
)
