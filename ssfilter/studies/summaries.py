"""A study's result: every replicate, and how each method did, with Monte Carlo errors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.results import text
from ssfilter.results.base import Result
from ssfilter.results.encoding import saved_as
from ssfilter.results.json_values import FORMAT, to_json
from ssfilter.results.text import table_text

ESTIMATE = ["truth", "estimate", "se", "low", "high", "at_bound"]
COLUMNS = ["replicate", "method", "quantity", *ESTIMATE, "failed", "message"]
MEASURES = ["mean", "sd", "bias", "relative_bias", "rmse", "coverage", "at_bound", "mean_inside", "sd_inside"]


def _mean(values: np.ndarray) -> tuple[float, float]:
    values = values[np.isfinite(values)]
    if values.size < 2:
        return values[0] if values.size else math.nan, math.nan
    return values.mean(), values.std(ddof=1) / math.sqrt(values.size)


def _root_mean(squares: np.ndarray) -> tuple[float, float]:
    mean, error = _mean(squares)
    return math.sqrt(mean), error / (2 * math.sqrt(mean)) if mean else 0.0


def _sd(values: np.ndarray) -> tuple[float, float]:
    if values.size < 2:
        return math.nan, math.nan
    return _root_mean((values - values.mean()) ** 2 * values.size / (values.size - 1))


def measures(rows: pd.DataFrame) -> dict[str, float]:
    """Of one quantity's replicates. Where the truth differs between them, `sd` is that of the errors."""
    kept = rows[~rows["failed"]]
    truth, estimate, low, high = (
        kept[name].to_numpy(dtype=float) for name in ("truth", "estimate", "low", "high")
    )
    inside, has_interval = ~kept["at_bound"].to_numpy(dtype=bool), ~np.isnan(low + high + truth)
    errors = estimate - truth
    scatter = np.where(np.isnan(truth), estimate, errors)
    with np.errstate(all="ignore"):
        found = (
            *(
                _mean(estimate),
                _sd(scatter),
                _mean(errors),
                _mean(errors / abs(truth)),
                _root_mean(errors**2),
            ),
            _mean(1.0 * ((low <= truth) & (truth <= high))[has_interval]),
            *(_mean(1.0 - inside), _mean(estimate[inside]), _sd(scatter[inside])),
        )
    pairs = zip(MEASURES, found, strict=True)
    summary = {key: x for name, pair in pairs for key, x in zip((name, f"{name}_se"), pair, strict=True)}
    counts = {"replicates": len(rows), "failed": len(rows) - len(kept), "intervals": int(has_interval.sum())}
    return counts | {"truth": _mean(truth)[0]} | summary


@saved_as("Study")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study(Result):
    """`replicates` has a row for each estimate, and `cells` one for each setting, method and quantity.

    Each measure in `cells` has its Monte Carlo error beside it, as NAME_se. Failed fits are in none of them.
    """

    name: str
    #: The names of the columns that hold the settings.
    settings: list[str]
    replicates: pd.DataFrame
    cells: pd.DataFrame

    def _failed(self) -> bool:
        return bool(self.replicates["failed"].all())

    def _blocks(self) -> Iterator[str]:
        cells = self.cells
        labels = [name for name in (*self.settings, "method", "quantity") if cells[name].nunique() > 1] or [
            "quantity"
        ]
        same = (
            f"{name} {cells[name].iloc[0]}"
            for name in (*self.settings, "method", "quantity")
            if name not in labels
        )
        yield text.paragraph(
            f"Study {self.name}: {', '.join([*same, ''])}{cells['replicates'].max()} replicates"
        )
        varies = self.replicates.groupby([*self.settings, "quantity"])["truth"].nunique().max() > 1
        shown = ["relative_bias", "rmse"] if varies else ["mean", "sd", "bias", "rmse"]
        shown += ["coverage"] * bool(cells["intervals"].any()) + ["at_bound"] * bool(cells["at_bound"].any())
        table = cells[labels].astype(str).assign(failed=cells["failed"])
        for name in (name for name in shown if cells[name].notna().any()):
            pairs = zip(cells[name], cells[f"{name}_se"], strict=True)
            table[name] = [f"{text.number(x, 3)} ({text.number(error, 1)})" for x, error in pairs]
        yield f"{table_text(table.set_index(labels))}\nMonte Carlo errors are in brackets."

    def to_dict(self) -> dict[str, Any]:
        """What `ssfilter study --json` prints."""
        cells = []
        for row in self.cells.to_dict("records"):
            cell: dict[str, Any] = {"settings": {name: row.pop(name) for name in self.settings}}
            cell |= {name: row.pop(name) for name in ("method", "quantity", "replicates", "failed")}
            cells.append(cell | {"summary": row})
        return to_json({"format": FORMAT, "name": self.name, "cells": cells, "warnings": self.warnings})


def _complaints(table: pd.DataFrame, settings: list[str]) -> Iterator[str]:
    for method, rows in table.groupby("method", sort=False):
        fits = rows.sort_values("failed", kind="stable", ascending=False).drop_duplicates(
            [*settings, "replicate"]
        )
        for is_failure, kind in (
            (True, "failed, and are left out of the measures"),
            (False, "had a warning"),
        ):
            own = fits[(fits["failed"] == is_failure) & (fits["message"] != "")]
            if len(own):
                yield (
                    f"{len(own)} of {len(fits)} fits by {method} {kind}. For example: "
                    f"{own['message'].iloc[0]}"
                )


def summarise(name: str, settings: list[str], table: pd.DataFrame) -> Study:
    keys = [*settings, "method", "quantity"]
    groups = table.groupby(keys, sort=False, dropna=False)
    cells = pd.DataFrame([dict(zip(keys, key, strict=True)) | measures(rows) for key, rows in groups])
    return Study(
        name=name,
        settings=settings,
        replicates=table,
        cells=cells,
        warnings=list(_complaints(table, settings)),
    )
