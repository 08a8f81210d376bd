"""The LDL' decomposition of a covariance matrix, written in traced arithmetic so that it can be compiled."""

from typing import Any

import numpy as np

from ssfilter.model.calculus import kinds_read
from ssfilter.model.traced import TracedArray, apply, as_array, where
from ssfilter.tolerances import SMALLEST_COVARIANCE_PIVOT


def without_missing(cov: TracedArray, seen: TracedArray) -> TracedArray:
    """The covariance matrix, with the row and column of each missing element taken from the identity.

    `seen` is 1 for an observed element and 0 for a missing one. The matrix keeps its shape, and its
    decomposition is, for the observed elements, that of their marginal covariance.
    """
    size = len(seen)
    masked = np.array(cov, dtype=object)
    # A selection keeps out the NaN of a covariate that is missing with its element. Without covariates a
    # product does as well, and its derivatives by the state are a fifth shorter.
    is_product = kinds_read(*masked.flat) - {"parameter"} == {"state"}
    for i in range(size):
        for j in range(i + 1):
            is_seen, otherwise = (seen[i], 1.0) if i == j else (seen[i] * seen[j], 0.0)
            if is_product:
                masked[i, j] = masked[j, i] = masked[i, j] * is_seen + otherwise * (1 - is_seen)
            elif i == j or not (isinstance(masked[i, j], float | int) and masked[i, j] == 0):
                masked[i, j] = masked[j, i] = where(is_seen, masked[i, j], otherwise)
    return as_array(masked)


def decompose(cov: TracedArray, singular: bool = False) -> tuple[TracedArray, TracedArray]:
    """The decomposition cov = L D L': the unit lower triangular matrix L, and the diagonal of D.

    Element j of that diagonal, the pivot, is the variance of element j given those before it. With
    `singular`, the matrix may be positive semidefinite: a pivot that is zero up to rounding is taken as zero.
    """
    size = len(cov)
    remainder = as_array(cov).tolist()
    lower: list[list[Any]] = np.eye(size).tolist()
    pivots = []
    for j in range(size):
        pivot = remainder[j][j]
        inverse = apply("divide", 1.0, pivot)
        if singular:
            negligible = abs(pivot) <= SMALLEST_COVARIANCE_PIVOT * abs(cov[j, j])
            pivot = apply("where", negligible, 0.0, pivot)
            inverse = apply("where", negligible, 0.0, inverse)
        pivots.append(pivot)
        for i in range(j + 1, size):
            lower[i][j] = remainder[i][j] * inverse
            for k in range(j + 1, i + 1):
                remainder[i][k] = remainder[i][k] - lower[i][j] * remainder[k][j]
    return as_array(lower), as_array(pivots)


def forward_solve(lower: TracedArray, vector: TracedArray) -> TracedArray:
    """The solution of L x = vector by forward substitution, for a unit lower triangular L."""
    solution: list[Any] = []
    for row, value in zip(lower.tolist(), vector.tolist(), strict=True):
        solution.append(value - sum(entry * known for entry, known in zip(row, solution, strict=False)))
    return as_array(solution)


def backward_solve(lower: TracedArray, vector: TracedArray) -> TracedArray:
    """The solution of L' x = vector, for a unit lower triangular L."""
    return as_array(forward_solve(as_array(lower.T[::-1, ::-1]), as_array(vector[::-1]))[::-1])
