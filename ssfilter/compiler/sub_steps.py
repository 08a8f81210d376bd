"""A transition of several sub-steps, rewritten as a transition of one, for data with a row for each sub-step.

The engines that need derivatives or densities then loop over sub-steps as they do over rows. The elements
beside the `Simulated` wait for the last sub-step. If the model reads the state at the row before after a
sub-step has changed it, the state gains a copy of that element.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np

from ssfilter.compiler.process import Piece, Process
from ssfilter.compiler.tape import inputs
from ssfilter.compiler.trace import FIRST_SUB_STEP, LAST_SUB_STEP, SECOND_ROW, SUB_STEP_NUMBER, Trace
from ssfilter.errors import EngineError
from ssfilter.model import calculus
from ssfilter.model.traced import Traced, as_array, where


def sub_step_columns(trace: Trace) -> dict[Hashable, int]:
    """The model's columns, and after them those that say where in a row each sub-step is."""
    columns = dict(trace.columns)
    for key in (SECOND_ROW, FIRST_SUB_STEP, LAST_SUB_STEP, SUB_STEP_NUMBER):
        columns.setdefault(key, len(columns))
    return columns


def _is_same_input(one: Any, other: Traced) -> bool:
    return type(one) is Traced and one.op == "input" and one.args == other.args


class SubStep:
    """One sub-step of a process. For a process with only one, that is the process itself."""

    def __init__(self, trace: Trace, process: Process) -> None:
        self.process = process
        #: The elements that are copied. The copies follow the model's own elements.
        self.copied: list[int] = []
        if not process.has_sub_steps:
            return
        assert process.simulated is not None
        simulated, elements = process.simulated.distribution, process.simulated.elements
        names = list(trace.columns)
        for position in calculus.inputs_read(process.arithmetic, "column"):
            if names[position] in trace.observed:
                raise EngineError(f"a transition with sub-steps reads the observation {names[position]!r}")
        columns = sub_step_columns(trace)
        is_first, self._is_last, number = (
            Traced("input", ("column", columns[key]))
            for key in (FIRST_SUB_STEP, LAST_SUB_STEP, SUB_STEP_NUMBER)
        )
        later = [array.ravel() for array in process.expressions() if array is not simulated.start]
        read = calculus.inputs_read(np.hstack(later), "previous")
        self.copied = sorted(read.intersection(range(trace.size)[elements]))
        self._previous = previous = inputs("previous", trace.size + len(self.copied))
        self._at_row_before = previous[: trace.size].copy()
        for copy, element in enumerate(self.copied, trace.size):
            self._at_row_before[element] = where(is_first, previous[element], previous[copy])
        current = [
            carried if _is_same_input(start, carried) else where(is_first, start, carried)
            for start, carried in zip(simulated.start, previous[elements], strict=True)
        ]
        self._inputs = {"previous": self._at_row_before, "current": current, "sub_step": [number]}

    def rewritten(self, expressions: Any) -> Any:
        """Expressions of the process, in the draws and the state at the sub-step before."""
        if not self.process.has_sub_steps:
            return self.process.in_first_sub_step(expressions)
        return calculus.with_inputs(expressions, **self._inputs)

    def value(self, piece: Piece) -> Any:
        """A piece's elements after the sub-step."""
        value = self.rewritten(piece.value)
        if not self.process.has_sub_steps or piece is self.process.simulated:
            return value
        return where(self._is_last, value, self._previous[piece.elements])

    @property
    def copies(self) -> Any:
        """The copies after the sub-step."""
        return self._at_row_before[self.copied] if self.copied else as_array([])

    @property
    def state(self) -> Any:
        return np.hstack([*map(self.value, self.process.pieces), self.copies])
