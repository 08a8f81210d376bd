"""Paths as standard normal numbers, by the Laplace Gaussian's factor. Lanes are particles."""

import numpy as np

from ssfilter.engines.native import jit, subtract_rows


@jit
def colour(block: np.ndarray, k: int, here: np.ndarray, before: np.ndarray, first: int) -> None:
    """Replace noise by deviations from the mode, given those of the step before, from row `first` on.

    Mapped rows have no noise, and get the linear prediction.
    """
    n, half = here.shape[0], block.shape[1] // 2
    for i in range(n - 1, first - 1, -1):
        row, target = block[i], here[i]
        if i < k:
            for j in range(target.size):
                target[j] = 0.0
        subtract_rows(target, row[i + 1 : n], here[i + 1 :])
        subtract_rows(target, row[half : half + n], before)
        scale = 1 / row[i]
        for j in range(target.size):
            target[j] *= scale


@jit
def pull_back(block: np.ndarray, k: int, by_here: np.ndarray, by_before: np.ndarray) -> None:
    """The chain rule through `colour`. The free rows of `by_here` become a gradient in the noise."""
    n, half = by_here.shape[0], block.shape[1] // 2
    for i in range(k, n):
        target, scale = by_here[i], 1 / block[i, i]
        subtract_rows(target, block[k:i, i], by_here[k:i])
        for j in range(target.size):
            target[j] *= scale
    for i in range(n):
        subtract_rows(by_before[i], block[k:n, half + i], by_here[k:])


@jit
def add_moments(deviations: np.ndarray, shares: np.ndarray, mean: np.ndarray, squares: np.ndarray) -> None:
    """Add the weighted first and second moments of the leading rows."""
    for i in range(mean.size):
        for j in range(shares.size):
            mean[i] += shares[j] * deviations[i, j]
        for c in range(i + 1):
            total = 0.0
            for j in range(shares.size):
                total += shares[j] * deviations[i, j] * deviations[c, j]
            squares[i, c] += total
            squares[c, i] = squares[i, c]


@jit
def shift(deviations: np.ndarray, mode: np.ndarray, values: np.ndarray, first: int) -> None:
    for i in range(first, deviations.shape[0]):
        centre = mode[i]
        for j in range(values.shape[1]):
            values[i, j] = deviations[i, j] + centre


@jit
def add_weighted(rows: np.ndarray, shares: np.ndarray, totals: np.ndarray) -> None:
    """A lane without weight may hold anything."""
    for i in range(totals.size):
        total = 0.0
        for j in range(shares.size):
            total += shares[j] * rows[i, j] if shares[j] > 0 else 0.0
        totals[i] += total
