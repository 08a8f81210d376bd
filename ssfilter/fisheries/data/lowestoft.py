"""Reading Lowestoft files: tables by year and age, and the survey file."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.data.by_age import BIOMASS, LAST_YEAR, MOST_YEARS, OLDEST_AGE, Source, span
from ssfilter.fisheries.data.stock import Survey
from ssfilter.io.numbers import Notation, is_missing, is_number
from ssfilter.io.text import Line, read_lines


class _Reader:
    """A file's lines after its title, without comments and blank lines."""

    def __init__(self, file: Path) -> None:
        lines = read_lines(file)
        self.all_lines, self.last, self.position = lines, lines[-1], 0
        self.warnings: list[str] = []
        self.lines = [line for line in lines if line.text.partition("#")[0].strip(' \t,;"')]
        self.separators = r"[\s;,]+"
        if self.lines and self._is_title(self.lines[0]):
            del self.lines[0]
        while self.lines and not any(map(is_number, self.words(self.lines[0])[:1])):
            del self.lines[0]
        # A comma between two years is a separator. Otherwise one between digits is a decimal mark.
        if not any(re.match(r'\W*\d{4}"?,"?\d{4}\b', line.text) for line in self.lines[:4]):
            self.separators = r"(?:[\s;]|,(?!\d)|(?<=\"),)+"
        self.notation = Notation(word for line in self.lines for word in self.words(line))

    def _is_title(self, line: Line) -> bool:
        words = self.words(line)
        if line.number > 1 and words and re.fullmatch(r"\d{1,3}", words[0]):  # the title was a comment
            return False
        return not all(map(is_number, words)) or bool(re.fullmatch(r"\d{4}", " ".join(words)))

    def words(self, line: Line) -> list[str]:
        return [word.strip('"') for word in re.split(self.separators, line.text.partition("#")[0]) if word]

    def _cells(self, line: Line, count: int) -> list[str]:
        """The words, unless the row shows that it has spaces within its numbers, or commas between them."""
        words, text = self.words(line), line.text.partition("#")[0]
        cells = [cell for part in re.split(r"[\t;]", text) if (cell := part.strip(' "'))]
        if len(words) > len(cells) >= max(count, 2) and all(is_number(x) or is_missing(x) for x in cells):
            return cells
        is_listed = len(words) == 1 and not is_number(words[0]) and words[0].count(",") >= count - 1 > 0
        return words[0].split(",") if is_listed else words

    def more(self) -> bool:
        return self.position < len(self.lines)

    def line(self, expected: str) -> Line:
        if not self.more():
            raise self.last.refuse(f"the file ends before {expected}")
        self.position += 1
        return self.lines[self.position - 1]

    def numbers(self, count: int, expected: str) -> tuple[Line, list[float]]:
        """The first `count` numbers of the next line. Whatever follows them is ignored."""
        line, values = self.line(expected), []
        for word in self._cells(line, count)[:count]:
            try:
                value = self.notation.read(word)
            except InputError as error:
                raise line.refuse(str(error)) from None
            if value is None or np.isinf(value):
                raise line.refuse(f"expected {expected}, and {word!r} is not a number")
            values.append(value)
        if len(values) < count:
            raise line.refuse(f"expected {count} numbers ({expected}), and found {len(values)}")
        return line, values

    def span(self, unit: str, least: int, most: int) -> pd.Index:
        is_alone = least == BIOMASS and self.more() and self.words(self.lines[self.position]) == ["-1"]
        line, ends = self.numbers(2 - is_alone, f"the first and last {unit}")
        first, last = ends[0], ends[-1]
        is_inside = least <= first <= last <= min(most, first + MOST_YEARS)
        if not (first.is_integer() and last.is_integer() and is_inside):
            raise line.refuse(f"expected the first and last {unit}, and found {first:.10g} and {last:.10g}")
        return span(int(first), int(last), unit)

    def matrix(self, labels: list[str], count: int, years: pd.Index) -> tuple[np.ndarray, Source]:
        """A row for each label. One row stands for all the years."""
        rows = [self.numbers(count, label) for label in labels]
        values, lines = np.array([numbers for _, numbers in rows]), [line for line, _ in rows]
        if len(years) > 1 and np.array_equal(values[:, 0], years) and years[0] > 1000:
            raise lines[0].refuse("the rows begin with their years, which this format does not have")
        widest = max(len(self.words(line)) for line in lines)
        for line in lines:  # spare columns must not slide into an empty cell
            if len(self.words(line)) < widest and re.search(r"\d([\t;,])\1+\d", line.text):
                raise line.refuse("a cell is empty. Write NA for a missing value")
        if wide := [
            line for line in lines if any(map(is_number, self._cells(line, count)[count : count + 1]))
        ]:
            if len(wide) > 2 and np.array_equal(values[:, 0], np.arange(1, len(values) + 1)):
                raise lines[0].refuse("the rows begin with their numbers, which this format does not have")
            self.warnings.append(
                f"{wide[0].file}: {len(wide)} row(s), first at line {wide[0].number}, have more numbers than "
                "the header declares. The extra ones were ignored."
            )
        numbers = np.broadcast_to([line.number for line in lines], len(years)).tolist()
        return values, Source(str(lines[0].file), dict(zip(years, numbers, strict=True)))


