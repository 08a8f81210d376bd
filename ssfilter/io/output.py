"""Writing new files so that a failure or an interrupt leaves nothing half written. See also `replacing`."""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from ssfilter.errors import InputError
from ssfilter.temporary_files import try_writing

# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_new(file: Path) -> None:
    """Refuse a file that exists."""
    if os.path.exists(file):
        raise InputError(f"{file} exists already. Move it away, or write elsewhere.") from None


def write_new_files(texts: Mapping[Path, str]) -> None:
    """Write all of these files or none, and never over a file that exists."""
    written: list[Path] = []
    try:
        for file, text in texts.items():
            try:
                file.parent.mkdir(parents=True, exist_ok=True)
                with file.open("x", encoding="utf-8", errors="replace") as opened:
                    written.append(file)
                    opened.write(text)
            except OSError as error:
                if isinstance(error, FileExistsError):
                    check_new(file)
                raise InputError(f"{file} cannot be written: {error.strerror}.") from None
    except BaseException:
        for file in written:
            with contextlib.suppress(OSError):
                file.unlink()
        raise


def check_writable(folder: Path) -> None:
    """Raise an `InputError` if the folder cannot be made or written to. The check leaves nothing behind.

    Call it before long work whose results are to go there.
    """
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(
            f"{nearest} is a file, so results cannot go in {'it' if nearest == folder else folder}."
        )
    try:
        try_writing(nearest)
    except OSError as error:
        raise InputError(f"{folder} cannot be written to: {error.strerror}.") from None


def csv_text(frame: pd.DataFrame) -> str:
    """The frame as CSV, without its index. Text that looks like a formula gets a leading apostrophe."""

    def escaped(cell: object) -> object:
        if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS):
            return f"'{cell}"
        return cell

    safe = frame.apply(lambda column: column if column.dtype.kind in "fiub" else column.map(escaped))
    return safe.rename(columns=escaped).to_csv(index=False, lineterminator="\n")
