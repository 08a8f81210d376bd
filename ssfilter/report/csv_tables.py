"""Results as tidy tables for CSV files: a row for each estimate, and every label in a column."""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

import pandas as pd

from ssfilter.results.base import Reportable


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its index as columns, unless that only counts the rows."""
    only_counts = table.index.names == [None] and table.index.equals(pd.RangeIndex(len(table)))
    return table.reset_index(drop=only_counts, allow_duplicates=True)


def stacked(tables: Mapping[Any, Any], keys: list[str]) -> pd.DataFrame:
    """One table from mappings that are nested as deep as there are `keys`, with a column for each key."""
    parts = []
    for label, inner in tables.items():
        if len(keys) > 1:
            part = stacked(inner, keys[1:])
        else:
            part = flat(inner.rename_axis([name or "row" for name in inner.index.names]))
        part.insert(0, keys[0], label, allow_duplicates=True)
        if len(part):
            parts.append(part)
    return pd.concat(parts or [pd.DataFrame()], ignore_index=True)


def field_values(result: Reportable) -> dict[str, Any]:
    return {field.name: getattr(result, field.name) for field in fields(result)}


def tidy_table(name: str, value: Any) -> pd.DataFrame:
    """One field of a result: a frame, a series by quantity, or `derived` as in a fit. Any other is empty."""
    if isinstance(value, pd.DataFrame):
        return flat(value)
    if isinstance(value, pd.Series):
        return value.rename_axis("quantity").rename(name).reset_index()
    if name == "derived":
        return stacked(value, ["quantity"])
    return pd.DataFrame()


def field_tables(result: Reportable) -> Iterator[tuple[str, pd.DataFrame]]:
    """A table for each field of a result that has one, under the field's name."""
    for name, value in field_values(result).items():
        table = tidy_table(name, value)
        if len(table):
            yield name, table
