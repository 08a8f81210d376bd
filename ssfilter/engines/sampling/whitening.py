"""A path as a function of standard normal numbers, by the Cholesky factor of the Laplace approximation.

With the factor U, a path's deviation from the mode is U⁻¹ξ for white noise ξ; that map is called *colouring*.
Each function takes one step: `block` is its block of the band (see `gaussian.banded`), k is its number of
mapped variables, and the other arrays have a row for each variable and a column for each particle.
"""

import numpy as np

from ssfilter.engines.native import jit_without_allocation
from ssfilter.engines.simd import subtract_rows


@jit_without_allocation
def colour(block: np.ndarray, k: int, current: np.ndarray, previous: np.ndarray, first: int) -> None:
    """Replace the noise in `current` by deviations from the mode, given the deviations of the step before.

    Rows before `first` are left alone. Mapped rows have no noise, and get their linear prediction.
    """
    n, half = current.shape[0], block.shape[1] // 2
    for i in range(n - 1, first - 1, -1):
        row, target = block[i], current[i]
        if i < k:
            for j in range(target.size):
                target[j] = 0.0
        subtract_rows(target, row[i + 1 : n], current[i + 1 :])
        subtract_rows(target, row[half : half + n], previous)
        scale = 1 / row[i]
        for j in range(target.size):
            target[j] *= scale


@jit_without_allocation
def colour_adjoint(block: np.ndarray, k: int, by_current: np.ndarray, by_previous: np.ndarray) -> None:
    """The chain rule backwards through `colour`, for the free variables.

    Their gradient in `by_current` becomes one by the noise, and adds to the gradient by the step before.
    """
    n, half = by_current.shape[0], block.shape[1] // 2
    for i in range(k, n):
        target, scale = by_current[i], 1 / block[i, i]
        subtract_rows(target, block[k:i, i], by_current[k:i])
        for j in range(target.size):
            target[j] *= scale
    for i in range(n):
        subtract_rows(by_previous[i], block[k:n, half + i], by_current[k:])


@jit_without_allocation
def add_mode(deviations: np.ndarray, mode: np.ndarray, variables: np.ndarray, first: int) -> None:
    """variables = deviations + mode, from row `first` on."""
    for i in range(first, deviations.shape[0]):
        centre = mode[i]
        for j in range(variables.shape[1]):
            variables[i, j] = deviations[i, j] + centre
