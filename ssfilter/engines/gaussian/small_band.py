"""The banded Cholesky factor, its solve and its inverse, with the loops unrolled where that is quicker."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ssfilter.compiler.kernels import common_kernel
from ssfilter.compiler.latent import Layout
from ssfilter.compiler.unrolled_band import unrolled_steps
from ssfilter.engines.gaussian import banded
from ssfilter.engines.interrupts import check_interrupt
from ssfilter.engines.kernel_calls import kernel_caller
from ssfilter.engines.native import jit, jit_without_allocation

# With more variables than this, compiling the kernels would take longer than they save in a fit.
_MOST_VARIABLES = 20

_call_step = kernel_caller(*unrolled_steps(2))


class BandKernels(NamedTuple):
    """The kernels' addresses. They are 0 where the general loops must serve."""

    factor: int = 0
    solve_lower: int = 0
    solve_upper: int = 0
    invert: int = 0


@cache
def _kernels(variables: int) -> BandKernels:
    return BandKernels(*(common_kernel(one).bind({}, []).address for one in unrolled_steps(variables)))


def band_kernels(layout: Layout) -> BandKernels:
    is_small = not layout.mapped and 2 <= layout.variables <= _MOST_VARIABLES
    return _kernels(layout.variables) if is_small else BandKernels()


@jit_without_allocation
def _factor(address: int, band: np.ndarray, zeros: np.ndarray, is_positive: np.ndarray) -> int:
    operations = 0.0
    for b in range(len(band)):
        operations = check_interrupt(operations + 10 * zeros.size)
        before = band[b - 1, 0] if b else zeros
        _call_step(address, 1, 1, block=band[b, 0], other=before, out=is_positive)
        if not is_positive[0]:
            return b
    return -1


@jit
def factor(kernels: BandKernels, band: np.ndarray, k: int) -> int:
    if not kernels.factor:
        return banded.factor(band, k)
    return _factor(kernels.factor, band, np.zeros(band.shape[1] * band.shape[2]), np.empty(1))


@jit_without_allocation
def _solve(kernels: BandKernels, band: np.ndarray, path: np.ndarray, zeros: np.ndarray) -> None:
    """The first step is coupled to none before it, so the zeros that stand for that one stay zeros."""
    last = len(path) - 1
    for t in range(last, -1, -1):
        before = path[t - 1] if t else zeros
        _call_step(kernels.solve_lower, 1, 1, block=band[last - t, 0], other=before, out=path[t])
    for t in range(last + 1):
        before = path[t - 1] if t else zeros
        _call_step(kernels.solve_upper, 1, 1, block=band[last - t, 0], other=before, out=path[t])


@jit
def solve(kernels: BandKernels, band: np.ndarray, k: int, path: np.ndarray) -> None:
    if kernels.factor:
        _solve(kernels, band, path, np.zeros(path.shape[1]))
    else:
        banded.solve(band, k, path)


@jit_without_allocation
def _invert(address: int, band: np.ndarray, inverse: np.ndarray, zeros: np.ndarray) -> None:
    operations = 0.0
    for b in range(len(band) - 1, -1, -1):
        operations = check_interrupt(operations + 10 * zeros.size)
        before = inverse[b + 1, 0] if b + 1 < len(band) else zeros
        _call_step(address, 1, 1, block=band[b, 0], other=before, out=inverse[b, 0])


def invert(kernels: BandKernels, band: np.ndarray, k: int, inverse: np.ndarray) -> None:
    if kernels.invert:
        _invert(kernels.invert, band, inverse, np.zeros(band[0].size))
    else:
        banded.invert(band, k, inverse)
