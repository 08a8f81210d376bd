"""Influence: leave out an observation, a year or a survey, fit again, and see which estimates move."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssfilter.engines.problem import Problem
from ssfilter.errors import InputError, choices
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.results.base import Result
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text
from ssfilter.studies.runner import Runner, Task

_DROPS = ("observation", "year", "survey")
_MOST_SHOWN = 15


@saved_as("Influence")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Influence(Result):
    """The effect of each part of the data, as `ssfilter.influence` returns it.

    Each table has a row for each part that was dropped.

    Attributes
    ----------
    drop : str
        What a part is: "observation", "year" or "survey".
    table : DataFrame
        Whether the fit without it converged, its largest_shift, and which quantity that is `of`.
    shifts : DataFrame
        How far each free parameter moved, and each derived quantity in the last row, in the full fit's
        standard errors.
    estimates : DataFrame
        The estimates of the same quantities.
    warnings : list of str
        Everything that limits the result, in sentences.
    """

    drop: str
    table: pd.DataFrame
    shifts: pd.DataFrame
    estimates: pd.DataFrame

    def _blocks(self) -> Iterator[str]:
        ranked = self.table.sort_values("largest_shift", key=abs, ascending=False, na_position="first")
        title = f"Shifts in standard errors, without each {self.drop}"
        if len(ranked) > _MOST_SHOWN:
            title += f" (the {_MOST_SHOWN} largest of {len(ranked)})"
        yield f"{title}\n{table_text(ranked[:_MOST_SHOWN], 3)}"


class _Part(NamedTuple):
    """The observations in these rows of the data, at these positions among the observed columns."""

    rows: list[int]
    columns: list[int]

    def mask(self, problem: Problem) -> np.ndarray:
        mask = np.zeros_like(problem.seen)
        mask[np.ix_(np.array(self.rows), np.array(self.columns))] = True
        return mask


def _years(problem: Problem) -> dict[str, _Part]:
    """In a panel, a year is dropped from every group."""
    codes, times = pd.factorize(problem.time.get_level_values(-1), sort=True)
    every_column = list(range(len(problem.observed)))
    return {
        str(time): _Part(np.flatnonzero(codes == k).tolist(), every_column) for k, time in enumerate(times)
    }


def _surveys(fitted: FittedModel) -> dict[str, _Part]:
    observed, every_row = fitted.trace.observed, list(range(fitted.problem.steps))
    surveys = fitted.model.survey_columns or {str(name): [name] for name in observed}
    unknown = [name for columns in surveys.values() for name in columns if name not in observed]
    if unknown:
        raise InputError(f"survey_columns has {unknown[0]!r}, which is not observed.")
    return {
        survey: _Part(every_row, [observed.index(name) for name in columns])
        for survey, columns in surveys.items()
    }


def _parts(fitted: FittedModel, drop: str) -> dict[str, _Part]:
    """By label, the parts that hold some of the observations and not all."""
    problem, seen = fitted.problem, fitted.problem.seen
    if drop == "observation":
        return {
            f"{problem.place(row)}, {fitted.trace.observed[column]}": _Part([row], [column])
            for row, column in np.argwhere(seen).tolist()
        }
    parts = _years(problem) if drop == "year" else _surveys(fitted)
    return {
        label: part
        for label, part in parts.items()
        if 0 < seen[part.rows][:, part.columns].sum() < seen.sum()
    }


def _quantities(fit: Fit, column: str) -> pd.Series:
    """The "estimate" or "se" of each parameter, NaN if it is fixed, and of the last derived quantities."""
    last_row = pd.Series({name: table[column].iloc[-1] for name, table in fit.derived.items()}, dtype=float)
    return pd.concat([fit.parameters[column].mask(fit.parameters["fixed"]), last_row])


@dataclass(frozen=True)
class _FitWithout:
    """The job of fitting without one part. It returns the "estimates", or a "message" if the fit fails."""

    fitted: FittedModel
    parts: list[_Part]

    def __call__(self, task: Task) -> dict[str, Any]:
        (position,) = task
        problem = self.fitted.problem
        remaining = problem.without(self.parts[position].mask(problem))
        refitted = self.fitted.refit(remaining, fix_uninformed=True, fall_back=True)
        if not refitted.converged:
            return {"message": refitted.failure}
        return {"estimates": _quantities(refitted.result(), "estimate")}


def _largest_shifts(shifts: pd.DataFrame) -> dict[str, np.ndarray]:
    largest = abs(shifts).fillna(-1).to_numpy().argmax(axis=1)
    return {
        "largest_shift": shifts.to_numpy()[np.arange(len(shifts)), largest],
        "of": np.where(shifts.notna().any(axis=1), shifts.columns[largest], ""),
    }


def influence(
    fit: Fit, drop: str = "year", *, jobs: int | None = None, scheduler: str | None = None
) -> Influence:
    """Fit again without each part of the data in turn, and measure how far the estimates move.

    A parameter that is left with no data, such as the catchability of a dropped survey, is held fixed.

    Parameters
    ----------
    fit : Fit
        A converged fit.
    drop : {"year", "observation", "survey"}, default "year"
        What to leave out. A "year" is one time, of any unit. A "survey" is an entry of the model's
        `survey_columns`, which for a stock are its fleets; or else one observed column.
    jobs : int, optional
        The number of processes. By default there is one for each core.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then take the place of `jobs`.

    Returns
    -------
    Influence
        The `estimates` without each part, their `shifts` in standard errors, and a `table` of the largest.
    """
    fitted = FittedModel.of(fit, "influence")
    runner = Runner(jobs, scheduler)
    if drop not in _DROPS:
        raise InputError(f"drop cannot be {drop!r}. {choices(str(drop), _DROPS)}")
    parts = _parts(fitted, drop)
    if not parts:
        raise InputError(f"There is no {drop} that can be dropped with any data left.")
    job = _FitWithout(fitted.with_options(threads=1, seed=fitted.options.seed or 0), list(parts.values()))
    results = list(runner.run(f"Dropping each {drop}", job, [(k,) for k in range(len(parts))]).values())

    full, labels = _quantities(fit, "estimate"), pd.Index(list(parts), name="dropped")
    rows = [result.get("estimates", [None] * len(full)) for result in results]
    estimates = pd.DataFrame(rows, labels, full.index, dtype=float).loc[:, full.notna()]
    shifts = (estimates - full.dropna()) / _quantities(fit, "se")[full.notna()]
    converged = ["estimates" in result for result in results]
    warnings = []
    if not all(converged):
        first = converged.index(False)
        text = (
            f"{converged.count(False)} of {len(parts)} fits failed. "
            f"Without {labels[first]}: {results[first]['message']}"
        )
        warnings.append(CodedWarning(Code.FAILED_RUNS, text))
    return Influence(
        drop=drop,
        table=pd.DataFrame({"converged": converged, **_largest_shifts(shifts)}, labels),
        shifts=shifts,
        estimates=estimates,
        warnings=warnings + fit.warnings,
        _evidence={"fit": fit},
    )
