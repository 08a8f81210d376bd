"""Replacing a set of files in a folder together, so that neither a failure nor a kill leaves a mixed set.

The new files are first written whole to a staging folder. A plan is then saved beside them, and they are
moved in. After an error, the old ones are put back. After a kill, the next writer carries out the plan if
there is one, and removes the staging folder.
"""

import contextlib
import hashlib
import json
import os
import shutil
import signal
import threading
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from ssfilter.errors import InputError
from ssfilter.temporary_files import PARTIAL, partial_path

# All that a staging folder holds.
_NEW, _OLD, _PLAN, _LOCK = _STAGED = ("new", "old", "plan.json", "lock")
#: The version of the plan's format.
_FORMAT = 1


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


@contextlib.contextmanager
def _locked(staging: Path, waits: bool) -> Iterator[bool]:
    """Hold a staging folder's lock, which a kill releases. It gives False if a living writer has that."""
    import filelock

    lock = filelock.FileLock(staging / _LOCK, timeout=-1 if waits else 0)
    try:
        lock.acquire()
    except filelock.Timeout:
        yield False
        return
    except NotImplementedError:  # some file systems have no locks
        pass
    try:
        yield True
    finally:
        lock.release()


def _write(file: Path, content: bytes) -> None:
    with file.open("wb") as opened:
        opened.write(content)
        opened.flush()
        os.fsync(opened.fileno())


def _checksum(file: Path) -> str | None:
    return hashlib.sha256(file.read_bytes()).hexdigest() if file.is_file() else None


def _swap(folder: Path, staging: Path, names: Sequence[str]) -> None:
    """Replace each named file in the folder by the new one, or delete it if there is none.

    The old files are first kept in the staging folder, and a failure puts them back.
    """
    swapped = []
    try:
        for name in names:
            file, new, old = folder / name, staging / _NEW / name, staging / _OLD / name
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
        with contextlib.suppress(OSError):
            (staging / _PLAN).unlink()
        for file, old in swapped:
            with contextlib.suppress(OSError):
                if os.path.lexists(old):
                    os.replace(old, file)
                else:
                    file.unlink()
        raise


def _carry_out_plan(folder: Path, staging: Path) -> None:
    """Do what a killed writer had left to do, except to a file that somebody has changed since."""
    try:
        plan = json.loads((staging / _PLAN).read_bytes())
        checksums, outdated = dict(plan["checksums"]), list(plan["outdated"])
    except (FileNotFoundError, ValueError, KeyError, TypeError):  # it was killed before it moved any file
        return
    for name, checksum in checksums.items():
        file, new = folder / name, staging / _NEW / name
        if Path(name).name != name or _checksum(file) != checksum:
            continue
        if name in outdated:
            file.unlink(missing_ok=True)
        elif new.exists():
            os.replace(new, file)


def finish_killed_writes(folder: Path) -> None:
    """Leave one whole set of files in the folder, and nothing of any writer that was killed there."""
    for staging in sorted(folder.glob(f"{PARTIAL}*")):
        with contextlib.suppress(OSError):
            if staging.is_file() and not staging.stat().st_size:  # see `try_writing`
                staging.unlink()
            elif not staging.is_symlink() and set(os.listdir(staging)) <= set(_STAGED):
                with _uninterrupted(), _locked(staging, waits=False) as is_abandoned:
                    if is_abandoned:
                        _carry_out_plan(folder, staging)
                if is_abandoned:
                    shutil.rmtree(staging)


def replace_files(folder: Path, contents: Mapping[str, bytes], outdated: Sequence[str] = ()) -> None:
    """Write files into a folder by name, and delete those that are `outdated`. All of it happens, or none.

    The old files stay until every new one is on the disk.
    """
    staging, names = partial_path(folder), [*contents, *outdated]
    finish_killed_writes(folder)
    with _uninterrupted():
        try:
            staging.mkdir(parents=True)
            with _locked(staging, waits=True):
                for part in (_NEW, _OLD):
                    (staging / part).mkdir(parents=True)
                for name, content in contents.items():
                    _write(staging / _NEW / name, content)
                checksums = {name: _checksum(folder / name) for name in names}
                plan = {"format": _FORMAT, "checksums": checksums, "outdated": list(outdated)}
                _write(staging / _PLAN, json.dumps(plan).encode())
                _swap(folder, staging, names)
        except OSError as error:
            raise InputError(f"{folder} cannot be written to: {error.strerror}.") from None
        finally:
            shutil.rmtree(staging, ignore_errors=True)
