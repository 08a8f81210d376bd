"""Drawing a state that has counts or sub-steps, by running the program of `compiler.simulator_program`."""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.compiler.definitions.simulator import simulator_stage
from ssfilter.compiler.kernels import stride_for
from ssfilter.compiler.simulator_program import CARRY, RUN, programs
from ssfilter.compiler.source import place
from ssfilter.compiler.views import view
from ssfilter.engines.count_samplers import (
    LANES,
    POSITIONS,
    SCRATCH,
    fill_binomial,
    fill_log_gamma,
    fill_poisson,
)
from ssfilter.engines.kernel_calls import kernel_caller
from ssfilter.engines.native import jit, jit_without_allocation
from ssfilter.engines.problem import Problem
from ssfilter.engines.sampling.random_numbers import normals_from, splitmix, uniforms_from
from ssfilter.errors import ModelFault
from ssfilter.limits import SUB_STEPS
from ssfilter.model.distributions.sampling import Sampler
from ssfilter.model.faults import Fault

_NORMAL, _UNIFORM, _POISSON, _BINOMIAL, _LOG_GAMMA = map(int, Sampler)
# In nanoseconds for a lane, by sampler; see `Evaluation.work`.
_SAMPLER_WORK = (2.0, 1.0, 9.0, 9.0, 45.0)
_STRIDE = stride_for(LANES)
_NO_STEP = np.iinfo(np.int64).max

_call_stage = kernel_caller(simulator_stage(0, 0, False))
_call_perturbed_stage = kernel_caller(simulator_stage(0, 0, True))


class BoundProgram(NamedTuple):
    #: A row for each, with the address of a stage in place of its number.
    instructions: np.ndarray
    loop_start: int
    loop_stop: int
    #: The first row of the outputs, and the number of all the rows.
    outputs: int
    rows: int
    #: For each of the program's faults, the first step at which a particle has met it.
    fault_steps: np.ndarray


class Simulator(NamedTuple):
    first: BoundProgram
    later: BoundProgram


def _bind(problem: Problem, method: int, is_perturbed: bool) -> BoundProgram:
    program = programs(problem.trace)[method]
    instructions = np.array(program.instructions, dtype=np.int64)
    for instruction in instructions:
        if instruction[0] == RUN:
            stage = simulator_stage(method, int(instruction[1]), is_perturbed)
            instruction[1] = problem.bind(stage, {"work": program.outputs}, reads=["values"]).address
    rows = program.outputs + max(stage.size for stage in program.stages)
    fault_steps = np.full(len(program.faults), _NO_STEP)
    return BoundProgram(
        instructions, program.loop.start, program.loop.stop, program.outputs, rows, fault_steps
    )


def bind_simulator(problem: Problem, is_perturbed: bool) -> Simulator:
    """Raises `EngineError` if a distribution cannot be drawn from."""
    view(problem.trace, "simulator")
    return Simulator(_bind(problem, 0, is_perturbed), _bind(problem, 1, is_perturbed))


def simulator_work(problem: Problem) -> float:
    """The mean work for one particle at one row."""
    program = programs(problem.trace)[1]
    each = [
        problem.kernel(simulator_stage(1, a, False)).cost
        if op == RUN
        else 0.5
        if op == CARRY
        else _SAMPLER_WORK[op]
        for op, a, _ in program.instructions
    ]
    return sum(each) + (problem.sub_step_counts.mean() - 1) * sum(each[program.loop])


def fault_error(fault: Fault, where: str) -> ModelFault:
    """`where` names the row."""
    return ModelFault(f"{place(*fault.line)}: at {where}, {fault.text}.")


def first_fault(problem: Problem, simulator: Simulator) -> tuple[int, Fault] | None:
    """The step of the earliest fault that any particle has met since the last call, and that fault."""
    met = []
    for program, bound in zip(programs(problem.trace), simulator, strict=True):
        met += [
            pair
            for pair in zip(bound.fault_steps.tolist(), program.faults, strict=True)
            if pair[0] != _NO_STEP
        ]
        bound.fault_steps[:] = _NO_STEP
    return min(met, default=None)


