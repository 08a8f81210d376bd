"""The grids row by row.

A step's points must be fine enough for the transition out of it, which only the next row shows. So each new
row is solved together with the one before, from the filtered distribution before both.

That distribution is cut off where its probability is negligible, and is only as fine as the data then needed.
Later rows can make either matter. So each point carries the expected sums, over the paths that lead to it, of
`GridPass.marks`. If a row moves their means, it is solved from further back. If the recent rows are too few
for that, it is said.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ssfilter.compiler.trace import FIRST_ROW_COLUMN
from ssfilter.engines.forward import GridPass, WeightedPoints
from ssfilter.engines.online.stepper import Stepper
from ssfilter.engines.problem import EarlierStates, Problem
from ssfilter.errors import EngineError, ModelFault
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.tolerances import GRID_COARSER_CHANGE, GRID_CUT_OFF, NOTABLE_QUADRATURE_ERROR

_RECENT_ROWS = 64
# The probability through the edges may be this many times what their own probabilities would make it.
_USUAL_FACTOR = 10
# The sums of marks are derivatives of the log weights, and are found by a step of this length.
_STEP = 1e-3


class _Recent(NamedTuple):
    """A row, and what was known before it."""

    row: np.ndarray
    #: None at the first row.
    earlier: EarlierStates | None
    #: By mark and point of that. The sums of the second mark have their mean taken off.
    sums: np.ndarray
    loglik: float


class GridState(NamedTuple):
    recent: tuple[_Recent, ...]
    filtered: EarlierStates
    loglik: float
    #: The probability of having come through an edge, and what that would be without any outlier.
    cut_off: float
    usual_cut_off: float
    #: How far off the last row's log-likelihood may be, apart from that.
    error: float
    extent: tuple[Any, ...]

    @property
    def is_cut_off(self) -> bool:
        return self.cut_off > GRID_CUT_OFF + _USUAL_FACTOR * self.usual_cut_off


def _sums_of_marks(done: GridPass, start: _Recent) -> list[np.ndarray]:
    """For each row, by mark and point."""
    sums = [np.zeros(marks.shape) for marks in done.marks]
    for k, earlier in enumerate(start.sums):
        if not (earlier.any() or any(marks[k].any() for marks in done.marks)):
            continue
        log_weights, logliks = done.reweighted(_STEP * earlier, [_STEP * marks[k] for marks in done.marks])
        for t, gain in enumerate(np.cumsum(logliks - done.logliks)):
            old = done.filtered[t].log_weights
            np.subtract(log_weights[t] + gain, old, out=sums[t][k], where=np.isfinite(old))
    return [own / _STEP for own in sums]


def _copied(states: EarlierStates) -> EarlierStates:
    """A view would keep the whole pass in memory."""
    return EarlierStates(states.points.copy(), states.log_weights.copy())


class GridStepper(Stepper[GridState]):
    def _solved(
        self, problem: Problem, before: tuple[_Recent, ...], usual: float, extent: tuple[Any, ...]
    ) -> tuple[GridState, bool]:
        """The state after rows that begin with the last of `before`, and whether its lattices are fine."""
        done = self.make(problem, self.options).grid_pass(self.values, extent)
        sums, logliks = _sums_of_marks(done, before[-1]), before[-1].loglik + np.cumsum(done.logliks)
        first = max(problem.first_proper_row, problem.steps - 1 - _RECENT_ROWS, 0)
        recent = [] if first else list(before)
        for t in range(first, problem.steps - 1):
            sums[t][1] -= sums[t][1] @ np.exp(done.filtered[t].log_weights)
            recent.append(_Recent(problem.rows[t + 1].copy(), _copied(done.filtered[t]), sums[t], logliks[t]))
        weights = np.exp(done.filtered[-1].log_weights)
        cut_off, imbalance = (sums[-1] @ weights).tolist()
        state = GridState(
            tuple(recent[-_RECENT_ROWS:]),
            _copied(done.filtered[-1]),
            float(logliks[-1]),
            cut_off,
            usual + float(done.marks[-1][0] @ weights),
            done.error,
            done.extent,
        )
        return state, abs(imbalance) < GRID_COARSER_CHANGE

    def start(self, problem: Problem) -> tuple[GridState | None, bool]:
        if self.trace.diffuse.any() and not problem.seen.any():
            return None, False
        state, _ = self._solved(
            problem, (_Recent(problem.rows[0].copy(), None, np.zeros((2, 0)), 0.0),), 0.0, ()
        )
        # Nothing was cut off that this pass has not measured.
        return state._replace(usual_cut_off=state.cut_off), bool(state.recent)

    def _from(self, state: GridState, row: np.ndarray, back: int) -> tuple[GridState, bool]:
        """By a pass through this many of the recent rows, and the new one."""
        recent, start = state.recent, max(len(state.recent) - back, 0)
        problem = self.problem_of([*(one.row for one in recent[start:]), row])
        problem = replace(problem, earlier=recent[start].earlier)
        after, is_fine = self._solved(problem, recent[: start + 1], state.usual_cut_off, state.extent)
        if problem.earlier is None:
            return after._replace(usual_cut_off=after.cut_off), True
        return after, is_fine

    def _far_enough_back(self, state: GridState, row: np.ndarray) -> GridState:
        outcomes: list[GridState] = []
        doublings = math.ceil(math.log2(len(state.recent)))
        for doubling in range(doublings + 1):
            try:
                after, is_fine = self._from(state, row, 2**doubling)
            except EngineError as error:
                if isinstance(error, ModelFault) or (doubling == doublings and not outcomes):
                    raise
                continue
            if not is_fine:  # as where a density has a kink; then only going back can measure the error
                change = abs(after.loglik - outcomes[-1].loglik) if outcomes else GRID_COARSER_CHANGE
                after = after._replace(error=max(after.error, change))
            outcomes.append(after)
            if is_fine and not after.is_cut_off:
                break
        return outcomes[-1]

    def step(self, state: GridState, row: np.ndarray) -> GridState:
        if state.is_cut_off:  # that has been said, and would hide a later case
            last = state.recent[-1]
            state = state._replace(recent=(last._replace(sums=0 * last.sums),), usual_cut_off=0.0)
        after = self._far_enough_back(state, row)
        if after.cut_off < NOTABLE_QUADRATURE_ERROR:  # too little to say, but the next row must see it grow
            return after._replace(usual_cut_off=max(after.usual_cut_off, after.cut_off / _USUAL_FACTOR))
        return after

    def loglik(self, state: GridState) -> float:
        return state.loglik

    def distribution(self, state: GridState) -> WeightedPoints:
        points, log_weights = state.filtered
        return WeightedPoints(points.copy(), np.exp(log_weights), cells=True, discrete=self.trace.discrete)

    def warnings(self, state: GridState) -> Sequence[CodedWarning]:
        if state.is_cut_off:
            text = (
                "The data have pulled the past states beyond the points that the grid had kept for them, so "
                "its log-likelihood is too low and its state lags. sf.filtered takes all the rows at once."
            )
            return [CodedWarning(Code.INCOMPLETE, text)]
        if (error := max(state.error, state.cut_off)) > NOTABLE_QUADRATURE_ERROR:
            text = (
                f"The grid is only good to about {error:.1g} a row. A density may have heavy tails or a kink."
            )
            return [CodedWarning(Code.QUADRATURE_ERROR, text)]
        return []

    def stored(self, state: GridState) -> dict[str, Any]:
        recent = [one._asdict() | {"earlier": one.earlier and one.earlier._asdict()} for one in state.recent]
        return state._asdict() | {"recent": recent, "filtered": state.filtered._asdict()}

    def _states(self, stored: Mapping[str, Any]) -> EarlierStates:
        log_weights = np.array(stored["log_weights"], dtype=float).ravel()
        if not log_weights.size:
            raise ValueError("it has no points")
        return EarlierStates(
            np.array(stored["points"], dtype=float).reshape(self.trace.size, log_weights.size), log_weights
        )

    def restored(self, stored: Mapping[str, Any]) -> GridState:
        recent = []
        for one in stored["recent"]:
            row = np.array(one["row"], dtype=float).reshape(len(self.trace.columns))
            earlier = None if row[FIRST_ROW_COLUMN] else self._states(one["earlier"])
            sums = np.array(one["sums"], dtype=float).reshape(2, earlier.log_weights.size if earlier else 0)
            recent.append(_Recent(row, earlier, sums, float(one["loglik"])))
        numbers = (float(stored[name]) for name in ("loglik", "cut_off", "usual_cut_off", "error"))
        loglik, cut_off, usual, error = numbers
        return GridState(
            tuple(recent),
            self._states(stored["filtered"]),
            loglik,
            cut_off,
            usual,
            error,
            tuple(stored["extent"]),
        )
