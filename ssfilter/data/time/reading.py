"""What the values of a time column mean: numbers, dates or mere labels."""

import datetime
import re
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssfilter.data.time import codes
from ssfilter.data.time.formats import TIME_OF_DAY, USUAL_FORMATS, Dates, count_matches, read_dates
from ssfilter.data.time.settings import PLAIN_NUMBERS, how_to_give
from ssfilter.data.time.spacing import Regularity
from ssfilter.data.time.steps import DAY, LATEST_YEAR
from ssfilter.errors import InputError
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.results.json_values import to_json

#: From a row's position to what an error message calls that row, such as "counts.csv, line 4".
RowPlace = Callable[[int], str]

# Formats are first tried on this many of the texts.
_SAMPLE_SIZE = 50
# Days without a year, which look like months with one: Jan-15. They are tried with a leap year after them.
_YEARLESS_FORMATS = ("%b %d %Y", "%d %b %Y", "%d/%m/%Y", "%m/%d/%Y")
# Labels such as 1-13 that are no dates at all may mostly fit these.
_VAGUE_FORMATS = ("%m/%y", "%y-%m", "%Y-%q", "%q/%Y", "%Y-%h")
# Weeks are numbered in many ways, so one that does not fit is a doubt and no error.
_WEEK_CODE = re.compile("%[VWU]")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
_ISO_START = re.compile(r"\d{4}\W?\d\d\W?\d\d")
_NO_YEAR = "seem to lack their year"
# pandas writes a week as its first and last day.
_END_OF_WEEK = re.compile(r"(?<=^\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$")


class Reading(NamedTuple):
    """The values of a time column, and how they were understood."""

    times: pd.Index
    #: The format that reads more of the same kind, if they were read by one.
    form: str | None = None
    warnings: tuple[CodedWarning, ...] = ()


class _Unreadable(Exception):
    """One of the distinct values is not what most of them are."""

    def __init__(self, is_readable: np.ndarray, expected: str) -> None:
        self.is_readable, self.expected = is_readable, expected


def has_order(times: pd.Index) -> bool:
    """Whether these are numbers, dates, periods or durations, which can be sorted, and not mere labels."""
    return times.dtype.kind in "iufMm" or isinstance(times, pd.PeriodIndex)


def goes_back(times: pd.Index, groups: np.ndarray | None) -> np.ndarray:
    """Whether each row's time is before that of the row above it, in its group if there are groups."""
    ranks = pd.Series(pd.factorize(times, sort=True)[0])
    return ((ranks if groups is None else ranks.groupby(groups)).diff() < 0).to_numpy()


def _assumed(name: Hashable, form: str, example: object, time: object, other: str | None) -> CodedWarning:
    """`other` is the likeliest format after this one, or None if that would lack the year."""
    advice = (
        f"give another, such as {how_to_give('time_format', other)}" if other else "write them as 2024-01-31"
    )
    text = (
        f"The times in {name!r} were read in the format {form!r}, so that {example} is {to_json(time)}. "
        f"If that is wrong, {advice}."
    )
    return CodedWarning(Code.READING_ASSUMED, text)


def _as_labels(labels: pd.Index, doubt: str, form: str | None = None) -> Reading:
    advice = f", or give their format, such as {how_to_give('time_format', form)}" if form else ""
    text = (
        f"The times, such as {labels[0]!r}, {doubt}, so each row in turn is one step. "
        f"Write them as 2024-01-31{advice}."
    )
    return Reading(labels, warnings=(CodedWarning(Code.UNCLEAR_TIME, text),))


def _as_index(dates: Dates) -> pd.Index:
    """Dates in the zone that they were written in.

    Offsets that change do not say which zone that is. The dates are then as the clock showed them, if that
    makes them more regular, as it does for days; and otherwise in UTC.
    """
    clock = pd.Index(dates.values)
    if np.isnan(dates.offsets).all() or not isinstance(clock, pd.DatetimeIndex):
        return clock
    offsets = pd.to_timedelta(np.nan_to_num(dates.offsets), unit="min").as_unit("us")
    universal = (clock - offsets).tz_localize("UTC")
    if offsets.nunique() == 1:
        return universal.tz_convert(datetime.timezone(offsets[0].to_pytimedelta()))
    return clock if clock.is_unique and Regularity.of(clock) < Regularity.of(universal) else universal


class _Candidate(NamedTuple):
    """One way to read all the texts as dates."""

    form: str
    times: pd.Index
    has_year: bool = True

    def rank(self) -> tuple[bool, float, bool, bool, float]:
        """The least is the likeliest.

        Between equals: months that begin on their first day, then a year at the end, then days before months.
        """
        times = pd.DatetimeIndex(self.times)
        skipped = Regularity.of(times).skipped
        is_rare = self.form.startswith("%y") or not self.has_year
        span = (times.max() - times.min()) / DAY if "%d" in self.form else 0.0
        return not codes.is_in_order(times), skipped, not (times.day == 1).all(), is_rare, span


