"""What a trace's formulas show of its shape: whether the model is linear Gaussian, sparse or light-tailed."""

import operator
from functools import reduce
from weakref import WeakKeyDictionary

import numpy as np

from ssfilter.compiler.continuous_form import continuous_form
from ssfilter.compiler.degree import is_linear_normal
from ssfilter.compiler.tape import Tape, operands
from ssfilter.compiler.trace import Trace
from ssfilter.compiler.views import view
from ssfilter.errors import EngineError
from ssfilter.model import calculus
from ssfilter.model.distributions import (
    Beta,
    Binomial,
    Diffuse,
    Distribution,
    Gamma,
    LogNormal,
    MarkovField,
    NegativeBinomial,
    Normal,
    Poisson,
    Scaled,
    Transformed,
)
from ssfilter.model.distributions.base import mean_and_cov

_LIGHT_TAILED = (Normal, LogNormal, Gamma, Poisson, NegativeBinomial, Binomial, Beta, Diffuse, MarkovField)
_linear_gaussian: WeakKeyDictionary[Trace, bool] = WeakKeyDictionary()


def _distributions(trace: Trace) -> list[Distribution]:
    return [*trace.transition, *trace.initial, *(observed.distribution for observed in trace.observations)]


def _is_linear_gaussian(trace: Trace) -> bool:
    if trace.has_counts:
        return False
    try:
        form = continuous_form(trace)
    except EngineError:
        return False
    return not form.approximated and all(map(is_linear_normal, _distributions(form.trace)))


def is_linear_gaussian(trace: Trace) -> bool:
    """Whether the Kalman filter is exact for the model, whatever its parameters and data."""
    if trace not in _linear_gaussian:
        _linear_gaussian[trace] = _is_linear_gaussian(trace)
    return _linear_gaussian[trace]


def are_only_variances(trace: Trace, is_free: np.ndarray) -> bool:
    """Whether the model is linear Gaussian, and these parameters are positive and change no mean."""
    parameters = trace.parameters
    is_positive = (parameters.low == 0) & np.isinf(parameters.high)
    if trace.processes or trace.look_aheads or not (is_positive[is_free].all() and is_linear_gaussian(trace)):
        return False
    moments = view(trace, "moments")
    means = np.hstack([moments.outputs["mean"], moments.outputs["residual"]])
    return not is_free[moments.tape.inputs_read(means, "parameter")].any()


def has_free_loadings(trace: Trace, is_free: np.ndarray) -> bool:
    """Whether the model is linear Gaussian, and one of these parameters multiplies a state in an observation.

    Such are the loadings of a factor and the coefficients of a moving average, which often have other maxima.
    """
    if trace.processes or trace.look_aheads or not is_linear_gaussian(trace):
        return False
    means, tape = (
        np.hstack([mean_and_cov(observed.distribution)[0] for observed in trace.observations]),
        Tape(),
    )
    states = [x for x in calculus.nodes(means) if x.op == "input" and x.args[0] == "state"]
    loadings = tape.record([calculus.derivative(means, element) for element in states])
    return bool(is_free[tape.inputs_read(loadings.flat, "parameter")].any())


def coupled_pairs(trace: Trace) -> int:
    """An upper bound on the entries in the Hessian of a step's log density, by two steps' states."""
    instructions, reads = trace.base.tape.instructions, []
    for op, *args in instructions:  # each of `reads` has a bit for each element that is read
        if op == "input" and args[0] in ("previous", "state"):
            reads.append(1 << (args[1] + trace.size * (args[0] == "state")))
        else:
            reads.append(reduce(operator.or_, (reads[at] for at in operands((op, *args))), 0))
    terms, sums, met = set[int](), [trace.base.outputs["density"].item()], set[int]()
    while sums:
        op, *args = instructions[at := sums.pop()]
        varying = {x for x in operands((op, *args)) if reads[x]}
        is_scaled = op in ("multiply", "divide") and not reads[args[1]]
        is_scaled |= op in ("multiply", "where") and not reads[args[0]]
        if is_scaled or op in ("add", "subtract", "negative"):
            sums += varying - met
            met |= varying
        else:
            terms.add(reads[at])
    return sum(term.bit_count() ** 2 for term in terms)


def _is_light_tailed(distribution: Distribution) -> bool:
    if isinstance(distribution, Scaled):
        return _is_light_tailed(distribution.noise)
    if isinstance(distribution, Transformed):
        return all(map(_is_light_tailed, distribution.sources))
    return type(distribution) in _LIGHT_TAILED


def has_light_tails(trace: Trace) -> bool:
    """False if a distribution is heavy-tailed, a mixture or unknown. Any row may then have two modes."""
    return all(map(_is_light_tailed, _distributions(trace)))
