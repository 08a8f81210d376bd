"""The same model with its process noises, in place of its states, as the variables to integrate over.

A small noise holds a state close to a curved function of the one before. No normal distribution of the
states follows that curve, while one of the noises does.
"""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ssfilter.compiler.latent import Stage, lay_out
from ssfilter.compiler.tape import Tape, View, operands
from ssfilter.compiler.trace import FIRST, Trace
from ssfilter.model.distributions import Distribution, LogNormal, Normal, Scaled, StudentT, Transformed
from ssfilter.model.traced import where

_LINEAR, _CURVED = 1, 2
_forms: WeakKeyDictionary[Trace, Trace | None] = WeakKeyDictionary()


def _is_curved(expressions: Any) -> bool:
    """Whether any may be other than linear in the previous state."""
    tape, degrees = Tape(), list[int]()
    roots = tape.record(expressions)
    for instruction in tape.instructions:
        op, own = instruction[0], [degrees[at] for at in operands(instruction)]
        if not own:
            degrees.append(_LINEAR if instruction[:2] == ("input", "previous") else 0)
        elif op == "multiply" or (op == "divide" and not own[1]):
            degrees.append(min(sum(own), _CURVED))
        elif op in ("add", "subtract", "negative") or (op == "where" and not own[0]):
            degrees.append(max(own))
        else:
            degrees.append(_CURVED if any(own) else 0)
    return any(degrees[at] == _CURVED for at in roots.flat)


def _by_noise(distribution: Distribution) -> Distribution:
    zeros = np.zeros(distribution.size)
    if type(distribution) is Normal and _is_curved(distribution.mean):
        return Transformed(Normal(zeros, 1.0), lambda noise: distribution.mean + distribution.sd * noise)
    if type(distribution) is StudentT and _is_curved(distribution.mean):
        return Transformed(
            StudentT(zeros, 1.0, distribution.df),
            lambda noise: distribution.mean + distribution.scale * noise,
        )
    if type(distribution) is LogNormal:
        return Transformed(
            Normal(zeros, 1.0), lambda noise: np.exp(distribution.log_mean + distribution.log_sd * noise)
        )
    if isinstance(distribution, Scaled) and _is_curved(distribution.mean):
        return Transformed(
            Scaled(distribution.noise, zeros, distribution.cov), lambda noise: distribution.mean + noise
        )
    return distribution


def _density(stage: Stage) -> Any:
    return sum(source.log_density() for sources in stage.sources for source in sources)


def _rewritten(trace: Trace) -> Trace | None:
    transition = [_by_noise(distribution) for distribution in trace.transition]
    if transition == trace.transition:
        return None
    layout, first, later = lay_out(trace.initial, transition)
    observed = sum(term for seen in trace.observations for term in seen.log_densities().tolist())
    mapped = where(FIRST, first.state, later.state)[layout.order[: layout.mapped]]
    changed = {
        "density": where(FIRST, _density(first), _density(later)) + observed,
        "mapped": mapped,
        "latent_guess": where(FIRST, first.guess, later.guess),
    }
    tape = trace.base.tape.copy()
    base = View(tape, trace.base.outputs | View.of(changed, tape).outputs)
    form = replace(
        trace,
        views={"base": base},
        transition=transition,
        layout=layout,
        stages=(first, later),
        mapped=mapped,
    )
    return None if form.jumps_with("previous") else form  # a sampler would lose its score


def noise_form(trace: Trace) -> Trace | None:
    """None where it could be no better."""
    if trace not in _forms:
        with np.errstate(all="ignore"):
            _forms[trace] = _rewritten(trace)
    return _forms[trace]
