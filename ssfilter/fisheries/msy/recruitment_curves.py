"""Stock-recruit curves fitted to a stock's estimates, with log-normal errors, and their bootstrap.

Each is R = slope S shape(S / scale). The scale is the hockey stick's breakpoint, the SSB at which Ricker's
curve is highest, or the SSB at which Beverton and Holt's is half of its limit. For a given scale, the least
squares estimate of the log slope is a mean, so only the scale is searched for.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssfilter.fisheries.config.settings import BEVERTON_HOLT, HOCKEY_STICK, RICKER

#: A hockey stick whose breakpoint is held at Blim; and the fitted model's own recruitment.
HOCKEY_STICK_AT_BLIM, MODEL = "hockey-stick-at-blim", "model"
#: Where several fit a sample alike, the first of them is taken.
MIXTURE = (HOCKEY_STICK, RICKER, BEVERTON_HOLT)
CURVES = (*MIXTURE, HOCKEY_STICK_AT_BLIM, MODEL)
# A smooth curve's scale is sought up to this factor beyond the estimated SSBs.
_BEYOND_DATA = 1000.0
# The scales that are tried first. A hockey stick has close rival minima, which matter only for Blim.
_POINTS_FOR_ONE, _POINTS_FOR_MANY = 20_000, 400
# Each refinement tries so many between the neighbours of the best.
_FINE_POINTS, _REFINEMENTS = 11, 7
# A series of a few years can have a sample autocorrelation of 1, with which it would never vary.
_MOST_AUTOCORRELATION = 0.95


class Curves(NamedTuple):
    """Each array has an entry for each curve."""

    #: Its position in `CURVES`.
    form: np.ndarray
    slope: np.ndarray
    scale: np.ndarray
    #: Of the log residuals.
    sd: np.ndarray
    autocorrelation: np.ndarray


def log_shape(form: str, relative_ssb: np.ndarray) -> np.ndarray:
    """The log of the recruits per spawner as a share of the slope, at this SSB over the scale."""
    if form == RICKER:
        return -relative_ssb
    return -np.log1p(relative_ssb) if form == BEVERTON_HOLT else -np.log(np.maximum(relative_ssb, 1.0))


def _possible_scales(form: str, ssb: np.ndarray, blim: float, count: int) -> np.ndarray:
    if form == HOCKEY_STICK_AT_BLIM:
        return np.array([blim])
    if form == HOCKEY_STICK:  # its sum of squares has a corner at each SSB
        return np.union1d(ssb, np.geomspace(ssb.min(), ssb.max(), count))
    return np.geomspace(ssb.min() / _BEYOND_DATA, ssb.max() * _BEYOND_DATA, count)


def has_no_plateau(curves: Curves, ssb: pd.Series) -> np.ndarray:
    """Whether each fitted scale is at its upper limit, so that recruits are in proportion to SSB."""
    limits = {HOCKEY_STICK: 1.0, RICKER: _BEYOND_DATA, BEVERTON_HOLT: _BEYOND_DATA}
    by_form = np.array([limits.get(form, np.inf) for form in CURVES])
    return curves.scale >= 0.999 * ssb.max() * by_form[curves.form]


def _lag_one_correlation(residuals: np.ndarray) -> np.ndarray:
    earlier, later = (x - x.mean(axis=1, keepdims=True) for x in (residuals[:, :-1], residuals[:, 1:]))
    spread = np.sqrt((earlier**2).sum(axis=1) * (later**2).sum(axis=1))
    correlation = (earlier * later).sum(axis=1) / np.where(spread > 0, spread, 1.0)
    return correlation.clip(-_MOST_AUTOCORRELATION, _MOST_AUTOCORRELATION)


def fit_curve(form: str, pairs: pd.DataFrame, blim: float, weights: np.ndarray | None = None) -> Curves:
    """One for each row of `weights`, which are by pair and sum to 1. Without them, one for all the pairs.

    The autocorrelation is that of the whole series' residuals from each curve, as in ICES's eqsim.
    """
    ssb, per_spawner = pairs["ssb"].to_numpy(), np.log(pairs["recruits"] / pairs["ssb"]).to_numpy()
    shares = np.full((1, ssb.size), 1 / ssb.size) if weights is None else weights

    def log_slopes(scales: np.ndarray) -> np.ndarray:
        """What each pair would make it, on a new last axis."""
        return per_spawner - log_shape(form, ssb / scales[..., None])

    count = _POINTS_FOR_ONE if weights is None else _POINTS_FOR_MANY
    scales, rows = _possible_scales(form, ssb, blim, count), np.arange(len(shares))
    centred = log_slopes(scales)
    centred -= centred.mean(axis=1, keepdims=True)
    best = (shares @ centred.T**2 - (shares @ centred.T) ** 2).argmin(axis=1)
    tried = np.broadcast_to(scales, (len(shares), scales.size))
    for _ in range(_REFINEMENTS):
        low, high = (tried[rows, np.clip(best + step, 0, tried.shape[1] - 1)] for step in (-1, 1))
        tried = np.linspace(low, high, _FINE_POINTS, axis=1)
        slopes = log_slopes(tried)
        residuals = slopes - np.einsum("skp,sp->sk", slopes, shares)[..., None]
        best = np.einsum("skp,sp->sk", residuals**2, shares).argmin(axis=1)
    scale, residuals = tried[rows, best], residuals[rows, best]
    return Curves(
        form=np.full(len(shares), CURVES.index(form)),
        slope=np.exp((log_slopes(scale) * shares).sum(axis=1)),
        scale=scale,
        sd=np.sqrt((residuals**2 * shares).sum(axis=1)),
        autocorrelation=_lag_one_correlation(residuals),
    )


def bootstrap_weights(pairs: pd.DataFrame, count: int, rng: np.random.Generator) -> np.ndarray:
    """For each of `count` samples of the pairs with replacement, each pair's share of it."""
    return rng.multinomial(len(pairs), np.full(len(pairs), 1 / len(pairs)), count) / len(pairs)


def likeliest(fits: Sequence[Curves]) -> Curves:
    """For each sample, the form with the highest likelihood. This is Buckland's model averaging."""
    best = np.argmin([one.sd for one in fits], axis=0)
    return Curves(*(np.choose(best, values) for values in zip(*fits, strict=True)))
