"""Reading users' files, and remembering which: a report gives their checksums, and output avoids them."""

import contextlib
import hashlib
import os
from pathlib import Path

from ssfilter.errors import InputError
from ssfilter.limits import FILE_BYTES

#: By each file's real path: what it was called, and its SHA-256.
_read: dict[str, tuple[str, str]] = {}


def read_bytes(file: Path, is_input: bool = True) -> bytes:
    try:
        with file.open("rb") as opened:
            is_large = os.fstat(opened.fileno()).st_size > FILE_BYTES
            parts = list[bytes]()
            while not is_large and (part := opened.read(2**20)):  # a pipe does not know its size
                parts.append(part)
                is_large = len(parts) > FILE_BYTES // 2**20
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}.") from None
    if is_large:
        raise InputError(f"{file} is larger than the limit of {FILE_BYTES // 2**20} MB.")
    content = b"".join(parts)
    if is_input:
        _read[os.path.realpath(file)] = str(file), hashlib.sha256(content).hexdigest()
    return content


def checksums() -> dict[str, str]:
    return dict(_read.values())


def forget() -> None:
    _read.clear()


def was_read(file: Path) -> bool:
    for path in _read:
        with contextlib.suppress(OSError):
            if file.samefile(path):
                return True
    return False
