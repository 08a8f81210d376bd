"""One path of the states, run forward from given noise."""

import numpy as np

from ssfilter.compiler.kernels import stride_for
from ssfilter.engines.native import call_kernel, jit
from ssfilter.engines.protocol import Problem


@jit
def _run(
    kernels: tuple[int, int], values: np.ndarray, rows: np.ndarray, path: np.ndarray, stride: int
) -> None:
    steps, n = path.shape
    previous, noise, out = np.zeros((n, stride)), np.zeros((n, stride)), np.zeros((n + 1, stride))
    for t in range(steps):
        for i in range(n):
            noise[i, 0] = path[t, i]
        call_kernel(kernels[min(t, 1)], 1, stride, values, rows[t], previous, noise, values, out)
        for i in range(n):
            path[t, i] = previous[i, 0] = out[i, 0]


def draw_kernels(problem: Problem) -> tuple[int, int]:
    return problem.kernel("first_draw").address, problem.kernel("next_draw").address


def run_forward(problem: Problem, values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """`noise` is standard normal, except that a diffuse element's first entry is its value."""
    path = np.array(noise, dtype=float, order="C")
    _run(draw_kernels(problem), values, problem.rows, path, stride_for(1))
    return path
