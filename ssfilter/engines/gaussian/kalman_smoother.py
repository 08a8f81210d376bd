"""The Bryson-Frazier form of the Kalman smoother. It inverts no covariance, so any may be singular."""

import numpy as np

from ssfilter.engines.gaussian.kalman_arrays import (
    TIDYING_INTERVAL,
    History,
    LinearLayout,
    clear,
    new_moments,
    step_operations,
    symmetrise,
    transform,
    unpad,
)
from ssfilter.engines.interrupts import check_interrupt
from ssfilter.engines.native import jit
from ssfilter.engines.simd import add_multiple, dot, subtract_rows


@jit
def smooth(seen: np.ndarray, at: LinearLayout, history: History) -> np.ndarray:
    """Each step's information N and score r, side by side as the history's covariance and mean are.

    They are the negative Hessian and the gradient, by the filtered mean, of the log density of the later
    observations. The smoothed mean is the filtered one plus P r, and the smoothed covariance is P - P N P.
    """
    steps, n, terms = seen.shape[0], history.cross.shape[2], history.innovation.shape[2]
    result, both = np.empty((steps, n, n + terms)), new_moments(n, terms)
    height, width = both.shape
    work, square = np.zeros((height, width)), np.zeros((height, height))
    product, cross = np.zeros(width), np.zeros(height)
    columns, operations = at.design_columns, 0.0
    for t in range(steps - 1, -1, -1):
        operations = check_interrupt(operations + step_operations(n, seen))
        if t % TIDYING_INTERVAL == 0:
            symmetrise(both, n)
        unpad(both, result[t])
        for m in range(seen.shape[1] - 1, -1, -1):
            if not seen[t, m]:
                continue
            entries, inverse = range(at.design_starts[m], at.design_starts[m + 1]), 1 / history.variance[t, m]
            for i in range(n):
                cross[i] = history.cross[t, m, i]
            clear(product)
            subtract_rows(product, cross, both)
            for c in range(terms):
                product[height + c] += history.innovation[t, m, c]
            weight = 0.5 * (1 - dot(cross, product) * inverse)
            for k in entries:
                product[columns[k]] += weight * history.linearisation[t, at.design + k]
            for k in entries:
                entry = history.linearisation[t, at.design + k] * inverse
                add_multiple(both[columns[k]], entry, product)
                for i in range(n):
                    both[i, columns[k]] += entry * product[i]
        transform(history.linearisation[t, at.transition :], at.backward_plan, both, square, work)
        both, work = work, both
    return result
