"""Drawing the states forward in time: the kernels for it, and one path from given noise."""

from typing import NamedTuple

import numpy as np

from ssfilter.compiler.definitions.draws import first_draw, next_draw
from ssfilter.compiler.description import KernelDescription
from ssfilter.compiler.kernels import stride_for
from ssfilter.compiler.trace import FIRST_ROW_COLUMN
from ssfilter.engines.kernel_calls import kernel_caller
from ssfilter.engines.native import jit
from ssfilter.engines.problem import Problem

call_draw = kernel_caller(first_draw, next_draw)


class DrawKernels(NamedTuple):
    """The addresses of the kernels for a group's first row and for later ones. Their outputs are alike."""

    first: int
    later: int
    #: The number of rows that the input `noise` must have, and that the output must have.
    noises: int
    output_size: int
    #: The offsets of the outputs.
    state: int
    log_density: int


#: Stands for the kernels of a model that cannot be drawn from.
NO_DRAWS = DrawKernels(first=0, later=0, noises=0, output_size=1, state=0, log_density=0)


def bind_draws(
    problem: Problem, first: KernelDescription = first_draw, later: KernelDescription = next_draw
) -> DrawKernels:
    """Raises `EngineError` if the model's states cannot be drawn."""
    passes = {"previous": problem.size, "noise": problem.trace.noises}
    reads = ("state", "log_density")
    at_first, after = problem.bind(first, passes, reads), problem.bind(later, passes, reads)
    assert at_first.slices == after.slices
    return DrawKernels(at_first.address, after.address, passes["noise"], after.output_size, **after.offsets)


@jit
def _fill_path(
    kernels: DrawKernels,
    values: np.ndarray,
    rows: np.ndarray,
    noises: np.ndarray,
    path: np.ndarray,
    stride: int,
) -> None:
    steps, n = path.shape
    previous = np.zeros((n, stride))
    noise = np.zeros((kernels.noises, stride))
    out = np.zeros((kernels.output_size, stride))
    for t in range(steps):
        for i in range(kernels.noises):
            noise[i, 0] = noises[t, i]
        kernel = kernels.first if rows[t, FIRST_ROW_COLUMN] else kernels.later
        call_draw(kernel, 1, stride, parameters=values, row=rows[t], previous=previous, noise=noise, out=out)
        for i in range(n):
            path[t, i] = previous[i, 0] = out[kernels.state + i, 0]


def run_forward(problem: Problem, values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The path of the states, by step and element, that the model takes with this noise.

    `noise` has the shape (steps, `Trace.noises`). It is standard normal, except that at a group's first row
    the entries at `Trace.diffuse_noises` are the values of the diffuse elements.
    """
    path = np.empty((problem.steps, problem.size))
    rows = problem.rows_at(values)
    _fill_path(bind_draws(problem), values, rows, np.ascontiguousarray(noise), path, stride_for(1))
    return path
