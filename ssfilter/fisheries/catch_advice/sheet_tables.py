"""The tables of an advice sheet: its options, its assumptions, the stock's summary and its status."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.fisheries.assessment.reported_catch import caught_at_age, reported_by_year
from ssfilter.fisheries.assessment.tables import stock_tables
from ssfilter.fisheries.catch_advice.settings import BIOMASS_POINTS, AdviceSettings
from ssfilter.fisheries.columns import columns
from ssfilter.fisheries.forecasting.assumptions import (
    Assumptions,
    first_forecast_year,
    recruitment_in_words,
    target_in_words,
)
from ssfilter.fisheries.forecasting.catch_options import catch_options
from ssfilter.fisheries.msy.result import LABELS

#: What is forecast for all fleets together, and for each of several.
FISHERY = ("catch", "landings", "fbar", "fbar_landings")
_OPTION_COLUMNS = (
    *("catch", "catch_low", "catch_high", "landings", "discards", "fbar", "fbar_landings", "fbar_discards"),
    *("ssb", "ssb_low", "ssb_high", "ssb_change", "advice_change", "tac_change", "risk", "feasible"),
)
_STATUS_POINTS = ("fmsy", "fpa", "flim", *BIOMASS_POINTS)
_STATUS_YEARS = 3
# Discards below this share of the catch are rounding error.
_ROUNDING = 1e-9


def with_discards(by_year: pd.DataFrame, fleets: Sequence[str]) -> pd.DataFrame:
    """A forecast's table with discards, and with parts that add up. Medians do not, so they are made to.

    The discards are the catch less the landings, and the fleets' medians are scaled to the median of all.
    """
    table = by_year.drop(
        columns=[x + end for name in FISHERY for x in columns(name, fleets) for end in ("_low", "_high")]
    )
    for name in FISHERY if fleets else ():
        parts = table[columns(name, fleets)]
        total = parts.sum(axis=1, skipna=False)
        table[parts.columns] = parts.mul((table[name] / total).where(total != 0, 1.0), axis=0)
    for suffix in ("", *(f"[{fleet}]" for fleet in fleets)):
        for name, whole, landed in (
            ("discards", "catch", "landings"),
            ("fbar_discards", "fbar", "fbar_landings"),
        ):
            rest = table[whole + suffix] - table[landed + suffix]
            table[name + suffix] = rest.mask(abs(rest) < _ROUNDING * table[whole + suffix], 0.0)
    return table


def options_table(by_year: pd.DataFrame, settings: AdviceSettings) -> pd.DataFrame:
    """`Advice.options`, from its `by_year`."""
    year = settings.assumptions.advice_year
    options, during = catch_options(by_year, year), pd.DataFrame(by_year.xs(year, level="year"))
    for name, previous in (
        ("advice_change", settings.previous_advice),
        ("tac_change", settings.previous_tac),
    ):
        options[name] = options["catch"] / (previous or np.nan) - 1
    by_fleet = [name for name in during.columns if name.endswith("]")]
    return (
        options.combine_first(during).loc[options.index, [*_OPTION_COLUMNS, *by_fleet]].rename_axis("option")
    )


def estimated_ssb(stock: FittedStock, year: int) -> float | None:
    """The fit's SSB. None after the fit, or if the forecast's fishing before spawning changes it."""
    if year not in stock.years:
        return None
    is_changed = (
        year >= first_forecast_year(stock) and stock.biology("f_before_spawning", pd.Index([year])).any()
    )
    return None if is_changed else float(stock.fit.derived["ssb"]["estimate"][year])


def summary_table(stock: FittedStock, forecast: pd.DataFrame) -> pd.DataFrame:
    """`Advice.stock_summary`. `forecast` is one option's table by year, until the advice year."""
    tables, last_catch_year, parts = stock_tables(stock), stock.catch_years[-1], []
    for name in ("recruits", "ssb", "total_biomass", "fbar"):
        part = getattr(tables, name)[["estimate", "low", "high"]]
        part = part.set_axis([name, f"{name}_low", f"{name}_high"], axis=1)
        parts.append(part.loc[:last_catch_year] if name == "fbar" else part)
    parts.append(reported_by_year(stock, caught_at_age(stock), tables.catch["reported"]))
    summary = pd.concat(parts, axis=1).assign(estimated_catch=tables.catch["estimate"])
    later = forecast.loc[stock.years[-1] + 1 :].filter(regex="^(recruits|ssb)")
    both = pd.concat([summary.assign(is_forecast=False), later.assign(is_forecast=True)])
    return both.astype({"is_forecast": bool}).rename_axis("year")


def status_table(
    stock: FittedStock, summary: pd.DataFrame, forecast: pd.DataFrame, points: Mapping[str, float]
) -> pd.DataFrame:
    """`Advice.status`. Its last SSB is that of the forecast's first year, as the advice rule reads it."""
    last, rows = first_forecast_year(stock), []
    known = summary.loc[:last, ["fbar", "ssb"]]
    known.loc[last, "ssb"] = estimated_ssb(stock, last) or forecast["ssb"][last]
    for name in (name for name in _STATUS_POINTS if name in points):
        quantity = "ssb" if name in BIOMASS_POINTS else "fbar"
        for year, estimate in known[quantity].dropna().tail(_STATUS_YEARS).items():
            # An SSB at its point is counted as above it, and an F at its point as below.
            is_good = estimate >= points[name] if quantity == "ssb" else estimate <= points[name]
            status = "above" if is_good == (quantity == "ssb") else "below"
            rows.append((LABELS[name], year, quantity, estimate, points[name], status, is_good))
    names = ["point", "year", "quantity", "estimate", "value", "status", "is_within_limit"]
    return pd.DataFrame(rows, columns=names).set_index(["point", "year"])


def _assumed_values(
    stock: FittedStock, assumptions: Assumptions, summary: pd.DataFrame, forecast: pd.DataFrame
) -> Iterator[tuple[str, int, float, str]]:
    year, last_year = assumptions.advice_year, int(stock.years[-1])
    estimated = "Estimated by the assessment"
    for before, target in enumerate(assumptions.interim, assumptions.first_year):
        parts = ["landings", "discards"] if forecast["discards"][before] else []
        for name in ("fbar", "catch", *parts):
            yield name, before, forecast[name][before], f"Fished at {target_in_words(target, stock)}"
    if not assumptions.interim and year - 1 in stock.catch_years:
        yield "fbar", year - 1, summary["fbar"][year - 1], estimated
        yield "catch", year - 1, summary["catch"][year - 1], "Reported, and used in the assessment"
    if (ssb := estimated_ssb(stock, year)) is None:
        yield "ssb", year, forecast["ssb"][year], "The median of the forecast"
    else:
        yield "ssb", year, ssb, estimated
    yield "recruits", last_year, summary["recruits"][last_year], estimated
    source = recruitment_in_words(assumptions, stock)
    for later in range(last_year + 1, year + 2):
        yield "recruits", later, forecast["recruits"][later], source[0].upper() + source[1:]


def assumptions_table(
    stock: FittedStock, assumptions: Assumptions, summary: pd.DataFrame, forecast: pd.DataFrame
) -> pd.DataFrame:
    """`Advice.assumptions`. `forecast` is one option's table by year."""
    rows = list(_assumed_values(stock, assumptions, summary, forecast))
    return pd.DataFrame(rows, columns=["quantity", "year", "value", "basis"]).set_index(["quantity", "year"])
