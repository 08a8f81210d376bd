"""Reading a table with a header into a frame: from CSV and its relatives, or from xlsx."""

import os
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd

from ssfilter.data.origin import Origin
from ssfilter.errors import InputError
from ssfilter.io.numbers import Notation
from ssfilter.io.table_layout import Layout, Row, column_names, filled_width, find_layout, join_quoted_lines
from ssfilter.io.text import read_lines
from ssfilter.io.workbooks import is_workbook, read_sheets
from ssfilter.results.coded_warnings import Code, CodedWarning


def read_table(file: str | os.PathLike[str], *, sheet: str | None = None) -> pd.DataFrame:
    """Read a table with a header from a text file or an xlsx workbook, however it was saved.

    Parameters
    ----------
    file : str or path
        The file. Its kind is told from its content, and not from its name.
    sheet : str, optional
        The sheet of a workbook, in any letter case. By default it is the first that holds a table.

    Returns
    -------
    pandas.DataFrame
        Numbers are floats, and missing values are NaN. Other cells stay text, and are refused only if a
        model reads them. `attrs["warnings"]` lists what was assumed, and every result repeats it.
        `attrs["origin"]` lets later errors name the file and the line.

    Raises
    ------
    InputError
        If the file cannot be read, has no header, or has a row that is longer than its header. The older xls
        format is refused.

    Notes
    -----
    These are all recognised without being declared:

    - Encodings: UTF-8, UTF-16, UTF-32 and Windows-1252, with any line ending.
    - Separators: comma, semicolon, tab, bar or spaces. Titles, `#` comments and empty rows are skipped,
      except that in a table of one column an empty row is a missing value.
    - Numbers: decimal points or commas, and thousands separators. A value such as `1,234` counts as a
      number only if others in the file show which it is. `1.234` is a decimal unless they show otherwise.
    - Missing values: an empty cell, `NA`, `N/A`, `NaN`, `NULL`, `#N/A`, `.`, `-` and the like.

    A first column without a name, such as R's row names, is called `time`. It is left out if another column
    is the time. In a workbook, a formula needs its saved value.

    Examples
    --------
    A file with a title, semicolons and decimal commas:

    >>> from pathlib import Path
    >>> import ssfilter as sf
    >>> _ = Path("flow.csv").write_text("River flow\\nyear;flow\\n2001;1,5\\n2002;NA\\n2003;2,25\\n")
    >>> frame = sf.read_table("flow.csv")
    >>> frame
         year  flow
    0  2001.0  1.50
    1  2002.0   NaN
    2  2003.0  2.25
    >>> frame.attrs["warnings"]
    ['flow.csv: 1 line(s) above the header were taken as a title.']
    """
    path = Path(file)
    if is_workbook(path):
        return _read_workbook(path, sheet)
    if sheet is not None:
        raise InputError(f"{path} is not an xlsx workbook, so it has no sheet {sheet!r}.")
    return _as_frame(find_layout(join_quoted_lines(read_lines(path))))


def _read_workbook(path: Path, wanted: str | None) -> pd.DataFrame:
    errors = []
    for sheet in read_sheets(path, wanted):
        try:
            layout = find_layout(sheet.lines)
        except InputError as error:
            errors.append(error)
            continue
        frame = _as_frame(layout)
        if sheet.alternatives:
            others = " or ".join(map(repr, sheet.alternatives))
            text = f"{path}: sheet {sheet.name!r} was read, and not {others}."
            frame.attrs["warnings"].append(CodedWarning(Code.READING_ASSUMED, text))
        return frame
    raise errors[0]


def _near_duplicate_labels(values: list[float | str]) -> tuple[str, str] | None:
    """The first two labels that differ only in letter case or outer punctuation, and may be meant as one."""
    spellings: dict[str, str] = {}
    for label in dict.fromkeys(value for value in values if isinstance(value, str)):
        key = unicodedata.normalize("NFKC", label).casefold().strip(".,;")
        if spellings.setdefault(key, label) != label:
            return spellings[key], label
    return None


def _read_columns(
    names: list[str], body: list[Row], notation: Notation, origin: Origin
) -> dict[str, list[float | str]]:
    """The numbers or text of each named column. An ambiguous number stays text, with a fault in `origin`."""
    columns: dict[str, list[float | str]] = {name: [] for name in names if name}
    padding = [""] * len(names)
    for line, cells in body:
        width = filled_width(cells)
        if width > len(names):
            raise line.refuse(f"the row has {width} values, and the header names {len(names)} columns")
        for name, cell in zip(names, cells + padding, strict=False):
            try:
                value = notation.read(cell)
            except InputError as error:
                value = None
                origin.faults.setdefault(name, line.refuse(f"in column {name!r}, {error}"))
            if name:
                columns[name].append(cell if value is None else value)
    return columns


def _as_frame(layout: Layout) -> pd.DataFrame:
    """The table as a frame, with its origin and its warnings in `attrs`."""
    file = layout.header.line.file
    warnings: list[CodedWarning] = []

    def warn(code: Code, text: str) -> None:
        warnings.append(CodedWarning(code, f"{file}: {text}"))

    if layout.title:
        warn(Code.READING_ASSUMED, f"{len(layout.title)} line(s) above the header were taken as a title.")
    body = [row for row in layout.rows if filled_width(row.cells)]
    names = column_names(layout.header, body)
    if len(names) == 1:  # in a table of one column, an empty row is how a value is left out
        body = [row for row in layout.rows if body[0].line.number <= row.line.number <= body[-1].line.number]
        if blank := [row.line.number for row in body if not filled_width(row.cells)]:
            warn(
                Code.DATA_MISSING, f"{len(blank)} empty row(s), first at line {blank[0]}, are missing values."
            )
    elif short := [row.line.number for row in body if len(row.cells) < len(names)]:
        warn(
            Code.DATA_MISSING,
            f"{len(short)} row(s), first at line {short[0]}, end early. The rest is missing.",
        )

    notation = Notation(cell for row in body for cell in row.cells)
    if ";" in layout.header.line.text and notation.doubtful:  # semicolons usually go with decimal commas
        warn(
            Code.READING_ASSUMED,
            f"in numbers such as {notation.doubtful}, the point was read as a decimal mark.",
        )
    origin = Origin(str(file), np.array([row.line.number for row in body]), faults={})
    columns = _read_columns(names, body, notation, origin)
    for name, values in columns.items():
        if alike := _near_duplicate_labels(values):
            warn(Code.DATA_DOUBTFUL, f"column {name!r} has both {alike[0]!r} and {alike[1]!r}.")
    frame = pd.DataFrame(columns)
    frame.attrs = {"origin": origin, "warnings": warnings}
    return frame
