"""Distributions of counts, for observations."""

import math
from typing import Any

import numpy as np

from ssfilter.model.calculus import kinds_read
from ssfilter.model.distributions.base import Distribution, log_rising
from ssfilter.model.traced import elementwise, log_gamma, where


def _times(count: Any, log_chance: Any) -> Any:
    """A count of zero is certain where its chance is zero, and undefined where that is negative."""
    return where(count > 0, count * log_chance, where(np.isnan(log_chance), math.nan, 0.0))


class Poisson(Distribution):
    """The Poisson distribution of a count, by its mean."""

    support = "count"

    def __init__(self, rate: Any) -> None:
        super().__init__(rate=rate)

    def log_density(self, value: Any) -> Any:
        return _times(value, np.log(self.rate)) - self.rate - log_gamma(value + 1)

    def moments(self) -> tuple[Any, Any]:
        return self.rate, self.rate

    def quantile(self, probability: Any) -> Any:
        return elementwise("stats.poisson.ppf", probability, self.rate)

    def cdf(self, value: Any) -> Any:
        return where(value < 0, 0.0, elementwise("special.gammaincc", value + 1, self.rate))

    def faults(self) -> dict[str, Any]:
        return {"its rate is negative": self.rate < 0}


class NegativeBinomial(Distribution):
    """A count with variance mean + mean² / dispersion. `dispersion` is R's `size`."""

    support = "count"

    def __init__(self, mean: Any, dispersion: Any) -> None:
        super().__init__(mean=mean, dispersion=dispersion)
        self._success = self.dispersion / (self.dispersion + self.mean)

    def log_density(self, value: Any) -> Any:
        constant = log_rising(self.dispersion, value) - log_gamma(value + 1)
        crowding = (self.dispersion + value) * np.log1p(self.mean * (1 / self.dispersion))
        return constant + _times(value, np.log(self.mean)) - crowding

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
    """The number of successes in `trials` independent tries."""

    support = "count"

    def __init__(self, trials: Any, probability: Any) -> None:
        super().__init__(trials=trials, probability=probability)

    def log_density(self, value: Any) -> Any:
        failures = self.trials - value
        ways = log_gamma(self.trials + 1) - log_gamma(value + 1) - log_gamma(failures + 1)
        chance = _times(value, np.log(self.probability)) + _times(failures, np.log1p(-self.probability))
        return where(failures < 0, -math.inf, ways + chance)

    def moments(self) -> tuple[Any, Any]:
        mean = self.trials * self.probability
        return mean, mean * (1 - self.probability)

    def quantile(self, probability: Any) -> Any:
        return elementwise("stats.binom.ppf", probability, self.trials, self.probability)

    def cdf(self, value: Any) -> Any:
        inside = elementwise("special.betainc", self.trials - value, value + 1, 1 - self.probability)
        return where(value < 0, 0.0, where(value >= self.trials, 1.0, inside))

    def faults(self) -> dict[str, Any]:
        # Trials that are a state or a parameter are continuous by necessity.
        are_data = np.array([kinds_read(trials) <= {"column"} for trials in self.trials])
        return {
            "its trials are negative": self.trials < 0,
            "its trials are not a whole number": where(are_data, self.trials > np.floor(self.trials), 0.0),
            "its probability is not between 0 and 1": (self.probability < 0) | (self.probability > 1),
        }

    def observed_faults(self, value: Any) -> dict[str, Any]:
        return self.faults() | {"the observed count exceeds its trials": value > self.trials}
