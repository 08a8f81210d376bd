"""Whether expressions are constant or linear in the state, and whether a distribution is linear normal."""

from collections.abc import Collection
from typing import Any

import numpy as np

from ssfilter.compiler.tape import Tape, inputs, operands
from ssfilter.model.distributions import (
    Diffuse,
    Exact,
    MarkovField,
    MultivariateNormal,
    Normal,
    Scaled,
    Transformed,
)

#: The degree of an expression in some of its inputs.
CONSTANT, LINEAR, NONLINEAR = range(3)
_VARIABLES = ("previous", "state", "latent")


def degree(expressions: Any, kinds: Collection[str] = _VARIABLES) -> int:
    """The highest degree that any of the expressions may have in the inputs of these kinds."""
    tape = Tape()
    return int(degrees_on(tape, tape.record(expressions), kinds).max(initial=CONSTANT))


def degrees_on(tape: Tape, roots: np.ndarray, kinds: Collection[str] = _VARIABLES) -> np.ndarray:
    """Likewise the degree of each of these expressions on a tape."""
    degrees: list[int] = []
    for instruction in tape.instructions:
        op = instruction[0]
        of_operands = [degrees[at] for at in operands(instruction)]
        if not of_operands:
            degrees.append(LINEAR if op == "input" and instruction[1] in kinds else CONSTANT)
        elif op == "multiply" or (op == "divide" and of_operands[1] == CONSTANT):
            degrees.append(min(sum(of_operands), NONLINEAR))
        elif op in ("add", "subtract", "negative") or (op == "where" and of_operands[0] == CONSTANT):
            degrees.append(max(of_operands))
        else:
            degrees.append(NONLINEAR if any(of_operands) else CONSTANT)
    return np.array(degrees, dtype=int)[roots]


def is_linear_normal(distribution: Any) -> bool:
    """Whether it is normal, with a mean that is linear in the state and a variance that ignores the state.

    Types are matched exactly, since a user's subclass may have any density.
    """
    kind = type(distribution)
    if kind is Normal:
        return degree(distribution.sd) == CONSTANT and degree(distribution.mean) <= LINEAR
    if kind in (Scaled, MultivariateNormal):
        noise = distribution.noise
        return (
            type(noise) is Normal
            and degree([noise.mean, noise.sd]) == degree(distribution.cov) == CONSTANT
            and degree(distribution.mean) <= LINEAR
        )
    if kind in (Transformed, Exact):
        noises = inputs("latent", sum(source.size for source in distribution.sources))
        return all(map(is_linear_normal, distribution.sources)) and degree(distribution.at(noises)) <= LINEAR
    if kind is MarkovField:
        return (
            degree(distribution.mean) == CONSTANT and degree(list(distribution.arguments.values())) <= LINEAR
        )
    return kind is Diffuse
