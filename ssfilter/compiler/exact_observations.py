"""Observations without error, for the engines that integrate over a path.

Such an observation has no density given the state. But it decides one of the step's latents, given the rest.
So where it is present, that latent's value is solved for, and the step's density gains the Jacobian. The
variable itself is then left standard normal, and integrates to 1. The elements that it reads must be mapped.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ssfilter.compiler.degree import LINEAR, degree
from ssfilter.compiler.latent import Stage
from ssfilter.model import calculus
from ssfilter.model.distributions import Normal
from ssfilter.model.traced import Traced, as_array, where


class ExactObservation(NamedTuple):
    #: Its expression in the state; and the traced value of its column, and whether that is present.
    expression: Any
    value: Any
    seen: Any


class Conditioned(NamedTuple):
    """A stage's state and log density, given the observations without error."""

    state: Any
    log_density: Any


def _solved(expression: Any, latent: Traced, value: Traced) -> tuple[Any, Any] | None:
    """The latent that gives the expression this value, and its derivative by the value."""
    (unknown,), own = calculus.unknowns(1), as_array([latent])
    (marked,) = calculus.substitute(as_array([expression]), own, [unknown])
    if degree(marked, ["unknown"]) == LINEAR:
        slope = 1 / calculus.derivative(as_array([expression]), latent)[0]
        return (value - calculus.substitute(as_array([expression]), own, [0.0])[0]) * slope, slope
    solution = calculus.solve(expression, latent, unknown)
    if solution is None:
        return None
    both = as_array([solution, calculus.derivative(as_array([solution]), unknown)[0]])
    return tuple(calculus.substitute(both, as_array([unknown]), [value]))


def _choose(expression: Any, unused: list[Traced], value: Traced) -> tuple[Traced, Any, Any] | None:
    """A latent to solve for, with the result of `_solved`. A constant slope is best, as it is never 0."""
    found = [
        (latent, *solved)
        for latent in unused
        if calculus.depends(expression, [latent]) and (solved := _solved(expression, latent, value))
    ]
    return min(found, key=lambda one: type(one[2]) is Traced, default=None)


def conditioned(stage: Stage, observations: Sequence[ExactObservation]) -> Conditioned | None:
    """None if an observation cannot be solved for any latent."""
    if not observations:
        return Conditioned(stage.state, stage.log_density())
    formulas = np.hstack([stage.state, stage.log_density()])
    unused = [x for x in calculus.nodes(formulas) if x.op == "input" and x.args[0] == "latent"]
    unused.sort(key=lambda latent: latent.args[1])
    for expression, value, seen in observations:
        (in_latents,) = calculus.with_inputs([expression], state=formulas[:-1])
        if (chosen := _choose(in_latents, unused, value)) is None:
            return None
        latent, solution, slope = chosen
        unused = [other for other in unused if other is not latent]
        formulas = calculus.substitute(formulas, as_array([latent]), [where(seen, solution, latent)])
        formulas[-1] += where(seen, np.log(abs(slope)) + Normal(0.0, 1.0).log_density(latent)[0], 0.0)
    return Conditioned(formulas[:-1], formulas[-1])
