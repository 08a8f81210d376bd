"""The conditions that decide whether one row of data is acceptable, whatever the state.

The checks that explain a bad row are slow. Two rows that meet just the same conditions pass or fail them
together, so a filter that takes rows one at a time need only check the first of each kind.
"""

import numpy as np

from ssfilter.compiler.branch_conditions import find_needs
from ssfilter.compiler.tape import View, inputs
from ssfilter.compiler.trace import FIRST, Trace
from ssfilter.model.distributions.base import SUPPORTS
from ssfilter.tolerances import LARGEST_ANGLE

_KNOWN_INPUTS = {"column", "observed", "parameter"}


def row_conditions(trace: Trace) -> View:
    """A view whose one output is "conditions"."""
    tape, row = trace.base.tape.copy(), inputs("column", len(trace.columns))
    of_values = [FIRST, *np.isnan(row), *np.isinf(row)]
    of_values += [abs(row[trace.columns[name]]) > LARGEST_ANGLE for name in trace.angles]
    for observation in trace.observations:
        contains = SUPPORTS[observation.distribution.support].contains
        of_values += [contains(row[trace.columns[name]]) for name in observation.columns]
    needs = find_needs(tape, trace.likelihood_roots.flat, follows=lambda step, _: step[0] != "isnan")
    of_model = {
        condition
        for at, alternatives in needs.items()
        if tape.instructions[at][:2] == ("input", "column")
        for alternative in alternatives
        for condition, _ in alternative
    }
    faults = [*(x for part in trace.parts for x in part.faults.values()), *(x for _, x in trace.faults)]
    of_model.update(int(at) for conditions in faults for at in conditions.flat)
    kinds = tape.input_kinds(tape.reachable(of_model))
    known = sorted(at for at in of_model if kinds[at] <= _KNOWN_INPUTS)
    return View(tape, {"conditions": np.array([*tape.record(of_values), *known], dtype=np.int64)})
