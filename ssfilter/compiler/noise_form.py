"""The same model with its process noises, in place of its states, as the variables to integrate over.

This is the non-centred parameterisation, and it serves in two cases. A small noise holds each state close to
a curved function of the one before. No normal distribution of the states can follow that curve, while one of
the noises does. And a state has no density where its noise is singular, as it is between two rows at one time
or with an sd of 0, while a standard noise still has one.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ssfilter.compiler.degree import NONLINEAR, degree
from ssfilter.compiler.tape import View, inputs
from ssfilter.compiler.trace import ELAPSED, Trace
from ssfilter.model import calculus
from ssfilter.model.distributions import (
    Distribution,
    Exact,
    LogNormal,
    MultivariateNormal,
    Normal,
    Scaled,
    StudentT,
    Transformed,
)
from ssfilter.model.distributions.base import split
from ssfilter.model.matrix import decompose
from ssfilter.model.traced import as_array

_forms: WeakKeyDictionary[Trace, Trace | None] = WeakKeyDictionary()
_singular_forms: WeakKeyDictionary[Trace, dict[tuple[bool, ...], Trace]] = WeakKeyDictionary()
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
    return None if transition == trace.transition else trace.with_distributions(trace.initial, transition)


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


def _spread_reads(column: int, distribution: Distribution) -> bool:
    spread = (x for name, x in distribution.arguments.items() if name not in ("mean", "log_mean"))
    return any(column in calculus.inputs_read(x, "column") for x in spread)


def _in_standard_noises(
    distribution: Distribution, is_wanted: Callable[[Distribution], bool]
) -> Distribution:
    """The same distribution as a function of standard noises, for each of its sources that `is_wanted`."""
    if not is_wanted(distribution):
        return distribution
    if not isinstance(distribution, Transformed):
        return _of_standard_noise(distribution)
    parts: list[Any] = [_in_standard_noises(source, is_wanted) for source in distribution.sources]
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


def _variances(distribution: Any) -> Any:
    """Expressions of which one is 0 wherever a family that `_of_standard_noise` takes is singular."""
    if isinstance(distribution, Transformed):
        return np.hstack([[], *map(_variances, distribution.sources)])
    if type(distribution) in (Scaled, MultivariateNormal):
        return decompose(distribution.cov, singular=True)[1]
    scale = {Normal: "sd", LogNormal: "log_sd", StudentT: "scale"}.get(type(distribution))
    return getattr(distribution, scale) if scale else as_array([])


def _variance_view(trace: Trace) -> View:
    """An output for each distribution of the first state, of the transition and of the observations."""
    if "variances" not in trace.views:
        distributions = [*trace.initial, *trace.transition, *(one.distribution for one in trace.observations)]
        with np.errstate(all="ignore"):
            trace.views["variances"] = View.of({str(k): _variances(x) for k, x in enumerate(distributions)})
    return trace.views["variances"]


def singular_form(
    trace: Trace, given: Mapping[str, Any], is_first: np.ndarray, is_fixed: np.ndarray
) -> Trace:
    """The model in a form that has a density, although some of its variances are 0 at these inputs.

    An observation becomes `Exact` only if fixed parameters make its sd 0. `given` is as for `Tape.evaluate`.
    """
    if trace.processes:
        return trace
    view, firsts, states = (
        _variance_view(trace),
        len(trace.initial),
        len(trace.initial) + len(trace.transition),
    )
    roots = np.concatenate(list(view.outputs.values()))
    distinct = np.array(sorted(set(roots.tolist())), dtype=np.int64)
    is_zero = view.tape.evaluate(distinct, given, is_first.size) == 0
    if not is_zero.any():
        return trace
    places = np.searchsorted(distinct, roots)
    singular = []
    for k, own in enumerate(split(is_zero[places], [x.size for x in view.outputs.values()])):
        if k < states:
            singular.append(bool(own[:, is_first == (k < firsts)].any()))
            continue
        read = view.tape.inputs_read(view.outputs[str(k)], "parameter")
        is_normal = type(trace.observations[k - states].distribution) is Normal
        singular.append(bool(is_normal and own.all() and is_fixed[read].all()))
    forms = _singular_forms.setdefault(trace, {})
    if any(singular) and tuple(singular) not in forms:
        with np.errstate(all="ignore"):
            changed = [
                _in_standard_noises(one, lambda _: True) if is_singular else one
                for one, is_singular in zip([*trace.initial, *trace.transition], singular, strict=False)
            ]
            observations = [
                replace(one, distribution=Exact(one.distribution.mean)) if is_singular else one
                for one, is_singular in zip(trace.observations, singular[states:], strict=True)
            ]
            forms[tuple(singular)] = trace.with_distributions(
                changed[:firsts], changed[firsts:], observations
            )
    return forms.get(tuple(singular), trace)


def equal_times_form(trace: Trace) -> Trace:
    """The model in a form that has a density where `row.elapsed` is 0, as far as its families allow."""
    if trace.processes:  # its continuous form is the one that needs a density
        return trace
    if trace not in _forms_for_equal_times:
        with np.errstate(all="ignore"):
            reads_elapsed = partial(_spread_reads, trace.columns[ELAPSED])
            transition = [_in_standard_noises(one, reads_elapsed) for one in trace.transition]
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
