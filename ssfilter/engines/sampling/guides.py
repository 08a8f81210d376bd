"""The *guide* of a sampler: the Laplace approximation from which it draws.

The approximation can be made in the states, or in their noises (the non-centred form; see
`compiler.noise_form`). Both forms have the same likelihood, but a sampler may work in only one of them.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from ssfilter.compiler.noise_form import noise_form
from ssfilter.engines.gaussian.laplace import Laplace
from ssfilter.engines.gaussian.path_search import GaussianPath
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation
from ssfilter.errors import EngineError

Result = TypeVar("Result")


class Guide(NamedTuple):
    """One form of the problem, and its approximation at these parameter values."""

    problem: Problem
    values: np.ndarray
    gaussian: GaussianPath


class Guides:
    """Chooses between the two forms. The one in use is kept until the sampler does badly with it."""

    def __init__(self, problem: Problem, options: EngineOptions) -> None:
        self._laplace = Laplace(problem, options)
        self._uses_noises = False
        # Common random numbers serve only within one form, so with them it never changes.
        self._tolerated_penalty = math.inf if options.common_random_numbers else 1.0

    @cached_property
    def _laplace_in_noises(self) -> Laplace | None:
        problem = self._laplace.problem
        form = noise_form(problem.trace)
        return Laplace(replace(problem, trace=form), self._laplace.options) if form else None

    def centred(self, values: np.ndarray, near: Evaluation | None) -> Guide:
        """The guide in the states. The other methods start from it."""
        return Guide(self._laplace.problem, values, self._laplace.approximate(values, near))

    def _in_form(self, uses_noises: bool, centred: Guide) -> Guide:
        laplace = self._laplace_in_noises if uses_noises else None
        if laplace is None:
            return centred
        _, values, gaussian = centred
        start = laplace.path_from_states(values, gaussian.mode[:, gaussian.layout.places])
        return Guide(laplace.problem, values, laplace.approximate(values, Evaluation(math.nan, mode=start)))

    def in_use(self, centred: Guide) -> Guide:
        return self._in_form(self._uses_noises, centred)

    def best(
        self, centred: Guide, trial: Callable[[Guide], Result], penalty: Callable[[Result], float]
    ) -> Result:
        """The result of a trial with the form in use, or with the other if that is much better.

        The other form is tried if the result's penalty exceeds 1, and takes over if it halves the penalty.
        If it does not, it is next tried when the penalty has doubled.
        """
        result = trial(self.in_use(centred))
        own_penalty = penalty(result)
        if own_penalty > self._tolerated_penalty and self._laplace_in_noises:
            with contextlib.suppress(EngineError):
                other = trial(self._in_form(not self._uses_noises, centred))
                if penalty(other) < own_penalty / 2:
                    self._uses_noises = not self._uses_noises
                    return other
            self._tolerated_penalty = 2 * own_penalty
        return result
