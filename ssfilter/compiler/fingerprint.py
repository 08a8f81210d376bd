"""Everything that a model's methods can read, as a value that is equal only if they would trace alike.

It follows attributes, global variables, enclosing variables and helper functions. It knows only plain data
and the numerical libraries. A model that can reach anything else has no fingerprint, and is traced every
time.
"""

import dis
import numbers
from collections.abc import Hashable, Iterator
from functools import lru_cache
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from ssfilter.model.base import Model
from ssfilter.model.parameters import Parameter

_LIBRARIES = ("builtins", "math", "numpy", "scipy", "ssfilter")
# By these names, code can read what is outside the program, or does something that its user wants to see.
_IMPURE_NAMES = frozenset(
    [
        *("open", "input", "print", "breakpoint", "eval", "exec", "globals", "__import__", "__globals__"),
        *("load", "loadtxt", "genfromtxt", "fromfile", "fromregex", "memmap", "io", "datasets", "datetime64"),
        *("random", "stats", "read_table", "fisheries"),
    ]
)
# Beyond this many values, or numbers in one array, looking takes longer than tracing a small model.
_MOST_VALUES, _MOST_NUMBERS = 5000, 100_000


_PLAIN = frozenset([type(None), str, range, float, int, bool])


class _Unknown(Exception):
    pass


class _Identity:
    """Equal only to another that holds the very same object."""

    def __init__(self, held: Any) -> None:
        self.held = held

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.held is self.held

    def __hash__(self) -> int:
        return id(self.held)


def is_library(name: str | None) -> bool:
    return (name or "").partition(".")[0] in _LIBRARIES


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)


def names_in(code: CodeType) -> tuple[str, ...]:
    """The global variables and attributes that the code mentions."""
    return tuple(dict.fromkeys(name for one in _with_nested(code) for name in one.co_names))


@lru_cache(maxsize=512)
def _names_read(code: CodeType) -> tuple[str, ...] | None:
    """The same, or None if the code imports anything, or is impure."""
    imports = any(x.opname == "IMPORT_NAME" for one in _with_nested(code) for x in dis.get_instructions(one))
    return None if imports or not _IMPURE_NAMES.isdisjoint(names_in(code)) else names_in(code)


@lru_cache(maxsize=512)
def _is_library_function(function: FunctionType) -> bool:
    """Its own globals say whose it is, since a wrapper may have taken another's name."""
    return (
        is_library(function.__globals__.get("__name__")) and "<locals>" not in function.__code__.co_qualname
    )


class _Reader:
    def __init__(self) -> None:
        self._count, self._entered = 0, set[Any]()
        self._trusts_methods = False

    def attributes(self, owner: Any) -> Hashable:
        # A parameter's prior is no part of the trace.
        own = (x for x in vars(owner).items() if x[0] != "prior" or not isinstance(owner, Parameter))
        return tuple(
            (name, self.read(x)) for name, x in own if not name.startswith("__") or type(x) is FunctionType
        )

    def _function(self, function: FunctionType) -> Hashable:
        code, scope = function.__code__, function.__globals__
        if (names := _names_read(code)) is None:
            raise _Unknown
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        read = (
            function.__defaults__,
            function.__kwdefaults__,
            cells,
            {x: scope[x] for x in names if x in scope},
        )
        return code, code.co_filename, self.read(read), self.attributes(function)

    def _class(self, kind: type) -> Hashable:
        # Even a ready-made model's parameters can be replaced.
        owners = [x for x in kind.__mro__ if issubclass(x, Model) or not is_library(x.__module__)]
        return kind, tuple(map(self.attributes, owners))

    def read(self, value: Any) -> Any:
        self._count += 1
        kind = type(value)
        if self._count > _MOST_VALUES:
            raise _Unknown
        if kind in _PLAIN:
            return kind, repr(value)
        if kind is FunctionType and _is_library_function(value):
            return self._library_function(value)
        if kind is _Identity:
            return value
        if kind in (tuple, list):
            return kind, tuple(map(self.read, value))
        if kind is dict:
            return kind, tuple(map(self.read, value.items()))
        if kind is np.ndarray and not value.dtype.hasobject and value.size <= _MOST_NUMBERS:
            return value.dtype, value.shape, value.tobytes()
        if isinstance(value, Model | Parameter):
            return self.read(kind), self.attributes(value)
        if isinstance(value, numbers.Real | np.bool_) and is_library(kind.__module__):
            return kind, repr(value)
        if kind in (staticmethod, classmethod, property):
            return kind, self.read(value.fget if kind is property else value.__func__)
        if kind is np.ufunc and "O" not in value.types[0]:  # and so no wrapper of a Python function
            return value
        if kind is ModuleType and is_library(value.__name__):
            return value
        if kind in (BuiltinFunctionType, type(np.sum)) and is_library(value.__module__):
            return self._library_function(value)
        if kind not in (FunctionType, type):
            raise _Unknown
        if value in self._entered:
            return value
        self._entered.add(value)
        return self._function(value) if kind is FunctionType else self._class(value)

    def model(self, model: Model) -> Hashable:
        """A ready-made model may hold data whose contents its formulas never read. A user's code could."""
        unread = getattr(type(model), "_read_only_when_made", ())
        if not (unread and is_library(type(model).__module__)):
            return self.read(model)
        own = {name: _Identity(x) if name in unread else x for name, x in vars(model).items()}
        self._trusts_methods = True
        read = self.read(type(model)), self.attributes(SimpleNamespace(**own))
        if FunctionType in map(type, self._entered):
            raise _Unknown
        return read

    def _library_function(self, function: Any) -> Hashable:
        if not self._trusts_methods and not _IMPURE_NAMES.isdisjoint(
            [function.__name__, *function.__module__.split(".")]
        ):
            raise _Unknown
        return function


def fingerprint(model: Model) -> Hashable | None:
    try:
        return _Reader().model(model)
    except (_Unknown, RecursionError, ValueError):  # the last: an enclosing variable has no value yet
        return None
