"""The Kalman filters row by row. Each step is a call of the batch filter's own `kalman_filter.forward`."""

import contextlib
import math
import threading
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np

from ssfilter.engines.forward import GaussianMoments
from ssfilter.engines.gaussian.diffuse_shift import DiffuseShift, determined_shift, known_part
from ssfilter.engines.gaussian.extended_kalman import ExtendedKalmanFilter, Kept, rounding_warnings
from ssfilter.engines.gaussian.kalman_arrays import FilterInputs, History, LinearLayout, Running, widening
from ssfilter.engines.gaussian.kalman_filter import Scratch, forward_in, new_scratch
from ssfilter.engines.gaussian.unscented_transform import UnscentedTransform
from ssfilter.engines.innovations import Innovation
from ssfilter.engines.native import jit, jit_without_allocation
from ssfilter.engines.online.boxes import boxed
from ssfilter.engines.online.stepper import Position, Stepper, quickly
from ssfilter.engines.problem import Problem
from ssfilter.errors import EngineError
from ssfilter.results.coded_warnings import CodedWarning
from ssfilter.tolerances import WIDE_PRIOR

# A wide prior shows within this many rows, and this many more for each element of the state.
_EARLY_ROWS, _EARLY_ROWS_EACH = 50, 4
# A pass starts again if its `widening` has grown by this factor.
_WIDER = 10


class KalmanState(NamedTuple):
    #: Those of its `Running`.
    numbers: np.ndarray
    #: For each element of δ, the variance that the first state was given beside it.
    shift_variances: np.ndarray
    #: Its `widening` now, and when it last started.
    widening: float
    first_widening: float


class _Workspace(NamedTuple):
    """The arguments of `kalman_filter.forward_in` for one row, and the observed columns' positions."""

    kernel: int
    unscented: UnscentedTransform | None
    inputs: FilterInputs
    at: LinearLayout
    history: History
    running: Running
    scratch: Scratch
    observed: np.ndarray


@jit_without_allocation
def _step_in(space: _Workspace, row: np.ndarray, before: np.ndarray, after: np.ndarray) -> float:
    """From one state's numbers to the next's. Returns the `widening`, or -1 if the filter broke down."""
    kernel, unscented, inputs, at, history, running, scratch, observed = space
    for j in range(row.size):
        inputs.rows[0, j] = row[j]
    for m in range(observed.size):
        inputs.seen[0, m] = not math.isnan(row[observed[m]])
    for k in range(before.size):
        running.numbers[k] = before[k]
    if forward_in(kernel, unscented, inputs, at, history, running, scratch) >= 0:
        return -1.0
    for k in range(after.size):
        after[k] = running.numbers[k]
    return widening(running.variance_range)


@jit
def _step(box: Any, row: np.ndarray, before: np.ndarray, after: np.ndarray) -> float:
    return _step_in(box.content, row, before, after)


@jit
def _joint_innovations(
    at: LinearLayout, history: History, seen: np.ndarray, value: np.ndarray, cov: np.ndarray
) -> float:
    """Undo the decorrelation of the last step's innovations. Returns Σ e²/s at δ = 0.

    `value` gets a row for each observation and a column for each term. Both arrays must be zero.
    """
    count, out = seen.size, history.linearisation[-1]
    # The innovations are `mixing` times the independent ones, each of which was given those before it.
    mixing, nis = np.zeros((count, count)), 0.0
    for b in range(count):
        mixing[b, b] = 1.0
        for a in range(b):
            if seen[a] and seen[b]:
                for k in range(at.design_starts[b], at.design_starts[b + 1]):
                    gain = history.cross[-1, a, at.design_columns[k]] / history.variance[-1, a]
                    mixing[b, a] += out[at.design + k] * gain
    for k in range(at.lower_pattern.shape[1] - 1, -1, -1):
        for a in range(count):
            mixing[at.lower_pattern[0, k], a] += out[at.lower + k] * mixing[at.lower_pattern[1, k], a]
    for a in range(count):
        if seen[a]:
            nis += history.innovation[-1, a, 0] ** 2 / history.variance[-1, a]
            for b in range(a, count):
                for c in range(value.shape[1]):
                    value[b, c] += mixing[b, a] * history.innovation[-1, a, c]
                for c in range(a, count):
                    cov[b, c] += mixing[b, a] * history.variance[-1, a] * mixing[c, a]
    for b in range(count):
        if not seen[b]:
            for c in range(count):
                value[b, 0] = cov[b, c] = cov[c, b] = math.nan
    return nis if seen.any() else math.nan


