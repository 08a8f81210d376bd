"""Nonlinear least squares with bounds, with the covariance of its estimates and a test of convergence."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ssfilter import tolerances

_MOST_EVALUATIONS = 300
# Floors under what is divided by: an estimate's size, a column's length, and the residual variance.
_LEAST_SIZE = 1e-3
_LEAST_LENGTH = 1e-6
_LEAST_VARIANCE = 1e-300


class WithJacobian(NamedTuple):
    values: np.ndarray
    #: A row for each value, and a column for each coordinate.
    jacobian: np.ndarray


@dataclass(frozen=True)
class Solution:
    point: np.ndarray
    residuals: np.ndarray
    #: The covariance is R R', for this R. It leaves out coordinates at a bound, and the flat directions.
    covariance_root: np.ndarray
    #: As columns of unit length, the directions in which the residuals do not change.
    flat_directions: np.ndarray
    at_bound: np.ndarray
    degrees_of_freedom: int
    #: Bates and Watts's criterion: the distance to the minimum, relative to the scatter of the residuals.
    relative_offset: float
    converged: bool

    @property
    def sum_of_squares(self) -> float:
        return float(self.residuals @ self.residuals)

    def standard_errors(self, gradients: np.ndarray) -> np.ndarray:
        """By the delta method, of quantities with these rows of derivatives. NaN for one not determined."""
        along_flat = np.linalg.norm(gradients @ self.flat_directions, axis=1)
        is_undetermined = along_flat > tolerances.FLAT_GRADIENT_SHARE * np.linalg.norm(gradients, axis=1)
        return np.where(is_undetermined, np.nan, np.linalg.norm(gradients @ self.covariance_root, axis=1))


def _at_bound(point: np.ndarray, gradient: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Whether each coordinate is at the bound towards which the sum of squares falls."""
    distance = np.where(gradient < 0, bounds[1] - point, point - bounds[0])
    return distance < tolerances.AT_BOUND * np.maximum(abs(point), _LEAST_SIZE)


def _solution_at(
    point: np.ndarray, residuals: np.ndarray, jacobian: np.ndarray, bounds: np.ndarray
) -> Solution:
    at_bound = _at_bound(point, residuals @ jacobian, bounds)
    # With columns of unit length, the rank does not depend on the coordinates' units.
    inside = jacobian[:, ~at_bound]
    lengths = np.maximum(np.linalg.norm(inside, axis=0), _LEAST_LENGTH)
    left, singular_values, right = np.linalg.svd(inside / lengths, full_matrices=False)
    directions = np.eye(point.size)[:, ~at_bound] @ (right / lengths).T
    is_determined = singular_values > tolerances.FLAT_SINGULAR_VALUE
    rank = int(is_determined.sum())
    degrees_of_freedom = max(residuals.size - rank, 1)
    # The part of the sum of squares in the tangent plane is what one more Gauss-Newton step would remove.
    total = residuals @ residuals
    tangential = np.linalg.norm(residuals @ left[:, is_determined]) ** 2
    variance = max((total - tangential) / degrees_of_freedom, _LEAST_VARIANCE)
    offset = math.sqrt(tangential / max(rank, 1) / variance)
    residual_sd = math.sqrt(total / degrees_of_freedom)
    flat = directions[:, ~is_determined]
    return Solution(
        point=point,
        residuals=residuals,
        covariance_root=directions[:, is_determined] / singular_values[is_determined] * residual_sd,
        flat_directions=flat / np.linalg.norm(flat, axis=0),
        at_bound=at_bound,
        degrees_of_freedom=degrees_of_freedom,
        relative_offset=offset,
        converged=bool(
            offset < tolerances.LARGEST_RELATIVE_OFFSET or tangential < tolerances.NEGLIGIBLE_SUM_OF_SQUARES
        ),
    )


def least_squares(
    residuals_at: Callable[[np.ndarray], WithJacobian], start: np.ndarray, bounds: np.ndarray
) -> Solution:
    """Minimise the sum of squared residuals, between a row of lower `bounds` and one of upper.

    The search is SciPy's trust region. Convergence is judged by the relative offset, and not by its status.
    """
    from scipy import optimize

    # SciPy asks for the residuals and the Jacobian separately, and one call gives both.
    latest: dict[bytes, WithJacobian] = {}

    def cached(point: np.ndarray) -> WithJacobian:
        key = point.tobytes()
        if key not in latest:
            latest.clear()
            latest[key] = residuals_at(point)
        return latest[key]

    def values(point: np.ndarray) -> np.ndarray:
        return cached(point).values

    def jacobian(point: np.ndarray) -> np.ndarray:
        return cached(point).jacobian

    with np.errstate(all="ignore"):
        point = optimize.least_squares(
            values,
            start,
            jacobian,
            (bounds[0], bounds[1]),
            ftol=tolerances.LEAST_SQUARES_GAIN,
            xtol=tolerances.LEAST_SQUARES_STEP,
            gtol=tolerances.LEAST_SQUARES_GRADIENT,
            max_nfev=_MOST_EVALUATIONS,
        ).x
    return _solution_at(point, values(point), jacobian(point), bounds)
