"""A pattern search, which uses no derivatives.

It tries a step each way along each axis, and takes any that gains. From the values seen, it turns and scales
its axes to the surface's curvature. While the steps are long, the likelihood may be computed roughly.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from ssfilter.engines.protocol import Engine, Evaluation
from ssfilter.errors import EngineError
from ssfilter.optimise.objective import Iterate, Objective

_MOST_SWEEPS = 3000
# Steps are in units of an axis, which comes to be about one standard error.
_LAST_STEP = 2e-4
# The gain that a step of length s can show is about s², so the inner search may leave this share of that.
_ROUGHNESS = 1e-2


class _Walk:
    def __init__(self, objective: Objective, start: Iterate, rough: Callable[[float], Engine] | None) -> None:
        self.exact, self.objective, self.rough, self.inner_tolerance = objective, objective, rough, math.inf
        self.point, self.here = start.point, start.evaluation
        self.axes, self.step = np.diag(0.1 * objective.scale(start.point)), 1.0

    def value(self, move: np.ndarray) -> Evaluation | None:
        try:
            return self.objective.value(self.point + move, self.here)
        except EngineError:
            return None

    def _tighten(self) -> None:
        if self.rough and (wanted := _ROUGHNESS * self.step**2) < 0.5 * self.inner_tolerance:
            self.objective, self.inner_tolerance = (
                Objective(self.rough(wanted), self.exact.parameters),
                wanted,
            )
            self.here = self.value(0 * self.point) or self.here

    def _go(self, move: np.ndarray) -> bool:
        """Take a move if it gains enough, and then double it for as long as that does."""
        has_moved = False
        while abs(move / self.exact.scale(self.point)).max() < 1.5:
            there = self.value(move)
            if there is None or there.loglik < self.here.loglik + 1e-2 * self.step**2:
                break
            self.point, self.here, move, has_moved = self.point + move, there, 2 * move, True
        return has_moved

    def sweep(self) -> None:
        self._tighten()
        before = self.point
        moved = [self._go(move) or self._go(-move) for move in self.step * self.axes.T]
        if any(moved):
            self._go(self.point - before)
        if sum(moved) <= len(moved) / 4:
            self.step /= 2 if any(moved) else 4

    def turn(self) -> None:
        """Axes without cross terms and with a curvature of 1, from second differences."""
        count, reach = len(self.axes), max(self.step, 0.05)

        def rise(direction: np.ndarray) -> float:
            there = self.value(reach * direction)
            return (there.loglik - self.here.loglik) / reach**2 if there else math.nan

        ups = [rise(axis) for axis in self.axes.T]
        matrix = -np.diag([up + rise(-axis) for up, axis in zip(ups, self.axes.T, strict=True)])
        for i, j in itertools.combinations(range(count), 2):
            matrix[i, j] = matrix[j, i] = ups[i] + ups[j] - rise(self.axes[:, i] + self.axes[:, j])
        if np.isnan(matrix).any():  # the likelihood ends nearby
            self.axes = self.axes / np.where(np.isnan(matrix.diagonal()), 4, 1.5)
            return
        curvatures, turn = np.linalg.eigh(matrix)
        axes = self.axes @ turn / np.sqrt(np.maximum(abs(curvatures), 0.01))
        self.axes = axes / np.maximum(1, abs(axes / self.exact.scale(self.point)[:, None]).max(axis=0))


class PatternSearch:
    """A `Climb`. `rough` makes an engine whose inner search may stop at a given g'H⁻¹g."""

    def __init__(self, rough: Callable[[float], Engine] | None) -> None:
        self.rough = rough

    def __call__(self, objective: Objective, start: Iterate, _: np.ndarray | None) -> tuple[Iterate, None]:
        if not start.point.size:
            return start, None
        walk = _Walk(objective, start, self.rough)
        for sweep in range(_MOST_SWEEPS):
            if walk.step < _LAST_STEP:
                break
            if sweep % max(start.point.size // 2, 3) == 1:
                walk.turn()
            walk.sweep()
        return objective.attempt(walk.point, Iterate(walk.point, walk.here, start.gradient)) or start, None
