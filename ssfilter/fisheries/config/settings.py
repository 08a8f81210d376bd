"""Which ages, states and parameters a stock model has; and what they are by default."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.data.by_age import OLDEST_AGE, source_of
from ssfilter.fisheries.data.stock import Stock, fleet_tables

#: These two are in the order of SAM's codes.
RECRUITMENT = RANDOM_WALK, RICKER, BEVERTON_HOLT = "random-walk", "ricker", "beverton-holt"
F_CORRELATION = INDEPENDENT, EQUAL, DECAYING = "independent", "equal", "ar1"
#: What a fleet of the survey file is, if it is by age; and what it measures, if it is an index of biomass.
BY_AGE = SURVEY, EFFORT = "survey", "effort"
OF_BIOMASS = SSB, YIELD, TOTAL_BIOMASS = "ssb", "catch", "total-biomass"

#: Makes the error for one setting, from its cause.
Refuse = Callable[[str], InputError]


@dataclass(frozen=True, eq=False)
class Settings:
    """Arrays of keys have a row for each fleet, catch first, and a column for each age.

    Equal keys share a state or a parameter, and -1 means none. An index of biomass is at the first age.
    """

    ages: np.ndarray
    fleets: list[str]
    #: The catch's is empty.
    kinds: list[str]
    #: Whether each fleet has each age, and whether its last one stands for all older fish too.
    covered: np.ndarray
    plus_groups: np.ndarray
    recruitment: str
    f_states: np.ndarray
    f_correlation: str
    f_sds: np.ndarray
    number_sds: np.ndarray
    catchabilities: np.ndarray
    powers: np.ndarray
    observation_sds: np.ndarray
    #: A column for each pair of neighbouring ages.
    error_correlations: np.ndarray
    scaled_years: np.ndarray
    #: A row for each scaled year.
    catch_scales: np.ndarray
    fbar_ages: np.ndarray
    #: The share of Student's t in the steps of F, the noise of each age's numbers, and each fleet's errors.
    f_tails: float
    number_tails: np.ndarray
    error_tails: np.ndarray
    warnings: list[str]
    #: The first and the last, if the data are not to decide.
    years: tuple[int, int] | None = None

    @property
    def fished(self) -> np.ndarray:
        """Whether any fleet catches each age."""
        fished = self.f_states >= 0
        for fleet in self.fleets_of(EFFORT):
            has = self.covered[fleet]
            fished = fished | (np.maximum.accumulate(has) if self.plus_groups[fleet] else has)
        return fished

    def fleets_of(self, *kinds: str) -> list[int]:
        return [k for k, kind in enumerate(self.kinds) if kind in kinds and self.covered[k].any()]

    @property
    def lag(self) -> int | None:
        """The years from spawning to recruitment, if recruits depend on spawners."""
        return None if self.recruitment == RANDOM_WALK else int(self.ages[0])

    def label(self, fleet: int, age: int | np.integer) -> str:
        """What names a fleet's value at the age in this position."""
        return self.fleets[fleet] + f",{self.ages[age]}" * (self.kinds[fleet] not in OF_BIOMASS)


def default_ages(stock: Stock) -> tuple[int, int]:
    by_age = [stock.catch, *(survey.index for survey in stock.surveys if not survey.is_biomass)]
    youngest = min(table.columns[0] for table in by_age)
    return int(max(youngest, stock.natural_mortality.columns[0])), int(stock.catch.columns[-1])


def checked_ages(stock: Stock, first: int, last: int, refuse: Refuse) -> np.ndarray:
    if not 0 <= first < last <= OLDEST_AGE:
        raise refuse(f"must leave at least two ages, and they run from {first} to {last}")
    if not stock.catch.columns.isin(range(first, last + 1)).any():
        raise refuse(f"leaves no age with catches: they run from {first} to {last}")
    return np.arange(first, last + 1)


def coverage(stock: Stock, ages: np.ndarray) -> np.ndarray:
    covered = np.array([np.isin(ages, table.columns) for table in fleet_tables(stock).values()])
    covered[1:, 0] |= np.array([survey.is_biomass for survey in stock.surveys], dtype=bool)
    return covered


def default_plus_groups(stock: Stock, ages: np.ndarray) -> list[bool]:
    return [True, *(bool(survey.index.columns[-1] >= ages[-1]) for survey in stock.surveys)]


def last_two_shared(covered: np.ndarray) -> np.ndarray:
    keys = np.full(covered.shape, -1)
    for row, has in zip(keys, covered, strict=True):
        row[has] = keys.max() + 1 + np.minimum(np.arange(has.sum()), max(has.sum() - 2, 0))
    return keys


def neighbours(covered: np.ndarray) -> np.ndarray:
    """Which pairs of neighbouring ages lie within each fleet's own."""
    from_first = np.maximum.accumulate(covered, axis=1)[:, :-1]
    return from_first & np.maximum.accumulate(covered[:, ::-1], axis=1)[:, -2::-1]


def central_ages(catch: pd.DataFrame, weight: pd.DataFrame) -> tuple[int, int]:
    """The ages that hold the middle half of the catch in weight."""
    yields = catch.clip(lower=0).sum() * weight.where(weight > 0).mean().reindex(catch.columns).fillna(0)
    share = yields.cumsum().to_numpy()
    if not (share.size and share[-1] > 0):
        raise InputError(
            f"{source_of(catch, 'catch')} has no catch with a weight, by which to choose the ages of fbar."
        )
    first, last = catch.columns[np.searchsorted(share, np.array([0.25, 0.75]) * share[-1])]
    return first, last


def fbar_ages(
    stock: Stock, ages: np.ndarray, fished: np.ndarray, given: tuple[int, int] | None, refuse: Refuse
) -> tuple[np.ndarray, list[str]]:
    """Whether each age is in fbar, and what to say of it."""
    low, high = given or central_ages(stock.catch.reindex(columns=ages[fished]), stock.catch_weight)
    chosen = (ages >= low) & (ages <= high)
    if not (ages[0] <= low <= high <= ages[-1] and fished[chosen].any()):
        raise refuse(f"must span fished ages within {ages[0]}-{ages[-1]}, and is {low}-{high}")
    note = f"fbar is the mean F over ages {low}-{high}, the middle half of the catch in weight."
    return chosen, [] if given else [note]


def surprises(stock: Stock, settings: Settings) -> Iterator[str]:
    """What is allowed, and yet may not be meant."""
    ages = settings.ages
    for fleet, age in np.argwhere(settings.covered & (settings.catchabilities < 0)):
        if fleet > 0:
            yield f"The configuration has no catchability[{settings.label(fleet, age)}], so that is 1."
    states = settings.f_states[settings.f_states >= 0]
    if settings.f_correlation == DECAYING and (np.diff(pd.unique(states)) < 0).any():
        yield "The F states are not in order of age, and their correlation falls with distance in that order."
    for state in np.unique(settings.f_states[settings.f_states >= 0]):
        shared = settings.f_states == state
        if len(set(settings.f_sds[shared])) > 1:
            yield f"Ages with one F state are given different sds. That of age {ages[shared][0]} is used."
        if not (stock.catch.reindex(columns=ages[shared]) > 0).any(axis=None):
            yield (
                f"Age {ages[shared][0]} has an F state, and no catches to estimate it. "
                "Configure it to share another age's, or to have no fishing."
            )
