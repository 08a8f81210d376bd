"""The sheets of an xlsx workbook as lines of tab-separated text, so that one reader serves all tables."""

import datetime
import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ssfilter.errors import InputError, choices
from ssfilter.io.inputs import read_bytes
from ssfilter.io.numbers import Notation, is_number
from ssfilter.io.text import Line, visible
from ssfilter.limits import WORKBOOK_CELLS


def is_workbook(file: Path) -> bool:
    try:
        with file.open("rb") as opened:
            return opened.read(4) == b"PK\x03\x04"
    except OSError:
        return False


def _cells(file: Path, with_formulas: bool) -> dict[str, list[tuple[Any, ...]]]:
    import openpyxl

    sheets, count = dict[str, list[tuple[Any, ...]]](), 0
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
                    if (count := count + len(row) + 1) > WORKBOOK_CELLS:
                        raise InputError(f"{file} has more than {WORKBOOK_CELLS:,} cells.")
    except InputError:
        raise
    except Exception:  # a damaged workbook fails in many ways
        raise InputError(f"{file} cannot be read as an xlsx workbook. Save it as xlsx or as CSV.") from None
    return sheets


def _text(cell: Any, notation: Notation) -> str:
    """Numbers are written so that they have only one reading."""
    if isinstance(cell, str):
        cell = " ".join(visible(cell).split())
        try:
            cell = notation.read(cell) if is_number(cell) and notation.read(cell) is not None else cell
        except InputError:
            cell = f"{cell} as text"
    if isinstance(cell, bool | int | float):
        return f"{int(cell)}" if abs(cell) < 1e15 and cell == int(cell) else f"{cell:.17e}"
    if isinstance(cell, datetime.datetime):
        return cell.isoformat().removesuffix("T00:00:00")
    return "" if cell is None else str(cell).replace('"', "'")


def read_sheets(file: Path, wanted: str | None) -> Iterator[tuple[str, list[Line], list[str]]]:
    """Each sheet that is not empty: its name, its lines, and any others that might have been meant."""
    values, formulas = _cells(file, False), _cells(file, True)
    names = [name for name, rows in formulas.items() if any(x is not None for row in rows for x in row)]
    chosen = [name for name in names if wanted is None or name.lower() == wanted.lower()]
    if not chosen:
        raise InputError(
            f"{file} has no sheet {wanted!r}. {choices(wanted, names)}" if wanted else f"{file} is empty."
        )
    for name in chosen:
        rows, label = values[name], f"{file}, sheet {name!r}"
        notation = Notation(cell.strip() for row in rows for cell in row if isinstance(cell, str))
        lines = []
        for number, (row, written) in enumerate(zip(rows, formulas[name], strict=True), 1):
            cells = [
                "a formula with no saved value" if cell is None and formula is not None else cell
                for cell, formula in zip(row, written, strict=True)
            ]
            lines.append((number, [_text(cell, notation) for cell in cells]))
        width = max(len(cells) for _, cells in lines)
        margin = min((at for _, cells in lines for at, cell in enumerate(cells) if cell), default=0)
        padded = ((number, cells + [""] * (width - len(cells))) for number, cells in lines)
        others = [other for other in names if other != name and wanted is None]
        yield name, [Line(label, number, "\t".join(cells[margin:])) for number, cells in padded], others
