"""Distributions of counts, for observations."""

import math
from typing import Any

import numpy as np

from ssfilter.model.calculus import kinds_read
from ssfilter.model.distributions.base import Distribution, log_rising
from ssfilter.model.traced import elementwise, log_gamma, where


def _count_times_log(count: Any, log_rate: Any) -> Any:
    """count * log_rate, with 0 log(0) taken as 0. It stays NaN where the rate is negative."""
    return where(count > 0, count * log_rate, where(np.isnan(log_rate), math.nan, 0.0))


class Poisson(Distribution):
    """The Poisson distribution of a count, for observations only.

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
        return _count_times_log(value, np.log(self.rate)) - self.rate - log_gamma(value + 1)

    def moments(self) -> tuple[Any, Any]:
        return self.rate, self.rate

    def quantile(self, probability: Any) -> Any:
        return elementwise("stats.poisson.ppf", probability, self.rate)

    def cdf(self, value: Any) -> Any:
        return where(value < 0, 0.0, elementwise("special.gammaincc", value + 1, self.rate))

    def faults(self) -> dict[str, Any]:
        return {"its rate is negative": self.rate < 0}


class NegativeBinomial(Distribution):
    """The negative binomial distribution of an overdispersed count, for observations only.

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
        constant = log_rising(self.dispersion, value) - log_gamma(value + 1)
        log_normaliser = (self.dispersion + value) * np.log1p(self.mean * (1 / self.dispersion))
        return constant + _count_times_log(value, np.log(self.mean)) - log_normaliser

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
    """The binomial distribution: the number of successes in independent trials. For observations only.

    With n = trials and p = probability, P(y) = n! / (y! (n - y)!) p^y (1 - p)^(n - y), for y from 0 to n.

    Parameters
    ----------
    trials : number or vector
        The number of trials. It must be whole if it is a constant or comes from the data alone. One that
        depends on a state or a parameter need not be.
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
        failures = self.trials - value
        log_combinations = log_gamma(self.trials + 1) - log_gamma(value + 1) - log_gamma(failures + 1)
        log_probability = _count_times_log(value, np.log(self.probability)) + _count_times_log(
            failures, np.log1p(-self.probability)
        )
        return where(failures < 0, -math.inf, log_combinations + log_probability)

    def moments(self) -> tuple[Any, Any]:
        mean = self.trials * self.probability
        return mean, mean * (1 - self.probability)

    def quantile(self, probability: Any) -> Any:
        return elementwise("stats.binom.ppf", probability, self.trials, self.probability)

    def cdf(self, value: Any) -> Any:
        inside = elementwise("special.betainc", self.trials - value, value + 1, 1 - self.probability)
        return where(value < 0, 0.0, where(value >= self.trials, 1.0, inside))

    def faults(self) -> dict[str, Any]:
        # States and parameters are continuous, so trials that depend on one cannot be held to whole numbers.
        are_data = np.array([kinds_read(trials) <= {"column"} for trials in self.trials])
        return {
            "its trials are negative": self.trials < 0,
            "its trials are not a whole number": where(are_data, self.trials > np.floor(self.trials), 0.0),
            "its probability is not between 0 and 1": (self.probability < 0) | (self.probability > 1),
        }

    def observed_faults(self, value: Any) -> dict[str, Any]:
        return self.faults() | {"the observed count exceeds its trials": value > self.trials}
