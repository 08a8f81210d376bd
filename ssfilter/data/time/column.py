"""Which column of a table, or its index, is the time; and a time that is spread over several columns."""

import contextlib
import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ssfilter.compiler.trace import ELAPSED
from ssfilter.data.names import TIME_NAMES, WITHIN_YEAR_NAMES, YEAR_NAMES, match_column, may_name_time, plain
from ssfilter.data.origin import column_faults, is_row_names, row_place
from ssfilter.data.time.formats import from_parts, full_years, month_number
from ssfilter.data.time.reading import Reading, goes_back, has_order, read_times
from ssfilter.data.time.settings import TimeSettings, how_to_give
from ssfilter.data.time.spacing import Regularity
from ssfilter.errors import InputError, choices
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.results.text import place_in

# The columns of a time of day, which may stand beside a date that repeats.
_CLOCK_NAMES = ("time", "hour")
# A column of plain numbers under one of these names counts steps. Under "sample time", say, it may not.
_COUNTER_NAMES = ("quarter", "qtr", "month", "week", "period")
_NUMBERED_PART = re.compile(r"(?:q|qtr|quarter|m|w|wk|week)?\W*(\d+)(?:\.0)?", re.IGNORECASE)


def time_columns(frame: pd.DataFrame) -> list[Hashable]:
    """The columns that have the name of a time, in order of preference; or the one that a user named."""
    named = TimeSettings.of(frame).time
    if named is None:
        return [column for name in TIME_NAMES for column in frame.columns if plain(column) == name]
    column = match_column(frame, named)
    if column is None and plain(named) not in map(plain, frame.index.names):
        raise InputError(
            f"The data have no column {named!r}, which is named as the time. "
            f"{choices(str(named), frame.columns)}"
        )
    return [] if column is None else [column]


def _part_numbers(values: pd.Series) -> np.ndarray:
    """A column of months, quarters or the like as numbers: 3, "Mar" and "Q3" are all 3. The rest is NaN."""
    rows, distinct = pd.factorize(values, use_na_sentinel=False)
    texts = [str(value).strip() for value in distinct]
    found = map(_NUMBERED_PART.fullmatch, texts)
    numbers = [float(x[1]) if x else month_number(text) for x, text in zip(found, texts, strict=True)]
    return np.array(numbers, dtype=float)[rows]


def _dates_from_parts(years: np.ndarray, columns: dict[str, pd.Series]) -> pd.Index | None:
    """The dates that a year makes with the columns that divide it, or None if they make none."""
    parts = {"quarter" if name == "qtr" else name: _part_numbers(x) for name, x in columns.items()}
    if "season" in parts or ("week" in parts and "day" in parts):
        return None
    if "day" in parts and "month" not in parts:
        parts["day_of_year"] = parts.pop("day")
    if "hour" in parts and not parts.keys() & {"day", "day_of_year"}:
        return None
    dates = from_parts(parts | {"year": years})
    return None if np.isnat(dates).any() else pd.DatetimeIndex(dates, name="date")


