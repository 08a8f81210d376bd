"""Dates from text by a format, such as "%d/%m/%Y", and from their parts, such as a year and a quarter.

The codes are those of `strftime`, with %q for a quarter and %h for a half year. Its readers cannot serve:
they have no quarters, want a day with every week, follow the locale, and put the year 68 in 2068 beside 69 in
1969. Here a hyphen, a slash, a point and a space match one another, and a time of day may follow any date.
"""

import functools
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ssfilter.data.time.steps import day_of_month
from ssfilter.errors import InputError


class _Field(NamedTuple):
    part: str
    digits: int
    is_always_padded: bool = False


_FIELDS = {
    "Y": _Field("year", 4, is_always_padded=True),
    "G": _Field("year", 4, is_always_padded=True),
    "y": _Field("short_year", 2, is_always_padded=True),
    "h": _Field("half", 1),
    "q": _Field("quarter", 1),
    "m": _Field("month", 2),
    "V": _Field("week", 2),
    "W": _Field("week_from_monday", 2),
    "U": _Field("week_from_sunday", 2),
    "u": _Field("weekday", 1),
    "j": _Field("day_of_year", 3, is_always_padded=True),
    "d": _Field("day", 2),
    "H": _Field("hour", 2),
    "I": _Field("hour", 2),
    "M": _Field("minute", 2),
    "S": _Field("second", 2),
}
# The least and the most of each part. A day must also be in its month or its year, and so must a week.
# Hours pass 24 only in a duration.
_RANGES = {
    "year": (1, 9999),
    "half": (1, 2),
    "quarter": (1, 4),
    "month": (1, 12),
    "week": (1, 53),
    "week_from_monday": (0, 53),
    "week_from_sunday": (0, 53),
    "weekday": (1, 7),
    "day_of_year": (1, 366),
    "day": (1, 31),
    "hour": (0, 99_999),
    "minute": (0, 59),
    "second": (0, 60),
}
# How the names of the months begin, without accents: in English, and in the other languages around the North
# Atlantic and the Baltic where a spreadsheet shortens them otherwise.
_MONTH_NAMES = (
    "jan ene gen",
    "feb fev",
    "mar mrz mrt maa",
    "apr avr abr",
    "may mai maj mei mag",
    "jun juin giu",
    "jul juil lug",
    "aug aou ago",
    "sep set",
    "oct okt out ott",
    "nov",
    "dec des dez dic",
)
# Hours ahead of UTC.
_ZONES = {
    **dict.fromkeys(("z", "utc", "gmt", "wet"), 0),
    **dict.fromkeys(("bst", "west", "cet"), 1),
    **dict.fromkeys(("cest", "eet"), 2),
    "eest": 3,
    "aest": 10,
    "aedt": 11,
    "nzst": 12,
    "nzdt": 13,
    "adt": -3,
    "ast": -4,
    "edt": -4,
    "est": -5,
    "cdt": -5,
    "cst": -6,
    "mdt": -6,
    "mst": -7,
    "pdt": -7,
    "pst": -8,
    "akdt": -8,
    "akst": -9,
}
# Without a sign that they pass 99, years of two digits are in this century if all are below this.
_CENTURY_PIVOT = 40

_WORD = r"[^\W\d_]+"
_ZONE = rf"(?P<zone>(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?|{'|'.join(_ZONES)})"
_HALF_OF_DAY = r"(?P<half_of_day>[ap])\.?m\.?"
_CLOCK = (
    r"(?P<hour>\d{1,5}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    rf"(?:\s*{_HALF_OF_DAY})?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+)?"
# Between two numbers there must be something. Beside a letter there need not be.
_SEPARATOR = r"(?:[-/._'\u2019\s]|,(?=\s|\d{4}))+|(?<=\D)|(?=\D)"
_WORD_CODES = {
    "b": f"(?P<month_name>{_WORD})",
    "B": f"(?P<month_name>{_WORD})",
    "a": _WORD,
    "A": _WORD,
    "p": _HALF_OF_DAY,
    "f": r"(?P<fraction>\d+)",
    "z": _ZONE,
    "Z": _ZONE,
}
# The letter before a quarter, a week or a half year may be any of these.
_MARKS = {"Q": "(?:q|qtr|quarter|kv?|t)", "W": "(?:w|wk|week|kw)", "H": "[hs]"}

