"""Kernels for the density of a step between given states, for the grid and for backward sampling."""

from ssfilter.compiler.definitions.expressions import (
    PARAMETERS,
    ROW,
    StepExpressions,
    ca,
    parameter_count,
    state_size,
)
from ssfilter.compiler.description import Definition, Output, describe_kernel, per_lane, shared


@describe_kernel(
    inputs=[
        PARAMETERS,
        ROW,
        per_lane("previous", state_size, "the state at the step before"),
        per_lane("state", state_size, "the state at this step"),
    ],
    outputs=[Output("log_density", 1, "log p(state | previous)")],
    expressions=StepExpressions,
    view="transition",
)
def transition_density(model: StepExpressions) -> Definition:
    """Lanes are pairs of states. It is not for a group's first row."""
    (log_density,) = model.outputs("transition", guard=False)
    return Definition(model.inputs(previous=model.previous, state=model.state), {"log_density": log_density})


_GRID_INPUTS = [
    PARAMETERS,
    ROW,
    per_lane("previous", 1, "the scalar state at each of the grid's points for the step before"),
    shared("state", 1, "the state at one point of this step"),
]


@describe_kernel(
    inputs=[*_GRID_INPUTS, per_lane("log_weight", 1, "the log filtered probability of `previous`")],
    outputs=[
        Output("log_term", 1, "log p(state | previous) + log_weight: a term of the predicted density"),
        Output("observation", 1, "the log density of the row's observations, the same in every lane"),
    ],
    expressions=StepExpressions,
    view="densities",
)
def grid_density(model: StepExpressions) -> Definition:
    """Lanes are the grid's points at the step before."""
    transition, observation = model.outputs("state", "observation", guard=False)
    log_weight = ca.SX.sym("log_weight")
    return Definition(
        model.inputs(previous=model.previous, state=model.state, log_weight=log_weight),
        {"log_term": transition + log_weight, "observation": observation},
    )


@describe_kernel(
    inputs=_GRID_INPUTS,
    outputs=[Output("by_parameters", parameter_count, "the gradient of log p(state, row | previous)")],
    expressions=StepExpressions,
    view="densities",
)
def grid_score(model: StepExpressions) -> Definition:
    """Lanes are the grid's points at the step before."""
    gradient = ca.gradient(sum(model.outputs("state", "observation")), model.parameters)
    return Definition(model.inputs(previous=model.previous, state=model.state), {"by_parameters": gradient})
