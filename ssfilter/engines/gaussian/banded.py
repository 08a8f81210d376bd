"""The banded Cholesky factor of a path's Hessian, which couples each step to its two neighbours alone.

A step has n variables, of which the first k are mapped; see `compiler.latent`. The *band* is an array of
shape (steps, n + k, 2 half), where `half` is n rounded up to whole vectors and the padding is zero.

- Blocks run backwards in time: `band[b]` belongs to step `steps - 1 - b`. The factor then gives each step's
  distribution given the step before it, so that paths can be drawn forwards.
- Row i of a block belongs to variable i. Its first `half` columns are in the block on the diagonal, of which
  only the upper triangle counts. The others couple the variable to the step before.
- To first order the mapped variables are G times the free ones and the step before. Their rows hold that
  constraint, (I, -G), and their rows of the Hessian are kept in the k extra rows at the end.

`factor` replaces the Hessian H by U, where H = U'U. It substitutes the mapped variables out before it
eliminates the others. That makes it a Riccati recursion, and U the factor in the free variables alone.

With one variable the Hessian is tridiagonal. Each function then has a plain recursion, which is much quicker.
"""

import math

import numpy as np

from ssfilter.engines.interrupts import check_interrupt
from ssfilter.engines.native import jit, jit_without_allocation
from ssfilter.engines.simd import VECTOR, subtract_rows
from ssfilter.tolerances import SMALLEST_HESSIAN_PIVOT


def band_shape(steps: int, variables: int, mapped: int) -> tuple[int, int, int]:
    """The shape of the band, for steps with this many variables, of which this many are mapped."""
    return steps, variables + mapped, 2 * math.ceil(variables / VECTOR) * VECTOR


@jit_without_allocation
def hessian_row(i: int, n: int, k: int) -> int:
    """The row of a block that holds variable i's row of the Hessian."""
    return n + i if i < k else i


@jit
def _substitute(band: np.ndarray, b: int, k: int, work: np.ndarray) -> None:
    """Use the constraints to remove block b's mapped variables from its free rows and from the next block."""
    n, half = band.shape[1] - k, band.shape[2] // 2
    block, mapped_rows = band[b], band[b, n:]
    for r in range(k):
        start = r - r % VECTOR
        if b > 0:
            subtract_rows(
                mapped_rows[r, start:half], band[b - 1, k:n, half + r], band[b - 1, k:n, half + start :]
            )
        for j in range(r):
            mapped_rows[r, j] = mapped_rows[j, r]
    for r in range(k):
        for j in range(2 * half):
            work[r, j] = mapped_rows[r, j]
        subtract_rows(work[r], mapped_rows[r, :k], block[:k])
    for i in range(k, n):
        subtract_rows(block[i], block[:k, i], work)
        subtract_rows(block[i], mapped_rows[:, i], block[:k])
    if b + 1 < band.shape[0]:
        for i in range(n):
            subtract_rows(band[b + 1, hessian_row(i, n, k), :half], block[:k, half + i], work[:, half:])


@jit
def factor(band: np.ndarray, k: int) -> int:
    """Replace H by its factor U. Returns -1, or the block at which H is found not to be positive definite."""
    if band.shape[1] == 1:
        return _factor_tridiagonal(band)
    return _factor(band, k, np.empty((k, band.shape[2])))


@jit_without_allocation
def _factor_tridiagonal(band: np.ndarray) -> int:
    eliminated = 0.0
    for b in range(band.shape[0]):
        diagonal, coupling = band[b, 0, 0], band[b, 0, VECTOR]
        pivot = diagonal - eliminated
        if not (SMALLEST_HESSIAN_PIVOT * abs(diagonal) < pivot < math.inf):
            return b
        ratio, root = coupling / pivot, math.sqrt(pivot)
        eliminated = coupling * ratio
        band[b, 0, 0], band[b, 0, VECTOR] = root, ratio * root
    return -1


