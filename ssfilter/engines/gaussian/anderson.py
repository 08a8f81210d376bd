"""A fixed-point iteration with Anderson acceleration, which also tames one that would oscillate."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_MOST_PASSES = 300
# How many earlier passes are mixed, and the size of step from which none are, since they would mislead.
_MEMORY, _FAR_STEP = 8, 10
# A move is accepted, whatever its merit, if the step that it leaves is shorter than this.
_SHORT_STEP = 1e-2
_SHORTEST_LENGTH = 1e-9
# Steps that have stopped shrinking are accepted up to this many times the tolerance: they are rounding.
_STALLED_TOLERANCES = 1e4


class Pass(NamedTuple):
    """What one pass of the iteration gives at a point."""

    #: A number that should fall. It is not finite where the pass failed.
    merit: float
    #: What the plain iteration would subtract from the point.
    step: np.ndarray
    #: The step times these is free of units, and the norm of that product is its size.
    weights: np.ndarray


def fixed_point(
    one_pass: Callable[[np.ndarray], Pass], point: np.ndarray, tolerance: float
) -> np.ndarray | None:
    """A point at which the step's size is below the tolerance, or None. The last pass is made at that point.

    Each move is the plain step, corrected by the combination of recent moves that best cancels that step. A
    move that lowers neither the merit nor the step's size is tried again, plain and half as long.
    """
    current = one_pass(point)
    moves: list[np.ndarray] = []
    step_changes: list[np.ndarray] = []
    length = 1.0
    last_size = math.inf
    for _ in range(_MOST_PASSES):
        merit, step, weights = current
        size = float(np.linalg.norm(step * weights))
        if not math.isfinite(merit + size) or length < _SHORTEST_LENGTH:
            return None
        has_stalled = 0.9 * last_size < size < _STALLED_TOLERANCES * tolerance
        if length == 1 and (size < tolerance or has_stalled):
            return point
        move = -length * step
        if moves:
            past = (np.array(step_changes) * weights).reshape(len(step_changes), -1)
            shares = np.linalg.lstsq(past @ past.T, past @ (step * weights).ravel(), rcond=1e-13)[0]
            move -= np.tensordot(shares, np.array(moves) - np.array(step_changes), 1)
        trial = one_pass(point + move)
        trial_size = np.linalg.norm(trial.step * weights)
        if math.isfinite(trial.merit) and (trial.merit < merit or trial_size < max(size, _SHORT_STEP)):
            keep = _MEMORY if trial_size < _FAR_STEP else 0
            moves = [move, *moves][:keep]
            step_changes = [trial.step - step, *step_changes][:keep]
            point, current = point + move, trial
            length = 1.0
            last_size = size
        else:
            moves, step_changes = [], []
            length /= 2
            last_size = math.inf
    return None