#: The formats that dates are tried in, with the likelier first.
USUAL_FORMATS = (
    *("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%y/%m/%d", "%Y%m%dT%H%M%S"),
    *("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y", "%y %b %d"),
    *("%Y-%m", "%m/%Y", "%Y M%m", "%b %Y", "%Y %b", "%b-%y", "%y-%b", "%m/%y", "%y-%m"),
    *("%Y Q%q", "Q%q %Y", "%qQ %Y", "%Y %qQ", "%y Q%q", "Q%q %y", "%qQ %y", "%Y-%q", "%q/%Y"),
    *("%Y H%h", "H%h %Y", "%Y-%h"),
    *("%Y-W%V", "%Y-W%V-%u", "W%V %Y", "%y W%V", "W%V %y", "%Y-%V", "%V/%Y", "%Y-%j"),
    *("%Y-W%W", "%Y-%W", "%Y-W%U", "%Y-%U"),
)
#: The format of a time of day alone.
TIME_OF_DAY = ""


class Dates(NamedTuple):
    #: As the clock showed them, with NaT where there is none. They are durations if there is only a clock.
    values: np.ndarray
    #: Minutes ahead of UTC, with NaN where no zone is given.
    offsets: np.ndarray


def _tokens(form: str) -> list[str]:
    return re.findall(r"%.?|[^\w%:]+|.", form)


def digits_of(form: str) -> list[int]:
    """The full width of each number in a format."""
    return [_FIELDS[token[1:]].digits for token in _tokens(form) if token[1:] in _FIELDS]


def _number_pattern(tokens: list[str], at: int) -> str:
    field = _FIELDS[tokens[at][1]]
    # A number that touches the one before it must be padded, unless that is a year and there are no others.
    touches = at > 0 and tokens[at - 1][1:] in _FIELDS and tokens[:-1] != ["%Y"]
    least = field.digits if field.is_always_padded or touches else 1
    ordinal = "(?:st|nd|rd|th)?" if field.part == "day" else ""
    return rf"(?P<{field.part}>\d{{{least},{field.digits}}}){ordinal}"


@functools.cache
def _pattern(form: str) -> re.Pattern[str]:
    if form == TIME_OF_DAY:
        return re.compile(_CLOCK, re.IGNORECASE)
    tokens, pieces = _tokens(form), []
    for at, token in enumerate(tokens):
        if token[1:] in _FIELDS:
            pieces.append(_number_pattern(tokens, at))
        elif token[0] == "%" and token[1:] in _WORD_CODES:
            pieces.append(_WORD_CODES[token[1]])
        elif token[0] == "%":
            codes = ", ".join(f"%{code}" for code in (*_FIELDS, *_WORD_CODES))
            raise InputError(f"The time format {form!r} has {token}, which is not one of {codes}.")
        elif token.isalnum() or token == ":":
            pieces.append(rf"{_MARKS[token]}\.? ?" if token in _MARKS else token)
        else:
            pieces.append(f"(?:{re.escape(token)}|{_SEPARATOR})")
    if not {"%H", "%I", "%M", "%S"} & set(tokens):
        pieces.append(rf"\.?(?:(?:T|[\s,]+){_CLOCK})?")
    if not {"%z", "%Z"} & set(tokens) and "%d" in tokens:
        pieces.append(rf"(?:(?:\s+|(?<=:\d\d)|(?<=\d{{3}})){_ZONE})?")
    try:
        pattern = re.compile(_WEEKDAY + "".join(pieces), re.IGNORECASE)
    except re.error:
        raise InputError(f"The time format {form!r} gives one part of a date twice.") from None
    if not {"%Y", "%G", "%y"} & set(tokens) and {*tokens} & {f"%{code}" for code in "hqmbBVWUujd"}:
        raise InputError(f"The time format {form!r} needs a year: %Y, or %y for two digits.")
    if not digits_of(form):
        raise InputError(
            f"The time format must be number, or have codes as '%d/%m/%Y' does; and is {form!r}."
        )
    return pattern


@functools.cache
def month_number(name: str) -> float:
    """The number of a month with this name or its beginning, or NaN if there is none."""
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    numbers = (n for n, starts in enumerate(_MONTH_NAMES, 1) if letters.startswith(tuple(starts.split())))
    return next(numbers, np.nan)


@functools.cache
def _offset(zone: str | None) -> float:
    if zone is None:
        return np.nan
    if zone.lower() in _ZONES:
        return 60 * _ZONES[zone.lower()]
    sign, hours, minutes = re.findall(r"([-+])(\d\d?):?(\d\d)?$", zone)[0]
    return int(f"{sign}1") * (60 * int(hours) + int(minutes or 0))


def full_years(short_years: np.ndarray) -> np.ndarray:
    """Years from their last two digits. They are taken to span as few years as they can."""
    distinct = np.unique(short_years[~np.isnan(short_years)])
    if distinct.size == 0:
        return short_years
    gaps = np.diff(distinct, prepend=distinct[-1] - 100)
    first = distinct[gaps.argmax()]
    if first == distinct[0]:
        return short_years + (2000 if distinct[-1] < _CENTURY_PIVOT else 1900)
    return short_years + np.where(short_years < first, 2000, 1900)


