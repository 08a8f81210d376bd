"""What a trace's formulas show of its shape: which are linear, and whether the model is linear Gaussian."""

from collections.abc import Collection
from typing import Any
from weakref import WeakKeyDictionary

from ssfilter.compiler.continuous_form import continuous_form
from ssfilter.compiler.tape import Tape, inputs, operands
from ssfilter.compiler.trace import Trace
from ssfilter.errors import EngineError
from ssfilter.model.distributions import (
    Beta,
    Binomial,
    Diffuse,
    Distribution,
    Exact,
    Gamma,
    LogNormal,
    MarkovField,
    MultivariateNormal,
    NegativeBinomial,
    Normal,
    Poisson,
    Scaled,
    Transformed,
)

#: The degree of an expression in some of its inputs.
CONSTANT, LINEAR, NONLINEAR = range(3)
_VARIABLES = ("previous", "state", "latent")
_LIGHT_TAILED = (Normal, LogNormal, Gamma, Poisson, NegativeBinomial, Binomial, Beta, Diffuse, MarkovField)
_linear_gaussian: WeakKeyDictionary[Trace, bool] = WeakKeyDictionary()


def degree(expressions: Any, kinds: Collection[str] = _VARIABLES) -> int:
    """The highest degree that any of the expressions may have in the inputs of these kinds."""
    tape = Tape()
    degrees: list[int] = []
    roots = tape.record(expressions)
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
    return max((degrees[at] for at in roots.flat), default=CONSTANT)


def _is_linear_normal(distribution: Any) -> bool:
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
        return all(map(_is_linear_normal, distribution.sources)) and degree(distribution.at(noises)) <= LINEAR
    if kind is MarkovField:
        return (
            degree(distribution.mean) == CONSTANT and degree(list(distribution.arguments.values())) <= LINEAR
        )
    return kind is Diffuse


def _distributions(trace: Trace) -> list[Distribution]:
    return [*trace.transition, *trace.initial, *(observed.distribution for observed in trace.observations)]


def _is_linear_gaussian(trace: Trace) -> bool:
    if trace.has_counts:
        return False
    try:
        form = continuous_form(trace)
    except EngineError:
        return False
    return not form.approximated and all(map(_is_linear_normal, _distributions(form.trace)))


def is_linear_gaussian(trace: Trace) -> bool:
    """Whether the Kalman filter is exact for the model, whatever its parameters and data."""
    if trace not in _linear_gaussian:
        _linear_gaussian[trace] = _is_linear_gaussian(trace)
    return _linear_gaussian[trace]


def _is_light_tailed(distribution: Distribution) -> bool:
    if isinstance(distribution, Scaled):
        return _is_light_tailed(distribution.noise)
    if isinstance(distribution, Transformed):
        return all(map(_is_light_tailed, distribution.sources))
    return type(distribution) in _LIGHT_TAILED


def has_light_tails(trace: Trace) -> bool:
    """False if a distribution is heavy-tailed, a mixture or unknown. Any row may then have two modes."""
    return all(map(_is_light_tailed, _distributions(trace)))
