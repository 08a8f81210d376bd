"""Reading the Lowestoft (VPA suite) format: tables by year and age, and the survey or tuning file.

A table has a title, a line of sex and file type, its first and last year, its first and last age, a layout
code, and the values. A survey file has a title, 100 plus the number of surveys, and for each survey its name,
its years, "sex effort-code start end", its ages, and a row of effort and catch at age for each year.
"""

import re
from enum import IntEnum
from pathlib import Path

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.data.by_age import BIOMASS, LAST_YEAR, MOST_YEARS, OLDEST_AGE, Source, span
from ssfilter.fisheries.data.stock import Survey
from ssfilter.io.numbers import Notation, is_missing, is_number, point_doubt, thousands_point
from ssfilter.io.text import Line, read_lines
from ssfilter.results.coded_warnings import Code, CodedWarning


class Layout(IntEnum):
    """A table's layout code: what its values are given for."""

    BY_YEAR_AND_AGE = 1
    BY_AGE = 2
    ONE_VALUE = 3
    BY_YEAR = 5


#: What a survey file adds to the number of its surveys.
SURVEY_COUNT_OFFSET = 100
_IMPLAUSIBLE_SURVEY_COUNT = 50
# The numeric lines before a table's values: file type, years, ages and layout.
_HEADER_LINES = 4
_PEEKED_LINES = 15
# A first column of consecutive numbers above this holds years.
_LEAST_PLAUSIBLE_YEAR = 1000

_SEPARATORS = r"[\s;,]+"
_SEPARATORS_WITH_DECIMAL_COMMA = r"(?:[\s;]|,(?!\d)|(?<=\"),)+"
_COMMA_BETWEEN_YEARS = r'\W*\d{4}"?,"?\d{4}\b'
_EMPTY_CELL = r"\d([\t;,])\1+\d"


def _without_comment(line: Line) -> str:
    return line.text.partition("#")[0]


