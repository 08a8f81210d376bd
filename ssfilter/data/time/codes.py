"""Numbers that are a code for a time and not a measure of it: 200112, 2001.12, 20014, 0815, or 99 then 00.

Read as plain numbers, these would jump at the end of each year or hour, and seem to skip many steps there.
"""

from collections.abc import Hashable, Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssfilter.data.names import YEAR_NAMES, plain
from ssfilter.data.time.formats import count_matches, digits_of, full_years, read_dates
from ssfilter.data.time.spacing import Regularity
from ssfilter.data.time.steps import DAY, EARLIEST_YEAR, LATEST_YEAR

#: The format of the days that a spreadsheet counts from the end of 1899.
SERIAL_DAYS = "serial"

# Whole numbers that all spell a date in one of these formats are dates, however they are spaced.
_CERTAIN_FORMATS = ("%Y%m%d", "%Y%m")
# Numbers are read in one of these only if that makes them more regular.
_LIKELY_FORMATS = (
    *("%Y%m", "%Y%q", "%Y%h", "%Y%V", "%Y%j", "%d%m%Y", "%m%d%Y", "%m%Y"),
    *("%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S"),
)
_LIKELY_DECIMAL_FORMATS = ("%Y.%m", "%Y.%q", "%Y.%h", "%Y.%V", "%Y.%j", "%m.%Y")
# Many plain numbers fit these, so they must also take one step across a jump, as from 0845 to 0900.
_POSSIBLE_FORMATS = ("%y%m", "%y%m%d", "%d%m%y", "%m%d%y", "%H%M", "%H%M%S")
# Counts that start again: months, hours, days of a month, weeks, minutes, years, and days of a year.
_CYCLES = (12, 24, 28, 29, 30, 31, 52, 53, 60, 100, 365, 366)
# Spreadsheets' days from 1927 to 2064.
_FIRST_SERIAL_DAY, _LAST_SERIAL_DAY = 10_000, 60_000
_SAMPLE_SIZE = 50


class Evidence(Enum):
    """How sure it is that numbers are a code. If that is only possible, they are read as they stand."""

    CERTAIN = auto()
    LIKELY = auto()
    POSSIBLE = auto()


class Decoded(NamedTuple):
    times: pd.Index
    #: None if the numbers only ran on past the end of a cycle.
    form: str | None
    evidence: Evidence = Evidence.LIKELY


def as_texts(numbers: np.ndarray, form: str) -> list[str]:
    """Numbers as they were written in this format, before their leading or trailing zeros were lost."""
    widths = digits_of(form)
    if form.count(".") == 1 and len(widths) == 2:
        texts = [f"{x:0{sum(widths) + 1}.{widths[1]}f}" for x in numbers.tolist()]
        return [text if float(text) == x else str(x) for text, x in zip(texts, numbers.tolist(), strict=True)]
    width = 0 if form.startswith("%Y") else sum(widths)
    return [f"{int(x):0{width}d}" if x % 1 == 0 else str(x) for x in numbers.tolist()]


def are_serial_days(numbers: np.ndarray) -> np.ndarray:
    """Whether each is within the calendar of a spreadsheet."""
    return (numbers >= 0) & (numbers < 3e6)


def from_serial_days(numbers: np.ndarray) -> pd.DatetimeIndex:
    seconds = (numbers * DAY.total_seconds()).round().astype("timedelta64[s]")
    return pd.DatetimeIndex(np.datetime64("1899-12-30", "us") + seconds)


