"""Weights, maturity or natural mortality as a process: a Gaussian field, of which the table is observations.

The field is of the logs, or for maturity of the logits. Its precision is (I + Σ φ L) / sd², where each L is
the graph Laplacian of one kind of link between a year and the next: at one age, along a cohort, or at the
oldest age alone.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import ssfilter as sf
from ssfilter.fisheries.biology import observed_biology
from ssfilter.fisheries.columns import columns, named, owned
from ssfilter.fisheries.config.settings import BiologyProcess, Settings
from ssfilter.fisheries.data.by_age import source_of
from ssfilter.fisheries.data.stock import Stock, table_of
from ssfilter.fisheries.parts.base import Observation, Part, Process, Rough, Sources
from ssfilter.fisheries.parts.keys import labels, renumbered
from ssfilter.fisheries.parts.year import Year
from ssfilter.results.coded_warnings import Code, CodedWarning

#: As in SAM, a field goes on for so many years after its table.
_YEARS_BEYOND = 10
_MATURITY = "maturity"
# SAM's limit on the precision of maturity, and how far it draws that towards a half to keep it off 0 and 1.
_MOST_PRECISION, _SHRINKAGE = 1000.0, 1e-6
_FIRST_LINK = 10.0


def _link_names(process: BiologyProcess) -> list[str]:
    return ["year", "cohort", "oldest"][: 2 + process.links_oldest_age]


def _laplacians(size: int) -> dict[str, np.ndarray]:
    """For each kind of link, its Laplacian in the ages of one year and then of the next."""
    same_age = np.hstack([np.eye(size), -np.eye(size)])
    differences = {
        "year": same_age,
        "cohort": np.hstack([np.eye(size), -np.eye(size, k=1)])[:-1],
        "oldest": same_age[-1:],
    }
    return {name: rows.T @ rows for name, rows in differences.items()}


def _on_fields_scale(kind: str, values: Any) -> Any:
    """A rough value of the field, from its table's."""
    if kind != _MATURITY:
        return np.log(values)
    shares = np.clip(values, 0.01, 0.99)
    return np.log(shares / (1 - shares))


class FieldParameters(Part):
    """Those of the fields of one kind: there is one, or one for each catch fleet."""

    def __init__(self, settings: Settings, kind: str) -> None:
        super().__init__(settings)
        self.kind = kind
        self.processes = [process for process in settings.processes if process.kind == kind]
        self._levels = renumbered(np.array([process.levels for process in self.processes]))
        self._sds = renumbered(np.array([process.sds for process in self.processes]))
        self._links = [self._label(one, name) for one in self.processes for name in _link_names(one)]

    @staticmethod
    def _label(process: BiologyProcess, name: object) -> str:
        return f"{process.owner},{name}" if process.owner else str(name)

    def parameters(self) -> dict[str, Any]:
        kind, owners = self.kind, [process.owner for process in self.processes]

        def by_age(keys: np.ndarray) -> list[object]:
            return labels(keys, lambda row, at: self._label(self.processes[row], self.ages[at]))

        declared: dict[str, Any] = {
            f"{kind}_level": sf.Between(
                0.0, 1.0 if kind == _MATURITY else np.inf, 0.5, labels=by_age(self._levels)
            ),
            f"{kind}_sd": sf.Positive(0.5, labels=owners if owners[0] else None),
            f"{kind}_link": sf.Positive(_FIRST_LINK, labels=self._links),
        }
        if kind == _MATURITY:
            return declared | {"maturity_precision": sf.Between(0.0, _MOST_PRECISION, 50.0)}
        return declared | {f"{kind}_error_sd": sf.Positive(0.1, labels=by_age(self._sds))}

    def starting_values(self, rough: Rough) -> dict[str, Any]:
        """The mean levels; and sds that share the table's changes between the field and the errors."""
        kind = self.kind
        tables = np.array(
            [_on_fields_scale(kind, rough.at_age(owned(kind, x.owner))) for x in self.processes]
        )
        tables = np.ma.masked_invalid(tables)
        means, steps = tables.mean(axis=1), np.ma.diff(tables, axis=1).std(axis=(1, 2)).filled(np.nan)
        levels = np.array(
            [means[self._levels == key].mean() for key in range(self._levels.max() + 1)], dtype=float
        )
        sds = steps * np.sqrt(_FIRST_LINK)
        starts = {
            f"{kind}_level": natural(kind, levels),
            f"{kind}_sd": sds if self.processes[0].owner else sds[0],
        }
        return starts if kind == _MATURITY else starts | {f"{kind}_error_sd": steps.mean() / 2}

    def field(self, model: Any, process: BiologyProcess, years_left: Any, previous: Any) -> Any:
        kind, row = self.kind, self.processes.index(process)
        levels = getattr(model, f"{kind}_level")[self._levels[row]]
        precision = 1 / np.hstack([getattr(model, f"{kind}_sd")])[row] ** 2
        strengths, laplacians = getattr(model, f"{kind}_link"), _laplacians(self.ages.size)
        link = sum(
            strengths[self._links.index(self._label(process, name))] * precision * laplacians[name]
            for name in _link_names(process)
        )
        means = np.log(levels / (1 - levels) if kind == _MATURITY else levels)
        return sf.MarkovField(means, precision, link, years_left, previous)

    def error_sds(self, model: Any, process: BiologyProcess) -> Any:
        return getattr(model, f"{self.kind}_error_sd")[self._sds[self.processes.index(process)]]


