"""Continuous distributions of independent elements."""

import math
from typing import Any

import numpy as np

from ssfilter.model.distributions.base import Distribution, log_rising
from ssfilter.model.traced import as_array, elementwise, log_gamma, normal_cdf, where

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def _variance(sd: Any) -> Any:
    """sd², or NaN if sd is negative, so that the Kalman engines refuse what the density would."""
    return where(sd < 0, math.nan, sd * sd)


class Normal(Distribution):
    """The normal distribution, by its mean and standard deviation.

    Its support is the real line, and its density is exp(-(y - mean)² / (2 sd²)) / (sd √(2π)).

    Parameters
    ----------
    mean : number or vector
        The mean.
    sd : number or vector
        The standard deviation, and not the variance. In a state, the constant 0 makes an element `Exact`.

    Notes
    -----
    The arguments broadcast, and a vector has independent elements. For correlated ones, use
    `MultivariateNormal`.
    """

    def __init__(self, mean: Any, sd: Any) -> None:
        super().__init__(mean=mean, sd=sd)

    def log_density(self, value: Any) -> Any:
        # The reciprocal is usually the same for every particle, and then costs one division in all.
        residual = (value - self.mean) * (1 / self.sd)
        return -0.5 * (residual * residual) - (np.log(self.sd) + LOG_ROOT_TWO_PI)

    def moments(self) -> tuple[Any, Any]:
        return self.mean, _variance(self.sd)

    def from_noise(self, noise: Any) -> Any:
        return self.mean + self.sd * noise

    def cdf(self, value: Any) -> Any:
        return normal_cdf((value - self.mean) / self.sd)

    def faults(self) -> dict[str, Any]:
        return {"its sd is negative": self.sd < 0}


class StudentT(Distribution):
    """Student's t distribution, shifted and scaled: mean + scale T, where T has `df` degrees of freedom.

    Its support is the real line, and its density is proportional to (1 + z² / df)^(-(df + 1) / 2), where
    z = (y - mean) / scale. Its tails are heavier than the normal's, which it approaches as `df` grows.

    Parameters
    ----------
    mean : number or vector
        The centre.
    scale : number or vector
        The scale, which is smaller than the standard deviation: the variance is scale² df / (df - 2).
    df : number or vector
        The degrees of freedom, above 0. The Kalman engines need a finite variance, and so df above 2.

    Notes
    -----
    The arguments broadcast, and a vector has independent elements. For correlated ones, use `Scaled`.
    """

    noises = 2

    def __init__(self, mean: Any, scale: Any, df: Any) -> None:
        super().__init__(mean=mean, scale=scale, df=df)

    def log_density(self, value: Any) -> Any:
        residual = (value - self.mean) * (1 / self.scale)
        constant = log_rising(self.df / 2, 0.5) - np.log(self.scale) - LOG_ROOT_TWO_PI
        return constant - (self.df + 1) / 2 * np.log1p(residual * residual * (1 / self.df))

    def moments(self) -> tuple[Any, Any]:
        return self.mean, where(self.df > 2, _variance(self.scale) * self.df / (self.df - 2), math.inf)

    def from_noise(self, noise: Any) -> Any:
        # Bailey's (1994) polar method: a pair of normal numbers keeps its direction and has its length
        # stretched. The tiny term avoids 0 / 0 at the origin.
        square = noise[0] * noise[0] + noise[1] * noise[1] + 1e-200
        return self.mean + self.scale * noise[0] * np.sqrt(self.df * np.expm1(square / self.df) / square)

    def cdf(self, value: Any) -> Any:
        return elementwise("special.stdtr", self.df, (value - self.mean) / self.scale)

    def faults(self) -> dict[str, Any]:
        return {"its scale is negative": self.scale < 0, "its df is not positive": self.df <= 0}


class LogNormal(Distribution):
    """The log-normal distribution: that of a positive number whose logarithm is normal.

    Its median is exp(log_mean), and its mean is exp(log_mean + log_sd² / 2).

    Parameters
    ----------
    log_mean : number or vector
        The mean of the logarithm.
    log_sd : number or vector
        The standard deviation of the logarithm.

    Notes
    -----
    The arguments broadcast, and a vector has independent elements. The density is that of the value, so a
    log-likelihood is lower by the sum of log(y) than that of a `Normal` for the logs.
    """

    support = "positive"

    def __init__(self, log_mean: Any, log_sd: Any) -> None:
        super().__init__(log_mean=log_mean, log_sd=log_sd)
        self._of_log = Normal(log_mean, log_sd)

    def log_density(self, value: Any) -> Any:
        return self._of_log.log_density(np.log(value)) - np.log(value)

    def moments(self) -> tuple[Any, Any]:
        variance = _variance(self.log_sd)
        mean = np.exp(self.log_mean + variance / 2)
        return mean, mean * mean * np.expm1(variance)

    def from_noise(self, noise: Any) -> Any:
        return np.exp(self._of_log.from_noise(noise))

    def cdf(self, value: Any) -> Any:
        return self._of_log.cdf(np.log(value))

    def faults(self) -> dict[str, Any]:
        return {"its log_sd is negative": self.log_sd < 0}


