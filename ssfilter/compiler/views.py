"""Expressions that only some engines need. Each set is recorded when it is first asked for."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ssfilter.compiler.latent import Source
from ssfilter.compiler.tape import View, inputs
from ssfilter.compiler.trace import FIRST, Trace
from ssfilter.errors import EngineError, InputError
from ssfilter.model.distributions import Diffuse, Distribution, Transformed
from ssfilter.model.distributions.base import block_diagonal, draw, mean_and_cov, split
from ssfilter.model.matrix import decompose, without_missing
from ssfilter.model.traced import as_array, where

Moments = Callable[[Distribution], tuple[Any, Any]]


def _observation_density(trace: Trace) -> Any:
    return sum(term for seen in trace.observations for term in seen.log_densities().tolist())


def _draws(trace: Trace) -> dict[str, Any]:
    def drawn(distributions: list[Distribution]) -> Any:
        noise = split(
            inputs("noise", trace.noises), [distribution.noise_count for distribution in distributions]
        )
        return np.hstack(
            [draw(distribution, own) for distribution, own in zip(distributions, noise, strict=True)]
        )

    return {
        "first": drawn(trace.initial),
        "next": drawn(trace.transition),
        "fit": _observation_density(trace),
    }


def _densities(trace: Trace) -> dict[str, Any]:
    """Of the states themselves. A first state that is known exactly counts as certain."""

    def density(distributions: list[Distribution]) -> Any:
        pieces = zip(
            distributions,
            split(inputs("state", trace.size), [distribution.size for distribution in distributions]),
            strict=True,
        )
        return sum(
            term
            for distribution, x in pieces
            for term in as_array(distribution.log_density(x)).ravel().tolist()
        )

    first = density(trace.initial) if trace.first_is_random else 0.0
    return {"move": where(FIRST, first, density(trace.transition)), "fit": _observation_density(trace)}


def _moves(trace: Trace) -> dict[str, Any]:
    pieces = split(inputs("state", trace.size), [distribution.size for distribution in trace.transition])
    terms = (
        as_array(distribution.log_density(x)).ravel()
        for distribution, x in zip(trace.transition, pieces, strict=True)
    )
    return {"move": sum(np.hstack(list(terms)).tolist())}


def _predicted(trace: Trace, moments: Moments) -> dict[str, Any]:
    (first_mean, first_cov), (mean, cov) = (
        (np.hstack([mean for mean, _ in each]), block_diagonal([cov for _, cov in each]))
        for each in (
            [moments(distribution) for distribution in distributions]
            for distributions in (trace.initial, trace.transition)
        )
    )
    # A guess may be missing in the first row, so engines pass a filled one as the previous state.
    first_mean = where(trace.diffuse, inputs("previous", trace.size), first_mean)
    return {"mean": where(FIRST, first_mean, mean), "cov": where(FIRST, first_cov, cov)}


def _errors(trace: Trace, moments: Moments) -> Iterator[tuple[Any, Any, Any]]:
    """For each observed distribution: its residuals, their covariance, and which of them count."""
    for observed in trace.observations:
        mean, cov = moments(observed.distribution)
        yield where(observed.seen, observed.value - mean, 0.0), cov, observed.seen


def _decorrelated(errors: list[tuple[Any, Any, Any]]) -> dict[str, Any]:
    factors = [decompose(without_missing(cov, counts)) for _, cov, counts in errors]
    return {
        "residual": np.hstack([residual for residual, *_ in errors]),
        "lower": block_diagonal([lower for lower, _ in factors]),
        "variance": np.hstack([variance for _, variance in factors]),
    }


def _moments(trace: Trace) -> dict[str, Any]:
    return _predicted(trace, mean_and_cov) | _decorrelated(list(_errors(trace, mean_and_cov)))


def _unscented(trace: Trace) -> dict[str, Any]:
    def moments(distribution: Distribution) -> tuple[Any, Any]:
        return (
            distribution.unscented_moments()
            if isinstance(distribution, Transformed)
            else mean_and_cov(distribution)
        )

    errors = list(_errors(trace, moments))
    return _predicted(trace, moments) | {
        "residual": np.hstack([residual for residual, *_ in errors]),
        "error_cov": block_diagonal([without_missing(cov, seen) for _, cov, seen in errors]),
    }


def _as_normal(source: Source, applies: Any) -> tuple[Any, Any, Any]:
    mean, cov = mean_and_cov(source.distribution)
    if source.logged:  # the log of a log-normal number with these moments
        variance = np.log1p(np.diag(cov) / (mean * mean))
        mean, cov = np.log(mean) - variance / 2, np.diag(variance)
    return where(applies, source.variables - mean, 0.0), cov, as_array([applies] * source.distribution.size)


def _gaussian(trace: Trace) -> dict[str, Any]:
    """A step with every distribution taken as normal."""
    errors = [
        _as_normal(source, applies)
        for stage, applies in zip(trace.stages, (FIRST, ~FIRST), strict=True)
        for sources in stage.sources
        for source in sources
        if not isinstance(source.distribution, Diffuse)
    ]
    errors += _errors(trace, mean_and_cov)
    count = sum(np.hstack([counts for *_, counts in errors]).tolist())
    return _decorrelated(errors) | {"constant": 0.5 * math.log(2 * math.pi) * count, "mapped": trace.mapped}


#: Each view, and what an engine that reads it needs of the model.
_VIEWS: dict[str, tuple[Callable[[Trace], dict[str, Any]], str]] = {
    "draws": (_draws, "draw the states"),
    "densities": (_densities, "know the density of each state"),
    "moves": (_moves, "know the density of the transition"),
    "moments": (_moments, "know each distribution's mean and variance"),
    "unscented": (_unscented, "know each distribution's mean and variance"),
    "gaussian": (_gaussian, "know each distribution's mean and variance"),
}


def view(trace: Trace, name: str) -> View:
    """Raises `EngineError` if the model cannot supply it."""
    if name not in trace.views:
        build, need = _VIEWS[name]
        try:
            with np.errstate(all="ignore"):
                trace.views[name] = View.of(build(trace))
        except InputError as error:
            raise EngineError(f"This engine must {need}, and {error}.") from None
    return trace.views[name]
