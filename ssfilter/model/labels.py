"""Comparing a column with text, as in `row.quality == "B"`.

Compiled code knows only numbers. So each label that a column is compared with gets a number from 1, and the
data's labels are turned into the same numbers when they are read.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ssfilter.errors import InputError


@dataclass
class ComparedLabels:
    #: By the position of a column, the labels that it is compared with, in order.
    by_column: dict[int, list[str]] = field(default_factory=dict)
    #: The traced results of those comparisons.
    comparisons: list[Any] = field(default_factory=list)

    def number(self, column: int, label: str) -> float:
        labels = self.by_column.setdefault(column, [])
        label = " ".join(label.split())
        if label not in labels:
            labels.append(label)
        return labels.index(label) + 1.0


_compared: ContextVar[ComparedLabels | None] = ContextVar("compared", default=None)


@contextmanager
def comparing_labels() -> Iterator[ComparedLabels]:
    """A context in which columns may be compared with text. It gives the record of those comparisons."""
    compared = ComparedLabels()
    token = _compared.set(compared)
    try:
        yield compared
    finally:
        _compared.reset(token)


def compared_labels() -> ComparedLabels:
    compared = _compared.get()
    if compared is None:
        raise InputError("text cannot be compared here")
    return compared


def holds_text(operand: Any) -> bool:
    if isinstance(operand, str) or not np.iterable(operand):
        return isinstance(operand, str)
    return any(isinstance(item, str) for item in np.array(operand, dtype=object).flat)
