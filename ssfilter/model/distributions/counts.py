"""Distributions of counts.

Each log probability is written in the saddle-point form of Loader (2000): as deviances and what Stirling's
formula leaves of the factorials. Those stay small however large the counts are.
"""

import math
from typing import Any

import numpy as np

from ssfilter.model.calculus import kinds_read
from ssfilter.model.distributions.base import Distribution, log_rising
from ssfilter.model.traced import apply, each_element, elementwise, normal_cdf, stirling_error, where

# Within this of 0, the series for e^z keeps eleven digits. More terms would slow the particle filter.
_SERIES_REACH = 0.005

# The functions here take single numbers. Their branches meet, so each comparison is a "seam".


def _log_count(count: Any) -> Any:
    """log(count), and 0 for a count of 0."""
    return apply("log", where(apply("seam", 0.0, count), count, 1.0))


def _log_factorial_excess(count: Any) -> Any:
    """log(count!) - count log(count) + count, which stays small.

    Stirling's series gives it from 10 on. Below that, n! = (n + 10)! / ((n + 1) ... (n + 10)).
    """
    is_small = apply("seam", count, 10.0)
    large = count + 10.0 * is_small
    log_large, log_product = apply("log", large), apply("log", math.prod(count + k for k in range(1, 11)))
    shift = large * log_large - count * _log_count(count) - 10.0 - log_product
    return 0.5 * (math.log(2 * math.pi) + log_large) + stirling_error(large) + where(is_small, shift, 0.0)


def _half_deviance(count: Any, excess: Any, z: Any) -> Any:
    """count log(count / mean) + mean - count, from excess = mean - count and z = log(mean / count).

    Its terms nearly cancel where the two are close, and for a count of 1e10 their rounding is more than a
    search can bear. There it is count (e^z - 1 - z), which is summed as a series.
    """
    is_positive, square = apply("seam", 0.0, count), z * z
    is_close = apply("seam", square, where(is_positive, _SERIES_REACH**2, 0.0))
    # Its two halves do not wait for each other, as the terms of Horner's rule would.
    series = square * ((count / 2 + z * (count / 6)) + square * (count / 24 + z * (count / 120)))
    # 0 log(0) is 0, but a negative mean must still give NaN.
    product = where(is_positive, count * z, where(apply("isnan", z), math.nan, 0.0))
    return where(is_close, series, excess - product)


def _poisson(count: Any, mean: Any, log_mean: Any) -> Any:
    return -_log_factorial_excess(count) - _half_deviance(count, mean - count, log_mean - _log_count(count))


def _binomial(count: Any, trials: Any, probability: Any) -> Any:
    """The successes and the failures are two Poisson counts, given their sum."""
    failures, mean, log_trials = trials - count, trials * probability, _log_count(trials)
    of_successes = _poisson(count, mean, log_trials + apply("log", probability))
    of_failures = _poisson(failures, trials - mean, log_trials + apply("log1p", -probability))
    return where(failures < 0, -math.inf, of_successes + of_failures + _log_factorial_excess(trials))


def _negative_binomial(count: Any, mean: Any, size: Any) -> Any:
    """It is size / (size + count) times the binomial probability of size successes and count failures."""
    log_growth = apply("log1p", apply("divide", count, size))
    z = log_growth - apply("log1p", mean * apply("divide", 1.0, size))
    excess = (count - mean) * apply("divide", size, size + mean)
    factorials = (
        _log_factorial_excess(size + count) - _log_factorial_excess(size) - _log_factorial_excess(count)
    )
    of_failures = _half_deviance(count, -excess, z + apply("log", mean) - _log_count(count))
    return factorials - log_growth - _half_deviance(size, excess, z) - of_failures


def trials_faults(trials: Any) -> dict[str, Any]:
    # States and parameters may be continuous, so trials that depend on one are not held to whole numbers
    # here.
    are_data = np.array([kinds_read(one) <= {"column"} for one in trials])
    return {
        "its trials are negative": trials < 0,
        "its trials are not a whole number": where(are_data, trials > np.floor(trials), 0.0),
    }


class Poisson(Distribution):
    """The Poisson distribution of a count.

    P(y) = rate^y exp(-rate) / y!, for y = 0, 1, 2 and so on.

    Parameters
    ----------
    rate : number or vector
        The mean, which is also the variance. It may be 0. A vector has independent elements.

    See Also
    --------
    NegativeBinomial : For counts that vary more.
    """

    support = "count"

    def __init__(self, rate: Any) -> None:
        super().__init__(rate=rate)

    def log_density(self, value: Any) -> Any:
        return each_element(_poisson, value, self.rate, np.log(self.rate))

    def moments(self) -> tuple[Any, Any]:
        return self.rate, self.rate

    def quantile(self, probability: Any) -> Any:
        return elementwise("stats.poisson.ppf", probability, self.rate)

    def cdf(self, value: Any) -> Any:
        return where(value < 0, 0.0, elementwise("special.gammaincc", value + 1, self.rate))

    def faults(self) -> dict[str, Any]:
        return {"its rate is negative": self.rate < 0}


