"""The grid engine. It moves and refines its points until the likelihood no longer changes."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ssfilter.compiler.kernels import common_kernel
from ssfilter.engines.forward import FilterStep, WeightedPoints
from ssfilter.engines.gaussian.laplace import Laplace
from ssfilter.engines.grid import forward_backward as passes
from ssfilter.engines.grid import point_placement as placing
from ssfilter.engines.grid.forward_backward import Grid, Integrand
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.paths import draw_kernels
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation, States
from ssfilter.engines.sampling.replicates import LAST_DRAWS
from ssfilter.errors import EngineError
from ssfilter.limits import GRID_ROWS
from ssfilter.tolerances import NOTABLE_QUADRATURE_ERROR

#: The change on refining that counts as none.
TOLERANCE = 1e-7
# The overlap to aim for, which makes the spacing 0.7 standard deviations; and how far above it is allowed.
_OVERLAP, _SLACK = 0.2, 1.27
_MOST_POINTS, _MOST_ROUNDS, _MOST_REFINEMENTS = 3000, 25, 6
# The most pairs of points in one pass: a number for the whole, and more for each step.
_MOST_PAIRS, _PAIRS_PER_STEP = 2e8, 2e5
# A search makes many passes, and so may have only this share of them.
_SEARCH_EFFORT = 0.3


class _TooFine(EngineError):
    pass


@dataclass(frozen=True)
class _Aim:
    overlap: float = _OVERLAP
    #: The most probability on a point at an edge.
    edge: float = 2e-10
    #: Whether the points must hold the filtered distributions as well as the smoothed ones.
    filtered: bool = False
    #: The share of the most pairs that a pass may have.
    effort: float = 1.0


def _effort(grid: Grid) -> float:
    counts = np.diff(grid.starts).astype(float)
    return float(counts[1:] @ counts[:-1]) / (_MOST_PAIRS + _PAIRS_PER_STEP * counts.size)


@dataclass(frozen=True)
class _Solution:
    grid: Grid
    aim: _Aim
    factors: np.ndarray
    filtered: np.ndarray
    mass: np.ndarray
    overlap: np.ndarray
    score: np.ndarray

    @property
    def loglik(self) -> float:
        return float(self.factors.sum())

    @property
    def needed(self) -> np.ndarray:
        return np.maximum(self.mass, np.exp(self.filtered)) if self.aim.filtered else self.mass


class GridIntegration:
    has_gradient = True

    def __init__(self, problem: Problem, options: EngineOptions) -> None:
        trace, self.problem = problem.trace, problem
        if problem.size != 1:
            raise EngineError(f"The grid integrates over one state, and this model has {problem.size}.")
        if problem.steps > GRID_ROWS:
            raise EngineError(f"The grid takes up to {GRID_ROWS:,} rows, and these are {problem.steps:,}.")
        if not trace.transition[0].noise_count:
            raise EngineError("The grid needs noise in the transition, and this one has none.")
        self.kernels = problem.kernel("grid_density").address, common_kernel("exponential").address
        self.draws = (0, 0)
        with contextlib.suppress(EngineError):  # they only hint at where to look
            self.draws = draw_kernels(problem)
        self.first = problem.rows[:, 0] != 0
        self.logged = np.where(self.first, trace.positive(True)[0], trace.positive(False)[0])
        # What depends on the parameters through a known first state is not in the score.
        self.has_gradient = trace.first_is_random or not trace.first_reads_parameters
        self._last: _Solution | None = None

    def _integrand(self, values: np.ndarray) -> Integrand:
        problem, known = self.problem, np.full(self.problem.steps, np.nan)
        if not problem.trace.first_is_random:
            given = {"parameter": values, "column": problem.rows[self.first].T}
            known[self.first] = problem.trace.base.evaluate("guess", given, int(self.first.sum()))[0]
        return Integrand(self.kernels, values, problem.rows, self.logged, known)

    def _nowhere(self, step: int) -> EngineError:
        return EngineError(
            f"The grid found no state at {self.problem.place(step)} that can explain the data."
        )

    def _solve(self, f: Integrand, grid: Grid, aim: _Aim, scored: bool) -> _Solution:
        steps, size, is_known = self.problem.steps, grid.points.size, ~np.isnan(f.known)
        grid.points[grid.starts[:-1][is_known]] = f.known[is_known]
        factors, filtered, mass, overlap = np.empty(steps), np.empty(size), np.zeros(size), np.zeros(steps)
        if (failed_at := passes.forward(f, grid, filtered, factors)) >= 0:
            raise self._nowhere(failed_at)
        score, kernel = (
            np.zeros(f.values.size * scored),
            self.problem.kernel("grid_score").address if scored else 0,
        )
        passes.backward(f, grid, filtered, kernel, mass, overlap, score)
        return _Solution(grid, aim, factors, filtered, mass, np.where(is_known, aim.overlap, overlap), score)

    def _edges(self, f: Integrand, found: _Solution) -> np.ndarray:
        return np.where(np.isnan(f.known), placing.edge_mass(found.grid, found.needed), 0.0)

    def _moved(self, f: Integrand, found: _Solution, aim: _Aim) -> Grid:
        is_rough = found.overlap > 0.5  # its probabilities may then be far off, so little is thrown away
        change = np.where(found.overlap > 0.7, 0.25, np.minimum(aim.overlap / found.overlap, 2.0))
        spacing = found.grid.spacing * np.where(np.isnan(f.known), change, 1.0)
        least = np.where(is_rough, 1e-30, 1e-3 * aim.edge)
        grid = placing.replace_points(
            found.grid, found.needed, spacing, least, aim.edge, f.known, _MOST_POINTS
        )
        counts = np.diff(grid.starts)
        if counts.min() == 0 or _effort(grid) > aim.effort:
            raise self._too_fine(int(counts.argmin() if counts.min() == 0 else counts.argmax()))
        return grid

    def _too_fine(self, step: int) -> _TooFine:
        return _TooFine(
            f"The grid would need too many points near {self.problem.place(step)}: the transition is very "
            "narrow beside the state's uncertainty, or the data do not confine the state."
        )

    def _adapt(self, f: Integrand, grid: Grid, aim: _Aim, scored: bool, is_new: bool) -> _Solution:
        """Move the points until they resolve each step, and have no probability at their edges."""
        spent = 0.0
        for _ in range(_MOST_ROUNDS):
            found = self._solve(f, grid, aim, scored and not is_new)
            edges, spent = self._edges(f, found), spent + _effort(grid)
            if not is_new and found.overlap.max() <= _SLACK * aim.overlap and edges.max() <= aim.edge:
                return found
            if spent > 2 * aim.effort:
                break
            try:
                grid, is_new = self._moved(f, found, aim), False
            except _TooFine:
                if aim.edge > 1e-7 or edges.max() <= aim.edge:
                    raise
                aim = replace(aim, edge=100 * aim.edge)  # heavy tails: what is cut off counts as error
        raise self._too_fine(int(found.overlap.argmax() if found.overlap.max() > 0.5 else edges.argmax()))

    def _around_mode(self, f: Integrand, aim: _Aim) -> Grid | None:
        """Points around the Laplace approximation, if it has one. Raises if it shows that no grid will do."""
        try:
            guide = Laplace(self.problem, EngineOptions()).approximate(f.values)
        except EngineError:
            return None
        states, is_known = guide.states(), ~np.isnan(f.known)
        centre, sd = states.mean[:, 0], np.sqrt(abs(states.cov[:, 0, 0])) + is_known
        # A state's sd given the one before is its share of the step's one free variable.
        free = guide.layout.mapped
        given = abs(guide.band[::-1, 0, free] if free else 1.0) / guide.band[::-1, free, free]
        ratio = np.where(is_known, 1.0, np.maximum(sd / np.maximum(given, 1e-300), 1.0))
        ratio = np.where(
            is_known, 1.0, np.maximum(ratio, np.where(np.roll(self.first, -1), 1.0, np.roll(ratio, -1)))
        )
        centre, sd = (
            np.log(centre, out=centre.copy(), where=self.logged),
            sd / np.where(self.logged, centre, 1.0),
        )
        sides = np.where(is_known, 0, np.ceil(8 * ratio.clip(max=_MOST_POINTS) / 0.7)).astype(np.int64)
        starts, spacing = np.append(0, np.cumsum(2 * sides + 1)), np.where(is_known, 1.0, 0.7 * sd / ratio)
        if sides.max() > _MOST_POINTS / 2 or _effort(Grid(spacing, starts, spacing)) > aim.effort:
            raise self._too_fine(int(sides.argmax()))
        owner = np.repeat(np.arange(sides.size), 2 * sides + 1)
        multiples = np.arange(owner.size) - (starts[:-1] + sides - np.round(centre / spacing))[owner]
        return Grid(multiples * spacing[owner], starts, spacing)

    def _settled(self, f: Integrand, aim: _Aim, scored: bool) -> _Solution:
        """From where the filter puts the states; or if later data pull them far away, from the mode."""
        problem = self.problem
        guess, spread = np.ascontiguousarray(problem.guess[:, 0]), np.ascontiguousarray(problem.spread[:, 0])
        grid, failed_at = placing.scout(f, self.draws, problem.trace.noises, guess, spread)
        with contextlib.suppress(EngineError):
            if failed_at < 0:
                found = self._adapt(f, grid, replace(aim, effort=0.1 * aim.effort), scored, is_new=True)
                if found.aim.edge == aim.edge:
                    return replace(found, aim=aim)
        near_mode = self._around_mode(f, aim)
        try:
            if failed_at >= 0:
                raise self._nowhere(failed_at)
            return self._adapt(f, grid, aim, scored, is_new=True)
        except EngineError:
            if near_mode is None:
                raise
        return self._adapt(f, near_mode, aim, scored, is_new=True)

    def _afresh(self, f: Integrand, aim: _Aim, scored: bool) -> tuple[_Solution, float]:
        """A solution, and its error as a finer one shows it."""
        found, change = self._settled(f, aim, scored), math.inf
        for _ in range(_MOST_REFINEMENTS):
            try:
                closer = replace(found.aim, overlap=found.aim.overlap / 1.4, effort=3 * aim.effort)
                finer = self._adapt(f, self._moved(f, found, closer), closer, scored, is_new=False)
            except _TooFine:
                if math.isinf(change):
                    raise
                break
            before, change = change, abs(finer.loglik - found.loglik)
            if change < TOLERANCE:
                break
            found = finer
            if (
                0.1 * before < change and before < 0.1 * NOTABLE_QUADRATURE_ERROR
            ):  # a kink, where refining gains little
                break
        cut_off = self._edges(f, found) @ np.diff(found.grid.starts)
        return found, float(change + cut_off + 1e-13 * self.problem.steps)

    def _values(self, grid: Grid) -> np.ndarray:
        return np.exp(grid.points, out=grid.points.copy(), where=np.repeat(self.logged, np.diff(grid.starts)))

    def _states(self, found: _Solution) -> States:
        grid, mass = found.grid, found.mass
        x, starts = self._values(grid), grid.starts
        mean = np.add.reduceat(mass * x, starts[:-1])
        variance = np.add.reduceat(mass * (x - np.repeat(mean, np.diff(starts))) ** 2, starts[:-1])
        shares, last = (np.arange(LAST_DRAWS) + 0.5) / LAST_DRAWS, []
        for group in self.problem.groups:
            own = slice(starts[group.stop - 1], starts[group.stop])
            last.append(WeightedPoints(x[None, own], mass[own], cells=True).quantiles(shares).T)
        return States(mean[:, None], variance[:, None, None], last)

    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        """Within a search it begins from its last points, and is not checked again."""
        f, found, error, scored = self._integrand(values), None, None, gradient and self.has_gradient
        if near is not None and gradient and (last := self._last):
            with contextlib.suppress(EngineError):
                aim = replace(last.aim, effort=min(max(0.02, 4 * _effort(last.grid)), 3 * _SEARCH_EFFORT))
                found = self._adapt(f, last.grid, aim, scored, is_new=False)
                if found.overlap.mean() < 0.6 * aim.overlap:
                    found = self._adapt(f, found.grid, aim, scored, is_new=True)
        if found is None:
            found, error = self._afresh(f, _Aim(effort=_SEARCH_EFFORT if gradient else 1.0), scored)
        self._last, score = found, found.score if scored else None
        return Evaluation(
            found.loglik, score, states=self._states(found) if states else None, quadrature_error=error
        )

    def forward(self, values: np.ndarray) -> Iterator[FilterStep]:
        f, problem = self._integrand(values), self.problem
        waiting = int(problem.seen.any(axis=1).argmax()) if problem.trace.diffuse.any() else -1
        found = self._afresh(f, _Aim(filtered=waiting <= 0), False)[0]
        grid, x = found.grid, self._values(found.grid)
        before = slice(0, 0)
        for t in range(problem.steps):
            own = slice(grid.starts[t], grid.starts[t + 1])
            filtered = predicted = WeightedPoints(x[None, own], np.exp(found.filtered[own]), cells=True)
            if t > waiting and np.isnan(f.known[t]):
                s = passes.sources_for(f, t, grid.points[before], found.filtered[before])
                ends = placing.predicted_range(f, t, s, self.draws, problem.trace.noises, problem.guess[t, 0])
                predicted = _predicted(f, t, s, ends, grid.points[own])
            factor = 0.0 if t < waiting else found.factors[0 if t == waiting else t : t + 1].sum()
            yield FilterStep(
                float(factor), predicted if t > waiting else None, filtered if t >= waiting else None
            )
            before = own


def _predicted(
    f: Integrand, t: int, s: passes.Sources, ends: tuple[float, float], fine: np.ndarray
) -> WeightedPoints:
    """On points across the whole range, and closer ones where the observations will put the state."""
    points = np.union1d(
        np.linspace(*ends, 600), np.interp(np.arange(0, fine.size - 1, 0.1), range(fine.size), fine)
    )
    logs = passes.predictions(f, t, s, points)
    weights = np.exp(logs - logs.max()) * np.gradient(points)
    return WeightedPoints(
        (np.exp(points) if f.logged[t] else points)[None], weights / weights.sum(), cells=True
    )
