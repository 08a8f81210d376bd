"""The sheets of an xlsx workbook as lines of cells, so that one reader serves all tables."""

import datetime
import io
import posixpath
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from ssfilter.errors import InputError, choices
from ssfilter.io.inputs import read_bytes
from ssfilter.io.sheet_cells import Merged, NeverCalculated, SheetLine, Stored
from ssfilter.io.text import ZIP_SIGNATURE, Line, normalise_text
from ssfilter.limits import WORKBOOK_CELLS

#: The cells of a sheet, row by row.
Cells = list[tuple[Any, ...]]

_MERGED_RANGE = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")
_CHUNK_BYTES, _LONGEST_TAG = 2**22, 100


class Sheet(NamedTuple):
    name: str
    lines: list[Line]
    #: The other sheets that the user might have meant. There are none if the user named this one.
    alternatives: list[str]
    #: Whether it has formulas that all give 0, in a workbook that claims to have been calculated.
    has_only_zero_formulas: bool


class _Workbook(NamedTuple):
    """By the name of each sheet, with hidden sheets last."""

    values: dict[str, Cells]
    #: The same, but with the text of each formula in place of its saved value.
    formulas: dict[str, Cells]
    #: Such as "B5:B7".
    merged_ranges: dict[str, list[str]]
    #: Programs that write formulas and cannot calculate them ask a spreadsheet to do so on opening.
    awaits_calculation: bool


def is_workbook(file: Path) -> bool:
    try:
        with file.open("rb") as opened:
            return opened.read(len(ZIP_SIGNATURE)) == ZIP_SIGNATURE
    except OSError:
        return False


def _cells(file: Path, content: bytes, with_formulas: bool) -> dict[str, Cells]:
    import openpyxl

    sheets: dict[str, Cells] = {}
    count = 0
    with io.BytesIO(content) as opened, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and the like
        book = openpyxl.load_workbook(opened, read_only=True, data_only=not with_formulas)
        for sheet in sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible"):
            sheet.reset_dimensions()  # some programs declare a wrong size
            rows = sheets.setdefault(sheet.title, [])
            for row in sheet.iter_rows():
                # A formula that gave empty text is stored as text with no value.
                rows.append(tuple("" if x.value is None and x.data_type == "str" else x.value for x in row))
                count += len(row) + 1  # so that empty rows count too
                if count > WORKBOOK_CELLS:
                    raise InputError(f"{file} has more than {WORKBOOK_CELLS:,} cells.")
    return sheets


def _related_parts(archive: zipfile.ZipFile, part: str) -> dict[str, tuple[str, str]]:
    """By its id, the kind and the path of each file in the archive that this one refers to."""
    folder, name = posixpath.split(part)
    links = ElementTree.fromstring(archive.read(posixpath.join(folder, "_rels", f"{name}.rels")))
    return {
        x.attrib["Id"]: (x.attrib["Type"], posixpath.join("/", folder, x.attrib["Target"]).lstrip("/"))
        for x in links
    }


def _merged_ranges(archive: zipfile.ZipFile, part: str) -> list[str]:
    found: list[bytes] = []
    with archive.open(part) as sheet:
        text = b""
        while chunk := sheet.read(_CHUNK_BYTES):
            text = text[-_LONGEST_TAG:] + chunk
            found += _MERGED_RANGE.findall(text)
    return [cells.decode() for cells in dict.fromkeys(found)]


def _open(file: Path) -> _Workbook:
    content = read_bytes(file)
    try:
        values, formulas = _cells(file, content, False), _cells(file, content, True)
        # openpyxl gives merged cells only with the whole workbook in memory, and takes every workbook to
        # await calculation unless it says otherwise. So those two are read from the archive.
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            main = next(x for kind, x in _related_parts(archive, "").values() if kind.endswith("Document"))
            book, parts = ElementTree.fromstring(archive.read(main)), _related_parts(archive, main)
            merged = {}
            for sheet in book.iterfind("{*}sheets/{*}sheet"):
                if sheet.attrib["name"] in values:
                    link = next(value for key, value in sheet.attrib.items() if key.endswith("}id"))
                    merged[sheet.attrib["name"]] = _merged_ranges(archive, parts[link][1])
    except InputError:
        raise
    except Exception:  # a damaged workbook fails in many ways
        raise InputError(f"{file} cannot be read as an xlsx workbook. Save it as xlsx or as CSV.") from None
    awaits = any(x.get("fullCalcOnLoad") in ("1", "true") for x in book.iterfind("{*}calcPr"))
    return _Workbook(values, formulas, merged, awaits)


