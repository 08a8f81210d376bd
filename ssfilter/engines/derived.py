"""A model's derived quantities along a path of the states, with their derivatives."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ssfilter.compiler.definitions.derived import derived_quantities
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
    data = problem.rows.T.copy()
    if problem.trace.across:
        data[EFFECT_COLUMN] = path[:, -1]
    kernel = problem.kernel(derived_quantities)
    output = kernel(parameters=values, row=data, state=path.T[: problem.size])
    rows, columns = kernel.patterns["jacobian"]
    elements = path.shape[1]
    for k, value in enumerate(output["value"]):
        jacobian = np.zeros((problem.steps, elements + values.size))
        jacobian[:, columns[rows == k]] = output["jacobian"][rows == k].T
        yield LinearisedQuantity(value, jacobian[:, :elements], jacobian[:, elements:])


def derived_draws(problem: Problem, values: np.ndarray, draws: np.ndarray, steps: slice) -> np.ndarray:
    """The derived quantities for these steps of `States.draws`, by quantity, step and draw."""
    states = draws[steps].transpose(1, 0, 2)
    columns = list(problem.rows[steps].T[:, :, None])
    if problem.trace.across:
        columns[EFFECT_COLUMN] = states[-1]
    given = {"parameter": values, "column": columns, "observed": columns, "state": states}
    return problem.trace.base.evaluate("derived", given, *states.shape[1:])
