"""Results as JSON values and back, without loss. Reading builds only classes registered by `saved_as`."""

import math
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ssfilter.results.coded_warnings import Code, CodedWarning, as_warning

Saved = TypeVar("Saved", bound=type)

_CLASSES: dict[str, type] = {}
_NAMES: dict[type, str] = {}


def saved_as(name: str) -> Callable[[Saved], Saved]:
    """Register a dataclass under the name that saved files know it by.

    The class may be moved or renamed. That name and the names of its public fields may not.
    """

    def register(kind: Saved) -> Saved:
        _CLASSES[name], _NAMES[kind] = kind, name
        return kind

    return register


def _column(column: pd.Series | pd.Index) -> dict[str, Any]:
    """A frame's column or an index's level, with its dtype."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        values = column.tolist()
        if dtype.kind == "f":
            values = [x if math.isfinite(x) else str(x) for x in values]
        return {"dtype": dtype.name, "values": values}
    if isinstance(dtype, pd.PeriodDtype) or dtype.kind in "Mm":
        return {"dtype": str(dtype), "values": [str(x) for x in column]}
    return {"dtype": "object" if dtype == np.dtype(object) else None, "values": encode(column.tolist())}


def _read_column(stored: dict[str, Any]) -> pd.Index:
    dtype, values = stored["dtype"], stored["values"]
    if dtype in (None, "object"):
        return pd.Index(decode(values), dtype=dtype, tupleize_cols=False)
    if dtype.startswith("float"):
        return pd.Index(np.array(values, dtype=object).astype(dtype))
    if dtype.startswith("datetime") and "," in dtype:  # the offsets differ between summer and winter
        return pd.to_datetime(values, utc=True, format="ISO8601").astype(dtype)
    return pd.Index(values, dtype=dtype)


def _index(index: pd.Index) -> list[dict[str, Any]]:
    levels = (index.get_level_values(k) for k in range(index.nlevels))
    return [{"name": encode(level.name)} | _column(level) for level in levels]


def _read_index(stored: list[dict[str, Any]]) -> pd.Index:
    levels = [_read_column(level).set_names([decode(level["name"])]) for level in stored]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def encode(value: Any) -> Any:
    """A value as JSON. A type that JSON lacks becomes an object with a "type"; an unknown one, text."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"type": "number", "value": str(value)}
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, tuple):
        return {"type": "tuple", "items": encode(list(value))}
    if isinstance(value, dict):
        return {"type": "dict", "items": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, pd.Series):
        return {"type": "series", "name": encode(value.name), "index": _index(value.index)} | _column(value)
    if isinstance(value, pd.DataFrame):
        labels = {"index": _index(value.index), "columns": _index(value.columns)}
        return {"type": "table"} | labels | {"data": [_column(column) for _, column in value.items()]}
    return _encode_result(value) if type(value) in _NAMES else str(value)


def _encode_result(result: Any) -> dict[str, Any]:
    public = [field.name for field in fields(result) if not field.name.startswith("_")]
    stored = {"type": _NAMES[type(result)], "fields": {key: encode(getattr(result, key)) for key in public}}
    if "warnings" in public:
        warnings = map(as_warning, result.warnings)
        return stored | {"warning_codes": {one: [one.code.value, one.parameter] for one in warnings}}
    return stored


def _decode_result(stored: dict[str, Any]) -> Any:
    values = {key: decode(item) for key, item in stored["fields"].items()}
    if "warnings" in values:
        codes = stored.get("warning_codes", {})
        values["warnings"] = [_decode_warning(text, codes.get(text)) for text in values["warnings"]]
    return _CLASSES[stored["type"]](**values)


def _decode_warning(text: str, stored: list[Any] | None) -> CodedWarning:
    """The first release saved no codes, and a later one may have some that this one lacks."""
    if stored is None or stored[0] not in list(Code):
        return as_warning(text)
    code, parameter = stored
    return CodedWarning(Code(code), text, parameter)


def decode(stored: Any) -> Any:
    """The value that `encode` was given. Anything that it did not make raises `KeyError` or the like."""
    if isinstance(stored, list):
        return [decode(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    match stored["type"]:
        case "number":
            return float(stored["value"])
        case "tuple":
            return tuple(decode(stored["items"]))
        case "dict":
            return dict(decode(stored["items"]))
        case "series":
            return pd.Series(_read_column(stored), _read_index(stored["index"])).rename(
                decode(stored["name"])
            )
        case "table":
            index = _read_index(stored["index"])
            columns = [pd.Series(_read_column(column)) for column in stored["data"]]
            table = pd.concat(columns, axis=1) if columns else pd.DataFrame(index=index)
            return table.set_axis(index).set_axis(_read_index(stored["columns"]), axis=1)
    return _decode_result(stored)
