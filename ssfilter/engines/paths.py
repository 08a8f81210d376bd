"""One path of the states, run forward from given noise."""

import numpy as np

from ssfilter.compiler.kernels import stride_for
from ssfilter.engines.native import call_kernel, jit
from ssfilter.engines.problem import Problem


@jit
def _run(
    kernels: tuple[int, int], values: np.ndarray, rows: np.ndarray, noises: np.ndarray, path: np.ndarray,
    stride: int,
) -> None:  # fmt: skip
    steps, n = path.shape
    previous, noise, out = (
        np.zeros((n, stride)),
        np.zeros((noises.shape[1], stride)),
        np.zeros((n + 1, stride)),
    )
    for t in range(steps):
        for i in range(noises.shape[1]):
            noise[i, 0] = noises[t, i]
        call_kernel(kernels[0 if rows[t, 0] else 1], 1, stride, values, rows[t], previous, noise, values, out)
        for i in range(n):
            path[t, i] = previous[i, 0] = out[i, 0]


def draw_kernels(problem: Problem) -> tuple[int, int]:
    return problem.kernel("first_draw").address, problem.kernel("next_draw").address


def run_forward(problem: Problem, values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """`noise` is standard normal, except that at a first row a diffuse element's entry is its value."""
    path = np.empty((problem.steps, problem.size))
    _run(draw_kernels(problem), values, problem.rows, np.ascontiguousarray(noise), path, stride_for(1))
    return path
