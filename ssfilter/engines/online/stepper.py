"""What an engine must do to take rows one at a time, in constant memory.

A *state* is all that a filter knows after some rows. It is never changed: a step makes a new one. So looking
ahead, copying and refusing a bad row need no work of their own.

How a pass should begin depends on its first few rows, which place a diffuse first state or show a prior to be
very wide. So those *early rows* are kept, and the pass may start again from them until it is *settled*.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from ssfilter.engines.forward import GaussianMoments, WeightedPoints
from ssfilter.engines.innovations import Innovation
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import Problem
from ssfilter.errors import EngineError
from ssfilter.results.coded_warnings import CodedWarning

State = TypeVar("State")

#: Makes a named tuple from its class and a tuple, in a third of the usual time. A Kalman filter's step takes
#: so little that this shows.
quickly: Callable[..., Any] = tuple.__new__
#: A pass is settled after this many rows, at the latest.
MOST_EARLY_ROWS = 1000


class Position(NamedTuple):
    """A pass after some rows."""

    #: None before the first row; and while it is diffuse, unless the engine can hold that.
    state: Any
    steps: int
    #: None once it is settled.
    early_rows: tuple[np.ndarray, ...] | None


BEGINNING = Position(None, 0, ())


class Stepper(Generic[State]):
    """One engine's steps for one model, at fixed parameter values. Several filters may share it.

    `make` is the engine's class, and `problem_of` gives the `Problem` of some rows.
    """

    #: Whether its states have random numbers, so that another processor's rounding can change them.
    samples: ClassVar[bool] = False
    #: Whether it has lost the state is looked at once in this many rows, since that costs another step.
    checking_interval: ClassVar[int] = 32

    def __init__(
        self,
        make: Callable[..., Any],
        problem_of: Callable[[Sequence[np.ndarray]], Problem],
        blank: Problem,
        options: EngineOptions,
        values: np.ndarray,
    ) -> None:
        self.make, self.problem_of, self.options, self.values = make, problem_of, options, values
        self.trace, self.observed = blank.trace, np.array(blank.observed)
        #: That of one row without data. Making it refuses a model that the engine cannot take.
        self.engine = make(blank, options)

    def start(self, problem: Problem) -> tuple[State | None, bool]:
        """The state after all the rows of a series, and whether the pass is then settled."""
        raise NotImplementedError

    def step(self, state: State, row: np.ndarray) -> State:
        raise NotImplementedError

    def early_step(self, state: State | None, rows: tuple[np.ndarray, ...]) -> tuple[State | None, bool]:
        """As `start`, given also the state before the last of the early rows."""
        return self.start(self.problem_of(rows))

    def loglik(self, state: State) -> float:
        raise NotImplementedError

    def distribution(self, state: State) -> GaussianMoments | WeightedPoints:
        raise NotImplementedError

    def mean(self, state: State) -> np.ndarray:
        """That of its distribution, in an array of its own."""
        return self.distribution(state).mean

    def warnings(self, state: State) -> Sequence[CodedWarning]:
        """About the step that made this state."""
        raise NotImplementedError

    def stored(self, state: State) -> dict[str, Any]:
        """The state for a file. These names and their meanings are part of its format."""
        raise NotImplementedError

    def restored(self, stored: Mapping[str, Any]) -> State:
        """Raises `ValueError`, `KeyError` or the like if `stored` did not make it."""
        raise NotImplementedError

    def after(self, problem: Problem) -> Position:
        """The position after all the rows of a series."""
        return self._position(*self.start(problem), problem.rows)

    def _position(self, state: State | None, is_settled: bool, rows: Any) -> Position:
        if not is_settled and len(rows) < MOST_EARLY_ROWS:
            return Position(state, len(rows), tuple(rows))
        if state is None:
            raise EngineError(
                f"The first state is diffuse, and {len(rows):,} rows have not determined it. Begin with the "
                "first row that has an observation."
            )
        return Position(state, len(rows), None)

    def advance(self, position: Position, row: np.ndarray) -> Position:
        state, steps, early_rows = position
        if early_rows is None:
            return quickly(Position, (self.step(state, row), steps + 1, None))
        rows = (*early_rows, row)
        return self._position(*self.early_step(state, rows), rows)

    def without_observations(self, row: np.ndarray) -> np.ndarray:
        blank = row.copy()
        blank[self.observed] = np.nan
        return blank

    def innovation(self, before: Position, row: np.ndarray) -> Innovation:
        """That of the next row, by averaging over the points of the predicted state."""
        state, observed = self.advance(before, self.without_observations(row)).state, self.observed.size
        if state is None:
            return Innovation.unknown(observed)
        predicted = self.distribution(state)
        assert isinstance(predicted, WeightedPoints)
        return Innovation.from_points(self.trace, self.values, row, predicted)
