"""The same model with its process noises, in place of its states, as the variables to integrate over.

This is the non-centred parameterisation. A small noise holds each state close to a curved function of the one
before. No normal distribution of the states can follow that curve, while one of the noises does.
"""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ssfilter.compiler.linearity import NONLINEAR, degree
from ssfilter.compiler.trace import Trace
from ssfilter.model.distributions import Distribution, LogNormal, Normal, Scaled, StudentT, Transformed

_forms: WeakKeyDictionary[Trace, Trace | None] = WeakKeyDictionary()


def _is_nonlinear(mean: Any) -> bool:
    return degree(mean) == NONLINEAR


def _by_noise(distribution: Distribution) -> Distribution:
    """The same distribution as a function of a standard noise where that helps, and otherwise itself."""
    zeros = np.zeros(distribution.size)
    if type(distribution) is Normal and _is_nonlinear(distribution.mean):
        return Transformed(Normal(zeros, 1.0), lambda noise: distribution.mean + distribution.sd * noise)
    if type(distribution) is StudentT and _is_nonlinear(distribution.mean):
        return Transformed(
            StudentT(zeros, 1.0, distribution.df),
            lambda noise: distribution.mean + distribution.scale * noise,
        )
    if type(distribution) is LogNormal:
        return Transformed(
            Normal(zeros, 1.0), lambda noise: np.exp(distribution.log_mean + distribution.log_sd * noise)
        )
    if isinstance(distribution, Scaled) and _is_nonlinear(distribution.mean):
        return Transformed(
            Scaled(distribution.noise, zeros, distribution.cov), lambda noise: distribution.mean + noise
        )
    return distribution


def _rewritten(trace: Trace) -> Trace | None:
    transition = [_by_noise(distribution) for distribution in trace.transition]
    if transition == trace.transition:
        return None
    form = trace.with_states(trace.initial, transition)
    return None if form.jumps_with("previous") else form  # a sampler would lose its score


def noise_form(trace: Trace) -> Trace | None:
    """The model in its noise form, or None if that could be no better for a sampler."""
    if trace not in _forms:
        with np.errstate(all="ignore"):
            _forms[trace] = _rewritten(trace)
    return _forms[trace]
