"""Distributions for states and observations. Their arguments broadcast as NumPy's do."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np

from ssfilter.errors import InputError
from ssfilter.model.matrix import decompose, forward_solve, without_missing
from ssfilter.model.traced import TracedArray, as_array, log_gamma, where

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class Distribution:
    """A law for one number, or for a vector of independent ones. Methods take and give flat vectors."""

    #: What an observed value must be, in words; `accepts` tests it.
    support: ClassVar[str] = "a finite number"

    def __init__(self, **arguments: Any) -> None:
        arrays = {name: as_array(value) for name, value in arguments.items()}
        shapes = " and ".join(f"{name} of shape {array.shape}" for name, array in arrays.items())
        try:
            shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        except ValueError:
            raise InputError(f"{type(self).__name__} got {shapes}, which do not match") from None
        if len(shape) > 1:
            raise InputError(f"{type(self).__name__} takes numbers or vectors, and got {shapes}")
        self.scalar = shape == ()
        self.size = math.prod(shape)
        self.arguments = {name: np.broadcast_to(array, self.size) for name, array in arrays.items()}

    def log_density(self, value: TracedArray) -> Any:
        """Terms whose sum is the log density, every constant included."""
        raise NotImplementedError

    def observed_log_density(self, value: TracedArray, seen: TracedArray) -> Any:
        """The same for the elements that were seen, with the others integrated out."""
        return where(seen, self.log_density(value), 0.0)

    def moments(self) -> tuple[Any, Any]:
        """The mean vector and the covariance matrix."""
        raise NotImplementedError

    def from_noise(self, noise: TracedArray) -> Any:
        """The value that a vector of standard normal numbers maps to."""
        raise InputError(f"{type(self).__name__} is for observations only: a state must be continuous")

    def faults(self) -> dict[str, Any]:
        """What can be wrong with the arguments, and for each a condition that holds when it is."""
        return {}

    @staticmethod
    def accepts(values: np.ndarray) -> np.ndarray:
        return np.isfinite(values)

    @staticmethod
    def draw(rng: np.random.Generator, arguments: dict[str, np.ndarray]) -> np.ndarray:
        """Random values, given numeric arguments that have time as their first axis."""
        raise NotImplementedError


class Normal(Distribution):
    """The normal distribution, by its mean and standard deviation."""

    def __init__(self, mean: Any, sd: Any) -> None:
        super().__init__(mean=mean, sd=sd)
        self.mean, self.sd = self.arguments.values()

    def log_density(self, value: TracedArray) -> Any:
        # The reciprocal is usually the same for every particle, and then costs one division in all.
        residual = (value - self.mean) * (1 / self.sd)
        return -0.5 * (residual * residual) - (np.log(self.sd) + LOG_ROOT_TWO_PI)

    def moments(self) -> tuple[Any, Any]:
        # A negative sd has no density, and must have no variance either.
        return self.mean, np.diag(where(self.sd < 0, math.nan, self.sd * self.sd))

    def from_noise(self, noise: TracedArray) -> Any:
        return self.mean + self.sd * noise

    def faults(self) -> dict[str, Any]:
        return {"its sd is negative": self.sd < 0}

    @staticmethod
    def draw(rng: np.random.Generator, arguments: dict[str, np.ndarray]) -> np.ndarray:
        return rng.normal(arguments["mean"], arguments["sd"])


class Poisson(Distribution):
    """The Poisson distribution of a count, by its mean."""

    support = "a count (a whole number, zero or more)"

    def __init__(self, rate: Any) -> None:
        super().__init__(rate=rate)
        self.rate = self.arguments["rate"]

    def log_density(self, value: TracedArray) -> Any:
        log_rate = np.log(self.rate)
        # A zero count is certain at rate zero, and undefined at a negative rate.
        at_zero = where(np.isnan(log_rate), math.nan, 0.0)
        return where(value > 0, value * log_rate, at_zero) - self.rate - log_gamma(value + 1)

    def moments(self) -> tuple[Any, Any]:
        return self.rate, np.diag(self.rate)

    def faults(self) -> dict[str, Any]:
        return {"its rate is negative": self.rate < 0}

    @staticmethod
    def accepts(values: np.ndarray) -> np.ndarray:
        return np.isfinite(values) & (values >= 0) & (values == np.floor(values))

    @staticmethod
    def draw(rng: np.random.Generator, arguments: dict[str, np.ndarray]) -> np.ndarray:
        return rng.poisson(arguments["rate"]).astype(float)


class MultivariateNormal(Distribution):
    """Correlated normal values, by a covariance matrix or by `sd` and `correlation`.

    `correlation` is a matrix, or one number for every pair.
    """

    def __init__(self, mean: Any, cov: Any = None, *, sd: Any = None, correlation: Any = None) -> None:
        if (cov is None) == (sd is None) or (sd is None) != (correlation is None):
            raise InputError("MultivariateNormal takes either cov, or both sd and correlation")
        super().__init__(mean=mean, sd=1.0 if sd is None else sd)
        self.mean, sd = self.arguments.values()
        matrix = as_array(correlation if cov is None else cov)
        if cov is None and matrix.ndim == 0:
            matrix = where(np.eye(self.size), 1.0, matrix)
        if matrix.shape != (self.size, self.size):
            raise InputError(
                f"MultivariateNormal has {self.size} means, so it needs a {self.size} by {self.size} "
                f"matrix, and got shape {matrix.shape}"
            )
        self.cov = np.outer(sd, sd) * matrix
        self.arguments = {"mean": self.mean, "cov": self.cov}
        self._faults = {"its matrix is not symmetric": abs(matrix - matrix.T) > 1e-9 * abs(np.diag(matrix))}
        if cov is None:
            self._faults["its sd is negative"] = sd < 0
            self._faults["its correlation matrix needs 1 on the diagonal"] = abs(np.diag(matrix) - 1) > 1e-9

    def log_density(self, value: TracedArray) -> Any:
        return self.observed_log_density(value, as_array(np.ones(self.size)))

    def observed_log_density(self, value: TracedArray, seen: TracedArray) -> Any:
        lower, variance = decompose(without_missing(self.cov, seen))
        residual = forward_solve(lower, where(seen, value - self.mean, 0.0))
        return -0.5 * (residual * residual * (1 / variance) + np.log(variance)) - LOG_ROOT_TWO_PI * seen

    def moments(self) -> tuple[Any, Any]:
        return self.mean, self.cov

    def from_noise(self, noise: TracedArray) -> Any:
        lower, variance = decompose(self.cov, singular=True)
        return self.mean + lower @ (np.sqrt(variance) * noise)

    def faults(self) -> dict[str, Any]:
        _, variance = decompose(self.cov, singular=True)
        return self._faults | {"its matrix is not positive definite": variance < 0}

    @staticmethod
    def draw(rng: np.random.Generator, arguments: dict[str, np.ndarray]) -> np.ndarray:
        variance, axes = np.linalg.eigh(arguments["cov"])
        noise = np.sqrt(variance.clip(0)) * rng.standard_normal(variance.shape)
        return arguments["mean"] + np.einsum("tij,tj->ti", axes, noise)


class Diffuse(Distribution):
    """A first state about which nothing is assumed: its density is 1 everywhere.

    `guess` says roughly where it lies, and `spread` how far off that may be. They steer the engines'
    searches and the Kalman filter's first linearisation, and are no part of the model.
    """

    def __init__(self, guess: Any = 0.0, spread: Any = 3.0) -> None:
        super().__init__(guess=guess, spread=spread)
        self.guess, self.spread = self.arguments.values()

    def log_density(self, value: TracedArray) -> Any:
        return as_array(np.zeros(self.size))

    def moments(self) -> tuple[Any, Any]:
        return self.guess, np.diag(self.spread * self.spread)

    def from_noise(self, noise: TracedArray) -> Any:
        return noise

    def faults(self) -> dict[str, Any]:
        return {"its spread is not positive": self.spread <= 0}
