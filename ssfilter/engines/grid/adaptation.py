"""Adapting the grid: its points are moved and refined until the log-likelihood no longer changes.

`forward_backward.Smoothed` defines a step's *overlap*, which measures how coarse its points are. A grid's
*effort* is its number of pairs of points at consecutive steps, as a share of the most that a pass may have.
"""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from ssfilter.engines.gaussian.laplace import Laplace
from ssfilter.engines.gaussian.path_search import GaussianPath
from ssfilter.engines.grid.forward_backward import Grid, Integrand, Smoothed, backward, bind_score, forward
from ssfilter.engines.grid.mode_windows import joined, uncovered_steps, window_grid, window_sizes
from ssfilter.engines.grid.point_placement import MOST_POINTS, edge_mass, filtered_grid, regrid
from ssfilter.engines.modes.mode_set import ModeSet
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.paths import DrawKernels
from ssfilter.engines.problem import LocatedError, Problem
from ssfilter.errors import EngineError
from ssfilter.tolerances import (
    GRID_EDGE_MASS,
    GRID_KINK_CHANGE,
    GRID_OVERLAP,
    GRID_OVERLAP_SLACK,
    GRID_REFINEMENT_CHANGE,
    GRID_RELAXED_EDGE_MASS,
    GRID_ROUNDING_PER_STEP,
    NEGLIGIBLE_MODE,
)

_MOST_ROUNDS, _MOST_REFINEMENTS = 25, 6
# The most pairs of points in one pass: a number for the whole, and more for each step.
_MOST_PAIRS, _PAIRS_PER_STEP = 2e8, 2e5
# Above the first overlap a step's probabilities may be far off. Above the second, so may the overlap itself.
_ROUGH_OVERLAP, _SATURATED_OVERLAP = 0.5, 0.7
# A refinement divides the overlap, and so the spacing, by this.
_REFINEMENT = 1.4
_WORK_PER_PAIR, _WORK_PER_POINT = 12, 500


class _TooManyPoints(LocatedError):
    pass


@dataclass(frozen=True)
class Requirements:
    """What a grid must meet."""

    overlap: float = GRID_OVERLAP
    #: The most probability on a point at an edge.
    edge_mass: float = GRID_EDGE_MASS
    #: Whether the points must hold the filtered distributions as well as the smoothed ones.
    holds_filtered: bool = False
    #: The most effort.
    effort: float = 1.0


def _pairs(starts: np.ndarray) -> float:
    counts = np.diff(starts).astype(float)
    return float(counts[1:] @ counts[:-1])


def effort(starts: np.ndarray) -> float:
    """That of a grid with these `Grid.starts`."""
    return _pairs(starts) / (_MOST_PAIRS + _PAIRS_PER_STEP * (starts.size - 1))


@dataclass(frozen=True)
class Solution:
    """The results of the forward and the backward pass on one grid."""

    grid: Grid
    requirements: Requirements
    #: Each row's log-likelihood, given the earlier rows.
    logliks: np.ndarray
    #: Each point's log probability, given the rows so far.
    log_filtered: np.ndarray
    smoothed: Smoothed

    @property
    def loglik(self) -> float:
        return float(self.logliks.sum())

    @property
    def required_mass(self) -> np.ndarray:
        """Each point's largest probability, in the distributions that the grid must hold."""
        if self.requirements.holds_filtered:
            return np.maximum(self.smoothed.mass, np.exp(self.log_filtered))
        return self.smoothed.mass


