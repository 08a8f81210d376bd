"""Kernels for the Laplace approximation and its gradient. `path_expressions` defines a step's cost."""

from ssfilter.compiler.definitions.expressions import PARAMETERS, ROW, ca, parameter_count
from ssfilter.compiler.definitions.path_expressions import (
    DIRECTION,
    EXPANSION_OUTPUTS,
    GRADIENT_OUTPUTS,
    INVERSE,
    PATH_INPUTS,
    PathExpressions,
    mapped_count,
    variable_count,
)
from ssfilter.compiler.description import Definition, Output, describe_kernel, shared


@describe_kernel(inputs=PATH_INPUTS, outputs=EXPANSION_OUTPUTS, expressions=PathExpressions)
def expansion(model: PathExpressions) -> Definition:
    """Each step's cost to second order. Lanes are steps."""
    return model.define_expansion()


@describe_kernel(
    inputs=[*PATH_INPUTS, INVERSE], outputs=GRADIENT_OUTPUTS, expressions=PathExpressions, is_hot=False
)
def expansion_adjoint(model: PathExpressions) -> Definition:
    """The gradient of cost + tr(W Hessian) / 2. Lanes are steps."""
    return model.define_adjoint()


@describe_kernel(
    inputs=[*PATH_INPUTS, DIRECTION],
    outputs=[Output("by_parameters", parameter_count, "the gradient of the cost's slope along v")],
    expressions=PathExpressions,
    is_hot=False,
)
def mixed_derivative(model: PathExpressions) -> Definition:
    """v' ∂²cost/∂u∂θ, for the pair of steps u and the parameters θ. Lanes are steps."""
    direction = ca.SX.sym("direction", 2 * model.size)
    slope = ca.dot(direction, ca.gradient(model.cost, model.pair))
    return Definition(
        model.path_inputs(direction=direction), {"by_parameters": ca.gradient(slope, model.parameters)}
    )


@describe_kernel(
    inputs=[
        PARAMETERS,
        ROW,
        shared("previous", variable_count, "the variables of the step before"),
        shared("state", variable_count, "the step's variables, of which the mapped ones are ignored"),
    ],
    outputs=[Output("mapped", mapped_count, "the values that the model gives the mapped elements")],
    expressions=PathExpressions,
)
def mapped_values(model: PathExpressions) -> Definition:
    """It has one lane."""
    (mapped,) = model.outputs_at(model.previous, model.state, "mapped", guard=False)
    return Definition(model.variable_inputs(), {"mapped": mapped})
