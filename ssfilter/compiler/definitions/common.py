"""Kernels that are the same for every model."""

import casadi as ca

from ssfilter.compiler.definitions.base import Definition


def exponential() -> Definition:
    """exp(state - parameter), flushed to zero before it becomes a slow subnormal number."""
    top, value, none = ca.SX.sym("top"), ca.SX.sym("value"), ca.SX(0, 1)
    tiny = value - top < -600
    return Definition(
        [top, none, none, value, none], "uuuvu", ca.if_else(tiny, 0, ca.exp(ca.if_else(tiny, 0, value - top)))
    )
