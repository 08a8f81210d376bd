"""The times of rows that arrive one at a time, and the steps that lie between them."""

import datetime
import math
import numbers
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssfilter.data.time.spacing import Spacing, find_spacing
from ssfilter.data.time.steps import DAY, EACH_ROW, Duration, Numbers, named_step
from ssfilter.engines.online.stepper import quickly
from ssfilter.errors import InputError
from ssfilter.limits import check_rows
from ssfilter.results.coded_warnings import Code, CodedWarning

#: A number, a Timestamp, a Timedelta or a Period.
Time = Any

_IS_LAST = np.array([False, True])


def as_time(value: Any) -> Time:
    """A user's time, checked. Text must be a number or an ISO date, since one date shows no format."""
    time: Any = None
    if type(value) is int:
        return value
    if isinstance(value, str):
        for convert in (int, float, datetime.datetime.fromisoformat):
            try:
                return as_time(convert(value.strip()))
            except ValueError:
                continue
    elif isinstance(value, datetime.timedelta | np.timedelta64):
        time = pd.Timedelta(value)
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        time = int(value) if isinstance(value, numbers.Integral) else float(value)
        time = time if math.isfinite(time) else None
    elif isinstance(value, datetime.date | np.datetime64):
        time = pd.Timestamp(value)
    elif isinstance(value, pd.Period):
        time = value
    if time is None or time is pd.NaT:
        raise InputError(f"The time must be a number, a date or a duration, and is {value!r}.")
    return time


def is_date(label: Any) -> bool:
    """Whether a row's label can only be a time."""
    return isinstance(label, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64 | pd.Period)


def time_text(time: Time) -> str:
    return str(time).removesuffix(" 00:00:00")


def elapsed_between(earlier: Time, later: Time) -> float:
    """In the times' own units, or days for dates."""
    if type(earlier) is type(later) is float and later >= earlier:  # the usual case, and a quick one
        return later - earlier
    if isinstance(earlier, pd.Period) and isinstance(later, pd.Period):
        earlier, later = earlier.to_timestamp(), later.to_timestamp()
    try:
        if isinstance(earlier, pd.Timestamp) != isinstance(later, pd.Timestamp):
            raise TypeError
        gap = later - earlier
        elapsed = gap / DAY if isinstance(gap, pd.Timedelta) else float(gap)
    except TypeError:
        raise InputError(
            f"The time {later!r} is not of the same kind as the last one, {earlier!r}."
        ) from None
    if elapsed < 0:
        raise InputError(
            f"The time {time_text(later)} is before the last one, {time_text(earlier)}. A filter only goes "
            "forward; to begin again, make a new one from the model and its parameters."
        )
    return elapsed


class Clock(NamedTuple):
    """The last row's time, and the step between rows."""

    time: Time = None
    #: Unless the user names it, the step is that between the first two times.
    spacing: Spacing | None = None
    #: What the user named, until there is a time to read that by; or `EACH_ROW`, if no step is ever skipped.
    named: Any = None

    def at(self, time: Time) -> "Clock":
        if self.named in (None, EACH_ROW) or time is None:
            return quickly(Clock, (time, self.spacing, self.named))
        return Clock(time, Spacing.named(named_step(self.named, pd.Index([time], name="time"))))

    def later(self, steps: int) -> list[Time]:
        """The times of the next steps, or None for each if they are not known."""
        if self.time is None or self.spacing is None:
            return [None] * steps
        step = self.spacing.step
        if isinstance(step, Numbers) and isinstance(step.length, int):  # the usual case, and a quick one
            return [self.time + k * step.length for k in range(1, steps + 1)]
        times = step.after(pd.Index([self.time] * steps), np.arange(1, steps + 1))
        return list(map(as_time, times))

    def _is_one_step(self, time: Time) -> bool:
        """A quick test for the usual case. It may be false even so."""
        step = self.spacing and self.spacing.step
        if isinstance(step, Numbers):
            return abs((time - self.time) / step.length - 1) < 1e-6
        return isinstance(step, Duration) and time - self.time == step.length

    def steps_to(self, time: Time) -> tuple["Clock", int, CodedWarning | None]:
        """The clock at a time, the steps to it, and a warning if that is not simply one."""
        if self.time is None or time is None:
            return self.at(time), 1, None
        if not elapsed_between(self.time, time):
            return self, 0, None
        if self.named == EACH_ROW or self._is_one_step(time):
            return self.at(time), 1, None
        times = pd.Index([self.time, time])
        if self.spacing is None:
            spacing = find_spacing(times, _IS_LAST) or Spacing(Numbers(time - self.time))
            # Rounded times, such as twelfths of a year, keep to the step only roughly.
            is_rounded = times.dtype.kind == "f"
            return Clock(time, replace(spacing, tolerance=0.15) if is_rounded else spacing), 1, None
        spans = self.spacing.spans(times, _IS_LAST)
        if spans is None:
            return Clock(time, None, EACH_ROW), 1, self.uneven_warning()
        if spans[0] <= 1:
            return self.at(time), int(spans[0]), None
        check_rows(int(spans[0]), f"With a step of {self.spacing.step}, the gap before this time has")
        text = (
            f"With a step of {self.spacing.step}, {spans[0] - 1} step(s) were skipped. They count as missing "
            "values. If the rows keep to another step, such as 'working day', give that as time_step."
        )
        return self.at(time), int(spans[0]), CodedWarning(Code.SKIPPED_STEPS, text)

    def uneven_warning(self) -> CodedWarning:
        assert self.spacing is not None
        text = (
            f"The times are not a whole number of steps of {self.spacing.step} apart, so each row counts as "
            f"one step. Unless the model allows for that, give the filter a time_step; {EACH_ROW!r} accepts "
            "the rows."
        )
        return CodedWarning(Code.UNEVEN_STEPS, text)
