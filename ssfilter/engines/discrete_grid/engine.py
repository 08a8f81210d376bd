"""The grid for a discrete state: its likelihood, smoothed probabilities, likeliest path and forward pass."""

import contextlib
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.engines.discrete_grid import forward_backward as recursions
from ssfilter.engines.discrete_grid.adaptation import Adaptation
from ssfilter.engines.discrete_grid.drawn_paths import draw_paths
from ssfilter.engines.discrete_grid.layers import Extent
from ssfilter.engines.discrete_grid.summation import Rows, Solution
from ssfilter.engines.discrete_grid.viterbi import likeliest_states
from ssfilter.engines.forward import FilterStep, GridPass, WeightedPoints
from ssfilter.engines.options import EngineOptions, Stream
from ssfilter.engines.problem import EarlierStates, Problem
from ssfilter.engines.protocol import Evaluation, States
from ssfilter.engines.sampling.pooling import LAST_DRAWS
from ssfilter.errors import TooLarge
from ssfilter.limits import NUMBERS
from ssfilter.results.coded_warnings import Code, CodedWarning

# The most multiplications that the likeliest path may take.
_LARGEST_PATH_WORK = 5e10
# Without derived quantities, the draws serve only for the bands of a figure.
_FEW_DRAWS = 100
_NO_PATH = "The likeliest path is left out, since there are too many states to compare."


def _equally_likely(mass: np.ndarray, count: int) -> np.ndarray:
    """For each row of probabilities, the positions of this many evenly spaced quantiles."""
    copies = np.diff(np.floor(count * mass.cumsum(axis=1) / mass.sum(axis=1, keepdims=True) + 0.5), prepend=0)
    return np.tile(np.arange(mass.shape[1]), len(mass)).repeat(copies.ravel().astype(int)).reshape(-1, count)


