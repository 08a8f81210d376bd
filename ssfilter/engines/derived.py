"""A model's derived quantities along a path of the states, with their derivatives."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ssfilter.compiler.trace import EFFECT_COLUMN
from ssfilter.engines.problem import Problem


class LinearisedQuantity(NamedTuple):
    """One derived quantity, or its logarithm if the model says so, with a row for each step."""

    value: np.ndarray
    #: Its derivative by each element of the same step's state.
    by_state: np.ndarray
    #: Its derivative by each parameter, on the natural scale.
    by_parameter: np.ndarray


def linearise_derived(problem: Problem, values: np.ndarray, path: np.ndarray) -> Iterator[LinearisedQuantity]:
    """Each derived quantity in turn. `path` is laid out as `States.mean`."""
    data, elements = problem.rows.T.copy(), path.shape[1]
    if problem.trace.across:
        data[EFFECT_COLUMN] = path[:, -1]
    kernel, count = problem.kernel("derived"), len(problem.trace.derived)
    output = kernel(problem.steps, values, data, path.T, path.T, np.zeros(0))
    rows, columns = kernel.patterns["jacobian_rows"], kernel.patterns["jacobian_columns"]
    for k in range(count):
        jacobian = np.zeros((problem.steps, elements + values.size))
        jacobian[:, columns[rows == k]] = output[count:][rows == k].T
        yield LinearisedQuantity(output[k], jacobian[:, :elements], jacobian[:, elements:])
