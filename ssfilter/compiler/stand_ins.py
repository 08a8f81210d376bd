"""Letting a traced state or column index a plain array or list, and linear algebra take traced lists.

NumPy and Python give an index no say in what `table[index]` does, nor an element in what is done with its
matrix. So where that has failed, the model is traced again with stand-ins for the tables and the functions
within its reach: its attributes, the globals and enclosing variables of its methods and their helpers, and
whatever those make by `np.array`.
"""

import contextlib
import sys
import traceback
from pathlib import Path
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from ssfilter.compiler.fingerprint import is_library, names_in
from ssfilter.model.base import Model
from ssfilter.model.linear_algebra import det, expm, inv, solve
from ssfilter.model.traced import FUNCTIONS, TracedArray, TracedIndex, as_array, holds_traced_index


class _Table:
    def __getitem__(self, key: Any) -> Any:
        if holds_traced_index(key):
            return as_array(self)[key]
        return _stand_in(super().__getitem__(key))  # type: ignore[misc]


class _Array(_Table, np.ndarray):
    pass


class _List(_Table, list):
    pass


class _Tuple(_Table, tuple):
    pass


_MODULES = ("numpy", "numpy.linalg", "scipy", "scipy.linalg")
_MAKE_ARRAYS = (np.array, np.asarray, np.arange, np.linspace, np.eye, np.hstack, np.vstack, np.stack)
# SciPy's functions of the other names differ from NumPy's in their defaults.
_OF_SCIPY = {"expm": expm, "inv": inv, "det": det, "solve": solve}


class _Module(ModuleType):
    """The module, with stand-ins for its functions."""

    def __getattr__(self, name: str) -> Any:
        member = getattr(sys.modules[self.__name__], name)
        if any(member is function for function in _MAKE_ARRAYS):
            return lambda *args, **options: _stand_in(member(*args, **options))
        return _stand_in(member)


def _stand_in(value: Any) -> Any:
    if type(value) is np.ndarray:
        return value.view(TracedArray if value.dtype == object else _Array)
    if type(value) in (list, tuple):
        return (_List if type(value) is list else _Tuple)(value)
    if type(value) is ModuleType and value.__name__ in _MODULES:
        return _Module(value.__name__)
    if type(value) is FunctionType and str(value.__module__).startswith("scipy.linalg"):
        return _OF_SCIPY.get(value.__name__, value)
    return FUNCTIONS.get(value, value) if type(value) is type(np.linalg.solve) else value


def may_help(error: BaseException | None) -> bool:
    """Whether an error in a model's method is of a kind that stand-ins can mend."""
    frames = traceback.extract_tb(error.__traceback__) if error else []
    return isinstance(error, IndexError | TracedIndex) or any(
        "linalg" in Path(x.filename).parts for x in frames
    )


class _StandIns:
    """Makes them for tables, and for the user's functions that may read tables."""

    def __init__(self) -> None:
        self._functions: dict[FunctionType, FunctionType] = {}

    def of(self, value: Any) -> Any:
        if type(value) is not FunctionType or is_library(value.__globals__.get("__name__")):
            return _stand_in(value)
        if value not in self._functions:
            scope, cells = dict(value.__globals__), tuple(CellType() for _ in value.__closure__ or ())
            changed = FunctionType(value.__code__, scope, value.__name__, value.__defaults__, cells)
            changed.__kwdefaults__ = value.__kwdefaults__
            self._functions[value] = changed  # before its scope, since it may call itself
            scope |= {name: self.of(scope[name]) for name in names_in(value.__code__) if name in scope}
            for cell, original in zip(cells, value.__closure__ or (), strict=True):
                with contextlib.suppress(ValueError):  # it has no value yet
                    cell.cell_contents = self.of(original.cell_contents)
        return self._functions[value]


def give_stand_ins(model: Model) -> None:
    """Give the stand-ins to the tracer's own copy of a model. Its class and its module stay as they are."""
    attributes: dict[str, Any] = {}
    for owner in (*reversed(type(model).__mro__), model):
        attributes |= {name: value for name, value in vars(owner).items() if not name.startswith("__")}
    stand_ins = _StandIns()
    for name, value in attributes.items():
        if (changed := stand_ins.of(value)) is not value:
            is_method = type(value) is FunctionType and name not in vars(model)
            vars(model)[name] = MethodType(changed, model) if is_method else changed
