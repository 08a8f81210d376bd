"""Effective sample sizes and R-hat, from chains that are split in half (Vehtari and others 2021).

Draws are by quantity, chain and draw. A quantity that never changes has neither figure.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ssfilter.engines.native import jit


class Mixing(NamedTuple):
    ess: np.ndarray
    r_hat: np.ndarray


@jit
def _autocovariance(deviations: np.ndarray, lag: int) -> float:
    total = 0.0
    for chain in range(deviations.shape[0]):
        earlier, later = deviations[chain], deviations[chain, lag:]
        for i in range(later.size):
            total += earlier[i] * later[i]
    return total / deviations.size


@jit
def _fill_mixing(draws: np.ndarray, ess: np.ndarray, r_hat: np.ndarray) -> None:
    halves, length = 2 * draws.shape[1], draws.shape[2] // 2
    deviations, means = np.zeros((halves, length)), np.zeros(halves)
    for k in range(draws.shape[0]):
        overall = between = 0.0
        for h in range(halves):
            own, total = draws[k, h // 2, (h % 2) * (draws.shape[2] - length) :], 0.0
            for i in range(length):
                total += own[i] - draws[k, 0, 0]  # so that a constant has no rounding error
            means[h] = total / length
            overall += means[h] / halves
            for i in range(length):
                deviations[h, i] = own[i] - (draws[k, 0, 0] + means[h])
        for h in range(halves):
            between += (means[h] - overall) ** 2 / (halves - 1)
        variance = _autocovariance(deviations, 0)
        within, pooled = variance * length / (length - 1), variance + between
        r_hat[k] = math.sqrt(pooled / within)
        # Geyer's (1992) sum of pairs of autocorrelations, for as long as they are positive and fall.
        time, last = -1.0, 2.0
        for lag in range(0, length - 3, 2):
            even = _autocovariance(deviations, lag) if lag else within
            pair = 2 - (2 * within - even - _autocovariance(deviations, lag + 1)) / pooled
            if not pair > 0:
                break
            last = min(pair, last)
            time += 2 * last
        ess[k] = deviations.size / max(time, 1 / math.log10(deviations.size)) if pooled > 0 else math.nan


def plain_mixing(draws: np.ndarray) -> Mixing:
    """Of the draws themselves, which is quick enough for every state at every time."""
    mixing = Mixing(*np.empty((2, len(draws))))
    _fill_mixing(np.ascontiguousarray(draws), mixing.ess, mixing.r_hat)
    return mixing


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Equal draws share their mean rank."""
    scores = np.empty(draws.shape)
    for own, out in zip(draws, scores, strict=True):
        _, inverse, counts = np.unique(own.ravel(), return_inverse=True, return_counts=True)
        ranks = counts.cumsum() - (counts - 1) / 2
        out.flat = special.ndtri((ranks - 0.375) / (own.size + 0.25))[inverse]
    return scores


def ranked_mixing(draws: np.ndarray) -> Mixing:
    """Of their ranks, so that heavy tails do no harm. R-hat also sees chains that differ only in spread."""
    bulk = plain_mixing(_normal_scores(draws))
    folded = plain_mixing(_normal_scores(abs(draws - np.median(draws, axis=(1, 2), keepdims=True))))
    return Mixing(bulk.ess, np.fmax(bulk.r_hat, folded.r_hat))
