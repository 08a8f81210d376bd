"""Weighted least squares with bounds, on traced expressions, and what it says of its own estimates."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssfilter.compiler.tape import Tape

Sloped = tuple[np.ndarray, np.ndarray]
_LARGEST_OFFSET = 1e-3


class Differentiated:
    """Expressions in inputs of the kind "parameter", with their Jacobian. Nothing is compiled."""

    def __init__(self, expressions: Any, inputs: int) -> None:
        import casadi as ca

        from ssfilter.compiler.symbolic import UNIT, to_casadi

        tape, symbols = Tape(), ca.SX.sym("inputs", inputs)
        values = to_casadi(tape, tape.record(expressions), {"parameter": symbols})
        self._function = ca.Function("expressions", [symbols, UNIT], [values, ca.jacobian(values, symbols)])
        #: Whether any expression reads each input.
        self.reads = np.diff(self._function.sparsity_out(1).colind()) > 0

    def __call__(self, inputs: np.ndarray) -> tuple[np.ndarray, Any]:
        values, jacobian = self._function(inputs, 1.0)
        return values.full().ravel(), jacobian.sparse()


@dataclass(frozen=True)
class Solution:
    point: np.ndarray
    residuals: np.ndarray
    #: The covariance is root @ root.T. It leaves out coordinates at a bound, and the `flat` directions.
    root: np.ndarray
    flat: np.ndarray
    at_bound: np.ndarray
    degrees_of_freedom: int
    #: Bates and Watts's: the distance to the minimum, over the scatter of the residuals.
    relative_offset: float
    converged: bool

    @property
    def mean_square(self) -> float:
        return float(self.residuals @ self.residuals / self.degrees_of_freedom)

    def errors(self, slopes: np.ndarray) -> np.ndarray:
        """Of quantities with these rows of derivatives. NaN where the data do not determine one."""
        is_loose = np.linalg.norm(slopes @ self.flat, axis=1) > 1e-5 * np.linalg.norm(slopes, axis=1)
        return np.where(is_loose, np.nan, np.linalg.norm(slopes @ self.root, axis=1))


def solve(function: Callable[[np.ndarray], Sloped], start: np.ndarray, bounds: Any) -> Solution:
    """`function` gives the residuals and their Jacobian. SciPy's word on convergence is not taken."""
    from scipy import optimize

    last: dict[bytes, Sloped] = {}

    def at(point: np.ndarray) -> Sloped:
        if (key := point.tobytes()) not in last:
            last.clear()
            last[key] = function(point)
        return last[key]

    values, slopes = ((lambda x: at(x)[0]), (lambda x: at(x)[1]))
    with np.errstate(all="ignore"):
        found = optimize.least_squares(
            values, start, slopes, bounds, ftol=1e-14, xtol=1e-12, gtol=1e-12,
            max_nfev=300,
        )  # fmt: skip
    residuals, jacobian = at(found.x)
    pushed = -np.sign(residuals @ jacobian)
    at_bound = np.where(pushed > 0, bounds[1] - found.x, found.x - bounds[0]) < 1e-5 * np.maximum(
        abs(found.x), 1e-3
    )
    lengths = np.maximum(np.linalg.norm(jacobian[:, ~at_bound], axis=0), 1e-6)
    left, sizes, right = np.linalg.svd(jacobian[:, ~at_bound] / lengths, full_matrices=False)
    firm, axes = sizes > 1e-6, np.eye(found.x.size)[:, ~at_bound] @ (right / lengths).T
    freedom, total = max(residuals.size - int(firm.sum()), 1), residuals @ residuals
    along = np.linalg.norm(residuals @ left[:, firm]) ** 2
    offset = math.sqrt(along / max(firm.sum(), 1) / max((total - along) / freedom, 1e-300))
    root = axes[:, firm] / sizes[firm] * math.sqrt(total / freedom)
    flat = axes[:, ~firm] / np.linalg.norm(axes[:, ~firm], axis=0)
    return Solution(
        found.x,
        residuals,
        root,
        flat,
        at_bound,
        freedom,
        offset,
        bool(offset < _LARGEST_OFFSET or along < 1e-16),
    )
