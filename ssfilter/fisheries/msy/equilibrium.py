"""Fmsy, MSY, Bmsy, B0 and Fcrash in equilibrium, from the fitted model's own recruitment and without noise.

At an fbar, one recruit gives s of SSB over its life. The equilibrium SSB is the largest S with S = s R(S),
where R is the recruitment curve; and the yield is R(S) times that of one recruit.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.fisheries.assessment.per_recruit import CURVE_FBARS, one_recruit
from ssfilter.fisheries.assessment.recent_biology import Tables
from ssfilter.fisheries.columns import columns
from ssfilter.fisheries.config.settings import OWN_CURVE, RANDOM_WALK
from ssfilter.fisheries.dynamics import HIGHEST_F
from ssfilter.fisheries.msy.result import LABELS
from ssfilter.fisheries.parts.year import Year
from ssfilter.results import text
from ssfilter.results.coded_warnings import Code, CodedWarning

POINTS = ("fmsy", "msy", "bmsy", "b0", "fcrash")
_DRAWS = 1000
_LOG_SSB = "equilibrium_log_ssb"
#: Where an equilibrium is sought, in log SSB from the largest estimate. Below, the stock has collapsed.
_LOG_SSB_GRID = np.arange(-25.0, 15.0, 0.25)
#: Between which Fmsy is bracketed.
_FBAR_GRID = np.append(0.0, np.geomspace(0.002, HIGHEST_F, 40))
# These narrow a bracket to 1e-11 and to 1e-6 of its width.
_BISECTIONS, _GOLDEN_SECTIONS = 36, 30
# A curve that rises with SSB by more than this elasticity has no sign of a plateau.
_PROPORTIONAL = 0.9
# A point is at the collapse if its fbar is within this share of Fcrash.
_AT_CRASH = 1e-3


def _recruits_and_f(model: Any, x: Any, row: Any) -> Mapping[str, Any]:
    log_recruits = model._parts.recruitment.log_recruits(model, row[_LOG_SSB])
    return {"log_recruits": log_recruits, "f": Year(model, x, row).f}


class FittedRecruitment:
    """The fitted curve, for `count` draws of the parameters. Without an `rng`, all are the estimates."""

    def __init__(self, stock: FittedStock, count: int, rng: np.random.Generator | None = None) -> None:
        self._stock, self._rng = stock, rng
        deriving = (_recruits_and_f, stock.data.assign(**{_LOG_SSB: 0.0}))
        self._projection = stock.fitted.project(count, rng, deriving=deriving)
        self._states = self._projection.last_states(0, None)
        self._row, self._at = list(self._projection.row_after_data({})), self._projection.trace.columns

    def log_recruits(self, log_ssb: Any) -> np.ndarray:
        if _LOG_SSB in self._at:
            self._row[self._at[_LOG_SSB]] = log_ssb
        return self._projection.derived(self._states, self._row, ["log_recruits"])["log_recruits"]

    def selection(self, years: pd.Index) -> np.ndarray:
        """By draw and age, the F of these years over their fbar, drawn jointly with the parameters."""
        settings, projection = self._stock.settings, self._projection
        rows, names = self._stock.years.get_indexer(years), columns("f", range(settings.ages.size))
        f = np.zeros((projection.count, settings.ages.size))
        for row, states in zip(rows, projection.fitted_states(rows, self._rng), strict=True):
            f += np.column_stack([*projection.derived(states, projection.problem.rows[row], names).values()])
        return f / f[:, settings.fbar_ages].mean(axis=1, keepdims=True)


def _last_true(holds: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """For each draw, the highest value at which a condition holds, by bisection."""
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_true = holds(middle)
        low, high = np.where(is_true, middle, low), np.where(is_true, high, middle)
    return low


def _highest(function: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """For each draw, where a function is highest. Golden section copes with a yield that drops to 0."""
    step = (3 - math.sqrt(5)) / 2
    best = low + step * (high - low)
    best_value = function(best)
    for _ in range(_GOLDEN_SECTIONS):
        other = np.where(best - low > high - best, best - step * (best - low), best + step * (high - best))
        value = function(other)
        is_better = np.where(other < best, value >= best_value, value > best_value)
        best, worse = np.where(is_better, other, best), np.where(is_better, best, other)
        best_value = np.where(is_better, value, best_value)
        low, high = np.where(worse < best, worse, low), np.where(worse < best, high, worse)
    return best


class _Equilibria:
    """The stock's equilibrium at any fbar. Arrays have an entry for each draw of the curve."""

    def __init__(self, stock: FittedStock, curve: FittedRecruitment, at_age: Tables) -> None:
        self._curve, self._at_age, self._settings = curve, at_age, stock.settings
        self._grid = np.log(stock.fit.derived["ssb"]["estimate"].max()) + _LOG_SSB_GRID
        per_spawner = np.array([curve.log_recruits(log_ssb) - log_ssb for log_ssb in self._grid])
        #: By point of the grid and draw, the most log recruits per spawner at that SSB or any above it.
        self._most_per_spawner = np.fmax.accumulate(per_spawner[::-1])[::-1]
        self._zeros = np.zeros(per_spawner.shape[1])

    def _per_recruit(self, fbar: np.ndarray) -> dict[str, np.ndarray]:
        by_age = one_recruit(fbar, self._at_age, self._settings.plus_group)
        # Recruits of age 0 are not their own parents.
        by_age["parents"] = by_age["ssb"][:, 1:] if self._settings.lag == 0 else by_age["ssb"]
        return {name: values.sum(axis=1) for name, values in by_age.items()}

    def at(self, fbar: np.ndarray) -> dict[str, np.ndarray]:
        """The catch, landings, ssb and recruits. They are infinite if the stock grows without end."""
        per_recruit = self._per_recruit(fbar)
        needed = -np.log(per_recruit.pop("parents"))
        above = (self._most_per_spawner >= needed).sum(axis=0)
        inside = above.clip(1, self._grid.size - 1)
        log_ssb = _last_true(
            lambda x: self._curve.log_recruits(x) - x >= needed, self._grid[inside - 1], self._grid[inside]
        )
        recruits = np.select([above < inside, above > inside], [0.0, np.inf], np.exp(log_ssb + needed))
        totals = {name: np.where(value > 0, recruits * value, 0.0) for name, value in per_recruit.items()}
        return totals | {"recruits": recruits}

    def _fcrash(self) -> np.ndarray:
        def persists(fbar: np.ndarray) -> np.ndarray:
            return np.log(self._per_recruit(fbar)["parents"]) + self._most_per_spawner[0] >= 0

        highest = self._zeros + HIGHEST_F
        return np.where(persists(highest), np.inf, _last_true(persists, self._zeros, highest))

    def points(self, yield_as: str) -> dict[str, np.ndarray]:
        """An fbar beyond `HIGHEST_F` is infinite, and so is the MSY of a stock that grows without end."""
        yields = np.array([self.at(self._zeros + fbar)[yield_as] for fbar in _FBAR_GRID])
        top = yields.argmax(axis=0).clip(1, _FBAR_GRID.size - 1)
        above = _FBAR_GRID[np.minimum(top + 1, _FBAR_GRID.size - 1)]
        fmsy = _highest(lambda fbar: self.at(fbar)[yield_as], _FBAR_GRID[top - 1], above)
        at_fmsy = self.at(fmsy)
        return {
            "fmsy": np.where(fmsy > HIGHEST_F * (1 - _AT_CRASH), np.inf, fmsy),
            "msy": at_fmsy[yield_as],
            "bmsy": at_fmsy["ssb"],
            "b0": self.at(self._zeros)["ssb"],
            "fcrash": self._fcrash(),
        }


