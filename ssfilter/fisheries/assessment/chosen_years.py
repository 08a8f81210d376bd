"""The years that a user chooses to average or to resample: a range, one year, or so many last years."""

import numbers
import re
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ssfilter.fisheries.assessment.fitted_stock import ModelledStock
from ssfilter.fisheries.data.by_age import Span, listed
from ssfilter.io.toml import Section
from ssfilter.results.coded_warnings import Code, CodedWarning

#: (2015, 2024) or "2015-2024"; one year, 2024; or a number of last years, 10.
Years: TypeAlias = int | str | Sequence[int]

# A single number from this on is a year, and a smaller one counts years.
_EARLIEST_YEAR = 1800
_AS_TEXT = re.compile(r"\s*([0-9]{1,4})\s*(?:(?:[-:,\u2010-\u2015\u2212]|to)\s*([0-9]{1,4})\s*)?")


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value).is_integer()


def span_or_count(given: Any) -> Span | int | None:
    """A first and a last year, or a number of years. None if it is neither."""
    if isinstance(given, str) and (found := _AS_TEXT.fullmatch(given)):
        given = int(found[1]) if found[2] is None else (int(found[1]), int(found[2]))
    if _is_whole(given):
        if given >= _EARLIEST_YEAR:
            return int(given), int(given)
        return int(given) if given >= 1 else None
    if isinstance(given, np.ndarray | pd.Index):
        given = given.tolist()
    if not (isinstance(given, list | tuple | range) and given and all(map(_is_whole, given))):
        return None
    every = [int(year) for year in given]
    is_range = len(every) <= 2 or (np.diff(every) == 1).all()
    return (every[0], every[-1]) if is_range else None


def take_years(section: Section, name: str, stock: ModelledStock, default: Any = None) -> Any:
    """A setting that chooses among the fitted years, as a `Span` or a count; or else the default."""
    given, years = section.take(name), stock.years
    chosen = default if given is None else span_or_count(given)
    if isinstance(chosen, int):
        if chosen > len(years) and chosen != default:
            text = f"{name} is {given}, which is taken as a number of years. All {len(years)} are used."
            stock.warn(CodedWarning(Code.DOUBTFUL_SETTING, text))
        return min(chosen, len(years))
    if given is None or (chosen and years[0] <= chosen[0] <= chosen[1] <= years[-1]):
        return chosen
    raise section.refuse(
        name,
        f"must be a first and a last year within {listed(years)}, or a number of years, and is {given!r}",
    )


def among(chosen: Span | int, years: pd.Index, last_year: int | None = None) -> pd.Index:
    """The chosen ones of these years. A number of them is counted back from any `last_year`."""
    if isinstance(chosen, int):
        return (years if last_year is None else years[years <= last_year])[-chosen:]
    return years[(years >= chosen[0]) & (years <= chosen[1])]


def in_words(chosen: Span | int) -> str:
    if isinstance(chosen, int):
        return f"the last {chosen} year(s)"
    return listed(np.arange(chosen[0], chosen[1] + 1))
