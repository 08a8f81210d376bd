"""What tells one study from another, in a form that stays the same between processes and versions."""

import functools
import hashlib
import inspect
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.inference.text import strict

_DEEPEST = 8


def _code(subject: Any) -> str:
    """A library's function or class by its name, and a user's by its source."""
    module = getattr(subject, "__module__", None) or ""
    if module.partition(".")[0] in ("ssfilter", "builtins", "numpy", "pandas", "scipy"):
        return subject.__name__
    try:
        return inspect.getsource(subject)
    except (OSError, TypeError):
        code = getattr(subject, "__code__", None)
        constants = [x for x in code.co_consts if not inspect.iscode(x)] if code else []
        return f"{subject.__name__} {code and code.co_code.hex()} {constants}"


def _described(subject: Any, depth: int) -> Any:
    def inner(part: Any) -> Any:
        return _described(part, depth + 1) if depth < _DEEPEST else None

    if isinstance(subject, pd.DataFrame | pd.Series):
        return subject.to_csv(lineterminator="\n")
    if isinstance(subject, Mapping):
        return {str(key): inner(value) for key, value in subject.items()}
    if isinstance(subject, list | tuple):
        return list(map(inner, subject))
    if isinstance(subject, functools.partial):
        return inner([subject.func, subject.args, subject.keywords])
    if inspect.ismethod(subject):
        return inner([subject.__func__, subject.__self__])
    if inspect.isfunction(subject):
        plain = (int, float, str, list, tuple, dict, np.ndarray, pd.DataFrame, pd.Series)
        found = inspect.getclosurevars(subject)
        shared = {} if _code(subject) == subject.__name__ else found.globals
        read = {name: x for name, x in shared.items() if isinstance(x, plain) or inspect.isfunction(x)}
        return [_code(subject), inner([subject.__defaults__, subject.__kwdefaults__, found.nonlocals, read])]
    if inspect.isclass(subject) or inspect.ismodule(subject):
        return _code(subject) if inspect.isclass(subject) else subject.__name__
    if hasattr(subject, "__dict__"):
        public = {name: value for name, value in vars(subject).items() if not name.startswith("_")}
        is_ours = _code(type(subject)) == type(subject).__name__
        return [
            list(map(_code, type(subject).__mro__[:-1][: 1 if is_ours else None])),
            inner(public if is_ours else vars(subject)),
        ]
    return text if " at 0x" not in (text := json.dumps(strict(subject))) else type(subject).__name__


def digest(subject: Any) -> str:
    return hashlib.sha256(json.dumps(_described(subject, 0), sort_keys=True).encode()).hexdigest()
