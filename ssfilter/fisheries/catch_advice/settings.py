"""Reading advice.toml, or a dict that is laid out as it is."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from ssfilter.errors import InputError
from ssfilter.fisheries.assessment.fitted_stock import ModelledStock
from ssfilter.fisheries.config.settings import RANDOM_WALK
from ssfilter.fisheries.dynamics import HIGHEST_F
from ssfilter.fisheries.forecasting.assumptions import MEDIAN, MODEL, RESAMPLE, Assumptions, read_assumptions
from ssfilter.fisheries.forecasting.targets import KINDS, Scenario, read_scenario
from ssfilter.fisheries.msy.result import LABELS
from ssfilter.io.toml import Section
from ssfilter.results.coded_warnings import Code, CodedWarning

#: A file; a dict laid out as that is; "none" for the defaults; or None for the stock's own.
AdviceSource: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | None

FORMAT = 1
F_POINTS = ("fmsy", "fmsy_lower", "fmsy_upper", "fpa", "flim")
BIOMASS_POINTS = ("msy_btrigger", "bpa", "blim")
#: The name of the option that is the advice.
HEADLINE = "MSY approach"
#: Whose SSB the advice rule reads.
ADVICE_YEAR, YEAR_BEFORE = "advice-year", "year-before"

#: Of each pair of points, the first cannot be above the second.
_IN_ORDER = (
    *(("blim", "bpa"), ("blim", "msy_btrigger")),
    *(("fmsy_lower", "fmsy"), ("fmsy", "fmsy_upper"), ("fmsy_lower", "fmsy_upper"), ("fmsy", "flim")),
)
#: Nor should it be by ICES's guidelines, though some stocks' agreed points are.
_USUALLY_IN_ORDER = (("bpa", "msy_btrigger"), ("fmsy", "fpa"), ("fmsy_upper", "fpa"), ("fpa", "flim"))


@dataclass(frozen=True, kw_only=True)
class AdviceSettings:
    assumptions: Assumptions
    #: Those that are given, by name.
    points: dict[str, float]
    trigger_ssb: str
    previous_advice: float | None
    previous_tac: float | None
    #: Of weights. It may be empty.
    unit: str
    #: The user's own, by name.
    options: dict[str, Scenario]
    #: The same year, assumptions and limit, as arguments of `forecast`.
    forecast_arguments: dict[str, Any]
    warnings: list[CodedWarning]


def advice_source(stock: ModelledStock, given: AdviceSource) -> AdviceSource:
    """The file or the dict to read. None if there is none."""
    if isinstance(given, str) and given == "none":
        return None
    return stock.stock.advice if given is None else given


def _top_section(source: AdviceSource) -> Section:
    if source is None or isinstance(source, Mapping):
        return Section(source or {}, (), {}, "The advice")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f'The advice\'s settings must be a file, a dict or "none", and are {source!r}.')
    return Section.read(Path(source))


def _points(section: Section) -> dict[str, float]:
    given = {name: section.number(name, most=HIGHEST_F) for name in F_POINTS}
    given |= {name: section.number(name) for name in BIOMASS_POINTS}
    points = {name: value for name, value in given.items() if value is not None}
    for lower, higher in _IN_ORDER:
        if {lower, higher} <= points.keys() and points[lower] > points[higher]:
            cause = f"is {points[lower]:.10g}, and cannot be above {higher}, which is {points[higher]:.10g}"
            raise section.refuse(lower, cause)
    return points


def _order_warnings(points: Mapping[str, float]) -> Iterator[CodedWarning]:
    for lower, higher in _USUALLY_IN_ORDER:
        if {lower, higher} <= points.keys() and points[lower] > points[higher]:
            sentence = (
                f"{LABELS[lower]}, {points[lower]:.10g}, is above {LABELS[higher]}, {points[higher]:.10g}, "
                "which is the wrong order by ICES's guidelines. Both are used as given."
            )
            yield CodedWarning(Code.DOUBTFUL_SETTING, sentence)


def _options(section: Section) -> dict[str, Scenario]:
    for name in section.values:
        if not name.strip() or name.strip().lower() == HEADLINE.lower():
            raise section.refuse(name, f"needs a name of its own: {HEADLINE!r} is that of the advice itself")
    return {name: read_scenario(section, name, section.take(name), KINDS) for name in section.values}


def read_advice_settings(stock: ModelledStock, given: AdviceSource) -> AdviceSettings:
    """It needs no fit, so a fault in the file is found before any long work."""
    top = _top_section(advice_source(stock, given))
    top.check_format(FORMAT)
    assumed, unit = top.section("assumptions"), top.take("unit", "")
    if not isinstance(unit, str):
        raise top.refuse("unit", f'must be text, such as "tonnes", and is {unit!r}')
    # A random walk's forecast is the last recruits, which are the worst known of all.
    recruitment = RESAMPLE if stock.settings.recruitment == RANDOM_WALK else MODEL
    assumptions = read_assumptions(assumed, top, stock, MEDIAN, recruitment)
    points = _points(top.section("reference_points"))
    arguments = {name: value for name, value in assumed.values.items() if name != "trigger_ssb"}
    arguments |= {"year": assumptions.advice_year, "recruitment": assumptions.recruitment}
    settings = AdviceSettings(
        assumptions=assumptions,
        points=points,
        trigger_ssb=assumed.choice("trigger_ssb", (ADVICE_YEAR, YEAR_BEFORE), ADVICE_YEAR),
        previous_advice=top.number("previous_advice", can_be_zero=True),
        previous_tac=top.number("previous_tac", can_be_zero=True),
        unit=unit.strip(),
        options=_options(top.section("options")),
        forecast_arguments=arguments | {"met_by": MEDIAN, "limit": points.get("blim")},
        warnings=list(_order_warnings(points)),
    )
    top.finish()
    return settings
