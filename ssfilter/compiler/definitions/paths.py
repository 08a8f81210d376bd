"""Kernels for whole paths. Their `previous` and `state` hold a step's variables as `latent.Layout` says.

A step's *cost* is its negative log density, plus each multiplier times the amount by which the value that
its mapped element should have exceeds the one that it has.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ssfilter.compiler.definitions.base import (
    Definition,
    ModelKernels,
    Patterns,
    column,
    decorrelate,
    entries,
    pick,
)
from ssfilter.compiler.tape import View
from ssfilter.compiler.trace import SECOND_ROW, Trace


def _half_on_diagonal(pattern: Patterns) -> Any:
    return ca.DM(np.where(np.equal(pattern["hessian_rows"], pattern["hessian_columns"]), 0.5, 1.0))


class _Paths(ModelKernels):
    def __init__(self, trace: Trace, view: View) -> None:
        super().__init__(trace, view, trace.layout.size)
        self.k, self.n = trace.layout.mapped, trace.layout.variables
        self.pair = ca.vertcat(self.previous, self.state)

    def _earlier_state(self, previous: Any) -> Any:
        """A positive element is read through its logarithm, so that the Gaussian links the logarithms."""
        layout = self.trace.layout
        state = pick(previous, layout.places)
        for element, latent, from_first in layout.logs:
            logged = ca.exp(previous[layout.order.size + latent])
            if not from_first:
                is_second = self.row[self.trace.columns[SECOND_ROW]]
                log = ca.if_else(is_second, 0, previous[layout.order.size + latent])
                logged = ca.if_else(is_second, state[element], ca.exp(log))
            state[element] = logged
        return state

    def _at(self, previous: Any, state: Any, *names: str, guard: bool = True) -> list[Any]:
        places = self.trace.layout.places
        given = {"previous": self._earlier_state(previous), "state": pick(state, places)}
        return self._outputs(*names, guard=guard, latent=pick(state, range(places.size, self.n)), **given)

    def _penalty(self, mapped: Any) -> Any:
        multipliers = pick(self.state, range(self.n, self.size))
        return ca.dot(multipliers, mapped - pick(self.state, range(self.k))) if self.k else ca.SX(0)

    @cached_property
    def _expansion(self) -> tuple[Any, Any, Any, Patterns]:
        raise NotImplementedError

    def _expanded(self) -> Definition:
        cost, gradient, hessian, pattern = self._expansion
        return self._define("uvvvv", ca.vertcat(cost, gradient, hessian), **pattern)

    def _adjoint(self) -> Definition:
        cost, _, hessian, pattern = self._expansion
        inverse = ca.SX.sym("inverse", hessian.numel())
        total = cost + ca.dot(inverse * _half_on_diagonal(pattern), hessian)
        return self._define("uvvvv", ca.gradient(total, ca.vertcat(self.pair, self.parameters)), inverse)


class PathKernels(_Paths):
    @cached_property
    def _cost(self) -> Any:
        density, mapped = self._at(self.previous, self.state, "density", "mapped")
        return self._penalty(mapped) - density

    @cached_property
    def _expansion(self) -> tuple[Any, Any, Any, Patterns]:
        cost = self._cost
        hessian, gradient = ca.hessian(cost, self.pair)
        return cost, gradient, *entries("hessian", ca.triu(hessian))

    def expansion(self) -> Definition:
        """Lanes are steps. The cost, its gradient in the pair of steps, and its Hessian's upper triangle."""
        return self._expanded()

    def adjoint(self) -> Definition:
        """Given W, the gradient of cost + tr(W Hessian) / 2 in the pair of steps and the parameters."""
        return replace(self._adjoint(), is_hot=False)

    def mixed(self) -> Definition:
        """Given v, the gradient in the parameters of v times the cost's gradient in the pair of steps."""
        direction = ca.SX.sym("direction", 2 * self.size)
        slope = ca.dot(direction, ca.gradient(self._cost, self.pair))
        return replace(self._define("uvvvv", ca.gradient(slope, self.parameters), direction), is_hot=False)

    def mapped(self) -> Definition:
        """One lane. The values of the mapped elements."""
        return self._define("uuuuu", self._at(self.previous, self.state, "mapped", guard=False)[0])

    def mapped_lanes(self) -> Definition:
        """The same where lanes are particles."""
        return replace(self.mapped(), layout="uuvvu")

    def _completed(self, previous: Any, state: Any, guard: bool) -> tuple[Any, Any]:
        """The mapped elements' values, whatever `state` holds for them, and the log density with those."""
        mapped = self._at(previous, state, "mapped", guard=guard)[0]
        state = column(mapped, pick(state, range(self.k, self.n)))
        return mapped, self._at(previous, state, "density", guard=guard)[0]

    def guided_weight(self) -> Definition:
        """Lanes are deviations from the mode, with those of mapped elements predicted as if linear.

        Gives the log of the true density over the Gaussian's, and the mapped elements' true deviations.
        Where those differ from the prediction, so does the Gaussian's view of the steps still to come.
        """
        *_, pattern = self._expansion
        rows, columns, n, k = pattern["hessian_rows"], pattern["hessian_columns"], self.n, self.k
        sizes = (self.size, self.size, 1, 2 * self.size, len(rows), k * n)
        previous, state, cost, gradient, hessian, held = known = [ca.SX.sym("known", size) for size in sizes]
        mapped, density = self._completed(previous + self.previous, state + self.state, guard=False)
        linear, spare = pick(self.state, range(n)), ca.SX(k, 1)
        true = column(mapped - pick(state, range(k)), pick(linear, range(k, n)))
        pair = column(pick(self.previous, range(n)), spare, true, spare)
        weights = hessian * _half_on_diagonal(pattern)
        upper = ca.SX(ca.Sparsity.triplet(2 * self.size, 2 * self.size, columns, rows), weights).T
        weight = density + cost + ca.dot(pair, gradient + ca.mtimes(upper, pair))
        if k:
            missed = pick(true - linear, range(k))
            weight -= 0.5 * ca.dot(missed, ca.mtimes(ca.reshape(held, n, k).T, true + linear))
        return self._define("uuvvu", column(weight, pick(true, range(k))), ca.vertcat(*known))

    def _pulled(self) -> tuple[Any, Any, Any]:
        mapped, density = self._completed(self.previous, self.state, guard=True)
        total = density + (ca.dot(pick(self.state, range(self.k)), mapped) if self.k else 0)
        return (
            density,
            total,
            column(pick(self.previous, range(self.n)), pick(self.state, range(self.k, self.n))),
        )

    def path_gradient(self) -> Definition:
        """Lanes are particles, and in place of each mapped element `state` holds its adjoint.

        The log density; and with the adjoints' terms added, its gradient in the variables of the step
        before and in the free ones of this step.
        """
        density, total, variables = self._pulled()
        return self._define("uuvvu", column(density, ca.gradient(total, variables)))

    def score(self) -> Definition:
        """As `path_gradient`: the gradient in the parameters, and if any element is mapped, that one too."""
        _, total, variables = self._pulled()
        return self._define("uuvvu", ca.gradient(total, column(self.parameters, *[variables] * bool(self.k))))


