"""One stock's data: its catch at age, its surveys and its biology."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import InitVar, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssfilter.data.missing_codes import columns_with_codes, distant_codes
from ssfilter.errors import InputError
from ssfilter.fisheries.data.by_age import BIOMASS, Span, by_year_and_age, place_of, span
from ssfilter.fisheries.data.catch_fleets import (
    CATCH,
    CATCH_SUM,
    FLEET_TABLES,
    CatchFleet,
    mean_catch_weight,
    total_catch,
)
from ssfilter.fisheries.data.tags import TAGS, checked_tags
from ssfilter.fisheries.data.weights import checked_weights
from ssfilter.results.coded_warnings import Code, CodedWarning


class TableKind(NamedTuple):
    #: The name of its Lowestoft file, without the suffix.
    code: str
    #: The number by which that file declares its content.
    file_type: int
    required: bool
    #: The most that one of its values can be.
    most: float = math.inf


#: A stock's tables by year and age, under the names of its attributes.
TABLES = {
    "catch": TableKind("cn", 2, required=True),
    "catch_weight": TableKind("cw", 3, required=True),
    "stock_weight": TableKind("sw", 4, required=True),
    "natural_mortality": TableKind("nm", 5, required=True),
    "maturity": TableKind("mo", 6, required=True, most=1.0),
    "f_before_spawning": TableKind("pf", 7, required=False, most=1.0),
    "m_before_spawning": TableKind("pm", 8, required=False, most=1.0),
    "landed_share": TableKind("lf", 2, required=False, most=1.0),
    "landed_weight": TableKind("lw", 3, required=False),
    "discard_weight": TableKind("dw", 3, required=False),
}
REQUIRED_TABLES = [kind for kind, table in TABLES.items() if table.required]
# A survey further than this from any catch has its years mistyped, or written with two digits.
_MOST_YEARS_FROM_CATCH = 100


@dataclass(frozen=True, eq=False)
class Survey:
    """A survey, or a commercial fleet with effort data.

    Parameters
    ----------
    name : str
        What results and configurations call it.
    index : DataFrame or Series
        Catch per unit of effort, by year and age, in any form that `Stock` takes for the catch. A Series by
        year is an index without ages, such as one of biomass, and is stored as a frame with the one age -1.
    period : (float, float) or float
        Its start and end, or its one time, as fractions of the year.
    effort : Series, optional
        By year. Only a fleet that the configuration gives the kind "effort" needs it.

    Examples
    --------
    >>> import pandas as pd
    >>> import ssfilter as sf
    >>> eggs = sf.fisheries.Survey("eggs", pd.Series({2020: 55.0, 2022: 41.0}), period=0.3)
    >>> eggs.is_biomass, eggs.period, eggs.index.index.tolist()
    (True, (0.3, 0.3), [2020, 2021, 2022])
    """

    name: str
    index: pd.DataFrame
    period: tuple[float, float]
    effort: pd.Series | None = None

    def __post_init__(self) -> None:
        fields = vars(self)  # the way to set the fields of a frozen class
        fields["name"] = " ".join(str(self.name).split())
        if not self.name:
            raise InputError("A survey needs a name.")
        if isinstance(fields["index"], pd.Series):
            fields["index"] = fields["index"].to_frame(BIOMASS)
        fields["index"] = by_year_and_age(self.index, f"Survey {self.name!r}")
        fields["period"] = self._checked_period()
        if self.effort is not None:
            if not isinstance(self.effort, pd.Series):
                raise InputError(f"The effort of {self.name!r} must be a pandas Series by year.")
            effort = by_year_and_age(self.effort.to_frame(0), f"The effort of {self.name!r}")[0]
            fields["effort"] = effort.reindex(self.index.index).rename("effort")

    def _checked_period(self) -> tuple[float, float]:
        try:
            start, end = np.broadcast_to(np.array(self.period, dtype=float), 2).tolist()
        except (TypeError, ValueError):
            start = end = math.nan
        if not 0 <= start <= end <= 1:
            raise InputError(
                f"Survey {self.name!r} needs its start and end as fractions of the year, "
                f"and has {self.period!r}."
            )
        return start, end

    @property
    def is_biomass(self) -> bool:
        """Whether it is an index without ages, such as one of biomass."""
        return bool(self.index.columns[0] == BIOMASS)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Stock:
    """The data for an age-structured assessment. `read_stock` makes one from files.

    Give each table as a frame with a row for each year and a column for each age, or as a long frame of year,
    age and value. Any table but the catch may also be one number, or a Series or a list by age, which then
    holds for all years. Each is stored as a frame by year and age, with NaN where a value is missing.

    Parameters
    ----------
    name : str, default "stock"
        What results call it.
    catch : DataFrame
        The catch in numbers. With `fleets`, give None, and it becomes their total.
    surveys : list of Survey
        The surveys, and any fleets with effort data.
    natural_mortality : DataFrame, list or float
        M, as a rate per year.
    maturity : DataFrame, list or float
        The share of fish that are mature.
    stock_weight, catch_weight : DataFrame, list or float
        The mean weight of a fish in the stock, and in the catch.
    f_before_spawning, m_before_spawning : DataFrame, list or float, optional
        The shares of the year's fishing and natural mortality that come before spawning. By default 0.
    landed_share : DataFrame, list or float, optional
        The share of the catch in numbers that is landed.
    landed_weight, discard_weight : DataFrame, list or float, optional
        The mean weight of a landed fish, and of a discarded one.
    fleets : list of CatchFleet, optional
        Several catch fleets, each with its own F. `catch_weight` becomes the mean of theirs, and may be None.
    catch_sum : DataFrame, optional
        With `fleets`, the catch of them all together, in years when it was not split.
    weights, cvs : DataFrame or dict, optional
        The weights of single observations, or their coefficients of variation. Give a long frame of fleet,
        year, age, and weight or cv; or a dict from a fleet's name, such as "catch", to a frame by year and
        age. Both are stored in `weights`, as one long frame.
    tags : DataFrame, optional
        With the columns release_year, recapture_year, year_class, scanned, released, recaptured and any
        type; or with SAM's names for them.
    config : path or dict, optional
        The stock's own configuration: a file, or a dict laid out as the TOML form is.
    advice : path or dict, optional
        Likewise its own advice.toml, which `advice` and `assess` use.
    truth : DataFrame, optional
        For a simulated stock, the true ssb, fbar, recruits, catch, numbers and F by year.
    warnings : list of str, optional
        What was assumed in reading it. Every assessment of the stock repeats them.

    Examples
    --------
    >>> import pandas as pd
    >>> import ssfilter as sf
    >>> catch = pd.DataFrame({1: [90, 120, 80], 2: [60, 55, 70]}, index=[2021, 2022, 2023])
    >>> sf.fisheries.Stock(
    ...     catch=catch,
    ...     surveys=[sf.fisheries.Survey("spring", catch / 10, period=(0.1, 0.3))],
    ...     natural_mortality=0.2,
    ...     maturity=[0.1, 0.9],
    ...     stock_weight=[0.3, 1.0],
    ...     catch_weight=[0.4, 1.1],
    ... )
    Stock 'stock'
      'catch': 2021-2023, ages 1-2
      'spring': 2021-2023, ages 1-2
    """

    name: str = "stock"
    catch: pd.DataFrame
    surveys: list[Survey]
    natural_mortality: pd.DataFrame
    maturity: pd.DataFrame
    stock_weight: pd.DataFrame
    catch_weight: pd.DataFrame
    f_before_spawning: pd.DataFrame | None = None
    m_before_spawning: pd.DataFrame | None = None
    landed_share: pd.DataFrame | None = None
    landed_weight: pd.DataFrame | None = None
    discard_weight: pd.DataFrame | None = None
    fleets: list[CatchFleet] = field(default_factory=list)
    catch_sum: pd.DataFrame | None = None
    weights: pd.DataFrame | None = None
    cvs: InitVar[Any] = None
    tags: pd.DataFrame | None = None
    config: Path | Mapping[str, Any] | None = None
    advice: Path | Mapping[str, Any] | None = None
    truth: pd.DataFrame | None = None
    warnings: list[CodedWarning] = field(default_factory=list)

    def __post_init__(self, cvs: Any) -> None:
        fields = vars(self)  # the way to set the fields of a frozen class
        needs_totals = fields["catch"] is None and bool(self.fleets)
        self._check_catch_fleets()
        catch = total_catch(self.fleets, self.catch_sum) if needs_totals else self.catch
        fields["catch"] = by_year_and_age(catch, "The table catch")
        self._check_fleets()
        fields["surveys"] = list(self.surveys)
        fields["fleets"] = list(map(self._with_its_tables, self.fleets))
        if needs_totals:
            fields["catch_weight"] = mean_catch_weight(self.fleets)
        for kind, table in TABLES.items():
            if kind != "catch" and (fields[kind] is not None or table.required):
                fields[kind] = by_year_and_age(self._as_frame(fields[kind], kind), f"The table {kind}")
        fields["weights"] = checked_weights(self.weights, cvs, fleet_tables(self))
        if self.tags is not None:
            fields["tags"] = checked_tags(self.tags, listed_years(self))

    def _for_digest(self) -> dict[str, Any]:
        """The attributes that a study's checkpoint hashes. The newer ones count only if they are set."""
        later = {
            "fleets": self.fleets or None,
            CATCH_SUM: self.catch_sum,
            "weights": self.weights,
            TAGS: self.tags,
            "advice": None,  # no study reads it
        }
        return {name: value for name, value in vars(self).items() if later.get(name, name) is not None}

    def _check_catch_fleets(self) -> None:
        if not isinstance(self.fleets, list | tuple) or not all(
            isinstance(x, CatchFleet) for x in self.fleets
        ):
            raise InputError("A stock's fleets must be a list of sf.fisheries.CatchFleet.")
        if self.catch_sum is not None:
            if not self.fleets:
                raise InputError(
                    "catch_sum is the catch of several fleets together, and there are no fleets."
                )
            vars(self)[CATCH_SUM] = by_year_and_age(self.catch_sum, f"The table {CATCH_SUM}")

    def _with_its_tables(self, fleet: CatchFleet) -> CatchFleet:
        """The fleet with its tables as frames. Where it has none, it gets the stock's."""
        tables: dict[str, Any] = {}
        for kind in FLEET_TABLES:
            given = getattr(self if getattr(fleet, kind) is None else fleet, kind)
            if given is not None:
                title = f"{kind} of {fleet.name!r}"
                tables[kind] = by_year_and_age(self._as_frame(given, title), f"The table {title}")
            elif TABLES[kind].required:
                raise InputError(
                    f"The fleet {fleet.name!r} has no {kind} ({TABLES[kind].code}), nor has the stock."
                )
        return replace(fleet, **tables)

    def _check_fleets(self) -> None:
        if not isinstance(self.surveys, list | tuple) or not all(isinstance(x, Survey) for x in self.surveys):
            raise InputError("A stock's surveys must be a list of sf.fisheries.Survey.")
        if self.catch.columns[0] == BIOMASS:
            raise InputError("The table catch must be by age.")
        names = [CATCH, *(fleet.name for fleet in self.fleets), *(survey.name for survey in self.surveys)]
        names += [name for name in (CATCH_SUM, TAGS) if getattr(self, name) is not None]
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"Two fleets are named {name!r}.")
        first, last = self.catch.index[0], self.catch.index[-1]
        for survey in self.surveys:
            years = survey.index.index
            if years[0] > last + _MOST_YEARS_FROM_CATCH or years[-1] < first - _MOST_YEARS_FROM_CATCH:
                place = place_of(survey.index, survey.name, years[0], survey.index.columns[0])
                raise InputError(f"{place}: the survey is far from the catch's {first}-{last}.")

    def _as_frame(self, given: Any, kind: str) -> pd.DataFrame:
        """A table of biology as a frame. A number, or one for each age, is repeated for every year."""
        if isinstance(given, pd.DataFrame):
            return given
        if isinstance(given, pd.Series) and given.index.nlevels > 1:
            return given.to_frame()
        if isinstance(given, pd.Series) and not given.index.equals(pd.RangeIndex(self.catch.shape[1])):
            ages = given.index
        else:
            ages = self.catch.columns
        years = span(*listed_years(self), "year")
        error = InputError(
            f"{kind} must be a DataFrame by year and age, a number, or {len(ages)} numbers by age."
        )
        if given is None:  # NumPy would read it as NaN
            raise error
        try:
            row = np.broadcast_to(np.array(given, dtype=float), len(ages))
        except (TypeError, ValueError):
            raise error from None
        return pd.DataFrame(np.tile(row, (len(years), 1)), years, ages)

    def __repr__(self) -> str:
        lines = [f"Stock {self.name!r}"]
        for name, table in fleet_tables(self).items():
            years, ages = table.index, table.columns
            content = "biomass" if ages[0] == BIOMASS else f"ages {ages[0]}-{ages[-1]}"
            lines.append(f"  {name!r}: {years[0]}-{years[-1]}, {content}")
        if self.tags is not None:
            releases = self.tags["release_year"]
            lines.append(f"  {TAGS!r}: {len(self.tags)} rows, released in {releases.min()}-{releases.max()}")
        return "\n".join(lines)


