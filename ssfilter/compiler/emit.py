"""Turn a kernel's definition into LLVM code: a loop over lanes.

    void kernel(count, stride, a pointer for each described input, out)

A per-lane input, and `out`, hold one row of `stride` numbers for each quantity, with a column for each of the
`count` lanes. The loop runs past `count` to the end of a vector. Whatever depends on shared inputs alone is
computed once, before the loop. A kernel with no per-lane input has no loop, and its output is contiguous.
"""

from typing import NamedTuple

import casadi as ca

from ssfilter.compiler.description import Definition, KernelDescription
from ssfilter.compiler.emitter import Emitter
from ssfilter.compiler.split_emitter import SplitEmitter
from ssfilter.compiler.symbolic import UNIT

# In a loop of fewer instructions than this, each waits for the last, so several vectors go side by side.
_SHORT_BODY, _SHORT_BODY_LANES = 200, 16
# LLVM's time grows with the square of a function's length, and from about here on it is minutes.
_LONGEST_WHOLE = 30_000
# A kernel that is not hot is split sooner, since it could not repay the time that optimising it takes.
_LONGEST_WHOLE_IF_COLD = 8000
# A kernel that is not hot, and whose number of lines is in this range, is left unoptimised. It then compiles
# in a third of the time, and takes half as long again to run. Shorter code is quick to optimise; and longer
# code must be, or be split, since unoptimised it takes up to 64 bytes of stack for each line.
_UNOPTIMISED_LINES = range(800, 16_000)


class Emitted(NamedTuple):
    code: str
    #: In nanoseconds for a lane.
    cost: float
    should_optimise: bool


def emit(description: KernelDescription, definition: Definition, width: int) -> Emitted:
    """A vector register holds `width` numbers."""
    inputs = [definition.inputs[one.name] for one in description.inputs]
    output = ca.vertcat(*(definition.output_column(one.name) for one in description.outputs))
    is_per_lane = [one.is_per_lane for one in description.inputs]
    function = ca.Function("kernel", [*inputs, UNIT], [ca.densify(output)])
    if function.n_instructions() > (_LONGEST_WHOLE if description.is_hot else _LONGEST_WHOLE_IF_COLD):
        # Looking for common subexpressions would take a third as long again, and remove about a twentieth.
        split = SplitEmitter(function, is_per_lane, width)
        return Emitted(split.module(), split.cost, should_optimise=False)
    function = ca.Function("kernel", [*inputs, UNIT], [ca.densify(ca.cse(output))])
    emitter = Emitter(function, is_per_lane, width)
    if any(is_per_lane) and function.n_instructions() - emitter.shared_operations < _SHORT_BODY:
        emitter = Emitter(function, is_per_lane, _SHORT_BODY_LANES)
    code = emitter.module()
    return Emitted(code, emitter.cost, description.is_hot or code.count("\n") not in _UNOPTIMISED_LINES)
