"""What an engine is given: a traced model, and its data as arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssfilter.compiler.description import KernelDescription
from ssfilter.compiler.kernels import BoundKernel, Kernel, model_kernel, stride_for
from ssfilter.compiler.noise_form import equal_times_form, singular_form
from ssfilter.compiler.tape import View
from ssfilter.compiler.trace import ELAPSED, FIRST_ROW_COLUMN, Trace
from ssfilter.engines.look_ahead import look_ahead_columns
from ssfilter.errors import EngineError
from ssfilter.limits import SUB_STEPS
from ssfilter.results.text import place_in

_MOST_DRAWS, _FEWEST_DRAWS, _MOST_DRAWN_NUMBERS = 4000, 200, 1_000_000


class LocatedError(EngineError):
    """An error whose message names a row by `Problem.place`, and so names its group too."""


class FirstPrior(NamedTuple):
    """Independent normal priors on some diffuse elements of a series' first state."""

    elements: np.ndarray
    means: np.ndarray
    sds: np.ndarray


class EarlierStates(NamedTuple):
    """The filtered distribution on a grid, at the row before a problem's first."""

    #: By element and point.
    points: np.ndarray
    log_weights: np.ndarray


NO_EARLIER_STATES = EarlierStates(np.zeros((1, 0)), np.zeros(0))


def _as_columns(rows: np.ndarray) -> np.ndarray:
    columns = np.zeros((rows.shape[1], stride_for(len(rows))))
    columns[:, : len(rows)] = rows.T
    return columns


def _with_look_aheads(trace: Trace, rows: np.ndarray, values: bytes) -> tuple[np.ndarray, np.ndarray]:
    filled = rows.copy()
    for field in trace.look_aheads:
        filled[:, field.columns] = look_ahead_columns(field, np.frombuffer(values), rows)
    return filled, _as_columns(filled)


