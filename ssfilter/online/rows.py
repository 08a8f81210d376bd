"""One row of a user's values, laid out as the engines take it and checked as a table's rows are."""

import contextlib
import ctypes
import math
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.compiler.definitions.row_checks import conditions_met
from ssfilter.compiler.trace import ELAPSED, FIRST_ROW_COLUMN, SECOND_ROW, Trace, is_our_column
from ssfilter.data.labels import LOGICAL_VALUES, MISSING_MARKS, label_number
from ssfilter.data.names import TIME_NAMES, may_name_time, plain
from ssfilter.data.table import Table, check_observations, degrees_warnings, missing_covariate
from ssfilter.data.timeline import Timeline
from ssfilter.engines.problem import Problem
from ssfilter.errors import InputError, choices
from ssfilter.inference.faults import check_arguments
from ssfilter.inference.setup import guessed_problem
from ssfilter.online.clock import Time, as_time, time_text
from ssfilter.results.coded_warnings import CodedWarning

_MOST_KINDS = 4096
_ONE_LANE = ctypes.c_int64(1)


def these_rows(count: int) -> pd.Index:
    """Labels by which messages say "this row". The filter puts the time before the message."""
    return pd.Index(["row"] * count, name="this", dtype=object)


def time_advice(unread: Iterable[Hashable]) -> str:
    """A sentence to add to a message, if one of the columns that a model does not read may be the time."""
    name = next(filter(may_name_time, unread), None)
    return "" if name is None else f" If {name!r} is the row's time, give it as time=."


def _as_number(name: Hashable, value: Any) -> float:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if value is None or value is pd.NA or value is np.ma.masked:
        return math.nan
    if isinstance(value, str) and (plain(value) in MISSING_MARKS or plain(value) in LOGICAL_VALUES):
        return LOGICAL_VALUES.get(plain(value), math.nan)
    if isinstance(value, str | numbers.Number | np.bool_) and not isinstance(value, complex | np.timedelta64):
        with contextlib.suppress(ValueError, OverflowError):
            return float(value)  # type: ignore[arg-type]
    raise InputError(f"Column {name!r} is {value!r}, which is not a number.")


class RowReader:
    """For one model at fixed parameter values. `time_name` is what else the time may be called."""

    def __init__(self, trace: Trace, values: np.ndarray, time_name: Hashable) -> None:
        self.trace, self.values = trace, values
        self.positions = {name: at for name, at in trace.columns.items() if not is_our_column(name)}
        names = ("time", plain(time_name or "time"), *TIME_NAMES)
        self._time_names = [x for x in dict.fromkeys(names) if x not in map(plain, trace.observed)]
        #: A name under which a row can give its time.
        self.time_name = self._time_names[0]
        self._of_numbers = {
            name: at
            for name, at in self.positions.items()
            if name not in trace.labels and plain(name) not in self._time_names
        }
        #: The positions of the columns that the time fills, unless they are given.
        self._of_time = [
            at
            for name, at in self.positions.items()
            if plain(name) in names[:2] and name not in trace.observed
        ]
        self._reads_time = "time" in map(plain, self.positions)
        self.elapsed = None if ELAPSED in trace.observed else trace.columns.get(ELAPSED)
        self.blank = [math.nan] * len(trace.columns)
        self.blank[FIRST_ROW_COLUMN] = 0.0
        if SECOND_ROW in trace.columns:
            self.blank[trace.columns[SECOND_ROW]] = 0.0
        kernel = self.problem_of([np.array(self.blank)]).bind(conditions_met, {}, reads=["holds"])
        self._kernel, self._holds = (
            ctypes.PYFUNCTYPE(None)(kernel.address),
            ctypes.c_double * kernel.output_size,
        )
        self._value_bytes = values.tobytes()
        #: The kinds of row that have passed the checks without a warning.
        self._passed: set[bytes] = set()

    def problem_of(self, rows: Sequence[np.ndarray]) -> Problem:
        return guessed_problem(self.trace, these_rows(len(rows)), np.array(rows), self.values)

    def _column(self, name: Hashable) -> Hashable | None:
        if name in self.positions:
            return name
        alike = [column for column in self.positions if plain(column) == plain(name)]
        return alike[0] if len(alike) == 1 else None

    def is_read(self, name: Hashable) -> bool:
        return self._column(name) is not None or plain(name) in self._time_names

    def has_time(self, columns: Mapping[Any, Any]) -> bool:
        """Whether they give the time, or the time since the last row."""
        return any(plain(name) in (*self._time_names, ELAPSED) for name in columns)

    def read(self, columns: Mapping[Any, Any]) -> tuple[Time, list[float]]:
        """The time, or None if there is none, and the row's numbers."""
        row, of_numbers, time, rank = self.blank.copy(), self._of_numbers, None, math.inf
        for name, value in columns.items():
            at = of_numbers.get(name)
            if at is not None:
                row[at] = value if isinstance(value, float) else _as_number(name, value)
            elif name == "time" and isinstance(value, float) and not self._reads_time:  # the usual case
                time, rank = value if type(value) is float and math.isfinite(value) else as_time(value), -1
            else:
                column = self._column(name)
                if plain(name) in self._time_names:
                    if (own := self._time_names.index(plain(name))) < rank and value is not None:
                        time, rank = as_time(value), own
                elif column is None:
                    known = choices(str(name), dict.fromkeys(["time", *self.positions]))
                    raise InputError(
                        f"The model reads no column {name!r}.{time_advice([name]) or ' ' + known}"
                    )
                if column in self.trace.labels:
                    is_missing = pd.isna(value) is True
                    row[self.positions[column]] = (
                        math.nan if is_missing else label_number(value, self.trace.labels[column])
                    )
                elif column is not None:
                    row[self.positions[column]] = _as_number(name, value)
        return time, row

    def completed(self, numbers: list[float], time: Time, count: int) -> np.ndarray:
        """The row that follows `count` others, with the columns that the package fills."""
        if count < 2:
            numbers[FIRST_ROW_COLUMN] = float(count == 0)
            if SECOND_ROW in self.trace.columns:
                numbers[self.trace.columns[SECOND_ROW]] = float(count == 1)
        for at in self._of_time:
            if math.isnan(numbers[at]):
                if not isinstance(time, int | float | None):
                    raise InputError(f"The model reads the time as a number, and it is {time_text(time)}.")
                numbers[at] = count if time is None else time
        row = np.array(numbers)
        return self.problem_of([row]).rows_at(self.values)[0] if self.trace.look_aheads else row

    def table(self, row: np.ndarray) -> Table:
        timeline = Timeline(these_rows(1), np.full(1, -1), row[:1] != 0)
        return Table(self.trace, pd.DataFrame(), timeline, row[None])

    def check(self, row: np.ndarray) -> Sequence[CodedWarning]:
        """Raise an `InputError` for a bad row, and return any warnings about a good one."""
        holds = self._holds()
        self._kernel(_ONE_LANE, _ONE_LANE, self._value_bytes, row.tobytes(), holds)
        kind = bytes(holds)
        if kind in self._passed:
            return ()
        table = self.table(row)
        if error := missing_covariate(table, self.trace.likelihood_roots):
            raise error
        check_observations(table)
        check_arguments(self.problem_of([row]), self.values)
        warnings = degrees_warnings(table)
        if len(self._passed) < _MOST_KINDS and not warnings:
            self._passed.add(kind)
        return warnings
