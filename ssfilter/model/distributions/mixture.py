"""Finite mixtures of distributions."""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from ssfilter.errors import InputError
from ssfilter.model.distributions.base import Distribution, draw, has_own_innovation, mean_and_cov, split
from ssfilter.model.distributions.categorical import Categorical, Multinomial
from ssfilter.model.distributions.continuous import Diffuse
from ssfilter.model.distributions.correlated import Scaled
from ssfilter.model.distributions.markov_field import MarkovField
from ssfilter.model.distributions.simulated import Simulated
from ssfilter.model.distributions.stationary import Stationary
from ssfilter.model.distributions.transformed import Transformed
from ssfilter.model.traced import as_array, normal_cdf, where
from ssfilter.tolerances import ARGUMENT_ROUNDING


class Mixture(Distribution):
    """A finite mixture, whose density is the sum over k of weights[k] times that of components[k].

    For example, `sf.Mixture([sf.Normal(x, sd), sf.Normal(x, 5 * sd)], [0.95, 0.05])` allows for outliers.

    Parameters
    ----------
    components : list of Distribution
        Distributions with one support and with independent elements. They cannot be `Categorical`, `Diffuse`,
        `Exact`, `MarkovField`, `Multinomial`, `MultivariateNormal`, `Scaled`, `Simulated` or `Transformed`.
    weights : sequence
        The probability of each component, as a number or as a vector with one for each element. They must
        sum to 1, and may depend on parameters, states and columns.

    Notes
    -----
    The components and the weights broadcast. In a vector, each element chooses its component independently.
    """

    def __init__(self, components: Sequence[Distribution], weights: Sequence[Any]) -> None:
        if (
            not isinstance(components, list | tuple)
            or not components
            or not all(map(can_be_component, components))
        ):
            raise InputError("Mixture takes a list of proper distributions with independent elements")
        if not hasattr(weights, "__len__") or len(weights) != len(components):
            raise InputError(f"Mixture has {len(components)} components, and needs a list of as many weights")
        supports = {distribution.support for distribution in components}
        if len(supports) > 1:
            raise InputError(f"Mixture cannot mix {' and '.join(sorted(supports))} distributions")
        self.support = supports.pop()
        # The base class gets every weight and every component's arguments, so that they all broadcast.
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

    def _weighted_sum(self, values: Iterable[Any]) -> Any:
        """The weighted sum of a value for each component. One of weight 0 adds 0, even if it is infinite."""
        return sum(where(w == 0, 0.0, w * value) for w, value in zip(self.weights, values, strict=True))

    def log_density(self, value: Any) -> Any:
        terms = (
            where(weight == 0, -math.inf, np.log(weight) + component.log_density(value))
            for weight, component in zip(self.weights, self.components, strict=True)
        )
        return reduce(np.logaddexp, terms)

    def innovation(self, value: Any, mean: Any) -> Any:
        return self.components[0].innovation(value, mean)

    def moments(self) -> tuple[Any, Any]:
        moments = [mean_and_cov(component) for component in self.components]
        if has_own_innovation(self):  # each mean is taken on the same turn as the first
            first = moments[0][0]
            moments = [(first + self.innovation(mean, first), cov) for mean, cov in moments]
        overall_mean = self._weighted_sum(mean for mean, _ in moments)
        variance = self._weighted_sum(np.diag(cov) + (mean - overall_mean) ** 2 for mean, cov in moments)
        return overall_mean, variance

    def from_noise(self, noise: Any) -> Any:
        # Every component is drawn, from its own rows of the noise. The first row then picks a draw.
        component_noises = split(noise[1:], [component.noises for component in self.components])
        draws = []
        for component, rows in zip(self.components, component_noises, strict=True):
            # A scalar component of a vector mixture is drawn once for each element.
            parts = [rows] if component.size == self.size else rows.T
            draws.append(np.hstack([draw(component, part.reshape(-1)) for part in parts]))
        return self.choose(normal_cdf(noise[0]), draws)

    def choose(self, uniform: Any, draws: Sequence[Any]) -> Any:
        """Pick among draws from the components, by the weights.

        Parameters
        ----------
        uniform : vector
            A uniform random number for each element.
        draws : sequence of vector
            A draw from each component.

        Returns
        -------
        vector
            A draw from the mixture.
        """
        chosen = draws[0]
        cumulative_weight = as_array(np.zeros(self.size))
        for weight, value in zip(self.weights, draws[1:], strict=False):
            cumulative_weight = cumulative_weight + weight
            chosen = where(uniform < cumulative_weight, chosen, value)
        return chosen

    def cdf(self, value: Any) -> Any:
        return self._weighted_sum(distribution.cdf(value) for distribution in self.components)

    def faults(self) -> dict[str, Any]:
        faults = {
            "a weight is negative": np.hstack(self.weights) < 0,
            "its weights do not sum to 1": abs(sum(self.weights) - 1) > ARGUMENT_ROUNDING,
        }
        for k, distribution in enumerate(self.components):
            faults |= {f"in component {k}, {text}": wrong for text, wrong in distribution.faults().items()}
        return faults


def can_be_component(candidate: object) -> bool:
    """Whether it is a proper distribution of independent elements, with an argument for each."""
    excluded = (
        Categorical | Diffuse | MarkovField | Multinomial | Scaled | Simulated | Stationary | Transformed
    )
    return isinstance(candidate, Distribution) and not isinstance(candidate, excluded)
