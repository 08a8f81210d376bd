"""A user's table, checked against what a model reads and laid out for the engines."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssfilter import limits
from ssfilter.compiler import source
from ssfilter.compiler.branch_conditions import find_needs
from ssfilter.compiler.trace import EFFECT, FIRST_ROW_COLUMN, OUR_COLUMNS, SECOND_ROW, Trace
from ssfilter.data.origin import column_faults, row_place
from ssfilter.data.panels import panel_timelines
from ssfilter.data.timeline import Timeline, Timelines, series_timelines
from ssfilter.data.times import plain
from ssfilter.errors import InputError, choices
from ssfilter.model.distributions.base import SUPPORTS
from ssfilter.results.coded_warnings import Code, CodedWarning, as_warning
from ssfilter.results.text import place_in

# With more columns than this, it is quicker to take all the float columns out of a frame at once.
_FEW_COLUMNS = 8


@dataclass(frozen=True, eq=False)
class Table:
    """The numbers that a model reads, with enough of their origin to name a value's place in an error."""

    trace: Trace
    #: The frame as the user gave it.
    source: pd.DataFrame
    timeline: Timeline
    #: Of shape (steps, columns), with the columns at their positions in `trace.columns`. NaN is missing.
    rows: np.ndarray

    @property
    def frame(self) -> pd.DataFrame:
        """The columns that the model reads, by the model's names for them."""
        return frame_of(self.trace, self.timeline.time, self.rows)

    @property
    def is_first(self) -> np.ndarray:
        """Whether each row is the first of its group."""
        return self.rows[:, FIRST_ROW_COLUMN] != 0

    def place(self, step: int) -> str:
        """What messages call a step, such as "counts.csv, line 4, year 2003"."""
        time = self.timeline.time
        position = int(self.timeline.rows[step])
        if time.names[0] is None:
            return row_place(self.source, position)
        if position >= 0 and "origin" in self.source.attrs:
            return f"{row_place(self.source, position)}, {place_in(time, step)}"
        return place_in(time, step)

    def refuse(self, step: int, column: Hashable, cause: str) -> InputError:
        """The error to raise about one value."""
        return InputError(f"Column {column!r} at {self.place(step)}: {cause}.")


def frame_of(trace: Trace, time: pd.Index, rows: np.ndarray) -> pd.DataFrame:
    """The engines' array as a frame, without the package's own columns or copies of a panel's levels."""
    positions = {name: position for name, position in trace.columns.items() if name not in OUR_COLUMNS}
    names = pd.Index(list(positions), tupleize_cols=False)
    frame = pd.DataFrame(rows[:, list(positions.values())], index=time, columns=names, copy=False)
    return frame.drop(columns=[name for name in time.names if name in names]) if time.nlevels > 1 else frame


def as_frame(data: Any) -> pd.DataFrame:
    """A user's frame, series or dict of columns as a frame, which has rows and distinct column names."""
    if isinstance(data, pd.Series | Mapping):
        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise InputError(f"The data do not make a table: {error}.") from None
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"The data must be a pandas DataFrame, and are a {type(data).__name__}.")
    if len(data) == 0:
        raise InputError("The data have no rows.")
    limits.check_rows(len(data))
    if data.columns.has_duplicates:
        raise InputError(f"The data have two columns named {data.columns[data.columns.duplicated()][0]!r}.")
    return data


def match_column(frame: pd.DataFrame, name: Hashable) -> Hashable | None:
    """The column of this name, or else the only one that differs from it in letter case and spaces."""
    if name in frame.columns:
        return name
    alike = [column for column in frame.columns if plain(column) == plain(name)]
    return alike[0] if len(alike) == 1 else None


