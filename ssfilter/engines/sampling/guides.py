"""The Laplace Gaussian that a sampler starts from: that of the states, or else that of their noises."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from ssfilter.compiler.noise_form import noise_form
from ssfilter.engines.gaussian.laplace import Gaussian, Laplace
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation
from ssfilter.errors import EngineError

Result = TypeVar("Result")


class Guides:
    """Both forms have the same likelihood. The one in use is kept until it gives trouble."""

    def __init__(self, problem: Problem, options: EngineOptions) -> None:
        self.laplace, self._by_noise = Laplace(problem, options), False
        # Common random numbers serve only within one form.
        self._tolerated = math.inf if options.common_random_numbers else 1.0

    @cached_property
    def _of_noises(self) -> Laplace | None:
        problem = self.laplace.problem
        form = noise_form(problem.trace)
        return Laplace(replace(problem, trace=form), self.laplace.options) if form else None

    def _form(self, by_noise: bool, values: np.ndarray, direct: Gaussian) -> tuple[Problem, Gaussian]:
        if not by_noise or (laplace := self._of_noises) is None:
            return self.laplace.problem, direct
        start = laplace.with_latents(values, direct.mode[:, direct.layout.places])
        return laplace.problem, laplace.approximate(values, Evaluation(math.nan, mode=start))

    def in_use(self, values: np.ndarray, direct: Gaussian) -> tuple[Problem, Gaussian]:
        """`direct` is `self.laplace`'s approximation at these values."""
        return self._form(self._by_noise, values, direct)

    def best(
        self,
        values: np.ndarray,
        direct: Gaussian,
        trial: Callable[[Problem, Gaussian], Result],
        trouble: Callable[[Result], float],
    ) -> Result:
        """A trial of the form in use. If its trouble is over 1, the other takes over if it halves that."""
        found = trial(*self.in_use(values, direct))
        if (own := trouble(found)) > self._tolerated and self._of_noises:
            with contextlib.suppress(EngineError):
                other = trial(*self._form(not self._by_noise, values, direct))
                if trouble(other) < own / 2:
                    self._by_noise = not self._by_noise
                    return other
            self._tolerated = 2 * own
        return found
