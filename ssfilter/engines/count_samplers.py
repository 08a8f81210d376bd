"""Exact samplers of Poisson, binomial and gamma numbers, each with its own arguments in every lane.

Below a mean of 30 a count comes from inversion, which subtracts the probabilities of 0, 1, 2 and so on from a
uniform number. Many lanes do that at once, without branches. Larger counts come from Hörmann's (1993)
transformed rejection, whose first try is also made in all lanes at once; about four in five end there.

A sampler uses `POSITIONS` positions of the random stream from the one that it is given. Invalid arguments
give NaN.
"""

import math

import numpy as np

from ssfilter.engines.native import jit_without_allocation
from ssfilter.engines.sampling.random_numbers import (
    GOLDEN_GAMMA,
    normal_from,
    splitmix,
    uniform_at,
    uniforms_from,
)

_U = np.uint64
#: The most lanes of one call, and the size of the `scratch` vector that the samplers work in.
LANES = 256
POSITIONS = 4 * LANES
# Inversion goes on until all the lanes of a group are done. Scratch has a row of that length for each of:
_GROUP = 64
_LEFT, _MASS, _CONSTANT, _OVER_K, _COUNT = (row * _GROUP for row in range(5))
SCRATCH = 5 * _GROUP
_LARGEST_INVERTED_MEAN = 30.0
# If rounding leaves a little of the uniform number, inversion ends where the probabilities fall below this.
_SMALLEST_MASS = 1e-30
# Above this, not every whole number is a double.
_LARGEST_COUNT = 2.0**53
_REJECTED = -1.0
# log k! - (k + 1/2) log(k + 1) + k + 1 - log √(2π), where its series is not yet good to 11 digits.
_STIRLING_TAILS = np.array(
    [
        math.lgamma(k + 1) - (k + 0.5) * math.log(k + 1) + k + 1 - 0.5 * math.log(2 * math.pi)
        for k in range(16)
    ]
)


@jit_without_allocation
def _invert_group(scratch: np.ndarray) -> None:
    """For distributions with P(k) = P(k - 1) (constant + over_k / k), which is Panjer's class."""
    k, unfinished = 1.0, 1
    while unfinished:
        unfinished = 0
        inverses = 1 / k, 1 / (k + 1), 1 / (k + 2), 1 / (k + 3)
        for i in range(_GROUP):
            left, mass, count = scratch[_LEFT + i], scratch[_MASS + i], scratch[_COUNT + i]
            constant, over_k = scratch[_CONSTANT + i], scratch[_OVER_K + i]
            for inverse in inverses:
                count += 1.0 if left > 0 else 0.0
                mass *= constant + over_k * inverse
                left -= mass
            goes_on = (left > 0) & (mass > _SMALLEST_MASS)
            scratch[_LEFT + i] = left if goes_on else -1.0
            scratch[_MASS + i] = mass if goes_on else 0.0
            scratch[_COUNT + i] = count
            unfinished += goes_on
        k += 4


@jit_without_allocation
def _own_stream(position: np.uint64, lane: int) -> np.uint64:
    """Where a lane finds as many more random numbers as its rejections need."""
    return splitmix((position + _U(3 * LANES + lane)) * GOLDEN_GAMMA)


@jit_without_allocation
def _stirling_tail(k: float) -> float:
    if k < _STIRLING_TAILS.size:
        return _STIRLING_TAILS[int(k)]
    inverse = 1 / (k + 1)
    return (1 / 12 - (1 / 360 - inverse * inverse / 1260) * inverse * inverse) * inverse


@jit_without_allocation
def _poisson_proposal(mean: float, uniform: float) -> tuple[float, float, float, float]:
    """The count, the uniform number's distance from an end, the hat's height, and the squeeze's."""
    b = 0.931 + 2.53 * math.sqrt(mean)
    a, distance = 0.02483 * b - 0.059, 0.5 - abs(uniform - 0.5)
    count = np.floor((2 * a / distance + b) * (uniform - 0.5) + mean + 0.43)
    hat = (1.1239 + 1.1328 / (b - 3.4)) / (a / (distance * distance) + b)
    return count, distance, hat, 0.9277 - 3.6224 / (b - 2)


