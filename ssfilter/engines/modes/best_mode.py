"""The Laplace approximation at the best mode that a search finds. Exact engines begin at its maximum."""

from dataclasses import replace

import numpy as np

from ssfilter.engines.modes.finder import ModeFinder
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation


class BestModeLaplace:
    has_gradient = True

    def __init__(self, problem: Problem, options: EngineOptions) -> None:
        self._finder = ModeFinder.shared(problem, options)

    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        """Within a search for the maximum, it follows the mode of the earlier evaluation."""
        laplace = self._finder.laplace
        if gradient and near is not None:
            return laplace.evaluate(values, gradient=True, states=states, near=near)
        found = self._finder.search(values, near)
        start = Evaluation(found.modes.best.loglik, mode=found.modes.best.mode)
        evaluation = laplace.evaluate(values, gradient=gradient, states=states, near=start)
        return replace(evaluation, modes=found.summary, work=evaluation.work + found.work)
