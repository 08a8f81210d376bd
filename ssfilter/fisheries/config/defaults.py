"""The defaults and the checks that SAM's form of a configuration and the TOML form share."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.config.settings import NO_KEY
from ssfilter.fisheries.data.by_age import OLDEST_AGE, Span, source_of
from ssfilter.fisheries.data.stock import Stock, fleet_tables
from ssfilter.results.coded_warnings import Code, CodedWarning

#: Makes the error about one setting, from its cause.
Refuse = Callable[[str], InputError]

# By default fbar is over the ages between these quantiles of the catch in weight.
_FBAR_QUANTILES = (0.25, 0.75)


def age_span(stock: Stock) -> Span:
    """From the youngest age that is observed and has a natural mortality, to the oldest in the catch."""
    by_age = [stock.catch, *(survey.index for survey in stock.surveys if not survey.is_biomass)]
    youngest = min(table.columns[0] for table in by_age)
    return int(max(youngest, stock.natural_mortality.columns[0])), int(stock.catch.columns[-1])


def checked_ages(stock: Stock, first: int, last: int, refuse: Refuse) -> np.ndarray:
    if not 0 <= first < last <= OLDEST_AGE:
        raise refuse(f"must leave at least two ages, and they run from {first} to {last}")
    if not stock.catch.columns.isin(range(first, last + 1)).any():
        raise refuse(f"leaves no age with catches: they run from {first} to {last}")
    return np.arange(first, last + 1)


def covered_ages(stock: Stock, ages: np.ndarray) -> np.ndarray:
    """By fleet and age, whether its table has that age. An index of biomass counts as the first."""
    covered = np.array([np.isin(ages, table.columns) for table in fleet_tables(stock).values()])
    covered[1:, 0] |= np.array([survey.is_biomass for survey in stock.surveys], dtype=bool)
    return covered


def covered_pairs(covered: np.ndarray) -> np.ndarray:
    """By fleet and pair of neighbouring ages, whether both lie between the fleet's first age and its last."""
    from_first = np.maximum.accumulate(covered, axis=1)
    up_to_last = np.maximum.accumulate(covered[:, ::-1], axis=1)[:, ::-1]
    return from_first[:, :-1] & up_to_last[:, 1:]


def plus_groups(stock: Stock, ages: np.ndarray) -> list[bool]:
    """The catch has a plus group, and so does each survey that reaches the model's last age."""
    return [True, *(bool(survey.index.columns[-1] >= ages[-1]) for survey in stock.surveys)]


def last_two_shared(covered: np.ndarray) -> np.ndarray:
    """A key for each fleet and covered age, except that a fleet's last two ages have the same one."""
    keys = np.full(covered.shape, NO_KEY)
    for fleet, has_age in enumerate(covered):
        count, first_key = has_age.sum(), keys.max() + 1
        keys[fleet, has_age] = first_key + np.minimum(np.arange(count), max(count - 2, 0))
    return keys


def _central_ages(catch: pd.DataFrame, weight: pd.DataFrame) -> Span:
    """The ages that hold the middle half of the catch in weight."""
    mean_weight = weight.where(weight > 0).mean().reindex(catch.columns).fillna(0)
    cumulative = (catch.clip(lower=0).sum() * mean_weight).cumsum().to_numpy()
    if not (cumulative.size and cumulative[-1] > 0):
        raise InputError(
            f"{source_of(catch, 'catch')} has no catch with a weight, by which to choose the ages of fbar."
        )
    first, last = catch.columns[np.searchsorted(cumulative, np.array(_FBAR_QUANTILES) * cumulative[-1])]
    return first, last


def fbar_ages(
    stock: Stock, ages: np.ndarray, fished: np.ndarray, given: Span | None, refuse: Refuse
) -> tuple[np.ndarray, list[CodedWarning]]:
    """Whether each age is in fbar; and, if no span was given, a warning that says which was chosen."""
    low, high = given or _central_ages(stock.catch.reindex(columns=ages[fished]), stock.catch_weight)
    chosen = (ages >= low) & (ages <= high)
    if not (ages[0] <= low <= high <= ages[-1] and fished[chosen].any()):
        raise refuse(f"must span fished ages within {ages[0]}-{ages[-1]}, and is {low}-{high}")
    if given:
        return chosen, []
    text = f"fbar is the mean F over ages {low}-{high}, the middle half of the catch in weight."
    return chosen, [CodedWarning(Code.DEFAULT_FBAR_AGES, text)]