class Equilibrium(NamedTuple):
    #: Each of `POINTS`, with the ends of its interval as NAME_low and NAME_high. NaN where there is none.
    points: dict[str, float]
    #: By fbar. It is empty if there is no equilibrium.
    curve: pd.DataFrame
    warnings: list[CodedWarning]


def _curve_parameters(stock: FittedStock) -> pd.DataFrame:
    """Their rows of the fit's table. A hockey stick's bend only smooths it, and is not among them."""
    positions, names = stock.fitted.parameters.positions, set(stock.parts.recruitment.parameters())
    if stock.settings.recruitment == OWN_CURVE:
        names = set(positions) - set(stock.parts.parameters())
    return stock.fit.parameters.iloc[
        sorted(at for name in names - {"recruit_bend"} for at in positions[name])
    ]


class _Gap(NamedTuple):
    """Some points that do not exist, and why."""

    points: tuple[str, ...]
    reason: str


def _gaps(stock: FittedStock, estimates: Mapping[str, float], unidentified: list[str]) -> Iterator[_Gap]:
    ssb, at_msy = stock.fit.derived["ssb"]["estimate"], ("fmsy", "msy", "bmsy")
    if estimates["b0"] == 0:
        yield _Gap(POINTS, "With this biology the stock cannot replace itself, even without fishing")
        return
    lower, upper = FittedRecruitment(stock, 2).log_recruits(np.log(ssb.max()) + np.array([-0.01, 0.0]))
    if math.isinf(estimates["b0"]) or (unidentified and (upper - lower) / 0.01 > _PROPORTIONAL):
        yield _Gap((*at_msy, "b0"), "The fitted recruits rise with SSB, and the data show no limit to that")
    elif unidentified:
        unknown = (*at_msy, "fcrash") if estimates["bmsy"] < ssb.min() else ("fcrash",)
        yield _Gap(
            unknown, f"The data do not show how recruits fall below an SSB of {text.number(ssb.min())}"
        )
    if math.isinf(estimates["fmsy"]):
        yield _Gap(at_msy, f"The yield still rises at an fbar of {HIGHEST_F:g}")
    if stock.settings.lag is None:
        yield _Gap(("fcrash",), "The fitted recruits do not depend on SSB")
    if math.isinf(estimates["fcrash"]):
        yield _Gap(("fcrash",), f"The stock persists at an fbar of {HIGHEST_F:g}")


