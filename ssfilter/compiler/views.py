"""Expressions that only some engines need. Each set, or *view*, is recorded when it is first asked for.

Not every model can supply every view: a distribution may have no density, no moments, or no way to be drawn.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from ssfilter.compiler.degree import LINEAR, degree
from ssfilter.compiler.enumeration import term_expressions
from ssfilter.compiler.latent import Source
from ssfilter.compiler.row_conditions import row_conditions
from ssfilter.compiler.simulator_program import programs
from ssfilter.compiler.tape import View, inputs
from ssfilter.compiler.trace import FIRST, Observation, Trace
from ssfilter.errors import EngineError, InputError
from ssfilter.model.calculus import inputs_read, with_inputs
from ssfilter.model.distributions import Diffuse, Distribution, Multinomial, Transformed
from ssfilter.model.distributions.base import block_diagonal, draw, has_own_innovation, mean_and_cov, split
from ssfilter.model.matrix import decompose, without_missing
from ssfilter.model.traced import as_array, where

#: "base" is recorded with the trace, and `Trace` lists its outputs. A function here records each other one.
ViewName = Literal[
    "base",
    "draws",
    "densities",
    "transition",
    "moments",
    "unscented",
    "gaussian",
    "simulator",
    "terms",
    "errors",
    "row checks",
]
Moments = Callable[[Distribution], tuple[Any, Any]]


def _draws(trace: Trace) -> dict[str, Any]:
    """The "first" state and the "next" one as functions of noise, and the "observation" log density."""

    if trace.processes:
        raise InputError("counts and sub-steps are drawn only by a simulator")

    def drawn(distributions: list[Distribution]) -> Any:
        noise = split(
            inputs("noise", trace.noises), [distribution.noise_count for distribution in distributions]
        )
        return np.hstack(
            [
                draw(distribution, its_noise)
                for distribution, its_noise in zip(distributions, noise, strict=True)
            ]
        )

    return {
        "first": drawn(trace.initial),
        "next": drawn(trace.transition),
        "observation": trace.observation_log_density(),
    }


def _simulator(trace: Trace) -> dict[str, Any]:
    """Each stage of the two programs that draw a state with counts or sub-steps."""
    return {
        f"stage {method} {number}": stage
        for method, program in enumerate(programs(trace))
        for number, stage in enumerate(program.stages)
    }


def _state_log_density(trace: Trace, distributions: list[Distribution]) -> Any:
    pieces = split(inputs("state", trace.size), [distribution.size for distribution in distributions])
    return sum(
        term
        for distribution, x in zip(distributions, pieces, strict=True)
        for term in as_array(distribution.log_density(x)).ravel().tolist()
    )


def _densities(trace: Trace) -> dict[str, Any]:
    """The log densities of the "state" at any row, and of the "observation". A known first state gives 0."""
    first = _state_log_density(trace, trace.initial) if trace.first_is_random else 0.0
    return {
        "state": where(FIRST, first, _state_log_density(trace, trace.transition)),
        "observation": trace.observation_log_density(),
    }


def _transition(trace: Trace) -> dict[str, Any]:
    """The log density of the "transition" alone, which may exist where that of the first state does not."""
    return {"transition": _state_log_density(trace, trace.transition)}


def _joint_moments(distributions: list[Distribution], moments: Moments) -> tuple[Any, Any]:
    each = [moments(distribution) for distribution in distributions]
    return np.hstack([mean for mean, _ in each]), block_diagonal([cov for _, cov in each])


def _predicted(trace: Trace, moments: Moments) -> dict[str, Any]:
    """The "mean" and the "cov" of the state, given the previous one."""
    first_mean, first_cov = _joint_moments(trace.initial, moments)
    mean, cov = _joint_moments(trace.transition, moments)
    # A guess may be missing in the first row, so engines pass a filled one as the previous state.
    first_mean = where(trace.diffuse, inputs("previous", trace.size), first_mean)
    return {"mean": where(FIRST, first_mean, mean), "cov": where(FIRST, first_cov, cov)}


class _Errors(NamedTuple):
    """The values of one distribution less their means."""

    residual: Any
    cov: Any
    #: Whether each counts at this row. One that does not has the residual 0.
    counts: Any


def _innovation(observed: Observation, mean: Any, is_centred: bool) -> Any:
    """With `is_centred`, by way of the mean at the state "centre", so that no state near that jumps."""
    innovation = observed.distribution.innovation
    if not (is_centred and has_own_innovation(observed.distribution)):
        return as_array(innovation(observed.value, mean)).ravel()
    central = with_inputs(mean, state=inputs("centre", max(inputs_read(mean, "state"), default=0) + 1))
    # A linear mean has no jump of its own, and may well be more than half a turn from the central one.
    change = mean - central if degree(mean) <= LINEAR else innovation(mean, central)
    return as_array(innovation(observed.value, central) - change).ravel()


def _errors(trace: Trace, moments: Moments, is_centred: bool = False) -> Iterator[_Errors]:
    """Those of each observed distribution."""
    for observed in trace.observations:
        mean, cov = moments(observed.distribution)
        if type(observed.distribution) is Multinomial:
            # The other counts determine the last. With this variance, its residual of 0 has the density 1.
            cov[-1, -1] += 1 / (2 * math.pi)
        yield _Errors(where(observed.seen, _innovation(observed, mean, is_centred), 0.0), cov, observed.seen)


def _decorrelated(errors: list[_Errors], singular: bool = False) -> dict[str, Any]:
    """The "residual", and its covariance as L D L': "lower" is L, and "variance" is the diagonal of D."""
    factors = [decompose(without_missing(one.cov, one.counts), singular) for one in errors]
    return {
        "residual": np.hstack([one.residual for one in errors]),
        "lower": block_diagonal([lower for lower, _ in factors]),
        "variance": np.hstack([variance for _, variance in factors]),
    }


