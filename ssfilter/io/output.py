"""Writing files so that nothing is lost."""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from ssfilter.errors import InputError


def write_new_files(texts: Mapping[Path, str]) -> None:
    """All of them or none, and never over a file that exists."""
    written: list[Path] = []
    try:
        for file, text in texts.items():
            try:
                file.parent.mkdir(parents=True, exist_ok=True)
                with file.open("x", encoding="utf-8", errors="replace") as opened:
                    written.append(file)
                    opened.write(text)
            except OSError as error:
                if isinstance(error, FileExistsError) and file.exists():
                    raise InputError(f"{file} exists already. Move it away, or write elsewhere.") from None
                raise InputError(f"{file} cannot be written: {error.strerror}.") from None
    except BaseException:
        for file in written:
            with contextlib.suppress(OSError):
                file.unlink()
        raise


def replace_file(file: Path, content: str | bytes) -> None:
    """Whole or not at all: what was there stays until the new content is written."""
    partial = file.with_name(f".{file.name}.{os.getpid()}.partial")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content if isinstance(content, bytes) else content.encode(errors="replace"))
        os.replace(partial, file)
    except OSError as error:
        raise InputError(f"{file} cannot be written: {error.strerror}.") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def csv_text(frame: pd.DataFrame) -> str:
    """Without its index. Text that a spreadsheet would take for a formula gets an apostrophe first."""

    def inert(cell: object) -> object:
        return (
            f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r")) else cell
        )

    safe = frame.apply(lambda column: column if column.dtype.kind in "fiub" else column.map(inert))
    return safe.rename(columns=inert).to_csv(index=False, lineterminator="\n")
