"""Parameters whose elements are valid only together: covariance matrices, and ARMA coefficients.

Each is a function of *inner* values that have only limits of their own, such as partial correlations. Those
functions take a column for each set of values, and complex numbers too, from which `WorkingScales` gets their
derivatives.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssfilter.errors import InputError
from ssfilter.model.parameters import Parameter
from ssfilter.model.prior_terms import GivenPrior
from ssfilter.tolerances import ARGUMENT_ROUNDING


class JointParameter(Parameter):
    """A parameter with one constraint on all its elements."""

    #: Completes "It is ...", for one that has run to the edge of what is valid.
    at_edge = ""
    #: Whether it has inner values. If not, a search moves the elements themselves, and only avoids the rest.
    has_inner = True
    #: Whether its valid values lie in a bounded region.
    is_bounded = False

    def margin(self, values: np.ndarray) -> float:
        """Above 0 for valid elements, and 0 at the edge."""
        raise NotImplementedError

    def _inner_limits(self) -> tuple[np.ndarray, np.ndarray]:
        return np.full(self.start.size, -1.0), np.full(self.start.size, 1.0)

    def _to_inner(self, values: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _from_inner(self, inner: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _jacobian_powers(self) -> tuple[np.ndarray, np.ndarray]:
        """The determinant of `_from_inner`'s Jacobian is a product of powers of the inner values' distances.

        These are the powers for the distances from their lower limits, and from their upper ones.
        """
        raise NotImplementedError


def _correlation_root(partial: np.ndarray, size: int) -> np.ndarray:
    """The Cholesky factor of a correlation matrix, from its partial correlations below the diagonal.

    That of i and j is given all the elements before j (Lewandowski, Kurowicka and Joe 2009).
    """
    shares = np.zeros((size, size, partial.shape[1]), dtype=partial.dtype)
    shares[np.tril_indices(size, -1)] = partial
    left = np.ones_like(shares)
    left[:, 1:] = np.cumprod(np.sqrt((1 - shares) * (1 + shares)), axis=1)[:, :-1]
    return (shares + np.eye(size)[:, :, None]) * left


def _partial_correlations(correlation: np.ndarray) -> np.ndarray:
    root = np.linalg.cholesky(correlation)
    left = np.sqrt(np.cumsum(root[:, ::-1] ** 2, axis=1)[:, ::-1])
    below = np.tril_indices(len(root), -1)
    return root[below] / left[below]


class _SymmetricMatrix(JointParameter):
    """Its elements are the lower triangle, row by row."""

    requirement = "positive definite"
    at_edge = "singular"
    #: 0 if the elements include the diagonal, and -1 if that is 1.
    _offset = 0

    def __init__(
        self,
        start: ArrayLike,
        *,
        labels: Sequence[object] | None = None,
        fixed: ArrayLike = False,
        prior: GivenPrior = None,
    ) -> None:
        matrix = Parameter(-math.inf, math.inf, start, labels, fixed)
        self.size = len(matrix.start) if matrix.start.ndim == 2 else 0
        kept = np.tril_indices(self.size, self._offset)
        try:
            if not self.size:
                raise InputError(f"must be a square matrix, and has shape {matrix.start.shape}")
            values = self.elements_of(matrix.start)
        except InputError as error:
            raise InputError(f"the start of sf.{type(self).__name__} {error}") from None
        names = np.reshape(matrix.labels, matrix.start.shape)[kept].tolist()
        is_fixed = matrix.is_fixed.reshape(matrix.start.shape)
        super().__init__(-math.inf, math.inf, values, names, (is_fixed | is_fixed.T)[kept])
        self._set_prior(prior)

    def shaped(self, elements: Any) -> Any:
        places = np.full((self.size, self.size), len(elements))
        below = np.tril_indices(self.size, self._offset)
        places[below] = places[below[::-1]] = np.arange(len(elements))
        return np.hstack([elements, 1.0])[places]

    def elements_of(self, value: np.ndarray) -> np.ndarray:
        if value.ndim < 2:
            return super().elements_of(value)
        if value.shape != (self.size, self.size):
            raise InputError(f"must be a {self.size} by {self.size} matrix, and has shape {value.shape}")
        elements = value[np.tril_indices(self.size, self._offset)]
        if (abs(self.shaped(elements) - value) > ARGUMENT_ROUNDING * abs(value.diagonal()).max()).any():
            raise InputError("must be symmetric" + (", with 1 on the diagonal" if self._offset else ""))
        return elements

    def _sds_and_correlation(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrix = self.shaped(values)
        sds = np.sqrt(np.maximum(abs(matrix.diagonal()), 1e-300))
        return sds, matrix / sds / sds[:, None]

    def _jacobian_powers(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = np.tril_indices(self.size, self._offset)
        powers = np.where(rows == columns, self.size - 1, self.size - 2 - columns) / 2
        return powers, powers * (rows != columns)

    def margin(self, values: np.ndarray) -> float:
        return float(np.linalg.eigvalsh(self._sds_and_correlation(values)[1]).min())


class Correlation(_SymmetricMatrix):
    """A correlation matrix, which stays positive definite.

    In a model's methods it is the whole matrix. Results have the elements below the diagonal, as
    `name[row,column]`. It is estimated through its partial correlations.

    Parameters
    ----------
    start : matrix
        The starting value, such as `np.eye(3)`.
    labels : sequence, optional
        Distinct labels for the rows, which the columns share. By default they are numbered from 0.
    fixed : bool or matrix of bool, default False
        Whether to hold the whole matrix, or each element, at `start`.
    prior : distribution, optional
        `LKJ`; or one for each element, which is then cut to the matrices that are valid.

    See Also
    --------
    Covariance
    """

    _offset = -1

    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        return self._inner_limits()

    def _to_inner(self, values: np.ndarray) -> np.ndarray:
        return _partial_correlations(self.shaped(values))

    def _from_inner(self, inner: np.ndarray) -> np.ndarray:
        root = _correlation_root(inner, self.size)
        return np.einsum("ikn,jkn->ijn", root, root)[np.tril_indices(self.size, -1)]


class Covariance(_SymmetricMatrix):
    """A covariance matrix, which stays positive definite.

    In a model's methods it is the whole matrix. Results have its lower triangle, as `name[row,column]`. It is
    estimated through its variances and partial correlations.

    Parameters
    ----------
    start : matrix
        The starting value, such as `np.diag([1.0, 4.0])`.
    labels : sequence, optional
        Distinct labels for the rows, which the columns share. By default they are numbered from 0.
    fixed : bool or matrix of bool, default False
        Whether to hold the whole matrix, or each element, at `start`. A fixed matrix may be singular.
    prior : distribution, optional
        `InverseWishart`; or one for each element, which is then cut to the matrices that are valid.

    See Also
    --------
    Correlation
    """

    @property
    def _is_variance(self) -> np.ndarray:
        return np.equal(*np.tril_indices(self.size))

    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        return np.where(self._is_variance, 0.0, -math.inf), np.full(self.start.size, math.inf)

    def _inner_limits(self) -> tuple[np.ndarray, np.ndarray]:
        return np.where(self._is_variance, 0.0, -1.0), np.where(self._is_variance, math.inf, 1.0)

    def _to_inner(self, values: np.ndarray) -> np.ndarray:
        inner = values.copy()
        inner[~self._is_variance] = _partial_correlations(self._sds_and_correlation(values)[1])
        return inner

    def _from_inner(self, inner: np.ndarray) -> np.ndarray:
        is_variance = self._is_variance
        root = np.sqrt(inner[is_variance])[:, None] * _correlation_root(inner[~is_variance], self.size)
        return np.einsum("ikn,jkn->ijn", root, root)[np.tril_indices(self.size)]


class _LagPolynomial(JointParameter):
    """Coefficients by lag. For a single series, the inner values are partial autocorrelations."""

    #: What turns the coefficients into those of an autoregression with the same polynomial.
    _sign = 1.0

    def __init__(self, start: ArrayLike, *, fixed: ArrayLike = False, prior: GivenPrior = None) -> None:
        family = f"sf.{type(self).__name__}"
        try:
            coefficients = np.array(start, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{family} needs numbers to start from, not {start!r}") from None
        if coefficients.ndim not in (1, 3) or len(set(coefficients.shape[1:])) > 1 or not coefficients.size:
            raise InputError(
                f"{family} needs a coefficient for each lag, such as [0.5, 0.0], or a square matrix for "
                f"each, and got shape {coefficients.shape}"
            )
        labels = [",".join(map(str, (lag + 1, *at))) for lag, *at in np.ndindex(coefficients.shape)]
        is_fixed = np.ravel(fixed) if np.ndim(fixed) else fixed
        super().__init__(-math.inf, math.inf, coefficients.ravel(), labels, is_fixed)
        self.start = coefficients
        self.has_inner = self.is_bounded = coefficients.size == len(coefficients)
        self._set_prior(prior)

    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        most = np.full(self.start.size, math.inf)
        if self.has_inner:
            most[-1] = 1.0
        return -most, most

    def margin(self, values: np.ndarray) -> float:
        series = math.isqrt(self.start[0].size)
        companion = np.eye(len(self.start) * series, k=-series)
        companion[:series] = self._sign * np.hstack(list(values.reshape(-1, series, series)))
        return 1 - float(abs(np.linalg.eigvals(companion)).max())

    def _to_inner(self, values: np.ndarray) -> np.ndarray:
        inner = self._sign * values
        for lag in range(len(inner) - 1, 0, -1):
            inner[:lag] = (inner[:lag] + inner[lag] * inner[:lag][::-1]) / (1 - inner[lag] ** 2)
        return self._sign * inner

    def _from_inner(self, inner: np.ndarray) -> np.ndarray:
        values = self._sign * inner
        for lag in range(1, len(values)):  # the Durbin-Levinson recursion
            values[:lag] = values[:lag] - values[lag] * values[:lag][::-1]
        return self._sign * values

    def _jacobian_powers(self) -> tuple[np.ndarray, np.ndarray]:
        lags = np.arange(1, self.start.size + 1)
        return ((lags - 1) // 2, lags // 2) if self._sign > 0 else (lags // 2, (lags - 1) // 2)


class Autoregressive(_LagPolynomial):
    """The coefficients of an autoregression, which stay stationary.

    In a model's methods it is a vector, whose element 0 is for lag 1. Results call that `name[1]`. It is
    estimated through its partial autocorrelations.

    Parameters
    ----------
    start : sequence of float, or of matrices
        The starting value for each lag. Square matrices give a vector autoregression, whose elements are
        called `name[lag,row,column]`.
    fixed : bool or array of bool, default False
        Whether to hold all the coefficients, or each one, at `start`.
    prior : distribution or list, optional
        For each coefficient. It is cut to the coefficients that are valid together.

    See Also
    --------
    MovingAverage, Stationary
    """

    requirement = "stationary"
    at_edge = "at the edge of stationarity, with a unit root"


class MovingAverage(_LagPolynomial):
    """The coefficients θ of a moving average e[t] + θ[1] e[t - 1] + ..., which stay invertible.

    Other coefficients can give just the same likelihood, so this is what identifies them. In a model's
    methods it is a vector, whose element 0 is for lag 1. Results call that `name[1]`.

    Parameters
    ----------
    start : sequence of float, or of matrices
        The starting value for each lag.
    fixed : bool or array of bool, default False
        Whether to hold all the coefficients, or each one, at `start`.
    prior : distribution or list, optional
        For each coefficient. It is cut to the coefficients that are valid together.

    See Also
    --------
    Autoregressive
    """

    requirement = "invertible"
    at_edge = "at the edge of invertibility, with a unit root"
    _sign = -1.0
