"""Drawing the states forward in time: the kernels for it, and one path from given noise."""

from typing import NamedTuple

import numpy as np

from ssfilter.compiler.definitions.draws import (
    first_draw,
    next_draw,
    perturbed_first_draw,
    perturbed_next_draw,
)
from ssfilter.compiler.kernels import stride_for
from ssfilter.compiler.trace import FIRST_ROW_COLUMN
from ssfilter.engines.kernel_calls import kernel_caller
from ssfilter.engines.native import jit, jit_without_allocation
from ssfilter.engines.problem import Problem
from ssfilter.engines.simulator import (
    Simulator,
    bind_simulator,
    fault_error,
    first_fault,
    simulate,
    simulator_work,
)

call_draw = kernel_caller(first_draw, next_draw)
_call_perturbed_draw = kernel_caller(perturbed_first_draw, perturbed_next_draw)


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
    #: For a state with counts or sub-steps, what draws it in place of the two kernels.
    simulator: Simulator | None = None


#: Stands for the kernels of a model that cannot be drawn from.
NO_DRAWS = DrawKernels(first=0, later=0, noises=0, output_size=1, state=0, log_density=0)


def bind_draws(problem: Problem, is_perturbed: bool = False) -> DrawKernels:
    """Raises `EngineError` if the states cannot be drawn. Perturbed lanes have their own parameters."""
    size, noises = problem.size, problem.trace.noises
    if problem.trace.processes:
        return DrawKernels(0, 0, noises, size + 1, 0, size, bind_simulator(problem, is_perturbed))
    first, later = (perturbed_first_draw, perturbed_next_draw) if is_perturbed else (first_draw, next_draw)
    passes, reads = {"previous": size, "noise": noises}, ("state", "log_density")
    at_first, after = problem.bind(first, passes, reads), problem.bind(later, passes, reads)
    assert at_first.slices == after.slices
    offsets = after.offsets
    return DrawKernels(
        at_first.address, after.address, noises, after.output_size, offsets["state"], offsets["log_density"]
    )


def draw_work(problem: Problem) -> float:
    """The work of drawing and weighing one particle at one row."""
    return simulator_work(problem) if problem.trace.processes else problem.kernel(next_draw).cost


def check_faults(problem: Problem, kernels: DrawKernels) -> None:
    """Raise `ModelFault` if any particle has met one since the last check."""
    if kernels.simulator and (met := first_fault(problem, kernels.simulator)):
        raise fault_error(met[1], problem.place(met[0]))


@jit_without_allocation
def draw_step(
    kernels: DrawKernels,
    simulator: Simulator | None,
    t: int,
    count: int,
    stride: int,
    values: np.ndarray,
    row: np.ndarray,
    previous: np.ndarray,
    noise: np.ndarray,
    out: np.ndarray,
) -> None:
    """Draw row t's state in each lane, and weigh it. `values` is a matrix if the lanes are perturbed.

    `simulator` is that of the `kernels`. As an argument of its own, it lets Numba skip compiling it if it is
    None.
    """
    is_first = row[FIRST_ROW_COLUMN] != 0
    if simulator is not None:
        simulate(
            simulator.first if is_first else simulator.later, t, count, values, row, previous, noise, out
        )
        return
    kernel = kernels.first if is_first else kernels.later
    if values.ndim == 1:
        call_draw(kernel, count, stride, parameters=values, row=row, previous=previous, noise=noise, out=out)
    else:
        _call_perturbed_draw(
            kernel, count, stride, parameters=values, row=row, previous=previous, noise=noise, out=out
        )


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
        draw_step(kernels, kernels.simulator, t, 1, stride, values, rows[t], previous, noise, out)
        for i in range(n):
            path[t, i] = previous[i, 0] = out[kernels.state + i, 0]


def run_forward(problem: Problem, values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The path of the states, by step and element, that the model takes with this noise.

    `noise` has the shape (steps, `Trace.noises`). It is standard normal, except that at a group's first row
    the entries at `Trace.diffuse_noises` are the values of the diffuse elements.
    """
    path = np.empty((problem.steps, problem.size))
    rows = problem.rows_at(values)
    kernels = bind_draws(problem)
    _fill_path(kernels, values, rows, np.ascontiguousarray(noise), path, stride_for(1))
    check_faults(problem, kernels)
    return path
