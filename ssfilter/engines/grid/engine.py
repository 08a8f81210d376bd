"""The grid engine: the likelihood of a model with a scalar state, by numerical integration."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ssfilter.compiler.noise_form import has_no_noise_at_equal_times
from ssfilter.engines.forward import FilterStep, GridPass, WeightedPoints
from ssfilter.engines.grid.adaptation import Adaptation, Requirements, Solution, effort
from ssfilter.engines.grid.drawn_paths import draw_paths
from ssfilter.engines.grid.forward_backward import (
    Grid,
    Integrand,
    bind_kernels,
    forward,
    predicted_log_densities,
    previous_step,
)
from ssfilter.engines.grid.point_placement import edges, predicted_range
from ssfilter.engines.grid.quantiles import equally_likely_points
from ssfilter.engines.modes.finder import FoundModes, ModeFinder
from ssfilter.engines.options import EngineOptions, Stream
from ssfilter.engines.paths import NO_DRAWS, bind_draws
from ssfilter.engines.problem import NO_EARLIER_STATES, EarlierStates, Problem
from ssfilter.engines.protocol import Evaluation, States
from ssfilter.engines.sampling.pooling import LAST_DRAWS
from ssfilter.errors import EngineError
from ssfilter.limits import GRID_ROWS

# A search for the maximum makes many evaluations, so each may have only this effort; see `adaptation`.
_SEARCH_EFFORT = 0.3
# From one of those to the next, the effort may grow by this factor, or else up to this small value.
_EFFORT_GROWTH, _SMALL_EFFORT = 4, 0.02
# A grid whose mean overlap is below this share of the required one is needlessly fine.
_NEEDLESSLY_FINE = 0.6
# The number of points across the range of a predicted distribution.
_PREDICTED_POINTS = 600


def _points_of(grid: Grid, t: int) -> slice:
    return slice(grid.starts[t], grid.starts[t + 1])


def _adapt_last(adaptation: Adaptation, last: Solution) -> Solution:
    """A solution from the grid that suited nearby parameter values."""
    allowed = min(max(_SMALL_EFFORT, _EFFORT_GROWTH * effort(last.grid.starts)), 3 * _SEARCH_EFFORT)
    requirements = replace(last.requirements, effort=allowed)
    solution = adaptation.adapt(last.grid, requirements, must_move=False)
    if solution.smoothed.overlap.mean() < _NEEDLESSLY_FINE * requirements.overlap:
        with contextlib.suppress(EngineError):
            return adaptation.adapt(solution.grid, requirements, must_move=True)
    return solution


class GridIntegration:
    def __init__(self, problem: Problem, options: EngineOptions) -> None:
        self.problem = problem
        trace = problem.trace
        if problem.size != 1:
            raise EngineError(f"The grid integrates over one state, and this model has {problem.size}.")
        if problem.steps > GRID_ROWS:
            raise EngineError(f"The grid takes up to {GRID_ROWS:,} rows, and these are {problem.steps:,}.")
        if not trace.transition[0].noise_count:
            raise EngineError("The grid needs noise in the transition, and this one has none.")
        if problem.is_at_same_time.any() and has_no_noise_at_equal_times(trace):
            place = problem.place(int(problem.is_at_same_time.argmax()))
            raise EngineError(
                f"The grid needs noise in the transition, and there is none between the rows at {place}. Use "
                "the engine guided or particle."
            )
        self.kernels = bind_kernels(problem)
        self.draws = NO_DRAWS
        with contextlib.suppress(EngineError):  # they only hint at where to look
            self.draws = bind_draws(problem)
        self.logged = np.where(
            problem.is_first, trace.positive(first=True)[0], trace.positive(first=False)[0]
        )
        # What depends on the parameters through a known first state is not in the score.
        self.has_gradient = trace.first_is_random or not trace.first_reads_parameters
        self._last: Solution | None = None
        self._options = options

    @cached_property
    def _finder(self) -> ModeFinder:
        return ModeFinder.shared(self.problem, self._options)

    def _find_modes(self, values: np.ndarray, near: Evaluation | None) -> FoundModes | None:
        """None if the Laplace approximation finds none to begin with, as at a kink."""
        try:
            return self._finder.search(values, near)
        except EngineError:
            return None

    def _integrand(self, values: np.ndarray) -> Integrand:
        problem = self.problem
        known = np.full(problem.steps, np.nan)
        if not problem.trace.first_is_random:
            first_rows = problem.rows[problem.is_first]
            given = {"parameter": values, "column": first_rows.T}
            known[problem.is_first] = problem.trace.base.evaluate("guess", given, len(first_rows))[0]
        states, log_weights = problem.earlier or NO_EARLIER_STATES
        return Integrand(
            self.kernels, values, problem.rows_at(values), self.logged, known, states[0], log_weights
        )

    def _state_values(self, grid: Grid) -> np.ndarray:
        """The state at each of the grid's points."""
        return np.exp(grid.points, out=grid.points.copy(), where=np.repeat(self.logged, np.diff(grid.starts)))

    def _smoothed_states(self, integrand: Integrand, solution: Solution) -> States:
        grid, mass = solution.grid, solution.smoothed.mass
        x = self._state_values(grid)
        mean = np.add.reduceat(mass * x, grid.starts[:-1])
        variance = np.add.reduceat(mass * (x - np.repeat(mean, np.diff(grid.starts))) ** 2, grid.starts[:-1])
        probabilities = (np.arange(LAST_DRAWS) + 0.5) / LAST_DRAWS
        last = []
        for group in self.problem.groups:
            own = _points_of(grid, group.stop - 1)
            last.append(WeightedPoints(x[None, own], mass[own], cells=True).quantiles(probabilities).T)
        draws = None
        if count := self.problem.path_count:
            draws = draw_paths(integrand, grid, self._options.generator(Stream.PATHS), count)[:, None]
        elif self.problem.draw_count:
            points = equally_likely_points(grid, mass, self.problem.draw_count)
            draws = np.exp(points, out=points, where=self.logged[:, None])[:, None]
        return States(mean[:, None], variance[:, None, None], last, draws)

    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        """Within a search for the maximum it starts from its last grid, and does not measure its error."""
        with_score = gradient and self.has_gradient
        adaptation = Adaptation(self.problem, self._integrand(values), self.draws, with_score)
        solution = error = found = None
        if near is not None and gradient and self._last:
            with contextlib.suppress(EngineError):
                solution = _adapt_last(adaptation, self._last)
        if solution is None:
            found = self._find_modes(values, near)
            requirements = Requirements(effort=_SEARCH_EFFORT if gradient else 1.0)
            solution, error = adaptation.solve_with_error(requirements, found.modes if found else None)
        self._last = solution
        return Evaluation(
            solution.loglik,
            gradient=solution.smoothed.score if with_score else None,
            states=self._smoothed_states(adaptation.integrand, solution) if states else None,
            quadrature_error=error,
            modes=found.summary if found else None,
            work=adaptation.work + (found.work if found else 0.0),
        )

    def _predicted(self, integrand: Integrand, solution: Solution, t: int) -> WeightedPoints:
        """Step t's predicted distribution, on points across its range and closer ones among the grid's."""
        grid = solution.grid
        before = _points_of(grid, t - 1) if t else slice(0, 0)
        previous = previous_step(integrand, t, grid.points[before], solution.log_filtered[before])
        low, high = predicted_range(integrand, t, previous, self.draws, self.problem.guess[t, 0])
        own = grid.points[_points_of(grid, t)]
        subdivided = np.interp(np.arange(0, own.size - 1, 0.1), range(own.size), own)
        points = np.union1d(np.linspace(low, high, _PREDICTED_POINTS), subdivided)
        log_densities = predicted_log_densities(integrand, t, previous, points)
        weights = np.exp(log_densities - log_densities.max()) * np.gradient(points)
        states = np.exp(points) if self.logged[t] else points
        return WeightedPoints(states[None], weights / weights.sum(), cells=True)

    def _filtered(self, adaptation: Adaptation) -> tuple[Solution, float]:
        """A solution whose grid holds every filtered distribution that is proper, and its error."""
        found = None if self.problem.earlier else self._find_modes(adaptation.integrand.values, None)
        requirements = Requirements(holds_filtered=self.problem.first_proper_row <= 0)
        return adaptation.solve_with_error(requirements, found.modes if found else None)

    def grid_pass(self, values: np.ndarray, extent: tuple[Any, ...]) -> GridPass:
        integrand = self._integrand(values)
        adaptation = Adaptation(self.problem, integrand, self.draws, with_score=False)
        solution, error = self._filtered(adaptation)
        grid = solution.grid
        steps, x = [_points_of(grid, t) for t in range(self.problem.steps)], self._state_values(grid)

        def reweighted(earlier: np.ndarray, added: list[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
            log_filtered, logliks = np.empty(x.size), np.empty(len(steps))
            moved = integrand._replace(earlier_log_weights=integrand.earlier_log_weights + earlier)
            forward(moved, grid, log_filtered, logliks, np.hstack(added))
            return [log_filtered[own] for own in steps], logliks

        marks = [
            np.array([edges(grid.points[own], h), 1 - 2 * (np.rint(grid.points[own] / h) % 2)]) * ~is_known
            for own, h, is_known in zip(steps, grid.spacing, adaptation.is_known, strict=True)
        ]
        filtered = [EarlierStates(x[None, own], solution.log_filtered[own]) for own in steps]
        return GridPass(filtered, solution.logliks, marks, reweighted, error)

    def forward(self, values: np.ndarray) -> Iterator[FilterStep]:
        """A diffuse state has no distribution before its first observation, so earlier rows give 0."""
        problem, integrand = self.problem, self._integrand(values)
        adaptation = Adaptation(problem, integrand, self.draws, with_score=False)
        determined_at, (solution, _) = problem.first_proper_row, self._filtered(adaptation)
        x = self._state_values(solution.grid)
        for t in range(problem.steps):
            own = _points_of(solution.grid, t)
            filtered = WeightedPoints(x[None, own], np.exp(solution.log_filtered[own]), cells=True)
            if t < determined_at:
                yield FilterStep(0.0, None, None)
            elif t == determined_at:
                yield FilterStep(float(solution.logliks[: t + 1].sum()), None, filtered)
            else:
                predicted = filtered if adaptation.is_known[t] else self._predicted(integrand, solution, t)
                yield FilterStep(float(solution.logliks[t]), predicted, filtered)
