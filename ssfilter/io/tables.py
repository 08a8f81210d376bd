"""Tables with a header: CSV and its relatives, and xlsx."""

import csv
import os
import re
import unicodedata
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from ssfilter.data.origin import Origin
from ssfilter.data.times import TIME_NAMES, plain
from ssfilter.errors import InputError
from ssfilter.io.numbers import Notation, is_missing, is_number
from ssfilter.io.text import Line, read_lines
from ssfilter.io.workbooks import is_workbook, read_sheets

Row = tuple[Line, list[str]]

# In this order, since a file with one of the first three may have decimal commas. None is one column.
_SEPARATORS = ("\t", ";", "|", ",", " ", None)
# A spreadsheet's errors, such as #N/A, #DIV/0! and ###, are values.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|#+\s*(?:[,;|]|$))")
_OPEN_QUOTE = re.compile(r'(?:^|[\t;|,]) *"(?:[^"]|"")*$')


def _split(line: Line, separator: str | None) -> list[str]:
    text = line.text.strip() if separator == " " else line.text
    try:
        cells = next(csv.reader([text], delimiter=separator or "\x1f", skipinitialspace=True), [])
    except csv.Error as error:
        raise line.refuse(str(error)) from None
    return [cell.strip() for cell in cells]


def _joined(lines: list[Line]) -> list[Line]:
    """With each quoted cell that runs over several lines put back on one."""
    joined: list[Line] = []
    for line in lines:
        if joined and joined[-1].text.count('"') % 2 and _OPEN_QUOTE.search(joined[-1].text):
            joined[-1] = replace(joined[-1], text=f"{joined[-1].text} {line.text}")
        else:
            joined.append(line)
    if joined[-1].number != lines[-1].number and joined[-1].text.count('"') % 2:
        raise joined[-1].refuse("a quotation mark is never closed")
    return joined


def _filled(cells: list[str]) -> int:
    """How many cells there are, not counting empty ones at the end."""
    return max((at + 1 for at, cell in enumerate(cells) if cell), default=0)


def _holds_data(cells: list[str]) -> bool:
    return any(
        is_number(cell) or (cell and is_missing(cell)) or re.match(r"\d+[-/.]\d", cell) for cell in cells
    )


def _heads_ages(cells: list[str], below: list[str], line: Line) -> bool:
    """Whether it numbers the columns of a matrix whose rows have names, as R writes one."""
    names = [cell.removesuffix("+") for cell in cells[not cells[0] :]]
    has_corner = not cells[0] or ('"' in line.text and len(below) == len(cells) + 1)
    is_counting = all(re.fullmatch("[0-9]{1,3}", name) for name in names) and len(names) > 1
    return has_corner and is_counting and bool((np.diff(list(map(int, names))) == 1).all())


def _find_header(lines: list[Line], separator: str | None) -> int | None:
    """The position of the first line that is as wide as the table, and has data directly below it."""
    rows = [(at, cells) for at, line in enumerate(lines[:200]) if _filled(cells := _split(line, separator))]
    if separator and 2 * sum(len(cells) > 1 for _, cells in rows) <= len(rows):
        return None
    width = Counter(_filled(cells) for _, cells in rows).most_common(1)[0][0] if rows else 0
    for (at, cells), (_, below) in pairwise(rows):
        is_named = any(not is_missing(cell) and not re.match(r"[-+.]?\d", cell) for cell in cells)
        if separator and _heads_ages(cells, below, lines[at]):
            return at
        if not is_named or any(is_number(cell) and not cell.isdigit() for cell in cells):
            if _holds_data(cells):
                return None
            continue
        has_row_names = below[0] == "1" and _filled(cells) == width - 1 and '"1"' in lines[at + 1].text
        names_time = width > 1 and any(plain(cell) in TIME_NAMES for cell in cells)
        if (_filled(cells) >= width or has_row_names) and (_holds_data(below) or names_time):
            return at
    return None


def _rows(lines: list[Line]) -> tuple[list[Line], Row, list[Row]]:
    """The lines above the header, the header, and the rows below it."""
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].text.strip(" "))
    lines = lines[bool(declared) :]
    if not lines:
        raise InputError("The table has no rows.")
    is_comment = [bool(_COMMENT.match(line.text)) for line in lines]
    kept = [line for line, comment in zip(lines, is_comment, strict=True) if not comment]
    # NumPy writes its header as a comment.
    last_comment = lines[is_comment.index(False) - 1] if kept and is_comment[0] else None
    attempts = [kept]
    if last_comment:
        attempts.append([replace(last_comment, text=last_comment.text.lstrip("# ")), *kept])
    for attempt in attempts:
        for separator in [declared[1]] if declared else _SEPARATORS:
            if (at := _find_header(attempt, separator)) is not None:
                header, *body = ((line, _split(line, separator)) for line in attempt[at:])
                return [line for line in attempt[:at] if _filled(_split(line, separator))], header, body
    raise lines[0].refuse("expected a header that names each column, with rows of numbers below it")


