"""The kernel for a model's derived quantities."""

from ssfilter.compiler.definitions.expressions import (
    PARAMETERS,
    ROW_PER_LANE,
    StepExpressions,
    ca,
    column,
    sparse,
    state_size,
)
from ssfilter.compiler.description import SPARSE, Definition, Output, describe_kernel, per_lane
from ssfilter.compiler.trace import EFFECT_COLUMN


@describe_kernel(
    inputs=[PARAMETERS, ROW_PER_LANE, per_lane("state", state_size, "each step's state")],
    outputs=[
        Output("value", lambda trace: len(trace.derived), "each quantity, or its log if the model says so"),
        Output("jacobian", SPARSE, "by the state, then the population's effect if any, then the parameters"),
    ],
    expressions=StepExpressions,
    is_hot=False,
)
def derived_quantities(model: StepExpressions) -> Definition:
    """Lanes are steps."""
    (value,) = model.outputs("derived")
    effect = [model.row[EFFECT_COLUMN]] if model.trace.across else []
    jacobian = ca.jacobian(value, column(model.state, *effect, model.parameters))
    return Definition(model.inputs(state=model.state), {"value": value, "jacobian": sparse(jacobian)})