@jit
def _last_innovations(box: Any, value: np.ndarray, cov: np.ndarray) -> float:
    space = box.content
    return _joint_innovations(space.at, space.history, space.inputs.seen[0], value, cov)


class KalmanStepper(Stepper[KalmanState]):
    engine: ExtendedKalmanFilter

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.size = self.trace.size
        #: By the size of δ. Copies of a filter share them, and may be on different threads.
        self._boxes: dict[int, Any] = {}
        self._lock, self._step = threading.RLock(), _step
        self._early_rows = _EARLY_ROWS + _EARLY_ROWS_EACH * self.size if self.engine.is_linear else 0
        plain = Running.of(self.size, 1, self.observed.size)
        start = plain.moments.size + plain.squares.size
        self._mean = slice(start, start + self.size)
        self._before_proper_start = (
            None if self.trace.diffuse.any() else KalmanState(plain.numbers, np.zeros(0), 0.0, 0.0)
        )

    def _running(self, state: KalmanState) -> Running:
        return Running.of(self.size, state.shift_variances.size + 1, self.observed.size, state.numbers)

    def _shift(self, state: KalmanState) -> DiffuseShift | None:
        return determined_shift(self._running(state).squares, state.shift_variances.size + 1)

    @np.errstate(all="ignore")
    def start(self, problem: Problem) -> tuple[KalmanState, bool]:
        engine = self.make(problem, self.options)
        done = engine.settled(engine.pass_from(self.values, Kept.LAST_STEP), Kept.LAST_STEP)
        variances = np.ones(len(done.first.shift_means) - 1)
        diffuse = problem.spread[0, self.trace.diffuse]
        variances[: diffuse.size] = diffuse**2
        state = KalmanState(done.running.numbers, variances, done.widening, done.widening)
        return state, done.shift is not None and problem.steps > self._early_rows

    def early_step(self, state: KalmanState | None, rows: tuple[np.ndarray, ...]) -> tuple[KalmanState, bool]:
        state = state or self._before_proper_start
        if state is None or (state.shift_variances.size and not self._shift(state)):
            return self.start(self.problem_of(rows))
        with contextlib.suppress(EngineError):  # which a wide prior can cause
            after = self.step(state, rows[-1])
            if after.widening <= WIDE_PRIOR or after.widening <= _WIDER * state.first_widening:
                return after, len(rows) > self._early_rows
        return self.start(self.problem_of(rows))

    def _new_box(self, shifts: int) -> Any:
        engine, observed, nothing = self.engine, self.observed.size, np.zeros((0, 0))
        rows, seen = np.zeros((1, len(self.trace.columns))), np.zeros((1, observed), bool)
        running = Running.of(self.size, shifts + 1, observed)
        space = _Workspace(
            engine.kernel,
            engine.unscented,
            FilterInputs(self.values, rows, seen, nothing, nothing),
            engine.layout,
            History.empty(engine.layout, self.size, shifts + 1),
            running,
            new_scratch(running.moments),
            self.observed,
        )
        box = self._boxes[shifts] = boxed(space)
        if hasattr(_step, "compile"):  # finding the arguments' types at each call is slow too
            self._step = _step.compile(
                tuple(map(numba.typeof, (box, rows[0], running.numbers, running.numbers)))
            )
        return box

    def step(self, state: KalmanState, row: np.ndarray) -> KalmanState:
        before, variances, _, first_widening = state
        after = np.empty(before.size)
        with self._lock:
            box = self._boxes.get(variances.size) or self._new_box(variances.size)
            ratio = self._step(box, row, before, after)
        if ratio < 0:
            self._boxes.pop(variances.size, None)  # its padding may now hold NaN
            raise self.engine.breakdown(self.engine.problem.place(0))
        return quickly(KalmanState, (after, variances, ratio, first_widening))

    def mean(self, state: KalmanState) -> np.ndarray:
        return (
            self.distribution(state).mean if state.shift_variances.size else state.numbers[self._mean].copy()
        )

    def loglik(self, state: KalmanState) -> float:
        shift = self._shift(state)
        return shift.partial_loglik - 0.5 * self._running(state).log_variances.item() if shift else 0.0

    def _averaged(
        self, state: KalmanState, mean: np.ndarray, cov: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `DiffuseShift.averaged`, and whether each quantity is free of what is unknown of δ."""
        if shift := self._shift(state):
            return *shift.averaged(mean, cov), np.ones(len(mean), dtype=bool)
        squares, variances = self._running(state).squares, state.shift_variances
        sds = np.sqrt(cov.diagonal() + mean[:, 1:] ** 2 @ variances).clip(1e-300)
        needed = np.nan_to_num(mean[:, 1:] / sds[:, None])
        shift, *each = (known_part(squares, 1 / variances, x) for x in (0 * variances, *needed))
        assert shift
        return *shift.averaged(mean, cov), np.array([one is not None for one in each])

    def distribution(self, state: KalmanState) -> GaussianMoments:
        """An element that is still diffuse has the mean NaN, and an infinite variance."""
        running, n = self._running(state), self.size
        height, cov = len(running.moments), running.moments[:n, :n]
        cov = 0.5 * (cov + cov.T)
        if not state.shift_variances.size:
            return GaussianMoments(running.state.copy(), cov)
        mean = np.column_stack(
            [running.state, running.moments[:n, height + 1 :][:, : state.shift_variances.size]]
        )
        mean, cov, is_known = self._averaged(state, mean, cov)
        if not is_known.all():
            mean, cov = np.where(is_known, mean, np.nan), np.where(np.outer(is_known, is_known), cov, np.nan)
            cov[~is_known, ~is_known] = math.inf
        return GaussianMoments(mean, cov)

    def innovation(self, before: Position, row: np.ndarray) -> Innovation:
        state, observed = before.state or self._before_proper_start, self.observed.size
        if state is None:  # nothing is known of δ, but an observation may not need it
            problem = self.problem_of([row])
            done = self.make(problem, self.options).pass_from(self.values, Kept.LAST_STEP)
            if done.failed_at >= 0:
                raise self.engine.breakdown(problem.place(0))
            variances = problem.spread[0, self.trace.diffuse] ** 2
            state = KalmanState(done.first.running(observed).numbers, variances, 0.0, 0.0)
            value, cov = np.zeros((observed, variances.size + 1)), np.zeros((observed, observed))
            nis = _joint_innovations(self.engine.layout, done.history, problem.seen[0], value, cov)
        else:
            value, cov = np.zeros((observed, state.shift_variances.size + 1)), np.zeros((observed, observed))
            with self._lock:
                self.step(state, row)
                nis = _last_innovations(self._boxes[state.shift_variances.size], value, cov)
        if not state.shift_variances.size:
            return Innovation(value[:, 0], cov, nis)
        value, cov, is_known = self._averaged(state, np.nan_to_num(value), np.nan_to_num(cov))
        seen = ~np.isnan(row[self.observed])
        return Innovation.of(value, cov, is_known & seen, seen)

    def warnings(self, state: KalmanState) -> Sequence[CodedWarning]:
        return rounding_warnings(state.widening)

    def _parts(self, state: KalmanState) -> dict[str, np.ndarray]:
        running, n, terms = self._running(state), self.size, state.shift_variances.size + 1
        return {
            "mean": running.state,
            "cov": running.moments[:n, :n],
            "mean_by_shift": running.moments[:n, len(running.moments) :][:, 1:terms],
            "squares": running.squares[:terms, :terms],
            "log_variances": running.log_variances,
            "variance_range": running.variance_range,
        }

    def stored(self, state: KalmanState) -> dict[str, Any]:
        return self._parts(state) | {
            "shift_variances": state.shift_variances,
            "widening": state.first_widening,
        }

    def restored(self, stored: Mapping[str, Any]) -> KalmanState:
        variances = np.array(stored["shift_variances"], dtype=float).ravel()
        numbers = Running.of(self.size, variances.size + 1, self.observed.size).numbers
        state = KalmanState(numbers, variances, 0.0, float(stored["widening"]))
        for name, part in self._parts(state).items():
            part[:] = np.reshape(stored[name], part.shape)
        return state