class NegativeBinomial(Distribution):
    """The negative binomial distribution of an overdispersed count.

    Its variance is mean + mean² / dispersion. With k = dispersion and p = k / (k + mean),
    P(y) = Γ(y + k) / (Γ(k) y!) p^k (1 - p)^y, for y = 0, 1, 2 and so on.

    Parameters
    ----------
    mean : number or vector
        The mean. It may be 0.
    dispersion : number or vector
        Above 0, and called `size` in R. The larger it is, the nearer the distribution is to `Poisson`.

    Notes
    -----
    The arguments broadcast, and a vector has independent elements.
    """

    support = "count"

    def __init__(self, mean: Any, dispersion: Any) -> None:
        super().__init__(mean=mean, dispersion=dispersion)
        self._success = self.dispersion / (self.dispersion + self.mean)

    def log_density(self, value: Any) -> Any:
        return each_element(_negative_binomial, value, self.mean, self.dispersion)

    def moments(self) -> tuple[Any, Any]:
        return self.mean, self.mean + self.mean * self.mean / self.dispersion

    def quantile(self, probability: Any) -> Any:
        return elementwise("stats.nbinom.ppf", probability, self.dispersion, self._success)

    def cdf(self, value: Any) -> Any:
        return where(
            value < 0, 0.0, elementwise("special.betainc", self.dispersion, value + 1, self._success)
        )

    def faults(self) -> dict[str, Any]:
        return {"its mean is negative": self.mean < 0, "its dispersion is not positive": self.dispersion <= 0}


class Binomial(Distribution):
    """The binomial distribution: the number of successes in independent trials.

    With n = trials and p = probability, P(y) = n! / (y! (n - y)!) p^y (1 - p)^(n - y), for y from 0 to n.

    Parameters
    ----------
    trials : number or vector
        The number of trials. It must be whole, except in an observation where it depends on a parameter or
        on a continuous state.
    probability : number or vector
        The probability of success in each trial, from 0 to 1.

    Notes
    -----
    The arguments broadcast, and a vector has independent elements.
    """

    support = "count"

    def __init__(self, trials: Any, probability: Any) -> None:
        super().__init__(trials=trials, probability=probability)

    def log_density(self, value: Any) -> Any:
        return each_element(_binomial, value, self.trials, self.probability)

    def moments(self) -> tuple[Any, Any]:
        mean = self.trials * self.probability
        return mean, mean * (1 - self.probability)

    def quantile(self, probability: Any) -> Any:
        return elementwise("stats.binom.ppf", probability, self.trials, self.probability)

    def cdf(self, value: Any) -> Any:
        inside = elementwise("special.betainc", self.trials - value, value + 1, 1 - self.probability)
        return where(value < 0, 0.0, where(value >= self.trials, 1.0, inside))

    def faults(self) -> dict[str, Any]:
        is_outside = (self.probability < 0) | (self.probability > 1)
        return trials_faults(self.trials) | {"its probability is not between 0 and 1": is_outside}

    def observed_faults(self, value: Any) -> dict[str, Any]:
        return self.faults() | {"the observed count exceeds its trials": value > self.trials}


class BetaBinomial(Distribution):
    """The beta-binomial distribution: a binomial count whose probability has a `Beta` distribution.

    With n = trials and p = probability, its mean is n p, and its variance is
    n p (1 - p) (precision + n) / (precision + 1).

    Parameters
    ----------
    trials : number or vector
        The number of trials, as for `Binomial`.
    probability : number or vector
        The mean probability of success, above 0 and below 1.
    precision : number or vector
        The sum of the beta distribution's shapes, above 0. The larger it is, the nearer the distribution is
        to `Binomial`.

    Notes
    -----
    The arguments broadcast, and a vector has independent elements.
    """

    support = "count"
    noises = 2

    def __init__(self, trials: Any, probability: Any, precision: Any) -> None:
        super().__init__(trials=trials, probability=probability, precision=precision)
        self.shapes = self.probability * self.precision, (1 - self.probability) * self.precision

    def log_density(self, value: Any) -> Any:
        # The binomial's, times rising factorials that tend to 1 as the precision grows.
        (a, b), failures = self.shapes, self.trials - value
        excess = log_rising(a, value) + log_rising(b, failures) - log_rising(self.precision, self.trials)
        return where(
            failures < 0, -math.inf, each_element(_binomial, value, self.trials, self.probability) + excess
        )

    def moments(self) -> tuple[Any, Any]:
        mean = self.trials * self.probability
        return mean, mean * (1 - self.probability) * (self.precision + self.trials) / (self.precision + 1)

    def from_noise(self, noise: Any) -> Any:
        probability = elementwise("special.betaincinv", *self.shapes, normal_cdf(noise[0]))
        return Binomial(self.trials, probability).quantile(normal_cdf(noise[1]))

    def cdf(self, value: Any) -> Any:
        inside = elementwise("stats.betabinom.cdf", value, np.ceil(self.trials), *self.shapes)
        return where(value < 0, 0.0, where(value >= self.trials, 1.0, inside))

    def faults(self) -> dict[str, Any]:
        return trials_faults(self.trials) | {
            "its probability is not between 0 and 1": (self.probability <= 0) | (self.probability >= 1),
            "its precision is not positive": self.precision <= 0,
        }

    def observed_faults(self, value: Any) -> dict[str, Any]:
        return self.faults() | {"the observed count exceeds its trials": value > self.trials}