class _Reader:
    """Reads a file's lines in order, after its title, and without its comments and blank lines.

    With `peeks`, it reads only enough to tell what kind of file it is. One that `is_bare` has values alone.
    """

    def __init__(self, file: Path, peeks: bool = False, is_bare: bool = False) -> None:
        self.all_lines = read_lines(file, is_input=not peeks)
        self.lines = [line for line in self.all_lines if _without_comment(line).strip(' \t,;"')]
        if peeks:
            del self.lines[_PEEKED_LINES:]
        #: Of the next line to read, in `lines`.
        self.position = 0
        self.warnings: list[CodedWarning] = []
        self._separators = _SEPARATORS
        if is_bare:
            has_decimal_commas = not any("." in line.text for line in self.lines)
        else:
            self._skip_title()
            # A comma between two years is a separator. Otherwise one between digits is a decimal mark.
            header = self.lines[:_HEADER_LINES]
            has_decimal_commas = not any(re.match(_COMMA_BETWEEN_YEARS, line.text) for line in header)
        if has_decimal_commas:
            self._separators = _SEPARATORS_WITH_DECIMAL_COMMA
        self._notation = Notation(word for line in self.lines for word in self.words(line))

    def _skip_title(self) -> None:
        if self.lines and self._is_title(self.lines[0]):
            del self.lines[0]
        while self.lines and not self._begins_with_number(self.lines[0]):
            del self.lines[0]

    def _is_title(self, line: Line) -> bool:
        """Whether the first line that is no comment is a title: it has text, or is one year."""
        words = self.words(line)
        if line.number > 1 and words and re.fullmatch(r"\d{1,3}", words[0]):  # the title was a comment
            return False
        return not all(map(is_number, words)) or bool(re.fullmatch(r"\d{4}", " ".join(words)))

    def _begins_with_number(self, line: Line) -> bool:
        words = self.words(line)
        return bool(words) and is_number(words[0])

    def words(self, line: Line) -> list[str]:
        return [word.strip('"') for word in re.split(self._separators, _without_comment(line)) if word]

    def _cells(self, line: Line, count: int) -> list[str]:
        """The texts of a row that should have `count` numbers.

        They are its words, unless the row shows that it has spaces within its numbers, or that its commas
        are separators.
        """
        words = self.words(line)
        parts = (part.strip(' "') for part in re.split(r"[\t;]", _without_comment(line)))
        cells = [part for part in parts if part]
        if len(words) > len(cells) >= max(count, 2) and all(is_number(x) or is_missing(x) for x in cells):
            return cells
        if count > 1 and len(words) == 1 and not is_number(words[0]) and words[0].count(",") >= count - 1:
            return words[0].split(",")
        return words

    def has_lines(self) -> bool:
        return self.position < len(self.lines)

    def count_rows(self) -> int:
        """How many of the lines that are still to be read begin with a number, or a mark such as NA."""
        first_words = (self.words(line)[0] for line in self.lines[self.position :])
        return sum(is_number(word) or is_missing(word) for word in first_words)

    def has_numbers(self) -> bool:
        """Whether any line that is still to be read begins with a number."""
        return any(map(self._begins_with_number, self.lines[self.position :]))

    def line(self, expected: str = "") -> Line:
        """The next line. Here and below, `expected` is what an error says should have been there."""
        if not self.has_lines():
            raise self.all_lines[-1].refuse(f"the file ends before {expected}")
        self.position += 1
        return self.lines[self.position - 1]

    def numbers(self, count: int, expected: str = "") -> tuple[Line, list[float]]:
        """The next line, and its first `count` numbers. Whatever follows them is ignored."""
        line, values = self.line(expected), []
        for word in self._cells(line, count)[:count]:
            try:
                value = self._notation.read(word)
            except InputError as error:
                raise line.refuse(str(error)) from None
            if value is None or np.isinf(value):
                raise line.refuse(f"expected {expected}, and {word!r} is not a number")
            values.append(value)
        if len(values) < count:
            raise line.refuse(f"expected {count} numbers ({expected}), and found {len(values)}")
        return line, values

    def span(self, unit: str, least: int, most: int) -> pd.Index:
        """The years or ages from the next line's first number to its second. A -1 may stand alone."""
        is_alone = least == BIOMASS and self.has_lines() and self.words(self.lines[self.position]) == ["-1"]
        line, ends = self.numbers(1 if is_alone else 2, f"the first and last {unit}")
        first, last = ends[0], ends[-1]
        is_in_range = least <= first <= last <= min(most, first + MOST_YEARS)
        if not (first.is_integer() and last.is_integer() and is_in_range):
            raise line.refuse(f"expected the first and last {unit}, and found {first:.10g} and {last:.10g}")
        return span(int(first), int(last), unit)

    def matrix(self, expected: list[str], count: int, years: pd.Index) -> tuple[np.ndarray, Source]:
        """A row of `count` numbers for each item of `expected`: one for each year, or one for them all."""
        rows = [self.numbers(count, content) for content in expected]
        lines = [line for line, _ in rows]
        values = np.array([numbers for _, numbers in rows])
        if len(years) > 1 and np.array_equal(values[:, 0], years) and years[0] > _LEAST_PLAUSIBLE_YEAR:
            raise lines[0].refuse("the rows begin with their years, which this format does not have")
        self._check_no_empty_cell(lines)
        self._check_extra_numbers(lines, values)
        self._check_thousands_points(lines, values)
        line_numbers = np.broadcast_to([line.number for line in lines], len(years)).tolist()
        return values, Source(str(lines[0].file), dict(zip(years, line_numbers, strict=True)))

    def _check_no_empty_cell(self, lines: list[Line]) -> None:
        # In a row with spare columns, the values after an empty cell would be read as those of younger ages.
        widest = max(len(self.words(line)) for line in lines)
        for line in lines:
            if len(self.words(line)) < widest and re.search(_EMPTY_CELL, line.text):
                raise line.refuse("a cell is empty. Write NA for a missing value")

    def _check_thousands_points(self, lines: list[Line], values: np.ndarray) -> None:
        cells = [cell for line in lines for cell in self._cells(line, values.shape[1])[: values.shape[1]]]
        by_cell = dict(zip(cells, values.ravel().tolist(), strict=True))
        if cell := thousands_point(by_cell, self._notation, doubts_all=False):
            self.warnings.append(CodedWarning(Code.READING_ASSUMED, f"{lines[0].file}: {point_doubt(cell)}"))

    def _check_extra_numbers(self, lines: list[Line], values: np.ndarray) -> None:
        """Warn of rows with more numbers than were read, and refuse rows that are numbered 1, 2, 3."""
        count, too_long = values.shape[1], []
        for line in lines:
            extra = self._cells(line, count)[count:]
            if extra and is_number(extra[0]):
                too_long.append(line)
        if not too_long:
            return
        if len(too_long) > 2 and np.array_equal(values[:, 0], np.arange(1, len(values) + 1)):
            raise lines[0].refuse("the rows begin with their numbers, which this format does not have")
        text = (
            f"{too_long[0].file}: {len(too_long)} row(s), first at line {too_long[0].number}, have more "
            "numbers than the header declares. The extra ones were ignored."
        )
        self.warnings.append(CodedWarning(Code.DATA_DROPPED, text))


