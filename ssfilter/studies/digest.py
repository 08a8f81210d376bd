"""A hash of a study's model, simulator or methods, so that a checkpoint is never resumed with other ones.

It is the same in every process and in every version of ssfilter, since checkpoints hold it. A library's code,
ours included, is known by its name, and a library's object by its class and its public attributes. A user's
code is known by its source, and by whatever it reads in the user's own modules.
"""

import functools
import hashlib
import inspect
import json
import sys
import sysconfig
import types
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.compiler.fingerprint import names_in
from ssfilter.results.coded_warnings import CodedWarning
from ssfilter.results.json_values import to_json

_DEEPEST_NESTING = 12
#: The kinds of global variable whose values count, although their classes are a library's.
_DATA_TYPES = (
    int,
    float,
    str,
    list,
    tuple,
    dict,
    np.ndarray,
    np.generic,
    pd.DataFrame,
    pd.Series,
    functools.partial,
    types.SimpleNamespace,
)
#: Keywords that our functions gained after the first release. Their defaults would change every old hash.
_LATER_KEYWORDS = {
    ("compare", "budget"),
    *(("assess", name) for name in ("budget", "precision", "threads")),
    *(("read_table", name) for name in ("time", "time_format", "time_step", "labels", "missing")),
}
#: Keywords whose defaults have changed since then, to the same effect, with those that the hashes hold.
_FIRST_DEFAULTS = {
    ("fit", "engine"): "laplace",
    ("loglik", "engine"): "laplace",
    ("study", "methods"): "laplace",
}
_INSTALLED = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))


def _package(subject: Any) -> str:
    name = subject.__name__ if inspect.ismodule(subject) else getattr(subject, "__module__", None)
    return (name or "").partition(".")[0]


def _is_library(subject: Any) -> bool:
    """Whether a module, a class or a function is installed code, and not the user's own."""
    name = _package(subject)
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    is_installed = name != "__main__" and file.startswith(_INSTALLED)
    return is_installed or name in ("ssfilter", "numpy", "pandas", "scipy", *sys.builtin_module_names)


def _code(subject: Any) -> str:
    """A library's function or class by its name, and a user's by its source."""
    if _is_library(subject):
        return subject.__name__
    try:
        return inspect.getsource(subject)
    except (OSError, TypeError):
        code = getattr(subject, "__code__", None)
        constants = [x for x in code.co_consts if not inspect.iscode(x)] if code else []
        return f"{subject.__name__} {code and code.co_code.hex()} {constants}"


def _values_read(scope: Mapping[str, Any], names: set[str], modules: tuple[Any, ...] = ()) -> dict[str, Any]:
    """The values of these names in a scope, and in the user's modules that it imports.

    `modules` are those already entered, since two may import each other.
    """
    found = {}
    for name in names & scope.keys():
        if name.startswith("__"):
            continue
        value = scope[name]
        kind = value if inspect.isfunction(value) or inspect.isclass(value) else type(value)
        if inspect.ismodule(value):
            if not (_is_library(value) or value in modules):
                found[name] = _values_read(vars(value), names, (*modules, value))
        elif isinstance(value, _DATA_TYPES) or not _is_library(kind) or _package(type(value)) == "ssfilter":
            found[name] = value
    return found


def _is_bookkeeping(attribute: str) -> bool:
    """Whether Python itself put this in a class, as it does `__module__`."""
    return attribute.startswith("__") and attribute not in ("__call__", "__init__")


def _described(subject: Any, within: tuple[Any, ...]) -> Any:
    """The subject as values that JSON can hold. `within` has the objects that it is a part of."""

    def inner(part: Any) -> Any:
        is_new = len(within) < _DEEPEST_NESTING and not any(part is outer for outer in within)
        return _described(part, (*within, subject)) if is_new else None

    if isinstance(subject, CodedWarning):
        subject = str(subject)
    if isinstance(subject, pd.DataFrame | pd.Series):
        return subject.to_csv(lineterminator="\n")
    if isinstance(subject, Mapping):
        return {str(key): inner(value) for key, value in subject.items()}
    if isinstance(subject, list | tuple):
        return list(map(inner, subject))
    if isinstance(subject, functools.partial):
        return list(map(inner, [subject.func, subject.args, subject.keywords]))
    if inspect.ismethod(subject):
        return [inner(subject.__func__), inner(subject.__self__)]
    if inspect.isfunction(subject):
        read = (
            {} if _is_library(subject) else _values_read(subject.__globals__, set(names_in(subject.__code__)))
        )
        keywords = subject.__kwdefaults__
        if keywords and _package(subject) == "ssfilter":
            keywords = {
                key: _FIRST_DEFAULTS.get((subject.__name__, key), x)
                for key, x in keywords.items()
                if (subject.__name__, key) not in _LATER_KEYWORDS
            }
        given = [subject.__defaults__, keywords, inspect.getclosurevars(subject).nonlocals]
        return [_code(subject), list(map(inner, [*given, read]))]
    if inspect.ismodule(subject) or (inspect.isclass(subject) and _is_library(subject)):
        return subject.__name__
    if inspect.isclass(subject):
        own = {name.strip("_"): x for name, x in vars(subject).items() if not _is_bookkeeping(name)}
        return [_code(subject), inner(subject.__bases__), inner(_values_read(own, set(own)))]
    if hasattr(subject, "__dict__"):
        # A class of ours whose attributes have changed since a release says which to hash.
        attributes = subject._for_digest() if hasattr(type(subject), "_for_digest") else vars(subject)
        public = {name: value for name, value in attributes.items() if not name.startswith("_")}
        return [inner(type(subject)), inner(public if _is_library(type(subject)) else attributes)]
    text = json.dumps(to_json(subject))
    has_memory_address = " at 0x" in text
    return type(subject).__name__ if has_memory_address else text


def digest(subject: Any) -> str:
    """The SHA-256 hash of any object, in hexadecimal digits."""
    return hashlib.sha256(json.dumps(_described(subject, ()), sort_keys=True).encode()).hexdigest()