def _names(header: Row, body: list[Row]) -> list[str]:
    line, names = header[0], header[1][: _filled(header[1])]
    if all(
        cells[:1] == [str(k)] and _filled(cells) <= len(names) + 1 for k, (_, cells) in enumerate(body, 1)
    ):
        names = [""] * any(_filled(cells) > len(names) for _, cells in body) + names  # R's row names
    elif body and _heads_ages(names, body[0][1], line) and names[0]:
        names = ["", *names]
    if names[0] in ("", "Unnamed: 0") and not {plain(name) for name in names} & set(TIME_NAMES):
        names[0] = "time"
    for at, name in enumerate(names):
        if name and name in names[:at]:
            raise line.refuse(f"two columns are named {name!r}")
        if at and not name and any(cells[at : at + 1] not in ([], [""]) for _, cells in body):
            raise line.refuse(f"column {at + 1} has values and no name")
    return ["" if name == "Unnamed: 0" else name for name in names]


def read_table(file: str | os.PathLike[str], *, sheet: str | None = None) -> pd.DataFrame:
    """A table of text or an xlsx workbook, however it was saved. Without `sheet`, its first with a table.

    Cells that are not numbers stay text, and are refused only if a model reads them.
    """
    if not is_workbook(path := Path(file)):
        if sheet is not None:
            raise InputError(f"{path} is not an xlsx workbook, so it has no sheet {sheet!r}.")
        return _table(_joined(read_lines(path)))
    faults = []
    for name, lines, others in read_sheets(path, sheet):
        try:
            _rows(lines)
        except InputError as error:
            faults.append(error)
            continue
        frame = _table(lines)
        if others:
            note = f"{path}: sheet {name!r} was read, and not {' or '.join(map(repr, others))}."
            frame.attrs["warnings"].append(note)
        return frame
    raise faults[0]


def _spelt_twice(values: list[float | str]) -> tuple[str, str] | None:
    """Two labels that differ only in letter case or punctuation, and so may be meant as one."""
    spellings: dict[str, str] = {}
    for label in dict.fromkeys(value for value in values if isinstance(value, str)):
        key = unicodedata.normalize("NFKC", label).casefold().strip(".,;")
        if spellings.setdefault(key, label) != label:
            return spellings[key], label
    return None


def _table(lines: list[Line]) -> pd.DataFrame:
    file, (above, header, rows) = lines[0].file, _rows(lines)
    warnings = [f"{file}: {len(above)} line(s) above the header were taken as a title."] if above else []
    body = [row for row in rows if _filled(row[1])]
    names = _names(header, body)
    if len(names) == 1:  # there, an empty row is the only way to leave a value out
        body = [row for row in rows if body[0][0].number <= row[0].number <= body[-1][0].number]
        if blank := [line.number for line, cells in body if not _filled(cells)]:
            warnings.append(
                f"{file}: {len(blank)} empty row(s), first at line {blank[0]}, are missing values."
            )
    elif short := [line.number for line, cells in body if len(cells) < len(names)]:
        warnings.append(
            f"{file}: {len(short)} row(s), first at line {short[0]}, end early. The rest is missing."
        )
    notation = Notation(cell for _, cells in body for cell in cells)
    if ";" in header[0].text and notation.doubtful:  # semicolons usually go with decimal commas
        warnings.append(
            f"{file}: in numbers such as {notation.doubtful}, the point was read as a decimal mark."
        )
    columns: dict[str, list[float | str]] = {name: [] for name in names if name}
    origin = Origin(str(file), np.array([line.number for line, _ in body]), faults={})
    for line, cells in body:
        if _filled(cells) > len(names):
            raise line.refuse(
                f"the row has {_filled(cells)} values, and the header names {len(names)} columns"
            )
        for name, cell in zip(names, cells + [""] * len(names), strict=False):
            try:
                value = notation.read(cell)
            except InputError as error:
                value = None
                origin.faults.setdefault(name, line.refuse(f"in column {name!r}, {error}"))
            if name:
                columns[name].append(cell if value is None else value)
    frame = pd.DataFrame(columns)
    for name, values in columns.items():
        if alike := _spelt_twice(values):
            warnings.append(f"{file}: column {name!r} has both {alike[0]!r} and {alike[1]!r}.")
    frame.attrs = {"origin": origin, "warnings": warnings}
    return frame
