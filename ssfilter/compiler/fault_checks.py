"""The checks that compiled code makes as it draws or lists states.

Each function gives an array of expressions that a `Fault` makes NaN; `calculus.fault_number` tells which.
"""

from typing import Any

import numpy as np

from ssfilter.compiler.trace import Trace
from ssfilter.model import calculus
from ssfilter.model.distributions import Distribution
from ssfilter.model.distributions.sampling import drawn_faults
from ssfilter.model.faults import Fault
from ssfilter.model.traced import Traced, as_array, where


def fault_checks(distribution: Distribution, faults: dict[str, Any]) -> Any:
    """The distribution's arguments, in which an index may be out of range; and then one for these faults."""
    check: Any = 0.0
    for text, conditions in reversed(faults.items()):
        fault = Fault(f"the {type(distribution).__name__} is impossible: {text}", distribution._line)
        for condition in as_array(conditions).ravel().tolist():
            check = where(condition, Traced("fault", (fault,)), check)
    return np.hstack([*(array.ravel() for array in distribution.arguments.values()), as_array([check])])


def draw_checks(distribution: Distribution) -> Any:
    faults = drawn_faults(distribution)
    if distribution.support == "count":
        arguments = np.hstack([array.ravel() for array in distribution.arguments.values()])
        faults["an argument is undefined (NaN)"] = np.isnan(arguments)
    return fault_checks(distribution, faults)


def observation_checks(trace: Trace) -> Any:
    """Those of the observations that are present.

    A continuous state can stray to any value, so a fault that depends on one only takes a particle's weight.
    """
    checks = []
    for observation in trace.observations:
        distribution, strict = observation.distribution, {}
        for text, conditions in (drawn_faults(distribution) if trace.discrete.any() else {}).items():
            kept = [
                x
                for x in as_array(conditions).flat
                if trace.discrete[list(calculus.inputs_read(x, "state"))].all()
            ]
            strict[text] = as_array(kept)
        is_seen = sum(observation.seen.tolist())
        checks.append(where(is_seen, fault_checks(distribution, strict)[-1:], 0.0))
    return np.hstack([trace.observation_log_density(), *checks])
