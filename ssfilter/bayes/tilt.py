"""A rough fit to an approximation's error, which the chains add to their target.

The error of Laplace's log-likelihood changes smoothly with the parameters. The chains then visit nearly the
exact posterior, and the weights that correct them are more even. A poor fit only costs efficiency, since the
weights allow for it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

# The fit levels off beyond this many standard deviations, so it cannot spoil the posterior's tails.
_REACH = 4.0
# With fewer points than this for each coefficient, there are no products of different coordinates.
_POINTS_PER_COEFFICIENT = 6
# The errors are cut to this many of their own standard deviations, as the quartiles measure that.
_MOST_SDS = 6.0
# A fit that varies by less than this is not worth computing.
_LEAST_SD = 0.1


@dataclass(frozen=True)
class Tilt:
    """It is s @ (linear + quadratic @ s), where s is the point's bounded distance from the centre."""

    centre: np.ndarray
    whitening: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray

    def __call__(self, points: np.ndarray) -> Any:
        """At a point, or at each row of several."""
        bounded = np.tanh((points - self.centre) @ self.whitening.T)
        return np.vecdot(bounded, self.linear + bounded @ self.quadratic)

    def gradient(self, point: np.ndarray) -> np.ndarray:
        bounded = np.tanh(self.whitening @ (point - self.centre))
        return ((self.linear + 2 * self.quadratic @ bounded) * (1 - bounded * bounded)) @ self.whitening


def fitted_tilt(points: np.ndarray, errors: np.ndarray, root: np.ndarray) -> Tilt | None:
    """By least squares, from noisy values of the exact log-likelihood less the approximate one."""
    points, errors = points[np.isfinite(errors)], errors[np.isfinite(errors)]
    count, size = points.shape
    rows, columns = np.triu_indices(size)
    if count < _POINTS_PER_COEFFICIENT * (rows.size + size):
        rows = columns = np.arange(size if count >= _POINTS_PER_COEFFICIENT * 2 * size else 0)
    if count < 3 * (rows.size + size + 1):
        return None
    low, middle, high = np.quantile(errors, [0.25, 0.5, 0.75])
    reach = _MOST_SDS * (high - low) / 1.35
    errors = errors.clip(middle - reach, middle + reach)
    centre, whitening = points.mean(axis=0), np.linalg.inv(root) / _REACH
    bounded = np.tanh((points - centre) @ whitening.T)
    design = np.hstack([bounded, bounded[:, rows] * bounded[:, columns]])
    design, errors = design - design.mean(axis=0), errors - errors.mean()
    coefficients = np.linalg.lstsq(design, errors, rcond=1e-4)[0]
    explained, terms = float(((design @ coefficients) ** 2).sum()), design.shape[1]
    # As James and Stein do, take off the share of the fit that noise alone would give.
    from_noise = terms * (errors @ errors - explained) / (count - terms - 1)
    if explained - from_noise < count * _LEAST_SD**2:
        return None
    coefficients *= 1 - from_noise / explained
    quadratic = np.zeros((size, size))
    quadratic[rows, columns] = coefficients[size:] / 2
    return Tilt(centre, whitening, coefficients[:size], quadratic + quadratic.T)
