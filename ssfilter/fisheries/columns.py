"""The names of the columns in a stock model's frame."""

from collections.abc import Iterable

import numpy as np

from ssfilter.fisheries.config.settings import Fleet


def columns(kind: str, labels: Iterable[object]) -> list[str]:
    """The names of a table's columns, such as "maturity[3]" for age 3."""
    return [f"{kind}[{label}]" for label in labels]


def owned(kind: str, owner: str | None) -> str:
    """What a table is called: by its kind, with the fleet's name if it is that of one of several."""
    return kind if owner is None else f"{kind}[{owner}]"


def named(names: list[str], matrix: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of a matrix, under these names."""
    return dict(zip(names, matrix.T, strict=True))


def effort_column(fleet: Fleet) -> str:
    return f"effort[{fleet.name}]"


def timing_column(fleet: str) -> str:
    return f"timing[{fleet}]"


def previous(name: str) -> str:
    """The name under which a row has the year before's value of a column, or of a kind of columns."""
    return f"previous_{name}"


def of_previous_year(values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The same columns a year earlier. The first year repeats its own values, which no transition reads."""
    return {previous(name): np.concatenate([column[:1], column[:-1]]) for name, column in values.items()}
