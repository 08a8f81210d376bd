"""Kernels for the extended and the unscented Kalman filter."""

from typing import Any

from ssfilter.compiler.definitions.expressions import (
    PARAMETERS,
    ROW,
    StepExpressions,
    ca,
    decorrelate,
    parameter_count,
    sparse,
    split_column,
    state_size,
)
from ssfilter.compiler.description import (
    SPARSE,
    Definition,
    Output,
    describe_kernel,
    per_lane,
    shared,
)
from ssfilter.compiler.trace import Trace


def _observation_count(trace: Trace) -> int:
    return len(trace.observed)


_POINTS = per_lane("points", state_size, "the state at each sigma point")
_CENTRE = shared("centre", state_size, "the state at the central point")
_FILTERED_MEAN = shared("previous", state_size, "the filtered mean, or at a first row the guessed state")


def _linear_model(model: StepExpressions) -> dict[str, Any]:
    """The outputs of `linearisation`."""
    mean, cov = model.outputs("mean", "cov")
    residual, lower, variance = model.outputs("residual", "lower", "variance")
    # Once decorrelated, the observations can be taken one by one.
    both = decorrelate(lower, ca.horzcat(residual, -ca.jacobian(residual, model.state)))
    vectors = {"mean": mean, "innovation": ca.densify(both[:, 0]), "variance": variance}
    matrices = {
        "transition": sparse(ca.jacobian(mean, model.previous)),
        "noise": sparse(ca.reshape(cov, model.size, model.size)),
        "design": sparse(both[:, 1:]),
        "lower": sparse(ca.tril(ca.reshape(lower, variance.numel(), variance.numel()).T, False)),
    }
    # The observations are linearised at the predicted mean. One substitution keeps common terms shared.
    columns = vectors | {name: matrix.entries for name, matrix in matrices.items()}
    stacked = ca.substitute(ca.vertcat(*columns.values()), model.state, mean)
    outputs = split_column(stacked, **{name: piece.numel() for name, piece in columns.items()})
    return outputs | {name: matrix._replace(entries=outputs[name]) for name, matrix in matrices.items()}


@describe_kernel(
    inputs=[PARAMETERS, ROW, _FILTERED_MEAN],
    outputs=[
        Output("mean", state_size, "the predicted mean of the state"),
        Output("innovation", _observation_count, "each decorrelated observation less its prediction"),
        Output("variance", _observation_count, "the variance of each decorrelated observation's error"),
        Output("transition", SPARSE, "F, the Jacobian of the predicted mean by the previous state"),
        Output("noise", SPARSE, "Q, the covariance of the process noise"),
        Output("design", SPARSE, "H, the Jacobian of the decorrelated observations' means by the state"),
        Output("lower", SPARSE, "L below its diagonal of ones, where L⁻¹ decorrelates the observations"),
    ],
    expressions=StepExpressions,
    view="moments",
)
def linearisation(model: StepExpressions) -> Definition:
    """One step as a linear Gaussian model. It has one lane."""
    return Definition(model.inputs(previous=model.previous), _linear_model(model))


@describe_kernel(
    inputs=[
        PARAMETERS,
        ROW,
        _FILTERED_MEAN,
        shared("by_output", SPARSE, "a gradient by the outputs of `linearisation`, laid out as they are"),
    ],
    outputs=[
        Output("by_previous", state_size, "that gradient, carried back to the filtered mean"),
        Output("by_parameters", parameter_count, "that gradient, carried back to the parameters"),
        Output("varying", SPARSE, "a 1 for each output of `linearisation` that depends on either"),
    ],
    expressions=StepExpressions,
    view="moments",
)
def linearisation_adjoint(model: StepExpressions) -> Definition:
    """The chain rule backwards through `linearisation`. It has one lane."""
    forward = linearisation.define(model)
    output = ca.vertcat(*(forward.output_column(described.name) for described in linearisation.outputs))
    by_output = ca.SX.sym("by_output", output.numel())
    variables = ca.vertcat(model.previous, model.parameters)
    gradient = ca.gradient(ca.dot(by_output, output), variables)
    outputs = split_column(gradient, by_previous=model.size, by_parameters=model.parameters.numel())
    outputs["varying"] = sparse(ca.SX(ca.DM(list(map(float, ca.which_depends(output, variables, 1, True))))))
    return Definition(model.inputs(previous=model.previous, by_output=by_output), outputs)


def _moments(model: StepExpressions, points: Any, mean_name: str, cov_name: str) -> Definition:
    centre = ca.SX.sym("centre", model.size)
    mean, cov = model.outputs(mean_name, cov_name, guard=False, centre=centre)
    outputs = {"mean": mean, "cov": sparse(ca.reshape(cov, mean.numel(), mean.numel()))}
    return Definition(model.inputs(points=points, centre=centre), outputs)


@describe_kernel(
    inputs=[PARAMETERS, ROW, _POINTS, _CENTRE],
    outputs=[
        Output("mean", state_size, "the mean of the next state"),
        Output("cov", SPARSE, "the covariance of the next state"),
    ],
    expressions=StepExpressions,
    view="unscented",
)
def sigma_states(model: StepExpressions) -> Definition:
    """The transition's moments. Lanes are sigma points of the previous state."""
    return _moments(model, model.previous, "mean", "cov")


@describe_kernel(
    inputs=[PARAMETERS, ROW, _POINTS, _CENTRE],
    outputs=[
        Output("mean", _observation_count, "each observation less its mean, or 0 if it is missing"),
        Output("cov", SPARSE, "the covariance of the observations' errors"),
    ],
    expressions=StepExpressions,
    view="unscented",
)
def sigma_observations(model: StepExpressions) -> Definition:
    """The observations' moments. Lanes are sigma points of the predicted state."""
    return _moments(model, model.state, "residual", "error_cov")