class Adaptation:
    """The search for a grid, at one set of parameter values. Its solutions have a score if `with_score`."""

    def __init__(self, problem: Problem, integrand: Integrand, draws: DrawKernels, with_score: bool) -> None:
        self.problem, self.integrand, self.draws, self.with_score = problem, integrand, draws, with_score
        self.is_known = ~np.isnan(integrand.known)
        #: That of all its passes; see `Evaluation.work`.
        self.work = 0.0

    def _no_density(self, step: int) -> LocatedError:
        return LocatedError(
            f"The grid found no state at {self.problem.place(step)} that can explain the data."
        )

    def _too_many_points(self, step: int) -> _TooManyPoints:
        return _TooManyPoints(
            f"The grid would need too many points near {self.problem.place(step)}: the transition is very "
            "narrow beside the state's uncertainty, or the data do not confine the state."
        )

    def _solve(self, grid: Grid, requirements: Requirements, with_score: bool) -> Solution:
        integrand, steps, is_known = self.integrand, self.problem.steps, self.is_known
        grid.points[grid.starts[:-1][is_known]] = integrand.known[is_known]
        logliks, log_filtered = np.empty(steps), np.empty(grid.points.size)
        self.work += _WORK_PER_PAIR * _pairs(grid.starts) + _WORK_PER_POINT * grid.points.size
        failed_at = forward(integrand, grid, log_filtered, logliks, np.zeros(0))
        if failed_at >= 0:
            raise self._no_density(failed_at)
        score = np.zeros(integrand.values.size if with_score else 0)
        smoothed = Smoothed(mass=np.zeros(grid.points.size), overlap=np.zeros(steps), score=score)
        backward(integrand, grid, log_filtered, bind_score(self.problem) if with_score else 0, smoothed)
        smoothed.overlap[is_known] = requirements.overlap  # one point is all that a known state needs
        return Solution(grid, requirements, logliks, log_filtered, smoothed)

    def _edge_mass(self, solution: Solution) -> np.ndarray:
        return np.where(self.is_known, 0.0, edge_mass(solution.grid, solution.required_mass))

    def _next_grid(self, solution: Solution, requirements: Requirements) -> Grid:
        overlap = solution.smoothed.overlap
        change = np.where(overlap > _SATURATED_OVERLAP, 0.25, np.minimum(requirements.overlap / overlap, 2.0))
        spacing = solution.grid.spacing * np.where(self.is_known, 1.0, change)
        # Where the probabilities are rough, hardly any point is dropped.
        least_mass = np.where(overlap > _ROUGH_OVERLAP, 1e-30, 1e-3 * requirements.edge_mass)
        grid = regrid(
            solution.grid,
            solution.required_mass,
            spacing,
            least_mass,
            requirements.edge_mass,
            self.integrand.known,
        )
        return self._checked(grid, requirements)

    def adapt(self, grid: Grid, requirements: Requirements, must_move: bool) -> Solution:
        """Move the points until they resolve each step, and have no probability at their edges.

        With `must_move` the given grid is only a start, and is replaced even if it meets the requirements.
        """
        spent = 0.0
        for _ in range(_MOST_ROUNDS):
            solution = self._solve(grid, requirements, self.with_score and not must_move)
            overlap, edges = solution.smoothed.overlap, self._edge_mass(solution)
            is_fine = overlap.max() <= GRID_OVERLAP_SLACK * requirements.overlap
            is_wide = edges.max() <= requirements.edge_mass
            if is_fine and is_wide and not must_move:
                return solution
            spent += effort(grid.starts)
            if spent > 2 * requirements.effort:
                break
            try:
                grid = self._next_grid(solution, requirements)
                must_move = False
            except _TooManyPoints:
                if is_wide or requirements.edge_mass > GRID_RELAXED_EDGE_MASS:
                    raise
                # The tails are heavy. What is cut off counts in the error.
                requirements = replace(requirements, edge_mass=100 * requirements.edge_mass)
        worst = overlap.argmax() if overlap.max() > _ROUGH_OVERLAP else edges.argmax()
        raise self._too_many_points(int(worst))

    def _checked(self, grid: Grid, requirements: Requirements) -> Grid:
        counts = np.diff(grid.starts)
        if counts.min() == 0:
            raise self._too_many_points(int(counts.argmin()))
        if effort(grid.starts) > requirements.effort:
            raise self._too_many_points(int(counts.argmax()))
        return grid

    def _grid_around(self, gaussian: GaussianPath, requirements: Requirements) -> Grid:
        centre, spacing, each_side = window_sizes(gaussian, self.integrand, self.problem.is_first)
        starts = np.append(0, np.cumsum(2 * each_side + 1))
        if each_side.max() > MOST_POINTS / 2 or effort(starts) > requirements.effort:
            raise self._too_many_points(int(each_side.argmax()))
        return window_grid(centre, spacing, each_side)

    def _with_every_mode(self, solution: Solution, requirements: Requirements, modes: ModeSet) -> Solution:
        """The solution on a grid that also holds each mode that was left out, and may carry weight."""
        grid, laplace = solution.grid, Laplace(self.problem, EngineOptions())
        for path in modes.paths[modes.logliks > solution.loglik - NEGLIGIBLE_MODE]:
            states = path[:, modes.best.layout.places[0]]
            if uncovered_steps(grid, self.integrand, states).any():
                window = self._grid_around(laplace.at(self.integrand.values, path), requirements)
                grid = self._checked(joined(grid, window, ~self.is_known), requirements)
        return solution if grid is solution.grid else self.adapt(grid, requirements, must_move=True)

    def _first_solution(self, requirements: Requirements, modes: ModeSet | None) -> Solution:
        """From the filtered distributions; or from the mode, if later data pull the states far away."""
        guess, spread = (np.ascontiguousarray(x[:, 0]) for x in (self.problem.guess, self.problem.spread))
        grid, failed_at = filtered_grid(self.integrand, self.draws, guess, spread)
        if failed_at < 0:  # a cheap attempt usually succeeds
            with contextlib.suppress(EngineError):
                cheap = replace(requirements, effort=0.1 * requirements.effort)
                solution = self.adapt(grid, cheap, must_move=True)
                if solution.requirements.edge_mass == requirements.edge_mass:
                    return replace(solution, requirements=requirements)
        around_mode = self._grid_around(modes.best, requirements) if modes else None
        try:
            if failed_at >= 0:
                raise self._no_density(failed_at)
            return self.adapt(grid, requirements, must_move=True)
        except EngineError:
            if around_mode is None:
                raise
        return self.adapt(around_mode, requirements, must_move=True)

    def solve_with_error(self, requirements: Requirements, modes: ModeSet | None) -> tuple[Solution, float]:
        """A solution from no earlier grid, and the error in its log-likelihood, as a finer grid shows it.

        It holds these `modes`, unless the search for them could not run.
        """
        solution = self._first_solution(requirements, modes)
        if modes:
            solution = self._with_every_mode(solution, requirements, modes)
        change = math.inf
        for _ in range(_MOST_REFINEMENTS):
            met = solution.requirements
            stricter = replace(met, overlap=met.overlap / _REFINEMENT, effort=3 * requirements.effort)
            try:
                finer = self.adapt(self._next_grid(solution, stricter), stricter, must_move=False)
            except _TooManyPoints:
                if math.isinf(change):
                    raise
                break
            last_change, change = change, abs(finer.loglik - solution.loglik)
            if change < GRID_REFINEMENT_CHANGE:
                break
            solution = finer
            if change > 0.1 * last_change and last_change < GRID_KINK_CHANGE:
                break
        cut_off = self._edge_mass(solution) @ np.diff(solution.grid.starts)
        return solution, float(change + cut_off + GRID_ROUNDING_PER_STEP * self.problem.steps)
