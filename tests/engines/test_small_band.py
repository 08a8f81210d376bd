"""The kernels for a band of a few variables, against NumPy on the whole matrix."""

import numpy as np
import pytest

from ssfilter.engines.gaussian import banded, small_band


def random_hessian(n, steps, rng):
    """As a whole matrix, and as a band."""
    matrix, band = np.zeros((steps * n, steps * n)), np.zeros(banded.band_shape(steps, n, 0))
    for t in range(steps):
        pair = slice(max(t - 1, 0) * n, (t + 1) * n)
        root = rng.normal(size=(pair.stop - pair.start,) * 2)
        matrix[pair, pair] += root @ root.T + 0.1 * np.eye(len(root))
    blocks, half = matrix.reshape(steps, n, steps, n), band.shape[2] // 2
    for t in range(steps):
        band[-1 - t, :, :n] = np.triu(blocks[t, :, t])
        band[-1 - t, :, half : half + n] = blocks[t, :, t - 1] if t else 0.0
    return matrix, band


@pytest.mark.parametrize("n", [2, 3, 4, 5, 8, 11, pytest.param(20, marks=pytest.mark.slow)])
@pytest.mark.parametrize("steps", [1, 6])
def test_factor_solution_and_inverse(n, steps):
    rng, kernels = np.random.default_rng([n, steps]), small_band._kernels(n)
    matrix, band = random_hessian(n, steps, rng)
    general, inverse, half = band.copy(), np.empty_like(band), band.shape[2] // 2
    assert small_band.factor(kernels, band, 0) == banded.factor(general, 0) == -1
    np.testing.assert_allclose(band, general, atol=1e-10)  # the samplers read its zeros too
    solution = (right := rng.normal(size=(steps, n))).copy()
    small_band.solve(kernels, band, 0, solution)
    np.testing.assert_allclose(matrix @ solution.ravel(), right.ravel(), atol=1e-9)
    small_band.invert(kernels, band, 0, inverse)
    exact = np.linalg.inv(matrix).reshape(steps, n, steps, n)
    for t in range(steps):
        np.testing.assert_allclose(inverse[-1 - t, :, :n], exact[t, :, t], atol=1e-9)
        np.testing.assert_allclose(
            inverse[-1 - t, :, half : half + n], exact[t, :, t - 1] * (t > 0), atol=1e-9
        )


@pytest.mark.parametrize("wrong", [-1.0, 0.0, np.nan, np.inf])
def test_the_block_with_a_bad_pivot_is_named(wrong):
    _, band = random_hessian(3, 6, np.random.default_rng(0))
    band[4, 1, 1] = wrong
    assert small_band.factor(small_band._kernels(3), band, 0) == 4
