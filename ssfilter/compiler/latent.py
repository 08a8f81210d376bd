"""The variables that the Laplace approximation integrates over, and the states as functions of them.

A state element is *direct* if it has a density on the whole real line at every row, and it is then a variable
itself. Any other element is *mapped*: it is a function of the previous state and of *latent* variables. The
latents of a `Transformed` distribution are its noises, and the latent of a positive value is its logarithm.
Direct elements and latents together are the *free* variables.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np

from ssfilter.compiler.tape import inputs
from ssfilter.model.distributions import Diffuse, Distribution, Normal, Transformed
from ssfilter.model.distributions.base import centre, split
from ssfilter.model.traced import Traced, as_array, where


@dataclass(frozen=True)
class Source:
    """A source of randomness: a distribution, and variables for its values, or their logs if positive."""

    distribution: Distribution
    variables: Any

    @property
    def logged(self) -> bool:
        return self.distribution.support == "positive"

    @property
    def value(self) -> Any:
        return np.exp(self.variables) if self.logged else self.variables

    def log_density(self) -> Any:
        """The log density of the variables. For logarithms it includes the Jacobian."""
        terms = as_array(self.distribution.log_density(self.value)).ravel().tolist()
        return sum(terms) + (sum(self.variables.tolist()) if self.logged else 0.0)


@dataclass(frozen=True)
class Stage:
    """How the state arises from the variables, either at a group's first row or at the later ones."""

    #: For each of the method's distributions, its sources.
    sources: list[list[Source]]
    #: The state, as expressions in the variables and the previous state.
    state: Any
    #: For each latent, a value that gives a state near the input `state`. Searches start there.
    guess: list[Any]

    def log_density(self) -> Any:
        return sum(source.log_density() for sources in self.sources for source in sources)


@dataclass(frozen=True)
class Layout:
    """The order of a step's variables: its mapped elements, then its direct ones, then its latents.

    A step of a path holds these, and after them a Lagrange multiplier for each mapped element, for the
    constraint that the element has the value that the model gives it.
    """

    #: For each variable that is not a latent, the element of the state that it is.
    order: np.ndarray
    #: The numbers of mapped elements and of latents.
    mapped: int
    latents: int
    #: Each positive element, the latent that is its logarithm, and whether that holds at the first row too.
    logs: tuple[tuple[int, int, bool], ...]

    @cached_property
    def variables(self) -> int:
        """The number of a step's variables."""
        return self.order.size + self.latents

    @cached_property
    def size(self) -> int:
        """The number of a step's variables and multipliers."""
        return self.variables + self.mapped

    @property
    def places(self) -> np.ndarray:
        """For each element of the state, its position among the variables."""
        return np.argsort(self.order)


def _guesses(distribution: Distribution, state: Any) -> Iterator[Any]:
    """For each variable of a distribution's sources, a value that gives `state`, or else a typical one."""
    sources = distribution.sources if isinstance(distribution, Transformed) else [distribution]
    typical = np.hstack([[], *map(centre, sources)])
    if not isinstance(distribution, Transformed):
        wanted = state
    elif distribution.invertible:
        wanted = distribution.noise_for(state)[0]
    else:
        wanted = typical
    logged = [source.support == "positive" for source in sources for _ in range(source.size)]
    for near, otherwise, is_logged in zip(wanted, typical, logged, strict=True):
        near, otherwise = (np.log(x) if is_logged else x for x in as_array([near, otherwise]))
        yield near if isinstance(distribution, Diffuse) else where(np.isfinite(near), near, otherwise)


def _stage(distributions: list[Distribution], mapped: np.ndarray) -> Stage:
    """The stage for one method's distributions. `mapped` says which elements of the state are mapped."""
    latents = (Traced("input", ("latent", position)) for position in count())
    sizes = [distribution.size for distribution in distributions]
    sources, values = [], []
    guess: list[Any] = []
    for distribution, state, is_mapped in zip(
        distributions, split(inputs("state", mapped.size), sizes), split(mapped, sizes), strict=True
    ):
        if isinstance(distribution, Transformed):
            noises = [
                Source(noise, as_array([next(latents) for _ in range(noise.size)]))
                for noise in distribution.sources
            ]
            sources.append(noises)
            values.append(distribution.at(np.hstack([[], *(noise.value for noise in noises)])))
            guess += _guesses(distribution, state)
        else:
            variables = [next(latents) if m else x for x, m in zip(state, is_mapped, strict=True)]
            source = Source(distribution, as_array(variables))
            sources.append([source])
            values.append(source.value)
            if is_mapped.any():
                guess += [x for x, m in zip(_guesses(distribution, state), is_mapped, strict=True) if m]
    return Stage(sources, np.hstack(values), guess)


def _logs(distributions: list[Distribution], stage: Stage) -> dict[int, int]:
    """For each element that is the exponential of a latent, the number of that latent."""
    starts = np.cumsum([0, *(distribution.size for distribution in distributions)]).tolist()
    return {
        start + k: latent.args[1]
        for distribution, start, sources in zip(distributions, starts, stage.sources, strict=False)
        if not isinstance(distribution, Transformed) and sources[0].logged
        for k, latent in enumerate(sources[0].variables)
    }


def lay_out(
    initial: list[Distribution], transition: list[Distribution], also_mapped: Collection[int] = ()
) -> tuple[Layout, Stage, Stage]:
    """Choose the variables. Returns their layout, the stage of the first row, and that of later rows."""

    def is_indirect(distributions: list[Distribution]) -> np.ndarray:
        flags = [
            isinstance(distribution, Transformed) or distribution.support != "real"
            for distribution in distributions
        ]
        return np.repeat(flags, [distribution.size for distribution in distributions])

    mapped = is_indirect(initial) | is_indirect(transition)
    mapped[list(also_mapped)] = True
    stages = [_stage(distributions, mapped) for distributions in (initial, transition)]
    latents = max(len(stage.guess) for stage in stages)
    for stage in stages:  # a latent that one of the two does not use is standard normal there
        if unused := latents - len(stage.guess):
            stage.sources.append([Source(Normal(np.zeros(unused), 1.0), inputs("latent", latents)[-unused:])])
            stage.guess.extend([0.0] * unused)
    first, later = map(_logs, (initial, transition), stages)
    logs = tuple((element, latent, first.get(element) == latent) for element, latent in later.items())
    logs = tuple(log for log in logs if log[0] not in also_mapped)  # its latent may have been solved for
    return Layout(np.argsort(~mapped, kind="stable"), int(mapped.sum()), latents, logs), stages[0], stages[1]