@jit_without_allocation
def _poisson_by_rejection(mean: float, first: float, second: float, position: np.uint64) -> float:
    while True:
        k, distance, hat, squeeze = _poisson_proposal(mean, first)
        if distance >= 0.07 and second <= squeeze:
            return k
        if k >= 0:
            # As a deviance, so that its terms are of the size of k - mean and not of k log k.
            excess = k + 1 - mean
            log_mass = excess - k * math.log1p(excess / mean) - _stirling_tail(k)
            if second * hat * math.sqrt(2 * math.pi * (k + 1)) <= math.exp(log_mass):
                return k
        first, second = uniform_at(position), uniform_at(position + _U(1))
        position += _U(2)


@jit_without_allocation
def _binomial_proposal(trials: float, p: float, uniform: float) -> tuple[float, float, float, float]:
    """As `_poisson_proposal`. The hat is relative to the probability of the mode."""
    sd = math.sqrt(trials * p * (1 - p))
    b = 1.15 + 2.53 * sd
    a, distance = 0.0248 * b + 0.01 * p - 0.0873, 0.5 - abs(uniform - 0.5)
    count = np.floor((2 * a / distance + b) * (uniform - 0.5) + trials * p + 0.5)
    hat = (2.83 + 5.1 / b) * sd / (a / (distance * distance) + b)
    return count, distance, hat, 0.92 - 4.2 / b


@jit_without_allocation
def _binomial_by_rejection(n: float, p: float, first: float, second: float, position: np.uint64) -> float:
    mode, odds = np.floor((n + 1) * p), p / (1 - p)
    while True:
        k, distance, hat, squeeze = _binomial_proposal(n, p, first)
        if distance >= 0.07 and second <= squeeze:
            return k
        if 0 <= k <= n:
            log_ratio = (
                (k - mode) * math.log(odds * (n - k + 1) / (k + 1))
                - (mode + 0.5) * math.log1p((k - mode) / (mode + 1))
                - (n - mode + 0.5) * math.log1p((mode - k) / (n - mode + 1))
                + (_stirling_tail(mode) + _stirling_tail(n - mode))
                - (_stirling_tail(k) + _stirling_tail(n - k))
            )
            if second * hat <= math.exp(log_ratio):
                return k
        first, second = uniform_at(position), uniform_at(position + _U(1))
        position += _U(2)


@jit_without_allocation
def fill_poisson(
    position: np.uint64, mean: np.ndarray, zero: np.ndarray, target: np.ndarray, scratch: np.ndarray
) -> None:
    """`zero` is the probability of 0. All three arrays have the same length."""
    uniforms_from(position, target)
    others = 0
    for start in range(0, target.size, _GROUP):
        means, zeros, own = mean[start:], zero[start:], target[start : start + _GROUP]
        scratch[:] = 0.0
        for i in range(own.size):
            is_small = (means[i] >= 0) & (means[i] < _LARGEST_INVERTED_MEAN)
            scratch[_LEFT + i] = own[i] - zeros[i] if is_small else -1.0
            scratch[_MASS + i], scratch[_OVER_K + i] = zeros[i] if is_small else 0.0, means[i]
        _invert_group(scratch)
        for i in range(own.size):
            is_small = (means[i] >= 0) & (means[i] < _LARGEST_INVERTED_MEAN)
            own[i] = scratch[_COUNT + i] if is_small else _REJECTED
            others += not is_small
    if not others:
        return
    first, second = position + _U(LANES), position + _U(2 * LANES)
    for i in range(target.size):
        count, distance, _, squeeze = _poisson_proposal(mean[i], uniform_at(first + _U(i)))
        is_accepted = (distance >= 0.07) & (uniform_at(second + _U(i)) <= squeeze)
        count = count if is_accepted else _REJECTED
        count = count if (mean[i] >= 0) & (mean[i] < _LARGEST_COUNT) else math.nan
        target[i] = count if target[i] == _REJECTED else target[i]
    for i in range(target.size):
        if target[i] == _REJECTED:
            tries = uniform_at(first + _U(i)), uniform_at(second + _U(i))
            target[i] = _poisson_by_rejection(mean[i], tries[0], tries[1], _own_stream(position, i))


