"""Results as the plain values that `--json` prints. `encoding` has the form that can be read back."""

import math
from typing import Any

import numpy as np
import pandas as pd

#: The version of the JSON that results are written as.
FORMAT = 1


def index_labels(index: pd.Index, key: str) -> dict[str, Any]:
    """An index's last level under `key`, and a panel's other levels under "group"."""
    groups = {"group": index.droplevel(-1)} if isinstance(index, pd.MultiIndex) else {}
    return groups | {key: index.get_level_values(-1)}


def by_column(tables: dict[str, pd.DataFrame], key: str) -> dict[str, Any]:
    """Each table as its columns, with `index_labels`."""
    return {name: index_labels(table.index, key) | dict(table.items()) for name, table in tables.items()}


def to_json(value: Any) -> Any:
    """A value in JSON's own types. A number that is not finite becomes None, and an unknown type text."""
    if isinstance(value, dict):
        return {str(key): to_json(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | pd.Index | pd.Series):
        return to_json(value.tolist())
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, pd.Timestamp):
        return value.isoformat().removesuffix("T00:00:00")
    return value if value is None or isinstance(value, int) else str(value)
