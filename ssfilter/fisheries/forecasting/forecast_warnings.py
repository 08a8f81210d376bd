"""The warnings of a forecast: about what a scenario gave, and about what all of them rest on."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ssfilter import tolerances
from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.fisheries.data.by_age import listed
from ssfilter.fisheries.dynamics import HIGHEST_F
from ssfilter.fisheries.forecasting.assumptions import Assumptions
from ssfilter.fisheries.forecasting.projection import StockProjection
from ssfilter.fisheries.forecasting.targets import Scenario
from ssfilter.results import text
from ssfilter.results.coded_warnings import Code, CodedWarning

# Misreporting that ended more than this many years before the last catch is taken to be over.
_RECENT_YEARS = 2


def scenario_warnings(
    name: str, scenario: Scenario, rows: Mapping[int, Mapping[str, float]], reported: Sequence[str]
) -> Iterator[CodedWarning]:
    """`rows` has its summaries by year, for as long as its targets were within reach."""
    if short := [year for year, row in rows.items() if row["shortfall"] > 0]:
        yield CodedWarning(
            Code.INFEASIBLE_TARGET,
            f"The stock cannot supply {name} in {short[0]} in {100 * rows[short[0]]['shortfall']:.3g}% of "
            f"the futures. Those are fished at an fbar of {HIGHEST_F:g}, and give less.",
        )
    if undefined := [year for year, row in rows.items() if np.isnan([row[x] for x in reported]).any()]:
        sentence = f"The model is undefined (NaN) in some futures, first with {name} in {undefined[0]}."
        yield CodedWarning(Code.UNDEFINED_VALUES, sentence)
    for year, (kind, value) in zip(list(rows)[1:], scenario, strict=False):
        if kind == "next_ssb" and abs(rows[year]["ssb"] - value) > tolerances.MISSED_TARGET * value:
            yield CodedWarning(
                Code.APPROXIMATION,
                f"With {name}, the SSB of {year} is {text.number(rows[year]['ssb'])} and not {value:.10g}: "
                "that year's own target changes the F before spawning.",
            )


def _doubts_of_scale(
    stock: FittedStock, assumptions: Assumptions, means: Mapping[str, np.ndarray]
) -> Iterator[str]:
    if (stock.settings.scaled_years >= stock.catch_years[-1] - _RECENT_YEARS).any():
        scales = stock.fit.estimates.filter(like="catch_scale")
        furthest = scales.iloc[np.abs(np.log(scales)).argmax()]
        yield (
            f"The model takes the catch of {listed(stock.settings.scaled_years)} as misreported, by factors "
            f"of up to {furthest:.3g}. Catches here, targets included, are real removals, and so not on the "
            "scale of a reported catch or a TAC."
        )
    for supplied in (one for one in assumptions.biology if "weight" in one.table):
        ratio = supplied.values.sum() / means.get(supplied.table, means["stock_weight"]).sum()
        if not 1 / tolerances.OTHER_UNIT < ratio < tolerances.OTHER_UNIT:
            yield f"The supplied {supplied.table} is far from the stock's own. Is it in the same unit?"


def assumption_warnings(
    stock: FittedStock, assumptions: Assumptions, projection: StockProjection, last_year: int
) -> Iterator[CodedWarning]:
    """`last_year` is the last that any scenario reached."""
    yield from assumptions.warnings
    for sentence in dict.fromkeys(_doubts_of_scale(stock, assumptions, projection.biology.means)):
        yield CodedWarning(Code.DOUBTFUL_SETTING, sentence)
    if math.isnan(stock.fit.derived["ssb"]["se"].iloc[-1]):
        sentence = "The data do not identify the last SSB, so the intervals and the risks are too small."
        yield CodedWarning(Code.NOT_IDENTIFIED, sentence)
    if unknown := projection.unknown_covariates():
        sentence = (
            f"The model reads {', '.join(map(str, unknown))}, whose future the forecast does not know. The "
            f"values of {stock.years[-1]} are used in every year."
        )
        yield CodedWarning(Code.DATA_FILLED, sentence)
    if unused := sorted({one.year for one in assumptions.biology if one.year > last_year}):
        sentence = f"The biology of {listed(unused)} is not used: the forecast ends in {last_year}."
        yield CodedWarning(Code.UNUSED_SETTING, sentence)