def is_survey_file(file: Path) -> bool:
    """Whether it begins as one does: with a count, a name, two years, and a period."""
    try:
        reader = _Reader(file, peeks=True)
        has_count = len(reader.words(reader.line())) == 1
        _read_name(reader, taken=[])
        reader.span("year", 0, LAST_YEAR)
        reader.numbers(4)
    except InputError:
        return False
    return has_count


def is_table_file(file: Path) -> bool:
    """Whether it begins as a table does: with a type, two years, two ages and a layout code."""
    try:
        reader = _Reader(file, peeks=True)
        reader.line()
        years = reader.span("year", 0, LAST_YEAR)
        reader.span("age", 0, OLDEST_AGE)
        return years[0] > _LEAST_PLAUSIBLE_YEAR and reader.numbers(1)[1][0] in list(Layout)
    except InputError:
        return False


def read_rows(file: Path) -> tuple[np.ndarray, list[int]]:
    """A file of rows of numbers alone, which are equally long; and the line of each."""
    reader = _Reader(file, is_bare=True)
    if not reader.lines:
        raise InputError(f"{file} has no values.")
    count = max(len(reader.words(line)) for line in reader.lines)
    rows = [reader.numbers(count, "a value for each age")[1] for _ in reader.lines]
    return np.array(rows), [line.number for line in reader.lines]


def file_type(file: Path) -> int:
    """The number by which a table says what it holds, or 0 if it gives none."""
    try:
        _, (_, number) = _Reader(file, peeks=True).numbers(2)
    except InputError:
        return 0
    return int(number) if number.is_integer() else 0


def is_by_year_alone(file: Path) -> bool:
    """Whether it has a single value for each year, as the total landings do."""
    try:
        reader = _Reader(file, peeks=True)
        header = [reader.numbers(1)[1][0] for _ in range(_HEADER_LINES)]
        return header[-1] == Layout.BY_YEAR or len(reader.words(reader.line())) == 1
    except InputError:
        return False


def read_table(file: Path) -> tuple[pd.DataFrame, list[CodedWarning]]:
    """A table by year and age, and any warnings about it."""
    reader = _Reader(file)
    reader.line("the line of sex and file type")
    years = reader.span("year", 0, LAST_YEAR)
    ages = reader.span("age", 0, OLDEST_AGE)
    line, (layout,) = reader.numbers(1, "the layout code")
    if layout not in list(Layout):
        raise line.refuse(f"the layout code must be 1, 2, 3 or 5, and is {layout:g}")
    # A table that has been given a row for each year often keeps the code that it had with one.
    has_unexpected_rows = (
        layout in (Layout.BY_AGE, Layout.ONE_VALUE) and reader.count_rows() == len(years) > 1
    )
    if layout in (Layout.BY_YEAR_AND_AGE, Layout.BY_YEAR) or has_unexpected_rows:
        rows = [f"the values for {year}" for year in years]
    else:
        rows = ["the values for all years"]
    columns = len(ages) if layout in (Layout.BY_YEAR_AND_AGE, Layout.BY_AGE) else 1
    if has_unexpected_rows and len(reader.words(reader.lines[reader.position])) >= len(ages):
        columns = len(ages)
    values, source = reader.matrix(rows, columns, years)
    if has_unexpected_rows and len(pd.DataFrame(values).drop_duplicates()) > 1:
        text = (
            f"{file}, line {line.number}: the layout code {layout:g} means one row for all years, but each "
            "year has its own, and those were used. A program that obeys the code uses the first alone."
        )
        reader.warnings.append(CodedWarning(Code.READING_ASSUMED, text))
    while reader.has_lines():
        line = reader.line()
        if is_number(reader.words(line)[0]):
            raise line.refuse(f"there are more rows than the header declares, for {years[0]} to {years[-1]}")
    table = pd.DataFrame(np.broadcast_to(values, (len(years), len(ages))).copy(), index=years, columns=ages)
    table.attrs = {"source": source}
    return table, reader.warnings


