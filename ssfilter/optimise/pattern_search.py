"""A pattern search, which uses no derivatives.

It tries a step each way along each axis, and takes any that gains. From the values seen, it rotates and
scales its axes to the log-likelihood's curvature. While the steps are long, the engine's search for the
states may stop early.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from ssfilter import tolerances
from ssfilter.engines.protocol import Engine, Evaluation
from ssfilter.errors import EngineError
from ssfilter.optimise.bfgs import Ascent
from ssfilter.optimise.objective import Iterate, Objective

#: Makes an engine whose search for the states may stop at a given `EngineOptions.inner_tolerance`.
InexactEngine = Callable[[float], Engine]

_MOST_SWEEPS = 3000
# A step of s standard errors can gain about s². The search for the states may fall short by this share of it,
_INNER_SHARE = 1e-2
# and a step is taken only if it gains this share.
_SUFFICIENT_SHARE = 1e-2


class _Search:
    """The state of one search. Its steps are multiples of its axes, which come to be one standard error."""

    def __init__(self, objective: Objective, start: Iterate, inexact: InexactEngine | None) -> None:
        self.objective, self.inexact = objective, inexact
        self.inner_tolerance = math.inf
        self.point, self.here = start.point, start.evaluation
        self.axes = np.diag(0.1 * objective.scale(start.point))
        self.step = 1.0

    def _value(self, move: np.ndarray) -> Evaluation | None:
        try:
            return self.objective.value(self.point + move, self.here)
        except EngineError:
            return None

    def _tighten(self) -> None:
        """Make the search for the states more exact as the steps shrink."""
        needed = _INNER_SHARE * self.step**2
        if self.inexact and needed < 0.5 * self.inner_tolerance:
            self.objective = Objective(self.inexact(needed), self.objective.parameters)
            self.inner_tolerance = needed
            self.here = self._value(0 * self.point) or self.here

    def _try_move(self, move: np.ndarray) -> bool:
        """Take a move if it gains enough, and then double it for as long as that does."""
        has_moved = False
        while abs(move / self.objective.scale(self.point)).max() < 1.5:
            there = self._value(move)
            if there is None or there.loglik < self.here.loglik + _SUFFICIENT_SHARE * self.step**2:
                break
            self.point, self.here = self.point + move, there
            move = 2 * move
            has_moved = True
        return has_moved

    def sweep(self) -> None:
        """Try each axis in turn, then the sum of those moves. Shorten the step if few axes gained."""
        self._tighten()
        before = self.point
        moved = [self._try_move(move) or self._try_move(-move) for move in self.step * self.axes.T]
        if any(moved):
            self._try_move(self.point - before)
        if sum(moved) <= len(moved) / 4:
            self.step /= 2 if any(moved) else 4

    def rotate_axes(self) -> None:
        """Choose axes along which the Hessian, by second differences, is minus the identity."""
        count, distance = len(self.axes), max(self.step, 0.05)

        def gain(direction: np.ndarray) -> float:
            there = self._value(distance * direction)
            return (there.loglik - self.here.loglik) / distance**2 if there else math.nan

        forward = [gain(axis) for axis in self.axes.T]
        hessian = -np.diag([ahead + gain(-axis) for ahead, axis in zip(forward, self.axes.T, strict=True)])
        for i, j in itertools.combinations(range(count), 2):
            hessian[i, j] = hessian[j, i] = forward[i] + forward[j] - gain(self.axes[:, i] + self.axes[:, j])
        if np.isnan(hessian).any():  # the likelihood cannot be computed nearby, so come closer
            self.axes = self.axes / np.where(np.isnan(hessian.diagonal()), 4, 1.5)
            return
        curvatures, rotation = np.linalg.eigh(hessian)
        axes = self.axes @ rotation / np.sqrt(np.maximum(abs(curvatures), 0.01))
        self.axes = axes / np.maximum(1, abs(axes / self.objective.scale(self.point)[:, None]).max(axis=0))


def pattern_search(
    objective: Objective, start: Iterate, inverse: np.ndarray | None, *, inexact: InexactEngine | None
) -> Ascent:
    """An `Optimiser` once `inexact` is given. It makes no use of `inverse`."""
    if not start.point.size:
        return Ascent(start, None)
    search = _Search(objective, start, inexact)
    for sweep in range(_MOST_SWEEPS):
        if search.step < tolerances.PATTERN_LAST_STEP:
            break
        if sweep % max(start.point.size // 2, 3) == 1:
            search.rotate_axes()
        search.sweep()
    end = objective.try_evaluate(search.point, Iterate(search.point, search.here, start.gradient))
    return Ascent(end or start, None)
