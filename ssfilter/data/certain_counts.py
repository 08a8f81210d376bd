"""Counts of 0 that could have been nothing else, because their exposure or their number of trials is 0.

Their probability is 1 whatever the states and the parameters, so they are no observations at all. A Kalman
filter would divide by their variance of 0, and a residual would be mere noise.
"""

import contextlib
from functools import cache

import numpy as np

from ssfilter.compiler.tape import Tape
from ssfilter.compiler.trace import Trace
from ssfilter.errors import InputError
from ssfilter.model.distributions.base import mean_and_cov
from ssfilter.model.traced import numpy_function


def _known_values(trace: Trace, tape: Tape, root: int, rows: np.ndarray) -> np.ndarray:
    """An expression in each row where the covariates alone decide it, as they do 0 times x. Else NaN."""
    values: dict[int, np.ndarray] = {}
    # A power of the exposure that starts above 0 must stay there, for those counts to be possible at all.
    positive = set()
    for at in tape.reachable([root]):
        op, *args = tape.instructions[at]
        if op in ("input", "constant"):
            known = (
                float(args[0]) if op == "constant" else rows[:, args[1]] if args[0] == "column" else np.nan
            )
            values[at] = np.broadcast_to(known, len(rows))
            if args[0] == "parameter" and trace.parameters.values[args[1]] > 0:
                positive.add(at)
            continue
        operands = [values[arg] for arg in args]
        first, last = operands[0], operands[-1]
        if op == "where":
            either = np.where(operands[1] == last, last, np.nan)
            values[at] = np.where(np.isnan(first), either, np.where(first != 0, operands[1], last))
            continue
        value = np.where(np.isnan(operands).any(axis=0), np.nan, numpy_function(op)(*operands))
        # The states and the parameters are unknown, but finite.
        if op == "multiply":
            value = np.where((first == 0) | (last == 0), 0.0, value)
            for factor, other in ((args[0], last), (args[1], first)):
                value = np.where(np.isinf(other) & (factor in positive), other, value)
        elif op == "divide" or (op == "power" and args[1] in positive):
            value = np.where((first == 0) & np.isnan(last), 0.0, value)
        elif op in ("add", "subtract"):
            value = np.where(np.isinf(first) & np.isnan(last), first, value)
            value = np.where(np.isinf(last) & np.isnan(first), last if op == "add" else -last, value)
        values[at] = value
    return values[root]


def without_certain_counts(trace: Trace, rows: np.ndarray) -> np.ndarray:
    """The rows, with NaN for each such count. They are the same array if there is none."""
    result, covariates = rows, cache(lambda: trace.base.tape.inputs_read(trace.likelihood_roots, "column"))
    for observation in trace.observations:
        columns = [trace.columns[name] for name in observation.columns]
        if observation.distribution.support != "count" or not (rows[:, columns] == 0).any():
            continue
        tape = Tape()
        # A distribution without moments is left to the engines that need none.
        with contextlib.suppress(InputError), np.errstate(all="ignore"):
            for column, mean in zip(
                columns, tape.record(mean_and_cov(observation.distribution)[0]), strict=True
            ):
                zeros = np.flatnonzero(rows[:, column] == 0)
                certain = zeros[_known_values(trace, tape, int(mean), rows[zeros]) == 0]
                if certain.size and column not in covariates():
                    result = result.copy()
                    result[certain, column] = np.nan
    return result
