"""A choice by chance among several distributions."""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from ssfilter.errors import InputError
from ssfilter.model.distributions.base import Distribution, draw, mean_and_cov, split
from ssfilter.model.distributions.continuous import Diffuse
from ssfilter.model.distributions.correlated import Scaled
from ssfilter.model.distributions.transformed import Transformed
from ssfilter.model.traced import as_array, normal_cdf, where


class Mixture(Distribution):
    """Each element comes from one of the `components`, with chances `weights` that sum to 1."""

    def __init__(self, components: Sequence[Distribution], weights: Sequence[Any]) -> None:
        if not isinstance(components, list | tuple) or not components or not all(map(_mixes, components)):
            raise InputError("Mixture takes a list of proper distributions with independent elements")
        if not hasattr(weights, "__len__") or len(weights) != len(components):
            raise InputError(f"Mixture has {len(components)} components, and needs a list of as many weights")
        supports = {distribution.support for distribution in components}
        if len(supports) > 1:
            raise InputError(f"Mixture cannot mix {' and '.join(sorted(supports))} distributions")
        self.support = supports.pop()
        named = {f"weight_{k}": weight for k, weight in enumerate(weights)}
        for k, distribution in enumerate(components):
            named |= {
                f"{name}_{k}": x[0] if distribution.scalar else x
                for name, x in distribution.arguments.items()
            }
        super().__init__(**named)
        self.components = list(components)
        self.weights = [getattr(self, f"weight_{k}") for k in range(len(components))]
        self.noises = 1 + sum(distribution.noises for distribution in components)

    def _mean_of(self, values: Iterable[Any]) -> Any:
        """A component without weight adds nothing, even if its value is not finite."""
        return sum(where(w == 0, 0.0, w * value) for w, value in zip(self.weights, values, strict=True))

    def log_density(self, value: Any) -> Any:
        pairs = zip(self.weights, self.components, strict=True)
        return reduce(
            np.logaddexp, (where(w == 0, -math.inf, np.log(w) + x.log_density(value)) for w, x in pairs)
        )

    def moments(self) -> tuple[Any, Any]:
        each = [mean_and_cov(distribution) for distribution in self.components]
        mean = self._mean_of(own for own, _ in each)
        return mean, self._mean_of(np.diag(cov) + (own - mean) ** 2 for own, cov in each)

    def from_noise(self, noise: Any) -> Any:
        draws = []
        for distribution, own in zip(
            self.components, split(noise[1:], [c.noises for c in self.components]), strict=True
        ):
            each = [own] if distribution.size == self.size else own.T
            draws.append(np.hstack([draw(distribution, part.reshape(-1)) for part in each]))
        chance, chosen, below = normal_cdf(noise[0]), draws[0], as_array(np.zeros(self.size))
        for weight, value in zip(self.weights, draws[1:], strict=False):
            below = below + weight
            chosen = where(chance < below, chosen, value)
        return chosen

    def cdf(self, value: Any) -> Any:
        return self._mean_of(distribution.cdf(value) for distribution in self.components)

    def faults(self) -> dict[str, Any]:
        faults = {
            "a weight is negative": np.hstack(self.weights) < 0,
            "its weights do not sum to 1": abs(sum(self.weights) - 1) > 1e-9,
        }
        for k, distribution in enumerate(self.components):
            faults |= {f"in component {k}, {text}": wrong for text, wrong in distribution.faults().items()}
        return faults


def _mixes(distribution: object) -> bool:
    return isinstance(distribution, Distribution) and not isinstance(
        distribution, Diffuse | Scaled | Transformed
    )