@jit_without_allocation
def _is_binomial(trials: float, p: float) -> bool:
    return (trials >= 0) & (trials < _LARGEST_COUNT) & (trials == np.floor(trials)) & (p >= 0) & (p <= 0.5)


@jit_without_allocation
def fill_binomial(
    position: np.uint64,
    trials: np.ndarray,
    probability: np.ndarray,
    zero: np.ndarray,
    target: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """As `fill_poisson`. The probability must be at most 1/2."""
    uniforms_from(position, target)
    others = 0
    for start in range(0, target.size, _GROUP):
        ns, ps, zeros, own = trials[start:], probability[start:], zero[start:], target[start : start + _GROUP]
        scratch[:] = 0.0
        for i in range(own.size):
            n, p = ns[i], ps[i]
            is_small, odds = _is_binomial(n, p) & (n * p < _LARGEST_INVERTED_MEAN), p / (1 - p)
            scratch[_LEFT + i] = own[i] - zeros[i] if is_small else -1.0
            scratch[_MASS + i] = zeros[i] if is_small else 0.0
            scratch[_CONSTANT + i], scratch[_OVER_K + i] = -odds, (n + 1) * odds
            scratch[_COUNT + i] = 0.0 if is_small else _REJECTED
            others += not is_small
        _invert_group(scratch)
        for i in range(own.size):
            count = scratch[_COUNT + i]
            own[i] = ns[i] if (count > ns[i]) & (count > 0) else count
    if not others:
        return
    first, second = position + _U(LANES), position + _U(2 * LANES)
    for i in range(target.size):
        count, distance, _, squeeze = _binomial_proposal(trials[i], probability[i], uniform_at(first + _U(i)))
        is_accepted = (distance >= 0.07) & (uniform_at(second + _U(i)) <= squeeze)
        count = count if is_accepted else _REJECTED
        count = count if _is_binomial(trials[i], probability[i]) else math.nan
        target[i] = count if target[i] == _REJECTED else target[i]
    for i in range(target.size):
        if target[i] == _REJECTED:
            tries = uniform_at(first + _U(i)), uniform_at(second + _U(i))
            stream = _own_stream(position, i)
            target[i] = _binomial_by_rejection(trials[i], probability[i], tries[0], tries[1], stream)


@jit_without_allocation
def _log_gamma_number(shape: float, position: np.uint64) -> float:
    """By Marsaglia and Tsang's (2000) method. Below a shape of 1, it scales a number of shape + 1."""
    log_factor = math.log(uniform_at(position)) / shape if shape < 1 else 0.0
    offset = (shape + 1 if shape < 1 else shape) - 1 / 3
    step = 1 / math.sqrt(9 * offset)
    while True:
        z, position = normal_from(position + _U(1))
        uniform, root = uniform_at(position), step * z
        if root <= -1:
            continue
        log_cube = 3 * math.log1p(root)
        is_squeezed = uniform < 1 - 0.0331 * z**4
        if is_squeezed or math.log(uniform) < 0.5 * z * z + offset * (
            log_cube - root * (3 + root * (3 + root))
        ):
            return math.log(offset) + log_cube + log_factor


@jit_without_allocation
def fill_log_gamma(position: np.uint64, shape: np.ndarray, target: np.ndarray) -> None:
    """The logarithms of gamma numbers of scale 1."""
    for i in range(target.size):
        is_valid = 0 < shape[i] < math.inf
        target[i] = _log_gamma_number(shape[i], _own_stream(position, i)) if is_valid else math.nan
