"""Writing a result to a folder. Only files that an earlier save wrote, and nobody changed, are replaced."""

import hashlib
import itertools
import json
import os
from pathlib import Path

from ssfilter.errors import InputError
from ssfilter.io.inputs import was_read
from ssfilter.io.output import check_writable, csv_text, replace_files
from ssfilter.report.context import ReportContext
from ssfilter.report.loading import RESULT, saved_part
from ssfilter.report.page import GENERATOR, page
from ssfilter.report.provenance import provenance
from ssfilter.report.tidy import tidy_tables
from ssfilter.results.base import Reportable
from ssfilter.results.encoding import encode

REPORT = "report.html"
#: Where a run that failed goes, if the folder has the results of one that did not.
FAILED = "failed"


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _has(file: Path, checksum: object) -> bool:
    try:
        return file.is_file() and not was_read(file) and _checksum(file.read_bytes()) == checksum
    except OSError:
        return False


def _check_page(file: Path) -> None:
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
    """Refuse a folder that results cannot go in. Returns what its earlier result says of itself, if any."""
    check_writable(folder)
    _check_page(folder / REPORT)
    if not os.path.lexists(file := folder / RESULT):
        return {}
    if was_read(file):
        raise InputError(f"{file} is an input of this run, and may not be replaced. Write to another folder.")
    try:
        return saved_part(file)
    except InputError as error:
        raise InputError(f"{error} It will not be replaced: move it away, or write elsewhere.") from None


def _own_files(folder: Path, earlier: dict[str, object]) -> list[str]:
    listed = files if isinstance(files := earlier.get("files"), dict) else {}
    return (
        [name for name in os.listdir(folder) if name in listed and _has(folder / name, listed[name])]
        if listed
        else []
    )


def _drawn(context: ReportContext, folder: Path, own: list[str]) -> dict[str, bytes]:
    """The page and the tables. A table whose name is taken by somebody else's file gets a number."""
    contents = {}
    for stem, table in tidy_tables(context).items():
        content = csv_text(table).encode(errors="backslashreplace")
        for name in (f"{stem}.csv" if k == 1 else f"{stem}-{k}.csv" for k in itertools.count(1)):
            if name in own or not os.path.lexists(folder / name) or _has(folder / name, _checksum(content)):
                contents[name] = content
                break
    return contents | {REPORT: page(context).encode()}


def save(result: Reportable, folder: Path, command: str | None = None) -> Path:
    """Returns the folder that was written to."""
    earlier, failed = check_folder(folder), result._failed()
    if failed and earlier and not earlier.get("failed"):
        earlier = check_folder(folder := folder / FAILED)
    context, own = ReportContext(result), _own_files(folder, earlier)
    provenance(context, command)
    context.gather_all()
    contents = _drawn(context, folder, own)
    saved = {
        "failed": failed,
        "files": {name: _checksum(content) for name, content in contents.items() if name != REPORT},
        "result": encode(result),
        "evidence": encode(result._evidence),
    }
    contents[RESULT] = json.dumps(result.to_dict() | {"saved": saved}, allow_nan=False).encode()
    replace_files(folder, contents, [name for name in own if name not in contents])
    return folder


def redraw(result: Reportable, file: Path) -> Path:
    """Write the page and the tables beside the file that this was loaded from, which stays as it is."""
    _check_page(file.parent / REPORT)
    replace_files(
        file.parent, _drawn(ReportContext(result), file.parent, _own_files(file.parent, saved_part(file)))
    )
    return file.parent


def write_report(result: Reportable, file: Path) -> Path:
    check_writable(file.parent)
    _check_page(file)
    replace_files(file.parent, {file.name: page(ReportContext(result)).encode()})
    return file