def natural(kind: str, field: Any) -> Any:
    """A table's values, from those of its field."""
    return 1 / (1 + np.exp(-field)) if kind == _MATURITY else np.exp(field)


class Field(Process, Observation):
    """One field, and its table as observations."""

    begins_at_guess = False

    def __init__(self, stock: Stock, shared: FieldParameters, process: BiologyProcess) -> None:
        super().__init__(shared.settings)
        self._stock, self._shared, self.process = stock, shared, process
        self.name = owned(process.kind, process.owner)
        is_maturity = process.kind == _MATURITY
        self.state_names = columns(f"logit_{self.name}" if is_maturity else f"log_{self.name}", self.ages)
        self.noises = [(self.name, int(age)) for age in self.ages]
        observed = columns(f"observed_{self.name}" if is_maturity else f"observed_log_{self.name}", self.ages)
        self.series = dict(zip(observed, self.noises, strict=True))
        self.unit = "share mature" if is_maturity else f"log {process.kind.replace('_', ' ')}"
        self._end = f"last_field_year[{self.name}]"
        self.steady_columns = (self._end,)

    def natural(self, block: Any) -> Any:
        return natural(self.process.kind, block)

    def block(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `natural`."""
        with np.errstate(divide="ignore"):
            return np.log(values / (1 - values) if self.process.kind == _MATURITY else values)

    def slope(self, value: Any) -> Any:
        """The derivative of `natural`, where that has this value."""
        return value * (1 - value) if self.process.kind == _MATURITY else value

    def observed(self, sources: Sources) -> Mapping[str, Any]:
        kind, owner = self.process.kind, self.process.owner
        table = observed_biology(self._stock, kind, owner, sources.years, self.ages, sources.warnings)
        values = 0.5 + (1 - _SHRINKAGE) * (table - 0.5) if kind == _MATURITY else np.log(table)
        return named(list(self.series), values)

    def covariates(self, sources: Sources) -> Mapping[str, Any]:
        table = table_of(self._stock, self.process.kind, self.process.owner)
        assert table is not None
        last_given, last = table.index[-1], sources.years[-1]
        if last_given < last - 1:
            text = f"{source_of(table, self.name)} ends in {last_given}. Later values are forecast."
            sources.warnings.append(CodedWarning(Code.DATA_FILLED, text))
        return {self._end: float(max(min(last_given, last) + _YEARS_BEYOND, last))}

    def shortened(self, data: pd.DataFrame, dropped_years: int) -> Mapping[str, Any]:
        return {self._end: data[self._end].clip(upper=data.index[-1] + _YEARS_BEYOND)}

    def guess(self, model: Any, row: Any) -> Any:
        return _on_fields_scale(self.process.kind, row[columns(self.name, self.ages)])

    def initial(self, model: Any, row: Any) -> list[Any]:
        return [self._shared.field(model, self.process, row[self._end] - row["year"], None)]

    def transition(self, last: Year) -> list[Any]:
        years_left = last.row[self._end] - last.row["year"]
        return [self._shared.field(last.model, self.process, years_left, last.state[self.name])]

    def distributions(self, year: Year) -> Mapping[Any, Any]:
        field, model = year.state[self.name], year.model
        if self.process.kind == _MATURITY:
            return {tuple(self.series): sf.Beta(self.natural(field), model.maturity_precision)}
        return {tuple(self.series): sf.Normal(field, self._shared.error_sds(model, self.process))}
