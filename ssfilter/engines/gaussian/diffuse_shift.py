"""Integrating out the shift δ of a diffuse first state, from the Σ e e'/s that `kalman_filter` leaves."""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.engines.native import jit_without_allocation
from ssfilter.errors import UndeterminedState
from ssfilter.tolerances import SMALLEST_DIFFUSE_EIGENVALUE


class DiffuseShift(NamedTuple):
    """The distribution of δ given the observations, and what integrating it out leaves.

    If several groups have a δ each, the arrays have a first axis for the row.
    """

    #: (1, E[δ]). The product of one of the filter's means, which is a matrix, with this is the state's mean.
    coefficients: np.ndarray
    cov: np.ndarray
    #: The log-likelihood without its term -Σ log(2π s) / 2.
    partial_loglik: float

    def averaged(self, mean: np.ndarray, cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The moments over δ, from a mean with a column for each term and the covariance given δ."""
        if not self.cov.size:
            return mean[..., 0], cov
        by_shift = mean[..., 1:]
        average = (mean @ self.coefficients[..., None])[..., 0]
        return average, cov + by_shift @ self.cov @ by_shift.swapaxes(-1, -2)

    def by_row(self, rows: slice = slice(None)) -> "DiffuseShift":
        """With a first axis for these rows. Its length is 1 if there is only one δ."""
        if self.coefficients.ndim == 1:
            return DiffuseShift(self.coefficients[None], self.cov[None], self.partial_loglik)
        return DiffuseShift(self.coefficients[rows], self.cov[rows], self.partial_loglik)


@jit_without_allocation
def integrate_shift(
    squares: np.ndarray, coefficients: np.ndarray, cov: np.ndarray, work: np.ndarray
) -> float:
    """Fill the first two fields of a `DiffuseShift` and return the third, or NaN if δ is not determined.

    `work` is three arrays of the shape of `cov`.
    """
    size = cov.shape[0]
    if size == 1:  # the same in closed form, for a panel of thousands of groups
        information, score = squares[1, 1], squares[1, 0]
        cov[0, 0] = variance = 1 / information
        coefficients[0], coefficients[1] = 1.0, -score * variance
        loglik = 0.5 * (math.log(2 * math.pi * variance) + score * (score * variance) - squares[0, 0])
        return loglik if 0 < variance < math.inf else math.nan
    # `root` becomes the Cholesky factor of the information about δ, and `inverse` the inverse of that.
    root, inverse, whitened = work[0], work[1], work[2, 0]
    for i in range(size):
        coefficients[i + 1] = 0.0
        for j in range(size):
            cov[i, j] = inverse[i, j] = 0.0
    loglik = 0.5 * (size * math.log(2 * math.pi) - squares[0, 0])
    for i in range(size):
        for j in range(i + 1):
            total = squares[i + 1, j + 1]
            for k in range(j):
                total -= root[i, k] * root[j, k]
            root[i, j] = math.sqrt(total) if i == j else total / root[j, j]
        total = squares[i + 1, 0]
        for k in range(i):
            total -= root[i, k] * whitened[k]
            for j in range(k + 1):
                inverse[i, j] -= root[i, k] / root[i, i] * inverse[k, j]
        inverse[i, i], whitened[i] = 1 / root[i, i], total / root[i, i]
        loglik += 0.5 * whitened[i] ** 2 - math.log(root[i, i])
    coefficients[0] = 1.0
    for k in range(size):
        for i in range(k + 1):
            coefficients[i + 1] -= inverse[k, i] * whitened[k]
            for j in range(k + 1):
                cov[i, j] += inverse[k, i] * inverse[k, j]
    for i in range(size):
        if not cov[i, i] * squares[i + 1, i + 1] < 1 / SMALLEST_DIFFUSE_EIGENVALUE:
            return math.nan
    return loglik


def determined_shift(squares: np.ndarray, terms: int) -> DiffuseShift | None:
    """None if the data do not determine δ."""
    if terms == 1:
        return DiffuseShift(np.ones(1), np.zeros((0, 0)), -0.5 * squares.item(0))
    coefficients, cov = np.empty(terms), np.empty((terms - 1, terms - 1))
    partial_loglik = integrate_shift(squares, coefficients, cov, np.empty((3, *cov.shape)))
    return None if math.isnan(partial_loglik) else DiffuseShift(coefficients, cov, partial_loglik)


def undetermined_error() -> UndeterminedState:
    return UndeterminedState(
        "The Kalman filter cannot determine the diffuse first state: "
        "the means of the observations do not depend on every part of it."
    )


def known_part(squares: np.ndarray, usual: np.ndarray, needed: np.ndarray) -> DiffuseShift | None:
    """The part of δ that is determined so far, with the rest at 0; or None if a quantity needs the rest.

    `needed` is the derivative by δ of that quantity, in units of its sd. `usual` is the size that each
    element's information will have, beside which a derivative that is only rounding error is seen to be so.
    """
    terms = needed.size + 1
    information = squares[1:terms, 1:terms]
    diagonal = information.diagonal() + needed**2
    is_involved = diagonal > SMALLEST_DIFFUSE_EIGENVALUE**2 * usual
    unit = is_involved / np.sqrt(np.where(is_involved, diagonal, 1.0))
    eigenvalues, axes = np.linalg.eigh(information * np.outer(unit, unit))
    is_known, along_axes = eigenvalues > SMALLEST_DIFFUSE_EIGENVALUE, (needed * unit) @ axes
    if (along_axes[~is_known] ** 2).sum() > SMALLEST_DIFFUSE_EIGENVALUE:
        return None
    axes = axes[:, is_known] * unit[:, None]
    cov = (axes / eigenvalues[is_known]) @ axes.T
    return DiffuseShift(np.append(1.0, -cov @ squares[1:terms, 0]), cov, math.nan)
