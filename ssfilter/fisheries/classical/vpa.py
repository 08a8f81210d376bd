"""Virtual population analysis (VPA): each cohort's numbers, calculated backwards from its survivors.

With Z = F + M, a cohort has N' = N exp(-Z) fish a year later. Its catch C gives F in one of two ways:

    Baranov's equation      C = N (1 - exp(-Z)) F / Z
    Pope's approximation    N = N' exp(M) + C exp(M / 2), as if the whole catch were taken at midyear

*Survivors* are the numbers with which a cohort leaves the data: after the last year, or after the oldest true
age. Arrays are by year and age.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ssfilter import tolerances
from ssfilter.engines.native import jit
from ssfilter.errors import InputError
from ssfilter.fisheries.classical.catch_at_age import CatchAtAge
from ssfilter.fisheries.data.by_age import Span, in_span
from ssfilter.fisheries.dynamics import mean_survival

#: The F in the last year from which XSA and ADAPT start.
STARTING_F = 0.4
_MOST_NEWTON_STEPS = 50
# By default, F at the oldest true age is the mean over at most this many younger ages.
_MOST_AGES_IN_OLDEST_F = 4
# An age that was never caught is taken to have this share of the mean catch, so that it has some fish.
_LEAST_CATCH_SHARE = 1e-6


class Vpa(NamedTuple):
    """The population that a VPA gives. `numbers` runs a year past the catch, in which it has no recruits."""

    numbers: np.ndarray
    f: np.ndarray
    #: The derivatives of log N and of F. Their last axis is the log survivors of the last year, by age.
    log_numbers_jacobian: np.ndarray
    f_jacobian: np.ndarray


@jit
def _baranov_f(catch: float, survivors: float, m: float, tolerance: float) -> float:
    """The F that solves catch = survivors (exp(Z) - 1) F / Z.

    The logarithm of the right side is convex and increasing in log F, so Newton's method on it converges. It
    starts from Pope's approximation.
    """
    if catch == 0:
        return 0.0
    f = math.log1p(catch * math.exp(-m / 2) / survivors)
    for _ in range(_MOST_NEWTON_STEPS):
        z = f + m
        log_ratio = math.log(f / z * survivors / catch) + z + math.log(-math.expm1(-z))
        f *= math.exp(-log_ratio / (m / z - f / math.expm1(-z)))
        if abs(log_ratio) < tolerance:
            break
    return f


@jit
def _baranov_numbers(catch: float, f: float, m: float) -> float:
    """The numbers at the start of a year in which this F takes this catch."""
    return catch * (f + m) / (f * -math.expm1(-f - m))


@jit
def _back_calculate(
    catch: np.ndarray,
    m: np.ndarray,
    oldest: int,
    f_weights: np.ndarray,
    pope: bool,
    tolerance: float,
    out: Vpa,
) -> None:
    """Fill `out`, from the last year to the first.

    `out.numbers` has a column for each true age, then one for the survivors of the oldest, and then one for
    the plus group. Its last row holds the last year's survivors, and its Jacobian holds their derivatives.
    `f_weights` gives F at the oldest true age from the younger ages'. If they are all 0, that age's
    survivors must be given too.
    """
    numbers, f, d_log_numbers, d_f = out
    derivatives = d_f.shape[2]
    ages_with_survivors = oldest + 1 if f_weights.sum() == 0 else oldest
    for t in range(len(catch) - 1, -1, -1):
        # Ages whose survivors are known: those and the catch give F and N. `slope` is dF / d log survivors.
        for a in range(ages_with_survivors):
            caught, survivors, natural = catch[t, a], numbers[t + 1, a + 1], m[t, a]
            if pope:
                numbers[t, a] = survivors * math.exp(natural) + caught * math.exp(natural / 2)
                f[t, a] = math.log1p(caught * math.exp(-natural / 2) / survivors)
                slope = survivors * math.exp(natural) / numbers[t, a] - 1
            else:
                f[t, a] = _baranov_f(caught, survivors, natural, tolerance)
                z = f[t, a] + natural
                numbers[t, a] = survivors * math.exp(z)
                slope = -f[t, a] / (natural / z - f[t, a] / math.expm1(-z)) if caught > 0 else 0.0
            for k in range(derivatives):
                d_f[t, a, k] = slope * d_log_numbers[t + 1, a + 1, k]
                d_log_numbers[t, a, k] = d_log_numbers[t + 1, a + 1, k] + d_f[t, a, k]
        # Ages whose F is assumed: that and the catch give N.
        for a in range(ages_with_survivors, catch.shape[1]):
            is_plus_group = a > oldest
            f[t, a] = f[t, oldest] if is_plus_group else 0.0
            for k in range(derivatives):
                d_f[t, a, k] = d_f[t, oldest, k] if is_plus_group else 0.0
            if not is_plus_group:
                for younger in range(oldest):
                    f[t, a] += f_weights[younger] * f[t, younger]
                    for k in range(derivatives):
                        d_f[t, a, k] += f_weights[younger] * d_f[t, younger, k]
            column = a + 1 if is_plus_group else a
            z = f[t, a] + m[t, a]
            numbers[t, column] = _baranov_numbers(catch[t, a], f[t, a], m[t, a])
            if pope and a == oldest:
                numbers[t, column] = catch[t, a] * math.exp(m[t, a] / 2) / -math.expm1(-f[t, a])
                z = f[t, a]  # Pope's derivative is Baranov's with M = 0
            for k in range(derivatives):
                d_log_numbers[t, column, k] = (1 / z - 1 / f[t, a] - 1 / math.expm1(z)) * d_f[t, a, k]


def vpa(
    data: CatchAtAge,
    survivors: np.ndarray,
    *,
    f_weights: np.ndarray | None = None,
    oldest_survivors: np.ndarray | None = None,
    pope: bool = False,
    jacobians: bool = False,
) -> Vpa:
    """Calculate the population backwards. The plus group has the F of the oldest true age.

    Parameters
    ----------
    data : CatchAtAge
        The catch and natural mortality.
    survivors : ndarray
        Those of each true age but the oldest, at the end of the last year.
    f_weights : ndarray, optional
        From `oldest_f_weights`, to assume the F of the oldest true age.
    oldest_survivors : ndarray, optional
        In place of `f_weights`: the survivors of that age, at the end of each year.
    pope : bool
        Whether to use Pope's approximation in place of Baranov's equation.
    jacobians : bool
        Whether to compute the derivatives. Without them, the Jacobians' last axis is empty.
    """
    year_count, age_count = data.catch.shape
    oldest, derivatives = data.oldest, survivors.size if jacobians else 0
    numbers, f = np.zeros((year_count + 1, oldest + 3)), np.zeros((year_count, age_count))
    d_log_numbers, d_f = np.zeros((*numbers.shape, derivatives)), np.zeros((*f.shape, derivatives))
    numbers[-1, 1 : oldest + 1] = survivors
    d_log_numbers[-1, 1 : oldest + 1] = np.eye(oldest)[:, :derivatives]
    if f_weights is None:
        f_weights = np.zeros(oldest)
        numbers[1:, oldest + 1] = oldest_survivors
    out = Vpa(numbers, f, d_log_numbers, d_f)
    _back_calculate(data.catch, data.mortality, oldest, f_weights, pope, tolerances.BARANOV_CATCH, out)

    columns = list(range(oldest + 1))
    if data.plus_group:
        columns.append(oldest + 2)
    numbers, d_log_numbers = numbers[:, columns], d_log_numbers[:, columns]
    if data.plus_group:  # after the last year, it holds its own survivors and those of the oldest true age
        alive = numbers[-2, -2:] * np.exp(-f[-1, -2:] - data.mortality[-1, -2:])
        numbers[-1, -1] = alive.sum()
        d_log_numbers[-1, -1] = alive / alive.sum() @ (d_log_numbers[-2, -2:] - d_f[-1, -2:])
    return Vpa(numbers, f, d_log_numbers, d_f)


def oldest_f_weights(data: CatchAtAge, ages: Span | None) -> np.ndarray:
    """The weights, by younger age, of the mean F that is assumed at the oldest true age.

    The mean is over `ages`. By default it is over the older half of the younger ages, and at most four.
    """
    if ages is None:
        count = min(max(data.oldest // 2, 1), _MOST_AGES_IN_OLDEST_F)
        chosen = np.arange(data.oldest) >= data.oldest - count
    else:
        chosen = in_span("oldest_f_ages", ages, data.ages[: data.oldest])
    has_no_catch = ~data.catch[:, np.flatnonzero(chosen)].any(axis=1)
    if has_no_catch.any():
        year = data.years[int(has_no_catch.argmax())]
        raise InputError(f"The ages that give the oldest its F have no catch in {year}.")
    return chosen / chosen.sum()


def survivors_at(data: CatchAtAge, f: Any) -> np.ndarray:
    """The last year's survivors of each true age, by Baranov's equation at this F.

    An age with no catch in that year is taken to have had its mean catch.
    """
    catch, m = data.catch[:, : data.oldest + 1], data.mortality[-1, : data.oldest + 1]
    mean_catch = catch.mean(axis=0) + _LEAST_CATCH_SHARE * catch.mean()
    return np.where(catch[-1] > 0, catch[-1], mean_catch) / (f * mean_survival(f + m)) * np.exp(-f - m)