def _moments(trace: Trace) -> dict[str, Any]:
    """For the extended Kalman filter: the outputs of `_predicted` and of `_decorrelated`."""
    return _predicted(trace, mean_and_cov) | _decorrelated(list(_errors(trace, mean_and_cov)), singular=True)


def _error_moments(trace: Trace, moments: Moments = mean_and_cov) -> dict[str, Any]:
    """The observations' "residual", which does not jump near the state "centre", and its "error_cov"."""
    errors = list(_errors(trace, moments, is_centred=True))
    return {
        "residual": np.hstack([one.residual for one in errors]),
        "error_cov": block_diagonal([without_missing(one.cov, one.counts) for one in errors]),
    }


def _unscented(trace: Trace) -> dict[str, Any]:
    """For the unscented filter: the outputs of `_predicted` and of `_error_moments`."""

    def moments(distribution: Distribution) -> tuple[Any, Any]:
        return (
            distribution.unscented_moments()
            if isinstance(distribution, Transformed)
            else mean_and_cov(distribution)
        )

    return _predicted(trace, moments) | _error_moments(trace, moments)


def _as_normal(source: Source, applies: Any) -> _Errors:
    """A source's errors. They count only at the rows where `applies` is true."""
    mean, cov = mean_and_cov(source.distribution)
    if source.logged:  # the log of a log-normal number with these moments
        variance = np.log1p(np.diag(cov) / (mean * mean))
        mean, cov = np.log(mean) - variance / 2, np.diag(variance)
    counts = as_array([applies] * source.distribution.size)
    return _Errors(where(applies, source.variables - mean, 0.0), cov, counts)


def _gaussian(trace: Trace) -> dict[str, Any]:
    """For the iterated Kalman filter: a step with every distribution taken as normal.

    The outputs of `_decorrelated` cover both the state's sources and the observations. "constant" is
    log(2π) / 2 for each residual that counts, and "mapped" is as in the base view.
    """
    errors = [
        _as_normal(source, applies)
        for stage, applies in zip(trace.stages, (FIRST, ~FIRST), strict=True)
        for sources in stage.sources
        for source in sources
        if not isinstance(source.distribution, Diffuse)
    ]
    errors += _errors(trace, mean_and_cov)
    count = sum(np.hstack([one.counts for one in errors]).tolist())
    return _decorrelated(errors) | {"constant": 0.5 * math.log(2 * math.pi) * count, "mapped": trace.mapped}


#: Each view, and what an engine that reads it needs of the model.
_VIEWS: dict[str, tuple[Callable[[Trace], dict[str, Any] | View], str]] = {
    "draws": (_draws, "draw the states"),
    "simulator": (_simulator, "draw the states"),
    "terms": (term_expressions, "know the density of each draw"),
    "densities": (_densities, "know the density of each state"),
    "transition": (_transition, "know the density of the transition"),
    "moments": (_moments, "know each distribution's mean and variance"),
    "unscented": (_unscented, "know each distribution's mean and variance"),
    "errors": (_error_moments, "know each observation's mean and variance"),
    "row checks": (row_conditions, "check each row"),
    "gaussian": (_gaussian, "know each distribution's mean and variance"),
}


def view(trace: Trace, name: ViewName) -> View:
    """The view of this name. Raises `EngineError` if the model cannot supply it."""
    if name not in trace.views:
        build, need = _VIEWS[name]
        try:
            with np.errstate(all="ignore"):
                built = build(trace)
                trace.views[name] = built if isinstance(built, View) else View.of(built)
        except InputError as error:
            raise EngineError(f"This engine must {need}, and {error}.") from None
    return trace.views[name]
