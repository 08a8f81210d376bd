"""Continuous distributions of independent elements."""

import math
from typing import Any

import numpy as np

from ssfilter.model.distributions.base import Distribution, log_rising
from ssfilter.model.traced import as_array, elementwise, log_gamma, normal_cdf, where

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def _squared(sd: Any) -> Any:
    """A negative sd has no density, and must have no variance either."""
    return where(sd < 0, math.nan, sd * sd)


class Normal(Distribution):
    """The normal distribution, by its mean and standard deviation."""

    def __init__(self, mean: Any, sd: Any) -> None:
        super().__init__(mean=mean, sd=sd)

    def log_density(self, value: Any) -> Any:
        # The reciprocal is usually the same for every particle, and then costs one division in all.
        residual = (value - self.mean) * (1 / self.sd)
        return -0.5 * (residual * residual) - (np.log(self.sd) + LOG_ROOT_TWO_PI)

    def moments(self) -> tuple[Any, Any]:
        return self.mean, _squared(self.sd)

    def from_noise(self, noise: Any) -> Any:
        return self.mean + self.sd * noise

    def cdf(self, value: Any) -> Any:
        return normal_cdf((value - self.mean) / self.sd)

    def faults(self) -> dict[str, Any]:
        return {"its sd is negative": self.sd < 0}


class StudentT(Distribution):
    """`mean` plus `scale` times Student's t. Its variance is scale² df / (df - 2), where df exceeds 2."""

    noises = 2

    def __init__(self, mean: Any, scale: Any, df: Any) -> None:
        super().__init__(mean=mean, scale=scale, df=df)

    def log_density(self, value: Any) -> Any:
        residual = (value - self.mean) * (1 / self.scale)
        constant = log_rising(self.df / 2, 0.5) - np.log(self.scale) - LOG_ROOT_TWO_PI
        return constant - (self.df + 1) / 2 * np.log1p(residual * residual * (1 / self.df))

    def moments(self) -> tuple[Any, Any]:
        return self.mean, where(self.df > 2, _squared(self.scale) * self.df / (self.df - 2), math.inf)

    def from_noise(self, noise: Any) -> Any:
        """Bailey's (1994) polar method: a normal pair keeps its direction, and has its length stretched."""
        square = noise[0] * noise[0] + noise[1] * noise[1] + 1e-200
        return self.mean + self.scale * noise[0] * np.sqrt(self.df * np.expm1(square / self.df) / square)

    def cdf(self, value: Any) -> Any:
        return elementwise("special.stdtr", self.df, (value - self.mean) / self.scale)

    def faults(self) -> dict[str, Any]:
        return {"its scale is negative": self.scale < 0, "its df is not positive": self.df <= 0}


class LogNormal(Distribution):
    """A positive number whose logarithm has this mean and standard deviation."""

    support = "positive"

    def __init__(self, log_mean: Any, log_sd: Any) -> None:
        super().__init__(log_mean=log_mean, log_sd=log_sd)
        self._of_log = Normal(log_mean, log_sd)

    def log_density(self, value: Any) -> Any:
        return self._of_log.log_density(np.log(value)) - np.log(value)

    def moments(self) -> tuple[Any, Any]:
        variance = _squared(self.log_sd)
        mean = np.exp(self.log_mean + variance / 2)
        return mean, mean * mean * np.expm1(variance)

    def from_noise(self, noise: Any) -> Any:
        return np.exp(self._of_log.from_noise(noise))

    def cdf(self, value: Any) -> Any:
        return self._of_log.cdf(np.log(value))

    def faults(self) -> dict[str, Any]:
        return {"its log_sd is negative": self.log_sd < 0}


class Gamma(Distribution):
    """The gamma distribution, by its mean and standard deviation. Its shape is (mean / sd)²."""

    support = "positive"
    noises = 15

    def __init__(self, mean: Any, sd: Any) -> None:
        super().__init__(mean=mean, sd=sd)
        self._shape = _squared(self.mean / self.sd)

    def log_density(self, value: Any) -> Any:
        log_ratio, shape = np.log(value) - np.log(self.mean), self._shape
        return shape * (np.log(shape) + log_ratio - value / self.mean) - log_gamma(shape) - np.log(value)

    def moments(self) -> tuple[Any, Any]:
        return self.mean, where(self.mean > 0, _squared(self.sd), math.nan)

    def from_noise(self, noise: Any) -> Any:
        """Marsaglia and Tsang's (2000) method for shape + 1, scaled back down.

        Kernels cannot loop, so there are four tries. Under 6 draws in a million take an untested fifth.
        """

        def exponential(at: int) -> Any:
            return 0.5 * (noise[at] * noise[at] + noise[at + 1] * noise[at + 1])

        offset = self._shape + 2 / 3
        step = 1 / np.sqrt(9 * offset)
        chosen = abs(1 + step * noise[12]) ** 3
        for at in (9, 6, 3, 0):
            cube = (1 + step * noise[at]) ** 3
            log_chance = 0.5 * noise[at] * noise[at] + offset * (1 - cube + np.log(cube))
            chosen = where(-exponential(at + 1) < log_chance, cube, chosen)
        return self.mean / self._shape * offset * chosen * np.exp(-exponential(13) / self._shape)

    def cdf(self, value: Any) -> Any:
        return elementwise("special.gammainc", self._shape, self._shape * value / self.mean)

    def faults(self) -> dict[str, Any]:
        return {"its mean is not positive": self.mean <= 0, "its sd is not positive": self.sd <= 0}


class Diffuse(Distribution):
    """A first state about which nothing is assumed: its density is 1 everywhere.

    `guess` says roughly where it lies, and `spread` how far off that may be. They steer the engines'
    searches and the Kalman filter's first linearisation, and are no part of the model.
    """

    def __init__(self, guess: Any = 0.0, spread: Any = 3.0) -> None:
        super().__init__(guess=guess, spread=spread)

    def log_density(self, value: Any) -> Any:
        return as_array(np.zeros(self.size))

    def moments(self) -> tuple[Any, Any]:
        return self.guess, self.spread * self.spread

    def from_noise(self, noise: Any) -> Any:
        return noise

    def faults(self) -> dict[str, Any]:
        return {"its spread is not positive": self.spread <= 0}
