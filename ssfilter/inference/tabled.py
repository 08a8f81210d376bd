"""Results that are a few tables, as text and as JSON."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.inference import text
from ssfilter.inference.reportable import Reportable
from ssfilter.inference.results import FORMAT


def table_text(frame: pd.DataFrame, digits: int = 4) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        return (
            text.number(value, digits) if isinstance(value, float) else "-" if value is None else str(value)
        )

    flat = frame.reset_index(allow_duplicates=True)
    return text.table([list(flat.columns), *([*map(cell, row)] for row in flat.itertuples(index=False))])


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return dict(value.reset_index().items())
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return value.to_dict() if isinstance(value, pd.Series | Reportable) else value


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Reportable):
    warnings: list[str]

    def _blocks(self) -> Iterator[str]:
        raise NotImplementedError

    def summary(self) -> str:
        return text.report(*self._blocks(), text.warning_lines(self.warnings))

    def to_dict(self) -> dict[str, Any]:
        """What the command prints with --json. A table is a list for each of its columns."""
        own = {
            field.name: _plain(getattr(self, field.name)) for field in fields(self) if field.name[0] != "_"
        }
        return text.strict({"format": FORMAT} | own)
