"""Letting a traced state or column index a plain array or list.

NumPy and Python give an index no say in what `table[index]` does. So where that has failed, the model is
traced again with stand-ins for the tables within its reach: its attributes, the globals and enclosing
variables of its methods, and whatever those make by `np.array`.
"""

from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from ssfilter.model.base import Model
from ssfilter.model.traced import TracedArray, as_array, holds_traced_index


class _Table:
    def __getitem__(self, key: Any) -> Any:
        if holds_traced_index(key):
            return as_array(self)[key]
        return _indexable(super().__getitem__(key))  # type: ignore[misc]


class _Array(_Table, np.ndarray):
    pass


class _List(_Table, list):
    pass


class _Tuple(_Table, tuple):
    pass


class _NumPy(ModuleType):
    """The module, except that the arrays that it makes can be indexed."""

    def __getattr__(self, name: str) -> Any:
        member = getattr(np, name)
        if name not in ("array", "asarray", "arange", "linspace", "eye", "hstack", "vstack", "stack"):
            return member
        return lambda *args, **options: _indexable(member(*args, **options))


def _indexable(value: Any) -> Any:
    if type(value) is np.ndarray:
        return value.view(TracedArray if value.dtype == object else _Array)
    if type(value) in (list, tuple):
        return (_List if type(value) is list else _Tuple)(value)
    return _NumPy("numpy") if value is np else value


def _with_indexable_names(function: FunctionType) -> FunctionType:
    names = {name: _indexable(value) for name, value in function.__globals__.items()}
    cells = tuple(CellType(_indexable(cell.cell_contents)) for cell in function.__closure__ or ())
    changed = FunctionType(function.__code__, names, function.__name__, function.__defaults__, cells)
    changed.__kwdefaults__ = function.__kwdefaults__
    return changed


def make_constants_indexable(model: Model) -> None:
    """Give the stand-ins to the tracer's own copy of a model. Its class and its module stay as they are."""
    attributes: dict[str, Any] = {}
    for owner in (*reversed(type(model).__mro__), model):
        attributes |= {name: value for name, value in vars(owner).items() if not name.startswith("__")}
    for name, value in attributes.items():
        if type(value) is FunctionType and name not in vars(model):
            vars(model)[name] = MethodType(_with_indexable_names(value), model)
        elif (table := _indexable(value)) is not value:
            vars(model)[name] = table
