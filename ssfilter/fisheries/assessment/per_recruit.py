"""Yield per recruit and spawners per recruit, and the reference points F0.1, Fmax and F%SPR."""

import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.fisheries.assessment.tables import stock_tables
from ssfilter.fisheries.columns import owned
from ssfilter.fisheries.dynamics import catch_in_numbers, spawners, spawning_weight
from ssfilter.fisheries.estimates import f_by_fleet
from ssfilter.inference.fit_result import Fit
from ssfilter.results.base import Result
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text
from ssfilter.tolerances import REFERENCE_POINT_TOLERANCE

#: The values of fbar at which the curve is given, and between which a reference point is bracketed.
_CURVE_FBARS = np.linspace(0, 2, 201).round(2)
_SEARCH_FBARS = np.append(0, np.geomspace(1e-4, 5, 400))
_DIFFERENCE_STEP = 1e-6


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


def equilibrium(fbar: np.ndarray, at_age: Mapping[str, np.ndarray], plus_group: bool) -> pd.DataFrame:
    """For each fbar, the catch, landings and spawning biomass that one recruit gives over its life.

    `at_age` has the "selection", which is F over fbar, and the biology.
    """
    f = np.outer(fbar, at_age["selection"])
    z = f + at_age["natural_mortality"]
    log_n = z - z.cumsum(axis=1)
    if plus_group:  # the sum of a geometric series, whose ratio is exp(-Z)
        log_n[:, -1] -= np.log(-np.expm1(-z[:, -1]))
    caught = catch_in_numbers(log_n, f, z)
    return pd.DataFrame(
        {
            "catch": caught @ at_age["catch_weight"],
            "landings": caught @ at_age["landed_weight"],
            "ssb": spawners(log_n, f, at_age["f_before_spawning"], spawning_weight(at_age)).sum(axis=1),
        },
        pd.Index(fbar, name="fbar"),
    )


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


def _reference_points(curve: Callable[[np.ndarray], pd.DataFrame], shares: list[float]) -> dict[str, float]:
    def yield_slope(fbar: np.ndarray) -> np.ndarray:
        above = curve(fbar + _DIFFERENCE_STEP)["landings"].to_numpy()
        below = curve(fbar - _DIFFERENCE_STEP)["landings"].to_numpy()
        return (above - below) / (2 * _DIFFERENCE_STEP)

    def spr_excess(share: float, fbar: np.ndarray) -> np.ndarray:
        return curve(fbar)["spr"].to_numpy() - share

    slope_at_origin = yield_slope(np.zeros(1))[0]
    return {
        "F0.1": _first_root(lambda fbar: yield_slope(fbar) - 0.1 * slope_at_origin),
        "Fmax": _first_root(yield_slope),
        **{f"F{100 * share:g}%SPR": _first_root(partial(spr_excess, share)) for share in shares},
    }


def _selection(stock: FittedStock, average_years: int) -> np.ndarray:
    """F at each age over fbar, from the sums of the last years."""
    f_by_year = stock_tables(stock).fishing_mortality["estimate"].unstack().to_numpy()
    f = f_by_year[-average_years:].sum(axis=0)
    return f / f[stock.settings.fbar_ages].mean()


def _weights_of_all_fleets(
    stock: FittedStock, biology: Mapping[str, np.ndarray], average_years: int
) -> dict[str, np.ndarray]:
    """The weights caught and landed, averaged over the fleets by their F at each age."""
    tables, fleets = {**biology, **stock.average_fleet_weights(average_years)}, stock.settings.fishing_fleets
    f = {
        name: by_year[-average_years:].sum(axis=0)
        for name, by_year in f_by_fleet(stock.model, stock.fit).items()
    }
    total = np.where(stock.settings.fished, sum(f.values()), 1.0)
    return {
        kind: sum(f[fleet.name] * tables[owned(kind, fleet.owner)] for fleet in fleets) / total
        for kind in ("catch_weight", "landed_weight")
    }


def per_recruit(fit: Fit, *, spr: float | Sequence[float] = 0.35, average_years: int = 15) -> PerRecruit:
    """Compute yield and spawners per recruit against fbar, and the reference points on those curves.

    Fmax gives the greatest landings per recruit. At F0.1 their slope is a tenth of that at the origin. At
    F35%SPR, the spawners per recruit are 35% of those without fishing.

    Parameters
    ----------
    fit : Fit
        A converged fit of a `StockModel`.
    spr : float or list of float, default 0.35
        The shares for which to find F%SPR.
    average_years : int, default 15
        The number of last years over which the selection and the biology are averaged.

    Returns
    -------
    PerRecruit
        The reference `points`, the `curve`, and the `inputs` at each age.
    """
    stock = FittedStock(fit, "yield per recruit")
    shares = np.ravel(np.array(spr, dtype=object)).tolist()
    if not all(isinstance(share, numbers.Real) and 0 < float(share) < 1 for share in shares):
        raise InputError(f"spr must be a share between 0 and 1, such as 0.35, and is {spr!r}.")
    biology = stock.average_biology(average_years)
    if stock.stock.fleets:
        biology |= _weights_of_all_fleets(stock, biology, average_years)
    at_age = {"selection": _selection(stock, average_years)} | biology
    plus_group = stock.settings.plus_group
    if plus_group and at_age["natural_mortality"][-1] == 0:
        raise InputError("The plus group has no natural mortality, so without fishing it would never end.")
    unfished_ssb = equilibrium(np.zeros(1), at_age, plus_group)["ssb"].iloc[0]

    def curve(fbar: np.ndarray) -> pd.DataFrame:
        table = equilibrium(fbar, at_age, plus_group)
        return table.assign(spr=table["ssb"] / unfished_ssb)

    points, warnings = _reference_points(curve, shares), []
    absent = [name for name, fbar in points.items() if math.isnan(fbar)]
    if absent:
        text = f"There is no {' or '.join(absent)} below an fbar of {_SEARCH_FBARS[-1]:g}."
        warnings.append(CodedWarning(Code.INCOMPLETE, text))
    at_points = curve(np.array(list(points.values()))).reset_index()
    return PerRecruit(
        points=at_points.set_axis(pd.Index(list(points), name="point")),
        curve=curve(_CURVE_FBARS),
        inputs=pd.DataFrame(at_age, pd.Index(stock.settings.ages, name="age")),
        warnings=warnings + stock.warnings,
        _evidence={"fit": fit},
    )
