"""The step that a table's times follow, and how many steps lie between each row and the next."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ssfilter.data.time.steps import (
    DAY,
    MONTH_END,
    DaysOfMonth,
    Duration,
    Months,
    Numbers,
    Periods,
    Step,
    WorkingDays,
    decimals_of,
    period_starts,
    time_of_day,
    usual_day,
    wall_clock,
)

# Times that would need more empty rows than this for each real one are irregular, not regular with gaps.
_MOST_EMPTY_ROWS = 10
# With fewer dates than this, it may be chance that none falls on a weekend.
_FEWEST_WORKING_DAYS = 11
# Gaps are about a month, say, only if irregular ones would come so near with less than this probability.
_MOST_CHANCE = 0.01
# How far a gap may be from a whole number of steps: where times are rounded, as printed twelfths of a year
# are; and where visits drift, by up to 9 days in a month.
_ROUNDING, _DRIFT = 0.15, 0.3
# What arithmetic alone can add to a number of steps.
_ARITHMETIC = 1e-6
# Beyond this, a float cannot show whether a number of steps is whole.
_MOST_STEPS = 1e15
# Decimal years are often divided into this many parts.
_PARTS_OF_A_YEAR = (2, 3, 4, 6, 12, 24, 26, 52, 365)


@dataclass(frozen=True)
class Spacing:
    """A step, and how closely times keep to it."""

    step: Step
    #: How far a gap may be from a whole number of steps. At 0, each time must be exactly on a step.
    tolerance: float = 0.0
    #: Whether the times are visits that are only about a step apart.
    drifts: bool = False
    #: Whether a user named the step. Times that keep to no tolerance then count by the step that they are in.
    is_named: bool = False
    #: Whether skipped steps are to become empty rows. If not, the step only labels a forecast.
    fills_gaps: bool = True

    @classmethod
    def named(cls, step: Step) -> Spacing:
        return cls(step, _DRIFT, is_named=True)

    def spans(self, times: pd.Index, is_last: np.ndarray) -> np.ndarray | None:
        """The steps from each time to the next, and 1 for the last of a group. None if they do not fit.

        The times are in order within each group. A named step always fits, but may give a span of 0.
        """
        positions = self.step.positions(times)
        gaps = np.where(is_last, 1.0, np.roll(positions, -1) - positions)
        if not gaps.max() < _MOST_STEPS:
            return None
        spans = gaps.round().astype(np.int64)
        if self.tolerance or times.dtype.kind == "i":
            fits = abs(gaps - spans).max() <= max(self.tolerance, _ARITHMETIC)
        else:
            earlier = np.flatnonzero(~is_last)
            fits = (self.step.after(times[earlier], spans[earlier]) == times[earlier + 1]).all()
        if fits and spans.min() > 0:
            return spans
        if not self.is_named:
            return None
        within = np.floor(positions + _ARITHMETIC).astype(np.int64)
        return np.where(is_last, 1, np.roll(within, -1) - within)


def _common_divisor(numbers: np.ndarray) -> int:
    return max(int(np.gcd.reduce(numbers - numbers.min())), 1)


def _on_working_days(dates: pd.DatetimeIndex) -> bool:
    is_declared = dates.freqstr == "B"
    return bool((dates.day_of_week < 5).all()) and (is_declared or len(dates) >= _FEWEST_WORKING_DAYS)


def _days_of_month(dates: pd.DatetimeIndex) -> Iterator[Step]:
    """The step of dates that are on two or three days of each month, which divide it about evenly."""
    days = np.unique(np.where(dates.is_month_end, MONTH_END, dates.day))
    gaps = np.diff(days, append=days[0] + MONTH_END)
    if days.size in (2, 3) and len(dates) > 2 * days.size and abs(gaps / gaps.mean() - 1).max() < _ROUNDING:
        yield DaysOfMonth(tuple(days.tolist()))


def _exact_date_steps(dates: pd.DatetimeIndex) -> Iterator[Step]:
    """Steps that distinct dates in order may follow exactly. Of two that fit, the first is the likelier."""
    clock = wall_clock(dates)
    if day := usual_day(dates):
        yield Months(_common_divisor((12 * dates.year + dates.month).to_numpy()), day)
    yield from _days_of_month(dates)
    if _on_working_days(dates):
        days = clock.to_numpy().astype("datetime64[D]")
        count = _common_divisor(np.busday_count(days[0], days))
        yield WorkingDays(count) if count % 5 else Duration(count // 5 * 7 * DAY, on_wall_clock=True)
    elapsed = Duration(pd.Timedelta((dates[1:] - dates[:-1]).min()))
    on_clock = Duration(pd.Timedelta((clock[1:] - clock[:-1]).min()), on_wall_clock=True)
    if on_clock.length <= pd.Timedelta(0):  # the clocks went back between two of them
        yield elapsed
    elif on_clock.length % DAY:
        yield from (elapsed, on_clock)
    else:
        yield from (on_clock, elapsed)


def _drifting_date_steps(dates: pd.DatetimeIndex) -> Iterator[Step]:
    yield from (Months(count) for count in (12, 6, 4, 3, 2, 1))
    yield from (Duration(days * DAY, on_wall_clock=True) for days in (14, 7))
    if _on_working_days(dates):
        yield WorkingDays()
    yield Duration(DAY, on_wall_clock=True)


def _mean_step(gaps: np.ndarray) -> float:
    """The length of a step, from gaps that are about whole numbers of the smallest."""
    single = gaps[gaps < 1.5 * gaps.min()].mean()
    return float(gaps.sum() / (gaps / single).round().sum())


def _parts_of_a_year(length: float) -> int | None:
    """Into how many parts a step of about this length divides a year, if it is one of the usual ones."""
    return next((parts for parts in _PARTS_OF_A_YEAR if abs(length * parts - 1) < _ROUNDING / 3), None)


def _rounded_number_steps(numbers: np.ndarray) -> Iterator[Step]:
    """Steps that distinct numbers follow exactly, apart from the rounding of their last decimal."""
    decimals, gaps = decimals_of(numbers), np.diff(numbers)
    length, multiples = _mean_step(gaps), gaps / gaps.min()
    if abs(multiples - multiples.round()).max() < _ARITHMETIC:
        yield Numbers(length, decimals=decimals)
    # Half of the last decimal, and a little more for a number that was rounded twice.
    rounding = 0.0 if decimals is None else 0.6 * 10.0**-decimals
    for parts in _PARTS_OF_A_YEAR:
        for origin in (0.0, 0.5 / parts):  # the start of each part, or its middle
            positions = (numbers - origin) * parts
            is_one_step = abs(gaps.min() * parts - 1) <= _ROUNDING
            if is_one_step and abs(positions - positions.round()).max() <= max(rounding * parts, _ARITHMETIC):
                yield Numbers(1 / parts, origin, decimals)


def _mean_number_step(numbers: np.ndarray, gaps: np.ndarray) -> Step:
    """The step of numbers that are only about evenly spaced, as the first days of months are in a year."""
    decimals, length = decimals_of(numbers), _mean_step(gaps)
    parts = _parts_of_a_year(length)
    if parts is not None and abs((numbers[-1] - numbers[0]) * (parts - 1 / length)) < _DRIFT:
        return Numbers(1 / parts, float(numbers[0]), decimals)
    return Numbers(length, decimals=decimals)


def _exact_spacings(distinct: pd.Index) -> Iterator[Spacing]:
    if isinstance(distinct, pd.DatetimeIndex):
        yield from map(Spacing, _exact_date_steps(distinct))
    elif isinstance(distinct, pd.TimedeltaIndex):
        yield Spacing(Duration(pd.Timedelta((distinct[1:] - distinct[:-1]).min())))
    elif distinct.dtype.kind == "f":
        yield from (Spacing(step, _ROUNDING) for step in _rounded_number_steps(distinct.to_numpy()))
    else:
        yield Spacing(Numbers(_common_divisor(distinct.to_numpy())))


def _approximate_spacings(times: pd.Index, distinct: pd.Index, is_last: np.ndarray) -> Iterator[Spacing]:
    """Those of visits that drift around a step of the calendar, and then that of a clock that is unsteady."""
    if isinstance(distinct, pd.DatetimeIndex):
        yield from (Spacing(step, _DRIFT, drifts=True) for step in _drifting_date_steps(distinct))
    gaps = (times[1:] - times[:-1])[~is_last[:-1]]
    if isinstance(gaps, pd.TimedeltaIndex):
        length = _mean_step(gaps.total_seconds().to_numpy())
        whole = round(length, max(-math.floor(math.log10(length)) + 1, 0))
        step = Duration(pd.Timedelta(seconds=whole))
        if isinstance(distinct, pd.DatetimeIndex) and np.unique(time_of_day(distinct)).size == 1:
            step = Duration(step.length.round("D"), on_wall_clock=True)
        yield Spacing(step, _ROUNDING, drifts=True)
    elif gaps.dtype.kind == "f":
        yield Spacing(_mean_number_step(distinct.to_numpy(), gaps.to_numpy()), _ROUNDING)


def _is_beyond_chance(spacing: Spacing, times: pd.Index, is_last: np.ndarray) -> bool:
    gaps = np.diff(spacing.step.positions(times))[~is_last[:-1]]
    # The step was chosen to fit, which one gap always can.
    return bool((2 * abs(gaps - gaps.round()).max()) ** (gaps.size - 1) < _MOST_CHANCE)


def _is_usual(spans: np.ndarray, is_last: np.ndarray) -> bool:
    """Whether at least half of the gaps are one step."""
    return bool((spans[~is_last] == 1).mean() >= 0.5)


def _period_spacing(periods: pd.PeriodIndex, is_last: np.ndarray) -> Spacing | None:
    starts = period_starts(periods)
    count = _common_divisor(periods.array.asi8)  # type: ignore[attr-defined]
    if periods.freqstr == "B":
        return Spacing(Periods(WorkingDays(count)))
    if (spacing := find_spacing(starts, is_last)) is None:
        # Dates need a gap of one step to show its length, and periods do not.
        first = periods[:1]
        length = (period_starts(first + 1) - period_starts(first))[0] * count / periods.freq.n  # type: ignore[union-attr]
        spacing = Spacing(Duration(length))
        spans = spacing.spans(starts, is_last)
        spacing = None if spans is None else _unless_mostly_empty(spacing, spans)
    return spacing and replace(spacing, step=Periods(spacing.step))


def find_spacing(times: pd.Index, is_last: np.ndarray) -> Spacing | None:
    """The longest step that the times follow, or None if they follow none.

    The times are in order within each group, and `is_last` marks the end of each. An exact step is preferred,
    unless most gaps are several of those: visits on the first Monday of each month are monthly, not weekly.
    """
    distinct = times if is_last.sum() == 1 else times.unique().sort_values()
    if len(distinct) < 2:
        return None
    if isinstance(times, pd.PeriodIndex):
        return _period_spacing(times, is_last)
    best: tuple[Spacing, np.ndarray] | None = None
    for spacing in _exact_spacings(distinct):
        spans = spacing.spans(times, is_last)
        if spans is not None and (best is None or spans.sum() < best[1].sum()):
            best = spacing, spans
            if spans.max() == 1:
                break
    exact = _unless_mostly_empty(*best) if best else None
    names_months = exact is not None and exact.fills_gaps and isinstance(exact.step, Months)
    if is_last.all() or names_months or (best and _is_usual(best[1], is_last)):
        return exact
    for spacing in _approximate_spacings(times, distinct, is_last):
        spans = spacing.spans(times, is_last)
        if spans is not None and _is_usual(spans, is_last) and _is_beyond_chance(spacing, times, is_last):
            return _unless_mostly_empty(spacing, spans)
    return exact


def _unless_mostly_empty(spacing: Spacing, spans: np.ndarray) -> Spacing:
    return replace(spacing, fills_gaps=bool((spans - 1).sum() <= _MOST_EMPTY_ROWS * spans.size))


@dataclass(frozen=True, order=True)
class Regularity:
    """How well times follow a step. Of two readings of the same text, the lesser is the more regular."""

    #: The steps that they skip, which is infinite if they follow no step.
    skipped: float
    drifts: bool
    #: Whether fewer than half of their gaps are one step.
    is_sparse: bool

    @classmethod
    def of(cls, times: pd.Index) -> Regularity:
        distinct = times.unique().sort_values()
        if len(distinct) < 2:
            return cls(0, False, False)
        is_last = np.arange(len(distinct)) == len(distinct) - 1
        spacing = find_spacing(distinct, is_last)
        spans = spacing.spans(distinct, is_last) if spacing else None
        if spacing is None or spans is None:
            return cls(math.inf, True, True)
        return cls(int((spans - 1).sum()), spacing.drifts, not _is_usual(spans, is_last))
