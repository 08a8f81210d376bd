"""The unscented transform, expressed as a linear Gaussian model of one step that the Kalman passes can use.

The 2n + 1 sigma points are the mean, and the mean ± √3 times each column of the covariance's Cholesky factor.
Each outer point has the weight 1/6 (Julier's κ = 3 - n). Above three states the centre's weight is negative,
so covariances are then taken about the centre, which keeps them positive. The observations get fresh points
from the predicted state.
"""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.compiler.definitions.kalman import sigma_observations, sigma_states
from ssfilter.compiler.description import KernelDescription
from ssfilter.compiler.kernels import stride_for
from ssfilter.engines.gaussian.kalman_arrays import LinearLayout
from ssfilter.engines.kernel_calls import kernel_caller
from ssfilter.engines.native import jit_without_allocation
from ssfilter.engines.problem import Problem
from ssfilter.tolerances import SMALLEST_SIGMA_OFFSET, SMALLEST_UNSCENTED_PIVOT

_SIGMA_DISTANCE = math.sqrt(3.0)
_call_moments = kernel_caller(sigma_states, sigma_observations)


class SigmaKernel(NamedTuple):
    """A kernel that gives, at each sigma point, the mean and the covariance of `size` quantities."""

    address: int
    output_size: int
    size: int
    #: The offsets of the outputs.
    mean: int
    cov: int
    #: The pattern of the covariance.
    rows: np.ndarray
    columns: np.ndarray


class UnscentedTransform(NamedTuple):
    """The two kernels, and the arrays that each step reuses."""

    states: SigmaKernel
    observations: SigmaKernel
    #: The sigma points, one in each lane: n on the plus side, n on the minus side, and the centre.
    points: np.ndarray
    #: The kernels' output.
    out: np.ndarray
    #: The lower Cholesky factor of the state's covariance.
    root: np.ndarray
    #: The three results of `_regress`.
    mean: np.ndarray
    slopes: np.ndarray
    cov: np.ndarray


def _bind(problem: Problem, description: KernelDescription, size: int) -> SigmaKernel:
    kernel = problem.bind(
        description, {"points": problem.size, "centre": problem.size}, reads=("mean", "cov")
    )
    rows, columns = kernel.patterns["cov"]
    return SigmaKernel(kernel.address, kernel.output_size, size, rows=rows, columns=columns, **kernel.offsets)


def new_transform(problem: Problem) -> UnscentedTransform:
    n, observed = problem.size, problem.seen.shape[1]
    states = _bind(problem, sigma_states, n)
    observations = _bind(problem, sigma_observations, observed)
    stride = stride_for(2 * n + 1)
    larger = max(n, observed)
    return UnscentedTransform(
        states,
        observations,
        points=np.zeros((n, stride)),
        out=np.zeros((max(states.output_size, observations.output_size), stride)),
        root=np.zeros((n, n)),
        mean=np.zeros(larger),
        slopes=np.zeros((larger, n)),
        cov=np.zeros((larger, larger)),
    )


@jit_without_allocation
def _cholesky(cov: np.ndarray, centre: np.ndarray, root: np.ndarray) -> None:
    """Fill the lower Cholesky factor. A direction without variance gets a column of zeros.

    What an observation without error leaves of a variance is mere rounding, and so would be the slopes across
    it. Such a variance is raised until the points differ in their digits.
    """
    n, widest = root.shape[0], 0.0
    for j in range(n):
        widest = max(widest, cov[j, j])
    for j in range(n):
        for i in range(j, n):
            total = cov[i, j]
            for c in range(j):
                total -= root[i, c] * root[j, c]
            if i == j:
                is_zero = total <= SMALLEST_UNSCENTED_PIVOT * cov[j, j] < math.inf
                least = SMALLEST_SIGMA_OFFSET * max(abs(centre[j]), 1e-3 * math.sqrt(widest))
                root[j, j] = least if 0 < abs(cov[j, j]) < least**2 else 0.0 if is_zero else math.sqrt(total)
            else:
                root[i, j] = 0.0 if root[j, j] == 0 else total / root[j, j]