def _iso_week_starts(years: np.ndarray, weeks: np.ndarray) -> np.ndarray:
    """The Monday of each week. The first week of a year is the one with 4 January in it."""
    fourth = years.astype("datetime64[D]") + 3
    return np.busday_offset(fourth, weeks - 1, roll="backward", weekmask="Mon")


def from_parts(given: Mapping[str, np.ndarray]) -> np.ndarray:
    """Dates from any of the parts in `_RANGES`, with NaT where those make none. Durations, without a year."""
    is_valid = np.logical_and.reduce(
        [(_RANGES[name][0] <= x) & (x <= _RANGES[name][1]) & (x % 1 == 0) for name, x in given.items()]
    )
    parts = {name: np.where(is_valid, x, _RANGES[name][0]).astype(np.int64) for name, x in given.items()}
    seconds = 3600 * parts.get("hour", 0) + 60 * parts.get("minute", 0) + parts.get("second", 0)
    clock = np.asarray(seconds).astype("timedelta64[s]").astype("timedelta64[us]")
    if "year" not in parts:
        return np.where(is_valid, clock, np.timedelta64("NaT", "us"))
    is_valid &= seconds <= 24 * 3600
    years = (parts["year"] - 1970).astype("datetime64[Y]")
    if "week" in parts:
        mondays = _iso_week_starts(years, parts["week"])
        is_valid &= (mondays + 3).astype("datetime64[Y]") == years
        days = mondays + (parts.get("weekday", 1) - 1)
    elif name := next((x for x in ("week_from_monday", "week_from_sunday") if x in parts), None):
        # Week 1 begins on the year's first Monday or Sunday, and any days before that are week 0.
        first_day = "Mon" if name == "week_from_monday" else "Sun"
        days = np.busday_offset(years.astype("datetime64[D]"), parts[name] - 1, "forward", first_day)
        is_valid &= (days.astype("datetime64[Y]") <= years) & ((days + 6).astype("datetime64[Y]") >= years)
    elif "day_of_year" in parts:
        days = years.astype("datetime64[D]") + (parts["day_of_year"] - 1)
        is_valid &= days.astype("datetime64[Y]") == years
    else:
        month = parts.get("month", 3 * parts.get("quarter", 2 * parts.get("half", 1) - 1) - 2)
        months = years.astype("datetime64[M]") + (month - 1)
        days = day_of_month(months, parts.get("day", 1))
        is_valid &= days == months.astype("datetime64[D]") + (parts.get("day", 1) - 1)
    return np.where(is_valid, days + clock, np.datetime64("NaT", "us"))


def count_matches(texts: Sequence[str], form: str) -> int:
    """How many of the texts have the shape of this format. That is much quicker than reading them."""
    return sum(map(bool, map(_pattern(form).fullmatch, texts)))


def is_date(text: str) -> bool:
    """Whether the text is a date in one of the usual formats."""
    if re.fullmatch(r"[\d ,]+", text):  # those may be several numbers
        return False
    forms = (form for form in (*USUAL_FORMATS, TIME_OF_DAY) if count_matches([text], form))
    return any(not np.isnat(read_dates([text], form).values[0]) for form in forms)


def read_dates(texts: Sequence[str], form: str) -> Dates:
    """The dates that these texts give in one format."""
    pattern = _pattern(form)
    matches = list(map(pattern.fullmatch, texts))
    absent = (None,) * pattern.groups
    columns = zip(*(found.groups() if found else absent for found in matches), strict=True)
    fields = dict(zip(pattern.groupindex, columns, strict=True))

    def numbers(name: str) -> np.ndarray:
        return np.array([text or 0 for text in fields[name]], dtype=float)

    parts = {name: numbers(name) for name in fields if name in _RANGES}
    is_matched = np.array(list(map(bool, matches)))
    if "short_year" in fields:
        parts["year"] = full_years(np.where(is_matched, numbers("short_year"), np.nan))
    if "month_name" in fields:
        parts["month"] = np.array([month_number(name or "") for name in fields["month_name"]])
    if "hour" in parts and "half_of_day" in fields:
        halves = np.array([(half or "").lower() for half in fields["half_of_day"]])
        parts["hour"] = np.where(halves == "", parts["hour"], parts["hour"] % 12 + 12 * (halves == "p"))
    values = from_parts({name: np.where(is_matched, x, np.nan) for name, x in parts.items()})
    if any(fields.get("fraction", ())):
        microseconds = [round(1e6 * float(f"0.{digits or 0}")) for digits in fields["fraction"]]
        values = values + np.array(microseconds).astype("timedelta64[us]")
    return Dates(values, np.array(list(map(_offset, fields.get("zone", [None] * len(texts)))), dtype=float))
