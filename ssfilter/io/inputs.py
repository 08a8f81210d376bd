"""Reading users' files, and keeping a record of which were read.

A report lists their checksums, and results are never written over one of them.
"""

import contextlib
import hashlib
import os
from pathlib import Path
from typing import NamedTuple

from ssfilter.errors import InputError
from ssfilter.limits import FILE_BYTES

_MEGABYTE = 2**20


class _Input(NamedTuple):
    #: The path as the user gave it.
    name: str
    sha256: str


# The files that were read, by their real paths.
_inputs: dict[str, _Input] = {}


def read_bytes(file: Path, is_input: bool = True) -> bytes:
    """The file's content, up to the limit on its size. With `is_input`, the file is recorded."""
    try:
        with file.open("rb") as opened:
            is_too_large = os.fstat(opened.fileno()).st_size > FILE_BYTES
            parts: list[bytes] = []
            # A pipe does not know its size, so the limit is also checked while reading.
            while not is_too_large and (part := opened.read(_MEGABYTE)):
                parts.append(part)
                is_too_large = len(parts) > FILE_BYTES // _MEGABYTE
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}.") from None
    if is_too_large:
        raise InputError(f"{file} is larger than the limit of {FILE_BYTES // _MEGABYTE} MB.")
    content = b"".join(parts)
    if is_input:
        _inputs[os.path.realpath(file)] = _Input(str(file), hashlib.sha256(content).hexdigest())
    return content


def checksums() -> dict[str, str]:
    """The SHA-256 of each recorded file, by its name."""
    return {entry.name: entry.sha256 for entry in _inputs.values()}


def forget_inputs() -> None:
    _inputs.clear()


def was_read(file: Path) -> bool:
    """Whether this is a recorded file, under any name or link."""
    for path in _inputs:
        with contextlib.suppress(OSError):
            if file.samefile(path):
                return True
    return False
