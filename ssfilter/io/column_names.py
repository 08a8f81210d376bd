"""The names of a table's columns: from its header, or made up for a table that has none."""

import contextlib

import pandas as pd

from ssfilter.data.names import TIME_NAMES, plain
from ssfilter.data.time.reading import has_order, read_times
from ssfilter.data.time.spacing import Regularity
from ssfilter.data.time.steps import EARLIEST_YEAR, LATEST_YEAR
from ssfilter.errors import InputError
from ssfilter.io.numbers import is_number
from ssfilter.io.table_layout import Row, filled_width, is_matrix_header

# What pandas calls a first column that had no name, such as an index that it wrote itself.
_PANDAS_UNNAMED = "Unnamed: 0"


def column_cells(body: list[Row], position: int) -> list[str]:
    """The cells of one column. A row that ends before it has an empty one."""
    return [cells[position] if position < len(cells) else "" for _, cells in body]


def _as_times(cells: list[str]) -> pd.Index | None:
    with contextlib.suppress(InputError):
        times = read_times(pd.Index(cells), str).times
        return times if has_order(times) else None
    return None


def names_in_header(header: Row, body: list[Row]) -> list[str]:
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
    elif body and is_matrix_header(Row(header.line, names), body[0].cells) and names[0]:
        names = ["", *names]
    if names[0] in ("", _PANDAS_UNNAMED) and not any(plain(name) in TIME_NAMES for name in names):
        names[0] = "time"
    for position, name in enumerate(names):
        if name and name in names[:position]:
            raise header.line.refuse(f"two columns are named {name!r}")
        if position > 0 and not name and any(len(cells) > position and cells[position] for _, cells in body):
            raise header.line.refuse(f"column {position + 1} has values and no name")
    return ["" if name == _PANDAS_UNNAMED else name for name in names]


def _name_as_time(cells: list[str], is_first: bool) -> str | None:
    """The name that a column without one gets, if its values show that it is the time."""
    times = _as_times(cells)
    if times is None:
        return None
    if times.dtype.kind not in "iuf":
        return "time"
    if times.dtype.kind == "i" and times.min() >= EARLIEST_YEAR and times.max() <= LATEST_YEAR:
        return "year"
    rises = times.is_unique and times.is_monotonic_increasing
    return "time" if is_first and rises and not Regularity.of(times).is_sparse else None


def made_up_names(body: list[Row], separator: str | None) -> list[str]:
    """Names for a table without a header: "year" or "time", "y" for a lone column of values, or "column2"."""
    columns = [column_cells(body, at) for at in range(max(filled_width(row.cells) for row in body))]
    names = [f"column{number}" for number in range(1, len(columns) + 1)]
    with_numbers = [at for at, cells in enumerate(columns) if any(map(is_number, cells))]
    for at, cells in enumerate(columns):
        if with_numbers != [at] and (name := _name_as_time(cells, is_first=at == 0)):
            names[at] = name
            with_numbers = [other for other in with_numbers if other != at]
            break
    if len(with_numbers) == 1:
        names[with_numbers[0]] = "y"
    elif separator == "," and len(columns) == 2 and all(cell.isdigit() for cell in columns[1]):
        raise body[0].line.refuse(
            "the table has no header, so its commas may separate two columns or be decimal marks. "
            "Add a first line that names each column"
        )
    return names
