"""Linear algebra for the Hessian of a path, which couples each state to its neighbours alone.

`band[t]` has a row for each of the n states at step t. Its first half of columns is the block on the
diagonal (the upper triangle counts), and its second half is the block that couples step t to t + 1.
Each half is padded with zeros to whole vectors. `factor` replaces the Hessian H by U, where H = U'U.
"""

import math

import numpy as np

from ssfilter.engines.native import VECTOR, jit, subtract_rows

# Below this share of its diagonal entry, a pivot is mostly rounding error.
_SMALLEST_PIVOT = 1e-12


def band_shape(steps: int, size: int) -> tuple[int, int, int]:
    return steps, size, 2 * -(-size // VECTOR) * VECTOR


@jit
def factor(band: np.ndarray) -> int:
    """Cholesky's factor, in place. Returns -1, or the step at which H stops being positive definite."""
    steps, n, width = band.shape
    half = width // 2
    for t in range(steps):
        for i in range(n):
            start, diagonal = i - i % VECTOR, band[t, i, i]
            if t > 0:
                subtract_rows(
                    band[t, i, start:half], band[t - 1, :, half + i], band[t - 1, :, half + start :]
                )
            subtract_rows(band[t, i, start:], band[t, :i, i], band[t, :i, start:])
            pivot = band[t, i, i]
            if not (_SMALLEST_PIVOT * abs(diagonal) < pivot < math.inf):
                return t
            scale, row = 1 / math.sqrt(pivot), band[t, i]
            for j in range(width):
                row[j] *= scale if j >= i else 0.0
    return -1


@jit
def solve(band: np.ndarray, x: np.ndarray) -> None:
    """Replace x by H⁻¹x. It has one spare step of zeros at its end, and the padding of the band."""
    steps, n, width = band.shape
    half, flat = width // 2, x.reshape(-1)
    for t in range(steps):
        window = flat[t * half : t * half + width]
        for i in range(n):
            row = band[t, i]
            solved = window[i] / row[i]
            for j in range(width):
                window[j] -= solved * row[j]
            window[i] = solved
    for t in range(steps - 1, -1, -1):
        window = flat[t * half : t * half + width]
        for i in range(n - 1, -1, -1):
            row, known = band[t, i], window[i]
            window[i] = 0.0
            for j in range(width):
                known -= row[j] * window[j]
            window[i] = known / row[i]


@jit
def invert(band: np.ndarray, inverse: np.ndarray) -> None:
    """Takahashi's recursion: the entries of H⁻¹ that lie within the band, in the band's own layout."""
    steps, n, width = band.shape
    half = width // 2
    pair = np.zeros((width, width))  # the covariance of steps t and t + 1 together
    for t in range(steps - 1, -1, -1):
        for i in range(n):
            for j in range(half):
                pair[half + i, half + j] = pair[i, j]
        for i in range(n - 1, -1, -1):
            row, result, start = band[t, i], inverse[t, i], i - i % VECTOR
            for j in range(width):
                result[j] = 0.0
            subtract_rows(result[start:], row[i + 1 : half + n], pair[i + 1 :, start:])
            scale = diagonal = 1 / row[i]
            for j in range(i + 1, half + n):
                pair[i, j] = pair[j, i] = result[j] = result[j] * scale
                diagonal -= row[j] * result[j]
            pair[i, i] = result[i] = diagonal * scale