def _distinct(name: str, taken: list[str]) -> str:
    """The name, with a number after it if it is taken: "IBTS (2)"."""
    while name in taken:
        name = f"{name} ({sum(other.startswith(name) for other in taken) + 1})"
    return name


def _read_name(reader: _Reader, taken: list[str]) -> str:
    line = reader.line("a survey's name")
    words = reader.words(line)
    if len(words) > 1 and all(map(is_number, words)):
        # If these are the survey's years, its name began with "#", and was skipped as a comment.
        above = reader.all_lines[line.number - 2]
        if not (above.text.lstrip().startswith("#") and re.fullmatch(r"\d{4} \d{4}", " ".join(words))):
            raise line.refuse("expected a survey's name. Has the one above more rows than its years?")
        line = above
        reader.position -= 1
    # A name may hold a "#", so only one between spaces begins a comment.
    name = re.split(r"(?<=\S)\s+#\s", line.text)[0].strip(' \t,;"')
    return _distinct(" ".join(name.split()), taken)


def _read_survey(reader: _Reader, taken: list[str]) -> Survey:
    name = _read_name(reader, taken)
    years = reader.span("year", 0, LAST_YEAR)
    line, (_, _, start, end) = reader.numbers(4, "sex, effort code, and the survey's start and end")
    ages = reader.span("age", BIOMASS, OLDEST_AGE)
    if ages[0] == BIOMASS:
        ages = ages[:1]
        if np.isnan([start, end]).all():
            text = f"{name} has no period. If it is of total biomass, that is on 1 January."
            reader.warnings.append(CodedWarning(Code.READING_ASSUMED, text))
            start = end = 0.0
    if not 0 <= start <= end <= 1:
        raise line.refuse(
            f"a survey's start and end are fractions of the year, and are {start:g} and {end:g}"
        )
    rows = [f"effort and catch at age of {name} in {year}" for year in years]
    values, source = reader.matrix(rows, 1 + len(ages), years)
    effort, catch = values[:, :1], values[:, 1:]
    with np.errstate(all="ignore"):
        index = pd.DataFrame(np.where(effort <= 0, 0.0, catch / effort), years, ages)
    index.attrs = {"source": source}
    return Survey(name, index, (start, end), pd.Series(effort[:, 0], years))


def read_surveys(*files: Path) -> tuple[list[Survey], list[CodedWarning]]:
    """The surveys of these files, with distinct names, and any warnings about them."""
    surveys: list[Survey] = []
    warnings: list[CodedWarning] = []
    for file in files:
        reader, found = _Reader(file), 0
        _, (count,) = reader.numbers(1, "100 plus the number of surveys")
        while reader.has_numbers():
            surveys.append(_read_survey(reader, taken=["catch", *(survey.name for survey in surveys)]))
            found += 1
        # The count is often nonsense, but a plausible one that is too high may mean a file cut short.
        declared = count - SURVEY_COUNT_OFFSET
        if found < declared < _IMPLAUSIBLE_SURVEY_COUNT:
            text = f"{file} declares {declared:g} surveys, and holds {found}."
            warnings.append(CodedWarning(Code.DATA_MISSING, text))
        if reader.has_lines():
            text = f"{file}: the text from line {reader.line().number} on has no data, and was ignored."
            warnings.append(CodedWarning(Code.DATA_DROPPED, text))
        warnings += reader.warnings
    return surveys, warnings
