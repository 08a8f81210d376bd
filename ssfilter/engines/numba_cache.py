"""The disk cache of Numba's machine code. This file alone uses Numba's private cache interface.

Numba's public `cache=True` falls short in four ways:

- It notices changes only in a function's own file, although the machine code includes the functions that it
  calls and the constants that it reads. After an upgrade it could run old code.
- A damaged file, or a full disk, raises an error at every call; or damaged machine code is run.
- It tests a folder with `tempfile`, which on Windows may never give up; see `ssfilter.temporary_files`.
- Before its first load it imports all that it could compile with, which takes half a second.

The public NUMBA_CACHE_LOCATOR_CLASSES could cure only two, and would change the cache of every other
package in the process. So pyproject.toml bounds Numba's version, and tests/engines/test_numba_cache.py says
what to review before that bound is raised.
"""

import contextlib
import functools
import hashlib
import pickle
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys
from numba.extending import is_jitted

from ssfilter.temporary_files import try_writing


@functools.cache
def _file_digest(path: Path) -> bytes:
    try:
        return hashlib.sha256(path.read_bytes()).digest()
    except OSError:
        return b""


# Every entry depends on all these files, since they hold the options, the intrinsics and the named tuples.
_ENGINES_DIGEST = b"".join(map(_file_digest, sorted(Path(__file__).parent.rglob("*.py"))))


def _names_in(code: CodeType) -> list[str]:
    """The global names and the attribute names that the code uses, its inner functions included."""
    inner = [name for part in code.co_consts if isinstance(part, CodeType) for name in _names_in(part)]
    return [*code.co_names, *inner]


def _globals_read(function: Any) -> list[Any]:
    """The values of the function's global names, and of the attributes that it may read from modules."""
    names = _names_in(function.__code__)
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    modules = set()
    for value in values:  # the list grows, to take in modules within modules
        if isinstance(value, ModuleType) and value not in modules:
            modules.add(value)
            values += [vars(value)[name] for name in names if name in vars(value)]
    return values


def _dependencies(function: Any, visited: set[Any]) -> Iterator[bytes]:
    """What Numba builds into the function's machine code: its source, its constants, and its callees' too.

    Constants count by their values, so that editing one tolerance recompiles only what reads it.
    """
    visited.add(function)
    yield _file_digest(Path(function.__code__.co_filename))
    for value in _globals_read(function):
        if is_jitted(value):
            if value.py_func not in visited:
                yield from _dependencies(value.py_func, visited)
        elif isinstance(value, np.ndarray):
            yield value.tobytes()
        elif isinstance(value, int | float | str | tuple | np.generic):
            yield repr(value).encode()
        elif hasattr(value, "kernel_inputs"):  # see `kernel_calls.kernel_caller`
            yield repr(value.kernel_inputs).encode()


def _checksum(key: Any, content: bytes) -> bytes:
    # With the key, since two processes may give the same file's name to different entries.
    return hashlib.sha256(repr(key).encode() + content).digest()


class _CheckedFiles(IndexDataCacheFile):
    """Keeps a checksum with each entry. One that fails it is absent, and so is compiled and saved again."""

    def save(self, key: Any, data: Any) -> None:
        content = self._dump(data)
        super().save(key, (_checksum(key, content), content))

    def load(self, key: Any) -> Any:
        checksum, content = super().load(key) or (None, b"")
        return pickle.loads(content) if checksum == _checksum(key, content) else None


class _TriesOnce:
    """Changes how a locator of Numba's tests its folder."""

    def ensure_cache_path(self: Any) -> None:
        folder = Path(self.get_cache_path())
        folder.mkdir(parents=True, exist_ok=True)
        try_writing(folder)


class _Implementation(CompileResultCacheImpl):
    _locator_classes = tuple(
        type(x.__name__, (_TriesOnce, x), {}) for x in CompileResultCacheImpl._locator_classes
    )


class _Cache(FunctionCache):
    _impl_class = _Implementation

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)
        self._function = function
        _file_digest(Path(function.__code__.co_filename))  # read it as it was imported, before any edit

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        parts = [_ENGINES_DIGEST, *_dependencies(self._function, set())]
        return super()._index_key(signature, codegen), hashlib.sha256(b"\n".join(parts)).hexdigest()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)  # cached code needs only Numba's runtime, and not its whole compiler
            return self._load_overload(signature, context)
        except Exception:  # a damaged pickle can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)


def enable_cache(dispatcher: Any) -> None:
    """Keep the machine code of this result of `numba.njit` on disk, if any folder can be written."""
    if is_jitted(dispatcher):  # with NUMBA_DISABLE_JIT it is a plain function
        with contextlib.suppress(RuntimeError):
            dispatcher._cache = _Cache(dispatcher.py_func)