class DiscreteGrid:
    has_gradient = True

    def __init__(self, problem: Problem, options: EngineOptions) -> None:
        self.problem, self.rows = problem, Rows(problem)
        self.adaptation = Adaptation(self.rows)
        self._extent: Extent | None = None
        self.needs_only_last, self._options = options.needs_only_last, options

    def _solve(self, adaptation: Adaptation, values: np.ndarray, is_near: bool) -> Solution:
        if is_near and self._extent:
            with contextlib.suppress(TooLarge):
                return adaptation.adapt(values, self._extent, is_located=True)
        return adaptation.adapt(values, adaptation.first_extent(values), is_located=False)

    def _likeliest_path(self, solution: Solution, mass: np.ndarray) -> np.ndarray | None:
        summation, last_sub_steps = solution.summation, self.rows.last_sub_steps
        terms, candidates = summation.terms, np.flatnonzero((mass > recursions.REACHED).any(axis=0))
        later, counts = np.flatnonzero(~self.problem.is_first), self.problem.sub_step_counts
        # A row has the moves of the one before if their sub-steps are of the same kinds.
        is_new = np.ones(len(mass), dtype=bool)
        if counts.max() == 1:
            is_new[later[1:]] = np.diff(terms.first_use[later]) != 0
        else:
            kinds = [x.tobytes() for x in np.split(terms.first_use, last_sub_steps[:-1] + 1)]
            is_new[later[1:]] = [kinds[row] != kinds[before] for before, row in pairwise(later)]
        work = candidates.size * (
            summation.pass_terms * is_new[later].sum() / len(mass) + len(mass) * candidates.size
        )
        if (
            work > _LARGEST_PATH_WORK
            or candidates.size * terms.uses[:, recursions.SOURCES].max() > NUMBERS / 2
        ):
            return None
        path = likeliest_states(
            terms, solution.probabilities, solution.forward, last_sub_steps, is_new, candidates
        )
        return summation.listing.states[: self.problem.size, path].T

    def _states(self, solution: Solution, is_partial: bool) -> States:
        problem = self.problem
        values = np.ascontiguousarray(solution.summation.listing.states[: problem.size].T)
        mass = solution.smoothed.mass[self.rows.last_sub_steps]
        mean, cov = recursions.moments(mass, values)
        if is_partial:
            return States(mean, cov, is_partial=True)
        if problem.path_count:
            rng = self._options.generator(Stream.PATHS)
            return States(
                mean,
                cov,
                draws=draw_paths(self.adaptation, solution, rng, problem.path_count),
                is_partial=True,
            )
        last = list(values[_equally_likely(mass[[group.stop - 1 for group in problem.groups]], LAST_DRAWS)])
        if self.needs_only_last:
            return States(mean, cov, last, is_partial=True)
        draws = values[
            _equally_likely(mass, problem.draw_count if problem.trace.derived else _FEW_DRAWS)
        ].transpose(0, 2, 1)
        probabilities = {}
        for element in np.flatnonzero(problem.trace.discrete).tolist():
            distinct = np.unique(values[:, element])
            marginal = mass @ (values[:, element, None] == distinct)
            probabilities[element] = pd.DataFrame(marginal, columns=distinct.astype(np.int64), copy=False)
        return States(mean, cov, last, draws, probabilities, self._likeliest_path(solution, mass))

    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        """Within a search for the maximum it does not measure its error, and its states are partial."""
        adaptation, before = self.adaptation, self.adaptation.work
        solution, error = self._solve(adaptation, values, near is not None), None
        if not (gradient or self.needs_only_last):
            solution, error = adaptation.with_error(solution)
        self._extent = adaptation.next_extent(solution)
        smoothed = self._states(solution, is_partial=gradient) if states else None
        lacks_path = smoothed and not smoothed.is_partial and smoothed.likeliest is None
        return Evaluation(
            solution.loglik,
            gradient=solution.gradient() if gradient else None,
            states=smoothed,
            quadrature_error=error,
            warnings=(CodedWarning(Code.INCOMPLETE, _NO_PATH),) if lacks_path else (),
            work=adaptation.work - before,
        )

    def _logliks(self, forward: recursions.Forward) -> np.ndarray:
        """By row, from those by sub-step."""
        return np.diff(forward.logliks.cumsum()[self.rows.last_sub_steps], prepend=0.0)

    def grid_pass(self, values: np.ndarray, extent: tuple[Any, ...]) -> GridPass:
        adaptation, steps = Adaptation(self.rows, holds_predicted=True), self.rows.last_sub_steps
        self._extent = Extent(*extent) if extent else None
        solution = self._solve(adaptation, values, is_near=self.problem.earlier is not None)
        following = adaptation.next_extent(solution)
        solution, error = adaptation.with_error(solution)
        summation = solution.summation
        points = summation.listing.states[: self.problem.size]

        def reweighted(earlier: np.ndarray, added: list[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
            earlier = summation.terms.earlier_log_weights + earlier
            forward = summation.forward(values, solution.probabilities, added[-1], earlier)  # all are alike
            return list(forward.log_filtered[steps]), self._logliks(forward)

        in_turn = (1 - 2 * (summation.listing.points % 2)) * (adaptation.model.continuous is not None)
        return GridPass(
            [EarlierStates(points, log_weights) for log_weights in solution.forward.log_filtered[steps]],
            self._logliks(solution.forward),
            [np.array([adaptation.edges(solution), in_turn], dtype=float)] * len(steps),
            reweighted,
            error,
            tuple(following),
        )

    def forward(self, values: np.ndarray) -> Iterator[FilterStep]:
        """A diffuse element has no distribution before its first observation, so earlier rows give 0."""
        problem, adaptation = self.problem, Adaptation(self.rows, holds_predicted=True)
        solution, _ = adaptation.with_error(self._solve(adaptation, values, is_near=False))
        points = solution.summation.listing.states[: problem.size]
        logliks, determined_at = self._logliks(solution.forward), problem.first_proper_row
        for row, t in enumerate(self.rows.last_sub_steps):
            filtered = WeightedPoints(
                points, np.exp(solution.forward.log_filtered[t]), cells=True, discrete=problem.trace.discrete
            )
            if row < determined_at:
                yield FilterStep(0.0, None, None)
            elif row == determined_at:
                yield FilterStep(float(logliks[: row + 1].sum()), None, filtered)
            else:
                yield FilterStep(float(logliks[row]), WeightedPoints(points, solution.predicted[t]), filtered)