def fleet_tables(stock: Stock) -> dict[str, pd.DataFrame]:
    """By name, in SAM's order: the catch of each catch fleet, each survey's index, and any sum of catches."""
    catches = {fleet.name: fleet.catch for fleet in stock.fleets} or {CATCH: stock.catch}
    total = {} if stock.catch_sum is None else {CATCH_SUM: stock.catch_sum}
    return catches | {survey.name: survey.index for survey in stock.surveys} | total


def listed_years(stock: Stock) -> Span:
    """The first and the last year that any fleet's table has."""
    tables = fleet_tables(stock).values()
    return min(table.index[0] for table in tables), max(table.index[-1] for table in tables)


def table_of(stock: Stock, kind: str, owner: str | None = None) -> pd.DataFrame | None:
    """One of `TABLES`: the stock's, or the own one of the catch fleet of this name."""
    return getattr(next((fleet for fleet in stock.fleets if fleet.name == owner), stock), kind)


def check_stock(stock: object, caller: str) -> None:
    """Raise an `InputError`, which names the function `caller`, unless this is a stock."""
    if not isinstance(stock, Stock):
        raise InputError(
            f"{caller} takes a stock, as read_stock(folder) returns, and got a {type(stock).__name__}."
        )


def not_positive_warning(fleet: str, count: int) -> CodedWarning:
    """The warning about a fleet's observations that have no logarithm."""
    text = f"In {fleet}, {count} value(s) are zero or negative, and count as missing."
    return CodedWarning(Code.DATA_DROPPED, text)


def doubtful_codes(stock: Stock) -> Iterator[CodedWarning]:
    """A warning for each table with a number such as 9999, far above all else at its age.

    A negative code needs none here: an observation counts as missing, and biology is refused.
    """
    biology = {kind: table for kind in TABLES if (table := getattr(stock, kind)) is not None}
    for name, table in (fleet_tables(stock) | biology).items():
        values = table.to_numpy()
        found = ((at, code) for at in columns_with_codes(values) for code in distant_codes(values[:, at]))
        if first := next(((at, code) for at, code in found if code > 0), None):
            at, code = first
            place = place_of(table, name, table.index[(values[:, at] == code).argmax()], table.columns[at])
            text = (
                f"{place}: {code:.10g} is far above the other years, and was used as a number. "
                "If it is a code for a missing value, write NA."
            )
            yield CodedWarning(Code.DATA_DOUBTFUL, text)