@jit_without_allocation
def _execute(
    program: BoundProgram,
    instructions: np.ndarray,
    parameters: np.ndarray,
    row: np.ndarray,
    work: np.ndarray,
    scratch: np.ndarray,
    count: int,
    position: np.uint64,
) -> np.uint64:
    """Run some of the instructions. Returns the next unused position of the random stream."""
    out = work[program.outputs :]
    for k in range(instructions.shape[0]):
        op, a, b = instructions[k, 0], instructions[k, 1], instructions[k, 2]
        if op == RUN:
            if parameters.ndim == 1:
                _call_stage(a, count, _STRIDE, parameters=parameters, row=row, work=work, out=out)
            else:
                _call_perturbed_stage(a, count, _STRIDE, parameters=parameters, row=row, work=work, out=out)
        elif op == CARRY:
            _copy(out, work[a:], b, 0, 0, count)
        else:
            target = work[b, :count]
            if op == _NORMAL:
                normals_from(position, target)
            elif op == _UNIFORM:
                uniforms_from(position, target)
            elif op == _POISSON:
                fill_poisson(position, work[a], work[a + 1], target, scratch)
            elif op == _BINOMIAL:
                fill_binomial(position, work[a], work[a + 1], work[a + 2], target, scratch)
            else:
                fill_log_gamma(position, work[a], target)
            position += np.uint64(POSITIONS)
    return position


@jit_without_allocation
def _copy(source: np.ndarray, target: np.ndarray, rows: int, start: int, to: int, count: int) -> None:
    """`count` columns of the first rows, from the column `start` to the column `to`."""
    for i in range(rows):
        source_row, target_row = source[i, start:], target[i, to:]
        for j in range(count):
            target_row[j] = source_row[j]


def _simulate(
    program: BoundProgram,
    t: int,
    count: int,
    parameters: np.ndarray,
    row: np.ndarray,
    previous: np.ndarray,
    noise: np.ndarray,
    out: np.ndarray,
) -> None:
    """As a draw kernel: the state, and then the log density of the observations. `t` is for faults.

    The last of the noises only seeds the random numbers.
    """
    size, noises = previous.shape[0], noise.shape[0]
    work, scratch = np.zeros((program.rows, _STRIDE)), np.empty(SCRATCH)
    own = parameters if parameters.ndim == 1 else np.zeros((parameters.shape[0], _STRIDE))
    instructions = program.instructions
    before = instructions[: program.loop_start]
    loop = instructions[program.loop_start : program.loop_stop]
    after = instructions[program.loop_stop :]
    for start in range(0, count, LANES):
        lanes = min(LANES, count - start)
        _copy(previous, work, size, start, 0, lanes)
        _copy(noise, work[size:], noises, start, 0, lanes)
        if parameters.ndim == 2:
            _copy(parameters, own, parameters.shape[0], start, 0, lanes)
        position = splitmix(np.float64(noise[noises - 1, start]).view(np.uint64))
        if loop.size:
            position = _execute(program, before, own, row, work, scratch, lanes, position)
            steps = work[program.outputs + before[-1, 2], 0]
            for _ in range(max(int(steps), 1) if 0 <= steps <= SUB_STEPS else 0):
                position = _execute(program, loop, own, row, work, scratch, lanes, position)
        _execute(program, after, own, row, work, scratch, lanes, position)
        _copy(work[program.outputs :], out, size + 1, 0, start, lanes)
        faults = work[program.outputs + size + 1]
        for j in range(lanes):
            if faults[j] > 0:
                out[size, start + j] = math.nan
                number = int(faults[j]) - 1
                program.fault_steps[number] = min(program.fault_steps[number], t)


# It allocates, even where its caller does not.
simulate = jit(_simulate, _nrt=True)
