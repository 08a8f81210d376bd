"""One stock's data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.data.by_age import BIOMASS, by_year_and_age, place_of, span


class Kind(NamedTuple):
    #: The name of its Lowestoft file, and the number by which that declares its content.
    code: str
    file_type: int
    required: bool
    #: The most that one of its values can be.
    most: float = math.inf


TABLES = {
    "catch": Kind("cn", 2, True),
    "catch_weight": Kind("cw", 3, True),
    "stock_weight": Kind("sw", 4, True),
    "natural_mortality": Kind("nm", 5, True),
    "maturity": Kind("mo", 6, True, 1.0),
    "f_before_spawning": Kind("pf", 7, False, 1.0),
    "m_before_spawning": Kind("pm", 8, False, 1.0),
    "landed_share": Kind("lf", 2, False, 1.0),
    "landed_weight": Kind("lw", 3, False),
    "discard_weight": Kind("dw", 3, False),
}
# A survey this many years from any catch has its years mistyped, or written with two digits.
_FURTHEST = 100


@dataclass(frozen=True, eq=False)
class Survey:
    """A survey, or a fleet with effort data.

    `index` is catch over effort, by year and age; for an index of biomass, a Series by year. `period` is its
    start and end, or one time, as fractions of the year. `effort` is by year.
    """

    name: str
    index: pd.DataFrame
    period: tuple[float, float]
    effort: pd.Series | None = None

    def __post_init__(self) -> None:
        name, given = " ".join(str(self.name).split()), vars(self)["index"]
        if not name:
            raise InputError("A survey needs a name.")
        if isinstance(given, pd.Series):
            given = given.to_frame(BIOMASS)
        index = by_year_and_age(given, f"Survey {name!r}")
        try:
            start, end = np.broadcast_to(np.array(self.period, dtype=float), 2).tolist()
        except (TypeError, ValueError):
            start = end = math.nan
        if not 0 <= start <= end <= 1:
            raise InputError(
                f"Survey {name!r} needs its start and end as fractions of the year, and has {self.period!r}."
            )
        vars(self).update(name=name, index=index, period=(start, end))
        if self.effort is not None:
            if not isinstance(self.effort, pd.Series):
                raise InputError(f"The effort of {name!r} must be a pandas Series by year.")
            effort = by_year_and_age(self.effort.to_frame(0), f"The effort of {name!r}")[0]
            vars(self)["effort"] = effort.reindex(index.index).rename("effort")

    @property
    def is_biomass(self) -> bool:
        return bool(self.index.columns[0] == BIOMASS)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Stock:
    """Each table has a row for each year and a column for each age.

    Give one as such a frame, or as a long one of year, age and value. Biology may also be one number, or a
    Series or a list by age, for all years.
    """

    name: str = "stock"
    catch: pd.DataFrame
    surveys: list[Survey]
    natural_mortality: pd.DataFrame
    maturity: pd.DataFrame
    stock_weight: pd.DataFrame
    catch_weight: pd.DataFrame
    #: The shares of the year's fishing and natural mortality that come before spawning. None means 0.
    f_before_spawning: pd.DataFrame | None = None
    m_before_spawning: pd.DataFrame | None = None
    #: The share of the catch in numbers that is landed, and the weights of landed and discarded fish.
    landed_share: pd.DataFrame | None = None
    landed_weight: pd.DataFrame | None = None
    discard_weight: pd.DataFrame | None = None
    #: Its own configuration: a file, or a dict laid out as the TOML form is.
    config: Path | Mapping[str, Any] | None = None
    #: For a simulated stock, the true ssb, fbar, recruits and catch by year.
    truth: pd.DataFrame | None = None
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        fields = vars(self)
        fields["catch"] = by_year_and_age(self.catch, "The table catch")
        self._check_fleets()
        fields["surveys"] = list(self.surveys)
        for kind in list(TABLES)[1:]:
            if fields[kind] is not None or TABLES[kind].required:
                fields[kind] = by_year_and_age(self._for_all_years(fields[kind], kind), f"The table {kind}")

    def _check_fleets(self) -> None:
        if not isinstance(self.surveys, list | tuple) or not all(isinstance(x, Survey) for x in self.surveys):
            raise InputError("A stock's surveys must be a list of sf.fisheries.Survey.")
        if self.catch.columns[0] == BIOMASS:
            raise InputError("The table catch must be by age.")
        names, years = ["catch"], self.catch.index
        for survey in self.surveys:
            if survey.name in names:
                raise InputError(f"Two fleets are named {survey.name!r}.")
            names.append(survey.name)
            own = survey.index.index
            if own[0] > years[-1] + _FURTHEST or own[-1] < years[0] - _FURTHEST:
                place = place_of(survey.index, survey.name, own[0], survey.index.columns[0])
                raise InputError(f"{place}: the survey is far from the catch's {years[0]}-{years[-1]}.")

    def _for_all_years(self, given: Any, kind: str) -> pd.DataFrame:
        if isinstance(given, pd.DataFrame):
            return given
        if isinstance(given, pd.Series) and given.index.nlevels > 1:
            return given.to_frame()
        if isinstance(given, pd.Series) and not given.index.equals(pd.RangeIndex(self.catch.shape[1])):
            ages = given.index
        else:
            ages = self.catch.columns
        fleets = fleet_tables(self).values()
        years = span(min(x.index[0] for x in fleets), max(x.index[-1] for x in fleets), "year")
        try:
            row = np.broadcast_to(np.array(given if given is not None else "", dtype=float), len(ages))
        except (TypeError, ValueError):
            raise InputError(
                f"{kind} must be a DataFrame by year and age, a number, or {len(ages)} numbers by age."
            ) from None
        return pd.DataFrame(np.tile(row, (len(years), 1)), years, ages)

    def __repr__(self) -> str:
        spans = (
            f"  {name!r}: {table.index[0]}-{table.index[-1]}, "
            + ("biomass" if table.columns[0] == BIOMASS else f"ages {table.columns[0]}-{table.columns[-1]}")
            for name, table in fleet_tables(self).items()
        )
        return "\n".join([f"Stock {self.name!r}", *spans])


def fleet_tables(stock: Stock) -> dict[str, pd.DataFrame]:
    return {"catch": stock.catch} | {survey.name: survey.index for survey in stock.surveys}


def check_stock(stock: object, taker: str) -> None:
    if not isinstance(stock, Stock):
        raise InputError(
            f"{taker} takes a stock, as read_stock(folder) returns, and got a {type(stock).__name__}."
        )