class GaussNewtonKernels(_Paths):
    """The same for a model whose distributions are normal and linear around the path that is given."""

    @cached_property
    def _expansion(self) -> tuple[Any, Any, Any, Patterns]:
        names = ("residual", "lower", "variance", "constant", "mapped")
        residual, lower, variance, constant, mapped = self._at(self.previous, self.state, *names)
        both = decorrelate(lower, ca.horzcat(residual, ca.jacobian(residual, self.pair)))
        residual, slopes, penalty = ca.densify(both[:, 0]), both[:, 1:], self._penalty(mapped)
        cost = constant + 0.5 * ca.sum1(residual * residual / variance + ca.log(variance)) + penalty
        weighted = ca.mtimes(slopes.T, ca.diag(1 / variance))
        gradient = ca.mtimes(weighted, residual) + ca.gradient(penalty, self.pair)
        hessian = ca.triu(ca.mtimes(weighted, slopes))
        if self.k:
            constraints = ca.jacobian(mapped - pick(self.state, range(self.k)), self.pair)
            hessian += ca.horzcat(ca.SX(2 * self.size, 2 * self.size - self.k), constraints.T)
        return cost, ca.densify(gradient), *entries("hessian", hessian)

    def gauss_newton(self) -> Definition:
        return self._expanded()

    def gauss_newton_adjoint(self) -> Definition:
        return self._adjoint()

    def gauss_newton_mixed(self) -> Definition:
        """Given v, the gradient of v times the expansion's gradient, in the pair and the parameters."""
        direction = ca.SX.sym("direction", 2 * self.size)
        slope = ca.dot(direction, self._expansion[1])
        return self._define("uvvvv", ca.gradient(slope, ca.vertcat(self.pair, self.parameters)), direction)
