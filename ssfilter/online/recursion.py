"""A model at fixed parameter values with one engine: all that the copies of a filter share."""

import functools
import pkgutil
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from ssfilter.compiler.trace import SECOND_ROW, Trace
from ssfilter.data.certain_counts import without_certain_counts
from ssfilter.engines.factory import needs_continuous_form
from ssfilter.engines.forward import GaussianMoments, WeightedPoints
from ssfilter.engines.innovations import Innovation
from ssfilter.engines.online.stepper import Position, Stepper
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import Problem
from ssfilter.engines.registry import ENGINES, engine_entry
from ssfilter.engines.sub_steps import continuous_problem, sub_step_rows
from ssfilter.errors import InputError
from ssfilter.online.rows import RowReader, these_rows


class Recursion:
    """It takes the data's own rows. For an engine that needs it, each becomes a row for each sub-step."""

    def __init__(
        self, trace: Trace, values: np.ndarray, engine: str, options: EngineOptions, time_name: Hashable
    ) -> None:
        entry = engine_entry(engine).for_model(trace)
        if entry.stepper is None:
            known = ", ".join(name for name, one in ENGINES.items() if one.stepper)
            raise InputError(f"The engine {engine} uses all the data at once. To filter, use {known}.")
        if trace.across:
            raise InputError(f"{trace.varying[0]} varies, and a forward filter cannot integrate it out.")
        self.trace, self.values, self.engine = trace, np.array(values), engine
        self.options, self.time_name = options, time_name
        self.has_sub_steps = needs_continuous_form(entry, trace)
        self.reader = RowReader(trace, self.values, time_name)
        self.blank = self.reader.problem_of([self.reader.completed(self.reader.blank.copy(), None, 0)])
        self._stepped = continuous_problem(self.blank) if self.has_sub_steps else self.blank
        has_counts = any(one.distribution.support == "count" for one in trace.observations)
        self._may_be_certain = has_counts and len(self.reader.positions) > len(trace.observed)
        # The key makes the random numbers those of `sf.filtered`.
        self.stepper: Stepper = pkgutil.resolve_name(entry.stepper)(
            entry.make, self._problem_of, self._stepped, replace(options, key=(0,)), self.values
        )

    def _problem_of(self, rows: Sequence[np.ndarray]) -> Problem:
        """From the stepper's rows."""
        if not self.has_sub_steps:
            return self.reader.problem_of(rows)
        own = self.reader.problem_of([row[: len(self.trace.columns)] for row in rows])
        copies = [(0, 0), (0, self._stepped.size - own.size)]
        guess, spread = np.pad(own.guess, copies), np.pad(own.spread, copies)
        return Problem(self._stepped.trace, these_rows(len(rows)), np.array(rows), guess, spread)

    def after(self, problem: Problem) -> Position:
        """The position after a whole series."""
        return self.stepper.after(continuous_problem(problem) if self.has_sub_steps else problem)

    def _to_last_sub_step(self, position: Position, row: np.ndarray) -> tuple[Position, np.ndarray]:
        rows = sub_step_rows(replace(self.blank, rows=row[None]))
        rows[0, self._stepped.trace.columns[SECOND_ROW]] = position.steps == 1
        for sub_step in rows[:-1]:
            position = self.stepper.advance(position, sub_step)
        return position, rows[-1]

    def advance(self, position: Position, row: np.ndarray) -> Position:
        if self._may_be_certain:
            row = without_certain_counts(self.trace, row[None])[0]
        if self.has_sub_steps:
            position, row = self._to_last_sub_step(position, row)
        return self.stepper.advance(position, row)

    def innovation(self, before: Position, row: np.ndarray, is_trial: bool = False) -> Innovation:
        """If it `is_trial`, the row's observations are made up."""
        if self._may_be_certain and not is_trial:
            row = without_certain_counts(self.trace, row[None])[0]
        return self.stepper.innovation(
            *self._to_last_sub_step(before, row) if self.has_sub_steps else (before, row)
        )

    def loglik(self, position: Position) -> float:
        return 0.0 if position.state is None else self.stepper.loglik(position.state)

    def distribution(self, position: Position) -> GaussianMoments | WeightedPoints:
        size = self.trace.size
        if position.state is None:
            cov = np.full((size, size), np.nan)
            cov[self.trace.diffuse, self.trace.diffuse] = np.inf
            return GaussianMoments(np.full(size, np.nan), cov)
        state = self.stepper.distribution(position.state)
        return state.of_first(size) if self.has_sub_steps and isinstance(state, GaussianMoments) else state


@functools.lru_cache(maxsize=8)
def _shared(
    trace: Trace, values: bytes, engine: str, options: EngineOptions, time_name: Hashable
) -> Recursion:
    return Recursion(trace, np.frombuffer(values), engine, options, time_name)


def shared_recursion(
    trace: Trace, values: np.ndarray, engine: str, options: EngineOptions, time_name: Hashable
) -> Recursion:
    """A recent one if it is the same, since a tracker makes a filter for each of many targets."""
    engine_entry(engine)
    return _shared(trace, values.tobytes(), engine, options, time_name)
