"""Calling a user's method, and turning what goes wrong into a message that names the line at fault."""

import linecache
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ssfilter.errors import InputError

# Advice to add to a message, by words in the error that NumPy or Python raised.
_HINTS = {
    **dict.fromkeys(
        ("loop of ufunc", "not supported for the input types"),
        "build a vector from one flat list, as np.hstack([a, b]), and not with np.array or inner lists. For "
        "a matrix, reshape that",
    ),
    **dict.fromkeys(
        ("valid indices", "used as indices"),
        "a state or a column can index a parameter, or an array that the model holds or makes, and "
        "can only be read at that index. To choose by a condition, use sf.where",
    ),
    "KeyError: <traced": 'to choose by a label, use sf.where, or (row.kind == np.array(["A", "B"])) @ values',
    "ssfilter.model.parameters.": "each parameter must be an attribute of its own, though it may be a vector",
    "'Traced' object is": "this is a single number, not a vector",
    "'Traced' object has": (
        "this is a single number, and no vector, text or date. Put what you need in a column of its own"
    ),
    "__round__": "round with np.round, or np.floor(x + 0.5)",
}


def place(file: str, line: int) -> str:
    """What messages call a line of source code: its file, its number and its text."""
    text = linecache.getline(file, line).strip()
    return f"{file}, line {line}" + (f" (`{text}`)" if text else "")


def place_of(method: Callable[..., Any]) -> str:
    """What messages call a method: its file, its first line and its name."""
    code = getattr(method, "__code__", None)
    return f"{code.co_filename}, line {code.co_firstlineno} ({code.co_name})" if code else repr(method)


def explain(error: BaseException, file: str | None, otherwise: str) -> InputError:
    """An input error that names the last line of `file` that ran before `error`, or else `otherwise`."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    where = place(frames[-1].filename, frames[-1].lineno or 0) if frames else otherwise
    # NumPy replaces errors that arise while it fills an array with one of its own.
    cause = error.__cause__ if isinstance(error.__cause__, InputError) else error
    text = str(cause) if isinstance(cause, InputError) else f"{type(cause).__name__}: {cause}"
    hints = [hint for symptom, hint in _HINTS.items() if symptom in text]
    return InputError(f"{where}: {'; '.join([text.strip().rstrip('.'), *hints])}.")


@contextmanager
def explained(method: Callable[..., Any]) -> Iterator[None]:
    """Turn any error inside into an `InputError` that names the method, or its file's last line to run."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:
        file = getattr(getattr(method, "__code__", None), "co_filename", None)
        if file and Path(file).parts[-3:] == ("ssfilter", "model", "base.py"):
            raise InputError(f"{type(method.__self__).__name__}: {error}.") from None  # type: ignore[attr-defined]
        raise explain(error, file, place_of(method)) from error


def call(method: Callable[..., Any], *args: Any) -> Any:
    """Call a user's method, with its errors `explained`."""
    with explained(method):
        return method(*args)