@dataclass(frozen=True, eq=False)
class Problem:
    """A traced model with its data. Arrays have a row for each step; a panel's groups follow one another."""

    trace: Trace
    #: The labels of the steps of the whole problem, even in a part of it. `time` has the part's own.
    labels: pd.Index
    #: The data, with the columns that `trace.columns` names.
    rows: np.ndarray
    #: A rough path of the states, with a column for each element.
    guess: np.ndarray
    #: For a diffuse element, how far off that guess may be.
    spread: np.ndarray
    #: In a part, which of the `labels` are its own. Slicing an index is slow, and seldom needed.
    taken: slice | None = None
    #: Only the engines that search for one path read this, and only to find the states.
    first_prior: FirstPrior | None = None
    #: Only the grids read this. With it, the rows continue a series, and none is a first one.
    earlier: EarlierStates | None = None
    #: If it is not 0, every engine's `States.draws` are about this many whole paths.
    path_count: int = 0

    @property
    def steps(self) -> int:
        return len(self.rows)

    @property
    def size(self) -> int:
        """The number of elements in the state."""
        return self.guess.shape[1]

    @cached_property
    def time(self) -> pd.Index:
        """The label of each step. In a panel, the last level is the time and the others name the group."""
        return self.labels if self.taken is None else self.labels[self.taken]

    @property
    def is_first(self) -> np.ndarray:
        """Whether each row is the first of its group, where the state comes from `Model.initial`."""
        return self.rows[:, FIRST_ROW_COLUMN] != 0

    @property
    def is_at_same_time(self) -> np.ndarray:
        """Whether each row is at the time of the one before, for a model that reads the elapsed time."""
        if ELAPSED not in self.trace.columns:
            return np.zeros(self.steps, dtype=bool)
        return (self.rows[:, self.trace.columns[ELAPSED]] == 0) & ~self.is_first

    def suited_to_times(self) -> Problem:
        """The same problem, with the model in its `equal_times_form` if the data need that."""
        return replace(self, trace=equal_times_form(self.trace)) if self.is_at_same_time.any() else self

    def suited_to_values(self, values: np.ndarray, is_fixed: np.ndarray) -> Problem:
        """The same problem, with the model in its `singular_form` if these parameter values need that."""
        columns = self.rows_at(values).T
        given = {"parameter": values, "column": columns, "previous": self.guess.T, "state": self.guess.T}
        trace = singular_form(self.trace, given, self.is_first, is_fixed)
        return self if trace is self.trace else replace(self, trace=trace)

    @cached_property
    def groups(self) -> list[slice]:
        """The rows of each independent series."""
        return self._runs(self.is_first)

    @cached_property
    def first_rows(self) -> np.ndarray:
        """The position of each group's first row."""
        return np.flatnonzero(self.is_first)

    @property
    def group_count(self) -> int:
        return self.first_rows.size

    @cached_property
    def populations(self) -> list[slice]:
        """The rows of each population: those that share the first level of their labels."""
        codes = pd.factorize(self.time.get_level_values(0))[0]
        return self._runs(np.diff(codes, prepend=-1) != 0)

    def _runs(self, is_start: np.ndarray) -> list[slice]:
        return [slice(*ends) for ends in pairwise([*np.flatnonzero(is_start).tolist(), self.steps])]

    def part(self, rows: slice) -> Problem:
        """The problem of these rows alone. It shares their arrays."""
        offset = self.taken.start if self.taken else 0
        taken = slice(offset + rows.start, offset + rows.stop)
        return Problem(
            self.trace,
            self.labels,
            self.rows[rows],
            self.guess[rows],
            self.spread[rows],
            taken,
            path_count=self.path_count,
        )

    def without(self, dropped: np.ndarray) -> Problem:
        """A copy in which some observations are missing. `dropped` marks them, and is shaped as `seen`."""
        rows = self.rows.copy()
        rows[:, self.observed] = np.where(dropped, np.nan, rows[:, self.observed])
        return replace(self, rows=rows)

    @cached_property
    def columns(self) -> np.ndarray:
        """The data transposed and padded, for kernels that work on many steps at once."""
        return _as_columns(self.rows)

    @cached_property
    def _filled(self) -> Callable[[bytes], tuple[np.ndarray, np.ndarray]]:
        """From the parameters' bytes to `rows_at` and `columns_at`. One evaluation asks many times."""
        return lru_cache(maxsize=2)(partial(_with_look_aheads, self.trace, self.rows))

    def rows_at(self, values: np.ndarray) -> np.ndarray:
        """`rows` as the states' distributions read them: with any columns that depend on the parameters."""
        return self._filled(values.tobytes())[0] if self.trace.look_aheads else self.rows

    def columns_at(self, values: np.ndarray) -> np.ndarray:
        """Likewise `columns`."""
        return self._filled(values.tobytes())[1] if self.trace.look_aheads else self.columns

    @cached_property
    def observed(self) -> list[int]:
        """The position in `rows` of each observed column."""
        return [self.trace.columns[column] for column in self.trace.observed]

    @cached_property
    def seen(self) -> np.ndarray:
        """Whether each observation is present, by step and observed column."""
        return np.ascontiguousarray(~np.isnan(self.rows[:, self.observed]))

    @property
    def first_proper_row(self) -> int:
        """For a single diffuse element, the row whose observation gives it a distribution. Otherwise -1."""
        is_diffuse = self.trace.diffuse.any() and self.earlier is None
        return int(self.seen.any(axis=1).argmax()) if is_diffuse else -1

    @cached_property
    def sub_step_counts(self) -> np.ndarray:
        """How many sub-steps lead to each row. A group's first row counts as one."""
        simulated = self.trace.processes[1].simulated if self.trace.processes else None
        if simulated is None:
            return np.ones(self.steps, dtype=int)
        given = {"column": self.rows.T}
        (steps,) = View.of({"steps": [simulated.distribution.steps]}).evaluate("steps", given, self.steps)
        return np.where(self.is_first, 1, np.nan_to_num(steps).clip(1, SUB_STEPS)).astype(int)

    @property
    def draw_count(self) -> int:
        """How many `States.draws` an engine should give. Only derived quantities and counts need any."""
        if self.path_count or not (self.trace.derived or self.trace.discrete.any()):
            return self.path_count
        return min(_MOST_DRAWS, max(_MOST_DRAWN_NUMBERS // (len(self.labels) * self.size), _FEWEST_DRAWS))

    def kernel(self, description: KernelDescription) -> Kernel:
        """The model's kernel of this description. It is compiled when it is first needed."""
        return model_kernel(self.trace, description)

    def bind(
        self, description: KernelDescription, passes: Mapping[str, int], reads: Sequence[str]
    ) -> BoundKernel:
        """As `Kernel.bind`, for the model's kernel. `passes` need not list the parameters and the row."""
        usual = {"parameters": len(self.trace.parameters.names), "row": self.rows.shape[1]}
        return model_kernel(self.trace, description).bind({**usual, **passes}, reads)

    def place(self, step: int) -> str:
        """What messages call a step, such as "year 1984"."""
        return place_in(self.time, step)

    def inputs(self, values: np.ndarray, path: np.ndarray) -> dict[str, np.ndarray]:
        """The inputs with which to evaluate the model's expressions at every step of a path of the states."""
        columns = self.rows_at(values).T
        given = {"parameter": values, "column": columns, "observed": columns, "state": path.T}
        given["previous"] = np.concatenate([path[-1:], path[:-1]]).T
        return given | {"latent": self.trace.base.evaluate("latent_guess", given, self.steps)}
