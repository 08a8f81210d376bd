"""Writing files so that a failure or an interrupt loses nothing, and leaves nothing half written."""

import contextlib
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import pandas as pd

from ssfilter.errors import InputError

# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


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
                if isinstance(error, FileExistsError) and file.exists():
                    raise InputError(f"{file} exists already. Move it away, or write elsewhere.") from None
                raise InputError(f"{file} cannot be written: {error.strerror}.") from None
    except BaseException:
        for file in written:
            with contextlib.suppress(OSError):
                file.unlink()
        raise


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Make Ctrl-C and a request to terminate wait until the block has ended."""
    if threading.current_thread() is not threading.main_thread():  # only that one can handle signals
        yield
        return
    received: list[int] = []
    # A handler that was not set from Python shows as None, and could not be restored.
    deferred = [number for number in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(number) is not None]
    handlers = {
        number: signal.signal(number, lambda caught, _: received.append(caught)) for number in deferred
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])


def _swap(folder: Path, staging: Path, names: Sequence[str]) -> None:
    """Replace each named file in the folder by the one in `staging/new`, or delete it if there is none.

    The old files are first kept in `staging/old`, and a failure puts them back.
    """
    swapped = []
    try:
        for name in names:
            file = folder / name
            new, old = staging / "new" / name, staging / "old" / name
            if os.path.lexists(file):
                try:
                    os.link(file, old, follow_symlinks=False)
                except (OSError, NotImplementedError):  # some file systems have no links
                    shutil.copy2(file, old, follow_symlinks=False)
            if new.exists():
                os.replace(new, file)
            else:
                file.unlink(missing_ok=True)
            swapped.append((file, old))
    except BaseException:
        for file, old in swapped:
            with contextlib.suppress(OSError):
                if os.path.lexists(old):
                    os.replace(old, file)
                else:
                    file.unlink()
        raise


def replace_files(folder: Path, contents: Mapping[str, bytes], outdated: Sequence[str] = ()) -> None:
    """Write files into a folder by name, and delete those that are `outdated`. All of it happens, or none.

    The old files stay until every new one is on the disk.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with _uninterrupted(), tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as staging:
            for part in ("new", "old"):
                Path(staging, part).mkdir()
            for name, content in contents.items():
                with Path(staging, "new", name).open("wb") as opened:
                    opened.write(content)
                    opened.flush()
                    os.fsync(opened.fileno())
            _swap(folder, Path(staging), [*contents, *outdated])
    except OSError as error:
        raise InputError(f"{folder} cannot be written to: {error.strerror}.") from None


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
        tempfile.TemporaryFile(dir=nearest).close()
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
