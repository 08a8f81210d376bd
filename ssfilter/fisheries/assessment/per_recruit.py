"""Yield per recruit and spawners per recruit, and the reference points F0.1, Fmax and F%SPR."""

import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.assessment.chosen_years import Years, among, take_years
from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.fisheries.assessment.recent_biology import LANDED_SHARE_OF_WEIGHT, RecentBiology, Tables
from ssfilter.fisheries.columns import owned
from ssfilter.fisheries.dynamics import HIGHEST_F, catch_in_numbers, spawners, spawning_weight
from ssfilter.inference.fit_result import Fit
from ssfilter.io.toml import Section
from ssfilter.results.base import Result
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text
from ssfilter.tolerances import REFERENCE_POINT_TOLERANCE

#: The values of fbar at which a curve is given, and between which a reference point is bracketed.
CURVE_FBARS = np.linspace(0, 2, 201).round(2)
_SEARCH_FBARS = np.append(0, np.geomspace(1e-4, HIGHEST_F, 400))
_INPUTS = (
    *("natural_mortality", "maturity", "stock_weight", "catch_weight"),
    *("f_before_spawning", "m_before_spawning", "landed_weight"),
)
_DIFFERENCE_STEP = 1e-6
_AVERAGE_YEARS = 15


@saved_as("PerRecruit")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PerRecruit(Result):
    """A per-recruit analysis, as `per_recruit` returns it.

    Attributes
    ----------
    points : DataFrame
        For F0.1, Fmax and each F%SPR: its fbar, and the columns of `curve` there. One that does not exist
        is NaN.
    curve : DataFrame
        By fbar: the catch, landings and ssb that one recruit gives over its life; and spr, which is that
        ssb as a share of the one without fishing.
    inputs : DataFrame
        The selection and the biology at each age.
    warnings : list of str
        Everything that limits the result, in sentences.
    """

    points: pd.DataFrame
    curve: pd.DataFrame
    inputs: pd.DataFrame

    def _blocks(self) -> Iterator[str]:
        yield f"Reference points, with weights per recruit\n{table_text(self.points)}"
        yield table_text(self.curve.iloc[:151:10])  # fbar from 0 to 1.5, in steps of 0.1


def one_recruit(fbar: np.ndarray, at_age: Mapping[str, Any], plus_group: bool) -> dict[str, np.ndarray]:
    """For each fbar, the catch, landings and spawning biomass that one recruit gives at each age.

    `at_age` has the "selection", which is F over fbar, and the biology. Ages are the last axis.
    """
    f = fbar[..., None] * at_age["selection"]
    z = f + at_age["natural_mortality"]
    log_n = z - z.cumsum(axis=-1)
    if plus_group:  # the sum of a geometric series, whose ratio is exp(-Z)
        log_n[..., -1] -= np.log(-np.expm1(-z[..., -1]))
    caught = catch_in_numbers(log_n, f, z)
    return {
        "catch": caught * at_age["catch_weight"],
        "landings": caught * at_age["landed_weight"],
        "ssb": spawners(log_n, f, at_age["f_before_spawning"], spawning_weight(at_age)),
    }


def equilibrium(fbar: np.ndarray, at_age: Mapping[str, np.ndarray], plus_group: bool) -> pd.DataFrame:
    """The same over the recruit's whole life, as a table by fbar."""
    totals = {name: by_age.sum(axis=1) for name, by_age in one_recruit(fbar, at_age, plus_group).items()}
    return pd.DataFrame(totals, pd.Index(fbar, name="fbar"))


def _first_root(function: Callable[[np.ndarray], np.ndarray]) -> float:
    """The least fbar at which a function turns negative. NaN if it never does, or begins so."""
    from scipy import optimize

    negative = np.flatnonzero(function(_SEARCH_FBARS) < 0)
    if negative.size == 0 or negative[0] == 0:
        return math.nan
    low, high = _SEARCH_FBARS[negative[0] - 1], _SEARCH_FBARS[negative[0]]
    return optimize.brentq(
        lambda fbar: function(np.array([fbar]))[0], low, high, xtol=REFERENCE_POINT_TOLERANCE
    )