def is_survey_file(file: Path) -> bool:
    """Whether it begins as one: a count, a name, two years, and a period."""
    try:
        reader = _Reader(file)
        is_counted = len(reader.words(reader.line(""))) == 1
        _read_name(reader, []), reader.span("year", 0, LAST_YEAR), reader.numbers(4, "")
        return is_counted
    except InputError:
        return False


def is_by_year_alone(file: Path) -> bool:
    """Whether it has a single value for each year, as the total landings do."""
    try:
        reader = _Reader(file)
        layout = [reader.numbers(1, "")[1] for _ in range(4)][-1]
        return layout == [5] or len(reader.words(reader.line(""))) == 1
    except InputError:
        return False


def read_table(file: Path) -> tuple[pd.DataFrame, list[str]]:
    """The table, and any warning."""
    reader = _Reader(file)
    reader.line("the line of sex and file type")
    years, ages = reader.span("year", 0, LAST_YEAR), reader.span("age", 0, OLDEST_AGE)
    line, (layout,) = reader.numbers(1, "the layout code")
    if layout not in (1, 2, 3, 5):
        raise line.refuse(f"the layout code must be 1, 2, 3 or 5, and is {layout:g}")
    labels = (
        [f"the values for {year}" for year in years] if layout in (1, 5) else ["the values for all years"]
    )
    values, source = reader.matrix(labels, len(ages) if layout in (1, 2) else 1, years)
    while reader.more():
        if is_number(reader.words(line := reader.line(""))[0]):
            raise line.refuse(f"there are more rows than the header declares, for {years[0]} to {years[-1]}")
    table = pd.DataFrame(np.broadcast_to(values, (len(years), len(ages))).copy(), index=years, columns=ages)
    table.attrs = {"source": source}
    return table, reader.warnings


def _read_name(reader: _Reader, taken: list[str]) -> str:
    line = reader.line("a survey's name")
    if len(words := reader.words(line)) > 1 and all(map(is_number, words)):
        above = reader.all_lines[line.number - 2]
        if not (above.text.lstrip().startswith("#") and re.fullmatch(r"\d{4} \d{4}", " ".join(words))):
            raise line.refuse("expected a survey's name. Has the one above more rows than its years?")
        line, reader.position = above, reader.position - 1  # a name that begins as a comment does
    name = stem = " ".join(re.split(r"(?<=\S)\s+#\s", line.text)[0].strip(' \t,;"').split())
    while name in taken:
        name = f"{stem} ({sum(other.startswith(stem) for other in taken) + 1})"
        stem = name if name in taken else stem
    return name


def _read_survey(reader: _Reader, taken: list[str]) -> Survey:
    name, years = _read_name(reader, taken), reader.span("year", 0, LAST_YEAR)
    line, (_, _, start, end) = reader.numbers(4, "sex, effort code, and the survey's start and end")
    ages = reader.span("age", BIOMASS, OLDEST_AGE)
    ages = ages[:1] if ages[0] == BIOMASS else ages
    if ages[0] == BIOMASS and np.isnan([start, end]).all():
        reader.warnings.append(f"{name} has no period. If it is of total biomass, that is on 1 January.")
        start = end = 0.0
    if not 0 <= start <= end <= 1:
        raise line.refuse(
            f"a survey's start and end are fractions of the year, and are {start:g} and {end:g}"
        )
    values, source = reader.matrix(
        [f"effort and catch at age of {name} in {year}" for year in years], 1 + len(ages), years
    )
    effort = values[:, :1]
    with np.errstate(all="ignore"):
        index = pd.DataFrame(np.where(effort <= 0, 0.0, values[:, 1:] / effort), years, ages)
    index.attrs = {"source": source}
    return Survey(name, index, (start, end), pd.Series(effort[:, 0], years))


def read_surveys(*files: Path) -> tuple[list[Survey], list[str]]:
    """The surveys, and any warning."""
    surveys, warnings = list[Survey](), list[str]()
    for file in files:
        reader, before = _Reader(file), len(surveys)
        _, (declared,) = reader.numbers(1, "100 plus the number of surveys")
        while any(is_number(x) for line in reader.lines[reader.position :] for x in reader.words(line)[:1]):
            surveys.append(_read_survey(reader, taken=["catch", *(survey.name for survey in surveys)]))
        # The count is often nonsense, but a plausible one that is too high may mean a file cut short.
        if (found := len(surveys) - before) < declared - 100 < 50:
            warnings.append(f"{file} declares {declared - 100:g} surveys, and holds {found}.")
        if reader.more():
            warnings.append(
                f"{file}: the text from line {reader.line('').number} on has no data, and was ignored."
            )
        warnings += reader.warnings
    return surveys, warnings
