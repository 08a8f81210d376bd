"""Distributions of angles in radians. A value and that value plus a whole turn are the same angle."""

import math
from typing import Any

import numpy as np

from ssfilter.model.distributions.base import Distribution, wrapped
from ssfilter.model.distributions.continuous import Normal
from ssfilter.model.traced import elementwise, normal_cdf, where

_TURN = 2 * math.pi
# Below this sd, the wrapped normal is a sum over five turns; above it, four terms of its Fourier series.
_WIDE_SD = 2.0
# Below this concentration, Bessel's functions are their power series; above it, their asymptotic series.
_HIGH_CONCENTRATION, _POWER_TERMS, _ASYMPTOTIC_TERMS = 20.0, 38, 18
# A try at a von Mises draw is rejected with a chance of at most 0.35.
_TRIES = 20


class _Angle(Distribution):
    """A distribution on the circle that is symmetric about its `mean`."""

    support = "angle"

    def _cdf_of_innovation(self, innovation: Any) -> Any:
        raise NotImplementedError

    def cdf(self, value: Any) -> Any:
        # From -π, which may be on either side of the mean.
        start, end = wrapped(-math.pi - self.mean), wrapped(wrapped(value) - self.mean)
        return self._cdf_of_innovation(end) - self._cdf_of_innovation(start) + (end < start)


class WrappedNormal(_Angle):
    """The wrapped normal distribution of an observed angle: a normal number, less any whole turns.

    Parameters
    ----------
    mean : number or vector
        The mean direction, in radians. It may be any number.
    sd : number or vector
        The standard deviation before wrapping, in radians.

    Notes
    -----
    Observations may be from -π to π, or from 0 to 2π. Draws are in the first range. The Kalman engines take
    the innovation the shorter way round, and with the variance sd².

    Examples
    --------
    >>> import ssfilter as sf
    >>> round(float(sf.WrappedNormal(3.1, 0.02).innovation(-3.1, 3.1)), 3)
    0.083
    """

    def __init__(self, mean: Any, sd: Any) -> None:
        super().__init__(mean=mean, sd=sd)
        self._unwrapped = Normal(0.0, self.sd)

    def _fourier_weights(self) -> list[Any]:
        return [np.exp(-0.5 * (k * self.sd) ** 2) for k in (1, 2, 3)]

    def log_density(self, value: Any) -> Any:
        innovation, precision = wrapped(value - self.mean), 1 / (self.sd * self.sd)
        turns = (k * _TURN for k in (-2, -1, 1, 2))
        others = sum(np.exp(-precision * turn * (innovation + turn / 2)) for turn in turns)
        cos = np.cos(innovation)
        cosines = (cos, 2 * cos * cos - 1, (4 * cos * cos - 3) * cos)
        series = sum(weight * one for weight, one in zip(self._fourier_weights(), cosines, strict=True))
        return where(
            elementwise("seam", self.sd, _WIDE_SD),
            self._unwrapped.log_density(innovation) + np.log1p(others),
            np.log1p(2 * series) - math.log(_TURN),
        )

    def moments(self) -> tuple[Any, Any]:
        return self.mean, self._unwrapped.moments()[1]

    def from_noise(self, noise: Any) -> Any:
        return wrapped(self.mean + self.sd * noise)

    def _cdf_of_innovation(self, innovation: Any) -> Any:
        by_turns = sum(
            normal_cdf((innovation + k * _TURN) / self.sd) - normal_cdf((k - 0.5) * _TURN / self.sd)
            for k in range(-2, 3)
        )
        series = sum(x * np.sin(k * innovation) / k for k, x in enumerate(self._fourier_weights(), 1))
        return where(self.sd < _WIDE_SD, by_turns, 0.5 + (innovation + 2 * series) / _TURN)

    def faults(self) -> dict[str, Any]:
        return self._unwrapped.faults()


def _bessel_series(order: int, x: Any) -> tuple[Any, Any]:
    """For the modified Bessel function I of order 0 or 1: I(x), and I(x) √(2πx) e⁻ˣ - 1 for a large x."""
    power: Any = 1.0
    for k in range(_POWER_TERMS, 0, -1):
        power = 1 + power * (x * x) * (0.25 / (k * (k + order)))
    asymptotic: Any = 0.0
    for k in range(_ASYMPTOTIC_TERMS, 0, -1):
        asymptotic = (1 + asymptotic) * (1 / x) * (((2 * k - 1) ** 2 - 4 * order) / (8 * k))
    return power * (x / 2) ** order, asymptotic


class VonMises(_Angle):
    """The von Mises distribution of an observed angle. Its density is proportional to exp(κ cos(y - mean)).

    Parameters
    ----------
    mean : number or vector
        The mean direction, in radians. It may be any number.
    concentration : number or vector
        κ, from 0 up. At 0 every direction is as likely, and for a large one the sd is about 1 / √κ.

    Notes
    -----
    Observations may be from -π to π, or from 0 to 2π. Draws are in the first range. The Kalman engines take
    it as the `WrappedNormal` with the same mean cosine.
    """

    noises = 2 * _TRIES

    def __init__(self, mean: Any, concentration: Any) -> None:
        super().__init__(mean=mean, concentration=concentration)
        self._is_low = elementwise("seam", self.concentration, _HIGH_CONCENTRATION)

    def log_density(self, value: Any) -> Any:
        kappa = self.concentration
        power, asymptotic = _bessel_series(0, kappa)
        constant = where(
            self._is_low, np.log(_TURN * power) - kappa, np.log1p(asymptotic) + 0.5 * np.log(_TURN / kappa)
        )
        # κ (cos(y - mean) - 1), in a form that keeps its digits near the mean.
        density = -2 * kappa * np.sin((value - self.mean) / 2) ** 2 - constant
        return where(elementwise("seam", kappa, 0.0), math.nan, density)

    def moments(self) -> tuple[Any, Any]:
        zeroth, first = (_bessel_series(order, self.concentration) for order in (0, 1))
        log_cosine = where(
            self._is_low, np.log(first[0] / zeroth[0]), np.log1p(first[1]) - np.log1p(zeroth[1])
        )
        return self.mean, -2 * log_cosine

    def from_noise(self, noise: Any) -> Any:
        # Best and Fisher's (1979) rejection from a wrapped Cauchy, written in the tangent of half the angle.
        # The direction of a pair of normal numbers gives a proposal, and their length decides on it.
        kappa = self.concentration
        least = 0.5 + 0.5 / (np.sqrt(1 + 4 * kappa * kappa) + 2 * kappa)
        width = np.sqrt(least / (least + 2 * kappa))
        chosen: Any = 0.0
        for across, along in zip(noise[::2], noise[1::2], strict=True):
            tangent = width * across / along
            level = least + 2 * kappa * tangent * tangent / (1 + tangent * tangent)
            chosen = where(
                -0.5 * (across * across + along * along) < np.log(level) + 1 - level, tangent, chosen
            )
        return wrapped(self.mean + 2 * np.arctan(chosen))

    def _cdf_of_innovation(self, innovation: Any) -> Any:
        # SciPy refuses a concentration of 0.
        return elementwise("stats.vonmises.cdf", innovation, np.maximum(self.concentration, 1e-300))

    def faults(self) -> dict[str, Any]:
        return {"its concentration is negative": self.concentration < 0}
