"""Linear algebra for the Hessian of a path, which couples each step to its neighbours alone.

Blocks run backwards in time, so that the factor says how each step follows from the one before.
`band[b]` has a row for each of a step's n variables. Its first half of columns is the block on the diagonal
(the upper triangle counts), and its second half couples the step to the one before. Each half is padded
with zeros to whole vectors. `factor` replaces the Hessian H by U, where H = U'U.

The first k variables are mapped: to first order they are G times the others and the step before. Their
rows hold (I, -G), and their rows of the Hessian are *held* in k more rows at the end. They are substituted
out before the others are eliminated, which makes this a Riccati sweep, and U the factor of the Hessian
in the free variables alone.
"""

import math

import numpy as np

from ssfilter.engines.interrupts import heed_interrupt
from ssfilter.engines.native import VECTOR, jit, jit_without_allocation, subtract_rows

# Below this share of its diagonal entry, a pivot is mostly rounding error.
_SMALLEST_PIVOT = 1e-12


def band_shape(steps: int, variables: int, mapped: int) -> tuple[int, int, int]:
    return steps, variables + mapped, 2 * -(-variables // VECTOR) * VECTOR


@jit
def _substitute(band: np.ndarray, b: int, k: int, work: np.ndarray) -> None:
    n, half = band.shape[1] - k, band.shape[2] // 2
    block, held = band[b], band[b, n:]
    for r in range(k):
        start = r - r % VECTOR
        if b > 0:
            subtract_rows(held[r, start:half], band[b - 1, k:n, half + r], band[b - 1, k:n, half + start :])
        for j in range(r):
            held[r, j] = held[j, r]
    for r in range(k):
        for j in range(2 * half):
            work[r, j] = held[r, j]
        subtract_rows(work[r], held[r, :k], block[:k])
    for i in range(k, n):
        subtract_rows(block[i], block[:k, i], work)
        subtract_rows(block[i], held[:, i], block[:k])
    for i in range(n if b + 1 < band.shape[0] else 0):
        subtract_rows(band[b + 1, i + n * (i < k), :half], block[:k, half + i], work[:, half:])


@jit
def factor(band: np.ndarray, k: int) -> int:
    """Cholesky's factor, in place. Returns -1, or the block at which H stops being positive definite."""
    return _factor(band, k, np.empty((k, band.shape[2])))


@jit_without_allocation
def _factor(band: np.ndarray, k: int, work: np.ndarray) -> int:
    steps, n, width = band.shape[0], band.shape[1] - k, band.shape[2]
    half, done = width // 2, 0.0
    for b in range(steps):
        done = heed_interrupt(done + n * n * n)
        if k:
            _substitute(band, b, k, work)
        for i in range(k, n):
            start, diagonal = i - i % VECTOR, band[b, i, i]
            if b > 0:
                subtract_rows(
                    band[b, i, start:half], band[b - 1, k:n, half + i], band[b - 1, k:n, half + start :]
                )
            subtract_rows(band[b, i, start:], band[b, k:i, i], band[b, k:i, start:])
            pivot = band[b, i, i]
            if not (_SMALLEST_PIVOT * abs(diagonal) < pivot < math.inf):
                return b
            scale, row = 1 / math.sqrt(pivot), band[b, i]
            for j in range(width):
                row[j] = row[j] * scale if j >= i else 0.0
    return -1


@jit
def log_pivots(band: np.ndarray, k: int) -> float:
    """The log of the factor's determinant. Pivots are multiplied while that is safe, which saves logs."""
    total, product = 0.0, 1.0
    for b in range(band.shape[0]):
        for i in range(k, band.shape[1] - k):
            product *= band[b, i, i]
            if not 1e-100 < product < 1e100:
                total, product = total + math.log(product), 1.0
    return total + math.log(product)


@jit
def solve(band: np.ndarray, k: int, path: np.ndarray) -> None:
    """Replace a gradient by Newton's step for it. Rows run forwards in time, and end with the multipliers."""
    steps, n, width = band.shape[0], band.shape[1] - k, band.shape[2]
    half = width // 2
    flat = np.zeros((steps + 1) * half)
    for b in range(steps):
        window, given = flat[b * half : b * half + width], path[steps - 1 - b]
        for i in range(n):
            window[i] += given[i]
        for r in range(k):
            given[r] = window[r]
        for r in range(k):
            for j in range(n):
                window[j] += given[n + r] * band[b, n + r, j]
        for i in range(n):
            row = band[b, i]
            solved = window[i] / row[i]
            for j in range(width):
                window[j] -= solved * row[j]
            window[i] = solved
        for r in range(k):
            window[r], given[n + r] = -given[n + r], -given[r]
    for i in range(half):
        flat[steps * half + i] = 0.0
    for b in range(steps - 1, -1, -1):
        window, result = flat[b * half : b * half + width], path[steps - 1 - b]
        for i in range(n - 1, -1, -1):
            row, known = band[b, i], window[i]
            window[i] = 0.0
            for j in range(width):
                known -= row[j] * window[j]
            result[i] = window[i] = known / row[i]
        for r in range(k):
            for j in range(n):
                result[n + r] += band[b, n + r, j] * window[j]


@jit
def invert(band: np.ndarray, k: int, inverse: np.ndarray) -> None:
    """Takahashi's recursion: the entries of H⁻¹ that lie within the band, in the band's own layout.

    The last k rows get the entries that pair a multiplier with a variable.
    """
    steps, n, width = band.shape[0], band.shape[1] - k, band.shape[2]
    half, done = width // 2, 0.0
    pair = np.zeros((width, width))  # the covariance of a step and the one before, together
    for b in range(steps - 1, -1, -1):
        done = heed_interrupt(done + n * n * n)
        for i in range(n):
            for j in range(half):
                pair[half + i, half + j] = pair[i, j]
        for i in range(n - 1, -1, -1):
            row, result, start = band[b, i], inverse[b, i], i - i % VECTOR
            for j in range(width):
                result[j] = 0.0
            subtract_rows(result[start:], row[i + 1 : half + n], pair[i + 1 :, start:])
            scale = 1 / row[i]
            diagonal = scale if i >= k else 0.0
            for j in range(i + 1, half + n):
                pair[i, j] = pair[j, i] = result[j] = result[j] * scale
                diagonal -= row[j] * result[j]
            pair[i, i] = result[i] = diagonal * scale
        for r in range(n, n + k):
            for j in range(width):
                inverse[b, r, j] = 0.0
                for i in range(n):
                    inverse[b, r, j] += band[b, r, i] * pair[i, j]
