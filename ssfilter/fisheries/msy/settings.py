"""The arguments of `reference_points`, checked."""

import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ssfilter.errors import check_count, choices
from ssfilter.fisheries.assessment.chosen_years import among, take_years
from ssfilter.fisheries.assessment.fitted_stock import ModelledStock
from ssfilter.fisheries.config.settings import RANDOM_WALK
from ssfilter.fisheries.data.by_age import Span
from ssfilter.fisheries.forecasting.targets import is_list
from ssfilter.fisheries.msy.recruitment_curves import CURVES, MIXTURE, MODEL
from ssfilter.io.toml import Section

BREAKPOINT, LOWEST = "breakpoint", "lowest"
#: ICES's defaults: for the years of biology and selection, and for the advice error.
USUAL_YEARS, ADVICE_SD, ADVICE_AUTOCORRELATION = 10, 0.212, 0.423
RUNS = 2000


@dataclass(frozen=True, kw_only=True)
class MsySettings:
    """See `reference_points` for each."""

    average_years: Span
    selection_years: pd.Index
    recruit_years: pd.Index
    yield_as: str
    curves: tuple[str, ...]
    blim: str | float
    ssb_sd: float | None
    advice_sd: float
    advice_autocorrelation: float
    recruit_autocorrelation: bool
    noise: bool
    runs: int


def _curves(section: Section, stock: ModelledStock, noise: bool) -> tuple[str, ...]:
    has_own, given = stock.settings.recruitment != RANDOM_WALK, section.take("curves")
    if given is None:
        return (MODEL,) if has_own and not noise else MIXTURE
    names = [re.sub("[ _]", "-", str(x).strip().lower()) for x in (given if is_list(given) else [given])]
    for name in names or [""]:
        if name not in CURVES:
            raise section.refuse("curves", f"cannot have {name!r}. {choices(name, CURVES).removesuffix('.')}")
    if MODEL in names and (len(set(names)) > 1 or not has_own):
        raise section.refuse("curves", f"can have {MODEL!r} only alone, and where that is no random walk")
    return tuple(name for name in CURVES if name in names)


def read_settings(stock: ModelledStock, arguments: Mapping[str, Any]) -> MsySettings:
    """One that is absent has its default."""
    section, last_year = Section.of_arguments("The reference points", arguments), stock.catch_years[-1]

    def years(name: str, usual: int) -> pd.Index:
        return among(take_years(section, name, stock, usual), stock.years, last_year)

    noise, is_number = section.flag("noise", True), isinstance(section.take("blim"), numbers.Real)
    check_count("runs", runs := section.take("runs", RUNS), 100, 10_000)
    averaged = years("average_years", USUAL_YEARS)
    return MsySettings(
        average_years=(averaged[0], averaged[-1]),
        selection_years=years("selection_years", USUAL_YEARS),
        recruit_years=years("recruit_years", len(stock.years)),
        yield_as=section.choice("yield_as", ("catch", "landings"), "catch"),
        curves=_curves(section, stock, noise),
        blim=section.number("blim")
        if is_number
        else section.choice("blim", (BREAKPOINT, LOWEST), BREAKPOINT),
        ssb_sd=section.number("ssb_sd", most=3, can_be_zero=True),
        advice_sd=section.number("advice_sd", ADVICE_SD, most=3, can_be_zero=True),
        advice_autocorrelation=section.number(
            "advice_autocorrelation", ADVICE_AUTOCORRELATION, most=1, can_be_zero=True
        ),
        recruit_autocorrelation=section.flag("recruit_autocorrelation", True),
        noise=noise,
        runs=runs if noise else 1,
    )
