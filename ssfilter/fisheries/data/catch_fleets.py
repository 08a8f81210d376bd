"""Several catch fleets, each with its own fishing mortality; and their totals, for methods that take one."""

from dataclasses import dataclass

import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.data.by_age import BIOMASS, by_year_and_age

#: What the one catch fleet of most stocks is called, and the sum of several.
CATCH, CATCH_SUM = "catch", "catch_sum"
#: The tables that each fleet may have for itself.
FLEET_TABLES = ("catch_weight", "landed_share", "landed_weight", "discard_weight")


@dataclass(frozen=True, eq=False)
class CatchFleet:
    """One of several fleets that fish a stock, each with its own F. Give a list of them to `Stock`.

    Parameters
    ----------
    name : str
        What results and configurations call it.
    catch : DataFrame
        Its catch in numbers, by year and age, in any form that `Stock` takes for the catch.
    catch_weight, landed_share, landed_weight, discard_weight : DataFrame, list or float, optional
        As for `Stock`, whose own tables serve where these are not given.

    Examples
    --------
    >>> from dataclasses import replace
    >>> import ssfilter as sf
    >>> one = sf.fisheries.demo_stock()
    >>> shares = {"trawl": 0.7, "nets": 0.3}
    >>> fleets = [sf.fisheries.CatchFleet(name, share * one.catch) for name, share in shares.items()]
    >>> replace(one, catch=None, fleets=fleets, surveys=[])
    Stock 'demo-stock'
      'trawl': 1985-2024, ages 1-6
      'nets': 1985-2024, ages 1-6
    """

    name: str
    catch: pd.DataFrame
    catch_weight: pd.DataFrame | None = None
    landed_share: pd.DataFrame | None = None
    landed_weight: pd.DataFrame | None = None
    discard_weight: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        fields = vars(self)  # the way to set the fields of a frozen class
        fields["name"] = " ".join(str(self.name).split())
        if not self.name:
            raise InputError("A catch fleet needs a name.")
        fields["catch"] = by_year_and_age(self.catch, f"The catch of {self.name!r}")
        if self.catch.columns[0] == BIOMASS:
            raise InputError(f"The catch of {self.name!r} must be by age.")


def _summed(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """By year and age, over the tables that have a value there."""
    return pd.concat(tables).groupby(level=0).sum(min_count=1).sort_index(axis=1)


def total_catch(fleets: list[CatchFleet], catch_sum: pd.DataFrame | None) -> pd.DataFrame:
    """The sum where it is given, and elsewhere the fleets' catches added up."""
    total = _summed([fleet.catch.where(fleet.catch >= 0) for fleet in fleets])
    if catch_sum is not None:
        total = catch_sum.where(catch_sum > 0).combine_first(total)
    return by_year_and_age(total, "The fleets' total catch")


def mean_catch_weight(fleets: list[CatchFleet]) -> pd.DataFrame:
    """The fleets' weights, averaged by their catches. In a year without those, by their mean catches."""
    weights, catches = [], []
    for fleet in fleets:
        assert fleet.catch_weight is not None
        caught = fleet.catch.clip(lower=0).reindex_like(fleet.catch_weight)
        # The smallest catch makes it a plain mean at an age that no fleet catches.
        caught = caught.fillna(caught.mean()).fillna(0.0) + 1e-100
        weights.append(fleet.catch_weight * caught)
        catches.append(caught.where(fleet.catch_weight.notna()))
    return _summed(weights) / _summed(catches)
