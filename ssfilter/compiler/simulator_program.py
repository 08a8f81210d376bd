"""The program by which `engines/simulator.py` draws a state that has counts or sub-steps.

A random number's arguments may depend on earlier ones. So the arithmetic is cut into *stages*: kernels that
run between the samplers. All work on one matrix with a column for each particle, whose rows are in turn:

    the previous state | the values of diffuse elements | carried | random numbers | a stage's outputs

What is *carried* from one sub-step to the next is the simulator's state, the number of any fault, and the
number of the sub-step.
"""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ssfilter.compiler.fault_checks import draw_checks, fault_checks, observation_checks
from ssfilter.compiler.process import Piece, Process
from ssfilter.compiler.tape import inputs
from ssfilter.compiler.trace import Trace
from ssfilter.model import calculus
from ssfilter.model.distributions import Diffuse
from ssfilter.model.distributions.sampling import RandomNumbers, Sampler, sample
from ssfilter.model.distributions.simulated import SUB_STEP, Draw
from ssfilter.model.faults import Fault
from ssfilter.model.traced import Traced, as_array

#: An instruction is three numbers. After a `Sampler` come the row of its first argument and that of its
#: result; after RUN, the number of a stage; and after CARRY, the first carried row and how many there are.
RUN, CARRY = len(Sampler), len(Sampler) + 1


@dataclass(frozen=True)
class Program:
    #: Each stage's outputs, in the inputs "parameter", "column", "observed" and "work".
    stages: list[Any]
    instructions: list[tuple[int, int, int]]
    #: The instructions that are repeated for each sub-step. The stage before them gives their number last.
    loop: slice
    #: The row of a stage's first output. The last stage gives the state, the log density and any fault.
    outputs: int
    faults: list[Fault]


class _Writer:
    """Writes the program for one process. Until the end, rows are counted within each part of the matrix."""

    def __init__(self, trace: Trace, process: Process) -> None:
        self.trace, self.process = trace, process
        self.random, self.diffuse_values = RandomNumbers(), iter(inputs("noise", trace.noises))
        self.faults: list[Fault] = []
        self.stages: list[Any] = []
        self.instructions: list[tuple[int, int, int]] = []
        #: By its number, each drawn value in the random numbers; and by its id, each one's fault number.
        self._drawn: dict[int, Any] = {}
        self._fault_of: dict[int, Any] = {}

    def _run(self, *outputs: Any) -> None:
        self.instructions.append((RUN, len(self.stages), 0))
        self.stages.append(np.hstack([as_array(output).ravel() for output in outputs]))

    def _known(self, expressions: Any) -> Any:
        return calculus.with_inputs(expressions, draw=self._drawn)

    def _fault(self, *expressions: Any) -> Any:
        return calculus.fault_number(np.hstack(expressions), self.faults, self._fault_of)

    def _draw(self, draws: list[Draw]) -> None:
        """Write the stages and the samplers that make these draws."""
        made, first = self.random.made, len(self.random.made)
        for distribution, placeholders in draws:
            before = len(made)
            if isinstance(distribution, Diffuse):
                values = as_array([next(self.diffuse_values) for _ in placeholders])
            else:
                values = self._known(sample(distribution, self.random))
            made[before:] = [one._replace(arguments=self._known(one.arguments)) for one in made[before:]]
            fault = self._fault(self._known(draw_checks(distribution)))
            for placeholder, value in zip(placeholders, values, strict=True):
                # A node of its own, so that the fault belongs to this draw alone.
                self._drawn[placeholder.args[1]] = own = Traced("multiply", (value, 1.0))
                self._fault_of[id(own)] = fault
        waiting = set(range(first, len(made)))
        while waiting:
            ready = [
                k
                for k in sorted(waiting)
                if waiting.isdisjoint(calculus.inputs_read(made[k].arguments, "random"))
            ]
            if any(made[k].arguments.size for k in ready):
                self._run(*(made[k].arguments for k in ready))
            offset = 0
            for k in ready:
                self.instructions.append((made[k].sampler, offset, k))
                offset += made[k].arguments.size
            waiting -= set(ready)

    def _sub_steps(self, piece: Piece, fault: Traced) -> slice:
        simulated, size = piece.distribution, piece.distribution.size
        start = simulated.start
        self._run(
            start, self._fault(start, fault_checks(simulated, simulated.faults())), 0.0, simulated.steps
        )
        self.instructions.append((CARRY, 0, size + 2))
        first = len(self.instructions)
        self._draw(piece.draws)
        result = self._known(piece.value)
        self._run(result, calculus.first_nonzero([fault, self._fault(result)]), SUB_STEP + 1)
        self.instructions.append((CARRY, 0, size + 2))
        return slice(first, len(self.instructions))

    def write(self) -> Program:
        trace, simulated = self.trace, self.process.simulated
        size = simulated.distribution.size if simulated else 0
        current, carried_fault = np.split(inputs("current", size + 1), [size])
        loop = self._sub_steps(simulated, carried_fault[0]) if simulated else slice(0, 0)
        others = [piece for piece in self.process.pieces if piece is not simulated]
        self._draw([draw for piece in others for draw in piece.draws])
        state = np.hstack([current if x is simulated else self._known(x.value) for x in self.process.pieces])
        log_density = calculus.with_inputs([trace.observation_log_density()], state=state)
        checks = calculus.with_inputs(observation_checks(trace), state=state)
        faults = [*(carried_fault if simulated else []), self._fault(state, checks)]
        self._run(state, log_density, calculus.first_nonzero(faults))

        noise, carried, random, outputs = np.cumsum(
            [trace.size, trace.noises, size + 2, len(self.random.made)]
        ).tolist()
        work = inputs("work", outputs)
        rows = {"previous": work, "noise": work[noise:], "current": work[carried:], "random": work[random:]}
        stages = [calculus.with_inputs(stage, **rows, sub_step=work[random - 1 :]) for stage in self.stages]
        shifts = {RUN: (0, 0), CARRY: (carried, 0)} | dict.fromkeys(Sampler, (outputs, random))
        instructions = [(op, a + shifts[op][0], b + shifts[op][1]) for op, a, b in self.instructions]
        return Program(stages, instructions, loop, outputs, self.faults)


_programs: WeakKeyDictionary[Trace, list[Program]] = WeakKeyDictionary()


def programs(trace: Trace) -> list[Program]:
    """That of a group's first row, and that of the later rows."""
    if trace not in _programs:
        assert trace.processes is not None
        with np.errstate(all="ignore"):
            _programs[trace] = [_Writer(trace, process).write() for process in trace.processes]
    return _programs[trace]
