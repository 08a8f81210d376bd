"""The sheets of an xlsx workbook as lines of tab-separated text, so that one reader serves all tables."""

import datetime
import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ssfilter.errors import InputError, choices
from ssfilter.io.inputs import read_bytes
from ssfilter.io.numbers import Notation, is_number
from ssfilter.io.text import ZIP_SIGNATURE, Line, normalise_text
from ssfilter.limits import WORKBOOK_CELLS

#: The cells of a sheet, row by row.
Cells = list[tuple[Any, ...]]


class Sheet(NamedTuple):
    name: str
    lines: list[Line]
    #: The other sheets that the user might have meant. There are none if the user named this one.
    alternatives: list[str]


def is_workbook(file: Path) -> bool:
    try:
        with file.open("rb") as opened:
            return opened.read(len(ZIP_SIGNATURE)) == ZIP_SIGNATURE
    except OSError:
        return False


def _cells(file: Path, with_formulas: bool) -> dict[str, Cells]:
    """The cells of each sheet, with hidden sheets last. A formula gives its text, or else its saved value."""
    import openpyxl

    sheets: dict[str, Cells] = {}
    count = 0
    try:
        with io.BytesIO(read_bytes(file)) as opened, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and the like
            book = openpyxl.load_workbook(opened, read_only=True, data_only=not with_formulas)
            for sheet in sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible"):
                sheet.reset_dimensions()  # some programs declare a wrong size
                rows = sheets.setdefault(sheet.title, [])
                for row in sheet.iter_rows():
                    # A formula that gave empty text is stored as text with no value.
                    rows.append(
                        tuple("" if x.value is None and x.data_type == "str" else x.value for x in row)
                    )
                    count += len(row) + 1  # so that empty rows count too
                    if count > WORKBOOK_CELLS:
                        raise InputError(f"{file} has more than {WORKBOOK_CELLS:,} cells.")
    except InputError:
        raise
    except Exception:  # a damaged workbook fails in many ways
        raise InputError(f"{file} cannot be read as an xlsx workbook. Save it as xlsx or as CSV.") from None
    return sheets


def _as_text(cell: Any, notation: Notation) -> str:
    """A cell as text for the table reader. A number is written so that no decimal mark can misread it."""
    if isinstance(cell, str):
        cell = " ".join(normalise_text(cell).split())
        try:
            number = notation.read(cell) if is_number(cell) else None
        except InputError:  # it is ambiguous, so it must not pass for a number
            return f"{cell} as text"
        if number is not None:
            cell = number
    if isinstance(cell, bool | int | float):
        return f"{int(cell)}" if abs(cell) < 1e15 and cell == int(cell) else f"{cell:.17e}"
    if isinstance(cell, datetime.datetime):
        return cell.isoformat().removesuffix("T00:00:00")
    return "" if cell is None else str(cell).replace('"', "'")


def _as_lines(label: str, values: Cells, formulas: Cells) -> list[Line]:
    """One sheet's rows, all made as wide as the widest, and without any empty columns on the left."""
    notation = Notation(cell.strip() for row in values for cell in row if isinstance(cell, str))
    rows = []
    for value_row, formula_row in zip(values, formulas, strict=True):
        cells = [
            "a formula with no saved value" if value is None and formula is not None else value
            for value, formula in zip(value_row, formula_row, strict=True)
        ]
        rows.append([_as_text(cell, notation) for cell in cells])
    width = max(len(row) for row in rows)
    margin = min((column for row in rows for column, cell in enumerate(row) if cell), default=0)
    padded = (row + [""] * (width - len(row)) for row in rows)
    return [Line(label, number, "\t".join(row[margin:])) for number, row in enumerate(padded, 1)]


def read_sheets(file: Path, wanted: str | None) -> Iterator[Sheet]:
    """The sheet called `wanted`, in any letter case; or without a name, each sheet that is not empty."""
    values = _cells(file, with_formulas=False)
    formulas = _cells(file, with_formulas=True)
    names = [name for name, rows in formulas.items() if any(x is not None for row in rows for x in row)]
    chosen = [name for name in names if wanted is None or name.lower() == wanted.lower()]
    if not chosen:
        raise InputError(
            f"{file} has no sheet {wanted!r}. {choices(wanted, names)}" if wanted else f"{file} is empty."
        )
    for name in chosen:
        lines = _as_lines(f"{file}, sheet {name!r}", values[name], formulas[name])
        alternatives = [other for other in names if other != name] if wanted is None else []
        yield Sheet(name, lines, alternatives)
