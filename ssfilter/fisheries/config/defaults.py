"""The defaults and the checks that SAM's form of a configuration and the TOML form share."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.config.settings import AT_AGE, CATCH_FLEET, NO_KEY, SUM_OF_CATCHES, TAG_FLEET, Fleet
from ssfilter.fisheries.data.by_age import OLDEST_AGE, Span, source_of
from ssfilter.fisheries.data.catch_fleets import CATCH, CATCH_SUM
from ssfilter.fisheries.data.stock import Stock, fleet_tables
from ssfilter.fisheries.data.tags import TAGS
from ssfilter.results.coded_warnings import Code, CodedWarning

#: Makes the error about one setting, from its cause.
Refuse = Callable[[str], InputError]

# By default fbar is over the ages between these quantiles of the catch in weight.
_FBAR_QUANTILES = (0.25, 0.75)


def age_span(stock: Stock, components: Collection[str] = ()) -> Span:
    """From the youngest age that is observed and has a natural mortality, to the oldest in the catch.

    The surveys named in `components` have periods in the place of ages.
    """
    surveys = (survey for survey in stock.surveys if not (survey.is_biomass or survey.name in components))
    youngest = min(table.columns[0] for table in (stock.catch, *(survey.index for survey in surveys)))
    return int(max(youngest, stock.natural_mortality.columns[0])), int(stock.catch.columns[-1])


def checked_ages(stock: Stock, first: int, last: int, refuse: Refuse) -> np.ndarray:
    if not 0 <= first < last <= OLDEST_AGE:
        raise refuse(f"must leave at least two ages, and they run from {first} to {last}")
    if not stock.catch.columns.isin(range(first, last + 1)).any():
        raise refuse(f"leaves no age with catches: they run from {first} to {last}")
    return np.arange(first, last + 1)


def fleet_kinds(stock: Stock, survey_kinds: Sequence[str]) -> dict[str, str]:
    """The kind of every fleet, by name and in SAM's order."""
    kinds = dict.fromkeys([fleet.name for fleet in stock.fleets] or [CATCH], CATCH_FLEET)
    kinds |= {survey.name: kind for survey, kind in zip(stock.surveys, survey_kinds, strict=True)}
    if stock.catch_sum is not None:
        kinds[CATCH_SUM] = SUM_OF_CATCHES
    if stock.tags is not None:
        kinds[TAGS] = TAG_FLEET
    return kinds


def bare_fleets(stock: Stock, kinds: Mapping[str, str], ages: np.ndarray) -> list[Fleet]:
    """Each fleet with the ages of its table, and a plus group if it reaches the oldest; but with no keys."""
    fleets, tables = [], fleet_tables(stock)
    for name, kind in kinds.items():
        if kind in AT_AGE:
            own_ages = tables[name].columns
            fleet = Fleet.without_keys(name, kind, np.isin(ages, own_ages))
            fleets.append(replace(fleet, plus_group=bool(own_ages[-1] >= ages[-1])))
        else:
            fleets.append(Fleet.without_keys(name, kind, ages == ages[0]))
    return fleets


def with_plus_group_of_catches(fleet: Fleet, plus_group: bool) -> Fleet:
    """A catch fleet, or their sum, with the population's plus group if it reaches that."""
    return replace(fleet, plus_group=plus_group and (fleet.plus_group or fleet.name == CATCH))


def usually_fished(stock: Stock, fleet: Fleet, ages: np.ndarray) -> np.ndarray:
    """The ages of a catch fleet's table. One of several fleets does not fish those that it never catches."""
    if fleet.owner is None:
        return fleet.covered
    return (fleet_tables(stock)[fleet.name].reindex(columns=ages) > 0).any().to_numpy()


def caught_ages(fleets: list[Fleet]) -> np.ndarray:
    """By age, whether the model uses any catch fleet's observations."""
    return np.logical_or.reduce([fleet.covered for fleet in fleets if fleet.kind == CATCH_FLEET])


def with_summed_ages(fleets: list[Fleet]) -> list[Fleet]:
    """The fleets, with any sum of catches kept to the ages at which a catch fleet gives it an error."""
    has_error = caught_ages(fleets)
    return [replace(x, covered=x.covered & has_error) if x.kind == SUM_OF_CATCHES else x for x in fleets]


def covered_pairs(covered: np.ndarray) -> np.ndarray:
    """By pair of neighbouring ages, whether both lie between a fleet's first age and its last."""
    return np.maximum.accumulate(covered)[:-1] & np.maximum.accumulate(covered[::-1])[::-1][1:]


def last_two_shared(covered: np.ndarray, first_key: int = 0) -> np.ndarray:
    """A key for each covered age, except that the last two have the same one."""
    keys, count = np.full(covered.size, NO_KEY), covered.sum()
    keys[covered] = first_key + np.minimum(np.arange(count), max(count - 2, 0))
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
    stock: Stock, ages: np.ndarray, catch_fleets: list[Fleet], given: Span | None, refuse: Refuse
) -> tuple[np.ndarray, list[CodedWarning]]:
    """Whether each age is in fbar; and, if no span was given, a warning that says which was chosen."""
    fished = np.logical_or.reduce([fleet.fished for fleet in catch_fleets])
    low, high = given or _central_ages(stock.catch.reindex(columns=ages[fished]), stock.catch_weight)
    chosen = (ages >= low) & (ages <= high)
    if not (ages[0] <= low <= high <= ages[-1] and fished[chosen].any()):
        raise refuse(f"must span fished ages within {ages[0]}-{ages[-1]}, and is {low}-{high}")
    if given:
        return chosen, []
    text = f"fbar is the mean F over ages {low}-{high}, the middle half of the catch in weight."
    return chosen, [CodedWarning(Code.DEFAULT_FBAR_AGES, text)]
