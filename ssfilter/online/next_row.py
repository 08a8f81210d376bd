"""Taking a filter from one row to the next: the time between them, any skipped steps, and the checks."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ssfilter.data.time.steps import EACH_ROW
from ssfilter.engines.innovations import lost_state_warnings
from ssfilter.engines.online.stepper import BEGINNING, Position, quickly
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
    #: See `Innovation.far_rows`.
    far_rows: int = 0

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


def _by_elapsed_time(progress: Progress, time: Time, numbers: list[float], at: int) -> Clock:
    """For a model that reads the elapsed time, which is put at this position unless it was given."""
    clock, elapsed = progress.clock, numbers[at]
    if elapsed < 0:
        raise InputError(f"elapsed is {elapsed:g}, and cannot be negative.")
    if elapsed != elapsed:
        if time is None and clock.time is not None:
            (time,) = clock.later(1)
        if progress.rows and (time is None or clock.time is None):
            raise InputError("The model reads row.elapsed, so give every row its time, or else its elapsed.")
        numbers[at] = elapsed_between(clock.time, time) if progress.rows else 0.0
    return clock.at(time)


def _by_steps(recursion: Recursion, clock: Clock, time: Time) -> tuple[Clock, int, CodedWarning | None]:
    """For any other model: as `Clock.steps_to`."""
    if time is None:
        return clock.at(clock.later(1)[0]), 1, None
    clock, steps, warning = clock.steps_to(time)
    if steps <= 1 or not _needs_covariates(recursion, time):
        return clock, steps, warning
    text = (
        f"{steps - 1} step(s) were skipped, but the model needs covariates for them, so each row counts as "
        "one step. Unless it allows for that, give a row for every step."
    )
    return Clock(time, clock.spacing, EACH_ROW), 1, CodedWarning(Code.UNEVEN_STEPS, text)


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


def _far_rows(estimate: FilterEstimate, before: int) -> int:
    try:
        return estimate._own_innovation().far_rows(before)
    except InputError:  # an observation may have no variance
        return 0


def next_row(
    recursion: Recursion, progress: Progress, columns: Mapping[Any, Any], is_prediction: bool = False
) -> Progress:
    """With `is_prediction`, the new row's observations are checked and kept, but not used."""
    reader, (latest, rows, clock, warnings, far_rows) = recursion.reader, progress
    time, earlier, before = None, None, latest._after if latest else BEGINNING
    try:
        time, numbers = reader.read(columns)
        if reader.elapsed is None:
            clock, steps, of_time = _by_steps(recursion, clock, time)
        else:
            clock, steps, of_time = _by_elapsed_time(progress, time, numbers, reader.elapsed), 1, None
        time = clock.time
        if steps > 1:
            before = _after_empty_steps(recursion, progress, steps - 1)
        if steps or latest is None:
            row = reader.completed(numbers, time, rows + steps - 1)
        else:
            before, earlier = latest._before, latest._row
            row = _merged(recursion, earlier, numbers)
        of_row = reader.check(row)
        if not is_prediction:
            after = recursion.advance(before, row)
        else:
            after = (
                recursion.advance(before, recursion.stepper.without_observations(row))
                if steps
                else progress.position
            )
    except InputError as error:
        raise type(error)(f"At {place(time, rows)}: {error}") from None
    estimate, of_track = FilterEstimate(recursion, time, before, row, after, is_prediction, earlier), None
    # Skipped steps must not pass over the check.
    if (far_rows or rows % recursion.stepper.checking_interval == 1 or steps > 1) and not is_prediction:
        far_rows = _far_rows(estimate, far_rows)
        of_track = lost_state_warnings(far_rows)
        far_rows = 0 if of_track else far_rows
    progress = quickly(Progress, (estimate, rows + steps, clock, warnings, far_rows))
    of_step = () if after.state is None else recursion.stepper.warnings(after.state)
    if of_time or of_row or of_step or of_track:
        new = [*filter(None, [of_time]), *of_row, *of_step, *(of_track or ())]
        return progress.with_warnings(new, f"First at {place(time, progress.rows - 1)}: ")
    return progress
