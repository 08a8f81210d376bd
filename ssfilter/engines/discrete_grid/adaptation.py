"""Choosing the `Extent`: enough counts, and for a continuous element a lattice that is wide and fine.

An extent is too narrow if the states have probability at its edge; or if a step loses much more probability
than its edge holds, which then lies beyond a gap, as a rare boom or a jump does. A lattice is too coarse if
leaving out every other point changes the likelihood. For smooth densities, the error with all the points is
about the fourth power of that change.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from ssfilter import tolerances
from ssfilter.compiler.tape import View
from ssfilter.engines.discrete_grid.forward_backward import REACHED
from ssfilter.engines.discrete_grid.layers import Extent
from ssfilter.engines.discrete_grid.summation import Impossible, Rows, Solution, Summation
from ssfilter.errors import EngineError, InputError, TooLarge
from ssfilter.model.distributions.base import mean_and_cov

# The first largest count is this much above twice the guessed state.
_SPARE_COUNTS = 24
# The share of the largest count that the states may reach, and the factor by which it grows if they do.
_REACHED_SHARE, _COUNT_GROWTH = 0.9, 1.5
# While the continuous element's range is being found, the lattice keeps this many points to each side.
_FIRST_POINTS = 48
# The first range, in standard deviations to each side; and the points that must stay empty at each end.
_FIRST_SDS, _EDGE_POINTS = 9.0, 2
# A step may lose this much probability unseen. More is a tail if the edge holds this share of it, and else a
# gap.
_NEGLIGIBLE_LOSS, _EDGE_OF_A_TAIL = 1e-9, 1e-3
# The last check has this many times the points in a given range.
_FINER = 1.25
# It goes on widening while a tail is lost, up to this work.
_AFFORDABLE_WORK = 1e8
_MOST_ROUNDS, _MOST_KEPT, _MOST_WIDENINGS = 80, 3, 4
# Where no state can explain a row, a larger extent is tried up to this work.
_HOPELESS_WORK = 3e8


class Reach(NamedTuple):
    """How far the states go with notable probability."""

    largest_count: float
    first: int
    last: int


class Adaptation:
    """Finds solutions that are accurate. With `holds_predicted`, the predicted states must fit in too."""

    def __init__(self, rows: Rows, holds_predicted: bool = False) -> None:
        self.rows, self.model, self.holds_predicted = rows, rows.model, holds_predicted
        self.work, self._has_gaps = 0.0, False
        #: A largest count that a check has shown to be needed.
        self._least_count = 0
        self._summations: dict[tuple[Extent, bytes], Summation] = {}

    def summation(self, values: np.ndarray, extent: Extent) -> Summation:
        key = extent, values[self.rows.reads.parameters].tobytes()
        summation = self._summations.pop(key, None) or Summation(self.rows, values, extent)
        self._summations = dict([*self._summations.items(), (key, summation)][-_MOST_KEPT:])
        return summation

    def _solve(self, values: np.ndarray, extent: Extent) -> Solution:
        summation = self.summation(values, extent)
        self.work += summation.work
        return summation.solve(values)

    def _first_sd(self, values: np.ndarray) -> float:
        """That of the continuous element's first value, or else 1."""
        problem, element = self.rows.problem, self.model.continuous
        assert element is not None
        variances = []
        with contextlib.suppress(InputError, KeyError), np.errstate(all="ignore"):
            distribution = [one for one in problem.trace.initial for _ in range(one.size)][element]
            given = {"parameter": values, "column": problem.rows[0]}
            variances = (
                View.of({"": np.diag(mean_and_cov(distribution)[1])}).evaluate("", given, 1).ravel().tolist()
            )
        return next((math.sqrt(x) for x in variances if 0 < x < math.inf), 1.0)

    def first_extent(self, values: np.ndarray) -> Extent:
        problem, element = self.rows.problem, self.model.continuous
        counts = abs(problem.guess[:, problem.trace.discrete]).max()
        largest = int(min(2 * counts, 1e9)) + max([_SPARE_COUNTS, *self.model.category_counts])
        largest = max(largest, self._least_count)
        if element is None:
            return Extent(largest)
        guess, sd = problem.guess[:, element], self._first_sd(values)
        if self.model.is_logged:
            guess, sd = np.log(guess.clip(1e-300)), min(sd / max(guess[0], 1e-300), 1.0)
        origin = float(guess[0] + guess.min() + guess.max()) / 3
        if type(known := self.model.steps[0].state[element]) is float:  # it must be one of the points
            origin = math.log(known) if self.model.is_logged else known
        half_width = abs(guess - origin).max() + _FIRST_SDS * sd
        return Extent(largest, origin, float(half_width) / _FIRST_POINTS, -_FIRST_POINTS, _FIRST_POINTS)

    def edges(self, solution: Solution) -> np.ndarray:
        """Whether each listed state is next to one that was left out."""
        extent, listing = solution.summation.extent, solution.summation.listing
        is_edge = listing.is_truncated & (
            abs(self._counts(listing.states)).max(axis=0) >= extent.largest_count
        )
        if self.model.continuous is not None:
            is_edge |= (listing.points == extent.first) | (listing.points == extent.last)
        return is_edge

    def _counts(self, states: np.ndarray) -> np.ndarray:
        return states if self.model.continuous is None else np.delete(states, self.model.continuous, axis=0)

    def _reach(self, solution: Solution) -> Reach:
        listing, problem = solution.summation.listing, self.rows.problem
        is_reached = (solution.smoothed.mass > REACHED).any(axis=0)
        largest_draw = solution.smoothed.largest_count
        if self.holds_predicted or self._has_gaps:
            # A diffuse element has no predicted distribution until it has been observed.
            predicted = solution.predicted[self.rows.last_sub_steps[problem.first_proper_row + 1 :]]
            is_reached |= (predicted > (REACHED if self._has_gaps else tolerances.GRID_PREDICTED_TAIL)).any(
                axis=0
            )
        counts = self._counts(listing.states[:, is_reached])
        points = listing.points[is_reached]
        return Reach(max(abs(counts).max(), largest_draw), int(points.min()), int(points.max()))

    def _widened(self, extent: Extent, counts: bool, below: bool, above: bool) -> Extent:
        more = (extent.last - extent.first) // 2 if self.model.continuous is not None else 0
        largest = math.ceil(extent.largest_count * _COUNT_GROWTH) if counts else extent.largest_count
        return extent._replace(
            largest_count=largest, first=extent.first - more * below, last=extent.last + more * above
        )

    def _loses_beyond_gap(self, solution: Solution) -> bool:
        if solution.lost.max() < _NEGLIGIBLE_LOSS:
            return False
        extent, listing = solution.summation.extent, solution.summation.listing
        is_edge = (abs(self._counts(listing.states)) > _REACHED_SHARE * extent.largest_count).any(axis=0)
        if self.model.continuous is not None:
            is_edge |= abs(2 * listing.points - extent.first - extent.last) > _REACHED_SHARE * (
                extent.last - extent.first
            )
        return bool(
            (
                solution.lost > np.maximum(solution.predicted @ is_edge / _EDGE_OF_A_TAIL, _NEGLIGIBLE_LOSS)
            ).any()
        )

    def _wide_enough(self, solution: Solution) -> Extent:
        """The solution's extent, widened on each side that the states reach."""
        extent, is_truncated = solution.summation.extent, solution.summation.listing.is_truncated
        if not is_truncated and self.model.continuous is None:
            return extent
        if self._loses_beyond_gap(solution):
            self._has_gaps = True
            return self._widened(extent, is_truncated, below=True, above=True)
        reach = self._reach(solution)
        return self._widened(
            extent,
            counts=is_truncated and reach.largest_count > _REACHED_SHARE * extent.largest_count,
            below=reach.first < extent.first + _EDGE_POINTS,
            above=reach.last > extent.last - _EDGE_POINTS,
        )

    def rescaled(self, solution: Solution, factor: float) -> Extent:
        """An extent whose points are this many times as dense, over little more than the states reach."""
        extent, reach = solution.summation.extent, self._reach(solution)
        margin = (reach.last - reach.first) / 10 + 2 * _EDGE_POINTS
        first, last = math.floor((reach.first - margin) * factor), math.ceil((reach.last + margin) * factor)
        return extent._replace(spacing=extent.spacing / factor, first=first, last=last)

    def adapt(self, values: np.ndarray, extent: Extent, is_located: bool) -> Solution:
        """From this extent. Until the continuous element `is_located`, a wider lattice is also coarser."""
        coarse = impossible = None
        for _ in range(_MOST_ROUNDS):
            try:
                solution = self._solve(values, extent)
                wider, impossible = self._wide_enough(solution), None
            except Impossible as error:
                impossible, summation = error, self.summation(values, extent)
                wider = self._widened(extent, summation.listing.is_truncated, below=True, above=True)
                if wider == extent or summation.work > _HOPELESS_WORK:
                    raise
                is_located = True
            except TooLarge:
                if impossible:
                    raise impossible from None
                if coarse is None or coarse.change_if_coarser > tolerances.LARGEST_REFEREE_ERROR:
                    raise
                return coarse  # its error is measured, and reported
            if wider != extent:
                extent = wider
                if not is_located and extent.last - extent.first > 3 * _FIRST_POINTS:
                    extent = extent._replace(
                        spacing=2 * extent.spacing, first=extent.first // 2, last=-(-extent.last // 2)
                    )
            elif self.model.continuous is None or solution.change_if_coarser < tolerances.GRID_COARSER_CHANGE:
                return solution
            else:
                extent, coarse, is_located = self.rescaled(solution, math.sqrt(2)), solution, True
        raise EngineError("The grid could not find the range of the states. The data may not confine them.")

    def next_extent(self, solution: Solution) -> Extent:
        """Where to begin at nearby parameter values. It sheds what an earlier excursion needed."""
        extent = solution.summation.extent
        if self.model.continuous is not None and extent.last - extent.first > 4 * _FIRST_POINTS:
            reach = self._reach(solution)
            if solution.change_if_coarser < tolerances.GRID_COARSER_CHANGE**3:
                return self.rescaled(solution, 1 / math.sqrt(2))
            if 3 * (reach.last - reach.first) < extent.last - extent.first:
                return self.rescaled(solution, 1.0)
        may_shrink = solution.summation.listing.is_truncated and not (self._has_gaps or self._least_count)
        if may_shrink and extent.largest_count > 4 * _SPARE_COUNTS:
            needed = max(
                [
                    _SPARE_COUNTS + math.ceil(1.2 * self._reach(solution).largest_count),
                    *self.model.category_counts,
                ]
            )
            if _COUNT_GROWTH * needed < extent.largest_count:
                return extent._replace(largest_count=needed)
        return extent

    def _wider_and_finer(self, solution: Solution, is_finer: bool) -> Extent:
        summation = solution.summation
        wider = self._widened(summation.extent, summation.listing.is_truncated, below=True, above=True)
        if self.model.continuous is None or not is_finer:
            return wider
        first, last = math.floor(_FINER * wider.first), math.ceil(_FINER * wider.last)
        return wider._replace(spacing=wider.spacing / _FINER, first=first, last=last)

    def with_error(self, solution: Solution) -> tuple[Solution, float]:
        """The change from a wider and finer extent. If that is notable, the larger one takes its place."""
        has_lattice, error = self.model.continuous is not None, 0.0
        for _ in range(_MOST_WIDENINGS):
            if not (has_lattice or solution.summation.listing.is_truncated):
                return solution, 0.0
            try:
                larger = self._solve(solution.values, self._wider_and_finer(solution, is_finer=True))
                # A tail may hide likely states further out.
                while larger.lost.max() > _NEGLIGIBLE_LOSS and larger.summation.work < _AFFORDABLE_WORK:
                    if (wider := self._wider_and_finer(larger, is_finer=False)) == larger.summation.extent:
                        break
                    larger = self._solve(solution.values, wider)
                if (error := abs(larger.loglik - solution.loglik)) < tolerances.GRID_KINK_CHANGE:
                    break
                self._least_count = max(self._least_count, larger.summation.extent.largest_count)
                solution = self.adapt(solution.values, larger.summation.extent, is_located=True)
            except TooLarge:
                return solution, max(error, solution.change_if_coarser if has_lattice else REACHED)
        return solution, max(error, REACHED)
