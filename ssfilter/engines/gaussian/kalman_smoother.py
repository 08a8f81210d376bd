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
from ssfilter.engines.native import jit, jit_without_allocation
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


@jit_without_allocation
def _fill_changes(
    seen: np.ndarray,
    at: LinearLayout,
    history: History,
    coefficients: np.ndarray,
    changes: np.ndarray,
    score: np.ndarray,
    earlier: np.ndarray,
) -> None:
    steps, n, terms = seen.shape[0], history.cross.shape[2], coefficients.shape[1]
    operations = 0.0
    for t in range(steps - 1, -1, -1):
        operations = check_interrupt(operations + n * (n + terms))
        out = history.linearisation[t]
        for c in range(terms):  # so a row of the moments, times this, is the filtered mean plus P r
            score[n + c] = coefficients[min(t, len(coefficients) - 1), c]
        for i in range(n):
            total = 0.0
            for j in range(n + terms):
                total += history.moments[t, i, j] * score[j]
            changes[t, i], earlier[i] = total, 0.0
        for m in range(seen.shape[1] - 1, -1, -1):
            if not seen[t, m]:
                continue
            total = 0.0
            for c in range(terms):
                total += history.innovation[t, m, c] * score[n + c]
            for i in range(n):
                total -= history.cross[t, m, i] * score[i]
            for k in range(at.design_starts[m], at.design_starts[m + 1]):
                score[at.design_columns[k]] += out[at.design + k] * total / history.variance[t, m]
        for k in range(at.transition_pattern.shape[1]):
            earlier[at.transition_pattern[1, k]] += (
                out[at.transition + k] * score[at.transition_pattern[0, k]]
            )
        for i in range(n):
            score[i] = earlier[i]


def smoothed_changes(
    seen: np.ndarray, at: LinearLayout, history: History, coefficients: np.ndarray
) -> np.ndarray:
    """Only the smoothed means less the predicted ones, at the δ of `DiffuseShift.by_row`. That needs no N."""
    changes = np.empty(history.previous.shape)
    n = history.previous.shape[1]
    _fill_changes(seen, at, history, coefficients, changes, np.zeros(n + coefficients.shape[1]), np.zeros(n))
    return changes
