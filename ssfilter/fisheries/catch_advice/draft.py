"""A first advice.toml for a stock, with every setting spelt out and explained."""

import textwrap
from collections.abc import Iterator

from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.fisheries.assessment.tables import stock_tables
from ssfilter.fisheries.catch_advice.rounding import rate_text
from ssfilter.fisheries.catch_advice.settings import BIOMASS_POINTS, F_POINTS, FORMAT, read_advice_settings
from ssfilter.fisheries.data.by_age import listed
from ssfilter.fisheries.forecasting.assumptions import AVERAGE_YEARS, RECRUIT_YEARS
from ssfilter.fisheries.msy.reference_points import simulated_for_advice
from ssfilter.inference.fit_result import Fit
from ssfilter.results.text import WIDTH, printable


def _comment(sentence: str) -> str:
    return textwrap.fill(printable(sentence), WIDTH, initial_indent="# ", subsequent_indent="# ")


def _weight(value: float) -> str:
    return f"{float(f'{value:.3g}'):.15g}"


def _reference_points(fit: Fit) -> Iterator[str]:
    simulated = simulated_for_advice(fit, seed=0)
    yield _comment(
        "These were simulated from this fit, as by `ssfilter reference-points --yield landings`. Put the "
        "agreed points in their place. One that is left out has no option."
    )
    yield from (_comment(f"Warning: {warning}") for warning in simulated.warnings)
    for name in (*F_POINTS, *BIOMASS_POINTS):
        as_text = _weight if name in BIOMASS_POINTS else rate_text
        is_known = name in simulated.for_advice
        yield f"{name} = {as_text(simulated.for_advice[name])}" if is_known else f"# {name} ="


def draft_advice(fit: Fit) -> str:
    """The text of the file."""
    stock = FittedStock(fit, "a draft of advice.toml")
    assumptions, catch_years = read_advice_settings(stock, "none").assumptions, stock.catch_years
    recruit_years = (
        f'recruit_years = "{listed(stock.years[stock.years <= catch_years[-1]][-RECRUIT_YEARS:])}"'
    )
    points, year = "\n".join(_reference_points(fit)), assumptions.advice_year
    weights = stock.biology("stock_weight", stock.years[-1:])[0]
    catch = _weight(stock_tables(stock).catch["estimate"].iloc[-1])
    return f"""\
format = {FORMAT}

# The catch data end in {catch_years[-1]}, so {year - 1} is an interim year. For none, write {year - 1} here.
year = {year}
# unit = "tonnes"
# For the options' changes, in the units of the stock's files.
# previous_advice = {catch}
# previous_tac = {catch}

[reference_points]
{points}

[assumptions]
# How an interim year is fished, as a target like those below. By default it is at the last F.
# interim = {{ catch = {catch} }}
# "resample", "geometric-mean", or "model", which takes no years.
recruitment = "{assumptions.recruitment}"
{"# " if assumptions.recruit_years is None else ""}{recruit_years}
# For weights, maturity and natural mortality, in years that the stock's files lack.
average_years = "{listed(stock.years[-AVERAGE_YEARS:])}"
# Without this, each future keeps its own last selection.
# selection_years = "{listed(stock.years[stock.years <= catch_years[-1]][-3:])}"
# Whose SSB is set against MSY Btrigger: "advice-year" or "year-before".
trigger_ssb = "advice-year"
noise = true
f_noise = false

# Future values by age: for all years, or under each year.
[assumptions.biology]
# stock_weight = [{", ".join(map(_weight, weights))}]
# natural_mortality.{year} = {_weight(stock.biology("natural_mortality", stock.years[-1:]).mean())}

# These follow the standard options. A target is f, multiple (of the last F), catch, landings or next_ssb.
[options]
# "Same catch" = {{ catch = {catch} }}
# "In steps" = {{ multiple = [0.9, 0.8, 0.7] }}
# "Catch, then F" = [{{ catch = {catch} }}, {{ f = 0.2 }}]
"""
