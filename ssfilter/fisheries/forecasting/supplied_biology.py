"""The weights, maturity and mortality that a user supplies for the years of a forecast."""

import numbers
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssfilter.fisheries.assessment.fitted_stock import ModelledStock
from ssfilter.fisheries.assessment.recent_biology import LANDED_SHARE, POPULATION_TABLES
from ssfilter.fisheries.columns import owned
from ssfilter.fisheries.data.by_age import as_age, as_year, listed
from ssfilter.fisheries.data.stock import TABLES
from ssfilter.fisheries.forecasting.targets import is_list
from ssfilter.io.toml import Section

_OF_THE_CATCH = ("catch_weight", LANDED_SHARE, "landed_weight")


class Supplied(NamedTuple):
    """One table's values by age, in one year or from that year on."""

    #: As "maturity", or "catch_weight[trawl]" for one fleet.
    table: str
    year: int
    is_lasting: bool
    values: np.ndarray


def _by_age(section: Section, name: str, kind: str, given: Any, ages: np.ndarray) -> np.ndarray:
    if isinstance(given, pd.Series) and not given.index.equals(pd.RangeIndex(ages.size)):
        by_age = dict(zip(map(as_age, given.index), given, strict=True))
        if by_age.keys() != set(ages):
            raise section.refuse(name, f"must have the ages {listed(ages)}, and has {list(given.index)}")
        given = [by_age[age] for age in ages]
    values, most = list(given) if is_list(given) else [given] * ages.size, min(TABLES[kind].most, 1e300)
    if len(values) != ages.size:
        raise section.refuse(
            name, f"must have a value for each of ages {listed(ages)}, and has {len(values)}"
        )
    for age, value in zip(ages, values, strict=True):
        if isinstance(value, bool) or not (isinstance(value, numbers.Real) and 0 <= float(value) <= most):
            rule = "from 0 to 1" if most == 1 else "0 or more"
            raise section.refuse(name, f"must be a number, {rule}, and at age {age} is {value!r}")
    return np.array(values, dtype=float)


def _read_table(section: Section, name: str, kind: str, ages: np.ndarray, first: int) -> Iterator[Supplied]:
    given = section.take(name)
    if isinstance(given, pd.DataFrame):
        given = dict(given.iterrows())
    if not isinstance(given, Mapping):
        if given is not None:
            yield Supplied(name, first, True, _by_age(section, name, kind, given, ages))
        return
    for label, values in given.items():
        year = as_year(label)
        if year is None or year < first:
            raise section.refuse(name, f"can be supplied for the years from {first} on, and has {label!r}")
        yield Supplied(name, year, False, _by_age(section, name, kind, values, ages))


def read_supplied(section: Section, stock: ModelledStock) -> tuple[Supplied, ...]:
    """Each setting is a table: a number or a list by age for all years, or a mapping from years to those."""
    ages, last_year = stock.settings.ages, int(stock.years[-1])
    # The fit rests on the population's tables in its last year, but may lack that year's catch.
    first_catch_year = max(last_year, int(stock.catch_years[-1]) + 1)
    found = [x for kind in POPULATION_TABLES for x in _read_table(section, kind, kind, ages, last_year + 1)]
    for owner in dict.fromkeys([None, *stock.settings.fished_by_owner()]):
        for kind in _OF_THE_CATCH:
            found += _read_table(section, owned(kind, owner), kind, ages, first_catch_year)
    return tuple(found)


def supplied_in(supplied: tuple[Supplied, ...], year: int) -> dict[str, np.ndarray]:
    """By table, the values that hold in this year."""
    return {x.table: x.values for x in supplied if x.year == year or (x.is_lasting and x.year < year)}