def _decode(numbers: np.ndarray, written: list[str] | None, form: str) -> pd.Index | None:
    """The distinct times that all these numbers give in this format, or None if they do not."""
    if not count_matches(written[:1] if written else as_texts(numbers[:1], form), form):
        return None
    for rows in (slice(0, None, -(-len(numbers) // _SAMPLE_SIZE)), slice(None)):
        texts = written[rows] if written else as_texts(numbers[rows], form)
        values = read_dates(texts, form).values
        if np.isnat(values).any():
            return None
    times = pd.Index(values)
    if isinstance(times, pd.DatetimeIndex) and not (
        times.year.min() >= EARLIEST_YEAR and times.year.max() < LATEST_YEAR
    ):
        return None
    if isinstance(times, pd.TimedeltaIndex) and times.max() > DAY:
        return None
    return times if times.is_unique else None


def _jumps_of_one_step(numbers: np.ndarray, times: pd.Index) -> int:
    """How many neighbours are as close as any in time, though as numbers they are much further apart."""
    order = times.argsort()
    number_gaps, time_gaps = abs(np.diff(numbers[order])), np.diff(times[order].to_numpy())
    of_one_step = number_gaps[time_gaps / time_gaps.min() < 1.5]
    return int((of_one_step > 1.5 * of_one_step.min()).sum())


def continued(numbers: np.ndarray, cycles: tuple[int, ...]) -> np.ndarray | None:
    """Numbers that rise to the end of a cycle and start again, with the cycle added from there. Or None."""
    gaps = np.diff(numbers)
    drops = np.flatnonzero(gaps < 0)
    if drops.size != 1 or gaps.size < 2 or numbers[-1] >= numbers[0] or numbers.min() < 0:
        return None
    usual_gap = np.median(gaps[gaps > 0])
    if numbers[0] - numbers[-1] <= usual_gap:  # they are a whole cycle, or two blocks in the wrong order
        return None
    for cycle in cycles:
        if numbers.max() <= cycle and gaps[drops[0]] + cycle == usual_gap:
            return numbers + cycle * (np.arange(len(numbers)) > drops[0])
    return None


def is_in_order(times: pd.Index) -> bool:
    """Whether the times rise throughout, or fall throughout."""
    return times.is_monotonic_increasing or times.is_monotonic_decreasing


def _years_across_a_century(numbers: np.ndarray) -> np.ndarray | None:
    """Years of two digits as full years, if they pass from 99 to 00; and otherwise None."""
    if numbers.min() < 0 or numbers.max() > 99:
        return None
    years = full_years(numbers.astype(float)).astype(np.int64)
    if np.ptp(years) == np.ptp(numbers):
        return None
    # Years that count from the start of a study may have a long gap too, but are in order as they stand.
    if np.ptp(years) < 1.5 * len(years) < np.ptp(numbers) or is_in_order(pd.Index(years)):
        return years
    return years if np.ptp(numbers) == 99 and not is_in_order(pd.Index(numbers)) else None


def _decodings(numbers: np.ndarray, written: list[str] | None, name: Hashable) -> Iterator[Decoded]:
    is_whole = numbers.dtype.kind == "i"
    for form in _LIKELY_FORMATS if is_whole else _LIKELY_DECIMAL_FORMATS:
        # The text 2001.1 is January if October is 2001.10, and October if it was saved as a number.
        for texts in (None,) if is_whole or not written else (written, None):
            if (times := _decode(numbers, texts, form)) is not None:
                yield Decoded(times, form)
    if "date" in plain(name) and numbers.min() >= _FIRST_SERIAL_DAY and numbers.max() <= _LAST_SERIAL_DAY:
        yield Decoded(from_serial_days(numbers), SERIAL_DAYS)
    if not is_whole:
        return
    # From 1959 to 2000 is one step on a clock.
    are_years = numbers.min() >= EARLIEST_YEAR and numbers.max() <= LATEST_YEAR
    if are_years and (plain(name) in YEAR_NAMES or np.diff(np.sort(numbers)).min() < 5):
        return
    has_leading_zero = any(text.startswith("0") and len(text) > 2 for text in written or ())
    for form in _POSSIBLE_FORMATS:
        if (times := _decode(numbers, None, form)) is not None and (
            jumps := _jumps_of_one_step(numbers, times)
        ):
            # One jump may be a gap in plain numbers, unless they are too long to be counts of steps.
            is_likely = jumps > 1 or has_leading_zero or len(digits_of(form)) > 2
            yield Decoded(times, form, Evidence.LIKELY if is_likely else Evidence.POSSIBLE)


def decode(numbers: np.ndarray, written: list[str] | None, name: Hashable, may_cycle: bool) -> Decoded | None:
    """The times that these numbers are a code for, or None if they are best read as they are.

    The numbers are in the order of the table. They are distinct as `written`, if they came as text. With
    `may_cycle`, a number that is below the one before it may have started a new cycle.
    """
    is_whole = numbers.dtype.kind == "i"
    for form in _CERTAIN_FORMATS:
        is_padded = is_whole and numbers.min() >= 10 ** (sum(digits_of(form)) - 1)
        if is_padded and (times := _decode(numbers, None, form)) is not None:
            return Decoded(times, form, Evidence.CERTAIN)
    if len(numbers) < 3 or (is_whole and np.ptp(numbers) < len(numbers)):  # they are consecutive
        return None
    if is_whole and plain(name) in YEAR_NAMES and (years := _years_across_a_century(numbers)) is not None:
        return Decoded(pd.Index(years), "%y")
    if is_whole and may_cycle and (later := continued(numbers, _CYCLES)) is not None:
        return Decoded(pd.Index(later), None)
    as_numbers = pd.Index(numbers)
    best, fewest = None, Regularity.of(as_numbers).skipped if as_numbers.is_unique else np.inf
    if fewest == 0:
        return None
    for decoded in _decodings(numbers, written, name):
        regularity = Regularity.of(decoded.times)
        if regularity.skipped < fewest and not (regularity.is_sparse or regularity.drifts):
            best, fewest = decoded, regularity.skipped
    return best
