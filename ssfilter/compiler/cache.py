"""The disk cache of compiled kernels.

An entry is a checksum, a header in JSON and the object code, on separate lines. It is written under another
name and then renamed, so it is whole or absent, and any number of processes may share the folder.
"""

import contextlib
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import platformdirs

from ssfilter.temporary_files import partial_path


def folder() -> Path:
    """Where the cache is: SSFILTER_CACHE_DIR, or else the user's cache folder."""
    return Path(os.environ.get("SSFILTER_CACHE_DIR") or platformdirs.user_cache_dir("ssfilter"))


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).hexdigest().encode()


def read(key: str) -> tuple[dict[str, Any], bytes] | None:
    """An entry's header and code, or None if it is absent or damaged."""
    try:
        checksum, _, content = (folder() / f"{key}.kernel").read_bytes().partition(b"\n")
    except OSError:
        return None
    if checksum != _checksum(key, content):
        return None
    header, _, code = content.partition(b"\n")
    return json.loads(header), code


def write(key: str, header: dict[str, Any], code: bytes) -> None:
    """Store an entry if the folder allows it. Without a cache, the next process only compiles again."""
    content = json.dumps(header).encode() + b"\n" + code
    with contextlib.suppress(OSError):
        folder().mkdir(parents=True, exist_ok=True)
        partial = partial_path(folder())
        try:
            partial.write_bytes(_checksum(key, content) + b"\n" + content)
            os.replace(partial, folder() / f"{key}.kernel")
        finally:
            partial.unlink(missing_ok=True)