def _as_text(value: Any) -> str:
    """A cell's value as text for the table reader."""
    if isinstance(value, bool):
        return Stored(str(value).upper(), float(value))
    if isinstance(value, int | float):
        return f"{int(value)}" if abs(value) < 1e18 and value == int(value) else Stored(repr(value), value)
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
    return "" if value is None else " ".join(normalise_text(str(value)).split())


def _saved_values(values: Cells, formulas: Cells) -> dict[tuple[int, int], Any]:
    """The saved value of each formula, by its row and column from 0."""
    return {
        (row, column): value
        for row, (value_row, formula_row) in enumerate(zip(values, formulas, strict=True))
        for column, (value, formula) in enumerate(zip(value_row, formula_row, strict=True))
        if formula is not None and value != formula
    }


def _mark_formulas(
    rows: list[list[str]], saved: dict[tuple[int, int], Any], awaits_calculation: bool
) -> None:
    """Mark each formula that has no value, or has a 0 in its place, as all others in its column do."""
    calculated_columns = {column for (_, column), value in saved.items() if value not in (0, None)}
    for (row, column), value in saved.items():
        if value is None:
            rows[row][column] = NeverCalculated("a formula with no saved value")
        elif awaits_calculation and column not in calculated_columns:
            rows[row][column] = NeverCalculated("a formula that was never calculated, with 0 in its place")


def _mark_merged(rows: list[list[str]], ranges: list[str]) -> None:
    from openpyxl.utils import range_boundaries

    for cells in ranges:
        left, top, right, bottom = range_boundaries(cells)
        if top > len(rows) or left > len(rows[0]) or not (shown := rows[top - 1][left - 1]):
            continue
        for row in rows[top - 1 : bottom]:
            for column in range(left - 1, min(right, len(row))):
                row[column] = Merged(cells, shown, is_below=column == left - 1)
        rows[top - 1][left - 1] = shown


def _as_sheet(file: Path, book: _Workbook, name: str, alternatives: list[str]) -> Sheet:
    """Its rows are all made as wide as the widest, and have no empty columns on the left."""
    width = max(map(len, book.values[name]))
    rows = [[*map(_as_text, row), *[""] * (width - len(row))] for row in book.values[name]]
    saved = _saved_values(book.values[name], book.formulas[name])
    _mark_formulas(rows, saved, book.awaits_calculation)
    _mark_merged(rows, book.merged_ranges[name])
    margin = min((column for row in rows for column, cell in enumerate(row) if cell), default=0)
    lines: list[Line] = [
        SheetLine(f"{file}, sheet {name!r}", number, "\t".join(row[margin:]), row[margin:])
        for number, row in enumerate(rows, 1)
    ]
    return Sheet(name, lines, alternatives, not book.awaits_calculation and set(saved.values()) == {0})


def read_sheets(file: Path, wanted: str | None) -> Iterator[Sheet]:
    """The sheet called `wanted`, in any letter case; or without a name, each sheet that is not empty."""
    book = _open(file)
    names = [name for name, rows in book.formulas.items() if any(x is not None for row in rows for x in row)]
    chosen = [name for name in names if wanted is None or name.lower() == wanted.lower()]
    if not chosen:
        raise InputError(
            f"{file} has no sheet {wanted!r}. {choices(wanted, names)}" if wanted else f"{file} is empty."
        )
    for name in chosen:
        yield _as_sheet(file, book, name, [other for other in names if other != name and wanted is None])
