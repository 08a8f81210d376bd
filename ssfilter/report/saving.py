"""Writing a result to a folder. Only files that an earlier save wrote, and nobody changed, are replaced."""

import hashlib
import json
import os
from pathlib import Path

from ssfilter.errors import InputError
from ssfilter.io.inputs import was_read
from ssfilter.io.output import check_writable, csv_text
from ssfilter.io.replacing import finish_killed_writes, replace_files
from ssfilter.report.contents import csv_tables, report_context
from ssfilter.report.context import ReportContext
from ssfilter.report.loading import RESULT, saved_part
from ssfilter.report.page import GENERATOR, page
from ssfilter.report.provenance import provenance
from ssfilter.results.base import Reportable
from ssfilter.results.encoding import encode

REPORT = "report.html"
#: Where a run that failed goes, if the folder has the results of one that did not.
FAILED = "failed"


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _is_replaceable(file: Path, checksum: object) -> bool:
    """Whether the file has this checksum, and is not an input of this run."""
    try:
        return file.is_file() and not was_read(file) and _checksum(file.read_bytes()) == checksum
    except OSError:
        return False


def _check_page(file: Path) -> None:
    """Refuse to replace an input, or any file that is not one of our reports."""
    if was_read(file):
        raise InputError(f"{file} is an input file, and a report may not replace it.")
    try:
        with file.open("rb") as opened:
            head = opened.read(1000)
    except FileNotFoundError:
        return
    except OSError as error:
        raise InputError(f"{file} cannot be replaced: {error.strerror}.") from None
    if head and GENERATOR.encode() not in head:
        raise InputError(
            f"{file} exists, and is not a report of ssfilter's. Move it away, or write elsewhere."
        )


def check_folder(folder: Path) -> dict[str, object]:
    """Refuse a folder that results cannot go in. Returns the "saved" part of any result that it has."""
    check_writable(folder)
    for place in (folder, folder / FAILED):
        finish_killed_writes(place)
    _check_page(folder / REPORT)
    file = folder / RESULT
    if not os.path.lexists(file):
        return {}
    if was_read(file):
        raise InputError(f"{file} is an input of this run, and may not be replaced. Write to another folder.")
    try:
        return saved_part(file)
    except InputError as error:
        raise InputError(f"{error} It will not be replaced: move it away, or write elsewhere.") from None


def _own_files(folder: Path, earlier: dict[str, object]) -> list[str]:
    """The tables that the earlier save wrote, and that nobody has changed."""
    checksums = earlier.get("files")
    if not (isinstance(checksums, dict) and checksums):
        return []
    listed = [name for name in os.listdir(folder) if name in checksums]
    return [name for name in listed if _is_replaceable(folder / name, checksums[name])]


def _free_name(folder: Path, stem: str, content: bytes, own: list[str]) -> str:
    """A name for a table's file. If somebody else's file has the usual one, it gets a number."""
    name, number = f"{stem}.csv", 1
    while name not in own and os.path.lexists(folder / name):
        if _is_replaceable(folder / name, _checksum(content)):
            break
        number += 1
        name = f"{stem}-{number}.csv"
    return name


def _report_files(context: ReportContext, folder: Path, own: list[str]) -> dict[str, bytes]:
    """The contents of the CSV files and of the page, by name."""
    files = {}
    for stem, table in csv_tables(context).items():
        content = csv_text(table).encode(errors="backslashreplace")
        files[_free_name(folder, stem, content, own)] = content
    return files | {REPORT: page(context).encode()}


def save(result: Reportable, folder: Path, command: str | None = None) -> Path:
    """Write the page, the tables and result.json. Returns the folder that was written to."""
    earlier, failed = check_folder(folder), result._failed()
    if failed and earlier and not earlier.get("failed"):
        folder = folder / FAILED
        earlier = check_folder(folder)
    context, own = report_context(result), _own_files(folder, earlier)
    provenance(context, command)
    context.gather_all()
    files = _report_files(context, folder, own)
    saved = {
        "failed": failed,
        "files": {name: _checksum(content) for name, content in files.items() if name != REPORT},
        "result": encode(result),
        "evidence": encode(result._evidence),
    }
    files[RESULT] = json.dumps(result.to_dict() | {"saved": saved}, allow_nan=False).encode()
    outdated = [name for name in own if name not in files]
    replace_files(folder, files, outdated)
    return folder


def redraw(result: Reportable, file: Path) -> Path:
    """Write the page and the tables beside the file that this was loaded from, which stays as it is."""
    folder = file.parent
    _check_page(folder / REPORT)
    own = _own_files(folder, saved_part(file))
    replace_files(folder, _report_files(report_context(result), folder, own))
    return folder


def write_report(result: Reportable, file: Path) -> Path:
    """Write the page alone."""
    check_writable(file.parent)
    _check_page(file)
    replace_files(file.parent, {file.name: page(report_context(result)).encode()})
    return file