def _as_floats(table: Table, name: Hashable, values: pd.Series) -> np.ndarray:
    """A column as floats. Unless it is of a numeric type, it must have an entry for each step."""
    if values.dtype.kind in "fiub":
        if isinstance(values.dtype, np.dtype):
            return np.asarray(values, dtype=float)
        return values.to_numpy(dtype=float, na_value=np.nan)
    numbers = pd.to_numeric(values.astype(object), errors="coerce")
    # pandas can convert dates, durations and complex numbers, but a model cannot use them.
    wrong = (numbers.isna() & values.notna()).to_numpy() | (values.dtype.kind in "Mmc")
    if wrong.any():
        step = int(wrong.argmax())
        raise table.refuse(step, name, f"{values.iloc[step]!r} is not a number")
    return numbers.to_numpy(dtype=float, na_value=np.nan)


def _float_columns(frame: pd.DataFrame) -> dict[Hashable, np.ndarray]:
    """The frame's columns of floats by name, all taken out at once."""
    floats = frame.iloc[:, [at for at, kind in enumerate(frame.dtypes) if kind == np.float64]]
    return dict(zip(floats.columns, floats.to_numpy().T, strict=True))


def _by_step(
    table: Table, name: Hashable, column: Hashable, floats: dict[Hashable, np.ndarray]
) -> np.ndarray:
    """The frame's `column`, which the model calls `name`, at each step. It is NaN at a skipped step."""
    rows = table.timeline.rows
    if column in floats:
        numbers = floats[column]
    else:
        values = table.source[column]
        if values.dtype.kind not in "fiub":
            return _as_floats(table, name, values.reset_index(drop=True).reindex(rows))
        numbers = _as_floats(table, name, values)
    return np.where(rows >= 0, numbers[rows], np.nan)


def _lay_out(trace: Trace, frame: pd.DataFrame, timeline: Timeline, optional: list[Hashable]) -> Table:
    """Fill the engines' array from the frame. A column in `optional` may be absent, and is then all NaN."""
    steps, time = len(timeline.rows), timeline.time
    limits.check_numbers(steps, trace.size**2, f"{trace.size} states")
    limits.check_numbers(steps, len(trace.columns), f"{len(trace.columns) - 1} columns")
    table = Table(trace, frame, timeline, np.full((steps, len(trace.columns)), np.nan))
    is_first = np.arange(steps) == 0 if timeline.is_first is None else timeline.is_first
    table.rows[:, FIRST_ROW_COLUMN] = is_first
    levels = {plain(name): level for level, name in enumerate(time.names) if name is not None}
    floats = _float_columns(frame) if len(trace.columns) > _FEW_COLUMNS else {}
    faults = column_faults(frame)
    for name, position in trace.columns.items():
        if name is EFFECT:
            table.rows[:, position] = 0.0
        if name is SECOND_ROW:
            table.rows[:, position] = np.append(0.0, table.rows[:-1, FIRST_ROW_COLUMN])
        if name in OUR_COLUMNS:
            continue
        column = match_column(frame, name)
        if column in faults:
            raise faults[column]
        if plain(name) in levels or (column is None and name == "time"):
            # The timeline has the time and the group of skipped steps too, which the frame lacks.
            labels = time.get_level_values(levels.get(plain(name), time.nlevels - 1))
            table.rows[:, position] = _as_floats(table, name, pd.Series(labels))
        elif column is not None:
            table.rows[:, position] = _by_step(table, name, column, floats)
        elif name not in optional:
            raise InputError(
                f"The data have no column {name!r}, which the model reads at "
                f"{source.place(*trace.readers[name])}. {choices(str(name), frame.columns)}"
            )
    return table