@dataclass(frozen=True)
class _Search:
    """The search for a time that is distinct within each group of a table."""

    frame: pd.DataFrame
    #: The number of each row's group, or None for a single series.
    groups: np.ndarray | None
    #: The columns that tell the groups apart, and so are not the time.
    keys: Collection[Hashable]
    #: Whether two rows may be at one time, as they may for a model that reads the time that has elapsed.
    may_repeat: bool = False

    def place(self, position: int) -> str:
        return row_place(self.frame, position)

    def repeats(self, times: pd.Index) -> np.ndarray:
        """Whether each row has the time of an earlier one in its group."""
        if self.groups is not None:
            return pd.MultiIndex.from_arrays([self.groups, times]).duplicated()
        return np.zeros(len(times), dtype=bool) if times.is_unique else times.duplicated()

    def read(self, column: Hashable, form: str | None = None) -> Reading:
        if fault := column_faults(self.frame).get(column):
            raise fault
        return read_times(pd.Index(self.frame[column].array, name=column), self.place, form, self.groups)

    def readable(self, columns: Collection[Hashable], form: str | None = None) -> list[Reading]:
        """Those of these columns that hold times. One with a fault, such as a blank, is left out."""
        readings = []
        for column in columns:
            with contextlib.suppress(InputError):
                readings.append(self.read(column, form))
        return readings

    def named(self, names: Collection[str]) -> list[Hashable]:
        return [name for name in self.frame.columns if plain(name) in names and name not in self.keys]

    def under_other_names(self, excluded: Collection[str], form: str | None = None) -> Reading | None:
        """The first column with a name such as "month" or "sample date" that has a time for each row."""
        columns = [x for x in self.frame.columns if may_name_time(x) and plain(x) not in excluded]
        for reading in self.readable([name for name in columns if name not in self.keys], form):
            times = reading.times
            if not has_order(times) or (not self.may_repeat and self.repeats(times).any()):
                continue
            is_counter = plain(times.name) in _COUNTER_NAMES and times.dtype.kind == "i"
            if times.dtype.kind not in "iufm" or (is_counter and not goes_back(times, self.groups).any()):
                return reading
        return None

    def _in_following_years(
        self, years: np.ndarray, columns: dict[str, pd.Series], dates: pd.Index
    ) -> pd.Index | None:
        """The dates of years that do not begin in January, such as financial ones; or None if these are not.

        Such a year's months or weeks start again part of the way through it.
        """
        keys = [years] if self.groups is None else [self.groups, years]
        later = pd.Series(goes_back(dates, self.groups)).groupby(keys).cumsum().to_numpy()
        moved = _dates_from_parts(years + later, columns) if later.max() == 1 else None
        if moved is None or goes_back(moved, self.groups).any() or self.repeats(moved).any():
            return None
        return moved if Regularity.of(moved).skipped <= Regularity.of(dates).skipped else None

    def _joined(self, years: Reading, columns: dict[str, pd.Series]) -> Reading | None:
        """The dates that the years make with these columns, or None if they make no clear ones."""
        if years.times.dtype.kind != "i":
            return None
        numbers = years.times.to_numpy(dtype=float)
        # Years below 100 that begin near 0 may count from the start of a study, and have no calendar.
        numbers = full_years(numbers) if 1 < numbers.min() <= numbers.max() < 100 else numbers
        if (dates := _dates_from_parts(numbers, columns)) is None:
            return None
        if goes_back(dates, self.groups).any() and not goes_back(years.times, self.groups).any():
            if (moved := self._in_following_years(numbers, columns, dates)) is not None:
                row = int((moved != dates).argmax())
                text = (
                    f"{self.place(row)}: the {' and '.join(columns)} start(s) again within one "
                    f"{years.times.name}, and that was taken as the next in the calendar: "
                    f"{place_in(moved, row)}."
                )
                return Reading(moved, warnings=(*years.warnings, CodedWarning(Code.READING_ASSUMED, text)))
            if "week" in columns:
                return None
        # Weeks are numbered in many ways, and within months too.
        return (
            None if "week" in columns and self.repeats(dates).any() else Reading(dates, None, years.warnings)
        )

    def within_years(self, years: Reading) -> Reading:
        """Join a year that repeats with the columns that divide it.

        Where those make no dates, they give labels such as "1980 wet". Labels cannot be sorted, so the years
        must already be in order.
        """
        columns = {plain(name): self.frame[name] for name in self.named(WITHIN_YEAR_NAMES)}
        times = years.times
        if columns and (joined := self._joined(years, columns)):
            return joined
        whole_dates = self.under_other_names(TIME_NAMES)
        if whole_dates and whole_dates.times.dtype.kind != "i":
            return whole_dates
        if not columns:
            return years
        if has_order(times) and (is_back := goes_back(times, self.groups)).any():
            row = int(is_back.argmax())
            raise InputError(
                f"{self.place(row)}: {times.name} goes back to {times[row]}. Put the rows in order of time."
            )
        labels = [
            " ".join(f"{part:g}" if isinstance(part, float) else str(part) for part in parts)
            for parts in zip(times, *columns.values(), strict=True)
        ]
        text = (
            f"The times, such as {labels[0]!r}, are not clear dates, so each row in turn is one step. "
            "To have skipped steps noticed, give each row a date, written as 2024-01-31."
        )
        return Reading(pd.Index(labels, name="time"), warnings=(CodedWarning(Code.UNCLEAR_TIME, text),))

    def within_days(self, dates: Reading) -> Reading:
        """Join a date that repeats with the column of its time of day, if there is one."""
        # With each row a group of its own, no clock seems to pass midnight: the date says when it does.
        by_row = replace(self, groups=np.arange(len(self.frame)))
        for column in self.named(_CLOCK_NAMES):
            numbers = pd.to_numeric(self.frame[column], errors="coerce")
            if numbers.between(0, 24).all():
                return Reading(
                    dates.times + pd.to_timedelta(numbers.to_numpy(), unit="h"), None, dates.warnings
                )
            for reading in (x for form in (None, "%H%M") for x in by_row.readable([column], form)):
                if isinstance(reading.times, pd.TimedeltaIndex):
                    return Reading(dates.times + reading.times, None, dates.warnings)
        return dates

    def best_of(self, first: Reading, others: list[Reading]) -> Reading:
        """The first column that has a time for each row, or else the first joined with its parts."""
        repeats = self.repeats(first.times).any()
        # Beside a time that repeats, a day counts within the year or the month, and a clock within the day.
        others = [
            x for x in others if x.times.dtype.kind != "m" and not (repeats and plain(x.times.name) == "day")
        ]
        sortable = [x for x in (first, *others) if has_order(x.times) and not self.repeats(x.times).any()]
        if sortable and self.groups is None:
            order = sortable[0].times.argsort()
            if any((x.times.argsort() != order).any() for x in sortable[1:]):
                names = " and ".join(repr(x.times.name) for x in sortable)
                raise InputError(
                    f"Columns {names} put the rows in different orders. Say which is the time, such as "
                    f"{how_to_give('time', sortable[0].times.name)}."
                )
        if not repeats:
            return sortable[0] if sortable else first
        dates = next((x for x in (first, *others) if isinstance(x.times, pd.DatetimeIndex)), None)
        if sortable and sortable[0].times.dtype.kind not in "iuf":
            return sortable[0]
        if dates is not None:
            joined = self.within_days(dates)
            if not self.repeats(joined.times).any() or (self.may_repeat and joined is not dates):
                return joined
        if sortable:
            return sortable[0]
        return self.within_years(first) if plain(first.times.name) in YEAR_NAMES else first


