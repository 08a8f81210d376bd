"""A table of yearly catches and indices of biomass, for a surplus-production model."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

import ssfilter as sf
from ssfilter.compiler.tracer import trace
from ssfilter.data.names import match_column, may_name_time
from ssfilter.data.table import as_frame, read
from ssfilter.data.time.column import time_columns
from ssfilter.errors import InputError, choices
from ssfilter.results.coded_warnings import Code, CodedWarning

CATCH, PREVIOUS_CATCH = "catch", "previous_catch"
_OF_AN_INDEX = re.compile("[cl]pue|ind(ex|ice)|survey")
# A column with such a word in its name is never taken for an index unasked.
_OF_SOMETHING_ELSE = re.compile(
    r"\b(effort|catch(es)?(?! per)|landings?|discards?|cv|se|sd|std|stdev|stderr|var|variance|err|error|"
    r"low|lower|high|upper|lo|hi|lci|uci|lcl|ucl|ci|min|max|log|ln|n|weight)\b"
)


class _Columns(sf.Model):
    """It only reads the columns, so that they and the times get the same checks as any model's."""

    def __init__(self, catch: Hashable, indices: list[Hashable]) -> None:
        self.catch, self.indices = catch, indices

    def initial(self, row: Any) -> Any:
        return sf.Normal(0.0, 1.0)

    def transition(self, x: Any, row: Any) -> Any:
        return sf.Normal(x, 1.0)

    def observation(self, x: Any, row: Any) -> Mapping[Any, Any]:
        return {self.catch: sf.Normal(x, 1.0), **{name: sf.LogNormal(x, 1.0) for name in self.indices}}


def _column(frame: pd.DataFrame, name: Hashable, argument: str) -> Hashable:
    if (column := match_column(frame, name)) is None:
        raise InputError(
            f"The table has no column {name!r} for {argument}. {choices(str(name), frame.columns)}"
        )
    return column


def _default_indices(frame: pd.DataFrame, catch: Hashable) -> tuple[list[Hashable], list[CodedWarning]]:
    others = [x for x in frame.columns if x not in (catch, *time_columns(frame)) and not may_name_time(x)]
    words = {name: re.sub(r"[\W\d_]+", " ", str(name).lower()) for name in others}
    possible = [name for name in others if not _OF_SOMETHING_ELSE.search(words[name])]
    named: list[Any] = [name for name in possible if _OF_AN_INDEX.search(words[name])]
    chosen: list[Any] = possible if len(possible) == 1 else named
    if not chosen:
        raise InputError(
            "Name the columns of the indices of biomass, such as catch per unit of effort: with indices=, or "
            f"on the command line with --column. {choices('', others)}"
        )
    text = f"The model takes {', '.join(map(repr, chosen))} as proportional to the biomass"
    if left_out := ", ".join(repr(name) for name in others if name not in chosen):
        text += f", and does not use {left_out}"
    text += ". To choose, give indices= or --column."
    return chosen, [] if len(others) == len(named) == 1 else [CodedWarning(Code.READING_ASSUMED, text)]


def _in_years(time: pd.Index) -> np.ndarray:
    """Times that are text are taken to be a year apart."""
    times: Any = time.to_timestamp() if isinstance(time, pd.PeriodIndex) else time
    if isinstance(times, pd.DatetimeIndex):
        return np.asarray(times.year + (times.dayofyear - 1) / 365.25)
    return times.to_numpy(dtype=float) if times.dtype.kind in "iuf" else np.arange(len(times), dtype=float)


def follows(past: pd.Index, future: pd.Index) -> bool:
    """Whether no step lies between them, as far as that can be told."""
    if len(past) < 2 or future.name is None or past.dtype.kind != future.dtype.kind or past.dtype == object:
        return True
    before, last = _in_years(past[-2:])
    return bool(_in_years(future[:1])[0] - last < 1.5 * (last - before))


def _step_warnings(time: pd.Index) -> list[CodedWarning]:
    """One if the rows are less than a year apart. Rows that are further apart would lose catches."""
    years = np.diff(_in_years(time[:2])).max(initial=0.0) or 1.0
    if years > 1.01:
        raise InputError(
            f"The table goes from {time[0]} to {time[1]}. Every year needs a row with its catch, even if it "
            "has no index."
        )
    text = "The rows are less than a year apart, so growth, msy and fmsy are by the row, and not by the year."
    return [CodedWarning(Code.READING_ASSUMED, text)] if years < 0.99 else []


def read_catch_and_indices(
    data: pd.DataFrame, catch: Hashable, indices: list[Hashable] | None
) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """The model's frame, and each index's column there. An empty list takes the default, and None none."""
    frame = as_frame(data)
    warnings: list[CodedWarning] = []
    catch = _column(frame, catch, "the catch")
    names = [_column(frame, name, "an index") for name in indices or ()]
    if indices == []:
        names, warnings = _default_indices(frame, catch)
    if catch in names:
        raise InputError(f"Column {catch!r} cannot be both the catch and an index.")
    table, read_warnings = read(trace(_Columns(catch, names)), frame)
    if table.timeline.time.nlevels > 1:
        raise InputError("A surplus-production model takes one stock, and this table has several groups.")
    checked = table.frame
    catches = checked[catch].to_numpy()
    # A last catch without a later index only sets that year's F.
    is_missing = np.isnan(catches) & (np.arange(catches.size) < catches.size - bool(names))
    if is_missing.any():
        raise table.refuse(int(is_missing.argmax()), catch, "every year needs its catch, even if that is 0")
    if (catches < 0).any():
        raise table.refuse(int((catches < 0).argmax()), catch, "a catch cannot be negative")
    for name in names:
        if checked[name].isna().all():
            raise InputError(f"The index {name!r} has no values.")
    columns = {str(name): [f"log_{name}"] for name in names}
    logs = {f"log_{name}": np.log(checked[name]) for name in names}
    result = pd.DataFrame(
        {CATCH: catches, PREVIOUS_CATCH: np.append(0.0, catches[:-1]), **logs}, checked.index
    )
    result.attrs = checked.attrs | {"warnings": [*warnings, *read_warnings, *_step_warnings(checked.index)]}
    return result, columns