def _doubts(stock: FittedStock, points: Mapping[str, float]) -> Iterator[str]:
    ssb = stock.fit.derived["ssb"]["estimate"]
    if stock.settings.lag is None and math.isfinite(points["fmsy"]):
        yield (
            "The equilibrium Fmsy is Fmax: the fitted recruits stay the same however low the SSB is, which "
            "no stock's do."
        )
    if points["fmsy"] > points["fcrash"] * (1 - _AT_CRASH):
        yield "The equilibrium yield rises until the stock collapses: Fmsy is Fcrash, and is no target."
    if points["bmsy"] > ssb.max() or points["bmsy"] < ssb.min():
        yield (
            f"The equilibrium Bmsy lies outside the estimated SSBs, {text.number(ssb.min())} to "
            f"{text.number(ssb.max())}, so it rests on the form of the curve where there are no data."
        )
    open_ended = [
        LABELS[x] for x in POINTS if math.isfinite(points[f"{x}_low"]) and math.isnan(points[f"{x}_high"])
    ]
    if open_ended:
        yield f"The data set no upper end to the interval of the equilibrium {' or '.join(open_ended)}."


def _intervals(
    stock: FittedStock, at_age: Tables, years: pd.Index, yield_as: str, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    drawn = FittedRecruitment(stock, _DRAWS, rng)
    points = _Equilibria(stock, drawn, at_age | {"selection": drawn.selection(years)}).points(yield_as)
    points["fmsy"][points["msy"] == 0] = 0.0  # a stock that cannot replace itself
    return {name: np.quantile(draws, [0.025, 0.975], method="inverted_cdf") for name, draws in points.items()}


def equilibrium_points(
    stock: FittedStock, at_age: Tables, selection_years: pd.Index, yield_as: str, rng: np.random.Generator
) -> Equilibrium:
    """`at_age` is from `inputs_at_age`. The intervals carry the errors of the curve and of the selection."""
    points = {name + end: math.nan for name in POINTS for end in ("", "_low", "_high")}
    if stock.settings.recruitment == RANDOM_WALK:
        sentence = (
            "The fitted recruits are a random walk, which has no equilibrium, and so no MSY. For one, fit a "
            "stock-recruit curve."
        )
        return Equilibrium(points, pd.DataFrame(), [CodedWarning(Code.INCOMPLETE, sentence)])
    of_curve, warnings = _curve_parameters(stock), []
    unidentified = of_curve.index[of_curve["se"].isna() & ~of_curve["fixed"]].tolist()
    with np.errstate(all="ignore"):
        found = _Equilibria(stock, FittedRecruitment(stock, 1), at_age).points(yield_as)
        by_fbar = _Equilibria(stock, FittedRecruitment(stock, CURVE_FBARS.size), at_age).at(CURVE_FBARS)
        intervals = {} if unidentified else _intervals(stock, at_age, selection_years, yield_as, rng)
    estimates = {name: float(value[0]) for name, value in found.items()}
    for gap in list(_gaps(stock, estimates, unidentified)):
        if absent := [LABELS[name] for name in gap.points if estimates.pop(name, None) is not None]:
            sentence = f"{gap.reason}, so there is no equilibrium {' or '.join(absent)}."
            warnings.append(CodedWarning(Code.INCOMPLETE, sentence))
    for name, estimate in estimates.items():
        low, high = (float(end) if end < np.inf else math.nan for end in intervals.get(name, [np.inf] * 2))
        points |= {name: estimate, f"{name}_low": low, f"{name}_high": high}
    if unidentified and estimates:
        sentence = f"The equilibrium points have no intervals, since {unidentified[0]} is not identified."
        warnings.append(CodedWarning(Code.NOT_IDENTIFIED, sentence))
    elif estimates and (fixed := of_curve.index[of_curve["fixed"]].tolist()):
        sentence = f"The equilibrium intervals are too narrow, since they take the fixed {fixed[0]} as known."
        warnings.append(CodedWarning(Code.APPROXIMATION, sentence))
    warnings += [CodedWarning(Code.APPROXIMATION, sentence) for sentence in _doubts(stock, points)]
    curve = pd.DataFrame(by_fbar, pd.Index(CURVE_FBARS, name="fbar"))
    return Equilibrium(points, curve if "b0" in estimates else pd.DataFrame(), warnings)
