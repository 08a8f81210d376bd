"""The layout of a table in lines of text: its separator, its header, and the names of its columns."""

import csv
import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ssfilter.data.times import TIME_NAMES, plain
from ssfilter.errors import InputError
from ssfilter.io.numbers import is_missing, is_number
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
# What pandas calls a first column that had no name, such as an index that it wrote itself.
_PANDAS_UNNAMED = "Unnamed: 0"


class Row(NamedTuple):
    line: Line
    cells: list[str]


class Layout(NamedTuple):
    #: The lines above the header that are not empty.
    title: list[Line]
    header: Row
    #: The rows below the header, including empty ones.
    rows: list[Row]


def _split(line: Line, separator: str | None) -> list[str]:
    """The cells of a line, without their quotes and outer spaces."""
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


def _holds_data(cells: list[str]) -> bool:
    """Whether any cell is a number, a mark such as NA, or the start of a date."""
    return any(
        is_number(cell) or (cell and is_missing(cell)) or re.match(r"\d+[-/.]\d", cell) for cell in cells
    )


def _is_matrix_header(row: Row, cells_below: list[str]) -> bool:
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
        if separator and _is_matrix_header(Row(lines[position], cells), below):
            return position
        has_name = any(not is_missing(cell) and not re.match(r"[-+.]?\d", cell) for cell in cells)
        # A header may have ages or years in it, but no other numbers.
        has_measurement = any(is_number(cell) and not cell.isdigit() for cell in cells)
        if not has_name or has_measurement:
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


def find_layout(lines: list[Line]) -> Layout:
    """Split the lines by the first separator that gives a header. If none does, that is an `InputError`."""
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
        attempts.append([replace(last_comment, text=last_comment.text.lstrip("# ")), *uncommented])
    for attempt in attempts:
        for separator in separators:
            position = _find_header(attempt, separator)
            if position is not None:
                header, *rows = (Row(line, _split(line, separator)) for line in attempt[position:])
                title = [line for line in attempt[:position] if filled_width(_split(line, separator))]
                return Layout(title, header, rows)
    raise lines[0].refuse("expected a header that names each column, with rows of numbers below it")


def column_names(header: Row, body: list[Row]) -> list[str]:
    """The name of each column of the rows in `body`, or "" for a column to leave out.

    A first column without a name is called "time", unless another has the name of a time.
    """
    names = header.cells[: filled_width(header.cells)]
    rows_are_numbered = all(
        row.cells[:1] == [str(number)] and filled_width(row.cells) <= len(names) + 1
        for number, row in enumerate(body, 1)
    )
    # R's header has no cell above the row names.
    if rows_are_numbered:
        if any(filled_width(row.cells) > len(names) for row in body):
            names = ["", *names]
    elif body and _is_matrix_header(Row(header.line, names), body[0].cells) and names[0]:
        names = ["", *names]
    if names[0] in ("", _PANDAS_UNNAMED) and not any(plain(name) in TIME_NAMES for name in names):
        names[0] = "time"
    for position, name in enumerate(names):
        if name and name in names[:position]:
            raise header.line.refuse(f"two columns are named {name!r}")
        if position > 0 and not name and any(len(cells) > position and cells[position] for _, cells in body):
            raise header.line.refuse(f"column {position + 1} has values and no name")
    return ["" if name == _PANDAS_UNNAMED else name for name in names]
