"""A user's table, checked against what a model reads and laid out for the engines."""

from __future__ import annotations

import shlex
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssfilter import limits
from ssfilter.compiler import source
from ssfilter.compiler.branch_conditions import find_needs
from ssfilter.compiler.trace import EFFECT, ELAPSED, FIRST_ROW_COLUMN, SECOND_ROW, Trace, is_our_column
from ssfilter.data.elapsed import checked_elapsed_times, elapsed_times
from ssfilter.data.labels import LOGICAL_VALUES, label_numbers, label_text, labels_from_numbers
from ssfilter.data.missing_codes import (
    columns_with_codes,
    how_to_read_as_missing,
    looks_like_code,
    missing_code_warnings,
)
from ssfilter.data.names import match_column, plain
from ssfilter.data.origin import as_written, check_labels, column_faults, row_place
from ssfilter.data.panels import panel_timelines
from ssfilter.data.time.settings import PLAIN_NUMBERS, TimeSettings, how_to_give
from ssfilter.data.time.steps import EACH_ROW, fitting_step
from ssfilter.data.timeline import Timeline, Timelines, series_timelines
from ssfilter.errors import InputError, MissingCovariate, choices
from ssfilter.model.distributions.base import SUPPORTS
from ssfilter.results.coded_warnings import Code, CodedWarning, as_warning
from ssfilter.results.text import place_in
from ssfilter.tolerances import LARGEST_ANGLE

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
        return self.frame_with(self.rows)

    def frame_with(self, rows: np.ndarray) -> pd.DataFrame:
        """As `frame`, with other numbers in the place of `rows`. It is read with the same steps again."""
        frame = frame_of(self.trace, self.timeline.time, rows)
        for name in self.trace.labels:
            if name in frame.columns:
                frame[name] = self.values(name).array
        frame.attrs = TimeSettings.of(self.source).once_read().as_attrs()
        return frame

    def level(self, name: Hashable) -> int | None:
        """The level of the steps' labels that the model reads by this name, if it reads one."""
        names = self.timeline.time.names
        if name == "time" and match_column(self.source, name) is None and "time" not in map(plain, names):
            return len(names) - 1
        return next((at for at, x in enumerate(names) if x is not None and plain(x) == plain(name)), None)

    def values(self, name: Hashable) -> pd.Series:
        """What the model reads by this name at each step, as the user gave it."""
        # The timeline has the time and the group of skipped steps too, which the frame lacks.
        if (level := self.level(name)) is not None:
            labels = pd.Series(self.timeline.time.get_level_values(level))
            return as_written(self.source, labels) if name in self.trace.labels else labels
        column = self.source[match_column(self.source, name)]
        if name in self.trace.labels:
            column = as_written(self.source, column)
        return column.reset_index(drop=True).reindex(self.timeline.rows)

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
    positions = {name: position for name, position in trace.columns.items() if not is_our_column(name)}
    if ELAPSED in positions:  # as a column it would win, and be wrong once rows are dropped or added
        computed = elapsed_times(time, rows[:, FIRST_ROW_COLUMN] != 0)
        if computed is not None and np.array_equal(computed, rows[:, positions[ELAPSED]]):
            del positions[ELAPSED]
    names = pd.Index(list(positions), tupleize_cols=False)
    frame = pd.DataFrame(rows[:, list(positions.values())], index=time, columns=names, copy=False)
    for name, compared in trace.labels.items():
        frame[name] = labels_from_numbers(rows[:, positions[name]], compared)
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


def _as_floats(table: Table, name: Hashable, values: pd.Series) -> np.ndarray:
    """A column as floats. Unless it is of a numeric type, it must have an entry for each step."""
    if values.dtype.kind in "fiub":
        if isinstance(values.dtype, np.dtype):
            return np.asarray(values, dtype=float)
        return values.to_numpy(dtype=float, na_value=np.nan)
    cells = values.astype(object).map(lambda x: LOGICAL_VALUES.get(plain(x), x) if isinstance(x, str) else x)
    numbers = pd.to_numeric(cells, errors="coerce")
    # pandas can convert dates, durations and complex numbers, but a model cannot use them.
    wrong = (numbers.isna() & values.notna()).to_numpy() | (values.dtype.kind in "Mmc")
    if wrong.any():
        step = int(wrong.argmax())
        value = values.iloc[step]
        cause = f"{value!r} is not a number"
        if isinstance(value, str) and name not in table.trace.observed and numbers.isna().all():
            cause += (
                f". A model can compare text, as in row[{name!r}] == {value!r}. For a ready-made model, "
                "write the column as numbers, such as 1 and 0"
            )
        elif isinstance(value, str) and not any(map(str.isdigit, value)):
            cause += (
                f". If it stands for a missing value, give --missing {shlex.quote(value)} "
                f"(in Python, read_table(missing={value!r}))"
            )
        if isinstance(value, pd.Timestamp | pd.Period | pd.Timedelta):
            cause += (
                ". Add a column of numbers, such as the days since the first, and have the model read that; "
                f"or if the times are plain numbers, give {how_to_give('time_format', PLAIN_NUMBERS)}"
            )
        raise table.refuse(step, name, cause)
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
            return _as_floats(table, name, table.values(name))
        numbers = _as_floats(table, name, values)
    return np.where(rows >= 0, numbers[rows], np.nan)


