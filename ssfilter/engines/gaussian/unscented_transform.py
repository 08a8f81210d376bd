"""The unscented transform, as a linear Gaussian model of one step that the Kalman passes can use.

Sigma points lie √3 standard deviations along each column of the covariance's Cholesky factor, with weight
1/6 (Julier's κ = 3 - n). Above three states the centre's weight is negative, so covariances are then taken
about the centre, which keeps them positive. Observations get fresh points from the prediction.
"""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.engines.native import call_kernel, jit

_REACH = math.sqrt(3.0)


class SigmaKernel(NamedTuple):
    """It gives `size` means, and then the entries of their covariance."""

    address: int
    size: int
    rows: np.ndarray
    columns: np.ndarray


class Sigma(NamedTuple):
    states: SigmaKernel
    observations: SigmaKernel
    #: Room for the points, the kernels' output, a Cholesky factor, and a regression's three results.
    points: np.ndarray
    out: np.ndarray
    root: np.ndarray
    mean: np.ndarray
    slopes: np.ndarray
    cov: np.ndarray


@jit
def _cholesky(cov: np.ndarray, root: np.ndarray) -> None:
    """A direction without variance gets a column of zeros."""
    n = root.shape[0]
    for j in range(n):
        for i in range(j, n):
            total = cov[i, j]
            for c in range(j):
                total -= root[i, c] * root[j, c]
            if i == j:
                root[j, j] = 0.0 if total <= 1e-13 * cov[j, j] < math.inf else math.sqrt(total)
            else:
                root[i, j] = 0.0 if root[j, j] == 0 else total / root[j, j]


@jit
def _regress(kernel: SigmaKernel, values: np.ndarray, row: np.ndarray, centre: np.ndarray, s: Sigma) -> None:
    """The output's mean, its slopes on the input, and the covariance that those leave unexplained."""
    n, size, out, root = centre.size, kernel.size, s.out, s.root
    for i in range(n):
        s.points[i, 2 * n] = centre[i]
        for j in range(n):
            s.points[i, j], s.points[i, n + j] = (
                centre[i] + _REACH * root[i, j],
                centre[i] - _REACH * root[i, j],
            )
    call_kernel(kernel.address, 2 * n + 1, out.shape[1], values, row, s.points, s.points, values, out)
    for a in range(size):
        s.mean[a] = 0.0
        for j in range(n - 1, -1, -1):
            slope = (out[a, j] - out[a, n + j]) / (2 * _REACH)
            for i in range(j + 1, n):
                slope -= s.slopes[a, i] * root[i, j]
            s.slopes[a, j] = 0.0 if root[j, j] == 0 else slope / root[j, j]
            out[a, j] = 0.5 * (out[a, j] + out[a, n + j]) - out[a, 2 * n]  # the bend along this axis
            s.mean[a] += out[a, j] / 3
        for b in range(a + 1):
            total = -s.mean[a] * s.mean[b] if n <= 3 else 0.0
            for j in range(n):
                total += out[a, j] * out[b, j] / 3
            s.cov[a, b] = s.cov[b, a] = total
    for a in range(size):
        s.mean[a] += out[a, 2 * n]
    for e in range(kernel.rows.size):
        total, middle = 0.0, out[size + e, 2 * n]
        for j in range(2 * n):
            total += out[size + e, j] - middle
        s.cov[kernel.rows[e], kernel.columns[e]] += middle + total / max(6, 2 * n)


@jit
def linearise(
    s: Sigma, values: np.ndarray, row: np.ndarray, state: np.ndarray, cov: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` as the kernel `linearisation` would, with every matrix dense."""
    n, m = s.states.size, s.observations.size
    transition, noise, design = n + 2 * m, n + 2 * m + n * n, n + 2 * m + 2 * n * n
    _cholesky(cov, s.root)
    _regress(s.states, values, row, state, s)
    for i in range(n):
        out[i] = s.mean[i]
        for j in range(n):
            out[transition + i * n + j], out[noise + i * n + j] = s.slopes[i, j], s.cov[i, j]
    for i in range(n):
        for c in range(n):
            s.out[i, c] = 0.0
            for j in range(c, n):
                s.out[i, c] += s.slopes[i, j] * s.root[j, c]
        for j in range(i + 1):
            for c in range(n):
                s.cov[i, j] += s.out[i, c] * s.out[j, c]
    _cholesky(s.cov, s.root)
    _regress(s.observations, values, row, out[:n], s)
    for a in range(m):  # elimination decorrelates the observations
        out[n + a], out[n + m + a] = s.mean[a], s.cov[a, a]
        for j in range(n):
            out[design + a * n + j] = -s.slopes[a, j]
        for b in range(a + 1, m if s.cov[a, a] > 0 else 0):
            share = s.cov[b, a] / s.cov[a, a]
            s.mean[b] -= share * s.mean[a]
            for j in range(n):
                s.slopes[b, j] -= share * s.slopes[a, j]
            for c in range(a + 1, m):
                s.cov[b, c] -= share * s.cov[a, c]
