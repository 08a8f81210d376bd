"""The Bryson-Frazier form of the Kalman smoother. It inverts no covariance, so any may be singular."""

import numpy as np

from ssfilter.engines.gaussian.kalman_arrays import (
    History,
    LinearLayout,
    copy_matrix,
    sandwich,
    step_operations,
    transform,
)
from ssfilter.engines.interrupts import check_interrupt
from ssfilter.engines.native import jit


@jit
def smooth(
    seen: np.ndarray, at: LinearLayout, history: History, scores: np.ndarray, informations: np.ndarray
) -> None:
    """Fill each step's score r and information N, which are shaped as the history's means and covariances.

    They are the gradient and the negative Hessian, by the filtered mean, of the log density of the later
    observations. The smoothed mean is the filtered one plus r P, and the smoothed covariance is P - P N P.
    """
    terms, n = history.mean.shape[1:]
    score, information = np.zeros((terms, n)), np.zeros((n, n))
    work, product = np.zeros((n, n)), np.zeros(n)
    operations = 0.0
    for t in range(seen.shape[0] - 1, -1, -1):
        operations = check_interrupt(operations + step_operations(n, seen))
        out = history.linearisation[t]
        copy_matrix(score, scores[t])
        copy_matrix(information, informations[t])
        for m in range(seen.shape[1] - 1, -1, -1):
            if not seen[t, m]:
                continue
            e, u = history.innovation[t, m], history.cross[t, m]
            inverse = 1 / history.variance[t, m]
            entries = range(at.design_starts[m], at.design_starts[m + 1])
            for c in range(terms):
                smoothed_innovation = e[c]
                for i in range(n):
                    smoothed_innovation -= u[i] * score[c, i]
                for k in entries:
                    score[c, at.design_columns[k]] += out[at.design + k] * smoothed_innovation * inverse
            weight = inverse
            for i in range(n):
                total = 0.0
                for j in range(n):
                    total += information[i, j] * u[j]
                product[i] = total * inverse
                weight += product[i] * u[i] * inverse
            for k in entries:
                product[at.design_columns[k]] -= 0.5 * weight * out[at.design + k]
            for k in entries:
                for j in range(n):
                    information[at.design_columns[k], j] -= out[at.design + k] * product[j]
                    information[j, at.design_columns[k]] -= out[at.design + k] * product[j]
        transform(score.copy(), score, out[at.transition :], at.transition_columns, at.transition_rows)
        sandwich(information, work, out[at.transition :], at.transition_columns, at.transition_rows)
