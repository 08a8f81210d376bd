"""Influence: drop an observation, a row or a survey, and see what moves."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.engines.problem import Problem
from ssfilter.errors import InputError, choices
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitting import fitted
from ssfilter.model.base import Model
from ssfilter.results.base import Result
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text
from ssfilter.studies.refitting import Refitter
from ssfilter.studies.runner import Runner, Task

_UNITS = ("observation", "year", "survey")
_MOST_SHOWN = 15
#: Rows of the data, and positions among its observed columns.
Unit = tuple[list[int], list[int]]


@saved_as("Influence")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Influence(Result):
    """Each table has a row for what was dropped.

    `shifts` has the move of each parameter, and of each derived quantity in the last row, in the full fit's
    standard errors. `table` has the `largest_shift` of those, and what it is `of`.
    """

    drop: str
    table: pd.DataFrame
    shifts: pd.DataFrame
    estimates: pd.DataFrame

    def _blocks(self) -> Iterator[str]:
        ranked = self.table.sort_values("largest_shift", key=abs, ascending=False, na_position="first")
        more = f" (the {_MOST_SHOWN} largest of {len(ranked)})" * (len(ranked) > _MOST_SHOWN)
        yield (
            "Shifts in standard errors, without each "
            f"{self.drop}{more}\n{table_text(ranked[:_MOST_SHOWN], 3)}"
        )


def _units(model: Model, problem: Problem, drop: str) -> dict[str, Unit]:
    names, seen, every_row = problem.trace.observed, problem.seen, list(range(problem.steps))
    if drop == "observation":
        return {f"{problem.place(t)}, {names[k]}": ([t], [k]) for t, k in np.argwhere(seen).tolist()}
    if drop == "year":  # in a panel, that time in every group
        codes, times = pd.factorize(problem.time.get_level_values(-1), sort=True)
        units = {
            str(time): (np.flatnonzero(codes == k).tolist(), list(range(len(names))))
            for k, time in enumerate(times)
        }
    else:
        surveys = model.survey_columns or {str(name): [name] for name in names}
        if strange := [name for own in surveys.values() for name in own if name not in names]:
            raise InputError(f"survey_columns has {strange[0]!r}, which is not observed.")
        units = {survey: (every_row, list(map(names.index, own))) for survey, own in surveys.items()}
    return {name: unit for name, unit in units.items() if 0 < seen[unit[0]][:, unit[1]].sum() < seen.sum()}


def _values(fit: Fit, column: str) -> pd.Series:
    last = pd.Series({name: table[column].iloc[-1] for name, table in fit.derived.items()}, dtype=float)
    return pd.concat([fit.parameters[column].mask(fit.parameters["fixed"]), last])


@dataclass(frozen=True)
class _Without:
    refitter: Refitter
    units: list[Unit]

    def __call__(self, task: Task) -> dict[str, Any]:
        (rows, columns), problem = self.units[task[0]], self.refitter.setup.problem
        data = problem.rows.copy()
        data[np.ix_(np.array(rows), np.array(problem.observed)[columns])] = np.nan
        fit = self.refitter.fit(replace(problem, rows=data), self.refitter.options.seed or 0)
        return {"values": _values(fit, "estimate")} if fit.converged else {"message": fit.warnings[0]}


def influence(
    fit: Fit, drop: str = "year", *, jobs: int | None = None, scheduler: str | None = None
) -> Influence:
    """Fit again without each "observation", each "year" (or other time), or each "survey" (or column)."""
    origin, runner = fitted(fit, "influence"), Runner(jobs, scheduler)
    if drop not in _UNITS:
        raise InputError(f"drop cannot be {drop!r}. {choices(str(drop), _UNITS)}")
    if not (units := _units(origin.setup.given[0], origin.setup.problem, drop)):
        raise InputError(f"There is no {drop} that can be dropped with any data left.")
    job = _Without(Refitter.of(fit, origin), list(units.values()))
    results = list(runner.run(f"Dropping each {drop}", job, [(k,) for k in range(len(units))]).values())
    full, labels = _values(fit, "estimate"), pd.Index(list(units), name="dropped")
    rows = [one.get("values", [None] * len(full)) for one in results]
    estimates = pd.DataFrame(rows, labels, full.index, dtype=float).loc[:, full.notna()]
    shifts = (estimates - full.dropna()) / _values(fit, "se")[full.notna()]
    largest, has_any = abs(shifts).fillna(-1).to_numpy().argmax(axis=1), shifts.notna().any(axis=1)
    table = pd.DataFrame({
        "converged": ["values" in one for one in results],
        "largest_shift": shifts.to_numpy()[np.arange(len(shifts)), largest],
        "of": np.where(has_any, shifts.columns[largest], ""),
    }, labels)  # fmt: skip
    failed = [(name, one["message"]) for name, one in zip(units, results, strict=True) if "message" in one]
    notes = [
        f"{len(failed)} of {len(units)} fits failed. Without {name}: {cause}" for name, cause in failed[:1]
    ]
    return Influence(
        drop=drop,
        table=table,
        shifts=shifts,
        estimates=estimates,
        warnings=notes + fit.warnings,
        _evidence={"fit": fit},
    )
