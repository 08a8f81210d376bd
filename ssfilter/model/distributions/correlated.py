"""Vectors whose elements are correlated."""

from typing import Any

import numpy as np

from ssfilter.errors import InputError
from ssfilter.model.distributions.base import Distribution, draw, mean_and_cov
from ssfilter.model.distributions.continuous import LOG_ROOT_TWO_PI, Diffuse, Normal
from ssfilter.model.matrix import decompose, forward_solve, without_missing
from ssfilter.model.traced import as_array, where


class Scaled(Distribution):
    """mean + L e, where each element of e has the law `noise`, and L is a matrix's lower Cholesky factor.

    The matrix is `cov`, or comes from `sd` and `correlation`: a matrix, or one number for every pair. An
    observation with missing elements uses the factor of the matrix without them.
    """

    def __init__(
        self, noise: Distribution, mean: Any, cov: Any = None, *, sd: Any = None, correlation: Any = None
    ) -> None:
        family = type(self).__name__
        if not _is_plain(noise):
            raise InputError(f"{family} needs the law of one real number as its noise, and got {noise!r}")
        if (cov is None) == (sd is None) or (sd is None) != (correlation is None):
            raise InputError(f"{family} takes either cov, or both sd and correlation")
        super().__init__(mean=mean, sd=1.0 if sd is None else sd)
        matrix = as_array(correlation if cov is None else cov)
        if cov is None and matrix.ndim == 0:
            matrix = where(np.eye(self.size), 1.0, matrix)
        if matrix.shape != (self.size, self.size):
            raise InputError(
                f"{family} has {self.size} means, so it needs a {self.size} by {self.size} "
                f"matrix, and got shape {matrix.shape}"
            )
        self.noise, self.noises = noise, noise.noises
        self.cov = np.outer(self.sd, self.sd) * matrix
        self.arguments = {"mean": self.mean, "cov": self.cov}
        self._faults = {"its matrix is not symmetric": abs(matrix - matrix.T) > 1e-9 * abs(np.diag(matrix))}
        if cov is None:
            self._faults["its sd is negative"] = self.sd < 0
            self._faults["its correlation matrix needs 1 on the diagonal"] = abs(np.diag(matrix) - 1) > 1e-9

    def decorrelated(self, value: Any, seen: Any) -> tuple[Any, Any]:
        """Each element's residual given those before it, and the square of its scale."""
        lower, variance = decompose(without_missing(self.cov, seen))
        return forward_solve(lower, where(seen, value - self.mean, 0.0)), variance

    def _root(self) -> Any:
        lower, variance = decompose(self.cov, singular=True)
        return lower * np.sqrt(variance)

    def log_density(self, value: Any) -> Any:
        return self.observed_log_density(value, as_array(np.ones(self.size)))

    def observed_log_density(self, value: Any, seen: Any) -> Any:
        residual, variance = self.decorrelated(value, seen)
        standard = residual * (1 / np.sqrt(variance))
        return where(seen, self.noise.log_density(standard) - 0.5 * np.log(variance), 0.0)

    def observed_cdf(self, value: Any, seen: Any) -> Any:
        residual, variance = self.decorrelated(value, seen)
        return self.noise.cdf(residual / np.sqrt(variance))

    def moments(self) -> tuple[Any, Any]:
        mean, variance = mean_and_cov(self.noise)
        return self.mean + self._root().sum(axis=1) * mean[0], self.cov * variance[0, 0]

    def from_noise(self, noise: Any) -> Any:
        each = noise.reshape(self.noises, self.size).T
        return self.mean + self._root() @ np.hstack([draw(self.noise, own) for own in each])

    def faults(self) -> dict[str, Any]:
        _, variance = decompose(self.cov, singular=True)
        return self._faults | self.noise.faults() | {"its matrix is not positive definite": variance < 0}


def _is_plain(noise: object) -> bool:
    is_law = isinstance(noise, Distribution) and not isinstance(noise, Diffuse | Scaled)
    return is_law and (noise.size, noise.support) == (1, "real")  # type: ignore[attr-defined]


class MultivariateNormal(Scaled):
    """Correlated normal values, by a covariance matrix or by `sd` and `correlation`.

    `correlation` is a matrix, or one number for every pair.
    """

    def __init__(self, mean: Any, cov: Any = None, *, sd: Any = None, correlation: Any = None) -> None:
        super().__init__(Normal(0.0, 1.0), mean, cov, sd=sd, correlation=correlation)

    def observed_log_density(self, value: Any, seen: Any) -> Any:
        residual, variance = self.decorrelated(value, seen)
        return -0.5 * (residual * residual * (1 / variance) + np.log(variance)) - LOG_ROOT_TWO_PI * seen

    def moments(self) -> tuple[Any, Any]:
        return self.mean, self.cov
