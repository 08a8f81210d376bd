"""Finding the fbar with the highest median yield, and the fbar with a risk of 5%, in long runs."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssfilter.fisheries.dynamics import HIGHEST_F
from ssfilter.fisheries.msy.long_run import LongRun
from ssfilter.fisheries.msy.simulation_loop import Outcomes

#: The range of Fmsy has at least this share of MSY, and Fp.05 has this risk.
RANGE_SHARE, ACCEPTED_RISK = 0.95, 0.05
#: How many values of fbar are simulated at once.
LANES = 24
_COARSE = np.append(0.0, np.geomspace(0.01, HIGHEST_F, LANES - 1))
# Medians of simulated values are a little rough, and the top of a yield curve is flat. So the maximum is that
# of a polynomial through the values within this share of the highest.
_TOP_SHARE, _DEGREE = 0.98, 5
# Monte Carlo errors come from the differences between this many groups of the runs.
_GROUPS = 10
# Without noise, each of these passes narrows the search tenfold.
_ZOOMS = 4


class Estimate(NamedTuple):
    value: float
    monte_carlo_se: float = math.nan


def _summary(fbars: np.ndarray, outcomes: Outcomes, blim: float) -> pd.DataFrame:
    columns: dict[str, np.ndarray] = {}
    for name, values in outcomes._asdict().items():
        quantiles = np.quantile(values.reshape(fbars.size, -1), [0.5, 0.05, 0.95], axis=1)
        columns |= dict(zip((name, f"{name}_p05", f"{name}_p95"), quantiles, strict=True))
    columns["risk"] = (outcomes.ssb < blim).mean(axis=(1, 2)) if blim > 0 else np.full(fbars.size, np.nan)
    return pd.DataFrame(columns, pd.Index(fbars, name="fbar"))


def _around(by_fbar: pd.Series, is_inside: pd.Series) -> np.ndarray:
    """Values of fbar from the one before the first that is inside, to the one after the last."""
    inside = np.flatnonzero(is_inside)
    low, high = by_fbar.index[np.clip([inside[0] - 1, inside[-1] + 1], 0, len(by_fbar) - 1)]
    return np.geomspace(low, high, LANES) if low > 0 else np.linspace(low, high, LANES)


def _smoothed_top(fbars: np.ndarray, yields: np.ndarray) -> float:
    polynomial = np.polynomial.Polynomial.fit(np.sqrt(fbars), yields, _DEGREE)
    roots, values = polynomial.linspace(2001)
    return float(roots[values.argmax()] ** 2)


def first_reaching(by_fbar: pd.Series, level: float) -> float:
    """By linear interpolation, the first fbar at which these values reach a level. NaN if they never do."""
    reached = np.flatnonzero(by_fbar >= level)
    if not reached.size or reached[0] == 0:
        return math.nan
    pair = by_fbar.iloc[reached[0] - 1 : reached[0] + 1]
    return float(np.interp(level, pair, pair.index))


class YieldCurve:
    """Runs at a constant intended fbar, with advice error. `table` has all that have been made."""

    def __init__(self, long_run: LongRun, blim: float, has_noise: bool) -> None:
        self._long_run, self._blim, self._has_noise = long_run, blim, has_noise
        self.table = _summary(_COARSE, long_run.at(_COARSE), blim)

    def add(self, fbars: np.ndarray) -> Outcomes:
        outcomes = self._long_run.at(fbars)
        table = pd.concat([self.table, _summary(fbars, outcomes, self._blim)])
        self.table = table[~table.index.duplicated()].sort_index()
        return outcomes

    def _highest(self, name: str) -> float:
        return float(self.table.index[int(self.table[name].argmax())])

    def _add_near_top(self, name: str, share: float) -> tuple[np.ndarray, Outcomes]:
        yields = self.table[name]
        fbars = _around(yields, yields >= share * yields.max())
        return fbars, self.add(fbars)

    def fmsy(self, name: str) -> Estimate:
        """Of the "catch" or the "landings". NaN if that is highest at the highest fbar."""
        self._add_near_top(name, RANGE_SHARE)
        if self._highest(name) >= HIGHEST_F:
            return Estimate(math.nan)
        if not self._has_noise:
            for _ in range(_ZOOMS):
                self._add_near_top(name, 1.0)
            return Estimate(self._highest(name))
        fbars, outcomes = self._add_near_top(name, _TOP_SHARE)
        groups = np.array_split(getattr(outcomes, name), _GROUPS, axis=1)
        tops = [_smoothed_top(fbars, np.median(group, axis=(1, 2))) for group in groups]
        top = _smoothed_top(fbars, self.table[name][fbars].to_numpy())
        return Estimate(top, float(np.std(tops, ddof=1) / math.sqrt(_GROUPS)))

    def at(self, fbar: float) -> pd.Series:
        self.add(np.array([fbar]))
        return self.table.loc[[fbar]].iloc[0]

    def range_around(self, fbar: float, name: str) -> tuple[float, float]:
        """The nearest fbars to each side at which the yield is `RANGE_SHARE` of that at this one."""
        level = RANGE_SHARE * self.at(fbar)[name]
        yields = self.table[name]
        return first_reaching(-yields.loc[:fbar][::-1], -level), first_reaching(-yields.loc[fbar:], -level)


class RiskCurve:
    """The risk of an SSB below Blim, under the advice rule with a trigger, which may be 0.

    `risks` has all the intended fbars that have been run.
    """

    def __init__(self, long_run: LongRun, blim: float, trigger: float) -> None:
        self._long_run, self._blim, self._trigger = long_run, blim, trigger
        self.risks = self._by_run(_COARSE).mean(axis=1)

    def _by_run(self, fbars: np.ndarray) -> pd.DataFrame:
        is_below = self._long_run.at(fbars, self._trigger).ssb < self._blim
        return pd.DataFrame(is_below.mean(axis=2), pd.Index(fbars, name="fbar"))

    def add(self, fbars: np.ndarray) -> pd.DataFrame:
        """Returns their risks, by fbar and run."""
        by_run = self._by_run(fbars)
        self.risks = by_run.mean(axis=1).combine_first(self.risks)
        return by_run

    def fp05(self) -> Estimate:
        """NaN if the risk is too high without fishing, or low enough at the highest fbar."""
        if math.isnan(rough := first_reaching(self.risks, ACCEPTED_RISK)):
            return Estimate(math.nan)
        above = np.searchsorted(_COARSE, rough)
        by_run = self.add(np.linspace(_COARSE[above - 1], _COARSE[above], LANES))
        fbar = first_reaching(self.risks, ACCEPTED_RISK)
        # The error of the risk, carried through the risk's own curve.
        risk_se = by_run.sem(axis=1).loc[fbar:].iloc[0]
        low, high = (first_reaching(self.risks, ACCEPTED_RISK + sign * risk_se) for sign in (-1, 1))
        return Estimate(fbar, (high - np.nan_to_num(low)) / 2)
