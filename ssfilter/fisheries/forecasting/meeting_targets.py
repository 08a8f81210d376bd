"""Stepping a stock's futures from year to year, and finding the F that meets a year's target."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from ssfilter import tolerances
from ssfilter.engines.options import random_generator
from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.fisheries.dynamics import HIGHEST_F
from ssfilter.fisheries.forecasting.assumptions import MEDIAN, RESAMPLE, Assumptions
from ssfilter.fisheries.forecasting.projection import ProjectedYear, StockProjection
from ssfilter.fisheries.forecasting.targets import Target
from ssfilter.results import text

# A status of SciPy's `find_root`.
_NO_ROOT_IN_BRACKET = -1


class Unreachable(Exception):
    """No fbar from 0 to `HIGHEST_F` brings the median to a target. The message says how near it comes."""


def quantiles(draws: np.ndarray, *shares: float) -> np.ndarray:
    return np.quantile(draws, shares, method="averaged_inverted_cdf")


def _median(draws: np.ndarray) -> float:
    return float(quantiles(draws, 0.5)[0])


class Fishery:
    """A stock's futures, which it steps to a later year and fishes to a target.

    Each year has its own random numbers, which are the same however the years before it were fished.
    """

    def __init__(self, stock: FittedStock, assumptions: Assumptions, draws: int, seed: int) -> None:
        self._stock, self._assumptions, rng = stock, assumptions, random_generator(seed)
        count = draws if assumptions.noise else 1
        self.projection = StockProjection(stock, assumptions, count, rng if assumptions.noise else None)
        self._seed = int(rng.integers(2**62))

    def in_year(self, now: ProjectedYear, year: int) -> ProjectedYear:
        """The draws for `year`, from those of the same year or of the one before."""
        if year == now.year:
            return now
        assumptions, draws, recruits = self._assumptions, now.states.shape[1], None
        rng = np.random.default_rng([self._seed, year - self.projection.last_year.year])
        if assumptions.recruit_years is not None:
            past = self._stock.fit.derived["recruits"]["estimate"][assumptions.recruit_years].to_numpy()
            if assumptions.recruitment == RESAMPLE and assumptions.noise:
                # Each year is drawn equally often, or the median would flip between the middle two.
                recruits = rng.permutation(np.resize(rng.permutation(past), draws))
            else:
                recruits = np.full(draws, np.exp(np.log(past).mean()))
        return self.projection.next_year(now, rng if assumptions.noise else None, recruits)

    def _draws(self, now: ProjectedYear, name: str) -> np.ndarray:
        """Those of a quantity, or of "next_ssb"."""
        if name == "next_ssb":
            now, name = self.in_year(now, now.year + 1), "ssb"
        return self.projection.quantities(now, [name])[name]

    def _at_median_fbar(self, now: ProjectedYear, fbar: float) -> ProjectedYear:
        return self.projection.scaled(now, fbar / _median(now.unscaled_fbar))

    def median_at(self, now: ProjectedYear, fbar: float, name: str) -> float:
        """The median of a quantity, or of "next_ssb", if the year has this median fbar."""
        return _median(self._draws(self._at_median_fbar(now, fbar), name))

    def _met_by_median(self, now: ProjectedYear, target: Target) -> ProjectedYear:
        from scipy import optimize

        if target.kind == "multiple":
            target = Target("f", target.value * self._stock.fit.derived["fbar"]["estimate"].iloc[-1])
        if target.kind == "f":
            return self._at_median_fbar(now, target.value)

        @cache
        def excess(fbar: float) -> float:
            return self.median_at(now, fbar, target.kind) - target.value

        unfished, fished = excess(0.0), excess(HIGHEST_F)
        if math.isnan(unfished + fished):
            raise Unreachable("the model is undefined (NaN) in some futures")
        if np.sign(unfished) * np.sign(fished) > 0:
            what, fishing, nearest = f"the {target.kind}", f"an fbar of {HIGHEST_F:g}", fished
            if target.kind == "next_ssb":
                what = f"the SSB of {now.year + 1}"
                fishing, nearest = ("no fishing", unfished) if unfished < 0 else (fishing, fished)
            raise Unreachable(
                f"even with {fishing}, {what} would be {text.number(nearest + target.value)}, and not "
                f"{text.number(target.value)}"
            )
        fbar = optimize.brentq(excess, 0.0, HIGHEST_F, xtol=1e-300, rtol=tolerances.TARGET_F_TOLERANCE)
        return self._at_median_fbar(now, fbar)

    def _taking_catch(self, now: ProjectedYear, catch: float) -> ProjectedYear:
        """Each draw at the fbar that gives this catch, or at `HIGHEST_F` if even that gives less."""
        from scipy.optimize.elementwise import find_root

        def excess_catch(fbar: np.ndarray, unsolved: np.ndarray) -> np.ndarray:
            every_fbar = np.zeros_like(now.unscaled_fbar)
            every_fbar[unsolved] = fbar
            fished = self.projection.scaled(now, every_fbar / now.unscaled_fbar)
            return self._draws(fished, "catch")[unsolved] - catch

        draws = np.arange(now.unscaled_fbar.size)
        accuracy = tolerances.TARGET_F_TOLERANCE
        root = find_root(excess_catch, (0.0, HIGHEST_F), args=(draws,), tolerances={"xrtol": accuracy})
        falls_short = root.status == _NO_ROOT_IN_BRACKET
        fbar = np.where(falls_short, HIGHEST_F, root.x)
        return replace(self.projection.scaled(now, fbar / now.unscaled_fbar), falls_short=falls_short)

    def fished(self, now: ProjectedYear, target: Target) -> ProjectedYear:
        """The same year, fished to meet a target."""
        if self._assumptions.met_by == MEDIAN:
            return self._met_by_median(now, target)
        if target.kind == "catch" and target.value > 0:
            return self._taking_catch(now, target.value)
        is_multiple = target.kind == "multiple"
        return self.projection.scaled(now, target.value if is_multiple else target.value / now.unscaled_fbar)
