"""Which column of a table, or its index, is the time; and a time that is spread over several columns."""

import contextlib
import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssfilter.data.names import TIME_NAMES, WITHIN_YEAR_NAMES, YEAR_NAMES, match_column, may_name_time, plain
from ssfilter.data.origin import column_faults, row_place
from ssfilter.data.time.formats import from_parts, full_years, month_number
from ssfilter.data.time.reading import Reading, goes_back, has_order, read_times
from ssfilter.data.time.settings import TimeSettings, how_to_give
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


def _dates_from_parts(years: pd.Index, columns: dict[str, pd.Series]) -> pd.Index | None:
    """The dates that a year makes with the columns that divide it, or None if they make none."""
    parts = {"quarter" if name == "qtr" else name: _part_numbers(x) for name, x in columns.items()}
    if "season" in parts or years.dtype.kind != "i" or ("week" in parts and "day" in parts):
        return None
    if "day" in parts and "month" not in parts:
        parts["day_of_year"] = parts.pop("day")
    if "hour" in parts and not parts.keys() & {"day", "day_of_year"}:
        return None
    numbers = years.to_numpy(dtype=float)
    # Years below 100 that begin near 0 may count from the start of a study, and have no calendar.
    is_short = 1 < numbers.min() <= numbers.max() < 100
    dates = from_parts(parts | {"year": full_years(numbers) if is_short else numbers})
    return None if np.isnat(dates).any() else pd.DatetimeIndex(dates, name="date")


@dataclass(frozen=True)
class _Search:
    """The search for a time that is distinct within each group of a table."""

    frame: pd.DataFrame
    #: The number of each row's group, or None for a single series.
    groups: np.ndarray | None
    #: The columns that tell the groups apart, and so are not the time.
    keys: Collection[Hashable]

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
            if not has_order(times) or self.repeats(times).any():
                continue
            is_counter = plain(times.name) in _COUNTER_NAMES and times.dtype.kind == "i"
            if times.dtype.kind not in "iufm" or (is_counter and not goes_back(times, self.groups).any()):
                return reading
        return None

    def within_years(self, years: Reading) -> Reading:
        """Join a year that repeats with the columns that divide it.

        Where those make no dates, they give labels such as "1980 wet". Labels cannot be sorted, so the years
        must already be in order.
        """
        columns = {plain(name): self.frame[name] for name in self.named(WITHIN_YEAR_NAMES)}
        times = years.times
        if columns and (dates := _dates_from_parts(times, columns)) is not None:
            return Reading(dates, warnings=years.warnings)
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
        for column in self.named(_CLOCK_NAMES):
            is_hours = plain(column) == "hour" and self.frame[column].dtype.kind in "iuf"
            forms = ["%H"] if is_hours else [None, "%H%M"]
            for reading in (x for form in forms for x in self.readable([column], form)):
                if isinstance(reading.times, pd.TimedeltaIndex):
                    # A clock that passed midnight on its own has had a day added.
                    clock = reading.times.to_numpy() % np.timedelta64(1, "D")
                    return Reading(dates.times + clock, warnings=dates.warnings)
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
        if dates is not None and not self.repeats((joined := self.within_days(dates)).times).any():
            return joined
        if sortable:
            return sortable[0]
        return self.within_years(first) if plain(first.times.name) in YEAR_NAMES else first


def dates_from_columns(frame: pd.DataFrame) -> pd.Index | None:
    """The dates that a table's year makes with its month, day and the like; or None if it has none such."""
    search = _Search(frame, None, ())
    years, columns = search.readable(search.named(YEAR_NAMES)), search.named(WITHIN_YEAR_NAMES)
    if not (years and columns):
        return None
    return _dates_from_parts(years[0].times, {plain(name): frame[name] for name in columns})


def find_times(
    frame: pd.DataFrame,
    columns_read: Collection[Hashable] = (),
    keys: Collection[Hashable] = (),
    groups: np.ndarray | None = None,
) -> Reading | None:
    """A time for each row, in the rows' order; or None if the table has no time.

    It is the column that a user named; or the index, if that is named or holds dates; or a column with the
    name of a time. `columns_read` are those of the model. In a panel, `keys` are the columns that tell groups
    apart, and `groups` numbers each row's group. A time that comes twice in a series is an `InputError`.
    """
    search, settings, index = _Search(frame, groups, keys), TimeSettings.of(frame), frame.index
    columns = [name for name in time_columns(frame) if name not in keys]
    has_index = index.name is not None or isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    if has_index and not (columns and settings.time is not None):
        named_index = index.rename("date" if index.name is None else index.name)
        reading = search.best_of(read_times(named_index, search.place, settings.time_format), [])
    elif columns:
        reading = search.best_of(search.read(columns[0], settings.time_format), search.readable(columns[1:]))
    else:
        # What a model reads is a covariate; and if it reads row.time, that is the number of the row.
        excluded = set(map(plain, columns_read))
        return None if "time" in excluded else search.under_other_names(excluded, settings.time_format)
    if groups is None and (repeats := search.repeats(reading.times)).any():
        row = int(repeats.argmax())
        raise InputError(
            f"{search.place(row)}: {place_in(reading.times, row)} appears twice. Each step needs one row. "
            "If another column is the time, name it with --time; if the table holds several series, name "
            "the column of their labels with --group. In Python, make those columns the index."
        )
    return reading
