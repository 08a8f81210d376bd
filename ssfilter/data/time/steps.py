"""Steps of time in calendar units. Reading a table, filling its gaps and forecasting all count in these."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ssfilter.data.names import YEAR_NAMES, plain
from ssfilter.errors import InputError

#: As a day of the month, this stands for the last.
MONTH_END = 31
DAY = pd.Timedelta(days=1)
#: Numbers in this range look like years.
EARLIEST_YEAR, LATEST_YEAR = 1700, 2200
#: The name of the step that counts rows, whatever their times.
EACH_ROW = "row"

_A_MONDAY = np.datetime64("1970-01-05")
_MONTHS_IN = {"year": 12, "half year": 6, "quarter": 3, "month": 1}
_DURATIONS = {
    "week": 7 * DAY,
    "day": DAY,
    "hour": pd.Timedelta(hours=1),
    "minute": pd.Timedelta(minutes=1),
    "second": pd.Timedelta(seconds=1),
}
_WORKING_DAY = "working day"
_MOST_DECIMALS = 10


class Step(Protocol):
    """The distance from one row of a model to the next. As text, it is what messages call it."""

    def positions(self, times: Any) -> np.ndarray:
        """The times as numbers of steps. The floor of each numbers the month, day or so on that it is in."""

    def after(self, times: Any, counts: np.ndarray) -> pd.Index:
        """Each time, moved on by its count of steps."""


def wall_clock(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The dates as a local clock shows them. On that, a day has 24 hours even when the clocks change."""
    return dates.tz_localize(None)


