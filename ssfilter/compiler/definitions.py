"""What each kernel computes, derivatives included.

Every kernel has five inputs: parameters, row, previous, state, and one more of its own choosing.
*Cost* is the negative log density of one step: of the state given the one before, and of its row's data.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from ssfilter.compiler.symbolic import to_casadi
from ssfilter.compiler.trace import Trace


@dataclass(frozen=True)
class Definition:
    inputs: list[Any]
    #: For each input, `v` if it varies by lane and `u` if it is uniform.
    layout: str
    output: Any
    #: Where the stored entries of sparse outputs belong.
    patterns: dict[str, list[int]] = field(default_factory=dict)


def _entries(name: str, matrix: Any) -> tuple[Any, dict[str, list[int]]]:
    """A sparse matrix's entries, row by row, and their pattern."""
    transposed = ca.sparsify(matrix).T
    columns, rows = transposed.sparsity().get_triplet()
    return ca.vertcat(ca.SX(0, 1), *transposed.nonzeros()), {f"{name}_rows": rows, f"{name}_columns": columns}


class ModelKernels:
    """One method for each kernel of a model."""

    def __init__(self, trace: Trace) -> None:
        self.trace, self.size = trace, len(trace.state_names)
        self.parameters = ca.SX.sym("parameters", len(trace.parameters.names))
        self.row = ca.SX.sym("row", len(trace.columns))
        self.previous, self.state = ca.SX.sym("previous", self.size), ca.SX.sym("state", self.size)
        self.pair = ca.vertcat(self.previous, self.state)

    def _outputs(self, *names: str, guard: bool = True, **replaced: Any) -> list[Any]:
        given = {"parameter": self.parameters, "column": self.row, "observed": self.row}
        given |= {"previous": self.previous, "state": self.state} | replaced
        roots = [self.trace.outputs[name].reshape(-1) for name in names]
        column = to_casadi(self.trace.tape, np.concatenate(roots), given, guard)
        return ca.vertsplit(column, np.cumsum([0, *map(len, roots)]).tolist())

    def _define(self, layout: str, output: Any, extra: Any = None, **patterns: list[int]) -> Definition:
        extra = ca.SX(0, 1) if extra is None else extra
        return Definition(
            [self.parameters, self.row, self.previous, self.state, extra], layout, output, patterns
        )

    def _expansion(self) -> tuple[Any, Any, Any, dict[str, list[int]]]:
        cost = -self._outputs("step_density")[0]
        hessian, gradient = ca.hessian(cost, self.pair)
        return cost, gradient, *_entries("hessian", ca.triu(hessian))

    @staticmethod
    def _half_on_diagonal(pattern: dict[str, list[int]]) -> Any:
        return ca.DM(np.where(np.equal(pattern["hessian_rows"], pattern["hessian_columns"]), 0.5, 1.0))

    def expansion(self) -> Definition:
        """Lanes are steps. The cost, its gradient in the pair of states, and its Hessian's upper triangle."""
        cost, gradient, hessian, pattern = self._expansion()
        return self._define("uvvvv", ca.vertcat(cost, gradient, hessian), **pattern)

    def adjoint(self) -> Definition:
        """Given W, the gradient of cost + tr(W Hessian) / 2 in the pair of states and the parameters."""
        cost, _, hessian, pattern = self._expansion()
        inverse = ca.SX.sym("inverse", hessian.numel())
        total = cost + ca.dot(inverse * self._half_on_diagonal(pattern), hessian)
        return self._define("uvvvv", ca.gradient(total, ca.vertcat(self.pair, self.parameters)), inverse)

    def mixed(self) -> Definition:
        """Given v, the gradient in the parameters of v times the cost's gradient in the pair of states."""
        direction = ca.SX.sym("direction", 2 * self.size)
        slope = ca.dot(direction, ca.gradient(-self._outputs("step_density")[0], self.pair))
        return self._define("uvvvv", ca.gradient(slope, self.parameters), direction)

    def guided_weight(self) -> Definition:
        """Lanes are deviations from the mode. The cost's quadratic expansion there, minus the cost."""
        *_, pattern = self._expansion()
        rows, columns = pattern["hessian_rows"], pattern["hessian_columns"]
        sizes = (self.size, self.size, 1, 2 * self.size, len(rows))
        previous, state, cost, gradient, hessian = known = [ca.SX.sym("known", size) for size in sizes]
        entries = hessian * self._half_on_diagonal(pattern)
        upper = ca.SX(ca.Sparsity.triplet(2 * self.size, 2 * self.size, columns, rows), entries).T
        quadratic = cost + ca.dot(self.pair, gradient + ca.mtimes(upper, self.pair))
        moved = {"previous": previous + self.previous, "state": state + self.state}
        density = self._outputs("step_density", guard=False, **moved)[0]
        return self._define("uuvvu", quadratic + density, ca.vertcat(*known))

    def score(self) -> Definition:
        """Lanes are particles. The gradient of a step's log density in the parameters."""
        return self._define("uuvvu", ca.gradient(self._outputs("step_density")[0], self.parameters))

    def _draw(self, name: str) -> Definition:
        state = self._outputs(name, guard=False, noise=self.state)[0]
        density = self._outputs("observation_density", guard=False, state=state)[0]
        return self._define("uuvvu", ca.vertcat(state, density))

    def first_draw(self) -> Definition:
        """Lanes are particles, and `state` holds noise. The first state, and its row's log density."""
        return self._draw("initial_draw")

    def next_draw(self) -> Definition:
        """As `first_draw`, for a later state."""
        return self._draw("transition_draw")

    def _linearisation(self) -> tuple[Any, dict[str, list[int]]]:
        mean, cov = self._outputs("predicted_mean", "predicted_cov")
        residual, lower, variance = self._outputs("residual", "residual_lower", "residual_variance")
        lower = ca.sparsify(ca.reshape(lower, residual.numel(), residual.numel()).T)
        # Forward substitution decorrelates the observations, so that the filter can take them one by one.
        whitened = ca.vertsplit(ca.horzcat(residual, -ca.jacobian(residual, self.state)))
        for i, j in zip(*ca.tril(lower, False).sparsity().get_triplet(), strict=True):
            whitened[i] = whitened[i] - lower[i, j] * whitened[j]
        both = ca.vertcat(*whitened)
        transition, transition_pattern = _entries("transition", ca.jacobian(mean, self.previous))
        noise, noise_pattern = _entries("noise", ca.reshape(cov, self.size, self.size))
        design, design_pattern = _entries("design", both[:, 1:])
        output = ca.vertcat(mean, ca.densify(both[:, 0]), variance, transition, noise, design)
        return ca.substitute(output, self.state, mean), transition_pattern | noise_pattern | design_pattern

    def linearisation(self) -> Definition:
        """One lane. From a filtered state, the next step as a linear Gaussian model.

        In order: the predicted mean; the innovations and their noise variances; then the entries of the
        transition matrix, the process noise covariance and the design matrix.
        """
        output, patterns = self._linearisation()
        return self._define("uuuuu", output, **patterns)

    def linearisation_adjoint(self) -> Definition:
        """Given weights for those outputs, their sum's gradient in the filtered state and the parameters."""
        output, _ = self._linearisation()
        weights = ca.SX.sym("weights", output.numel())
        gradient = ca.gradient(ca.dot(weights, output), ca.vertcat(self.previous, self.parameters))
        return self._define("uuuuu", gradient, weights)

    def derived(self) -> Definition:
        """Lanes are steps. The derived quantities, and their Jacobian in the state and the parameters."""
        values = self._outputs("derived")[0]
        jacobian, pattern = _entries("jacobian", ca.jacobian(values, ca.vertcat(self.state, self.parameters)))
        return self._define("uvvvv", ca.vertcat(values, jacobian), **pattern)


def normal_pairs() -> Definition:
    """Box and Muller's map from two uniform numbers, `previous` and `state`, to two normal ones."""
    first, second, none = ca.SX.sym("first"), ca.SX.sym("second"), ca.SX(0, 1)
    half_angle = math.pi * (second - 0.5)

    def series(offset: int) -> Any:
        terms = [(-1) ** k / math.factorial(2 * k + offset) for k in range(10, -1, -1)]
        return ca.polyval(ca.DM(terms), half_angle**2)

    sine, cosine = half_angle * series(1), series(0)
    pair = ca.sqrt(-2 * ca.log(first)) * ca.vertcat(2 * sine * cosine, (cosine - sine) * (cosine + sine))
    return Definition([none, none, first, second, none], "uuvvu", pair)


def exponential() -> Definition:
    """exp(state - parameter), flushed to zero before it becomes a slow subnormal number."""
    top, value, none = ca.SX.sym("top"), ca.SX.sym("value"), ca.SX(0, 1)
    tiny = value - top < -600
    return Definition(
        [top, none, none, value, none], "uuuvu", ca.if_else(tiny, 0, ca.exp(ca.if_else(tiny, 0, value - top)))
    )