class Gamma(Distribution):
    """The gamma distribution of a positive number, by its mean and standard deviation.

    Its density is proportional to y^(shape - 1) exp(-y / scale), where shape = (mean / sd)² and
    scale = sd² / mean.

    Parameters
    ----------
    mean : number or vector
        The mean, above 0.
    sd : number or vector
        The standard deviation, above 0. For a constant coefficient of variation, give `cv * mean`.

    Notes
    -----
    The arguments broadcast, and a vector has independent elements.
    """

    support = "positive"
    noises = 15

    def __init__(self, mean: Any, sd: Any) -> None:
        super().__init__(mean=mean, sd=sd)
        self._shape = _variance(self.mean / self.sd)

    def log_density(self, value: Any) -> Any:
        shape = self._shape
        log_ratio = np.log(value) - np.log(self.mean)
        return shape * (np.log(shape) + log_ratio - value / self.mean) - log_gamma(shape) - np.log(value)

    def moments(self) -> tuple[Any, Any]:
        return self.mean, where(self.mean > 0, _variance(self.sd), math.nan)

    def from_noise(self, noise: Any) -> Any:
        # Marsaglia and Tsang's (2000) rejection method draws a gamma of shape + 1, and a factor of
        # U^(1 / shape), with U uniform, brings that down to the shape. Traced code cannot loop until it
        # accepts, so there are four tries, and under 6 draws in a million take an untested fifth.
        # Noises 0 to 11 are three for each try, 12 is the fifth proposal, and 13 and 14 give U.

        def exponential(first: int) -> Any:
            """A standard exponential number, -log(U), from two of the noises."""
            return 0.5 * (noise[first] * noise[first] + noise[first + 1] * noise[first + 1])

        offset = self._shape + 2 / 3
        step = 1 / np.sqrt(9 * offset)
        chosen = abs(1 + step * noise[12]) ** 3
        for first in (9, 6, 3, 0):  # backwards, so that the earliest accepted proposal is kept
            proposal = (1 + step * noise[first]) ** 3
            log_acceptance = 0.5 * noise[first] * noise[first] + offset * (1 - proposal + np.log(proposal))
            chosen = where(-exponential(first + 1) < log_acceptance, proposal, chosen)
        return self.mean / self._shape * offset * chosen * np.exp(-exponential(13) / self._shape)

    def cdf(self, value: Any) -> Any:
        return elementwise("special.gammainc", self._shape, self._shape * value / self.mean)

    def faults(self) -> dict[str, Any]:
        return {"its mean is not positive": self.mean <= 0, "its sd is not positive": self.sd <= 0}


class Beta(Distribution):
    """The beta distribution of a proportion, by its mean and precision. For observations and draws.

    Its density is proportional to y^(a - 1) (1 - y)^(b - 1), where a = mean * precision and
    b = (1 - mean) * precision. Its variance is mean (1 - mean) / (1 + precision).

    Parameters
    ----------
    mean : number or vector
        The mean, above 0 and below 1.
    precision : number or vector
        a + b, above 0.

    Notes
    -----
    The arguments broadcast, and a vector has independent elements. An observation cannot be exactly 0 or 1.
    """

    support = "proportion"

    def __init__(self, mean: Any, precision: Any) -> None:
        super().__init__(mean=mean, precision=precision)
        self._shapes = self.mean * self.precision, (1 - self.mean) * self.precision

    def log_density(self, value: Any) -> Any:
        a, b = self._shapes
        constant = log_gamma(self.precision) - log_gamma(a) - log_gamma(b)
        return constant + (a - 1) * np.log(value) + (b - 1) * np.log1p(-value)

    def moments(self) -> tuple[Any, Any]:
        return self.mean, self.mean * (1 - self.mean) / (1 + self.precision)

    def quantile(self, probability: Any) -> Any:
        # With a small shape, many draws would round to 0 or 1, where the density is infinite.
        value = elementwise("special.betaincinv", *self._shapes, probability)
        return np.clip(value, np.finfo(float).tiny, np.nextafter(1.0, 0.0))

    def cdf(self, value: Any) -> Any:
        return elementwise("special.betainc", *self._shapes, value)

    def faults(self) -> dict[str, Any]:
        return {
            "its mean is not between 0 and 1": (self.mean <= 0) | (self.mean >= 1),
            "its precision is not positive": self.precision <= 0,
        }


class Diffuse(Distribution):
    """A flat prior for the first state: its density is 1 on the whole real line.

    Only `Model.initial` may return it. The arguments are no part of the model. They steer the engines'
    searches and the Kalman filters' first linearisation, so give a good guess.

    Parameters
    ----------
    guess : number or vector, default 0.0
        Roughly where the state lies, usually computed from the row's observations, as `np.log(row.count)`.
        It is evaluated at every row, with gaps interpolated, to start the search for the states.
    spread : number or vector, default 3.0
        How far off the guess may be, as a standard deviation.

    Notes
    -----
    The arguments broadcast, so a vector of guesses makes a vector state. The likelihood is defined as in TMB
    and SAM. The exact diffuse likelihood of statsmodels is lower by log(2π) / 2 for each diffuse element.
    """

    def __init__(self, guess: Any = 0.0, spread: Any = 3.0) -> None:
        super().__init__(guess=guess, spread=spread)

    def log_density(self, value: Any) -> Any:
        return as_array(np.zeros(self.size))

    def moments(self) -> tuple[Any, Any]:
        return self.guess, self.spread * self.spread

    def from_noise(self, noise: Any) -> Any:
        # A flat prior cannot be sampled, so the caller passes the state's value in place of a noise.
        return noise

    def faults(self) -> dict[str, Any]:
        return {"its spread is not positive": self.spread <= 0}