def _from_wall_clock(clock: Any, like: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Undo `wall_clock`. An hour that comes twice is the first, and one that is left out moves forward."""
    dates = pd.DatetimeIndex(clock).as_unit(like.unit)
    if like.tz is None:
        return dates
    return dates.tz_localize(like.tz, ambiguous=np.ones(len(dates), dtype=bool), nonexistent="shift_forward")


def time_of_day(dates: pd.DatetimeIndex) -> np.ndarray:
    clock = wall_clock(dates).to_numpy()
    return clock - clock.astype("datetime64[D]")


def _months(dates: pd.DatetimeIndex) -> np.ndarray:
    return wall_clock(dates).to_numpy().astype("datetime64[M]")


def day_of_month(months: np.ndarray, days: Any) -> np.ndarray:
    """The date of that day in each month, or of its last day if the month is too short."""
    return np.minimum(months.astype("datetime64[D]") + (days - 1), (months + 1).astype("datetime64[D]") - 1)


def _counted(count: float, unit: str) -> str:
    return f"one {unit}" if count == 1 else f"{count:g} {unit}s"


@dataclass(frozen=True)
class Months:
    """A number of calendar months, such as 3 for a quarter."""

    count: int
    #: The day of the month that every date is on, as far as the month's length allows. None if there is none.
    day: int | None = None

    def positions(self, times: pd.DatetimeIndex) -> np.ndarray:
        months = _months(times)
        share_of_month = (wall_clock(times).to_numpy() - months) / DAY / times.days_in_month.to_numpy()
        return (months.astype(np.int64) + share_of_month) / self.count

    def after(self, times: pd.DatetimeIndex, counts: np.ndarray) -> pd.Index:
        days = day_of_month(_months(times) + self.count * counts, self.day or times.day.to_numpy())
        return _from_wall_clock(days + time_of_day(times), times)

    def __str__(self) -> str:
        return _counted(self.count // 12, "year") if self.count % 12 == 0 else _counted(self.count, "month")


def usual_day(dates: pd.DatetimeIndex) -> int | None:
    """The `day` of `Months` for these dates."""
    day = MONTH_END if dates.is_month_end.all() else int(dates.day.max())
    return day if (dates.day == np.minimum(day, dates.days_in_month)).all() else None


@dataclass(frozen=True)
class DaysOfMonth:
    """From one of these days of each month to the next, as from the 1st to the 15th and on to the 1st."""

    days: tuple[int, ...]

    def positions(self, times: pd.DatetimeIndex) -> np.ndarray:
        count = len(self.days)
        days = np.where(times.is_month_end, MONTH_END, times.day)
        around = [self.days[-1] - MONTH_END, *self.days, self.days[0] + MONTH_END]
        return count * _months(times).astype(np.int64) + np.interp(days, around, np.arange(-1, count + 1))

    def after(self, times: pd.DatetimeIndex, counts: np.ndarray) -> pd.Index:
        months, turns = np.divmod(self.positions(times).round().astype(np.int64) + counts, len(self.days))
        days = day_of_month(months.astype("datetime64[M]"), np.array(self.days)[turns])
        return _from_wall_clock(days + time_of_day(times), times)

    def __str__(self) -> str:
        return f"1/{len(self.days)} month"


@dataclass(frozen=True)
class WorkingDays:
    """A number of days from Monday to Friday."""

    count: int = 1

    def positions(self, times: pd.DatetimeIndex) -> np.ndarray:
        days = wall_clock(times).to_numpy().astype("datetime64[D]")
        # A weekend lies between Friday and Monday, and so on no step.
        share_of_day = np.where(np.is_busday(days), time_of_day(times) / DAY, -0.5)
        return (np.busday_count(_A_MONDAY, days) + share_of_day) / self.count

    def after(self, times: pd.DatetimeIndex, counts: np.ndarray) -> pd.Index:
        days = wall_clock(times).to_numpy().astype("datetime64[D]")
        later = np.busday_offset(days, self.count * counts, roll="backward")
        return _from_wall_clock(later + time_of_day(times), times)

    def __str__(self) -> str:
        return _counted(self.count, _WORKING_DAY)


@dataclass(frozen=True)
class Duration:
    """A fixed length of time, between dates or between durations."""

    length: pd.Timedelta
    #: Whether it is measured on the `wall_clock`, as days and weeks are.
    on_wall_clock: bool = False

    def positions(self, times: Any) -> np.ndarray:
        if isinstance(times, pd.DatetimeIndex):
            times = wall_clock(times) if self.on_wall_clock or times.tz is None else times.tz_convert(None)
            first_day = times.min().normalize()
            times -= first_day - first_day.weekday() * DAY  # weeks begin on Mondays
        start = times.min() - times.min() % self.length
        return ((times - start) / self.length).to_numpy()

    def after(self, times: Any, counts: np.ndarray) -> pd.Index:
        elapsed = counts * self.length.to_timedelta64()
        if isinstance(times, pd.DatetimeIndex) and self.on_wall_clock:
            later = wall_clock(times) + elapsed
            return later if times.tz is None else _from_wall_clock(later, times)
        return times + elapsed

    def __str__(self) -> str:
        whole = (unit for unit, length in _DURATIONS.items() if not self.length % length)
        unit = next(whole, "second")
        return _counted(self.length / _DURATIONS[unit], unit)


@dataclass(frozen=True)
class Numbers:
    """A fixed difference between times that are numbers."""

    length: int | float
    #: If the times are rounded, as decimal months are: one exact time, and the decimals that they keep.
    origin: float | None = None
    decimals: int | None = None

    def positions(self, times: pd.Index) -> np.ndarray:
        numbers = times.to_numpy()
        least = numbers.min()
        # Subtracting first keeps the last digits of large numbers.
        return (numbers - least + least % self.length) / self.length

    def after(self, times: pd.Index, counts: np.ndarray) -> pd.Index:
        numbers = times.to_numpy()
        if self.origin is not None:
            numbers = self.origin + ((numbers - self.origin) / self.length).round() * self.length
        later = numbers + counts * self.length
        return pd.Index(later if self.decimals is None else later.round(self.decimals))

    def __str__(self) -> str:
        return f"{self.length:g}"


def decimals_of(numbers: np.ndarray) -> int | None:
    """The fewest decimals that write all these numbers, or None if that is very many."""
    return next((n for n in range(_MOST_DECIMALS + 1) if (numbers.round(n) == numbers).all()), None)


def period_starts(periods: pd.PeriodIndex) -> pd.DatetimeIndex:
    if periods.freqstr.endswith(("ms", "us", "ns")):
        return periods.to_timestamp()
    # Counted in seconds, a date can be in any century.
    return pd.DatetimeIndex(periods.asfreq("s", "S").array.asi8.astype("datetime64[s]"))  # type: ignore[attr-defined]


def as_periods(dates: pd.Index, like: pd.PeriodIndex) -> pd.PeriodIndex:
    """The periods that these dates are in."""
    return pd.PeriodIndex(wall_clock(pd.DatetimeIndex(dates)), dtype=like.dtype)


@dataclass(frozen=True)
class Periods:
    """For a `PeriodIndex`: the step between the dates at which its periods start."""

    step: Step

    def positions(self, times: pd.PeriodIndex) -> np.ndarray:
        return self.step.positions(period_starts(times))

    def after(self, times: pd.PeriodIndex, counts: np.ndarray) -> pd.Index:
        return as_periods(self.step.after(period_starts(times), counts), like=times)

    def __str__(self) -> str:
        return str(self.step)


def _amount_and_unit(setting: object) -> tuple[Fraction, str]:
    """The parts of a step such as "month", "2 weeks", 5 or "1/12". The unit of a plain number is empty."""
    text = re.sub(r"(?<=[a-z])[-_ ]+", " ", str(setting).strip().lower())
    found = re.fullmatch(r"(\d+/[1-9]\d*|\d*\.?\d+(?:e-?\d\d?)?)?\s*([a-z ]*?)s?", text)
    units = [*_MONTHS_IN, *_DURATIONS, _WORKING_DAY]
    if found and (found[2] in units if found[2] else found[1] == text):
        amount, unit = Fraction(found[1] or 1), found[2]
        is_whole = amount.denominator == 1 or not unit or unit in _DURATIONS
        if is_whole and 0 < amount < 10 ** (4 if unit else 18):
            return amount, unit
    raise InputError(
        f"The time step must be a positive number, {EACH_ROW}, or a unit with an optional count, as in "
        f"'2 weeks'; and is {setting!r}. The units are {', '.join(units)}."
    )


def _step_of_numbers(setting: object, times: pd.Index) -> Numbers:
    (amount, unit), numbers, name = _amount_and_unit(setting), times.to_numpy(), plain(times.name)
    are_years = name in YEAR_NAMES or (numbers.min() >= EARLIEST_YEAR and numbers.max() <= LATEST_YEAR)
    if unit in _MONTHS_IN and (name in _MONTHS_IN or are_years):
        amount *= Fraction(_MONTHS_IN[unit], 12 if are_years else _MONTHS_IN[name])
    elif unit and unit != name:
        raise InputError(
            f"The times are numbers, such as {numbers[0]:g}, so the time step must be one too, and is "
            f"{setting!r}. If they are dates, give their format."
        )
    if amount.denominator == 1:
        return Numbers(int(amount))
    return Numbers(float(amount), decimals=decimals_of(np.append(numbers, float(amount))))


def named_step(setting: object, times: pd.Index) -> Step:
    """The step that a user gave for these times: "month", "2 weeks", "working day", or a number."""
    if isinstance(times, pd.PeriodIndex):
        return Periods(named_step(setting, period_starts(times)))
    if times.dtype.kind in "iuf":
        return _step_of_numbers(setting, times)
    amount, unit = _amount_and_unit(setting)
    if unit in _DURATIONS:
        length = _DURATIONS[unit].as_unit("us") * float(amount)
        if length:
            return Duration(length, on_wall_clock=not length % DAY)
    elif isinstance(times, pd.DatetimeIndex) and unit in _MONTHS_IN:
        return Months(int(amount) * _MONTHS_IN[unit], usual_day(times))
    elif isinstance(times, pd.DatetimeIndex) and unit:
        return WorkingDays(int(amount))
    raise InputError(
        f"The times, such as {times[0]}, cannot have a step of {setting!r}. Give one such as '2 days'."
    )


def fitting_step(times: pd.Index) -> str | float:
    """For a message to suggest: a round step that is short enough for no two of these times to share one."""
    distinct = (period_starts(times) if isinstance(times, pd.PeriodIndex) else times).unique().sort_values()
    are_numbers = distinct.dtype.kind in "iuf"
    if len(distinct) < 2:
        return 1 if are_numbers else "day"
    least = (distinct[1:] - distinct[:-1]).min()
    if isinstance(least, pd.Timedelta):
        fitting = (unit for unit in ("day", "hour", "minute", "second") if _DURATIONS[unit] <= least)
        return next(fitting, f"{least.total_seconds():f} seconds")
    exponent = min(math.floor(math.log10(least)), 0)
    return 10**exponent
