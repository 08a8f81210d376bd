"""The iterated extended Kalman filter: the model made linear and normal along its own smoothed path.

Smoothing a linear Gaussian model is one banded solve, so each pass is a Gauss-Newton step. The likelihood
is that of the linear model at the fixed point, and its gradient follows the path as the parameters move.
"""

import math
from collections.abc import Callable

import numpy as np

from ssfilter.engines.gaussian import newton
from ssfilter.engines.gaussian.banded import factor, solve
from ssfilter.engines.gaussian.laplace import Gaussian, PathSearch
from ssfilter.engines.native import call_kernel, jit
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation
from ssfilter.errors import EngineError

_MOST_PASSES, _MEMORY = 300, 8

#: From a point: a merit that should fall, the step to subtract, and the weights that make its size unitless.
Pass = Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]


@jit
def _smooth(
    kernel: int, values: np.ndarray, data: np.ndarray, at: newton.Places,
    path: np.ndarray, band: np.ndarray, expansion: np.ndarray,
) -> tuple[float, np.ndarray]:  # fmt: skip
    """The cost, or NaN; and the path less the smoothed path of the model that is linear along it."""
    (steps, size), stride = path.shape, data.shape[1]
    lanes, step = np.zeros((size, stride)), np.zeros((steps, size))
    newton.spread(path, lanes)
    call_kernel(kernel, steps, stride, values, data, lanes, lanes[:, 1:], values, expansion)
    newton.gather(expansion[1:], step)
    newton.assemble(expansion[1 + 2 * size :], at, band, 0.0)
    if factor(band, at.mapped) >= 0:
        return math.nan, step
    solve(band, at.mapped, step)
    return newton.sum_steps(expansion[:1], steps)[0], step


def _fixed_point(one_pass: Pass, point: np.ndarray, tolerance: float) -> np.ndarray | None:
    """Where the step vanishes; the last pass is made there. Anderson's mixing also tames oscillation."""
    merit, step, weights = one_pass(point)
    moves: list[np.ndarray] = []
    changes: list[np.ndarray] = []
    length, before = 1.0, math.inf
    for _ in range(_MOST_PASSES):
        size = float(np.linalg.norm(step * weights))
        if not math.isfinite(merit + size) or length < 1e-9:
            return None
        if length == 1 and (size < tolerance or 0.9 * before < size < 1e4 * tolerance):
            return point
        move = -length * step
        if moves:
            past = (np.array(changes) * weights).reshape(len(changes), -1)
            shares = np.linalg.lstsq(past @ past.T, past @ (step * weights).ravel(), rcond=1e-13)[0]
            move -= np.tensordot(shares, np.array(moves) - np.array(changes), 1)
        next_merit, next_step, next_weights = one_pass(point + move)
        next_size = np.linalg.norm(next_step * weights)
        if math.isfinite(next_merit) and (next_merit < merit or next_size < max(size, 1e-2)):
            keep = _MEMORY if next_size < 10 else 0  # far from the end, earlier passes mislead
            moves, changes = [move, *moves][:keep], [next_step - step, *changes][:keep]
            point, merit, step, weights, length, before = (
                point + move,
                next_merit,
                next_step,
                next_weights,
                1.0,
                size,
            )
        else:
            length, moves, changes, before = length / 2, [], [], math.inf
    return None


class IteratedKalmanFilter(PathSearch):
    def __init__(self, problem: Problem, options: EngineOptions) -> None:
        super().__init__(problem, "gauss_newton")

    def _weights(self, band: np.ndarray) -> np.ndarray:
        weights, n = np.zeros((self.problem.steps, self.layout.size)), self.layout.variables
        weights[:, :n] = band.diagonal(axis1=1, axis2=2)[::-1, :n]
        return weights

    def _approximate(self, values: np.ndarray, near: Evaluation | None) -> Gaussian:
        (band, expansion), data, cost = self.room(), self.problem.columns, math.nan

        def one_pass(path: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            nonlocal cost
            cost, step = _smooth(self.expansion.address, values, data, self.places, path, band, expansion)
            return cost, step, self._weights(band)

        for start in self.starts(values, near):
            if (path := _fixed_point(one_pass, start, 1e-10)) is not None:
                # Multipliers have no weight in the test above, and one pass gives them exactly.
                path[:, self.layout.variables :] -= one_pass(path)[1][:, self.layout.variables :]
                return Gaussian(self.layout, cost, path, band, expansion)
        raise EngineError(
            "The iterated Kalman filter found no path that its own smoother returns. The observations' means "
            "may not determine a diffuse state, or a variance may be zero or infinite."
        )

    def _gradient(self, values: np.ndarray, found: Gaussian) -> np.ndarray:
        """As for Laplace, except that the path's equation has a Jacobian that is only near H."""
        problem, data, size = self.problem, self.problem.columns, self.layout.size
        adjoint, mixed = (problem.kernel(f"gauss_newton_{name}") for name in ("adjoint", "mixed"))
        target, direct = newton.partial_gradient(
            adjoint.address, values, data, self.places, found.mode, found.inverse
        )
        weights = self._weights(found.band)

        def products(direction: np.ndarray) -> np.ndarray:
            return newton.along(mixed.address, values, data, found.mode, direction, mixed.outputs)

        def one_pass(direction: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            step = np.empty_like(direction)
            newton.gather(products(direction), step)
            step -= target
            solve(found.band, self.layout.mapped, step)
            return -next(passes), step, weights  # a linear problem needs no safeguard

        passes = iter(range(_MOST_PASSES + 3))
        direction = _fixed_point(one_pass, np.zeros_like(target), 1e-10)
        if direction is None:
            raise EngineError("The iterated Kalman filter's path does not vary smoothly with the parameters.")
        direction -= one_pass(direction)[1]
        return newton.sum_steps(products(direction)[2 * size :], problem.steps) - direct

    @np.errstate(all="ignore")  # a pass that overflows is rejected
    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        found = self._approximate(values, near)
        slope = self._gradient(values, found) if gradient else None
        return Evaluation(found.loglik, slope, found.mode, found.states() if states else None)
