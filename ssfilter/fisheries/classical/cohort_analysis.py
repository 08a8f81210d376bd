"""Cohort analysis: a VPA that is not tuned to any index, from an assumed F in the last year."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.errors import InputError, choices
from ssfilter.fisheries.classical.catch_at_age import CatchAtAge, catch_at_age
from ssfilter.fisheries.classical.results import YEARS_SHOWN, ClassicalFit, population_tables
from ssfilter.fisheries.classical.vpa import oldest_f_weights, survivors_at, vpa
from ssfilter.fisheries.config.files import Config
from ssfilter.fisheries.data.by_age import Span
from ssfilter.fisheries.data.stock import Stock
from ssfilter.fisheries.dynamics import mean_survival
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text

_EQUATIONS = ("baranov", "pope")
_HIGHEST_F = 20


@saved_as("CohortAnalysis")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CohortAnalysis(ClassicalFit):
    """What `cohort_analysis` returns.

    Attributes
    ----------
    year_classes : DataFrame
        By year class, its `numbers` at its `first_age` in the data, and the parts of those that come
        `from_catches` and `from_survivors`. Only the second part rests on an assumed F.
    """

    year_classes: pd.DataFrame

    def _details(self) -> Iterator[str]:
        yield table_text(self.year_classes.tail(YEARS_SHOWN))


def _year_classes(data: CatchAtAge, numbers: np.ndarray, f: np.ndarray) -> pd.DataFrame:
    """The part from survivors is N exp(-sum of F), which is exact in Pope's form. Catches get the rest."""
    in_first_year = [(0, age) for age in range(data.oldest, 0, -1)]
    as_recruits = [(year, 0) for year in range(len(data.years))]
    rows = {}
    for year, age in in_first_year + as_recruits:
        steps = np.arange(min(len(data.years) - year, data.oldest + 1 - age))
        first = numbers[year, age]
        from_survivors = first * np.exp(-f[year + steps, age + steps].sum())
        rows[data.years[year] - data.ages[age]] = (
            data.ages[age],
            first,
            first - from_survivors,
            from_survivors,
        )
    columns = ["first_age", "numbers", "from_catches", "from_survivors"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("year_class")


def _last_survivors(data: CatchAtAge, last_f: Any, pope: bool) -> np.ndarray:
    """Those of each true age but the oldest, at the F that the user gave."""
    f = np.array(last_f)
    if (
        f.dtype.kind not in "fi"
        or f.shape not in ((), (data.oldest,))
        or not ((f > 0) & (f < _HIGHEST_F)).all()
    ):
        raise InputError(f"last_f must be a positive number, or {data.oldest} such, and is {last_f!r}.")
    f = np.append(np.broadcast_to(f, data.oldest), 1.0)  # any F serves for the oldest, which is dropped
    survivors = survivors_at(data, f)
    if pope:  # the ratio of Pope's numbers to Baranov's
        m = data.mortality[-1, : data.oldest + 1]
        survivors *= np.exp(m / 2) * f * mean_survival(f + m) / -np.expm1(-f)
    return survivors[:-1]


def cohort_analysis(
    stock: Stock,
    last_f: Any,
    *,
    oldest_f_ages: Span | None = None,
    equation: str = "baranov",
    years: Span | None = None,
    config: Config = None,
) -> CohortAnalysis:
    """Virtual population analysis (VPA): trace each cohort back from an assumed F in the last year.

    It takes the catch as exact, and uses no survey.

    Parameters
    ----------
    stock : Stock
        It needs a catch in every year.
    last_f : float or list of float
        F in the last year: one number, or one for each age below the oldest true age, which is the last
        before any plus group.
    oldest_f_ages : (int, int), optional
        The first and last of the ages whose mean F is that of the oldest true age, and of the plus group. By
        default they are the older half of the younger ages, and at most four.
    equation : {"baranov", "pope"}, default "baranov"
        Baranov's catch equation, or Pope's approximation that the whole catch is taken at midyear.
    years : (int, int), optional
        The first and last year of catches to use.
    config : str, path or dict, optional
        As for `StockModel`. It gives the ages, the plus group and the ages of fbar.

    Returns
    -------
    ClassicalFit
        It also has `year_classes`, which splits each one's first numbers into what its catches explain and
        what its assumed survivors do.

    Examples
    --------
    >>> import ssfilter as sf
    >>> fit = sf.fisheries.cohort_analysis(sf.fisheries.demo_stock(), last_f=0.4)
    >>> fit.fishing_mortality.loc[2024].round(2).tolist()
    [0.4, 0.4, 0.4, 0.4, 0.4, 0.4]
    """
    if equation not in _EQUATIONS:
        raise InputError(f"There is no equation {equation!r}. {choices(str(equation), _EQUATIONS)}")
    data, pope = catch_at_age(stock, config, years, "cohort_analysis"), equation == "pope"
    survivors = _last_survivors(data, last_f, pope)
    has_no_catch = data.catch[-1, : data.oldest] == 0
    if has_no_catch.any():
        text = (
            f"Age {data.ages[has_no_catch.argmax()]} has no catch in the last year, so its numbers are only "
            "what that F would mean with its mean catch."
        )
        data.warnings.append(CodedWarning(Code.DATA_FILLED, text))
    population = vpa(data, survivors, f_weights=oldest_f_weights(data, oldest_f_ages), pope=pope)
    return CohortAnalysis(
        method="cohort analysis",
        converged=True,
        **population_tables(data, population.numbers, population.f),
        year_classes=_year_classes(data, population.numbers, population.f),
        warnings=data.warnings,
    )