@jit_without_allocation
def _factor(band: np.ndarray, k: int, work: np.ndarray) -> int:
    steps, n, width = band.shape[0], band.shape[1] - k, band.shape[2]
    half = width // 2
    operations = 0.0
    for b in range(steps):
        operations = check_interrupt(operations + n * n * n)
        if k:
            _substitute(band, b, k, work)
        for i in range(k, n):
            start = i - i % VECTOR
            diagonal = band[b, i, i]
            if b > 0:
                subtract_rows(
                    band[b, i, start:half], band[b - 1, k:n, half + i], band[b - 1, k:n, half + start :]
                )
            subtract_rows(band[b, i, start:], band[b, k:i, i], band[b, k:i, start:])
            pivot = band[b, i, i]
            if not (SMALLEST_HESSIAN_PIVOT * abs(diagonal) < pivot < math.inf):
                return b
            scale = 1 / math.sqrt(pivot)
            row = band[b, i]
            for j in range(width):
                row[j] = row[j] * scale if j >= i else 0.0
    return -1


@jit
def log_determinant(band: np.ndarray, k: int) -> float:
    """log|U|, which is log|H| / 2. Pivots are multiplied while that is safe, which saves logarithms."""
    total, product = 0.0, 1.0
    for b in range(band.shape[0]):
        for i in range(k, band.shape[1] - k):
            product *= band[b, i, i]
            if not 1e-100 < product < 1e100:
                total += math.log(product)
                product = 1.0
    return total + math.log(product)


@jit_without_allocation
def _solve_tridiagonal(band: np.ndarray, path: np.ndarray) -> None:
    steps, carried = band.shape[0], 0.0
    for b in range(steps):
        scale = 1 / band[b, 0, 0]
        left = path[steps - 1 - b, 0] - carried
        path[steps - 1 - b, 0], carried = left * scale, left * (scale * band[b, 0, VECTOR])
    carried = 0.0
    for b in range(steps - 1, -1, -1):
        scale = 1 / band[b, 0, 0]
        carried = path[steps - 1 - b, 0] * scale - (scale * band[b, 0, VECTOR]) * carried
        path[steps - 1 - b, 0] = carried


@jit
def solve(band: np.ndarray, k: int, path: np.ndarray) -> None:
    """Replace a gradient g by H⁻¹g, given the factor. Subtracting that from a path is Newton's step.

    `path` has the shape (steps, n + k). Its rows run forwards in time, and each ends with the k multipliers.
    """
    steps, n, width = band.shape[0], band.shape[1] - k, band.shape[2]
    if band.shape[1] == 1:
        _solve_tridiagonal(band, path)
        return
    half = width // 2
    flat = np.zeros((steps + 1) * half)  # a window on it holds one step and then the step before
    # Solve U'y = g, from the last step to the first.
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
    # Solve U x = y, from the first step to the last.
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


@jit_without_allocation
def _invert_tridiagonal(band: np.ndarray, inverse: np.ndarray) -> None:
    variance = 0.0
    for b in range(band.shape[0] - 1, -1, -1):
        scale = 1 / band[b, 0, 0]
        slope = -scale * band[b, 0, VECTOR]
        for j in range(2 * VECTOR):
            inverse[b, 0, j] = 0.0
        inverse[b, 0, VECTOR] = slope * variance
        inverse[b, 0, 0] = variance = scale * scale + slope * slope * variance


@jit
def invert(band: np.ndarray, k: int, inverse: np.ndarray) -> None:
    """Fill the entries of H⁻¹ that lie within the band, by Takahashi's recursion from the factor.

    `inverse` is laid out as the band. Its last k rows get the entries that pair a multiplier with a variable.
    """
    steps, n, width = band.shape[0], band.shape[1] - k, band.shape[2]
    if band.shape[1] == 1:
        _invert_tridiagonal(band, inverse)
        return
    half = width // 2
    operations = 0.0
    pair = np.zeros((width, width))  # the covariance of a step and the one before, together
    for b in range(steps - 1, -1, -1):
        operations = check_interrupt(operations + n * n * n)
        for i in range(n):
            for j in range(half):
                pair[half + i, half + j] = pair[i, j]
        for i in range(n - 1, -1, -1):
            row, result = band[b, i], inverse[b, i]
            start = i - i % VECTOR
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