@jit_without_allocation
def _regress(
    kernel: SigmaKernel, values: np.ndarray, row: np.ndarray, centre: np.ndarray, s: UnscentedTransform
) -> None:
    """Regress the kernel's quantities on the state, over the sigma points that `centre` and `s.root` give.

    It fills their mean, their slopes, and the covariance that the slopes leave unexplained, which includes
    the average of the kernel's own covariance.
    """
    n, size = centre.size, kernel.size
    out, root = s.out, s.root
    for i in range(n):
        s.points[i, 2 * n] = centre[i]
        for j in range(n):
            offset = _SIGMA_DISTANCE * root[i, j]
            s.points[i, j], s.points[i, n + j] = centre[i] + offset, centre[i] - offset
    _call_moments(
        kernel.address,
        2 * n + 1,
        out.shape[1],
        parameters=values,
        row=row,
        points=s.points,
        centre=centre,
        out=out,
    )
    means = out[kernel.mean :]
    for a in range(size):
        s.mean[a] = explained = bent = 0.0
        for j in range(n - 1, -1, -1):
            slope = (means[a, j] - means[a, n + j]) / (2 * _SIGMA_DISTANCE)
            explained += slope * slope
            for i in range(j + 1, n):
                slope -= s.slopes[a, i] * root[i, j]
            s.slopes[a, j] = 0.0 if root[j, j] == 0 else slope / root[j, j]
            # The plus side's lane is reused for half the second difference along this axis.
            means[a, j] = 0.5 * (means[a, j] + means[a, n + j]) - means[a, 2 * n]
            bent += means[a, j] ** 2
        for j in range(n):  # a linear quantity's are rounding, which could make a variance of 0 negative
            means[a, j] *= not bent < SMALLEST_SIGMA_OFFSET**2 * explained
            s.mean[a] += means[a, j] / 3
        for b in range(a + 1):
            total = -s.mean[a] * s.mean[b] if n <= 3 else 0.0
            for j in range(n):
                total += means[a, j] * means[b, j] / 3
            s.cov[a, b] = s.cov[b, a] = 0.0 if a == b and total < 0 else total
    for a in range(size):
        s.mean[a] += means[a, 2 * n]
    for e in range(kernel.rows.size):
        at_centre = out[kernel.cov + e, 2 * n]
        total = 0.0
        for j in range(2 * n):
            total += out[kernel.cov + e, j] - at_centre
        s.cov[kernel.rows[e], kernel.columns[e]] += at_centre + total / max(6, 2 * n)


@jit_without_allocation
def linearise(
    s: UnscentedTransform,
    values: np.ndarray,
    row: np.ndarray,
    state: np.ndarray,
    cov: np.ndarray,
    at: LinearLayout,
    out: np.ndarray,
) -> None:
    """From a filtered state and its covariance, fill `out` with the next step's linear model.

    `at` must be a `dense_layout`.
    """
    n, m = s.states.size, s.observations.size
    _cholesky(cov, state, s.root)
    _regress(s.states, values, row, state, s)
    for i in range(n):
        out[at.mean + i] = s.mean[i]
        for j in range(n):
            out[at.transition + i * n + j], out[at.noise + i * n + j] = s.slopes[i, j], s.cov[i, j]
    # The predicted covariance is Q + (F root)(F root)'. The kernels' output is free to hold F root.
    for i in range(n):
        for c in range(n):
            s.out[i, c] = 0.0
            for j in range(c, n):
                s.out[i, c] += s.slopes[i, j] * s.root[j, c]
        for j in range(i + 1):
            for c in range(n):
                s.cov[i, j] += s.out[i, c] * s.out[j, c]
    _cholesky(s.cov, out[at.mean :], s.root)
    _regress(s.observations, values, row, out[at.mean : at.mean + n], s)
    for a in range(m):  # Gaussian elimination decorrelates the observations
        out[at.innovation + a], out[at.variance + a] = s.mean[a], s.cov[a, a]
        for j in range(n):
            out[at.design + a * n + j] = -s.slopes[a, j]
        for b in range(a + 1, m):
            share = s.cov[b, a] / s.cov[a, a] if s.cov[a, a] > 0 else 0.0
            out[at.lower + b * (b - 1) // 2 + a] = share
            if share:
                s.mean[b] -= share * s.mean[a]
                for j in range(n):
                    s.slopes[b, j] -= share * s.slopes[a, j]
                for c in range(a + 1, m):
                    s.cov[b, c] -= share * s.cov[a, c]