def _lay_out(trace: Trace, frame: pd.DataFrame, timeline: Timeline, optional: list[Hashable]) -> Table:
    """Fill the engines' array from the frame. A column in `optional` may be absent, and is then all NaN."""
    steps = len(timeline.rows)
    limits.check_numbers(steps, trace.size**2, f"{trace.size} states")
    limits.check_numbers(steps, len(trace.columns), f"{len(trace.columns) - 1} columns")
    table = Table(trace, frame, timeline, np.full((steps, len(trace.columns)), np.nan))
    table.rows[:, FIRST_ROW_COLUMN] = timeline.is_first
    # Looking at each name's level is slow where a model reads hundreds of columns.
    level_names = {"time", *map(plain, timeline.time.names)}
    floats = _float_columns(frame) if len(trace.columns) > _FEW_COLUMNS else {}
    faults = column_faults(frame)
    for name, position in trace.columns.items():
        if name is EFFECT:
            table.rows[:, position] = 0.0
        if name is SECOND_ROW:
            table.rows[:, position] = np.append(0.0, table.rows[:-1, FIRST_ROW_COLUMN])
        if is_our_column(name):
            continue
        column = match_column(frame, name)
        if column in faults:
            raise faults[column]
        is_level = plain(name) in level_names and table.level(name) is not None
        if name in trace.labels and (is_level or column is not None):
            check_labels(frame, column)
            table.rows[:, position] = label_numbers(table.values(name), trace.labels[name])
        elif is_level:
            table.rows[:, position] = _as_floats(table, name, table.values(name))
        elif column is not None:
            table.rows[:, position] = _by_step(table, name, column, floats)
        elif name == ELAPSED and name not in trace.observed:
            table.rows[:, position] = checked_elapsed_times(timeline, source.place(*trace.readers[name]))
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
    for field in table.trace.look_aheads:
        absent[:, field.columns] = False
        for column in field.view.tape.inputs_read(field.view.outputs["steps_left"], "column"):
            if absent[:, column].any():
                cause = "the value is missing, and a MarkovField needs it for steps_left"
                return table.refuse(int(absent[:, column].argmax()), list(table.trace.columns)[column], cause)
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
                return MissingCovariate(
                    *table.refuse(step, name, f"{cause}. Only observations may be missing").args
                )
    return None


def check_observations(table: Table) -> None:
    """Refuse an observed value that is outside the support of its distribution."""
    for observation in table.trace.observations:
        support = SUPPORTS[observation.distribution.support]
        for column in observation.columns:
            values = table.rows[:, table.trace.columns[column]]
            wrong = ~np.isnan(values) & ~(np.isfinite(values) & support.contains(values))
            if wrong.any():
                step = int(wrong.argmax())
                family = type(observation.distribution).__name__
                cause = f"{values[step]:g} is not {support.description}, as {family} needs"
                if looks_like_code(values[step]):
                    cause += (
                        f". If it stands for a missing value, give {how_to_read_as_missing(values[step])}"
                    )
                raise table.refuse(step, column, cause)


def degrees_warnings(table: Table) -> list[CodedWarning]:
    warnings = []
    for name in table.trace.angles:
        values = table.rows[:, table.trace.columns[name]]
        if (is_large := abs(values) > LARGEST_ANGLE).any():
            step = int(is_large.argmax())
            text = (
                f"Column {name!r} is an angle in radians, but at {table.place(step)} it is {values[step]:g}, "
                "which is more than a turn. If it is in degrees, convert it with np.radians."
            )
            warnings.append(CodedWarning(Code.DATA_DOUBTFUL, text))
    return warnings


def _doubtful_values(table: Table) -> list[CodedWarning]:
    """Warnings about numbers that may be codes for missing values, and labels that no row has."""
    trace, warnings = table.trace, []
    for name, compared in trace.labels.items():
        present = dict.fromkeys(map(label_text, table.values(name).dropna().unique()))
        for label in compared:
            if label not in present:
                text = (
                    f"The model compares {name!r} with {label!r}, which no row has. {choices(label, present)}"
                )
                warnings.append(CodedWarning(Code.DATA_DOUBTFUL, text))
    warnings += degrees_warnings(table)
    names = list(trace.columns)
    for position in columns_with_codes(table.rows):
        if not is_our_column(name := names[position]) and name != ELAPSED and table.level(name) is None:
            warnings += missing_code_warnings(table.rows[:, position], name, table.place)
    return warnings


def _timelines(trace: Trace, frame: pd.DataFrame) -> Timelines:
    index = frame.index
    if trace.across and not (index.nlevels > 1 and plain(index.names[0]) == plain(trace.across)):
        raise InputError(
            f"{trace.varying[0]} varies across {trace.across!r}, so the data must be a panel with that as "
            f'the first level of its index, as in frame.set_index(["{trace.across}", "year"]). '
            f"On the command line, give --group {trace.across} first."
        )
    if isinstance(index, pd.MultiIndex):
        return panel_timelines(frame, index, trace.columns)
    return series_timelines(frame, trace.columns, trace.observed)


def _uneven_steps_warning(timeline: Timeline, needs_covariates: bool) -> CodedWarning:
    text = f"The rows are unevenly spaced in {timeline.time.names[-1]}, and each counts as one step. "
    if needs_covariates:
        text += "Unless the model allows for that, add a row with its covariates for each skipped step."
    else:
        times = timeline.time.get_level_values(-1)
        text += (
            "Unless the model allows for that, give the step, such as "
            f"{how_to_give('time_step', fitting_step(times))}, and the skipped ones count as "
            f"missing. The step {EACH_ROW} accepts the rows as they are."
        )
        if times.dtype.kind in "iuf":
            text += (
                " If the times are a code, such as 200112 for a month, give their format with --time-format."
            )
    return CodedWarning(Code.UNEVEN_STEPS, text)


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
    check_observations(table)
    warnings = [*map(as_warning, frame.attrs.get("warnings", ())), *table.timeline.warnings]
    if table.timeline is not regular:
        warnings.append(_uneven_steps_warning(as_given, needs_covariates=regular is not None))
    return table, warnings + _doubtful_values(table)
