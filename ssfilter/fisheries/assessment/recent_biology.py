"""A fitted stock's biology as means over chosen years, and in single years with those means in any gaps."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial

import numpy as np
import pandas as pd

from ssfilter import tolerances
from ssfilter.errors import InputError
from ssfilter.fisheries.assessment.chosen_years import among
from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.fisheries.biology import biology
from ssfilter.fisheries.columns import owned
from ssfilter.fisheries.data.by_age import Span, listed, source_of
from ssfilter.fisheries.data.stock import TABLES, table_of
from ssfilter.results.coded_warnings import Code, CodedWarning

#: The tables that are the same for all fleets.
POPULATION_TABLES = (
    "natural_mortality",
    "maturity",
    "stock_weight",
    "f_before_spawning",
    "m_before_spawning",
)
#: The share of the catch that is landed, in numbers and in weight.
LANDED_SHARE, LANDED_SHARE_OF_WEIGHT = "landed_share", "landed_share_of_weight"

#: By the names of the tables, their values by age.
Tables = dict[str, np.ndarray]
#: Takes a kind of table and its owner, and gives its values by age.
_Lookup = Callable[[str, str | None], np.ndarray]


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Of two weights by age. It is 1 where either is not known."""
    is_known = (numerator > 0) & (denominator > 0)
    return np.divide(numerator, denominator, out=np.ones_like(numerator), where=is_known)


def _nearest(years: pd.Index, year: int) -> pd.Index:
    return years[[np.abs(years - year).argmin()]]


