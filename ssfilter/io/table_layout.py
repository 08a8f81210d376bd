"""The layout of a table in lines of text: its separator, and its header if it has one."""

import csv
import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ssfilter.data.labels import LOGICAL_VALUES
from ssfilter.data.names import TIME_NAMES, plain
from ssfilter.data.time.formats import is_date
from ssfilter.errors import InputError
from ssfilter.io.numbers import is_missing, is_number
from ssfilter.io.sheet_cells import NeverCalculated, SheetLine
from ssfilter.io.text import Line

# They are tried in this order, since a file with one of the first three may also have decimal commas.
# None stands for a table of one column.
_SEPARATORS = ("\t", ";", "|", ",", " ", None)
# A line that starts with #, unless that is a spreadsheet's error, such as #N/A, #DIV/0! or ###.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|#+\s*(?:[,;|]|$))")
# A quoted cell that is still open at the end of the line.
_OPEN_QUOTE = re.compile(r'(?:^|[\t;|,]) *"(?:[^"]|"")*$')
# The header is looked for in this many lines.
_SEARCHED_LINES = 200


class Row(NamedTuple):
    line: Line
    cells: list[str]


class Layout(NamedTuple):
    #: The lines above the header that are not empty.
    title: list[Line]
    #: None if the table has none.
    header: Row | None
    #: The rows below the header, including empty ones.
    rows: list[Row]
    separator: str | None


def _split(line: Line, separator: str | None) -> list[str]:
    """The cells of a line, without their quotes and outer spaces."""
    if isinstance(line, SheetLine) and (separator == "\t" or (separator is None and len(line.cells) == 1)):
        return line.cells
    text = line.text.strip() if separator == " " else line.text
    try:
        # The csv module needs a separator, so a table of one column is given a control character.
        cells = next(csv.reader([text], delimiter=separator or "\x1f", skipinitialspace=True), [])
    except csv.Error as error:
        raise line.refuse(str(error)) from None
    return [cell.strip() for cell in cells]


def join_quoted_lines(lines: list[Line]) -> list[Line]:
    """The lines, with each quoted cell that runs over several of them put back on one."""
    joined: list[Line] = []
    for line in lines:
        if joined and joined[-1].text.count('"') % 2 and _OPEN_QUOTE.search(joined[-1].text):
            joined[-1] = replace(joined[-1], text=f"{joined[-1].text} {line.text}")
        else:
            joined.append(line)
    if joined[-1].number != lines[-1].number and joined[-1].text.count('"') % 2:
        raise joined[-1].refuse("a quotation mark is never closed")
    return joined


def filled_width(cells: list[str]) -> int:
    """How many cells there are, not counting empty ones at the end."""
    return max((position + 1 for position, cell in enumerate(cells) if cell), default=0)


def _is_data(cell: str) -> bool:
    """Whether it is a number, a mark such as NA, a logical value, a date or a formula."""
    if is_number(cell) or isinstance(cell, NeverCalculated) or cell.lower() in LOGICAL_VALUES:
        return True
    return bool(cell) and (is_missing(cell) or (any(map(str.isdigit, cell)) and is_date(cell)))


def _holds_data(cells: list[str]) -> bool:
    return any(_is_data(cell) or re.match(r"\d+[-/.]\d", cell) for cell in cells)


def _is_name(cell: str) -> bool:
    return bool(cell) and not _is_data(cell) and not re.match(r"[-+.]?\d", cell)


def _begins_times(column: list[str]) -> bool:
    """Whether the first cells of a column are dates, or whole numbers that rise evenly."""
    if all(cell.isdecimal() for cell in column):
        return len(column) > 2 and int(column[2]) - int(column[1]) == int(column[1]) - int(column[0]) > 0
    return all(map(is_date, column))


def _is_like_rows_below(cells: list[str], names: list[int], below: list[list[str]]) -> bool:
    """Whether a row with both words and numbers is data, and no header.

    It is if its words come again further down their columns, or stand above words while it begins the times.
    """
    if not _holds_data(cells) or any(plain(cell) in TIME_NAMES for cell in cells):
        return False
    rows = [row for row in below if row != cells and len(row) == len(cells)]
    if all(any(row[at] == cells[at] for row in rows) for at in names):
        return True
    if not rows or not all(_is_name(rows[0][at]) for at in names):
        return False
    return any(_begins_times(list(column)) for column in zip(cells, *rows[:2], strict=True))


def is_matrix_header(row: Row, cells_below: list[str]) -> bool:
    """Whether the row is the header of a matrix as R writes one, such as catches by year and age.

    Its names are consecutive whole numbers, perhaps with a plus group. The cell above the row names is empty,
    or is left out and the names are quoted.
    """
    has_empty_corner = not row.cells[0]
    lacks_corner = '"' in row.line.text and len(cells_below) == len(row.cells) + 1
    names = [cell.removesuffix("+") for cell in (row.cells[1:] if has_empty_corner else row.cells)]
    are_ages = len(names) > 1 and all(re.fullmatch("[0-9]{1,3}", name) for name in names)
    return (
        (has_empty_corner or lacks_corner) and are_ages and bool((np.diff(list(map(int, names))) == 1).all())
    )


