"""Vectors whose elements are correlated."""

from typing import Any

import numpy as np

from ssfilter.errors import InputError
from ssfilter.model.distributions.base import Distribution, draw, mean_and_cov
from ssfilter.model.distributions.continuous import LOG_ROOT_TWO_PI, Diffuse, Normal
from ssfilter.model.matrix import decompose, forward_solve, without_missing
from ssfilter.model.traced import as_array, where
from ssfilter.tolerances import ARGUMENT_ROUNDING, ASYMMETRY


class Scaled(Distribution):
    """A correlated vector built from any noise: mean + L e, with independent elements in e.

    L is the lower Cholesky factor of a matrix, which is given either as `cov` or as `sd` and `correlation`.
    With `StudentT(0, 1, df)` as the noise, this gives correlated errors with heavy tails.

    Parameters
    ----------
    noise : Distribution
        The distribution of each element of e. It must be a scalar one on the real line.
    mean : vector
        The location. It is the mean if the noise has mean 0.
    cov : matrix, optional
        L L', of shape (size, size). It is the covariance matrix if the noise has variance 1.
    sd : number or vector, optional
        The square roots of the diagonal of L L'. It broadcasts with `mean`.
    correlation : number or matrix, optional
        A correlation matrix, or one number for every pair of elements.

    Raises
    ------
    InputError
        Unless either `cov`, or both `sd` and `correlation`, are given in matching shapes.

    Notes
    -----
    Unless the noise is normal, the distribution depends on the order of the elements. An observation with
    missing elements uses the Cholesky factor of the matrix without their rows and columns.
    """

    def __init__(
        self, noise: Distribution, mean: Any, cov: Any = None, *, sd: Any = None, correlation: Any = None
    ) -> None:
        family = type(self).__name__
        if not _is_scalar_noise(noise):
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
        self._matrix = matrix
        self.arguments = {"mean": self.mean, "cov": self.cov}
        diagonal = np.diag(matrix)
        # A difference of matrices, such as P - F P F', may have lost many digits.
        asymmetry = matrix - matrix.T
        self._faults = {
            "its matrix is not symmetric": asymmetry * asymmetry
            > ASYMMETRY**2 * abs(np.outer(diagonal, diagonal))
        }
        if cov is None:
            self._faults["its sd is negative"] = self.sd < 0
            self._faults["its correlation matrix needs 1 on the diagonal"] = (
                abs(diagonal - 1) > ARGUMENT_ROUNDING
            )

    def decorrelated(self, value: Any, seen: Any) -> tuple[Any, Any]:
        """Split an observation into uncorrelated residuals, by the matrix's LDL' decomposition.

        Parameters
        ----------
        value : vector
            The observation, with NaN for a missing element.
        seen : vector
            1 for each element that was observed, and 0 for each that is missing.

        Returns
        -------
        residual : vector
            Each element minus its linear prediction from the observed ones before it; 0 if it is missing.
        variance : vector
            The square of each residual's scale; 1 if the element is missing.
        """
        residual, variance = self._decorrelated_in_sds(value, seen)
        sd = where(seen, self.sd, 1.0)
        return residual * sd, variance * sd * sd

    def _decorrelated_in_sds(self, value: Any, seen: Any) -> tuple[Any, Any]:
        """As `decorrelated`, in units of `sd`. An sd that varies then stays out of the factor."""
        lower, variance = decompose(without_missing(self._matrix, seen))
        return forward_solve(lower, where(seen, (value - self.mean) * (1 / self.sd), 0.0)), variance

    def _cholesky(self) -> Any:
        lower, variance = decompose(self.cov, singular=True)
        return lower * np.sqrt(variance)

    def log_density(self, value: Any) -> Any:
        return self.observed_log_density(value, as_array(np.ones(self.size)))

    def observed_log_density(self, value: Any, seen: Any) -> Any:
        residual, variance = self._decorrelated_in_sds(value, seen)
        standardised = residual * (1 / np.sqrt(variance))
        log_scale = 0.5 * np.log(variance) + np.log(self.sd)
        return where(seen, self.noise.log_density(standardised) - log_scale, 0.0)

    def observed_cdf(self, value: Any, seen: Any) -> Any:
        residual, variance = self.decorrelated(value, seen)
        return self.noise.cdf(residual / np.sqrt(variance))

    def moments(self) -> tuple[Any, Any]:
        mean, variance = mean_and_cov(self.noise)
        return self.mean + self._cholesky().sum(axis=1) * mean[0], self.cov * variance[0, 0]

    def from_noise(self, noise: Any) -> Any:
        by_element = noise.reshape(self.noises, self.size).T
        return self.mean + self._cholesky() @ np.hstack([draw(self.noise, part) for part in by_element])

    def faults(self) -> dict[str, Any]:
        _, variance = decompose(self.cov, singular=True)
        return self._faults | self.noise.faults() | {"its matrix is not positive definite": variance < 0}


def _is_scalar_noise(noise: object) -> bool:
    """Whether this is a proper distribution of one real number."""
    if not isinstance(noise, Distribution) or isinstance(noise, Diffuse | Scaled):
        return False
    return noise.size == 1 and noise.support == "real"


class MultivariateNormal(Scaled):
    """The multivariate normal distribution, by a covariance matrix or by `sd` and `correlation`.

    Parameters
    ----------
    mean : vector
        The mean of each element.
    cov : matrix, optional
        The covariance matrix, of shape (size, size).
    sd : number or vector, optional
        The standard deviation of each element. It broadcasts with `mean`.
    correlation : number or matrix, optional
        A correlation matrix, or one number for every pair of elements.

    Raises
    ------
    InputError
        Unless either `cov`, or both `sd` and `correlation`, are given in matching shapes.

    Notes
    -----
    As an observation, it belongs to a tuple of columns: `{("north", "south"): sf.MultivariateNormal(...)}`.
    Where some of them are missing, the others have their marginal distribution.
    """

    def __init__(self, mean: Any, cov: Any = None, *, sd: Any = None, correlation: Any = None) -> None:
        super().__init__(Normal(0.0, 1.0), mean, cov, sd=sd, correlation=correlation)

    def observed_log_density(self, value: Any, seen: Any) -> Any:
        residual, variance = self._decorrelated_in_sds(value, seen)
        constant = where(seen, np.log(self.sd) + LOG_ROOT_TWO_PI, 0.0)
        return -0.5 * (residual * residual * (1 / variance) + np.log(variance)) - constant

    def moments(self) -> tuple[Any, Any]:
        return self.mean, self.cov
