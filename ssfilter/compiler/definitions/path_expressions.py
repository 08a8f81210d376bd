"""What the kernels for whole paths share. They hold a step's variables as `latent.Layout` lays them out.

A step's *cost* is its negative log density, plus the Lagrangian term λ'(m - x). Here x is the step's mapped
elements, m the values that the model gives them, and λ their multipliers. The cost depends on the *pair* of
steps (previous, state), and its Hessian in that pair is one block of the path's banded Hessian.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ssfilter.compiler.definitions.expressions import (
    PARAMETERS,
    ROW_PER_LANE,
    ModelExpressions,
    ca,
    column,
    parameter_count,
    pick,
    sparse,
    split_column,
)
from ssfilter.compiler.description import SPARSE, Definition, Output, SparseMatrix, per_lane
from ssfilter.compiler.tape import View
from ssfilter.compiler.trace import SECOND_ROW, Trace


def step_size(trace: Trace) -> int:
    """The number of a step's variables and multipliers."""
    return trace.layout.size


def variable_count(trace: Trace) -> int:
    return trace.layout.variables


def mapped_count(trace: Trace) -> int:
    return trace.layout.mapped


#: For kernels whose lanes are the steps of one path.
PATH_INPUTS = [
    PARAMETERS,
    ROW_PER_LANE,
    per_lane("previous", step_size, "the variables and multipliers of the step before each step"),
    per_lane("state", step_size, "each step's variables and multipliers"),
]
INVERSE = per_lane("inverse", SPARSE, "W: the entries of the path's inverse Hessian, paired with `hessian`'s")
DIRECTION = per_lane("direction", lambda trace: 2 * step_size(trace), "v: a direction for the pair of steps")
EXPANSION_OUTPUTS = [
    Output("cost", 1, "the step's cost"),
    Output("by_previous", step_size, "its gradient by the step before"),
    Output("by_state", step_size, "its gradient by the step itself"),
    Output("hessian", SPARSE, "the upper triangle of its Hessian in the pair of steps"),
]
GRADIENT_OUTPUTS = [
    Output("by_previous", step_size, "the gradient by the step before"),
    Output("by_state", step_size, "the gradient by the step itself"),
    Output("by_parameters", parameter_count, "the gradient by the parameters"),
]


class Expansion(NamedTuple):
    """A step's cost to second order in the pair of steps."""

    cost: Any
    gradient: Any
    hessian: SparseMatrix


def half_on_diagonal(upper: SparseMatrix) -> Any:
    """Weights w for the entries of an upper triangle, such that Σ w A B = tr(A B) / 2 for symmetric A, B."""
    return ca.DM(np.where(np.equal(upper.rows, upper.columns), 0.5, 1.0))


class PathExpressions(ModelExpressions):
    """A step has `variables` variables, of which the first `mapped` are mapped, and then the multipliers."""

    def __init__(self, trace: Trace, view: View) -> None:
        super().__init__(trace, view, trace.layout.size)
        self.mapped, self.variables = trace.layout.mapped, trace.layout.variables
        self.pair = ca.vertcat(self.previous, self.state)

    def _previous_state(self, previous: Any) -> Any:
        """The model's state, from the variables of the step before.

        A positive element is read through its logarithm, so that the Gaussian links the logarithms.
        """
        layout = self.trace.layout
        state = pick(previous, layout.places)
        for element, latent, from_first in layout.logs:
            value = ca.exp(previous[layout.order.size + latent])
            if not from_first:
                is_second = self.row[self.trace.columns[SECOND_ROW]]
                log = ca.if_else(is_second, 0, previous[layout.order.size + latent])
                value = ca.if_else(is_second, state[element], ca.exp(log))
            state[element] = value
        return state

    def outputs_at(self, previous: Any, state: Any, *names: str, guard: bool = True) -> list[Any]:
        """As `outputs`, where the two steps have these variables."""
        places = self.trace.layout.places
        return self.outputs(
            *names,
            guard=guard,
            previous=self._previous_state(previous),
            state=pick(state, places),
            latent=pick(state, range(places.size, self.variables)),
        )

    def mapped_part(self, step: Any) -> Any:
        return pick(step, range(self.mapped))

    def free_part(self, step: Any) -> Any:
        return pick(step, range(self.mapped, self.variables))

    def variables_of(self, step: Any) -> Any:
        """The step without its multipliers."""
        return pick(step, range(self.variables))

    def lagrangian_term(self, mapped_values: Any) -> Any:
        if not self.mapped:
            return ca.SX(0)
        multipliers = pick(self.state, range(self.variables, self.size))
        return ca.dot(multipliers, mapped_values - self.mapped_part(self.state))

    def with_true_maps(self, previous: Any, state: Any, guard: bool) -> tuple[Any, Any]:
        """The mapped elements' true values, whatever `state` holds for them, and the log density at those."""
        (mapped,) = self.outputs_at(previous, state, "mapped", guard=guard)
        (density,) = self.outputs_at(previous, column(mapped, self.free_part(state)), "density", guard=guard)
        return mapped, density

    @cached_property
    def cost(self) -> Any:
        density, mapped = self.outputs_at(self.previous, self.state, "density", "mapped")
        return self.lagrangian_term(mapped) - density

    @cached_property
    def expansion(self) -> Expansion:
        hessian, gradient = ca.hessian(self.cost, self.pair)
        return Expansion(self.cost, gradient, sparse(ca.triu(hessian)))

    def path_inputs(self, **others: Any) -> dict[str, Any]:
        """The symbols for `PATH_INPUTS`, and these."""
        return self.inputs(previous=self.previous, state=self.state, **others)

    def variable_inputs(self) -> dict[str, Any]:
        """The same for a kernel that reads no multipliers."""
        return self.inputs(previous=self.variables_of(self.previous), state=self.variables_of(self.state))

    def gradient_outputs(self, scalar: Any) -> dict[str, Any]:
        """`GRADIENT_OUTPUTS`, of this expression."""
        gradient = ca.gradient(scalar, ca.vertcat(self.pair, self.parameters))
        return split_column(
            gradient, by_previous=self.size, by_state=self.size, by_parameters=self.parameters.numel()
        )

    def define_expansion(self) -> Definition:
        cost, gradient, hessian = self.expansion
        gradients = split_column(gradient, by_previous=self.size, by_state=self.size)
        return Definition(self.path_inputs(), {"cost": cost, **gradients, "hessian": hessian})

    def define_adjoint(self) -> Definition:
        """The gradient of cost + tr(W Hessian) / 2. At W = H⁻¹, the trace stands for log|H|."""
        cost, _, hessian = self.expansion
        inverse = ca.SX.sym("inverse", hessian.entries.numel())
        total = cost + ca.dot(inverse * half_on_diagonal(hessian), hessian.entries)
        return Definition(self.path_inputs(inverse=inverse), self.gradient_outputs(total))
