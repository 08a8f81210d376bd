"""Kernels for the samplers that start from the Laplace approximation. Lanes are particles or chains."""

from typing import Any

from ssfilter.compiler.definitions.expressions import (
    PARAMETERS,
    ROW,
    ca,
    column,
    parameter_count,
    split_column,
)
from ssfilter.compiler.definitions.laplace import mapped_values
from ssfilter.compiler.definitions.path_expressions import (
    PathExpressions,
    half_on_diagonal,
    mapped_count,
    step_size,
    variable_count,
)
from ssfilter.compiler.description import SPARSE, Definition, Output, describe_kernel, per_lane, shared
from ssfilter.compiler.trace import Trace


def _free_count(trace: Trace) -> int:
    return trace.layout.variables - trace.layout.mapped


_PREVIOUS = per_lane("previous", variable_count, "the variables of the step before")


@describe_kernel(
    inputs=[
        PARAMETERS,
        ROW,
        _PREVIOUS,
        per_lane("state", variable_count, "the step's variables, of which the mapped ones are ignored"),
    ],
    outputs=mapped_values.outputs,
    expressions=PathExpressions,
)
def mapped_values_per_lane(model: PathExpressions) -> Definition:
    """As `laplace.mapped_values`, for many paths at once."""
    return mapped_values.define(model)


@describe_kernel(
    inputs=[
        PARAMETERS,
        ROW,
        per_lane("previous_deviation", variable_count, "the step before, less its mode"),
        per_lane("deviation", variable_count, "the step less its mode; mapped elements as if linear"),
        shared("previous_mode", step_size, "the mode at the step before"),
        shared("mode", step_size, "the mode at this step"),
        shared("cost", 1, "the output of `laplace.expansion` of that name, at the mode"),
        shared("by_previous", step_size, "likewise"),
        shared("by_state", step_size, "likewise"),
        shared("hessian", SPARSE, "likewise"),
        shared(
            "mapped_hessian",
            lambda trace: mapped_count(trace) * variable_count(trace),
            "the mapped elements' rows of the Hessian, with the later steps eliminated; see `banded`",
        ),
    ],
    outputs=[
        Output("log_weight", 1, "the log of the step's true density over its Gaussian approximation"),
        Output("mapped_deviation", mapped_count, "the mapped elements' true values, less their mode"),
    ],
    expressions=PathExpressions,
)
def guided_weight(model: PathExpressions) -> Definition:
    """The guided filter's incremental weight.

    Where a mapped element's true value differs from its linear prediction, the Gaussian's density for the
    steps still to come differs too. The weight allows for that, by `mapped_hessian`.
    """
    pattern, size = model.expansion.hessian, model.size
    previous_mode, mode = ca.SX.sym("previous_mode", size), ca.SX.sym("mode", size)
    cost, gradient = ca.SX.sym("cost"), ca.SX.sym("gradient", 2 * size)
    hessian = ca.SX.sym("hessian", len(pattern.rows))
    mapped_hessian = ca.SX.sym("mapped_hessian", model.mapped * model.variables)

    mapped, density = model.with_true_maps(previous_mode + model.previous, mode + model.state, guard=False)
    linear = model.variables_of(model.state)
    true = column(mapped - model.mapped_part(mode), model.free_part(linear))
    no_multipliers = ca.SX(model.mapped, 1)
    pair = column(model.variables_of(model.previous), no_multipliers, true, no_multipliers)
    sparsity = ca.Sparsity.triplet(2 * size, 2 * size, pattern.columns, pattern.rows)
    upper = ca.SX(sparsity, hessian * half_on_diagonal(pattern)).T
    log_weight = density + cost + ca.dot(pair, gradient + ca.mtimes(upper, pair))
    if model.mapped:
        rows = ca.reshape(mapped_hessian, model.variables, model.mapped).T
        log_weight -= 0.5 * ca.dot(model.mapped_part(true - linear), ca.mtimes(rows, true + linear))

    inputs = model.inputs(
        previous_deviation=model.variables_of(model.previous),
        deviation=linear,
        previous_mode=previous_mode,
        mode=mode,
        cost=cost,
        **split_column(gradient, by_previous=size, by_state=size),
        hessian=hessian,
        mapped_hessian=mapped_hessian,
    )
    return Definition(inputs, {"log_weight": log_weight, "mapped_deviation": model.mapped_part(true)})


# A mapped element's value follows from the other variables, so its place in `state` is free to hold its
# *adjoint* a: the gradient, by that element, of the log density of all the later steps.
_ADJOINT_INPUTS = [
    PARAMETERS,
    ROW,
    _PREVIOUS,
    per_lane("state", variable_count, "the mapped elements' adjoints, and then the step's free variables"),
]


def _density_with_adjoints(model: PathExpressions) -> tuple[Any, Any]:
    """The step's log density; and that plus a'm, whose gradient carries the adjoints back through maps m."""
    mapped, density = model.with_true_maps(model.previous, model.state, guard=True)
    carried = ca.dot(model.mapped_part(model.state), mapped) if model.mapped else 0
    return density, density + carried


@describe_kernel(
    inputs=_ADJOINT_INPUTS,
    outputs=[
        Output("log_density", 1, "the step's log density"),
        Output("by_previous", variable_count, "the gradient of log density + a'm by the step before"),
        Output("by_free", _free_count, "its gradient by the step's free variables"),
    ],
    expressions=PathExpressions,
)
def path_gradient(model: PathExpressions) -> Definition:
    """One step of the backward pass for the gradient of a path's log density."""
    density, total = _density_with_adjoints(model)
    previous, free = model.variables_of(model.previous), model.free_part(model.state)
    gradient = ca.gradient(total, column(previous, free))
    outputs = split_column(gradient, by_previous=previous.numel(), by_free=free.numel())
    return Definition(model.variable_inputs(), {"log_density": density, **outputs})


@describe_kernel(
    inputs=_ADJOINT_INPUTS,
    outputs=[
        Output("by_parameters", parameter_count, "the gradient of log density + a'm by the parameters"),
        Output(
            "by_previous",
            lambda trace: variable_count(trace) if trace.layout.mapped else 0,
            "as for `path_gradient`; empty if nothing is mapped, since no adjoint is then needed",
        ),
        Output("by_free", lambda trace: _free_count(trace) if trace.layout.mapped else 0, "likewise"),
    ],
    expressions=PathExpressions,
)
def path_score(model: PathExpressions) -> Definition:
    """One step's term in the gradient of a path's log density by the parameters."""
    _, total = _density_with_adjoints(model)
    previous = free = column()
    if model.mapped:
        previous, free = model.variables_of(model.previous), model.free_part(model.state)
    gradient = ca.gradient(total, column(model.parameters, previous, free))
    outputs = split_column(
        gradient, by_parameters=model.parameters.numel(), by_previous=previous.numel(), by_free=free.numel()
    )
    return Definition(model.variable_inputs(), outputs)
