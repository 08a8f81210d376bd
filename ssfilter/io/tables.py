"""Reading a table into a frame: from CSV and its relatives, or from xlsx."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssfilter.data.labels import label_text
from ssfilter.data.names import TIME_NAMES, WITHIN_YEAR_NAMES, match_column, may_name_time, plain
from ssfilter.data.origin import Origin
from ssfilter.data.time.formats import is_date
from ssfilter.data.time.settings import TimeSettings
from ssfilter.errors import InputError, choices
from ssfilter.io.column_names import column_cells, made_up_names, names_in_header
from ssfilter.io.numbers import Notation
from ssfilter.io.table_columns import ColumnReader, Values
from ssfilter.io.table_layout import Layout, Row, filled_width, find_layout, join_quoted_lines, notes_below
from ssfilter.io.text import read_lines
from ssfilter.io.workbooks import is_workbook, read_sheets
from ssfilter.results.coded_warnings import Code, CodedWarning


class _Options(NamedTuple):
    settings: TimeSettings
    labels: list[str]
    missing_codes: list[str]


def read_table(
    file: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    time: str | None = None,
    time_format: str | None = None,
    time_step: str | float | None = None,
    labels: str | Iterable[str] = (),
    missing: str | float | Iterable[str | float] = (),
) -> pd.DataFrame:
    """Read a table from a text file or an xlsx workbook, however it was saved.

    Parameters
    ----------
    file : str or path
        The file. Its kind is told from its content, and not from its name.
    sheet : str, optional
        The sheet of a workbook, in any letter case. By default it is the first that holds a table.
    time : str, optional
        The column that is the time. By default it is known by its name, such as `year`, `date` or `month`.
    time_format : str, optional
        How the times are written, in the codes of `strftime`, with `%q` for a quarter: `"%d/%m/%y"` or
        `"%Y%q"`. Or `"number"` for plain numbers, and `"serial"` for a spreadsheet's count of days.
    time_step : str or float, optional
        The time from one step of the model to the next: `"month"`, `"2 weeks"`, `"working day"` or a number.
        With `"row"`, each row is one step. By default it is the longest step that the times follow.
    labels : str or list of str, optional
        Columns to keep as text, exactly as written, such as those that tell a panel's groups apart.
    missing : str, float or a list of them, optional
        More ways in which the file writes a missing value, such as -999. Times and `labels` have none.

    Returns
    -------
    pandas.DataFrame
        Numbers are floats, missing values are NaN, and `TRUE` and `FALSE` are 1 and 0. Other cells stay text.
        `attrs["warnings"]` lists what was assumed, and every result repeats it. `attrs["origin"]` lets later
        errors name the file and the line. The three settings of time are kept in `attrs` under their names.

    Raises
    ------
    InputError
        If the file cannot be read, or has a row that is longer than its header. The older xls format is
        refused.

    Notes
    -----
    These are all recognised without being declared:

    - Encodings: UTF-8, UTF-16, UTF-32 and Windows-1252, with any line ending.
    - Separators: comma, semicolon, tab, bar or spaces. Titles, notes below the table, `#` comments and
      empty rows are skipped, except that in a table of one column an empty row is a missing value.
    - Numbers: decimal points or commas, and thousands separators. A value such as `1,234` counts as a
      number only if others in the file show which it is. `1.234` is a decimal unless they show otherwise.
    - Missing values: an empty cell, `NA`, `N/A`, `NaN`, `NULL`, `#N/A`, `.`, `-` and the like.

    A first column without a name, such as R's row names, is called `time`. It is left out if another column
    is the time. Without a header, the columns are `year` or `time`, and `y`; or else `column1` and so on.
    A column that is laid out as a panel's labels stays text where numbers would change it: `1.1` beside
    `1.10`, `01`, a long id, or `NA`. In a workbook, a formula needs its calculated value.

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
    options = _Options(TimeSettings(time, time_format, time_step), _as_texts(labels), _as_texts(missing))
    if is_workbook(path):
        return _read_workbook(path, sheet, options)
    if sheet is not None:
        raise InputError(f"{path} is not an xlsx workbook, so it has no sheet {sheet!r}.")
    return _as_frame(find_layout(join_quoted_lines(read_lines(path))), options)


def _as_texts(given: object) -> list[str]:
    """One value or several, each as text."""
    values = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return [label_text(value) for value in values if value is not None]


