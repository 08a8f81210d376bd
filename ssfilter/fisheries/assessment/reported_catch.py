"""What was caught, landed and discarded in each fitted year, at each age, by all fleets together."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.fisheries.assessment.recent_biology import LANDED_SHARE, LANDED_SHARE_OF_WEIGHT, RecentBiology
from ssfilter.fisheries.columns import effort_column, owned
from ssfilter.fisheries.config.settings import EFFORT, Fleet
from ssfilter.fisheries.data.by_age import listed
from ssfilter.fisheries.data.stock import fleet_tables, table_of
from ssfilter.fisheries.dynamics import catch_in_numbers
from ssfilter.fisheries.estimates import at_age
from ssfilter.results.coded_warnings import Code, CodedWarning

# Missing ages are worth a warning if the fit gives them more than this share of a year's catch in weight.
_NOTABLE_SHARE = 0.02


class Caught(NamedTuple):
    """Each is by fitted year and age."""

    #: As reported, with NaN where they are not; and as the fit expects them.
    numbers: np.ndarray
    expected_numbers: np.ndarray
    #: The mean weight of a fish, and the share that is landed in numbers and in weight.
    weight: np.ndarray
    landed_share: np.ndarray
    landed_share_of_weight: np.ndarray


def _at_model_ages(stock: FittedStock, table: pd.DataFrame, fleet: Fleet) -> np.ndarray:
    """A table of numbers, with any older ages in the fleet's plus group. It is 0 where that does not fish."""
    ages, table = stock.settings.ages, table.where(table >= 0).reindex(stock.years)
    numbers = table.reindex(columns=ages)
    if fleet.plus_group:
        oldest = ages[fleet.covered][-1]
        numbers[oldest] = table.loc[:, oldest:].sum(axis=1, skipna=False)
    return np.where(fleet.covered, numbers, 0.0)


def _reported_by_fleet(stock: FittedStock) -> dict[str, np.ndarray]:
    tables, reported = fleet_tables(stock.stock), {}
    for fleet in stock.settings.fishing_fleets:
        reported[fleet.name] = _at_model_ages(stock, tables[fleet.name], fleet)
        if fleet.kind == EFFORT:  # its table is the catch per unit of effort
            effort = stock.data[[effort_column(fleet)]].to_numpy()
            reported[fleet.name] = np.where(effort > 0, reported[fleet.name] * effort, 0.0)
    return reported


def _reported_numbers(stock: FittedStock, by_fleet: dict[str, np.ndarray]) -> np.ndarray:
    catch_fleets = stock.settings.catch_fleets
    at_age = sum(by_fleet[fleet.name] for fleet in catch_fleets)
    if stock.stock.fleets:  # the stock's own table has their sum too, for the years in which it was not split
        whole = Fleet.without_keys("", "", np.logical_or.reduce([fleet.covered for fleet in catch_fleets]))
        whole = replace(whole, plus_group=any(fleet.plus_group for fleet in catch_fleets))
        at_age = _at_model_ages(stock, stock.stock.catch, whole)
    numbers = at_age + sum(by_fleet[fleet.name] for fleet in stock.settings.fleets_of(EFFORT))
    return np.where((stock.years <= stock.catch_years[-1])[:, None], numbers, np.nan)


def _as_reported(stock: FittedStock, fleet: Fleet, weight: np.ndarray) -> np.ndarray:
    """The catch weights of its own table, even where they are a process or 0, and these in its gaps."""
    table = table_of(stock.stock, "catch_weight", fleet.owner)
    assert table is not None
    given = table.reindex(index=stock.years, columns=stock.settings.ages).to_numpy()
    is_process = stock.settings.process_of("catch_weight", fleet.owner)
    return np.where(given > 0 if is_process else given >= 0, given, weight)


def caught_at_age(stock: FittedStock) -> Caught:
    """The fleets' tables are averaged by their reported catches, or else by those that the fit expects."""
    biology, years = RecentBiology(stock, len(stock.years)), stock.years
    by_year = [biology.in_year(year) for year in years]
    numbers, f = (table.to_numpy() for table in at_age(stock.model, stock.fit))
    z = f + stock.biology("natural_mortality", years)
    expected = {name: catch_in_numbers(np.log(numbers), own, z) for name, own in stock.f_by_fleet.items()}
    reported = _reported_by_fleet(stock)
    is_reported = sum(reported.values()) > 0
    totals = np.zeros((4, *numbers.shape))
    for fleet in stock.settings.fishing_fleets:
        weight, share, share_of_weight = (
            np.array([tables[owned(kind, fleet.owner)] for tables in by_year])
            for kind in ("catch_weight", LANDED_SHARE, LANDED_SHARE_OF_WEIGHT)
        )
        weight = _as_reported(stock, fleet, weight)
        # The smallest catch makes it a plain mean at an age that no fleet catches.
        own = np.where(is_reported, reported[fleet.name], expected[fleet.name]) + 1e-100
        totals += [own, own * weight, own * share, own * weight * share_of_weight]
    count, weight, landed_count, landed_weight = totals
    return Caught(
        numbers=_reported_numbers(stock, reported),
        expected_numbers=np.sum([*expected.values()], axis=0),
        weight=weight / count,
        landed_share=landed_count / count,
        landed_share_of_weight=np.divide(landed_weight, weight, out=np.ones_like(weight), where=weight > 0),
    )


def reported_by_year(stock: FittedStock, caught: Caught, reported: pd.Series) -> pd.DataFrame:
    """The `reported` catch in weight, with its landings and discards."""
    is_missing = np.isnan(caught.numbers)
    weight = np.where(is_missing, caught.expected_numbers, caught.numbers) * caught.weight
    with np.errstate(invalid="ignore"):
        landed, missing = (
            pd.Series((weight * share).sum(axis=1) / weight.sum(axis=1), stock.years)
            for share in (caught.landed_share_of_weight, is_missing)
        )
    # Where every age is missing, any reported catch is a total in weight.
    is_partial = (missing > _NOTABLE_SHARE) & ~(is_missing | (caught.numbers == 0)).all(axis=1)
    if is_partial.any():
        text = (
            f"The reported catch of {listed(stock.years[is_partial])} lacks some ages, to which the fit "
            f"gives up to {missing[is_partial].max():.0%} of a year's weight."
        )
        stock.warn(CodedWarning(Code.DATA_MISSING, text))
    return pd.DataFrame(
        {"catch": reported, "landings": reported * landed, "discards": reported * (1 - landed)}
    )
