"""A Gaussian that is nearer to the path's true distribution than the one at its mode.

Heavy tails make a density much sharper at its peak than where its paths usually lie. The mean Hessian over
those paths describes them better. With it, chains mix faster and a bridge needs fewer of them.
"""

from dataclasses import replace

import numpy as np

from ssfilter.engines.gaussian.banded import factor, solve
from ssfilter.engines.gaussian.laplace import Laplace
from ssfilter.engines.gaussian.path_kernels import assemble, expand, gather
from ssfilter.engines.gaussian.path_search import GaussianPath


def refitted_gaussian(
    laplace: Laplace, values: np.ndarray, gaussian: GaussianPath, paths: np.ndarray
) -> GaussianPath | None:
    """From draws of the true distribution, by draw, step and variable. No element may be mapped.

    None if their mean Hessian is not positive definite. The result's `mode` is only its centre, and its
    `cost` is still that of the true mode: any constant serves, since a bridge measures the rest.
    """
    columns, kernel = laplace.problem.columns_at(values), laplace.kernel
    band, expansion = laplace.new_arrays()
    lanes, mean = np.zeros((paths.shape[2], columns.shape[1])), np.zeros_like(expansion)
    with np.errstate(all="ignore"):  # the lanes beyond the last step hold anything
        for path in np.ascontiguousarray(paths):
            expand(kernel, values, columns, path, lanes, expansion)
            mean += expansion
        mean /= len(paths)
    assemble(mean[kernel.hessian :], laplace.positions, band, 0.0)
    if factor(band, 0) >= 0:
        return None
    # The true mean gradient is zero, so Newton's step by the draws' own removes most of their mean's error.
    step = np.zeros(paths.shape[1:])
    gather(mean, kernel.by_previous, kernel.by_state, step)
    solve(band, 0, step)
    return replace(gaussian, mode=paths.mean(axis=0) - step, band=band)
