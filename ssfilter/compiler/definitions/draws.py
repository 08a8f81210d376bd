"""Kernels that draw a step's state and weigh it by the step's observations. Lanes are particles."""

from ssfilter.compiler.definitions.expressions import (
    PARAMETERS,
    ROW,
    StepExpressions,
    ca,
    parameter_count,
    state_size,
)
from ssfilter.compiler.description import Definition, Output, describe_kernel, per_lane

OWN_PARAMETERS = per_lane("parameters", parameter_count, "each particle's own parameter values")
_INPUTS = [
    ROW,
    per_lane("previous", state_size, "the state at the step before"),
    per_lane("noise", lambda trace: trace.noises, "standard normal numbers, or a diffuse element's value"),
]
_OUTPUTS = [
    Output("state", state_size, "the state that is drawn"),
    Output("log_density", 1, "the log density of the row's observations, given that state"),
]
_draw_kernel = describe_kernel(
    inputs=[PARAMETERS, *_INPUTS], outputs=_OUTPUTS, expressions=StepExpressions, view="draws"
)
_perturbed_draw_kernel = describe_kernel(
    inputs=[OWN_PARAMETERS, *_INPUTS], outputs=_OUTPUTS, expressions=StepExpressions, view="draws"
)


def _draw(model: StepExpressions, which: str) -> Definition:
    noise = ca.SX.sym("noise", model.trace.noises)
    (state,) = model.outputs(which, guard=False, noise=noise)
    (log_density,) = model.outputs("observation", guard=False, state=state)
    return Definition(
        model.inputs(previous=model.previous, noise=noise), {"state": state, "log_density": log_density}
    )


@_draw_kernel
def first_draw(model: StepExpressions) -> Definition:
    """A draw from `Model.initial`. It ignores `previous`."""
    return _draw(model, "first")


@_draw_kernel
def next_draw(model: StepExpressions) -> Definition:
    """A draw from `Model.transition`."""
    return _draw(model, "next")


@_perturbed_draw_kernel
def perturbed_first_draw(model: StepExpressions) -> Definition:
    """As `first_draw`, for iterated filtering, in which each particle has parameters of its own."""
    return _draw(model, "first")


@_perturbed_draw_kernel
def perturbed_next_draw(model: StepExpressions) -> Definition:
    """As `next_draw`, for iterated filtering."""
    return _draw(model, "next")
