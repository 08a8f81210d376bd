"""What every distribution offers, and what a new one must."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ssfilter.errors import EngineError, InputError, choices
from ssfilter.model.traced import as_array, elementwise, log_gamma, normal_cdf, stirling_error, where

#: For each support, what an observed value must be: in words, and as a test of finite numbers.
SUPPORTS: dict[str, tuple[str, Callable[[np.ndarray], np.ndarray]]] = {
    "real": ("a finite number", np.isfinite),
    "positive": ("a positive number", lambda values: values > 0),
    "count": ("a count (a whole number, zero or more)", lambda y: (y >= 0) & (y == np.floor(y))),
}


class Unavailable(EngineError):
    """A distribution lacks something that one engine or calculation needs."""


class Distribution:
    """A law for one number, or for a vector of independent ones.

    A subclass passes its arguments to `__init__` by name. They become attributes, as vectors of one
    length, and methods take and give such vectors. Only `log_density` is required.
    """

    #: "real", "positive" or "count".
    support = "real"
    #: How many standard normal numbers `from_noise` takes for each element.
    noises = 1

    def __init__(self, **arguments: Any) -> None:
        family = type(self).__name__
        arrays = {name: as_array(value) for name, value in arguments.items()}
        shapes = " and ".join(f"{name} of shape {array.shape}" for name, array in arrays.items())
        try:
            shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        except ValueError:
            raise InputError(f"{family} got {shapes}, which do not match") from None
        if len(shape) > 1:
            raise InputError(f"{family} takes numbers or vectors, and got {shapes}")
        if self.support not in SUPPORTS:
            raise InputError(f"{family} has the support {self.support!r}. {choices(self.support, SUPPORTS)}")
        self.scalar = shape == ()
        self.size = math.prod(shape)
        self.arguments = {
            name: x.reshape(-1).repeat(self.size if x.size == 1 else 1) for name, x in arrays.items()
        }
        for name, array in self.arguments.items():
            if name in ("scalar", "size", "arguments") or hasattr(Distribution, name):
                raise InputError(f"{family} cannot have an argument called {name}: that name is taken")
            setattr(self, name, as_array(array))

    if TYPE_CHECKING:

        def __getattr__(self, argument: str) -> Any: ...

    @property
    def noise_count(self) -> int:
        return self.noises * self.size

    def _lacks(self, method: str) -> Unavailable:
        return Unavailable(f"{type(self).__name__} has no method {method}")

    def log_density(self, value: Any) -> Any:
        """For each element, with every constant included."""
        raise InputError(f"{type(self).__name__} needs a method log_density(self, value)")

    def moments(self) -> tuple[Any, Any]:
        """The means, and the variances or their matrix. The Kalman engines need them."""
        raise self._lacks("moments")

    def quantile(self, probability: Any) -> Any:
        """The inverse of `cdf`, by which values are drawn."""
        raise self._lacks("quantile")

    def from_noise(self, noise: Any) -> Any:
        """A value drawn by standard normal numbers: a vector, or one for each of several `noises`."""
        return self.quantile(normal_cdf(noise))

    def cdf(self, value: Any) -> Any:
        """The probability of this value or less, for residuals. It may use all of `scipy.special`."""
        raise self._lacks("cdf")

    def faults(self) -> dict[str, Any]:
        """What can be wrong with the arguments, and for each a condition that holds when it is."""
        return {}

    def observed_log_density(self, value: Any, seen: Any) -> Any:
        """For each element that was seen, given those seen before it."""
        return where(seen, self.log_density(value), 0.0)

    def observed_cdf(self, value: Any, seen: Any) -> Any:
        """Likewise."""
        return self.cdf(value)

    def observed_faults(self, value: Any) -> dict[str, Any]:
        return self.faults()


def mean_and_cov(distribution: Distribution) -> tuple[Any, Any]:
    mean, variance = map(as_array, distribution.moments())
    if mean.size not in (1, distribution.size) or variance.size not in (
        1,
        distribution.size,
        distribution.size**2,
    ):
        raise InputError(
            f"{type(distribution).__name__}.moments must give {distribution.size} mean(s) and variance(s)"
        )
    cov = variance if variance.ndim == 2 else np.diag(as_array(np.broadcast_to(variance, distribution.size)))
    return as_array(np.broadcast_to(mean, distribution.size)), cov


def draw(distribution: Distribution, noise: Any) -> Any:
    """From a flat vector of `law.noise_count` standard normal numbers."""
    shaped = noise if distribution.noises == 1 else noise.reshape(distribution.noises, distribution.size)
    return as_array(distribution.from_noise(shaped)).reshape(distribution.size)


def centre(distribution: Distribution) -> Any:
    """A typical value, from which a search can start."""
    for typical in (
        lambda: mean_and_cov(distribution)[0],
        lambda: draw(distribution, as_array([0.1] * distribution.noise_count)),
    ):
        try:
            return typical()
        except InputError:
            continue
    return as_array(np.full(distribution.size, float(distribution.support != "real")))


def block_diagonal(blocks: Sequence[Any]) -> Any:
    size = sum(len(block) for block in blocks)
    matrix, start = as_array(np.zeros((size, size))), 0
    for block in blocks:
        matrix[start : start + len(block), start : start + len(block)] = block
        start += len(block)
    return matrix


def split(vector: Any, sizes: Sequence[int]) -> list[Any]:
    return [vector[end - size : end] for size, end in zip(sizes, np.cumsum(sizes), strict=True)]


def log_rising(x: Any, step: Any) -> Any:
    """log(Γ(x + step) / (Γ(x) x^step)), which keeps its digits as x grows without bound."""
    series = (x + step - 0.5) * np.log1p(step / x) - step + stirling_error(x + step) - stirling_error(x)
    return where(elementwise("seam", x, 10.0), log_gamma(x + step) - log_gamma(x) - step * np.log(x), series)