class RecentBiology:
    """A stock's weights, maturity and natural mortality: their `means`, and their values `in_year`.

    Both have the `POPULATION_TABLES`, and each fleet's catch weights and landed shares. `years` are those
    to average: a range, or a number of last years, which each table counts back from its own last.
    """

    def __init__(self, stock: FittedStock, years: Span | int) -> None:
        self._stock, self._years = stock, years
        self._mean = cache(self._find_mean)
        self._own_values = cache(self._find_own_values)
        self._has_landings = cache(self._find_landings)
        self.means = self._tables(self._mean, partial(self._mean, as_given=True), {})

    def _by_year(self, kind: str, owner: str | None, years: pd.Index, as_given: bool) -> np.ndarray:
        """With `as_given`, a process has the values of its table, and not its estimates."""
        stock = self._stock
        if as_given and owned(kind, owner) in stock.parts.fields:
            return biology(
                stock.stock, kind, years, stock.settings.ages, [], stock.needed_ages(kind, owner), owner
            )
        return stock.biology(kind, years, owner)

    def _padding(self, kind: str, table: pd.DataFrame) -> pd.Index:
        """The years after the catch data whose rows only pad the file with zeros.

        A share of mortality before spawning can truly be 0, so those tables have none.
        """
        is_padding = (table.index > self._stock.catch_years[-1]) & ~(table > 0).any(axis=1)
        return table.index[is_padding & (not kind.endswith("before_spawning"))]

    def _years_to_average(self, kind: str, owner: str | None) -> tuple[pd.Index, pd.Index]:
        """The fitted years that a table has, and the chosen ones among those."""
        stock, table = self._stock, table_of(self._stock.stock, kind, owner)
        assert table is not None
        known = table.dropna(how="all").index.intersection(stock.years).difference(self._padding(kind, table))
        # A process has estimates in its gaps. Of a table wholly outside the fit, the nearest year is taken.
        if known.empty or owned(kind, owner) in stock.parts.fields:
            return stock.years, among(self._years, stock.years)
        chosen = among(self._years, known)
        if isinstance(self._years, int):
            return known, chosen
        lacking = among(self._years, stock.years).difference(known)
        if chosen.empty or (lacking <= stock.catch_years[-1]).any():
            chosen = chosen if chosen.size else _nearest(known, self._years[1])
            text = f"{source_of(table, kind)} lacks {listed(lacking)}, so its mean is of {listed(chosen)}."
            stock.warn(CodedWarning(Code.DATA_FILLED, text))
        return known, chosen

    def _find_mean(self, kind: str, owner: str | None, as_given: bool = False) -> np.ndarray:
        stock, table = self._stock, table_of(self._stock.stock, kind, owner)
        if table is None:
            return np.zeros(stock.settings.ages.size)
        years, chosen = self._years_to_average(kind, owner)
        if not kind.endswith("weight"):
            return self._by_year(kind, owner, chosen, as_given).mean(axis=0)
        # A weight of zero means that no fish was weighed, so each age has its own years.
        means = np.zeros(stock.settings.ages.size)
        for at, weights in enumerate(self._by_year(kind, owner, years, as_given).T):
            weighed = years[weights > 0]
            used = (
                among(self._years, weighed) if isinstance(self._years, int) else weighed.intersection(chosen)
            )
            if used.empty and weighed.size:
                used = _nearest(weighed, chosen[-1])
                text = (
                    f"{source_of(table, kind)} has no weight at age {stock.settings.ages[at]} in "
                    f"{listed(chosen)}. That of {used[0]} is used."
                )
                if kind != "stock_weight" or self._mean("maturity", None)[at] > 0:  # or it does not matter
                    stock.warn(CodedWarning(Code.DATA_FILLED, text))
            if used.size:
                means[at] = weights[years.isin(used)].mean()
        return means

    def _find_own_values(self, kind: str, owner: str | None) -> dict[int, np.ndarray]:
        """By year, a table's own values, with NaN where it has none."""
        table = table_of(self._stock.stock, kind, owner)
        if table is None:
            return {}
        values = table.reindex(columns=self._stock.settings.ages).to_numpy()
        is_given = self._stock.needed_ages(kind, owner) & (
            values > 0 if kind.endswith("weight") else values >= 0
        )
        is_given[table.index.isin(self._padding(kind, table))] = False
        # A peel, or a model of fewer years, must not know what came after it.
        if (self._stock.stock.catch.loc[self._stock.catch_years[-1] + 1 :] > 0).any(axis=None):
            is_given[table.index > self._stock.years[-1]] = False
        return dict(zip(table.index, np.where(is_given, values, np.nan), strict=True))

    def _in_year(self, year: int, kind: str, owner: str | None, as_given: bool = False) -> np.ndarray:
        stock = self._stock
        if owned(kind, owner) in stock.parts.fields and not as_given:
            is_fitted = year in stock.years
            return stock.biology(kind, pd.Index([year]), owner)[0] if is_fitted else self._mean(kind, owner)
        own = self._own_values(kind, owner).get(year, np.array(np.nan))
        if (own > TABLES[kind].most).any():  # this refuses it, unless it is rounding error
            biology(stock.stock, kind, pd.Index([year]), stock.settings.ages, [], own >= 0, owner)
            own = np.minimum(own, TABLES[kind].most)
        return np.where(np.isnan(own), self._mean(kind, owner, as_given), own)

    def _landing_kinds(self, owner: str | None) -> list[str]:
        kinds = (LANDED_SHARE, "landed_weight")
        return [kind for kind in kinds if table_of(self._stock.stock, kind, owner) is not None]

    def _find_landings(self, owner: str | None) -> bool:
        """Whether its tables say how much of the catch is landed."""
        try:
            for kind in self._landing_kinds(owner):
                self._mean(kind, owner)
        except InputError as error:
            self._stock.warn(CodedWarning(Code.DATA_MISSING, f"{error} All of the catch is taken as landed."))
            return False
        return LANDED_SHARE in self._landing_kinds(owner)

    def _share_of_weight(self, share: np.ndarray, ratio: np.ndarray, owner: str | None) -> np.ndarray:
        """From the share landed in numbers, and the weight of a landed fish over that of a caught one."""
        consistent = np.where(share == 1, 1.0, np.minimum(share * ratio, 1.0))
        if (abs(share * ratio - consistent) > tolerances.WEIGHT_MISMATCH).any():
            text = (
                f"The landed weights{f' of {owner}' if owner else ''} disagree with the catch weights: more "
                "would be landed than caught, or less though no fish is discarded. At those ages the whole "
                "weight caught is taken as landed."
            )
            self._stock.warn(CodedWarning(Code.DATA_DOUBTFUL, text))
        return consistent

    def _tables(self, values: _Lookup, as_given: _Lookup, supplied: Mapping[str, np.ndarray]) -> Tables:
        tables = {kind: supplied.get(kind, values(kind, None)) for kind in POPULATION_TABLES}
        for owner in self._stock.settings.fished_by_owner():
            # A fleet's own values sort after those for all fleets, and so replace them.
            own = {name.removesuffix(f"[{owner}]"): by_age for name, by_age in sorted(supplied.items())}
            weight = own.get("catch_weight", values("catch_weight", owner))
            share, ratio = np.ones(weight.size), np.ones(weight.size)
            if self._has_landings(owner):
                share = values(LANDED_SHARE, owner)
                # As a ratio, landed weights follow catch weights that are a process, or are supplied.
                if "landed_weight" in self._landing_kinds(owner):
                    ratio = _ratio(values("landed_weight", owner), as_given("catch_weight", owner))
            share = own.get(LANDED_SHARE, share)
            if "landed_weight" in own:
                ratio = _ratio(own["landed_weight"], weight)
            tables[owned("catch_weight", owner)] = weight
            tables[owned(LANDED_SHARE, owner)] = share
            tables[owned(LANDED_SHARE_OF_WEIGHT, owner)] = self._share_of_weight(share, ratio, owner)
        return tables

    def in_year(self, year: int, supplied: Mapping[str, np.ndarray] | None = None) -> Tables:
        """Those `supplied`, by table; else the stock's own values for that year; else the means."""
        values = partial(self._in_year, year)
        return self._tables(values, partial(values, as_given=True), supplied or {})

    def _with_own_values(self, years: range) -> Iterator[str]:
        owners = self._stock.settings.fished_by_owner()
        tables: list[tuple[str, str | None]] = [(kind, None) for kind in POPULATION_TABLES]
        tables += [
            (kind, owner) for owner in owners for kind in ("catch_weight", *self._landing_kinds(owner))
        ]
        for kind, owner in tables:
            if owned(kind, owner) not in self._stock.parts.fields:
                differing = [
                    year
                    for year in years
                    if not np.allclose(self._in_year(year, kind, owner), self._mean(kind, owner), atol=0)
                ]
                if differing:
                    yield f"{owned(kind, owner).replace('_', ' ')} in {listed(differing)}"

    def own_values_in_words(self, years: range) -> str:
        """As "maturity in 2026": the tables whose own values in these years are not the means."""
        return "; ".join(self._with_own_values(years))