def per_recruit_points(
    at_age: Mapping[str, np.ndarray], plus_group: bool, shares: list[float], yield_as: str = "landings"
) -> dict[str, float]:
    """F0.1 and Fmax of the "landings" or the "catch", and F%SPR for each share."""

    def curve(fbar: np.ndarray, name: str) -> np.ndarray:
        return one_recruit(fbar, at_age, plus_group)[name].sum(axis=1)

    def yield_slope(fbar: np.ndarray) -> np.ndarray:
        above, below = curve(fbar + _DIFFERENCE_STEP, yield_as), curve(fbar - _DIFFERENCE_STEP, yield_as)
        return (above - below) / (2 * _DIFFERENCE_STEP)

    def spr_excess(share: float, fbar: np.ndarray) -> np.ndarray:
        return curve(fbar, "ssb") - share * curve(np.zeros(1), "ssb")

    slope_at_origin = yield_slope(np.zeros(1))[0]
    return {
        "F0.1": _first_root(lambda fbar: yield_slope(fbar) - 0.1 * slope_at_origin),
        "Fmax": _first_root(yield_slope),
        **{f"F{100 * share:g}%SPR": _first_root(partial(spr_excess, share)) for share in shares},
    }


def inputs_at_age(stock: FittedStock, biology: Tables, selection_years: pd.Index) -> Tables:
    """What `one_recruit` reads: the selection of these years, and the biology of all fleets together.

    The selection is F at each age over fbar, from the sums of the years. The weights caught and landed are
    averaged over the fleets by their F at each age. "landed_weight" is per fish caught.
    """
    settings, rows = stock.settings, stock.years.get_indexer(selection_years)
    if settings.plus_group and biology["natural_mortality"][-1] == 0:
        raise InputError("The plus group has no natural mortality, so without fishing it would never end.")
    f = {name: by_year[rows].sum(axis=0) for name, by_year in stock.f_by_fleet.items()}
    total = np.sum([*f.values()], axis=0)
    caught, landed = np.zeros((2, total.size))
    for fleet in settings.fishing_fleets:
        weight = f[fleet.name] / np.where(total > 0, total, 1.0) * biology[owned("catch_weight", fleet.owner)]
        caught += weight
        landed += weight * biology[owned(LANDED_SHARE_OF_WEIGHT, fleet.owner)]
    tables = {**biology, "catch_weight": caught, "landed_weight": landed}
    return {"selection": total / total[settings.fbar_ages].mean()} | {name: tables[name] for name in _INPUTS}


def per_recruit(
    fit: Fit,
    *,
    spr: float | Sequence[float] = 0.35,
    average_years: Years = _AVERAGE_YEARS,
    selection_years: Years | None = None,
) -> PerRecruit:
    """Compute yield and spawners per recruit against fbar, and the reference points on those curves.

    Fmax gives the greatest landings per recruit. At F0.1 their slope is a tenth of that at the origin. At
    F35%SPR, the spawners per recruit are 35% of those without fishing.

    Parameters
    ----------
    fit : Fit
        A converged fit of a `StockModel`.
    spr : float or list of float, default 0.35
        The shares for which to find F%SPR.
    average_years : int, str or (int, int), default 15
        The years over which the biology is averaged: a number of last years, or a first and a last.
    selection_years : int, str or (int, int), optional
        Likewise for the selection. By default they are the same.

    Returns
    -------
    PerRecruit
        The reference `points`, the `curve`, and the `inputs` at each age.
    """
    stock = FittedStock(fit, "yield per recruit")
    shares = np.ravel(np.array(spr, dtype=object)).tolist()
    if not all(isinstance(share, numbers.Real) and 0 < float(share) < 1 for share in shares):
        raise InputError(f"spr must be a share between 0 and 1, such as 0.35, and is {spr!r}.")
    chosen = Section.of_arguments(
        "Per recruit", {"average_years": average_years, "selection_years": selection_years}
    )
    averaged = take_years(chosen, "average_years", stock, _AVERAGE_YEARS)
    selected = among(take_years(chosen, "selection_years", stock, averaged), stock.years)
    at_age = inputs_at_age(stock, RecentBiology(stock, averaged).means, selected)
    plus_group = stock.settings.plus_group
    unfished_ssb = equilibrium(np.zeros(1), at_age, plus_group)["ssb"].iloc[0]

    def curve(fbar: np.ndarray) -> pd.DataFrame:
        table = equilibrium(fbar, at_age, plus_group)
        return table.assign(spr=table["ssb"] / unfished_ssb)

    points, warnings = per_recruit_points(at_age, plus_group, shares), []
    absent = [name for name, fbar in points.items() if math.isnan(fbar)]
    if absent:
        text = f"There is no {' or '.join(absent)} below an fbar of {_SEARCH_FBARS[-1]:g}."
        warnings.append(CodedWarning(Code.INCOMPLETE, text))
    at_points = curve(np.array(list(points.values()))).reset_index()
    return PerRecruit(
        points=at_points.set_axis(pd.Index(list(points), name="point")),
        curve=curve(CURVE_FBARS),
        inputs=pd.DataFrame(at_age, pd.Index(stock.settings.ages, name="age")),
        warnings=warnings + stock.warnings,
        _evidence={"fit": fit},
    )
