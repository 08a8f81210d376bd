"""General noise: values that are any function of a noise, or of none."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ssfilter.errors import InputError
from ssfilter.model import calculus
from ssfilter.model.distributions.base import (
    Distribution,
    Unavailable,
    block_diagonal,
    centre,
    draw,
    mean_and_cov,
    split,
)
from ssfilter.model.distributions.continuous import Diffuse
from ssfilter.model.matrix import decompose
from ssfilter.model.traced import as_array, where


class Transformed(Distribution):
    """The law of `function(noise)`, where `noise` is a continuous distribution or a list of them.

    A state may have any function, and fewer noises than elements. An observation needs one noise for each
    element, and a function that can be inverted. Give `inverse` unless the noise enters just once.
    """

    def __init__(
        self,
        noise: Distribution | Sequence[Distribution],
        function: Callable[[Any], Any],
        inverse: Callable[[Any], Any] | None = None,
    ) -> None:
        self.sources: list[Any] = list(noise) if isinstance(noise, list | tuple) else [noise]
        for distribution in self.sources:
            if not isinstance(distribution, Distribution) or isinstance(distribution, Diffuse | Transformed):
                raise InputError(
                    f"Transformed needs a proper distribution as its noise, and got {distribution!r}"
                )
            if distribution.support == "count":
                raise InputError(
                    f"Transformed needs a continuous noise, and {type(distribution).__name__} is not"
                )
        if not callable(function):
            raise InputError(
                "Transformed takes a noise and a function of it, such as lambda e: x * np.exp(e)"
            )
        # Both functions run now, while the variables that they read still mean what the caller intends.
        self._sizes = [distribution.size for distribution in self.sources]
        self._noise = calculus.unknowns(sum(self._sizes))
        one_noise = isinstance(noise, Distribution) and noise.scalar
        super().__init__(result=function(self._noise[0] if one_noise else self._noise.copy()))
        self.arguments = {
            name: x for distribution in self.sources for name, x in distribution.arguments.items()
        }
        self._value, self._given_inverse = calculus.unknowns(self.size), None
        if inverse is not None:
            self._given_inverse = as_array(
                inverse(self._value[0] if self.scalar else self._value.copy())
            ).ravel()
            if not self._given_inverse.size == self._noise.size == self.size:
                raise InputError("a function with an inverse needs as many noises as it has elements")

    def at(self, noise: Any) -> Any:
        return calculus.substitute(self.result, self._noise, noise)

    @cached_property
    def _inverse(self) -> tuple[Any, Any] | None:
        """Each noise and its derivative, in terms of its own element."""
        if self._noise.size != self.size:
            return None
        solved = self._given_inverse
        if solved is None:
            each = [calculus.solve(*own) for own in zip(self.result, self._noise, self._value, strict=True)]
            if any(noise is None for noise in each):
                return None
            solved = as_array(each)
        for k, noise in enumerate(solved):
            if calculus.depends(noise, [*self._noise, *self._value[:k], *self._value[k + 1 :]]):
                return None
        slopes = [calculus.derivative(solved[k : k + 1], value)[0] for k, value in enumerate(self._value)]
        return solved, as_array(slopes)

    @property
    def invertible(self) -> bool:
        return self._inverse is not None

    def noise_for(self, value: Any) -> tuple[Any, Any]:
        """The noise that gives this value, and its derivative by the value."""
        if self._inverse is None:
            raise Unavailable(
                "the function in Transformed cannot be inverted, so the result has no density. Each element "
                "must depend on one noise of its own. If that enters more than once, or through a whole "
                "power or a function such as expit, give inverse="
            )
        noise, slope = (calculus.substitute(x, self._value, value) for x in self._inverse)
        return noise, slope

    def _by_source(self, *vectors: Any) -> Any:
        return zip(self.sources, *(split(vector, self._sizes) for vector in vectors), strict=True)

    def log_density(self, value: Any) -> Any:
        return self.observed_log_density(value, as_array(np.ones(self.size)))

    def observed_log_density(self, value: Any, seen: Any) -> Any:
        noise, slope = self.noise_for(value)
        terms = np.hstack(
            [distribution.observed_log_density(*own) for distribution, *own in self._by_source(noise, seen)]
        )
        return terms + where(seen, np.log(abs(slope)), 0.0)

    def observed_cdf(self, value: Any, seen: Any) -> Any:
        noise, slope = self.noise_for(value)
        below = np.hstack(
            [distribution.observed_cdf(*own) for distribution, *own in self._by_source(noise, seen)]
        )
        # A value out of the function's range lies below all of it, or above.
        beyond = value > self.at(np.hstack([centre(distribution) for distribution in self.sources]))
        return where(np.isnan(below), beyond, where(slope > 0, below, 1 - below))

    def _noise_moments(self) -> tuple[Any, Any]:
        each = [mean_and_cov(distribution) for distribution in self.sources]
        return np.hstack([[], *(mean for mean, _ in each)]), block_diagonal([cov for _, cov in each])

    def moments(self) -> tuple[Any, Any]:
        """Of the function made linear at the noise's mean."""
        mean, cov = self._noise_moments()
        columns = [calculus.derivative(self.result, noise) for noise in self._noise]
        slopes = calculus.substitute(as_array(columns).reshape(-1, self.size), self._noise, mean)
        return self.at(mean), slopes.T @ cov @ slopes if columns else np.zeros(self.size)

    def unscented_moments(self) -> tuple[Any, Any]:
        """By the sigma points that `engines.unscented` describes."""
        mean, cov = self._noise_moments()
        lower, variance = decompose(cov, singular=True)
        middle, steps = self.at(mean), (lower * np.sqrt(3 * variance)).T
        apart = [self.at(mean + sign * step) - middle for step in steps for sign in (1, -1)]
        shift = sum(apart, np.zeros(self.size)) / 6
        squares = sum((np.outer(x, x) for x in apart), np.zeros((self.size, self.size))) / 6
        return middle + shift, squares - np.outer(shift, shift) * (len(steps) <= 3)

    @property
    def noise_count(self) -> int:
        return sum(distribution.noise_count for distribution in self.sources)

    def from_noise(self, noise: Any) -> Any:
        parts = split(noise, [distribution.noise_count for distribution in self.sources])
        return self.at(np.hstack([[], *map(draw, self.sources, parts)]))

    def faults(self) -> dict[str, Any]:
        return {
            f"in its noise, {text}": x
            for distribution in self.sources
            for text, x in distribution.faults().items()
        }

    def wrong_inverse(self) -> Any:
        """Conditions that hold where a given inverse fails to undo the function, near or far."""
        if self._given_inverse is None:
            return as_array([])
        wrong = []
        for z, allowed in ((-0.7, 1e-6), (0.4, 1e-6), (-3.0, 1e-2), (3.0, 1e-2)):
            try:
                noise = np.hstack([draw(s, as_array([z] * s.noise_count)) for s in self.sources])
            except InputError:
                noise = (
                    np.hstack([centre(distribution) for distribution in self.sources]) * math.exp(z)
                    + 0.01 * z
                )
            back = calculus.substitute(self._given_inverse, self._value, self.at(noise))
            wrong.append(
                (abs(back - noise) > allowed * (1 + abs(noise))) & np.isfinite(back)
            )  # unless it rounded off
        return np.hstack(wrong)


class Exact(Transformed):
    """A state that is known without error, such as a lagged copy of another."""

    def __init__(self, value: Any) -> None:
        super().__init__([], lambda _: value)
        self.arguments = {"value": self.result}
