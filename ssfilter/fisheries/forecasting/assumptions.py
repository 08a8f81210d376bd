"""What a forecast assumes. `forecast` reads it from its arguments, and `advice` from its file."""

import numbers
from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from ssfilter.fisheries.assessment.chosen_years import among, in_words, take_years
from ssfilter.fisheries.assessment.fitted_stock import ModelledStock
from ssfilter.fisheries.config.settings import OWN_CURVE
from ssfilter.fisheries.data.by_age import Span, listed
from ssfilter.fisheries.forecasting.supplied_biology import Supplied, read_supplied
from ssfilter.fisheries.forecasting.targets import (
    KINDS_FOR_EACH_FUTURE,
    Scenario,
    Target,
    read_scenario,
)
from ssfilter.io.toml import Section
from ssfilter.results.coded_warnings import Code, CodedWarning

#: Where recruits come from.
MODEL, RESAMPLE, GEOMETRIC_MEAN = "model", "resample", "geometric-mean"
#: What meets a target.
EACH_FUTURE, MEDIAN = "each-future", "median"
#: The numbers of last years that are used, if none are chosen.
AVERAGE_YEARS, RECRUIT_YEARS = 5, 10
# Advice for the second year of two has this many between the data and it.
_MOST_INTERIM_YEARS = 2
# The next SSB is none of them, since each option's own fishing before spawning changes it.
_INTERIM_KINDS = (*KINDS_FOR_EACH_FUTURE, "landings")
_STATUS_QUO = Target("multiple", 1.0)


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    #: The first year in which the scenarios differ.
    advice_year: int
    #: A target for each year between the data and that.
    interim: Scenario
    met_by: str
    recruitment: str
    #: None with `MODEL`.
    recruit_years: pd.Index | None
    average_years: Span | int
    #: None leaves each future the selection of its own last fitted year.
    selection_years: pd.Index | None
    biology: tuple[Supplied, ...]
    noise: bool
    f_noise: bool
    warnings: tuple[CodedWarning, ...]

    @property
    def first_year(self) -> int:
        """The first that is fished to a target."""
        return self.advice_year - len(self.interim)


def first_forecast_year(stock: ModelledStock) -> int:
    """The first year without catch data, or the last fitted one if that is later."""
    return max(int(stock.years[-1]), int(stock.catch_years[-1]) + 1)


def _interim_count(section: Section, stock: ModelledStock, usual: int) -> int:
    """From the setting "year"."""
    first, year = first_forecast_year(stock), section.take("year")
    if year is None:
        return usual
    if isinstance(year, str) and year.strip().isdecimal():
        year = int(year)
    if not (isinstance(year, numbers.Integral) and 0 <= int(year) - first <= _MOST_INTERIM_YEARS):
        raise section.refuse(
            "year",
            f"must be from {first} to {first + _MOST_INTERIM_YEARS}, since the catch data end in "
            f"{stock.catch_years[-1]} and the fit in {stock.years[-1]}, and is {year!r}",
        )
    return int(year) - first


def _interim(
    section: Section, top: Section, stock: ModelledStock, met_by: str, warnings: list[CodedWarning]
) -> Scenario:
    given, first = section.take("interim", True), first_forecast_year(stock)
    if isinstance(given, bool):
        targets: Scenario = (_STATUS_QUO,) if given else ()
    else:
        targets = read_scenario(
            section, "interim", given, _INTERIM_KINDS if met_by == MEDIAN else KINDS_FOR_EACH_FUTURE
        )
    if len(targets) > _MOST_INTERIM_YEARS:
        raise section.refuse(
            "interim", f"lists {len(targets)} years, and at most {_MOST_INTERIM_YEARS} can be"
        )
    count = _interim_count(top, stock, len(targets))
    if count and not targets:
        raise section.refuse("interim", f"must say how {first} is fished, which is before {first + count}")
    if len(targets) > count and given is not True:
        text = f"The interim {targets[count]} is not used, since the options begin in {first + count}."
        warnings.append(CodedWarning(Code.UNUSED_SETTING, text))
    return tuple(targets[min(k, len(targets) - 1)] for k in range(count))


def _recruitment(section: Section, stock: ModelledStock, usual: str) -> tuple[str, pd.Index | None]:
    chosen = take_years(section, "recruit_years", stock)
    form = section.choice("recruitment", (MODEL, RESAMPLE, GEOMETRIC_MEAN), RESAMPLE if chosen else usual)
    if form != MODEL:
        return form, among(chosen or RECRUIT_YEARS, stock.years, stock.catch_years[-1])
    if chosen:
        raise section.refuse("recruit_years", f"has no use where recruitment is {MODEL!r}")
    return form, None


