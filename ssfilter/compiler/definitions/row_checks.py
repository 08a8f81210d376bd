"""The kernel that sorts rows of data into kinds; see `compiler.row_conditions`."""

from ssfilter.compiler.definitions.expressions import PARAMETERS, ROW, StepExpressions
from ssfilter.compiler.description import Definition, Output, describe_kernel
from ssfilter.compiler.views import view


@describe_kernel(
    inputs=[PARAMETERS, ROW],
    outputs=[
        Output("holds", lambda trace: view(trace, "row checks").outputs["conditions"].size, "each, as 1 or 0")
    ],
    expressions=StepExpressions,
    view="row checks",
    is_hot=False,
)
def conditions_met(model: StepExpressions) -> Definition:
    """It has one lane."""
    (conditions,) = model.outputs("conditions", guard=False)
    return Definition(model.inputs(), {"holds": conditions != 0})
