"""The one kernel that is the same for every model."""

from ssfilter.compiler.definitions.expressions import ca
from ssfilter.compiler.description import Definition, Output, describe_kernel, per_lane, shared

#: A weight that is further than this below the largest, on the log scale, is taken as zero. Products of
#: such weights would be subnormal numbers, on which arithmetic is slow.
LOG_WEIGHT_FLOOR = -600


@describe_kernel(
    inputs=[shared("largest", 1, "the largest log weight"), per_lane("log_weight", 1, "the log weights")],
    outputs=[Output("weight", 1, "exp(log_weight - largest)")],
)
def exponential() -> Definition:
    """Weights from log weights. Lanes are particles or grid points."""
    largest, log_weight = ca.SX.sym("largest"), ca.SX.sym("log_weight")
    is_tiny = log_weight - largest < LOG_WEIGHT_FLOOR
    weight = ca.if_else(is_tiny, 0, ca.exp(ca.if_else(is_tiny, 0, log_weight - largest)))
    return Definition({"largest": largest, "log_weight": log_weight}, {"weight": weight})
