"""A model with counts or a simulator, rewritten as one with a continuous state and one step for each row.

A normal draw stays as it is. Any other becomes a normal one with its mean and variance, which is the
*diffusion approximation*. The data of this form have a row for each sub-step.
"""

from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ssfilter.compiler.process import Piece
from ssfilter.compiler.sub_steps import SubStep, sub_step_columns
from ssfilter.compiler.tape import View
from ssfilter.compiler.trace import Trace
from ssfilter.errors import EngineError, InputError
from ssfilter.model import calculus
from ssfilter.model.distributions import (
    Categorical,
    Distribution,
    Exact,
    LogNormal,
    Multinomial,
    MultivariateNormal,
    Normal,
    Simulated,
    Transformed,
)
from ssfilter.model.distributions.base import draw, mean_and_cov, split
from ssfilter.model.matrix import decompose
from ssfilter.model.traced import as_array, elementwise, where

_OF_NORMAL_NOISE = (Normal, LogNormal, MultivariateNormal)


class ContinuousForm(NamedTuple):
    trace: Trace
    #: The families that it takes by their means and variances. With none, it is the same model.
    approximated: tuple[str, ...]


_forms: WeakKeyDictionary[Trace, ContinuousForm] = WeakKeyDictionary()


def _by_moments(distribution: Distribution, noise: Any) -> Any:
    if isinstance(distribution, Multinomial):
        counts: list[Any] = []
        for k in range(distribution.size):
            counts.append(_by_moments(distribution.conditional(k, counts, np.ones(k)), noise[k : k + 1])[0])
        return as_array(counts)
    mean, cov = mean_and_cov(distribution)
    lower, variance = decompose(cov)
    # A compartment that is empty, or that the approximation has taken below 0, has no noise.
    return mean + lower @ (where(elementwise("seam", 0.0, variance), np.sqrt(variance), 0.0) * noise)


def _is_rewritten(piece: Piece, sub_step: SubStep) -> bool:
    distribution = piece.distribution
    return (
        sub_step.process.has_sub_steps
        or isinstance(distribution, Simulated)
        or distribution.support == "count"
    )


def _as_function_of_noise(piece: Piece, sub_step: SubStep) -> Distribution:
    sizes = [one.value.size for one in piece.draws]

    def value(noise: Any) -> Any:
        drawn: dict[int, Any] = {}
        for (distribution, placeholders), own in zip(piece.draws, split(noise, sizes), strict=True):
            is_exact = type(distribution) in _OF_NORMAL_NOISE
            values = draw(distribution, own) if is_exact else _by_moments(distribution, own)
            values = calculus.with_inputs(sub_step.rewritten(values), draw=drawn)
            drawn |= {placeholder.args[1]: x for placeholder, x in zip(placeholders, values, strict=True)}
        return calculus.with_inputs(sub_step.value(piece), draw=drawn)

    return Transformed(Normal(np.zeros(sum(sizes)), 1.0), value) if sizes else Exact(sub_step.value(piece))


def _check_has_form(trace: Trace) -> None:
    assert trace.processes is not None
    if any(isinstance(source, Categorical) for process in trace.processes for source in process.sources):
        raise InputError("a category has no mean or variance")
    first, later = trace.processes
    observed = [x.log_densities for x in trace.observations]
    everything = np.hstack([first.arithmetic, later.arithmetic, *observed])
    for index in calculus.indices(everything):
        elements = calculus.inputs_read(index, "state") | calculus.inputs_read(index, "previous")
        is_drawn = not calculus.kinds_read(index).isdisjoint(["current", "draw"])
        if trace.discrete[list(elements)].any() or (is_drawn and trace.has_counts):
            raise InputError("this model uses a count as an index, which only a whole number can be")


def _form(trace: Trace) -> ContinuousForm:
    assert trace.processes is not None
    _check_has_form(trace)
    first, later = (SubStep(trace, process) for process in trace.processes)
    initial, transition = (
        [
            _as_function_of_noise(x, one) if _is_rewritten(x, one) else x.distribution
            for x in one.process.pieces
        ]
        for one in (first, later)
    )
    approximated = (
        type(distribution).__name__
        for one in (first, later)
        for piece in one.process.pieces
        for distribution, _ in piece.draws
        if _is_rewritten(piece, one) and type(distribution) not in _OF_NORMAL_NOISE
    )
    names, tape = list(trace.state_names), trace.base.tape.copy()
    outputs = {name: at for name, at in trace.base.outputs.items() if name != "drawn"}
    if later.copied:
        unset = np.zeros(len(later.copied))
        initial.append(Exact(unset))
        transition.append(Exact(later.copies))
        names += [f"{names[element]} at the row before" for element in later.copied]
        outputs |= {
            name: np.append(outputs[name], tape.record(unset)) for name in ("guess", "path_guess", "spread")
        }
    extended = replace(
        trace,
        views={"base": View(tape, outputs)},
        columns=sub_step_columns(trace),
        state_names=names,
        processes=None,
        discrete=np.zeros(len(names), dtype=bool),
        categories={},
    )
    return ContinuousForm(
        extended.with_distributions(initial, transition), tuple(dict.fromkeys(approximated))
    )


def continuous_form(trace: Trace) -> ContinuousForm:
    """The model itself, if it has no counts and no simulator. Raises `EngineError` if it has no such form."""
    if trace.processes is None:
        return ContinuousForm(trace, ())
    if trace not in _forms:
        try:
            with np.errstate(all="ignore"):
                _forms[trace] = _form(trace)
        except InputError as error:
            raise EngineError(
                f"This engine needs a continuous state that takes one step at a time, and {error}. The "
                "engine particle takes any state that can be drawn, and grid takes a few discrete ones."
            ) from None
    return _forms[trace]
