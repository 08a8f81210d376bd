"""Writing files so that nothing is lost."""

import contextlib
from collections.abc import Mapping
from pathlib import Path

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
