"""The *guide* of a sampler: the Laplace approximation from which it draws, at the best mode that is found.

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
from ssfilter.engines.modes.finder import FoundModes, ModeFinder
from ssfilter.engines.modes.ridges import Ridge, is_straight_in
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation
from ssfilter.errors import EngineError
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.tolerances import UNSAMPLED_MODES

Result = TypeVar("Result")


class Guide(NamedTuple):
    """One form of the problem, and its approximation at these parameter values."""

    problem: Problem
    values: np.ndarray
    gaussian: GaussianPath


class Guides:
    """Chooses between the two forms. The one in use is kept until the sampler does badly with it."""

    def __init__(self, problem: Problem, options: EngineOptions) -> None:
        self._finder = ModeFinder.shared(problem, options)
        self.laplace, self._has_common_numbers = self._finder.laplace, options.common_random_numbers
        self.uses_noises = False
        # Common random numbers serve only within one form, so with them it never changes.
        self._tolerated_penalty = math.inf if options.common_random_numbers else 1.0

    @cached_property
    def _laplace_in_noises(self) -> Laplace | None:
        problem = self.laplace.problem
        form = noise_form(problem.trace)
        return Laplace(replace(problem, trace=form), self.laplace.options) if form else None

    def at_best_mode(
        self, values: np.ndarray, near: Evaluation | None, is_searching: bool
    ) -> tuple[Guide, FoundModes]:
        """The guide in the states, from which the other methods start; and the modes.

        While an optimiser `is_searching`, the modes that are known are only followed.
        """
        finder = self._finder
        found = (finder.follow if is_searching or self._has_common_numbers else finder.search)(values, near)
        if found.ridge and not (is_searching or self._has_common_numbers or self.uses_noises):
            self.uses_noises = self._is_straight_in_noises(found.ridge)
        return Guide(self.laplace.problem, values, found.modes.best), found

    def in_same_form(self, guide: Guide, mode: np.ndarray) -> GaussianPath:
        """The Gaussian at another mode, which is given in the states, in the form of this guide."""
        if guide.problem is self.laplace.problem:
            return self.laplace.at(guide.values, mode)
        return self._in_noises(guide.values, mode)

    def _in_noises(self, values: np.ndarray, mode: np.ndarray) -> GaussianPath:
        laplace = self._laplace_in_noises
        assert laplace is not None
        return laplace.at(values, laplace.path_from_states(values, mode[:, self.laplace.layout.places]))

    def in_form(self, uses_noises: bool, centred: Guide) -> Guide:
        laplace = self._laplace_in_noises if uses_noises else None
        if laplace is None:
            return centred
        return Guide(laplace.problem, centred.values, self._in_noises(centred.values, centred.gaussian.mode))

    def in_use(self, centred: Guide) -> Guide:
        return self.in_form(self.uses_noises, centred)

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
                other = trial(self.in_form(not self.uses_noises, centred))
                if penalty(other) < own_penalty / 2:
                    self.uses_noises = not self.uses_noises
                    return other
            self._tolerated_penalty = 2 * own_penalty
        return result

    def _is_straight_in_noises(self, ridge: Ridge) -> bool:
        laplace = self._laplace_in_noises
        return laplace is not None and is_straight_in(ridge, laplace, self.laplace.layout.places)

    def misses_ridge(self, found: FoundModes) -> bool:
        """Whether the search met a ridge that is curved in the form in use."""
        return found.ridge is not None and not (self.uses_noises and self._is_straight_in_noises(found.ridge))

    def with_modes(self, evaluation: Evaluation, found: FoundModes, covers_all: bool) -> Evaluation:
        """The evaluation, with the search's findings. Other modes are a doubt unless it `covers_all`."""
        error, doubts, excess = evaluation.monte_carlo, found.summary.doubts, found.modes.log_excess
        assert error is not None
        if not covers_all and excess > UNSAMPLED_MODES:
            text = (
                f"it samples around one mode of the states, and other modes add about {excess:.2g} to the "
                "log-likelihood, which the engine bridge includes"
            )
            doubts = (CodedWarning(Code.SEVERAL_MODES, text), *doubts)
        if self.misses_ridge(found):
            text = "the likely states lie along a curved ridge, of which it can cover only a part"
            doubts = (CodedWarning(Code.CURVED_RIDGE, text), *doubts)
        return replace(
            evaluation,
            mode=found.modes.best.mode,
            monte_carlo=replace(error, doubts=(*doubts, *error.doubts)),
            modes=found.summary,
            work=evaluation.work + found.work,
        )
