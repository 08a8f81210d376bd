"""The same model with its process noises, in place of its states, as the variables to integrate over.

This is the non-centred parameterisation, and it serves in two cases. A small noise holds each state close to
a curved function of the one before. No normal distribution of the states can follow that curve, while one of
the noises does. And between two rows at one time the state has no noise, and so no density, while a standard
noise still has one.
"""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ssfilter.compiler.linearity import NONLINEAR, degree
from ssfilter.compiler.tape import inputs
from ssfilter.compiler.trace import ELAPSED, Trace
from ssfilter.model import calculus
from ssfilter.model.distributions import (
    Distribution,
    LogNormal,
    MultivariateNormal,
    Normal,
    Scaled,
    StudentT,
    Transformed,
)
from ssfilter.model.distributions.base import split

_forms: WeakKeyDictionary[Trace, Trace | None] = WeakKeyDictionary()
_forms_for_equal_times: WeakKeyDictionary[Trace, Trace | None] = WeakKeyDictionary()


def _of_standard_noise(distribution: Any) -> Distribution:
    """A family with a location and a scale as a function of a noise that has neither. Any other, as it is."""
    zeros, kind = np.zeros(distribution.size), type(distribution)
    if kind in (Normal, LogNormal):
        return Transformed(Normal(zeros, 1.0), distribution.from_noise)
    if kind is StudentT:
        return Transformed(
            StudentT(zeros, 1.0, distribution.df),
            lambda noise: distribution.mean + distribution.scale * noise,
        )
    if kind in (Scaled, MultivariateNormal):
        return Transformed(
            [distribution.noise] * distribution.size,
            lambda noise: distribution.mean + distribution._cholesky() @ noise,
        )
    return distribution


def _with_transition(trace: Trace, transition: list[Distribution]) -> Trace | None:
    return None if transition == trace.transition else trace.with_states(trace.initial, transition)


def _for_sampler(distribution: Any) -> Distribution:
    """The same distribution as a function of its noise where that helps, and otherwise itself."""
    kind = type(distribution)
    if kind is LogNormal or (kind in (Normal, StudentT) and degree(distribution.mean) == NONLINEAR):
        return _of_standard_noise(distribution)
    if isinstance(distribution, Scaled) and degree(distribution.mean) == NONLINEAR:
        return Transformed(
            Scaled(distribution.noise, np.zeros(distribution.size), distribution.cov),
            lambda noise: distribution.mean + noise,
        )
    return distribution


def _for_equal_times(distribution: Distribution, elapsed: int) -> Distribution:
    """The same distribution as a function of a standard noise, if its spread reads that column."""
    spread = (x for name, x in distribution.arguments.items() if name not in ("mean", "log_mean"))
    if not any(elapsed in calculus.inputs_read(x, "column") for x in spread):
        return distribution
    if not isinstance(distribution, Transformed):
        return _of_standard_noise(distribution)
    parts: list[Any] = [_for_equal_times(source, elapsed) for source in distribution.sources]
    if parts == distribution.sources:
        return distribution

    def value(noise: Any) -> Any:
        pieces = zip(parts, split(noise, [part.size for part in parts]), strict=True)
        return distribution.at(
            np.hstack([x.at(own) if isinstance(x, Transformed) else own for x, own in pieces])
        )

    return Transformed(
        [one for x in parts for one in (x.sources if isinstance(x, Transformed) else [x])], value
    )


def equal_times_form(trace: Trace) -> Trace:
    """The model in a form that has a density where `row.elapsed` is 0, as far as its families allow."""
    if trace.processes:  # its continuous form is the one that needs a density
        return trace
    if trace not in _forms_for_equal_times:
        with np.errstate(all="ignore"):
            transition = [_for_equal_times(one, trace.columns[ELAPSED]) for one in trace.transition]
            _forms_for_equal_times[trace] = _with_transition(trace, transition)
    return _forms_for_equal_times[trace] or trace


def has_no_noise_at_equal_times(trace: Trace) -> bool:
    """Whether the formulas of an `equal_times_form` show that the state has no noise if no time elapses."""
    row = inputs("column", len(trace.columns))
    row[trace.columns[ELAPSED]] = 0.0
    state = calculus.with_inputs(trace.stages[1].state, column=row)
    return calculus.kinds_read(*state).isdisjoint(["latent", "state"])


def noise_form(trace: Trace) -> Trace | None:
    """The model in its noise form, or None if that could be no better for a sampler."""
    if trace not in _forms:
        with np.errstate(all="ignore"):
            form = _with_transition(trace, [_for_sampler(one) for one in trace.transition])
        # Where the state jumps with the one before, a sampler would lose its score.
        _forms[trace] = None if form is None or form.jumps_with("previous") else form
    return _forms[trace]