def later_dates(frame: pd.DataFrame, dates: pd.Index | None, last: pd.Timestamp) -> pd.Index | None:
    """For rows that follow a table whose last time is this: their dates, joined as that table's were.

    `dates` are those in a column of their own, to which a time of day may be added. Without any, they come
    from a year and its parts; or are None if the rows have none such.
    """
    search = _Search(frame, None, ())
    if dates is not None:
        is_whole_days = isinstance(dates, pd.DatetimeIndex) and dates.equals(dates.normalize())
        needs_clock = is_whole_days and (last != last.normalize() or not dates.is_unique)
        return search.within_days(Reading(dates)).times if needs_clock else dates
    years, columns = search.named(YEAR_NAMES), search.named(WITHIN_YEAR_NAMES)
    if not (years and columns):
        return None
    numbers = _part_numbers(frame[years[0]])
    numbers = np.where(numbers < 100, last.year + (numbers - last.year) % 100, numbers)
    return _dates_from_parts(numbers, {plain(name): frame[name] for name in columns})


def find_times(
    frame: pd.DataFrame,
    columns_read: Collection[Hashable] = (),
    keys: Collection[Hashable] = (),
    groups: np.ndarray | None = None,
) -> Reading | None:
    """A time for each row, in the rows' order; or None if the table has no time.

    It is the column that a user named; or the index, if that is named or holds dates; or a column with the
    name of a time. `columns_read` are those of the model. In a panel, `keys` are the columns that tell groups
    apart, and `groups` numbers each row's group. A time that comes twice in a series is an `InputError`,
    unless the model reads the time that has elapsed.
    """
    search = _Search(frame, groups, keys, may_repeat=ELAPSED in columns_read)
    settings, index = TimeSettings.of(frame), frame.index
    columns = [name for name in time_columns(frame) if name not in keys]
    has_index = index.name is not None or isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)

    def by_other_name() -> Reading | None:
        # What a model reads is a covariate; and if it reads row.time, that is the number of the row.
        excluded = set(map(plain, columns_read))
        return (
            None
            if "time" in excluded
            else search.under_other_names({"time", *excluded}, settings.time_format)
        )

    if has_index and not (columns and settings.time is not None):
        named_index = index.rename("date" if index.name is None else index.name)
        reading = search.best_of(read_times(named_index, search.place, settings.time_format), [])
    elif columns and not (is_row_names(frame, columns[0]) and by_other_name()):
        reading = search.best_of(search.read(columns[0], settings.time_format), search.readable(columns[1:]))
    else:
        return by_other_name()
    if groups is None and not search.may_repeat and (repeats := search.repeats(reading.times)).any():
        row = int(repeats.argmax())
        raise InputError(
            f"{search.place(row)}: {place_in(reading.times, row)} appears twice. Each step needs one row. "
            "If another column is the time, name it with --time; if the table holds several series, name "
            "the column of their labels with --group. In Python, make those columns the index."
        )
    return reading
