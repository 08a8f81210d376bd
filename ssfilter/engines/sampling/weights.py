"""Importance weights from log weights, with their sum and their effective sample size.

The effective sample size (ESS) of weights w is (Σ w)² / Σ w². It lies between 1 and their number.
"""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.compiler.definitions.exponential import LOG_WEIGHT_FLOOR, exponential
from ssfilter.compiler.kernels import common_kernel
from ssfilter.compiler.vector_math import exp_series
from ssfilter.engines.kernel_calls import kernel_caller
from ssfilter.engines.native import jit_without_allocation

#: Positions in a *tally*, which is a `_Totals` kept in an array so that threads can share it.
LOG_SCALE, SUM, SQUARES, UNDEFINED = range(4)
TALLY_SIZE = 4

_LOG_2 = math.log(2)
_SERIES = tuple(exp_series(8))
# Added to a whole number k, this leaves in the lowest bits k + 1023, which is the exponent field of 2^k.
_EXPONENT_SHIFT = 1.5 * 2.0**52 + 1023
# `rough_weights` caps its exponents at the first of these, and starts again if their sum reaches the second.
_LARGEST_EXPONENT, _LARGEST_SUM = 300.0, 1e100

_call_exponential = kernel_caller(exponential)


class WeightSummary(NamedTuple):
    """What one step's weights add up to. If all are zero, `log_mean` is NaN and the rest are 0."""

    #: The log of the mean of exp(log weight). It is the step's term in the log-likelihood.
    log_mean: float
    #: The sum of the weights as they are stored, which is divided by a common factor.
    total: float
    ess: float
    #: How many log weights were NaN. They count as weights of zero.
    undefined: int


class _Totals(NamedTuple):
    #: The stored weights are exp(log weight - log_scale).
    log_scale: float
    total: float
    squares: float
    undefined: int


def bind_exponential() -> int:
    """The address that the functions here take as `kernel`."""
    return common_kernel(exponential).bind({"largest": 1, "log_weight": 1}, reads=["weight"]).address


@jit_without_allocation
def _largest(x: np.ndarray) -> float:
    """The maximum, ignoring NaN. It keeps four running maxima, which the processor can update at once."""
    a = b = c = d = -math.inf
    for i in range(x.size // 4):
        a = x[4 * i] if x[4 * i] > a else a
        b = x[4 * i + 1] if x[4 * i + 1] > b else b
        c = x[4 * i + 2] if x[4 * i + 2] > c else c
        d = x[4 * i + 3] if x[4 * i + 3] > d else d
    for i in range(x.size - x.size % 4, x.size):
        a = x[i] if x[i] > a else a
    return max(max(a, b), max(c, d))


@jit_without_allocation
def _fast_weights(log_weights: np.ndarray, log_scale: float, weights: np.ndarray) -> tuple[float, float]:
    """Fill exp(log weight - log_scale), to 12 digits. Returns the sum and the sum of squares.

    It takes e^x as 2^k e^r, for a whole k and |r| ≤ log(2) / 2, with a polynomial for e^r.
    """
    c = _SERIES
    total = squares = 0.0
    for i in range(log_weights.size):
        x = log_weights[i] - log_scale
        x = _LARGEST_EXPONENT if x > _LARGEST_EXPONENT else x
        k = np.rint(x * (1 / _LOG_2))
        r = x - k * _LOG_2
        square = r * r
        even = c[0] + square * (c[2] + square * (c[4] + square * (c[6] + square * c[8])))
        series = even + r * (c[1] + square * (c[3] + square * (c[5] + square * c[7])))
        bits = np.float64(k + _EXPONENT_SHIFT).view(np.uint64) << np.uint64(52)
        power = np.uint64(bits).view(np.float64)
        weights[i] = weight = 0.0 if x < LOG_WEIGHT_FLOOR else series * power
        total += weight
        squares += weight * weight
    return total, squares


@jit_without_allocation
def rough_weights(kernel: int, log_weights: np.ndarray, weights: np.ndarray, tally: np.ndarray) -> None:
    """Fill the weights and their tally, scaled by the largest of the first eight.

    That saves the pass that would find the largest of all. If it proves a poor scale, that pass is made.
    """
    tally[LOG_SCALE] = _largest(log_weights[:8])
    tally[SUM], tally[SQUARES] = _fast_weights(log_weights, tally[LOG_SCALE], weights)
    tally[UNDEFINED] = 0
    if not (math.isfinite(tally[LOG_SCALE]) and tally[SUM] < _LARGEST_SUM):
        totals = _relative_weights(kernel, log_weights, weights, tally)
        tally[LOG_SCALE] = totals.log_scale
        tally[SUM] = totals.total
        tally[SQUARES] = totals.squares
        tally[UNDEFINED] = totals.undefined


@jit_without_allocation
def _relative_weights(
    kernel: int, log_weights: np.ndarray, weights: np.ndarray, scratch: np.ndarray
) -> _Totals:
    """Fill the weights, scaled so that the largest is 1. A log weight that is NaN becomes -inf.

    The kernel takes the largest log weight in an array, and `scratch` lends its first element for that.
    """
    count = log_weights.size
    scratch[0] = largest = _largest(log_weights)
    _call_exponential(kernel, count, weights.size, largest=scratch, log_weight=log_weights, out=weights)
    undefined = 0
    while True:
        total = squares = 0.0
        for i in range(count):
            total += weights[i]
            squares += weights[i] * weights[i]
        if not math.isnan(total):
            return _Totals(largest, total, squares, undefined)
        for i in range(count):
            if math.isnan(weights[i]):
                undefined += math.isnan(log_weights[i])
                weights[i], log_weights[i] = 0.0, -math.inf


@jit_without_allocation
def exponentiate(kernel: int, log_weights: np.ndarray, weights: np.ndarray, count: int) -> WeightSummary:
    """Fill the first `count` weights, scaled so that the largest is 1. Both arrays must be padded."""
    totals = _relative_weights(kernel, log_weights[:count], weights, weights[-1:])
    if not math.isfinite(totals.log_scale):
        return WeightSummary(math.nan, 0.0, 0.0, 0)
    log_mean = totals.log_scale + math.log(totals.total / count)
    ess = totals.total * totals.total / totals.squares
    return WeightSummary(log_mean, totals.total, ess, totals.undefined)
