"""Kernels for the terms that the grid sums over a discrete state. Lanes are terms, or states."""

from functools import cache

from ssfilter.compiler.definitions.expressions import PARAMETERS, StepExpressions, ca, parameter_count
from ssfilter.compiler.description import (
    Definition,
    KernelDescription,
    Output,
    describe_kernel,
    per_lane,
    shared,
)
from ssfilter.compiler.enumeration import enumeration
from ssfilter.compiler.sub_steps import sub_step_columns
from ssfilter.compiler.trace import Trace


def variable_count(trace: Trace) -> int:
    return enumeration(trace).size + enumeration(trace).draws


_INPUTS = [
    PARAMETERS,
    shared("row", lambda trace: len(sub_step_columns(trace)), "the sub-step's row of the data"),
    per_lane("variables", variable_count, "a state, and then the values that are drawn from it"),
]


@cache
def term_kernel(output: str, is_score: bool) -> KernelDescription:
    """For one output of the view "terms": that log density, or with `is_score` its gradient."""

    def define(model: StepExpressions) -> Definition:
        trace = model.trace
        row = ca.SX.sym("row", len(sub_step_columns(trace)))
        variables = ca.SX.sym("variables", variable_count(trace))
        given = {"column": row, "observed": row, "previous": variables, "state": variables}
        (value,) = model.outputs(output, guard=is_score, draw=variables[enumeration(trace).size :], **given)
        inputs = {"parameters": model.parameters, "row": row, "variables": variables}
        return Definition(inputs, {"values": ca.gradient(value, model.parameters) if is_score else value})

    define.__name__ = f"{output.replace(' ', '_')}_{'score' if is_score else 'density'}"
    values = Output("values", parameter_count if is_score else 1, "the log density, or its gradient")
    return describe_kernel(inputs=_INPUTS, outputs=[values], expressions=StepExpressions, view="terms")(
        define
    )