def read_assumptions(
    section: Section, top: Section, stock: ModelledStock, met_by: str, usual_recruitment: str = MODEL
) -> Assumptions:
    """`top` has the setting "year", and `section` has all the others."""
    warnings: list[CodedWarning] = []
    interim = _interim(section, top, stock, met_by, warnings)
    recruitment, recruit_years = _recruitment(section, stock, usual_recruitment)
    selection = take_years(section, "selection_years", stock)
    noise, f_noise = section.flag("noise", True), section.flag("f_noise", False)
    if f_noise and not noise:
        raise section.refuse("f_noise", "cannot be had in a run without noise")
    return Assumptions(
        advice_year=first_forecast_year(stock) + len(interim),
        interim=interim,
        met_by=met_by,
        recruitment=recruitment,
        recruit_years=recruit_years,
        average_years=take_years(section, "average_years", stock, AVERAGE_YEARS),
        selection_years=among(selection, stock.years, stock.catch_years[-1]) if selection else None,
        biology=read_supplied(section.section("biology"), stock),
        noise=noise,
        f_noise=f_noise,
        warnings=tuple(warnings),
    )


def recruitment_in_words(assumptions: Assumptions, stock: ModelledStock) -> str:
    """What later recruits are."""
    if assumptions.recruit_years is None:
        model = "subclass's own" if stock.settings.recruitment == OWN_CURVE else stock.settings.recruitment
        return f"{'drawn from' if assumptions.noise else 'expected by'} the {model} model"
    if assumptions.recruitment == RESAMPLE and assumptions.noise:
        return f"drawn from those of {listed(assumptions.recruit_years)}"
    return f"the geometric mean of those of {listed(assumptions.recruit_years)}"


def target_in_words(target: Target, stock: ModelledStock) -> str:
    """What an interim year is fished at."""
    if target.kind != "multiple":
        return str(target)
    return f"{'' if target.value == 1 else f'{target.value:.10g} times '}the F of {stock.years[-1]}"


def _fishing_sentences(assumptions: Assumptions, stock: ModelledStock) -> Iterator[str]:
    last_year, after_catch = stock.years[-1], stock.catch_years[-1] + 1
    if after_catch < assumptions.first_year:
        gap = f"From {after_catch} until {assumptions.first_year}"
        yield f"{gap} there are no catch data, and F is the fit's own estimate."
    for year, target in enumerate(assumptions.interim, assumptions.first_year):
        yield f"{year} is fished at {target_in_words(target, stock)}."
    if assumptions.selection_years is None:
        years = str(last_year)
        yield f"Selection, and the F that a multiple applies to, are those of {years}."
    else:
        years = listed(assumptions.selection_years)
        yield f"Selection is the mean of {years}. A multiple applies to the F of {last_year}."
    if len(stock.settings.fishing_fleets) > 1:
        yield f"Every fleet's F is scaled by the same factor, so each keeps its share of {years}."
    if assumptions.f_noise:
        yield "F goes on with the fitted process's noise, before it is scaled to a target."
    if assumptions.met_by == MEDIAN and assumptions.noise:
        yield "Every future's F is scaled by one factor, so that the median meets the target."


def _biology_sentences(assumptions: Assumptions, stock: ModelledStock, own_values: str) -> Iterator[str]:
    if assumptions.biology:
        supplied = (
            f"{x.table.replace('_', ' ')} {'from' if x.is_lasting else 'in'} {x.year}"
            for x in assumptions.biology
        )
        yield f"As supplied: {'; '.join(supplied)}."
    if own_values:
        yield f"The stock's own tables give {own_values}{', unless supplied' if assumptions.biology else ''}."
    if processes := list(dict.fromkeys(x.kind.replace("_", " ") for x in stock.settings.processes)):
        yield f"The fitted process carries on for the {' and the '.join(processes)}."
    subject = "Other biology" if processes or own_values or assumptions.biology else "Biology"
    yield f"{subject} is the mean of {in_words(assumptions.average_years)}."


def assumption_sentences(assumptions: Assumptions, stock: ModelledStock, own_values: str) -> Iterator[str]:
    """`own_values` says which of the stock's tables reach into the forecast."""
    yield from _fishing_sentences(assumptions, stock)
    is_constant = assumptions.recruitment == GEOMETRIC_MEAN and assumptions.noise
    yield (
        f"Recruits after {stock.years[-1]} are {recruitment_in_words(assumptions, stock)}"
        + (", in every future, so the intervals and risks leave out their variation." if is_constant else ".")
    )
    yield from _biology_sentences(assumptions, stock, own_values)
    if not assumptions.noise:
        yield (
            "There is one future, from the estimates and without noise, so there are no intervals or risks. "
            "Its catch and SSB are usually below the medians of futures with noise."
        )
