"""A result as long tables, with a row for each estimate, by the names of their files."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, fields
from typing import Any

import pandas as pd

from ssfilter.comparison.compare import Comparison
from ssfilter.inference.fit_result import Fit
from ssfilter.report.context import ReportContext
from ssfilter.results.base import Reportable

Tables = Iterator[tuple[str, pd.DataFrame]]
#: Where a result goes with another, its files begin with these names.
_PREFIXES = {
    "Residuals": "residuals_",
    "StockResiduals": "residuals_",
    "Retrospective": "retrospective_",
    "LeaveOut": "leave_out_",
    "PerRecruit": "per_recruit_",
    "StockForecast": "forecast_",
    "Screening": "screening_",
    "SecondOpinions": "opinions_",
    "Bootstrap": "bootstrap_",
}
#: What tells apart the tables of a field that has several.
_KEYS = {"derived": ["quantity"], "trajectories": ["source", "quantity"]}


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    if table.columns.name == "age":
        table = table.stack().rename("value").dropna().to_frame()  # type: ignore[call-overload]
    is_bare = table.index.names == [None] and table.index.equals(pd.RangeIndex(len(table)))
    return table.reset_index(drop=is_bare, allow_duplicates=True)


def _stacked(tables: Mapping[Any, Any], keys: list[str]) -> pd.DataFrame:
    """Tables in a mapping as deep as there are keys, with a column for each key."""
    parts = [_stacked(own, keys[1:]) if keys[1:] else _in_time(own) for own in tables.values()]
    for label, part in zip(tables, parts, strict=True):
        part.insert(0, keys[0], label, allow_duplicates=True)
    return pd.concat([part for part in parts if len(part)] or [pd.DataFrame()], ignore_index=True)


def _in_time(table: pd.DataFrame) -> pd.DataFrame:
    return _flat(table.rename_axis([name or "row" for name in table.index.names]))


def _of_fits(context: ReportContext) -> Tables:
    facts = ["converged", "loglik", "loglik_se", "max_gradient", "observations"]
    rows = [
        {"engine": name} | {fact: getattr(fit, fact) for fact in facts} | {"seconds": fit.seconds["run"]}
        for name, fit in context.fits.items()
    ]
    yield "fits", pd.DataFrame(rows)
    own = {name: fit.parameters.assign(converged=fit.converged) for name, fit in context.fits.items()}
    yield "parameters", _stacked(own, ["engine"])
    for field, key in (("states", "state"), ("derived", "quantity"), ("populations", "parameter")):
        tables = {name: getattr(fit, field) for name, fit in context.converged.items()}
        yield field, _stacked(tables, ["engine", key])
    if comparison := context.comparison:
        yield "verdicts", pd.DataFrame([{"engine": k} | asdict(x) for k, x in comparison.verdicts.items()])
        both = {"loglik": comparison.cross.stack(), "loglik_se": comparison.cross_se.stack()}
        yield "likelihoods", pd.DataFrame(both).reset_index()
    if (slices := context.evidence("slices")) is not None:
        yield "slices", slices
    yield "forward_steps", _stacked(context.evidence("forward") or {}, ["engine"])


def _of_fields(part: Reportable) -> Tables:
    for name, value in ((field.name, getattr(part, field.name)) for field in fields(part)):
        if name == "table" and "engine" in vars(part):  # residuals, with a column for each observed one
            yield name, _stacked({k: x.rename("residual").to_frame() for k, x in value.items()}, ["column"])
        elif isinstance(value, pd.DataFrame):
            yield name, _flat(value)
        elif isinstance(value, pd.Series):
            yield name, value.rename_axis("quantity").rename(name).reset_index()
        elif name in _KEYS:
            yield name, _stacked(value, _KEYS[name])
        elif name == "fits":
            derived = {label: fit.derived for label, fit in value.items() if fit.converged}
            yield "trajectories", _stacked(derived, [vars(part)["differences"].index.name, "quantity"])


def tidy_tables(context: ReportContext) -> dict[str, pd.DataFrame]:
    found = dict(_of_fits(context)) if context.is_of_fits else {}
    for part in context.parts():
        if not isinstance(part, Fit | Comparison):
            prefix = "" if part is context.result else _PREFIXES.get(type(part).__name__, "")
            found = {prefix + name: table for name, table in _of_fields(part)} | found
    return {name: table for name, table in found.items() if len(table)}
