"""Taking the shift δ into the state, once the first rows have determined it (de Jong's collapse).

A pass carries a column for each element of δ, so with a long seasonal that is half of its work. After the
collapse, the state's mean is m + A E[δ] and its covariance P + A Cov[δ] A', where A is the mean's derivative
by δ. The later rows then need no such columns. This holds only for a linear model.
"""

import numpy as np

from ssfilter.engines.gaussian.diffuse_shift import DiffuseShift
from ssfilter.engines.gaussian.kalman_arrays import Running
from ssfilter.engines.problem import Problem

# A collapse has a cost of its own, which is that of carrying about this many entries of a mean through a row.
_WORTH_A_COLLAPSE = 5e4


def collapse_step(problem: Problem) -> int | None:
    """The step before which to collapse δ, or None if that would save too little."""
    shifts = int(problem.trace.diffuse.sum())
    step = max(2 * shifts, problem.steps // 20)
    saved = (problem.steps - step) * problem.size * shifts
    return step if problem.group_count == 1 and saved >= _WORTH_A_COLLAPSE else None


def _by_shift(running: Running, shift: DiffuseShift) -> np.ndarray:
    start = len(running.moments)
    return running.moments[: running.state.size, start + 1 : start + shift.coefficients.size]


def filtered_moments(running: Running, shift: DiffuseShift) -> tuple[np.ndarray, np.ndarray]:
    """The filtered state's mean and covariance, with δ integrated out."""
    n = running.state.size
    return shift.averaged(
        np.column_stack([running.state, _by_shift(running, shift)]), running.moments[:n, :n]
    )


def collapsed(running: Running, shift: DiffuseShift) -> Running:
    """What a pass through the later rows begins with. Its sums start again from 0."""
    n = running.state.size
    later = Running.of(n, 1, len(running.variance_range))
    later.state[:], later.moments[:n, :n] = filtered_moments(running, shift)
    return later


def through_collapse(
    running: Running, shift: DiffuseShift, d_later: np.ndarray
) -> tuple[np.ndarray, DiffuseShift]:
    """The chain rule, from the later rows' derivatives by the collapsed covariance and mean.

    It gives `loglik_gradient` what it needs for the first rows: those by the moments, and moments of δ that
    are changed so as to give those by `Running.squares`.
    """
    n, by_shift = running.state.size, _by_shift(running, shift)
    d_cov, d_mean = 0.5 * (d_later[:, :n] + d_later[:, :n].T), d_later[:, n]
    cross = by_shift @ shift.cov
    d_by_shift, change = 2 * d_cov @ cross + np.outer(d_mean, shift.coefficients[1:]), d_mean @ cross
    changed = shift._replace(
        coefficients=shift.coefficients + np.append(0.0, change),
        cov=shift.cov + 2 * cross.T @ d_cov @ cross - np.outer(change, change),
    )
    return np.column_stack([d_cov, d_mean, d_by_shift]), changed
