"""Taking a filter from one row to the next: the time between them, any skipped steps, and the checks."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ssfilter.data.time.steps import EACH_ROW
from ssfilter.engines.online.stepper import BEGINNING, Position
from ssfilter.errors import InputError, MissingCovariate
from ssfilter.online.clock import Clock, Time, elapsed_between, time_text
from ssfilter.online.estimate import FilterEstimate
from ssfilter.online.recursion import Recursion
from ssfilter.results.coded_warnings import Code, CodedWarning, prefixed


class Progress(NamedTuple):
    """All that changes as a filter takes rows. It is replaced as a whole, or not at all."""

    #: None before the first row.
    latest: FilterEstimate | None
    #: The rows so far, with those of skipped steps.
    rows: int
    clock: Clock
    #: The first of each kind.
    warnings: tuple[CodedWarning, ...]

    @property
    def position(self) -> Position:
        return self.latest._after if self.latest else BEGINNING

    def with_warnings(self, new: list[CodedWarning], prefix: str = "") -> "Progress":
        for warning in new:
            if all(known.code is not warning.code for known in self.warnings):
                self = self._replace(warnings=(*self.warnings, prefixed(prefix, warning)))
        return self


def place(time: Time, rows: int) -> str:
    return f"row {rows}" if time is None else f"time {time_text(time)}"


def _elapsed(progress: Progress, time: Time) -> float:
    if not progress.rows:
        return 0.0
    if time is None or progress.clock.time is None:
        raise InputError("The model reads row.elapsed, so give every row its time, or else its elapsed.")
    return elapsed_between(progress.clock.time, time)


def _merged(recursion: Recursion, old: np.ndarray, numbers: list[float]) -> np.ndarray:
    """The last row, with more of its values."""
    row = old.copy()
    for name, at in recursion.reader.positions.items():
        if not math.isnan(numbers[at]):
            if not math.isnan(old[at]) and (name in recursion.trace.observed or numbers[at] != old[at]):
                raise InputError(
                    f"Column {name!r} already has a value in this step. For several at one time, the model "
                    "must read row.elapsed."
                )
            row[at] = numbers[at]
    return row


def _after_empty_steps(recursion: Recursion, progress: Progress, steps: int) -> Position:
    position, reader = progress.position, recursion.reader
    for count, time in enumerate(progress.clock.later(steps), progress.rows):
        row = reader.completed(reader.blank.copy(), time, count)
        reader.check(row)
        position = recursion.advance(position, row)
    return position


def _needs_covariates(recursion: Recursion, time: Time) -> bool:
    """Whether the model cannot take a step for which there is no row."""
    try:
        recursion.reader.check(recursion.reader.completed(recursion.reader.blank.copy(), time, 2))
    except MissingCovariate:
        return True
    return False


def next_row(
    recursion: Recursion, progress: Progress, columns: Mapping[Any, Any], is_prediction: bool = False
) -> Progress:
    """With `is_prediction`, the new row's observations are checked and kept, but not used."""
    reader, (latest, rows, clock, warnings) = recursion.reader, progress
    time, before, notes, prior = None, latest._after if latest else BEGINNING, [], None
    try:
        time, numbers = reader.read(columns)
        if (
            time is None
            and clock.time is not None
            and (reader.elapsed is None or math.isnan(numbers[reader.elapsed]))
        ):
            (time,) = clock.later(1)
        if reader.elapsed is not None:
            if math.isnan(numbers[reader.elapsed]):
                numbers[reader.elapsed] = _elapsed(progress, time)
            elif numbers[reader.elapsed] < 0:
                raise InputError(f"elapsed is {numbers[reader.elapsed]:g}, and cannot be negative.")
            clock, steps = clock.at(time), 1
        else:
            clock, steps, note = clock.steps_to(time)
            if steps > 1 and _needs_covariates(recursion, time):
                text = (
                    f"{steps - 1} step(s) were skipped, but the model needs covariates for them, so each row "
                    "counts as one step. Unless it allows for that, give a row for every step."
                )
                clock, steps, note = (
                    Clock(time, clock.spacing, EACH_ROW),
                    1,
                    CodedWarning(Code.UNEVEN_STEPS, text),
                )
            notes = [note] if note else []
        if steps > 1:
            before = _after_empty_steps(recursion, progress, steps - 1)
        if steps:
            row = reader.completed(numbers, time, rows + steps - 1)
        else:
            assert latest is not None
            before, row = latest._before, _merged(recursion, latest._row, numbers)
            prior = latest._after
        notes += reader.check(row)
        if is_prediction:
            after = prior or recursion.advance(before, recursion.stepper.without_observations(row))
        else:
            after = recursion.advance(before, row)
    except InputError as error:
        raise type(error)(f"At {place(time, rows)}: {error}") from None
    if after.state is not None:
        notes += recursion.stepper.warnings(after.state)
    progress = Progress(
        FilterEstimate(recursion, time, before, row, after, is_prediction), rows + steps, clock, warnings
    )
    return (
        progress.with_warnings(notes, f"First at {place(time, progress.rows - 1)}: ") if notes else progress
    )
