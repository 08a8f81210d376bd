"""Results as JSON values and back, without loss. Reading builds only the classes that are named here."""

import importlib
import math
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd

#: Saved files hold these names. A class may move, and its name here must stay.
_HOMES = {
    "Fit": "inference.results",
    "Comparison": "inference.comparison",
    "Verdict": "inference.verdicts",
    "Residuals": "diagnostics.residuals",
    "Study": "studies.summaries",
    "Bootstrap": "studies.resampled",
    "Influence": "studies.influences",
    "StockAssessment": "fisheries.assessment.whole_round",
    "StockTables": "fisheries.assessment.tables",
    "StockResiduals": "fisheries.assessment.residuals",
    "Retrospective": "fisheries.assessment.omissions",
    "LeaveOut": "fisheries.assessment.omissions",
    "Jitter": "fisheries.assessment.restarts",
    "SelfTest": "fisheries.assessment.recovery",
    "PerRecruit": "fisheries.assessment.reference_points",
    "StockForecast": "fisheries.assessment.forecasts",
    "Screening": "fisheries.classical.screening",
    "SecondOpinions": "fisheries.classical.opinions",
    "WithOpinions": "fisheries.classical.opinions",
    "Xsa": "fisheries.classical.survivors",
    "Adapt": "fisheries.classical.adaptive",
    "Separable": "fisheries.classical.separation",
    "CohortAnalysis": "fisheries.classical.cohorts",
}


def _column(column: pd.Series | pd.Index) -> dict[str, Any]:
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
    """What JSON lacks becomes an object with a "type". Anything unknown, such as a function, becomes text."""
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
    if is_dataclass(value) and (name := type(value).__name__) in _HOMES:
        own = (field.name for field in fields(value) if field.name[0] != "_")
        return {"type": name, "fields": {key: encode(getattr(value, key)) for key in own}}
    return str(value)


def decode(stored: Any) -> Any:
    """Raises `KeyError`, `TypeError` or the like if `encode` did not make it."""
    if isinstance(stored, list):
        return [decode(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    match kind := stored["type"]:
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
    build = getattr(importlib.import_module(f"ssfilter.{_HOMES[kind]}"), kind)
    return build(**{key: decode(item) for key, item in stored["fields"].items()})
