"""Writing files so that nothing is lost."""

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


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ctrl-C and a request to terminate wait until the block has ended."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    waiting: list[int] = []
    stops = [number for number in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(number) is not None]
    before = {number: signal.signal(number, lambda got, _: waiting.append(got)) for number in stops}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        for got in waiting[:1]:
            signal.raise_signal(got)


def _swap(folder: Path, stage: Path, names: Sequence[str]) -> None:
    """Move in what is staged, and remove the rest of these names. A failure puts the old files back."""
    done = []
    try:
        for name in names:
            file, new, old = folder / name, stage / "new" / name, stage / "old" / name
            if os.path.lexists(file):
                try:
                    os.link(file, old, follow_symlinks=False)
                except (OSError, NotImplementedError):  # some file systems have no links
                    shutil.copy2(file, old, follow_symlinks=False)
            os.replace(new, file) if new.exists() else file.unlink(missing_ok=True)
            done.append((file, old))
    except BaseException:
        for file, old in done:
            with contextlib.suppress(OSError):
                os.replace(old, file) if os.path.lexists(old) else file.unlink()
        raise


def replace_files(folder: Path, contents: Mapping[str, bytes], outdated: Sequence[str] = ()) -> None:
    """All or none: what was there stays until every new file is on the disk."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with _uninterrupted(), tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as stage:
            for part in ("new", "old"):
                Path(stage, part).mkdir()
            for name, content in contents.items():
                with Path(stage, "new", name).open("wb") as opened:
                    opened.write(content)
                    opened.flush()
                    os.fsync(opened.fileno())
            _swap(folder, Path(stage), [*contents, *outdated])
    except OSError as error:
        raise InputError(f"{folder} cannot be written to: {error.strerror}.") from None


def check_writable(folder: Path) -> None:
    """So that long work is not done in vain. It leaves nothing behind."""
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
    """Without its index. Text that a spreadsheet would take for a formula gets an apostrophe first."""

    def inert(cell: object) -> object:
        return (
            f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r")) else cell
        )

    safe = frame.apply(lambda column: column if column.dtype.kind in "fiub" else column.map(inert))
    return safe.rename(columns=inert).to_csv(index=False, lineterminator="\n")