def _read_workbook(path: Path, wanted: str | None, options: _Options) -> pd.DataFrame:
    layouts, errors = [], []
    for sheet in read_sheets(path, wanted):
        try:
            layout = find_layout(sheet.lines)
        except InputError as error:
            errors.append(error)
            continue
        # Notes can pass for a table without a header, or for one that was pasted into a single column.
        if layout.header and layout.separator in ("\t", None):
            break
        layouts.append((sheet, layout))
    else:
        if not layouts:
            raise errors[0]
        sheet, layout = min(layouts, key=lambda pair: pair[1].header is None)
    frame = _as_frame(layout, options)
    if sheet.alternatives:
        others = " or ".join(map(repr, sheet.alternatives))
        text = f"{path}: sheet {sheet.name!r} was read, and not {others}."
        frame.attrs["warnings"].append(CodedWarning(Code.READING_ASSUMED, text))
    if sheet.has_only_zero_formulas:
        text = (
            f"{path}: every formula in sheet {sheet.name!r} has the saved value 0, as in a workbook that was "
            "never calculated. If that is wrong, have a spreadsheet calculate every formula, and save it."
        )
        frame.attrs["warnings"].append(CodedWarning(Code.DATA_DOUBTFUL, text))
    return frame


def _names_and_body(
    layout: Layout, file: str, missing_codes: list[str]
) -> tuple[list[str], list[Row], list[CodedWarning]]:
    """The names of the columns, the rows that count, and the warnings about those."""
    warnings: list[CodedWarning] = []

    def warn(code: Code, text: str) -> None:
        warnings.append(CodedWarning(code, f"{file}: {text}"))

    if layout.title:
        warn(Code.READING_ASSUMED, f"{len(layout.title)} line(s) above the header were taken as a title.")
    body = [row for row in layout.rows if filled_width(row.cells)]
    if notes := notes_below(body, missing_codes):
        body = body[: -len(notes)]
        first = notes[0]
        warn(
            Code.READING_ASSUMED,
            f"{len(notes)} line(s) below the table were taken as notes, from line {first.line.number}: "
            f"{first.cells[0]!r}.",
        )
    if layout.header:
        names = names_in_header(layout.header, body)
    else:
        names = made_up_names(body, layout.separator)
        warn(Code.READING_ASSUMED, f"the table has no header, so its columns are called {', '.join(names)}.")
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
    for line, cells in body:
        if len(cells) > len(names) and (width := filled_width(cells)) > len(names):
            raise line.refuse(f"the row has {width} values, and the header names {len(names)} columns")
    return names, body, warnings


def _named_columns(wanted: list[str], names: list[str], purpose: str, file: str) -> list[str]:
    empty = pd.DataFrame(columns=names)
    for name in wanted:
        if match_column(empty, name) is None:
            raise InputError(f"{file} has no column {name!r} for {purpose}. {choices(name, names)}")
    return [str(match_column(empty, name)) for name in wanted]


def _notation(columns: dict[str, list[str]], times: list[str], codes: list[str]) -> Notation:
    """The file's way to write numbers. A code need not follow it; nor need a time, such as 2001.01."""

    def of(names: Iterable[str]) -> Notation:
        return Notation(cell for name in names for cell in columns[name] if cell not in codes)

    notation = of(name for name in columns if name not in times)
    return notation if notation.has_votes else of(columns)


def _as_frame(layout: Layout, options: _Options) -> pd.DataFrame:
    """The table as a frame, with its origin, its warnings and its settings of time in `attrs`."""
    file, settings = str((layout.header or layout.rows[0]).line.file), options.settings
    names, body, warnings = _names_and_body(layout, file, options.missing_codes)
    columns = {name: column_cells(body, position) for position, name in enumerate(names) if name}
    labels = _named_columns(options.labels, list(columns), "the labels", file)
    # The first of these is the likeliest to be the time.
    times = _named_columns(_as_texts(settings.time), list(columns), "the time", file)
    times += [name for key in (*TIME_NAMES, *WITHIN_YEAR_NAMES) for name in columns if plain(name) == key]
    perhaps = (x for x in columns if may_name_time(x) and x not in times and columns[x])
    times += [name for name in perhaps if (settings.time_format and not times) or is_date(columns[name][0])]
    times = [name for name in times if name not in labels]

    has_row_names = layout.header is not None and names[0] == "time" and "time" not in layout.header.cells
    origin = Origin(
        file, np.array([row.line.number for row in body]), row_names="time" if has_row_names else None
    )
    reader = ColumnReader(
        lines=[row.line for row in body],
        origin=origin,
        notation=_notation({x: columns[x] for x in columns if x not in labels}, times, options.missing_codes),
        missing_codes=options.missing_codes,
        # Where commas separate the columns, points are nearly always decimal marks.
        doubts_points=layout.separator != ",",
        times=columns[times[0]] if times else None,
    )
    values: dict[str, Values] = {}
    for name, cells in columns.items():
        if name in labels:
            values[name] = reader.labels(name, cells)
        elif name in times:
            values[name] = reader.time(name, cells, as_text=name == times[0] and bool(settings.time_format))
        else:
            values[name] = reader.other(name, cells)
    warnings += reader.warnings
    for code in options.missing_codes:
        if code not in reader.codes_found:
            text = f"{file}: no value is {code}, which was given as a code for a missing one."
            warnings.append(CodedWarning(Code.UNUSED_SETTING, text))
    frame = pd.DataFrame(values)
    frame.attrs = settings.as_attrs() | {"origin": origin, "warnings": warnings}
    return frame
