"""Checks on the arguments of ready-made models, which may come from the command line or a study file."""

import math
import numbers
from collections.abc import Hashable
from typing import Any

import ssfilter as sf


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def whole(name: str, value: Any, least: int, most: float) -> int:
    if not (is_number(value) and float(value).is_integer() and least <= float(value) <= most):
        raise sf.InputError(f"{name} must be a whole number from {least} to {most:,.0f}, and is {value!r}.")
    return int(value)


def true_or_false(name: str, value: Any) -> bool:
    if value not in (True, False):  # the text "false" would be true
        raise sf.InputError(f"{name} must be true or false, and is {value!r}.")
    return bool(value)


def column_list(name: str, value: Any) -> list[Hashable]:
    """From one column's name, or from several."""
    is_several = hasattr(value, "__iter__") and not isinstance(value, str)
    columns = list(value) if is_several else [] if value is None else [value]
    if len(set(columns)) < len(columns):
        raise sf.InputError(f"{name} names a column twice: {columns}.")
    return columns
