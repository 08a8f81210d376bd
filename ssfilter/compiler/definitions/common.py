"""Kernels that are the same for every model."""

import math
from typing import Any

import casadi as ca

from ssfilter.compiler.definitions.base import Definition


def normal_pairs() -> Definition:
    """Box and Muller's map from two uniform numbers, `previous` and `state`, to two normal ones."""
    first, second, none = ca.SX.sym("first"), ca.SX.sym("second"), ca.SX(0, 1)
    half_angle = math.pi * (second - 0.5)

    def series(offset: int) -> Any:
        terms = [(-1) ** k / math.factorial(2 * k + offset) for k in range(10, -1, -1)]
        return ca.polyval(ca.DM(terms), half_angle**2)

    sine, cosine = half_angle * series(1), series(0)
    pair = ca.sqrt(-2 * ca.log(first)) * ca.vertcat(2 * sine * cosine, (cosine - sine) * (cosine + sine))
    return Definition([none, none, first, second, none], "uuvvu", pair)


def exponential() -> Definition:
    """exp(state - parameter), flushed to zero before it becomes a slow subnormal number."""
    top, value, none = ca.SX.sym("top"), ca.SX.sym("value"), ca.SX(0, 1)
    tiny = value - top < -600
    return Definition(
        [top, none, none, value, none], "uuuvu", ca.if_else(tiny, 0, ca.exp(ca.if_else(tiny, 0, value - top)))
    )
