"""Each distribution's exact draw, written in the few kinds of random number that the simulator can make."""

import math
from enum import IntEnum
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from ssfilter.model.distributions.base import Distribution, Unavailable, draw
from ssfilter.model.distributions.categorical import Categorical, Multinomial
from ssfilter.model.distributions.continuous import Beta, Gamma
from ssfilter.model.distributions.counts import BetaBinomial, Binomial, NegativeBinomial, Poisson
from ssfilter.model.distributions.mixture import Mixture
from ssfilter.model.distributions.zero_inflated import ZeroInflated
from ssfilter.model.traced import Traced, as_array, each_element, elementwise, where


class Sampler(IntEnum):
    """The kinds of random number. `RandomNumbers` gives the arguments of each."""

    NORMAL = 0
    UNIFORM = 1
    POISSON = 2
    BINOMIAL = 3
    LOG_GAMMA = 4


class RandomNumber(NamedTuple):
    sampler: Sampler
    arguments: Any
    #: The input of the kind "random" that stands for it.
    value: Traced


class RandomNumbers:
    """Notes the random numbers that draws ask for. A sampler of counts also takes the probability of 0.

    That is computed with the other arguments, in vector instructions, and only once if it is the same for all
    particles.
    """

    def __init__(self) -> None:
        self.made: list[RandomNumber] = []

    def _new(self, sampler: Sampler, *arguments: Any) -> Traced:
        self.made.append(
            RandomNumber(sampler, as_array(arguments), Traced("input", ("random", len(self.made))))
        )
        return self.made[-1].value

    def normal(self, count: int) -> Any:
        return as_array([self._new(Sampler.NORMAL) for _ in range(count)])

    def uniform(self, count: int) -> Any:
        return as_array([self._new(Sampler.UNIFORM) for _ in range(count)])

    def poisson(self, rate: Any) -> Any:
        return each_element(lambda mean: self._new(Sampler.POISSON, mean, np.exp(-mean)), rate)

    def binomial(self, trials: Any, probability: Any) -> Any:
        def one(n: Any, p: Any) -> Any:
            # The sampler counts the rarer outcome.
            is_reversed = p > 0.5
            rarer = where(is_reversed, 1 - p, p)
            count = self._new(Sampler.BINOMIAL, n, rarer, np.exp(n * np.log1p(-rarer)))
            return where(is_reversed, n - count, count)

        return each_element(one, trials, probability)

    def log_gamma(self, shape: Any) -> Any:
        """The log of a gamma number of scale 1. With a small shape the number itself would underflow."""
        return each_element(lambda own: self._new(Sampler.LOG_GAMMA, own), shape)

    def beta(self, a: Any, b: Any) -> Any:
        return elementwise("expit", self.log_gamma(a) - self.log_gamma(b))


def _overrides(distribution: Distribution, *methods: str) -> bool:
    """Whether it is a user's subclass of a built-in family, with its own form of any of these methods."""
    kind = type(distribution)
    family = next(base for base in kind.__mro__ if base.__module__.startswith("ssfilter."))
    return any(getattr(kind, method) is not getattr(family, method) for method in methods)


def sample(distribution: Distribution, random: RandomNumbers) -> Any:
    """A vector that is drawn from the distribution."""
    if _overrides(distribution, "quantile", "from_noise"):
        return _from_normal_noise(distribution, random)
    if distribution.support == "count" and _overrides(distribution, "log_density"):
        raise Unavailable(f"{type(distribution).__name__} has its own log_density, but no quantile to match")
    return _sample(distribution, random)


def _from_normal_noise(distribution: Distribution, random: RandomNumbers) -> Any:
    return draw(distribution, random.normal(distribution.noise_count))


_sample = singledispatch(_from_normal_noise)


@_sample.register
def _poisson(distribution: Poisson, random: RandomNumbers) -> Any:
    return random.poisson(distribution.rate)


@_sample.register
def _binomial(distribution: Binomial, random: RandomNumbers) -> Any:
    return random.binomial(distribution.trials, distribution.probability)


@_sample.register
def _negative_binomial(distribution: NegativeBinomial, random: RandomNumbers) -> Any:
    dispersion = distribution.dispersion
    return random.poisson(distribution.mean * np.exp(random.log_gamma(dispersion) - np.log(dispersion)))


@_sample.register
def _beta_binomial(distribution: BetaBinomial, random: RandomNumbers) -> Any:
    return random.binomial(distribution.trials, random.beta(*distribution.shapes))


@_sample.register
def _beta(distribution: Beta, random: RandomNumbers) -> Any:
    mean, precision = distribution.mean, distribution.precision
    return random.beta(mean * precision, (1 - mean) * precision)


@_sample.register
def _gamma(distribution: Gamma, random: RandomNumbers) -> Any:
    shape = (distribution.mean / distribution.sd) ** 2
    value = distribution.mean * np.exp(random.log_gamma(shape) - np.log(shape))
    return where(distribution.sd == 0, distribution.mean, value)


@_sample.register
def _categorical(distribution: Categorical, random: RandomNumbers) -> Any:
    return distribution.quantile(random.uniform(1))


@_sample.register
def _multinomial(distribution: Multinomial, random: RandomNumbers) -> Any:
    counts: list[Any] = []
    for k in range(distribution.size):
        counts.append(sample(distribution.conditional(k, counts, np.ones(k)), random)[0])
    return as_array(counts)


@_sample.register
def _zero_inflated(distribution: ZeroInflated, random: RandomNumbers) -> Any:
    is_zero = random.uniform(distribution.size) < distribution.zero
    return where(is_zero, 0.0, sample(distribution.distribution, random))


@_sample.register
def _mixture(distribution: Mixture, random: RandomNumbers) -> Any:
    # A scalar component of a vector mixture is drawn once for each element.
    draws = [
        np.hstack([sample(component, random) for _ in range(distribution.size // component.size)])
        for component in distribution.components
    ]
    return distribution.choose(random.uniform(distribution.size), draws)


def largest_values(distribution: Distribution, value: Any) -> Any:
    """For each element of a count, the most that it can be, given the `value` of the elements before it."""
    unbounded = as_array(np.full(distribution.size, math.inf))
    if _overrides(distribution, "log_density"):
        return unbounded
    if isinstance(distribution, Categorical):
        return as_array([distribution.probabilities.size - 1])
    if isinstance(distribution, Multinomial):
        return as_array([distribution.trials - sum(value[:k].tolist()) for k in range(distribution.size)])
    if isinstance(distribution, Binomial | BetaBinomial):
        return distribution.trials
    if isinstance(distribution, ZeroInflated):
        return largest_values(distribution.distribution, value)
    return unbounded


def drawn_faults(distribution: Distribution) -> dict[str, Any]:
    """The distribution's `faults` if whole individuals are counted, so that no trials may be fractional."""
    faults = distribution.faults()
    if isinstance(distribution, Mixture):
        for k, component in enumerate(distribution.components):
            faults |= {f"in component {k}, {text}": x for text, x in drawn_faults(component).items()}
    elif isinstance(distribution, ZeroInflated):
        faults |= drawn_faults(distribution.distribution)
    elif isinstance(distribution, Binomial | BetaBinomial | Multinomial):
        trials = as_array(distribution.trials)
        faults["its trials are not a whole number"] = trials > np.floor(trials)
    elif isinstance(distribution, Gamma):  # gamma white noise is 0 over no time
        mean, sd = distribution.mean, distribution.sd
        faults = {"its mean is not positive": (mean <= 0) & (sd != 0), "its sd is negative": sd < 0}
    return faults
