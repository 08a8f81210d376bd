"""What a report shows of a series' forecast."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from ssfilter.diagnostics.forecasts import Forecast
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.report import sections
from ssfilter.report.canvas import Canvas, Chart, Panel, TimeAxis
from ssfilter.report.context import Evidence, ReportContext
from ssfilter.report.csv_tables import stacked
from ssfilter.report.general.fit_evidence import observed_columns
from ssfilter.report.registry import CsvTables, FigureEntry, ReportEntry, register
from ssfilter.report.style import DATA, GREY, POSITIVE, Style
from ssfilter.report.tables import Table, interval_cell, number_text, page_table
from ssfilter.results import text

# The past that is drawn is this many times as long as the forecast, and at least this many rows.
_PAST_PER_STEP, _LEAST_PAST = 4, 60
_AHEAD, _FITTED = Style(POSITIVE, "forecast"), Style(GREY, "fitted")


def _recent(table: pd.DataFrame, ahead: pd.Index) -> pd.DataFrame:
    if table.index.nlevels == 1:
        return table.tail(max(_PAST_PER_STEP * len(ahead), _LEAST_PAST))
    return table.groupby(level=list(range(table.index.nlevels - 1)), sort=False).tail(_LEAST_PAST)


def _times(forecast: Forecast) -> pd.Index:
    return next(iter(forecast.observations.values())).index


def _recent_data(context: ReportContext, fitted: FittedModel) -> pd.DataFrame | None:
    forecast = context.part(Forecast)
    return _recent(observed_columns(fitted), _times(forecast)) if forecast else None


def _draw(past: pd.DataFrame | None, ahead: pd.DataFrame, canvas: Canvas) -> None:
    """`past` has estimates with their intervals, or only the column "observed"."""
    both = pd.concat([*([] if past is None else [past]), ahead.add_prefix("ahead ")])
    if isinstance(both.index, pd.MultiIndex):  # each group's future follows its own past
        both = both.iloc[np.argsort(pd.factorize(both.index.droplevel(-1))[0], kind="stable")]
    times = canvas.over_time(both.index)
    for prefix, style in (("", _FITTED), ("ahead ", _AHEAD)):
        if f"{prefix}estimate" in both:
            estimate, low, high = (times.with_gaps(both[prefix + x]) for x in ("estimate", "low", "high"))
            canvas.band(times.x, low, high, style)
            canvas.line(times.x, estimate, style)
            if not np.isfinite(np.diff(estimate)).any():  # a band needs two steps
                canvas.intervals(times.x, low, high, style, vertical=True)
                canvas.points(times.x, estimate, style)
    if "observed" in both:
        canvas.line(times.x, times.with_gaps(both["observed"]), Style(GREY), width=0.6)
        canvas.points(times.x, times.with_gaps(both["observed"]), DATA)


def _observations(forecast: Forecast, context: ReportContext) -> Chart:
    data, label, panels = context.evidence(RECENT_DATA.name), TimeAxis.label(_times(forecast)), []
    for name, ahead in forecast.observations.items():
        past = None if data is None else data[str(name)].to_frame("observed")
        panels.append(Panel(str(name), label, "in the data's units", partial(_draw, past, ahead)))
    caption = (
        f"The last data, and the median of what will be observed. The {100 * forecast.level:g}% band "
        "includes the observations' own errors and the parameters' uncertainty, and takes the model as true."
    )
    return Chart("The forecast", caption, panels, columns=1 if len(panels) < 4 else 2)


def _quantities(forecast: Forecast, context: ReportContext) -> Chart:
    field, times, panels = "derived" if forecast.derived else "states", _times(forecast), []
    for name, ahead in getattr(forecast, field).items():
        past = _recent(getattr(context.main, field)[name], times) if context.main else None
        panels.append(Panel(name, TimeAxis.label(times), "in the model's units", partial(_draw, past, ahead)))
    caption = f"The fitted values with 95% bands, and their forecasts with {100 * forecast.level:g}% bands."
    return Chart("What lies behind it", caption, panels, columns=1 if len(panels) < 3 else 2)


def _findings(forecast: Forecast, context: ReportContext) -> Iterator[str]:
    name, table = next(iter(forecast.observations.items()))
    estimate, low, high = (number_text(table[column].iloc[-1], 4) for column in ("estimate", "low", "high"))
    yield (
        f"For {text.place_in(table.index, len(table) - 1)}, the forecast of {name} is {estimate}, with a "
        f"{100 * forecast.level:g}% interval from {low} to {high}."
    )


def _tables(forecast: Forecast, context: ReportContext) -> Iterator[Table]:
    caption = f"Medians from the {forecast.source}, with {100 * forecast.level:g}% intervals."
    for title, tables in (("observations", forecast.observations), ("derived quantities", forecast.derived)):
        if cells := {name: table.apply(interval_cell, axis=1) for name, table in tables.items()}:
            yield page_table(sections.FORECAST, f"Forecast {title}", caption, pd.DataFrame(cells))


def _csv_tables(forecast: Forecast, context: ReportContext) -> CsvTables:
    for name in ("observations", "derived", "states", "probabilities"):
        if tables := getattr(forecast, name):
            yield f"forecast_{name}", stacked(tables, ["quantity"])


RECENT_DATA = Evidence("recent data", "the last data", _recent_data, only_with_fits=False)
register(
    ReportEntry(
        kind=Forecast,
        order=600,
        title="A forecast",
        findings=_findings,
        tables=_tables,
        csv_tables=_csv_tables,
        figures=[
            FigureEntry("forecast", sections.FORECAST, _observations),
            FigureEntry("forecast_states", sections.FORECAST, _quantities),
        ],
        evidence=[RECENT_DATA],
    )
)
