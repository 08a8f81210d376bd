"""Yield and spawners per recruit, and the fishing mortalities that are read from them."""

import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.assessment.fitted_stock import Assessment
from ssfilter.fisheries.assessment.tables import all_tables
from ssfilter.fisheries.biology import spawning_weight
from ssfilter.fisheries.dynamics import mean_survival, spawners
from ssfilter.inference.fit_result import Fit
from ssfilter.results.base import Result
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text

_CURVE, _SEARCH = np.linspace(0, 2, 201), np.append(0, np.geomspace(1e-4, 5, 400))
_STEP = 1e-6


@saved_as("PerRecruit")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PerRecruit(Result):
    """`curve` is by fbar, and `points` by name. `spr` is spawners as a share of those without fishing.

    `inputs` has the selection and the biology at each age.
    """

    points: pd.DataFrame
    curve: pd.DataFrame
    inputs: pd.DataFrame

    def _blocks(self) -> Iterator[str]:
        yield f"Reference points, with weights per recruit\n{table_text(self.points)}"
        yield table_text(self.curve.iloc[:151:10])


def equilibrium(fbar: np.ndarray, at_age: Mapping[str, np.ndarray], plus_group: bool) -> pd.DataFrame:
    """The catch, landings and spawning biomass that one recruit gives over its life."""
    f = np.outer(fbar, at_age["selection"])
    z = f + at_age["natural_mortality"]
    log_n = z - z.cumsum(axis=1)
    if plus_group:
        log_n[:, -1] -= np.log(-np.expm1(-z[:, -1]))
    caught = np.exp(log_n) * f * mean_survival(np.maximum(z, 1e-9))
    return pd.DataFrame(
        {
            "catch": caught @ at_age["catch_weight"],
            "landings": caught @ at_age["landed_weight"],
            "ssb": spawners(log_n, f, at_age["f_before_spawning"], spawning_weight(at_age)).sum(axis=1),
        },
        pd.Index(fbar, name="fbar"),
    )


def _first_fall(excess: Callable[[np.ndarray], np.ndarray]) -> float:
    """The least fbar at which a function falls through zero."""
    from scipy import optimize

    if not (falls := np.flatnonzero(excess(_SEARCH) < 0)).size or falls[0] == 0:
        return math.nan
    low, high = _SEARCH[falls[0] - 1], _SEARCH[falls[0]]
    return optimize.brentq(lambda fbar: excess(np.array([fbar]))[0], low, high, xtol=1e-10)


def per_recruit(fit: Fit, *, spr: float | Sequence[float] = 0.35, average_years: int = 15) -> PerRecruit:
    """With selection and biology averaged over the last years. F0.1 and Fmax are those of the landings."""
    assessment, shares = Assessment(fit, "yield per recruit"), np.ravel(np.array(spr, dtype=object)).tolist()
    if not all(isinstance(share, numbers.Real) and 0 < float(share) < 1 for share in shares):
        raise InputError(f"spr must be a share between 0 and 1, such as 0.35, and is {spr!r}.")
    at_age, settings, notes = assessment.average_biology(average_years), assessment.settings, []
    f = all_tables(assessment).fishing_mortality["estimate"].unstack().to_numpy()[-average_years:].sum(axis=0)
    at_age, plus_group = {"selection": f / f[settings.fbar_ages].mean()} | at_age, settings.plus_groups[0]
    if plus_group and at_age["natural_mortality"][-1] == 0:
        raise InputError("The plus group has no natural mortality, so without fishing it would never end.")

    def at(fbar: np.ndarray) -> pd.DataFrame:
        table = equilibrium(fbar, at_age, plus_group)
        return table.assign(spr=table["ssb"] / equilibrium(np.zeros(1), at_age, plus_group)["ssb"].iloc[0])

    def slope(fbar: np.ndarray) -> np.ndarray:
        more, less = (at(fbar + step)["landings"].to_numpy() for step in (_STEP, -_STEP))
        return (more - less) / (2 * _STEP)

    def above(share: float, fbar: np.ndarray) -> np.ndarray:
        return at(fbar)["spr"].to_numpy() - share

    first_slope = slope(np.zeros(1))[0]
    points = {"F0.1": _first_fall(lambda fbar: slope(fbar) - 0.1 * first_slope), "Fmax": _first_fall(slope)}
    points |= {f"F{100 * share:g}%SPR": _first_fall(partial(above, share)) for share in shares}
    if absent := [name for name, value in points.items() if math.isnan(value)]:
        notes.append(f"There is no {' or '.join(absent)} below an fbar of {_SEARCH[-1]:g}.")
    return PerRecruit(
        points=at(np.array(list(points.values())))
        .reset_index()
        .set_axis(pd.Index(list(points), name="point")),
        curve=at(_CURVE.round(2)),
        inputs=pd.DataFrame(at_age, pd.Index(settings.ages, name="age")),
        warnings=notes + assessment.warnings,
        _evidence={"fit": fit},
    )
