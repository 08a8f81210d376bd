"""The Kalman filter's forward pass over many groups, each with a diffuse shift δ of its own.

It leaves one `History` for all their rows, in which nothing leads from one group to the next. The backward
passes then need only know each row's δ.
"""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.engines.gaussian.diffuse_shift import DiffuseShift, integrate_shift
from ssfilter.engines.gaussian.kalman_arrays import FilterInputs, History, LinearLayout, Running, clear
from ssfilter.engines.gaussian.kalman_filter import Scratch, forward_in, new_scratch
from ssfilter.engines.gaussian.kalman_scalar import forward_scalar
from ssfilter.engines.gaussian.unscented_transform import UnscentedTransform
from ssfilter.engines.interrupts import check_interrupt
from ssfilter.engines.native import inlined, jit_without_allocation
from ssfilter.tolerances import FAR_DIFFUSE_GUESS

#: How often a pass may begin again, from a guess of the first state that is nearer to what the data say.
MOST_GUESSES = 3
#: How the pass can end.
FINISHED, BROKE_DOWN, UNDETERMINED, NOT_FOUND = range(4)


class Groups(NamedTuple):
    #: Each group's first row, and then the number of rows.
    starts: np.ndarray
    #: As in `Problem`.
    guess: np.ndarray
    #: Whether `forward_scalar` can take them.
    is_scalar: bool


@inlined
def _forward_group(
    kernel: int,
    unscented: UnscentedTransform | None,
    inputs: FilterInputs,
    at: LinearLayout,
    history: History,
    running: Running,
    scratch: Scratch,
    is_scalar: bool,
    start: int,
    stop: int,
) -> int:
    values, rows, seen, shift_means, first_cov = inputs
    linearisation, previous, moments, innovation, variance, cross, _ = history
    own_inputs = FilterInputs(values, rows[start:stop], seen[start:stop], shift_means, first_cov)
    own_history = History(
        linearisation[start:stop],
        previous[start:stop],
        moments[start:stop],
        innovation[start:stop],
        variance[start:stop],
        cross[start:stop],
        history.first_cov,
    )
    if is_scalar:
        return forward_scalar(kernel, own_inputs, at, own_history, running)
    clear(running.moments)
    clear(running.squares)
    running.log_variances[0] = 0.0
    return forward_in(kernel, unscented, own_inputs, at, own_history, running, scratch)


@jit_without_allocation
def _forward_groups(
    kernel: int,
    unscented: UnscentedTransform | None,
    inputs: FilterInputs,
    at: LinearLayout,
    history: History,
    running: Running,
    scratch: Scratch,
    groups: Groups,
    coefficients: np.ndarray,
    cov: np.ndarray,
    work: np.ndarray,
    guess: np.ndarray,
) -> tuple[int, int, float]:
    (terms, n), loglik, operations = inputs.shift_means.shape, 0.0, 0.0
    for g in range(groups.starts.size - 1):
        start, stop = groups.starts[g], groups.starts[g + 1]
        operations = check_interrupt(operations + (stop - start) * (500 + n * n * n))
        for i in range(n):
            guess[i] = groups.guess[start, i]
        for _ in range(MOST_GUESSES):
            for i in range(n):
                running.state[i] = guess[i]
            failed_at = _forward_group(
                kernel, unscented, inputs, at, history, running, scratch, groups.is_scalar, start, stop
            )
            if failed_at >= 0:
                return BROKE_DOWN, start + failed_at, loglik
            own = integrate_shift(running.squares, coefficients[start], cov[start], work)
            if math.isnan(own):
                return UNDETERMINED, start, loglik
            misfit = 0.0
            for c in range(1, terms):
                misfit -= running.squares[0, c] * coefficients[start, c]
                for i in range(n):
                    guess[i] += coefficients[start, c] * inputs.shift_means[c, i]
            if misfit < FAR_DIFFUSE_GUESS:
                break
        else:
            return NOT_FOUND, start, loglik
        loglik += own - 0.5 * running.log_variances[0]
        for k in range(at.transition, at.noise):
            history.linearisation[start, k] = 0.0
        for t in range(start + 1, stop):
            for c in range(terms):
                coefficients[t, c] = coefficients[start, c]
            for c in range(terms - 1):
                for b in range(terms - 1):
                    cov[t, c, b] = cov[start, c, b]
    running.log_variances[0] = 0.0
    return FINISHED, -1, loglik


def forward_groups(
    kernel: int,
    unscented: UnscentedTransform | None,
    inputs: FilterInputs,
    at: LinearLayout,
    history: History,
    running: Running,
    groups: Groups,
) -> tuple[int, int, DiffuseShift]:
    """As `kalman_filter.forward`. Returns how it ended, at which row, and δ for each row.

    That δ's `partial_loglik` is the whole log-likelihood, and `running.log_variances` is left at 0.
    """
    (terms, n), steps = inputs.shift_means.shape, len(inputs.rows)
    coefficients, cov = np.empty((steps, terms)), np.empty((steps, terms - 1, terms - 1))
    scratch, work = new_scratch(running.moments), np.empty((3, terms - 1, terms - 1))
    ending, row, loglik = _forward_groups(
        kernel, unscented, inputs, at, history, running, scratch, groups, coefficients, cov, work, np.empty(n)
    )
    return ending, row, DiffuseShift(coefficients, cov, loglik)
