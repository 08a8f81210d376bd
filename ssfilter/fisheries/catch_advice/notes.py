"""The warnings and notes that go with advice: on its settings, and on how to read its numbers."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from ssfilter import tolerances
from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.fisheries.catch_advice.advice_rule import Headline
from ssfilter.fisheries.catch_advice.rounding import amount_text
from ssfilter.fisheries.catch_advice.settings import BIOMASS_POINTS, AdviceSettings
from ssfilter.fisheries.catch_advice.sheet_tables import estimated_ssb
from ssfilter.fisheries.forecasting.targets import Scenario
from ssfilter.fisheries.msy.result import LABELS
from ssfilter.results.coded_warnings import Code, CodedWarning

#: The points that the standard options need.
_USUAL_POINTS = ("fmsy", "fmsy_lower", "fmsy_upper", "fpa", *BIOMASS_POINTS)
# The standard error of a normal sample's median, over that of its mean.
_MEDIAN_ERROR = math.sqrt(math.pi / 2)


def missing_point_warnings(points: Mapping[str, float]) -> Iterator[CodedWarning]:
    if missing := [LABELS[name] for name in _USUAL_POINTS if name not in points]:
        risks = "" if "blim" in points else " There are no risks, and nothing keeps the advice above Blim."
        sentence = f"There is no value for {', '.join(missing)}, so those options are left out.{risks}"
        yield CodedWarning(Code.INCOMPLETE, sentence)


def unit_warnings(settings: AdviceSettings, summary: pd.DataFrame) -> Iterator[CodedWarning]:
    given = {name: (value, "ssb") for name, value in settings.points.items() if name in BIOMASS_POINTS}
    given |= {
        name: (getattr(settings, name), "estimated_catch") for name in ("previous_advice", "previous_tac")
    }
    for target in settings.assumptions.interim:
        if target.kind in ("catch", "landings"):
            given[f"The interim {target.kind}"] = (target.value, "estimated_catch")
    for name, (value, quantity) in given.items():
        lowest, highest = summary[quantity].min(), summary[quantity].max()
        if value and not lowest / tolerances.OTHER_UNIT < value < highest * tolerances.OTHER_UNIT:
            sentence = (
                f"{name} is {value:.10g}, but the stock's {'SSB' if quantity == 'ssb' else 'catch'} has been "
                f"from {amount_text(lowest)} to {amount_text(highest)}. Is it in the same unit?"
            )
            yield CodedWarning(Code.DOUBTFUL_SETTING, sentence)


def replaced_option_warnings(
    standard: Mapping[str, Scenario], own: Mapping[str, Scenario]
) -> Iterator[CodedWarning]:
    for name in own:
        if standard.get(name, own[name]) != own[name]:
            sentence = f"Your option {name!r} takes the place of the standard one of that name."
            yield CodedWarning(Code.DOUBTFUL_SETTING, sentence)


def last_ssb_note(stock: FittedStock, forecast: pd.DataFrame) -> Iterator[str]:
    """Why the summary and the status differ, if they do."""
    if estimated_ssb(stock, year := int(stock.years[-1])) is None:
        yield (
            f"The SSB of {year} depends on its fishing before spawning. The summary has it at the fit's own "
            f"F, and the status at the forecast's, {amount_text(forecast['ssb'][year])}."
        )


def monte_carlo_note(
    row: pd.Series, headline: Headline | None, points: Mapping[str, float], draws: int
) -> Iterator[str]:
    """The advice's Monte Carlo error. `row` is the headline's, in the advice year.

    It adds up the errors of the medians that set the catch: the catch's, F's, and below the trigger SSB's.
    """
    if headline and row["catch_low"] > 0 and not headline.is_for_blim:
        names = ["catch", "fbar", *(["ssb"] if headline.fbar < points["fmsy"] else [])]
        sds = [math.log(row[f"{name}_high"] / row[f"{name}_low"]) / (2 * 1.96) for name in names]
        error = _MEDIAN_ERROR * np.linalg.norm(sds) / math.sqrt(draws)
        yield f"With {draws:,} futures, the advice has a Monte Carlo error of about {100 * error:.1g}%."
