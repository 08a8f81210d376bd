"""The little linear algebra that covariance matrices need, in traced arithmetic."""

from typing import Any

import numpy as np

from ssfilter.model.traced import TracedArray, apply, as_array, where


def without_missing(cov: TracedArray, seen: TracedArray) -> TracedArray:
    """The covariance with each unseen element made an independent one of variance 1."""
    size = len(seen)
    masked = np.array(cov, dtype=object)
    for i in range(size):
        for j in range(i + 1):
            if i == j:
                masked[i, i] = where(seen[i], masked[i, i], 1.0)
            elif not (isinstance(masked[i, j], float | int) and masked[i, j] == 0):
                masked[i, j] = masked[j, i] = where(seen[i] * seen[j], masked[i, j], 0.0)
    return as_array(masked)


def decompose(cov: TracedArray, singular: bool = False) -> tuple[TracedArray, TracedArray]:
    """L and the diagonal of D, where cov = L D L' and L is unit lower triangular.

    With `singular`, a pivot that is zero up to rounding is taken as zero.
    """
    size = len(cov)
    rest = as_array(cov).tolist()
    lower: list[list[Any]] = np.eye(size).tolist()
    pivots = []
    for j in range(size):
        pivot = rest[j][j]
        inverse = apply("divide", 1.0, pivot)
        if singular:
            negligible = abs(pivot) <= 1e-13 * abs(cov[j, j])
            pivot, inverse = apply("where", negligible, 0.0, pivot), apply("where", negligible, 0.0, inverse)
        pivots.append(pivot)
        for i in range(j + 1, size):
            lower[i][j] = rest[i][j] * inverse
            for k in range(j + 1, i + 1):
                rest[i][k] = rest[i][k] - lower[i][j] * rest[k][j]
    return as_array(lower), as_array(pivots)


def forward_solve(lower: TracedArray, vector: TracedArray) -> TracedArray:
    """The solution of L x = vector, for a unit lower triangular L."""
    solution: list[Any] = []
    for row, value in zip(lower.tolist(), vector.tolist(), strict=True):
        solution.append(value - sum(entry * known for entry, known in zip(row, solution, strict=False)))
    return as_array(solution)
