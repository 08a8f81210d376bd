"""Cohorts traced backwards from their survivors. Arrays are by year and age."""

import math

import numpy as np

from ssfilter.engines.native import jit


@jit
def _baranov_f(catch: float, left: float, m: float) -> float:
    """Solves catch = left F (e^Z - 1) / Z, whose logarithm is convex and rising in log F."""
    if catch == 0:
        return 0.0
    f = math.log1p(catch * math.exp(-m / 2) / left)
    for _ in range(50):
        z = f + m
        excess = math.log(f / z * left / catch) + z + math.log(-math.expm1(-z))
        f *= math.exp(-excess / (m / z - f / math.expm1(-z)))
        if abs(excess) < 1e-13:
            break
    return f


@jit
def numbers_at(catch: float, f: float, m: float) -> float:
    """The numbers at the start of a year in which this F takes this catch."""
    return catch * (f + m) / (f * -math.expm1(-f - m))


@jit
def trace_back(
    catch: np.ndarray, m: np.ndarray, pope: bool, oldest: int, rule: np.ndarray,
    numbers: np.ndarray, f: np.ndarray, by_numbers: np.ndarray, by_f: np.ndarray,
) -> None:  # fmt: skip
    """Fill `numbers` and `f`, given the survivors: each column's last row, and each row's after `oldest`.

    `numbers` has a row and a column more than the catch. Where `rule` has weights, F at the oldest true age
    is instead that mean of the younger ages'. A plus group has the same F, and its numbers go in the last
    column. `by_numbers` and `by_f` carry derivatives of log N and of F on their last axis, from the
    survivors'.
    """
    for t in range(len(catch) - 1, -1, -1):
        for a in range(oldest + (rule.sum() == 0)):
            c, left, own = catch[t, a], numbers[t + 1, a + 1], m[t, a]
            if pope:
                numbers[t, a] = left * math.exp(own) + c * math.exp(own / 2)
                f[t, a] = math.log1p(c * math.exp(-own / 2) / left)
                slope = left * math.exp(own) / numbers[t, a] - 1
            else:
                f[t, a] = _baranov_f(c, left, own)
                z = f[t, a] + own
                numbers[t, a] = left * math.exp(z)
                slope = -f[t, a] / (own / z - f[t, a] / math.expm1(-z)) if c > 0 else 0.0
            for k in range(by_f.shape[2]):
                by_f[t, a, k] = slope * by_numbers[t + 1, a + 1, k]
                by_numbers[t, a, k] = by_numbers[t + 1, a + 1, k] + by_f[t, a, k]
        for a in range(oldest + (rule.sum() == 0), catch.shape[1]):
            f[t, a] = f[t, oldest] if a > oldest else 0.0
            for k in range(by_f.shape[2]):
                by_f[t, a, k] = by_f[t, oldest, k] if a > oldest else 0.0
            for younger in range(oldest if a == oldest else 0):
                f[t, a] += rule[younger] * f[t, younger]
                for k in range(by_f.shape[2]):
                    by_f[t, a, k] += rule[younger] * by_f[t, younger, k]
            z, at = f[t, a] + m[t, a], a + (a > oldest)
            numbers[t, at] = numbers_at(catch[t, a], f[t, a], m[t, a])
            if pope and a == oldest:
                numbers[t, at] = catch[t, a] * math.exp(m[t, a] / 2) / -math.expm1(-f[t, a])
                z = f[t, a]
            for k in range(by_f.shape[2]):
                by_numbers[t, at, k] = (1 / z - 1 / f[t, a] - 1 / math.expm1(z)) * by_f[t, a, k]
