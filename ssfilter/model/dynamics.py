"""Small calculations that transitions often need. They work on traced numbers and on plain ones."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ssfilter.errors import InputError
from ssfilter.model.traced import Traced, as_array, fault_where
from ssfilter.tolerances import TYPED_PROBABILITIES

# Stands for the chance of leaving a category that cannot be left. That then gets all the probability.
_NEVER = 1e-40


def runge_kutta(rate: Callable[[Any], Any], x: Any, dt: Any) -> Any:
    """Take one step of the classical fourth-order Runge-Kutta method for dx/dt = rate(x).

    Parameters
    ----------
    rate : callable
        From a state to its rate of change, with as many elements. If that depends on the time, make the time
        an element of the state, with the rate 1.
    x : number or vector
        The state.
    dt : number
        The length of the step.

    Returns
    -------
    number or vector
        The state after the step.

    Examples
    --------
    In a transition: `sf.Simulated(lambda x, dt, draw: sf.runge_kutta(rate, x, dt), x, row.elapsed, 10)`.

    >>> import ssfilter as sf
    >>> round(sf.runge_kutta(lambda x: -x, 1.0, 0.1), 5)
    0.90484
    """
    start = as_array(x)

    def slope(at: Any) -> Any:
        rates = as_array(rate(at.copy() if start.ndim else at[0])).reshape(-1)
        if rates.size != start.size:
            raise InputError(f"rate gives {rates.size} element(s), and the state has {start.size}")
        return rates

    vector = start.reshape(-1)
    first = slope(vector)
    second = slope(vector + 0.5 * dt * first)
    third = slope(vector + 0.5 * dt * second)
    fourth = slope(vector + dt * third)
    end = vector + dt / 6 * (first + 2 * (second + third) + fourth)
    return end if start.ndim else end[0]


def stationary_distribution(matrix: Any) -> Any:
    """Compute the probabilities that a Markov chain's transition matrix leaves unchanged.

    It uses the elimination of Grassmann, Taksar and Heyman (1985). That has no subtraction, so it keeps its
    digits for a chain that seldom moves.

    Parameters
    ----------
    matrix : matrix
        Row i holds the probabilities of moving from category i to each category, and must sum to 1.

    Returns
    -------
    vector
        The long-run share of the time in each category. If the chain has parts that never reach each other,
        it is one of many such vectors.

    Examples
    --------
    >>> import ssfilter as sf
    >>> [round(share, 6) for share in sf.stationary_distribution([[0.9, 0.1], [0.3, 0.7]])]
    [0.75, 0.25]
    """
    moves = as_array(matrix)
    if moves.ndim != 2 or moves.shape[0] != moves.shape[1]:
        raise InputError(f"a transition matrix is square, and this has shape {moves.shape}")
    size, is_wrong = len(moves), sum((abs(moves.sum(axis=1) - 1) > TYPED_PROBABILITIES).tolist())
    cause = "the rows of the transition matrix do not sum to 1. Transpose it, if its columns do"
    if type(is_wrong) is not Traced and is_wrong:
        raise InputError(cause)
    for last in range(size - 1, 0, -1):  # fold the last category into the moves between the others
        moves[:last, last] = moves[:last, last] / (sum(moves[last, :last].tolist()) + _NEVER)
        moves[:last, :last] = moves[:last, :last] + np.outer(moves[:last, last], moves[last, :last])
    weights: list[Any] = [1.0]
    for k in range(1, size):
        weights.append(sum(weight * move for weight, move in zip(weights, moves[:k, k], strict=True)))
    return fault_where(is_wrong, cause, as_array(weights) / sum(weights))
