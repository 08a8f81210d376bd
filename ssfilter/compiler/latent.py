"""The variables that the Laplace approximation integrates over, and the states as functions of them.

A state element is *direct* if it has a density on the whole line at every row. Any other is *mapped*: it
is a function of the state before and of *latent* noises. A positive value's latent is its logarithm.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from ssfilter.compiler.tape import inputs
from ssfilter.model.distributions import Diffuse, Distribution, Normal, Transformed
from ssfilter.model.distributions.base import centre, split
from ssfilter.model.traced import Traced, as_array, where


@dataclass(frozen=True)
class Source:
    """A distribution, and the variables that have it: its values, or if it is positive their logs."""

    distribution: Distribution
    variables: Any

    @property
    def logged(self) -> bool:
        return self.distribution.support == "positive"

    @property
    def value(self) -> Any:
        return np.exp(self.variables) if self.logged else self.variables

    def log_density(self) -> Any:
        terms = as_array(self.distribution.log_density(self.value)).ravel().tolist()
        return sum(terms) + (sum(self.variables.tolist()) if self.logged else 0.0)


@dataclass(frozen=True)
class Stage:
    """The first row or a later one."""

    #: For each of the method's distributions, its sources.
    sources: list[list[Source]]
    state: Any
    #: For each latent, a value that leads near the input `state`.
    guess: list[Any]


@dataclass(frozen=True)
class Layout:
    """A step's variables are its mapped elements, its direct ones and its latents, in that order.

    After them comes a Lagrange multiplier for each mapped element.
    """

    #: Which element of the state each of the first variables is.
    order: np.ndarray
    mapped: int
    latents: int
    #: Each positive element, the latent that is its logarithm, and whether that holds at the first row too.
    logs: tuple[tuple[int, int, bool], ...]

    @property
    def variables(self) -> int:
        return self.order.size + self.latents

    @property
    def size(self) -> int:
        return self.variables + self.mapped

    @property
    def places(self) -> np.ndarray:
        """Where each element of the state is."""
        return np.argsort(self.order)


def _guesses(distribution: Distribution, state: Any) -> Iterator[Any]:
    sources = distribution.sources if isinstance(distribution, Transformed) else [distribution]
    typical = np.hstack([[], *map(centre, sources)])
    wanted = (
        state
        if not isinstance(distribution, Transformed)
        else distribution.noise_for(state)[0]
        if distribution.invertible
        else typical
    )
    logged = [source.support == "positive" for source in sources for _ in range(source.size)]
    for near, otherwise, is_logged in zip(wanted, typical, logged, strict=True):
        near, otherwise = (np.log(x) if is_logged else x for x in as_array([near, otherwise]))
        yield near if isinstance(distribution, Diffuse) else where(np.isfinite(near), near, otherwise)


def _stage(distributions: list[Distribution], mapped: np.ndarray) -> Stage:
    slots = (Traced("input", ("latent", position)) for position in count())
    sources, values, guess, sizes = [], [], list[Any](), [distribution.size for distribution in distributions]
    for distribution, state, is_mapped in zip(
        distributions, split(inputs("state", mapped.size), sizes), split(mapped, sizes), strict=True
    ):
        if isinstance(distribution, Transformed):
            own = [
                Source(noise, as_array([next(slots) for _ in range(noise.size)]))
                for noise in distribution.sources
            ]
            values.append(distribution.at(np.hstack([[], *(source.value for source in own)])))
            guess += _guesses(distribution, state)
        else:
            own = [
                Source(
                    distribution,
                    as_array([next(slots) if m else x for x, m in zip(state, is_mapped, strict=True)]),
                )
            ]
            values.append(own[0].value)
            if is_mapped.any():
                guess += [x for x, m in zip(_guesses(distribution, state), is_mapped, strict=True) if m]
        sources.append(own)
    return Stage(sources, np.hstack(values), guess)


def _logs(distributions: list[Distribution], stage: Stage) -> dict[int, int]:
    starts = np.cumsum([0, *(distribution.size for distribution in distributions)]).tolist()
    return {
        start + k: latent.args[1]
        for distribution, start, sources in zip(distributions, starts, stage.sources, strict=False)
        if not isinstance(distribution, Transformed) and sources[0].logged
        for k, latent in enumerate(sources[0].variables)
    }


def lay_out(initial: list[Distribution], transition: list[Distribution]) -> tuple[Layout, Stage, Stage]:
    def indirect(distributions: list[Distribution]) -> np.ndarray:
        flags = [
            isinstance(distribution, Transformed) or distribution.support != "real"
            for distribution in distributions
        ]
        return np.repeat(flags, [distribution.size for distribution in distributions])

    mapped = indirect(initial) | indirect(transition)
    stages = [_stage(distributions, mapped) for distributions in (initial, transition)]
    latents = max(len(stage.guess) for stage in stages)
    for stage in stages:  # a latent that one of the two does not use is standard normal there
        if spare := latents - len(stage.guess):
            stage.sources.append([Source(Normal(np.zeros(spare), 1.0), inputs("latent", latents)[-spare:])])
            stage.guess.extend([0.0] * spare)
    first, later = map(_logs, (initial, transition), stages)
    logs = tuple((element, latent, first.get(element) == latent) for element, latent in later.items())
    return Layout(np.argsort(~mapped, kind="stable"), int(mapped.sum()), latents, logs), stages[0], stages[1]