def _sample(texts: list[str]) -> list[str]:
    return texts[:: -(-len(texts) // _SAMPLE_SIZE)]


def _candidates(texts: list[str]) -> list[_Candidate]:
    """Each distinct way to read all the texts. If there is none, but one reads most, raise `_Unreadable`."""
    sample = _sample(texts)
    candidates: list[_Candidate] = []
    most_readable = np.zeros(len(texts), dtype=bool)
    for form in (*USUAL_FORMATS, TIME_OF_DAY):
        if 2 * count_matches(sample, form) <= len(sample):
            continue
        dates = read_dates(texts, form)
        is_readable, is_weeks = ~np.isnat(dates.values), bool(_WEEK_CODE.search(form))
        if is_readable.all():
            times = _as_index(dates)
            fits = times.is_unique or not is_weeks
            if fits and not any(times.equals(other.times) for other in candidates):
                candidates.append(_Candidate(form, times))
        elif is_readable.sum() > most_readable.sum() and not (is_weeks or form in _VAGUE_FORMATS):
            most_readable = is_readable
    for form in _YEARLESS_FORMATS:
        if count_matches([f"{text} 2000" for text in sample], form) == len(sample):
            values = read_dates([f"{text} 2000" for text in texts], form).values
            if not np.isnat(values).any():
                candidates.append(_Candidate(form, pd.Index(values), has_year=False))
    if not candidates and most_readable.mean() > 0.5:
        raise _Unreadable(most_readable, "a date")
    return candidates


def _choose(candidates: list[_Candidate], labels: pd.Index) -> Reading:
    """Of several ways to read dates, the one that puts them in order with the fewest steps skipped."""
    ranks = [candidate.rank() for candidate in candidates]
    first, second = sorted(range(len(candidates)), key=ranks.__getitem__)[:2]
    best, rival = candidates[first], candidates[second]
    if not best.has_year:
        return _as_labels(labels, _NO_YEAR)
    is_only_one_in_order = ranks[first][0] < ranks[second][0]
    # With no day above 12, dates that are read wrongly may well seem to drift around the start of a month.
    regularity = Regularity.of(best.times)
    is_regular = not (regularity.is_sparse or regularity.drifts)
    may_lack_year = any(
        not x.has_year and rank[:2] == ranks[first][:2] for x, rank in zip(candidates, ranks, strict=True)
    )
    is_usual = first == 0 and "%d" not in best.form and not may_lack_year
    if is_regular and (is_usual or is_only_one_in_order):
        return Reading(best.times, best.form)
    if is_regular or (is_only_one_in_order and len(labels) > 3) or is_usual:
        differs = int((best.times != rival.times).argmax())
        other = rival.form if rival.has_year else None
        warning = _assumed(labels.name, best.form, labels[differs], best.times[differs], other)
        return Reading(best.times, best.form, (warning,))
    return _as_labels(labels, f"can be read as {best.form!r} and as {rival.form!r}", best.form)


def _from_text(labels: pd.Index, texts: list[str]) -> Reading:
    if all(map(_ISO_DATE.fullmatch, _sample(texts))) and all(map(_ISO_DATE.fullmatch, texts)):
        dates = pd.to_datetime(texts, format="ISO8601", errors="coerce")  # the quick way, for the usual case
        if not dates.hasnans:
            return Reading(dates)
    candidates = _candidates([_END_OF_WEEK.sub("", text) for text in texts])
    if len(candidates) > 1:
        return _choose(candidates, labels)
    if not candidates and all(map(_ISO_START.match, texts)):  # pandas knows the rarer forms of ISO 8601
        has_zone = any(re.search(r"[T ].*[-+Z]", text) for text in texts)
        dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=has_zone)
        if not dates.hasnans:
            return Reading(dates)
    if not candidates:
        return _as_labels(labels, "are not clear dates", "%d/%m/%Y")
    form, times, has_year = candidates[0]
    return Reading(times, form) if has_year else _as_labels(labels, _NO_YEAR)


def _as_whole_if_possible(numbers: np.ndarray) -> np.ndarray:
    is_whole = numbers.dtype.kind in "iu" or ((numbers % 1 == 0).all() and abs(numbers).max() < 2**53)
    return numbers.astype(np.int64 if is_whole else float)


def _from_numbers(numbers: np.ndarray, written: list[str] | None, name: Hashable, may_cycle: bool) -> Reading:
    decoded = codes.decode(numbers, written, name, may_cycle)
    if decoded is None:
        return Reading(pd.Index(numbers))
    times, form, evidence = decoded
    if evidence is codes.Evidence.CERTAIN:
        return Reading(times, form)
    if evidence is codes.Evidence.POSSIBLE:
        text = (
            f"The times in {name!r} were read as plain numbers, but would skip fewer steps as a code. "
            f"If they are one, give {how_to_give('time_format', form)}."
        )
        return Reading(pd.Index(numbers), warnings=(CodedWarning(Code.READING_ASSUMED, text),))
    if form is None:
        drop = int(np.diff(numbers).argmin()) + 1
        text = (
            f"The times in {name!r} go back from {numbers[drop - 1]} to {numbers[drop]}, which was taken to "
            f"follow on, as {times[drop]}. To sort the rows instead, give "
            f"{how_to_give('time_format', PLAIN_NUMBERS)}."
        )
        return Reading(times, warnings=(CodedWarning(Code.READING_ASSUMED, text),))
    example = written[-1] if written else f"{numbers[-1]}"
    return Reading(times, form, (_assumed(name, form, example, times[-1], PLAIN_NUMBERS),))


def _in_format(form: str, numbers: np.ndarray, written: list[str] | None) -> Reading:
    """Times in the format that a user gave. `numbers` is NaN where the text is no number."""
    is_number = np.isfinite(numbers)
    if form in (PLAIN_NUMBERS, codes.SERIAL_DAYS):
        if not is_number.all():
            raise _Unreadable(is_number, "a number")
        if form == PLAIN_NUMBERS:
            return Reading(pd.Index(_as_whole_if_possible(numbers)), form)
        if not (are_days := codes.are_serial_days(numbers)).all():
            raise _Unreadable(are_days, "a day as spreadsheets count them")
        return Reading(codes.from_serial_days(numbers), form)
    is_whole = is_number.all() and (numbers % 1 == 0).all()
    dates = read_dates(codes.as_texts(numbers, form) if is_whole or not written else written, form)
    if np.isnat(dates.values).any():
        raise _Unreadable(~np.isnat(dates.values), f"a time in the format {form!r}")
    times = _as_index(dates)
    if form in ("%Y", "%y"):
        times = pd.DatetimeIndex(times).year.astype(np.int64)
    return Reading(times, form)


def _seasons_as_years(texts: list[str]) -> list[str]:
    """Seasons such as 1999-00 or 1999/2000 as their first years, and anything else as it is."""
    for text in texts:
        found = re.fullmatch(r"(\d{4})[-/](?:\d\d)?(\d\d)", text)
        if not found or (int(found[1]) + 1) % 100 != int(found[2]):
            return texts
    return [text[:4] for text in texts]


def _read_distinct(values: pd.Index, form: str | None, may_cycle: bool) -> Reading:
    written = None
    if values.dtype.kind in "iuf":
        numbers = values.to_numpy(dtype=float if values.dtype.kind == "f" else np.int64)
    else:
        written = [str(value).strip() for value in values]
        as_years = written if form else _seasons_as_years(written)
        numbers = np.asarray(pd.to_numeric(pd.Series(as_years), errors="coerce"))
    if form:
        return _in_format(form, numbers, written)
    is_number = np.isfinite(numbers)
    if is_number.all():
        return _from_numbers(_as_whole_if_possible(numbers), written, values.name, may_cycle)
    if is_number.mean() > 0.5 or not written:
        raise _Unreadable(is_number, "a number")
    return _from_text(values, written)


def _past_midnight(clock: pd.Index) -> pd.Index:
    """Times of day that rise to midnight and start again, with a day added from there."""
    seconds = codes.continued(
        pd.TimedeltaIndex(clock).total_seconds().to_numpy(), (int(DAY.total_seconds()),)
    )
    return clock if seconds is None else pd.to_timedelta(seconds, unit="s")


def _is_plain_count(numbers: pd.Index) -> bool:
    """Whether these are consecutive years or the like. That is the usual case, and is quick to see."""
    first, last = numbers[0], numbers[-1]
    is_consecutive = (
        last - first == len(numbers) - 1 and numbers.is_monotonic_increasing and numbers.is_unique
    )
    return bool(is_consecutive and last <= LATEST_YEAR)


def read_times(
    values: pd.Index, place: RowPlace, form: str | None = None, groups: np.ndarray | None = None
) -> Reading:
    """The values as numbers, dates or durations; or unchanged and with a warning, if they are mere labels.

    `form` is the format that a user gave, and in a panel `groups` numbers each row's group. A missing time
    is an `InputError`. So is one that is no number or date, where most of the others are.
    """
    if values.hasnans:
        raise InputError(f"{place(int(values.isna().argmax()))}: {values.name} is missing.")
    if isinstance(values, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return Reading(values)
    if form is None and values.dtype == np.int64 and _is_plain_count(values):
        return Reading(values)
    if values.dtype.kind not in "iuf":
        values = values.astype(str)
    rows, distinct = (np.arange(len(values)), values) if values.is_unique else pd.factorize(values)
    may_cycle = values.is_unique if groups is None else bool(goes_back(values, groups).any())
    try:
        reading = _read_distinct(pd.Index(distinct, name=values.name), form, may_cycle)
    except _Unreadable as fault:
        is_readable = fault.is_readable[rows]
        wrong = int(is_readable.argmin())
        message = (
            f"{place(wrong)}: {values.name} is {values.tolist()[wrong]!r}, which is not {fault.expected}."
        )
        if wrong and not is_readable[wrong:].any():
            message += " If that row holds totals or a note, delete it."
        raise InputError(message) from None
    times = reading.times
    if isinstance(times, pd.TimedeltaIndex) and may_cycle:
        times = _past_midnight(times)
    return reading._replace(times=times.take(rows).rename(values.name))