def missing_covariate(table: Table, roots: np.ndarray) -> InputError | None:
    """The error for the first missing or infinite covariate that the model really needs, or else None.

    `roots` are the positions on the tape of the expressions to be evaluated. They do not need a value that
    is read only by `np.isnan`, or only in a branch of a `where` that the data show is not taken at that row.
    """
    tape = table.trace.base.tape
    absent = ~np.isfinite(table.rows)
    order = tape.reachable(roots.flat)
    # These two map the position of an input on the tape to the position of its column in the table.
    covariates = {
        at: tape.instructions[at][2] for at in order if tape.instructions[at][:2] == ("input", "column")
    }
    with_gaps = {at: column for at, column in covariates.items() if absent[:, column].any()}
    if not with_gaps:
        return None

    # An input is needed if any of its alternatives holds, and each is a set of conditions that must all hold.
    needs = find_needs(tape, roots.flat, follows=lambda instruction, number: instruction[0] != "isnan")
    conditions = {
        at for reader in with_gaps for alternative in needs.get(reader, ()) for at, _ in alternative
    }
    # Only conditions on the data can be decided here. One on a state or a parameter might go either way.
    kinds = tape.input_kinds(order)
    decidable = [at for at in conditions if kinds[at] <= {"column", "observed"}]
    inputs = {"column": table.rows.T, "observed": table.rows.T}
    outcomes = tape.evaluate(np.array(decidable, dtype=int), inputs, len(table.rows)) != 0
    holds = dict(zip(decidable, outcomes, strict=True))

    for reader, column in with_gaps.items():
        for alternative in needs.get(reader, ()):
            tests = [holds[at] == truth for at, truth in alternative if at in holds]
            is_fault = np.all([absent[:, column], *tests], axis=0)
            if is_fault.any():
                step = int(is_fault.argmax())
                name = list(table.trace.columns)[column]
                fault = "missing" if np.isnan(table.rows[step, column]) else "infinite"
                line = source.place(*table.trace.readers[name])
                cause = f"the value is {fault}, and the model needs it at {line}"
                return table.refuse(step, name, f"{cause}. Only observations may be missing")
    return None


def _check_observations(table: Table) -> None:
    """Refuse an observed value that is outside the support of its distribution."""
    for observation in table.trace.observations:
        support = SUPPORTS[observation.distribution.support]
        for column in observation.columns:
            values = table.rows[:, table.trace.columns[column]]
            wrong = ~np.isnan(values) & ~(np.isfinite(values) & support.contains(values))
            if wrong.any():
                step = int(wrong.argmax())
                family = type(observation.distribution).__name__
                raise table.refuse(
                    step, column, f"{values[step]:g} is not {support.description}, as {family} needs"
                )


def _timelines(trace: Trace, frame: pd.DataFrame) -> Timelines:
    index = frame.index
    if trace.across and not (index.nlevels > 1 and plain(index.names[0]) == plain(trace.across)):
        raise InputError(
            f"{trace.varying[0]} varies across {trace.across!r}, so the data must be a panel with that as "
            f'the first level of its index, as in frame.set_index(["{trace.across}", "year"]).'
        )
    place = partial(row_place, frame)
    if isinstance(index, pd.MultiIndex):
        return panel_timelines(index, place)
    return series_timelines(frame, place, trace.observed)


def read(trace: Trace, data: Any, observations_optional: bool = False) -> tuple[Table, list[CodedWarning]]:
    """Check a user's data against a traced model. The result is the table, and warnings about its reading.

    Skipped times become empty steps, unless the model would need covariates there: then each row is one step.
    With `observations_optional`, the observed columns may be absent, as in the design of a simulation.
    """
    frame = as_frame(data)
    optional = trace.observed if observations_optional else []
    as_given, regular = _timelines(trace, frame)
    roots = trace.likelihood_roots
    table = _lay_out(trace, frame, regular or as_given, optional)
    error = missing_covariate(table, roots)
    if error and table.timeline is not as_given:
        table = _lay_out(trace, frame, as_given, optional)
        error = missing_covariate(table, roots)
    if error:
        raise error
    _check_observations(table)
    warnings = [*map(as_warning, frame.attrs.get("warnings", ())), *table.timeline.warnings]
    if table.timeline is not regular:
        warnings.append(
            CodedWarning(
                Code.UNEVEN_STEPS,
                f"The rows are unevenly spaced in {as_given.time.names[-1]}, and each counts as one step. "
                "Unless the model allows for that, add a row for each skipped step.",
            )
        )
    return table, warnings
