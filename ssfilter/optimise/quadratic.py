"""A sampled log-likelihood's slopes and curvatures around a point, from differences of its values.

Each replicate has its own differences, and their scatter is the Monte Carlo error.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ssfilter.engines.protocol import Evaluation
from ssfilter.optimise.objective import Objective

# No axis is longer than this many times the coordinates' scale.
_LONGEST_AXIS = 2.0
# An axis with less curvature than this, even at that length, is weak: the data say little about it.
_WEAK = 0.15


@dataclass(frozen=True)
class Quadratic:
    """The log-likelihood around a point, in a basis of axes between which it has no cross terms."""

    point: np.ndarray
    evaluation: Evaluation
    #: One in each column.
    axes: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray
    #: Each replicate's contribution to the slopes' errors; and to those of the matrix of curvatures.
    errors: np.ndarray
    curvature_errors: np.ndarray
    #: Whether the differences were taken on about the right scale.
    is_well_scaled: bool

    @property
    def weak(self) -> np.ndarray:
        return self.curvatures < _WEAK

    @property
    def newton_step(self) -> np.ndarray:
        """As a multiple of each axis."""
        return self.slopes / np.maximum(abs(self.curvatures), _WEAK)

    @property
    def top(self) -> np.ndarray:
        """The maximum along the strong axes."""
        return self.point + self.axes[:, ~self.weak] @ self.newton_step[~self.weak]

    @property
    def gradient(self) -> np.ndarray:
        """By the point's coordinates."""
        return self.slopes @ np.linalg.pinv(self.axes)

    @property
    def root(self) -> np.ndarray:
        """Of the estimates' covariance, without the weak axes."""
        return self.axes[:, ~self.weak] / np.sqrt(self.curvatures[~self.weak])

    @property
    def monte_carlo_se(self) -> np.ndarray:
        """The Monte Carlo error of each coordinate of the maximum."""
        strong = ~self.weak
        return np.linalg.norm(
            self.errors[:, strong] / self.curvatures[strong] @ self.axes[:, strong].T, axis=0
        )

    @property
    def relative_noise(self) -> float:
        """The largest of those, in standard errors."""
        standard_errors = np.maximum(np.linalg.norm(self.root, axis=1), 1e-300)
        return float((self.monte_carlo_se / standard_errors).max(initial=0.0))

    @property
    def standard_error_noise(self) -> float:
        """The largest Monte Carlo error of a standard error, as a share of it, by the delta method."""
        slopes = np.where(self.weak, 0.0, self.axes / np.maximum(self.curvatures, _WEAK))
        of_variances = np.einsum("ij,rjk,ik->ri", slopes, self.curvature_errors, slopes)
        variances = np.maximum((self.root**2).sum(axis=1), 1e-300)
        return float((0.5 * np.linalg.norm(of_variances, axis=0) / variances).max(initial=0.0))


class _CentralDifference(NamedTuple):
    slope: float
    curvature: float
    #: Each replicate's contribution to the slope's error, and to the curvature's.
    errors: np.ndarray
    curvature_errors: np.ndarray


def _errors(evaluation: Evaluation) -> np.ndarray:
    assert evaluation.monte_carlo is not None
    return evaluation.monte_carlo.errors


def _difference_errors(up: Evaluation, down: Evaluation) -> np.ndarray:
    return (
        _errors(up) - _errors(down) if _errors(up).size == _errors(down).size else math.sqrt(2) * _errors(up)
    )


def fit_quadratic(
    objective: Objective, point: np.ndarray, here: Evaluation, axes: np.ndarray, step: float
) -> Quadratic:
    """From central differences along these axes. Its own axes are rescaled towards one standard error."""

    def difference(direction: np.ndarray) -> _CentralDifference:
        up, down = (objective.value(point + sign * step * direction, here) for sign in (1, -1))
        if _errors(up).size == _errors(here).size == _errors(down).size:
            of_first, of_second = _errors(up) - _errors(down), 2 * _errors(here) - _errors(up) - _errors(down)
        else:  # the replicates are not paired, and the three values count as independent
            of_first, of_second = math.sqrt(2) * _errors(here), math.sqrt(6) * _errors(here)
        return _CentralDifference(
            slope=(up.loglik - down.loglik) / (2 * step),
            curvature=(2 * here.loglik - up.loglik - down.loglik) / step**2,
            errors=of_first / (2 * step),
            curvature_errors=of_second / step**2,
        )

    count = axes.shape[1]
    slopes, hessian, errors = np.zeros(count), np.zeros((count, count)), np.zeros((_errors(here).size, count))
    hessian_errors = np.zeros((len(errors), count, count))
    for k in range(count):
        slopes[k], hessian[k, k], errors[:, k], hessian_errors[:, k, k] = difference(axes[:, k])
    for i, j in itertools.combinations(range(count), 2):
        both = difference(axes[:, i] + axes[:, j])
        for matrix, along_both in ((hessian, both.curvature), (hessian_errors, both.curvature_errors)):
            matrix[..., i, j] = matrix[..., j, i] = 0.5 * (along_both - matrix[..., i, i] - matrix[..., j, j])
    curvatures, rotation = np.linalg.eigh(hessian)
    axes = axes @ rotation
    longest = _LONGEST_AXIS / abs(axes / objective.scale(point)[:, None]).max(axis=0, initial=0.0)
    stretch = np.minimum(1 / np.sqrt(np.maximum(abs(curvatures), 1 / 9)), longest)
    return Quadratic(
        point,
        here,
        axes=axes * stretch,
        slopes=slopes @ rotation * stretch,
        curvatures=curvatures * stretch**2,
        errors=errors @ rotation * stretch,
        curvature_errors=(rotation * stretch).T @ hessian_errors @ (rotation * stretch),
        is_well_scaled=bool(((stretch > 0.55) & (stretch < 1.8) & (curvatures > -_WEAK)).all()),
    )


def with_unbiased_slopes(
    precise: Objective, rough: Objective, quadratic: Quadratic, point: np.ndarray, step: float
) -> Quadratic:
    """The same curvatures at a point nearby, with the slopes of the strong axes measured there.

    Skewness biases a central difference by the square of its step. So one of half the step is extrapolated
    from one of the whole step (Richardson's method), which counts for less, and may be rough.
    """
    slopes, each = np.zeros(quadratic.slopes.size), {}
    for k in np.flatnonzero(~quadratic.weak):
        errors = []
        for objective, length, weight in ((precise, step / 2, 4 / 3), (rough, step, -1 / 3)):
            move = length * quadratic.axes[:, k]
            up, down = (objective.value(point + sign * move, quadratic.evaluation) for sign in (1, -1))
            slopes[k] += weight * (up.loglik - down.loglik) / (2 * length)
            errors.append(weight * _difference_errors(up, down) / (2 * length))
        each[k] = np.hstack(errors)
    table = np.zeros((max((x.size for x in each.values()), default=0), slopes.size))
    for k, own in each.items():
        table[: own.size, k] = own
    return replace(quadratic, point=point, slopes=slopes, errors=table)
