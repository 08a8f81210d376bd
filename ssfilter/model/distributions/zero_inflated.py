"""Distributions with extra zeros."""

import math
from typing import Any

import numpy as np

from ssfilter.errors import InputError
from ssfilter.model.distributions.base import Distribution, draw, mean_and_cov
from ssfilter.model.distributions.mixture import can_be_component
from ssfilter.model.traced import normal_cdf, where

_SUPPORT_WITH_ZERO = {"count": "count", "positive": "positive or 0", "proportion": "proportion or 0"}


class ZeroInflated(Distribution):
    """A value that is 0 with some probability, and otherwise comes from another distribution.

    For a count, P(0) = zero + (1 - zero) p(0), and P(y) = (1 - zero) p(y) above that. For a positive number
    or a proportion it is the delta model, also called a hurdle model, in which every 0 is an extra one.

    Parameters
    ----------
    distribution : Distribution
        One of counts, of positive numbers or of proportions, with independent elements.
    zero : number or vector
        The probability of an extra zero. It broadcasts to the distribution's elements.

    Examples
    --------
    >>> import numpy as np
    >>> import ssfilter as sf
    >>> counts = sf.ZeroInflated(sf.Poisson(np.log(2)), zero=0.2)
    >>> round(float(np.exp(counts.log_density(0.0)[0])), 6)
    0.6
    """

    def __init__(self, distribution: Distribution, zero: Any) -> None:
        if not can_be_component(distribution) or distribution.support not in _SUPPORT_WITH_ZERO:
            raise InputError(
                "ZeroInflated takes a distribution of independent counts, positive numbers or proportions, "
                f"and got a {type(distribution).__name__}"
            )
        self.support = _SUPPORT_WITH_ZERO[distribution.support]
        super().__init__(zero=zero, shape=0.0 if distribution.scalar else np.zeros(distribution.size))
        if self.size != distribution.size:
            raise InputError(
                f"ZeroInflated got {self.size} values of zero for {distribution.size} element(s)"
            )
        self.distribution, self.noises = distribution, distribution.noises + 1
        self.arguments = distribution.arguments | {"zero": self.zero}

    def log_density(self, value: Any) -> Any:
        ordinary = np.log1p(-self.zero) + self.distribution.log_density(value)
        ordinary = where(self.zero == 1, -math.inf, ordinary)
        extra = where(self.zero == 0, -math.inf, np.log(self.zero))
        return where(
            value == 0, np.logaddexp(extra, ordinary) if self.support == "count" else extra, ordinary
        )

    def moments(self) -> tuple[Any, Any]:
        mean, cov = mean_and_cov(self.distribution)
        return (1 - self.zero) * mean, (1 - self.zero) * (np.diag(cov) + self.zero * mean * mean)

    def from_noise(self, noise: Any) -> Any:
        return where(normal_cdf(noise[0]) < self.zero, 0.0, draw(self.distribution, noise[1:].reshape(-1)))

    def cdf(self, value: Any) -> Any:
        return where(value < 0, 0.0, self.zero + (1 - self.zero) * self.distribution.cdf(value))

    def _own_faults(self) -> dict[str, Any]:
        return {"its zero is not between 0 and 1": (self.zero < 0) | (self.zero > 1)}

    def faults(self) -> dict[str, Any]:
        return self.distribution.faults() | self._own_faults()

    def observed_faults(self, value: Any) -> dict[str, Any]:
        return self.distribution.observed_faults(value) | self._own_faults()
