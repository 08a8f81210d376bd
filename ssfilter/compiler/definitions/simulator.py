"""Kernels for the stages of a simulator's program. Lanes are particles."""

from functools import cache

from ssfilter.compiler.definitions.draws import OWN_PARAMETERS
from ssfilter.compiler.definitions.expressions import PARAMETERS, ROW, StepExpressions, ca
from ssfilter.compiler.description import Definition, KernelDescription, Output, describe_kernel, per_lane
from ssfilter.compiler.simulator_program import programs

_WORK = per_lane("work", None, "the rows of the program's matrix that come before the outputs")


@cache
def simulator_stage(method: int, stage: int, is_perturbed: bool) -> KernelDescription:
    """`method` is 0 for `initial` and 1 for `transition`. Perturbed lanes have their own parameters."""

    def define(model: StepExpressions) -> Definition:
        work = ca.SX.sym("work", programs(model.trace)[method].outputs)
        (values,) = model.outputs(f"stage {method} {stage}", guard=False, work=work)
        return Definition(model.inputs(work=work), {"values": values})

    define.__name__ = f"{'perturbed_' if is_perturbed else ''}simulator_stage_{method}_{stage}"
    return describe_kernel(
        inputs=[OWN_PARAMETERS if is_perturbed else PARAMETERS, ROW, _WORK],
        outputs=[Output("values", lambda trace: programs(trace)[method].stages[stage].size, "its outputs")],
        expressions=StepExpressions,
        view="simulator",
    )(define)
