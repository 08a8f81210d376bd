"""A user's table, checked against what a model reads and laid out for the engines."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssfilter import limits
from ssfilter.compiler import source
from ssfilter.compiler.needs import find_needs
from ssfilter.compiler.trace import EFFECT, FIRST_ROW_COLUMN, OUR_COLUMNS, SECOND_ROW, Trace
from ssfilter.data.origin import row_place
from ssfilter.data.panels import panel_timelines
from ssfilter.data.timeline import Timeline, in_order, overlooked_time, with_skipped_steps
from ssfilter.data.times import plain
from ssfilter.errors import InputError, choices
from ssfilter.model.distributions.base import SUPPORTS
from ssfilter.results.coded_warnings import Code, CodedWarning, as_warning
from ssfilter.results.text import place_in

_FEW_COLUMNS = 8


@dataclass(frozen=True, eq=False)
class Table:
    trace: Trace
    source: pd.DataFrame
    timeline: Timeline
    #: A row for each step, and a column for each of the trace's.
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
        time, position = self.timeline.time, int(self.timeline.rows[step])
        if time.names[0] is None:
            return row_place(self.source, position)
        in_file = position >= 0 and "origin" in self.source.attrs
        return f"{row_place(self.source, position)}, " * in_file + place_in(time, step)

    def refuse(self, step: int, column: Hashable, cause: str) -> InputError:
        return InputError(f"Column {column!r} at {self.place(step)}: {cause}.")


def frame_of(trace: Trace, time: pd.Index, rows: np.ndarray) -> pd.DataFrame:
    theirs = {name: at for name, at in trace.columns.items() if name not in OUR_COLUMNS}
    names = pd.Index(list(theirs), tupleize_cols=False)
    frame = pd.DataFrame(rows[:, list(theirs.values())], index=time, columns=names, copy=False)
    return frame.drop(columns=[name for name in time.names if name in names]) if time.nlevels > 1 else frame


def as_frame(data: Any) -> pd.DataFrame:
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


def _numbers(table: Table, name: Hashable, values: pd.Series) -> np.ndarray:
    """`values` has an entry for each step."""
    if values.dtype.kind in "fiub":
        is_plain = isinstance(values.dtype, np.dtype)
        return np.asarray(values, dtype=float) if is_plain else values.to_numpy(dtype=float, na_value=np.nan)
    numbers = pd.to_numeric(values.astype(object), errors="coerce")
    wrong = (numbers.isna() & values.notna()).to_numpy() | (values.dtype.kind in "Mmc")
    if wrong.any():
        step = int(wrong.argmax())
        raise table.refuse(step, name, f"{values.iloc[step]!r} is not a number")
    return numbers.to_numpy(dtype=float, na_value=np.nan)


def _float_columns(frame: pd.DataFrame) -> dict[Hashable, np.ndarray]:
    """Of many, these are quicker to take together."""
    floats = frame.iloc[:, [at for at, kind in enumerate(frame.dtypes) if kind == np.float64]]
    return dict(zip(floats.columns, floats.to_numpy().T, strict=True))


def _lay_out(trace: Trace, frame: pd.DataFrame, timeline: Timeline, optional: list[Hashable]) -> Table:
    limits.check_numbers(len(timeline.rows), trace.size**2, f"{trace.size} states")
    limits.check_numbers(len(timeline.rows), len(trace.columns), f"{len(trace.columns) - 1} columns")
    table = Table(trace, frame, timeline, np.full((len(timeline.rows), len(trace.columns)), np.nan))
    table.rows[:, FIRST_ROW_COLUMN] = (
        np.arange(len(timeline.rows)) == 0 if timeline.first is None else timeline.first
    )
    present, time = timeline.rows >= 0, timeline.time
    levels = {plain(name): level for level, name in enumerate(time.names) if name is not None}
    floats = _float_columns(frame) if len(trace.columns) > _FEW_COLUMNS else {}
    faults = getattr(frame.attrs.get("origin"), "faults", {})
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
            labels = time.get_level_values(levels.get(plain(name), time.nlevels - 1))
            table.rows[:, position] = _numbers(table, name, pd.Series(labels))
        elif column in floats or (column is not None and (values := frame[column]).dtype.kind in "fiub"):
            numbers = floats[column] if column in floats else _numbers(table, name, values)
            table.rows[:, position] = np.where(present, numbers[timeline.rows], np.nan)
        elif column is not None:
            by_step = frame[column].reset_index(drop=True).reindex(timeline.rows)
            table.rows[:, position] = _numbers(table, name, by_step)
        elif name not in optional:
            raise InputError(
                f"The data have no column {name!r}, which the model reads at "
                f"{source.place(*trace.readers[name])}. {choices(str(name), frame.columns)}"
            )
    return table


def missing_covariate(table: Table, roots: np.ndarray) -> InputError | None:
    """The error for the first missing or infinite covariate that these expressions really read."""
    tape, names, steps = table.trace.base.tape, list(table.trace.columns), len(table.rows)
    absent = ~np.isfinite(table.rows)
    order = tape.reachable(roots.flat)
    read = {at: tape.instructions[at][2] for at in order if tape.instructions[at][:2] == ("input", "column")}
    suspects = {at: column for at, column in read.items() if absent[:, column].any()}
    if not suspects:
        return None
    needs = find_needs(tape, roots.flat, follows=lambda instruction, number: instruction[0] != "isnan")
    kinds = tape.input_kinds(order)
    conditions = {at for suspect in suspects for term in needs.get(suspect, ()) for at, _ in term}
    known = [at for at in conditions if kinds[at] <= {"column", "observed"}]
    given = {"column": table.rows.T, "observed": table.rows.T}
    holds = dict(zip(known, tape.evaluate(np.array(known, dtype=int), given, steps) != 0, strict=True))
    for suspect, column in suspects.items():
        for term in needs.get(suspect, ()):
            tests = [absent[:, column], *(holds[at] == truth for at, truth in term if at in holds)]
            if (needed := np.all(tests, axis=0)).any():
                step, name = int(needed.argmax()), names[column]
                fault = "missing" if np.isnan(table.rows[step, column]) else "infinite"
                reader = source.place(*table.trace.readers[name])
                cause = f"the value is {fault}, and the model needs it at {reader}"
                return table.refuse(step, name, f"{cause}. Only observations may be missing")
    return None


def _check_observations(table: Table) -> None:
    for part in table.trace.observations:
        words, accepts = SUPPORTS[part.distribution.support]
        for column in part.columns:
            values = table.rows[:, table.trace.columns[column]]
            wrong = ~np.isnan(values) & ~(np.isfinite(values) & accepts(values))
            if wrong.any():
                step = int(wrong.argmax())
                cause = f"{values[step]:g} is not {words}, as {type(part.distribution).__name__} needs"
                raise table.refuse(step, column, cause)


def _timelines(trace: Trace, frame: pd.DataFrame) -> tuple[Timeline, Timeline | None]:
    index, place = frame.index, partial(row_place, frame)
    if trace.across and not (index.nlevels > 1 and plain(index.names[0]) == plain(trace.across)):
        raise InputError(
            f"{trace.varying[0]} varies across {trace.across!r}, so the data must be a panel with that "
            "as the "
            f'first level of its index, as in frame.set_index(["{trace.across}", "year"]).'
        )
    if isinstance(index, pd.MultiIndex):
        return panel_timelines(index, place)
    timeline = in_order(frame, place)
    if timeline.time.name is None:
        timeline = replace(timeline, notes=overlooked_time(frame, trace.observed))
    return timeline, with_skipped_steps(timeline)


def read(trace: Trace, data: Any, observations_optional: bool = False) -> tuple[Table, list[CodedWarning]]:
    """The table, and what the user should know about how it was read."""
    frame, optional = as_frame(data), trace.observed if observations_optional else []
    (timeline, regular), density = _timelines(trace, frame), trace.likelihood_roots
    table = _lay_out(trace, frame, regular or timeline, optional)
    error = missing_covariate(table, density)
    if error and regular is not None and regular is not timeline:
        regular, table = None, _lay_out(trace, frame, timeline, optional)
        error = missing_covariate(table, density)
    if error:
        raise error
    _check_observations(table)
    notes = [*map(as_warning, frame.attrs.get("warnings", ())), *map(as_warning, table.timeline.notes)]
    if regular is None:
        notes.append(
            CodedWarning(
                Code.UNEVEN_STEPS,
                f"The rows are unevenly spaced in {timeline.time.names[-1]}, and each counts as one step. "
                "Unless the model allows for that, add a row for each skipped step.",
            )
        )
    return table, notes
