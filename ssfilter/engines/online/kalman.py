"""The Kalman filters row by row. Each step is a call of the batch filter's own `kalman_filter.forward`."""

import contextlib
import math
import threading
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np

from ssfilter.engines.forward import GaussianMoments
from ssfilter.engines.gaussian import kalman_filter
from ssfilter.engines.gaussian.diffuse_shift import DiffuseShift, determined_shift, known_part
from ssfilter.engines.gaussian.extended_kalman import ExtendedKalmanFilter, Kept, rounding_warnings, widening
from ssfilter.engines.gaussian.kalman_arrays import FilterInputs, History, LinearLayout, Running
from ssfilter.engines.native import jit
from ssfilter.engines.online.stepper import Innovation, Position, Stepper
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
    #: Its `widening` when it last started.
    widening: float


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


class _Workspace:
    """The arguments for a step. They are made once, since finding their types takes longer than a step."""

    def __init__(self, engine: ExtendedKalmanFilter, values: np.ndarray, terms: int) -> None:
        problem = engine.problem
        (_, columns), observed, nothing = problem.rows.shape, problem.seen.shape[1], np.zeros((0, 0))
        inputs = FilterInputs(values, np.zeros((1, columns)), np.zeros((1, observed), bool), nothing, nothing)
        self.row, self.seen = inputs.rows[0], inputs.seen[0]
        self.history = History.empty(engine.layout, problem.size, terms)
        self.running = Running.of(problem.size, terms, observed)
        self.arguments = (engine.kernel, engine.unscented, inputs, engine.layout, self.history, self.running)
        self.forward = self.entry_point(kalman_filter.forward, *self.arguments)
        self.innovations: Any = None

    @staticmethod
    def entry_point(function: Any, *arguments: Any) -> Any:
        """The function, compiled for arguments of just these types."""
        return (
            function.compile(tuple(map(numba.typeof, arguments)))
            if hasattr(function, "compile")
            else function
        )


class KalmanStepper(Stepper[KalmanState]):
    engine: ExtendedKalmanFilter

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.size = self.trace.size
        self._workspaces: dict[int, _Workspace] = {}
        # Copies of a filter share the workspaces, and may be on different threads.
        self._lock = threading.Lock()
        self._early_rows = _EARLY_ROWS + _EARLY_ROWS_EACH * self.size if self.engine.is_linear else 0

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
        state = KalmanState(done.running.numbers, variances, done.widening)
        return state, done.shift is not None and problem.steps > self._early_rows

    def early_step(self, state: KalmanState | None, rows: tuple[np.ndarray, ...]) -> tuple[KalmanState, bool]:
        if state is None or (state.shift_variances.size and not self._shift(state)):
            return self.start(self.problem_of(rows))
        with contextlib.suppress(EngineError):  # which a wide prior can cause
            after = self.step(state, rows[-1])
            if self._widening(after) <= max(WIDE_PRIOR, _WIDER * state.widening):
                return after, len(rows) > self._early_rows
        return self.start(self.problem_of(rows))

    def _step_in_workspace(self, state: KalmanState, row: np.ndarray) -> _Workspace:
        terms = state.shift_variances.size + 1
        space = self._workspaces.get(terms)
        if space is None:
            space = self._workspaces[terms] = _Workspace(self.engine, self.values, terms)
        space.row[:], space.running.numbers[:] = row, state.numbers
        observations = row[self.observed]
        np.equal(observations, observations, out=space.seen)
        if space.forward(*space.arguments) >= 0:
            raise self.engine.breakdown(self.engine.problem.place(0))
        return space

    def step(self, state: KalmanState, row: np.ndarray) -> KalmanState:
        with self._lock:
            numbers = self._step_in_workspace(state, row).running.numbers.copy()
        return KalmanState(numbers, state.shift_variances, state.widening)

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
        state, observed, at = before.state, self.observed.size, self.engine.layout
        if state is None:
            problem = self.problem_of([row])
            done = self.make(problem, self.options).pass_from(self.values, Kept.LAST_STEP)
            if done.failed_at >= 0:
                raise self.engine.breakdown(problem.place(0))
            variances = problem.spread[0, self.trace.diffuse] ** 2
            state, seen = KalmanState(done.first.running(observed).numbers, variances, 0.0), problem.seen[0]
        value, cov = np.zeros((observed, state.shift_variances.size + 1)), np.zeros((observed, observed))
        if before.state is None:
            nis = _joint_innovations(at, done.history, seen, value, cov)
        else:
            with self._lock:
                space = self._step_in_workspace(state, row)
                arguments, seen = (at, space.history, space.seen, value, cov), space.seen.copy()
                space.innovations = space.innovations or space.entry_point(_joint_innovations, *arguments)
                nis = space.innovations(*arguments)
        if not state.shift_variances.size:
            return Innovation(value[:, 0], cov, nis)
        value, cov, is_known = self._averaged(state, np.nan_to_num(value), np.nan_to_num(cov))
        return Innovation.of(value, cov, is_known & seen, seen)

    def _widening(self, state: KalmanState) -> float:
        return widening(state.numbers[-2 * self.observed.size :])

    def warnings(self, state: KalmanState) -> Sequence[CodedWarning]:
        return rounding_warnings(self._widening(state))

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
        return self._parts(state) | {"shift_variances": state.shift_variances, "widening": state.widening}

    def restored(self, stored: Mapping[str, Any]) -> KalmanState:
        variances = np.array(stored["shift_variances"], dtype=float).ravel()
        numbers = Running.of(self.size, variances.size + 1, self.observed.size).numbers
        state = KalmanState(numbers, variances, float(stored["widening"]))
        for name, part in self._parts(state).items():
            part[:] = np.reshape(stored[name], part.shape)
        return state
