"""The names of columns: how they are compared, and which of them mean time."""

import re
from collections.abc import Hashable

import pandas as pd

YEAR_NAMES = ("year", "yr")
#: The names that make a column the time, in order of preference.
TIME_NAMES = (*YEAR_NAMES, "date", "time", "day")
#: The names of columns that divide a year. Beside one of these, a year may repeat.
WITHIN_YEAR_NAMES = ("season", "quarter", "qtr", "month", "week", "day", "hour")

# A name with one of these words in it, such as "Year-Month" or "sample_date", may be that of the time.
_CALENDAR_WORD = re.compile(
    r"(?<![a-z])(?:(?:year|yr|iso|epi|date)?(?:date|time|month|mon|quarter|qtr|week|wk)s?"
    r"|timestamp|period|yyyymm(?:dd)?|ym|yq|ds)(?![a-z])"
)


def plain(name: Hashable) -> str:
    """A column's name in lower case and without outer spaces, which is how names are compared."""
    return str(name).strip().lower()


def may_name_time(name: Hashable) -> bool:
    """Whether a column of this name is the time, provided that its values are times and no other is."""
    words = re.sub("(?<=[a-z])(?=[A-Z])", " ", str(name))
    return plain(name) in TIME_NAMES or bool(_CALENDAR_WORD.search(words.lower()))


def match_column(frame: pd.DataFrame, name: Hashable) -> Hashable | None:
    """The column of this name, or else the only one that differs from it in letter case and spaces."""
    if name in frame.columns:
        return name
    alike = [column for column in frame.columns if plain(column) == plain(name)]
    return alike[0] if len(alike) == 1 else None
