"""Names for files that are not yet whole, and a test of whether a folder can be written to.

`tempfile` is not used for these. On Windows before Python 3.13, it takes a refusal for a clash of names, and
tries again some two billion times.
"""

import uuid
from pathlib import Path

#: How the name of each such file or folder begins.
PARTIAL = ".partial-"


def partial_path(folder: Path) -> Path:
    """A path in the folder that nothing else has."""
    return folder / f"{PARTIAL}{uuid.uuid4().hex[:16]}"


def try_writing(folder: Path) -> None:
    """Raise an `OSError` unless a file can be made in this folder. None is left there."""
    file = partial_path(folder)
    file.touch(exist_ok=False)
    file.unlink(missing_ok=True)
