"""A study's result: every replicate, and each method's performance, with Monte Carlo errors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssfilter.results import text
from ssfilter.results.base import Result
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.results.encoding import saved_as
from ssfilter.results.json_values import FORMAT, to_json
from ssfilter.results.text import table_text


class _Measure(NamedTuple):
    value: float
    monte_carlo_se: float


def _mean(values: np.ndarray) -> _Measure:
    """Of the finite values."""
    values = values[np.isfinite(values)]
    if values.size < 2:
        return _Measure(values[0] if values.size else math.nan, math.nan)
    return _Measure(values.mean(), values.std(ddof=1) / math.sqrt(values.size))


def _root_mean(squares: np.ndarray) -> _Measure:
    """Its error is by the delta method."""
    mean, se = _mean(squares)
    return _Measure(math.sqrt(mean), se / (2 * math.sqrt(mean)) if mean else 0.0)


def _sd(values: np.ndarray) -> _Measure:
    if values.size < 2:
        return _Measure(math.nan, math.nan)
    return _root_mean((values - values.mean()) ** 2 * values.size / (values.size - 1))


def measures(rows: pd.DataFrame) -> dict[str, float]:
    """The performance of one method on one quantity in one cell, from its replicates that did not fail."""
    kept = rows[~rows["failed"]]
    truth, estimate, low, high = (kept[x].to_numpy(dtype=float) for x in ("truth", "estimate", "low", "high"))
    at_bound = kept["at_bound"].to_numpy(dtype=bool)
    has_interval = ~np.isnan(low + high + truth)
    is_covered = (low <= truth) & (truth <= high)
    errors = estimate - truth
    # The truth may differ between replicates, so an sd is that of the errors wherever there is a truth.
    scatter = np.where(np.isnan(truth), estimate, errors)
    with np.errstate(all="ignore"):
        by_name = {
            "mean": _mean(estimate),
            "sd": _sd(scatter),
            "bias": _mean(errors),
            "relative_bias": _mean(errors / abs(truth)),
            "rmse": _root_mean(errors**2),
            "coverage": _mean(is_covered[has_interval].astype(float)),
            "at_bound": _mean(at_bound.astype(float)),
            "mean_inside": _mean(estimate[~at_bound]),
            "sd_inside": _sd(scatter[~at_bound]),
        }
    summary = {
        "replicates": len(rows),
        "failed": len(rows) - len(kept),
        "intervals": int(has_interval.sum()),
        "truth": _mean(truth).value,
    }
    for name, measure in by_name.items():
        summary[name], summary[f"{name}_se"] = measure
    return summary


@saved_as("Study")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study(Result):
    """A simulation study, as `ssfilter.study` returns it.

    Attributes
    ----------
    name : str
        Its title.
    settings : list of str
        The names of the columns, in both tables, that hold the settings.
    replicates : DataFrame
        A row for each estimate: its replicate, method and quantity; the truth; the estimate, se, low, high
        and at_bound; and whether the fit failed, with its message.
    cells : DataFrame
        A row for each combination of settings, method and quantity. It has the mean, sd, bias,
        relative_bias, rmse, coverage and share at_bound, each with its Monte Carlo error as NAME_se. Failed
        fits are counted, and are in no measure.
    warnings : list of str
        For each method, how many fits failed or had a warning.
    """

    name: str
    settings: list[str]
    replicates: pd.DataFrame
    cells: pd.DataFrame

    def _failed(self) -> bool:
        return bool(self.replicates["failed"].all())

    def _shown_measures(self) -> list[str]:
        truth_varies = self.replicates.groupby([*self.settings, "quantity"])["truth"].nunique().max() > 1
        shown = ["relative_bias", "rmse"] if truth_varies else ["mean", "sd", "bias", "rmse"]
        if self.cells["intervals"].any():
            shown.append("coverage")
        if self.cells["at_bound"].any():
            shown.append("at_bound")
        return [name for name in shown if self.cells[name].notna().any()]

    def _blocks(self) -> Iterator[str]:
        # What differs between the cells labels the rows, and the rest goes in the title.
        cells, keys = self.cells, [*self.settings, "method", "quantity"]
        labels = [name for name in keys if cells[name].nunique() > 1] or ["quantity"]
        shared = [f"{name} {cells[name].iloc[0]}" for name in keys if name not in labels]
        count = f"{cells['replicates'].max()} replicates"
        yield text.paragraph(f"Study {self.name}: {', '.join([*shared, count])}")
        table = cells[labels].astype(str).assign(failed=cells["failed"])
        for name in self._shown_measures():
            pairs = zip(cells[name], cells[f"{name}_se"], strict=True)
            table[name] = [f"{text.number(value, 3)} ({text.number(se, 1)})" for value, se in pairs]
        yield f"{table_text(table.set_index(labels))}\nMonte Carlo errors are in brackets."

    def to_dict(self) -> dict[str, Any]:
        cells = []
        for row in self.cells.to_dict("records"):
            cell: dict[str, Any] = {"settings": {name: row.pop(name) for name in self.settings}}
            cell |= {name: row.pop(name) for name in ("method", "quantity", "replicates", "failed")}
            cells.append(cell | {"summary": row})
        return to_json({"format": FORMAT, "name": self.name, "cells": cells, "warnings": self.warnings})


def _warnings(table: pd.DataFrame, settings: list[str]) -> Iterator[CodedWarning]:
    for method, rows in table.groupby("method", sort=False):
        # A fit has a row for each quantity, and has failed if any of them has.
        failures_first = rows.sort_values("failed", kind="stable", ascending=False)
        fits = failures_first.drop_duplicates([*settings, "replicate"])
        has_message = fits["message"] != ""
        for code, outcome, messages in (
            (
                Code.FAILED_RUNS,
                "failed, and are left out of the measures",
                fits["message"][has_message & fits["failed"]],
            ),
            (Code.OTHER, "had a warning", fits["message"][has_message & ~fits["failed"]]),
        ):
            if len(messages):
                count = f"{len(messages)} of {len(fits)} fits by {method}"
                yield CodedWarning(code, f"{count} {outcome}. For example: {messages.iloc[0]}")


def summarise(name: str, settings: list[str], table: pd.DataFrame, seed: int) -> Study:
    """The study whose table of replicates this is."""
    keys = [*settings, "method", "quantity"]
    groups = table.groupby(keys, sort=False, dropna=False)
    cells = pd.DataFrame([dict(zip(keys, key, strict=True)) | measures(rows) for key, rows in groups])
    return Study(
        name=name,
        settings=settings,
        replicates=table,
        cells=cells,
        warnings=list(_warnings(table, settings)),
        _evidence={"seed": seed},
    )