def notes_below(body: list[Row], missing_codes: list[str]) -> list[Row]:
    """The last rows, if they are notes such as the table's source.

    A note is several words with nothing beside them, under a column that otherwise holds no text.
    """

    def is_note(cells: list[str]) -> bool:
        text = cells[0]
        return filled_width(cells) == 1 and " " in text and not _is_data(text) and text not in missing_codes

    start = len(body)
    while start and is_note(body[start - 1].cells):
        start -= 1
    # In a table of one column, a note cannot be told from a value that was mistyped.
    if start in (0, len(body)) or all(filled_width(row.cells) == 1 for row in body[:start]):
        return []
    above = {row.cells[0] for row in body[:start]} - {"", *missing_codes}
    return body[start:] if all(map(_is_data, above)) else []


def _find_header(lines: list[Line], separator: str | None) -> int | None:
    """The position of the header if the table has this separator, or None if no line can be one.

    It is the first line of names that is as wide as most rows, and has data directly below it or names
    a time.
    """
    split_lines = enumerate(_split(line, separator) for line in lines[:_SEARCHED_LINES])
    rows = [(position, cells) for position, cells in split_lines if filled_width(cells)]
    if separator and 2 * sum(len(cells) > 1 for _, cells in rows) <= len(rows):
        return None  # a real separator divides most of the lines
    usual_width = Counter(filled_width(cells) for _, cells in rows).most_common(1)[0][0] if rows else 0
    for (position, cells), (_, below) in pairwise(rows):
        if separator and is_matrix_header(Row(lines[position], cells), below):
            return position
        names = [at for at, cell in enumerate(cells) if _is_name(cell)]
        # A header may have ages or years in it, but no other numbers.
        bare = [cell.removesuffix(".0") for cell in cells] if plain(cells[0]) in TIME_NAMES else cells
        has_measurement = any(is_number(cell) and not cell.isdigit() for cell in bare)
        if (
            not names
            or has_measurement
            or _is_like_rows_below(cells, names, [x for at, x in rows if at > position])
        ):
            if _holds_data(cells):
                return None  # the data have begun without a header
            continue
        width = filled_width(cells)
        # R writes quoted row numbers, and no name above them.
        has_row_names = below[0] == "1" and width == usual_width - 1 and '"1"' in lines[position + 1].text
        names_time = usual_width > 1 and any(plain(cell) in TIME_NAMES for cell in cells)
        if (width >= usual_width or has_row_names) and (_holds_data(below) or names_time):
            return position
    return None


def _without_header(lines: list[Line], separators: tuple[str | None, ...]) -> Layout | None:
    """The layout of a table whose first line is already data, or None if this is not one."""
    filled = [line for line in lines[:_SEARCHED_LINES] if line.text.strip(" \t,;|")]
    words = [word for line in filled for word in line.text.split(" ")]
    # In "2001 1,5" the comma is a decimal mark.
    if " " in separators and all(is_number(x) and x[-1] != "," for x in words if not is_missing(x)):
        separators = (" ", *separators)
    for separator in separators:
        rows = [_split(line, separator) for line in filled]
        widths = {len(cells) for cells in rows}
        if len(rows) > 1 and (separator is None or (len(widths) == 1 and min(widths) > 1)):
            if not (_holds_data(rows[0]) and _holds_data(rows[1])):
                return None
            if separator is None and not all(map(_is_data, rows[0])):
                return None
            return Layout([], None, [Row(line, _split(line, separator)) for line in lines], separator)
    return None


def find_layout(lines: list[Line]) -> Layout:
    """Split the lines by the first separator that gives a header; or else by one that gives only data."""
    separators: tuple[str | None, ...] = _SEPARATORS
    # Excel lets the first line declare the separator.
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].text.strip(" ")):
        separators = (declared[1],)
        lines = lines[1:]
    if not lines:
        raise InputError("The table has no rows.")
    is_comment = [bool(_COMMENT.match(line.text)) for line in lines]
    uncommented = [line for line, comment in zip(lines, is_comment, strict=True) if not comment]
    attempts = [uncommented]
    if uncommented and is_comment[0]:
        # NumPy writes its header as a comment, so the last of the leading comments gets a try too.
        last_comment = lines[is_comment.index(False) - 1]
        attempts.append(
            [Line(last_comment.file, last_comment.number, last_comment.text.lstrip("# ")), *uncommented]
        )
    for attempt in attempts:
        for separator in separators:
            # Under a mere comment, 2001,15 is as likely to be two numbers as one.
            if separator is None and attempt is not uncommented and "," in uncommented[0].text:
                continue
            position = _find_header(attempt, separator)
            if position is not None:
                header, *rows = (Row(line, _split(line, separator)) for line in attempt[position:])
                title = [line for line in attempt[:position] if filled_width(_split(line, separator))]
                return Layout(title, header, rows, separator)
    if layout := _without_header(uncommented, separators):
        return layout
    raise lines[0].refuse("expected a header that names each column, with rows of numbers below it")
