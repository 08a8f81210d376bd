"""ADAPT (Gavaris 1988): weighted least squares over residual blocks that the user combines or writes."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.classical.blocks import IndexBlock, Population
from ssfilter.fisheries.classical.data import Span, catch_data
from ssfilter.fisheries.classical.least_squares import Sloped, Solution, solve
from ssfilter.fisheries.classical.objective import Objective
from ssfilter.fisheries.classical.results import ClassicalFit, resampled, trajectories, with_interval
from ssfilter.fisheries.config.files import Config
from ssfilter.fisheries.data.stock import Stock
from ssfilter.results.encoding import saved_as
from ssfilter.results.json_values import to_json
from ssfilter.results.text import table_text

_NEGLIGIBLE_F = 1e-5


@saved_as("Adapt")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Adapt(ClassicalFit):
    """`survivors` are by age in the year after the catch. `residuals` are the weighted ones."""

    rss: float
    degrees_of_freedom: int
    mean_square_residual: float
    relative_offset: float
    survivors: pd.DataFrame
    parameters: pd.DataFrame
    correlation: pd.DataFrame
    catchability: pd.DataFrame
    residuals: pd.DataFrame

    def _details(self) -> Iterator[str]:
        yield (
            f"Sum of squares {self.rss:.6g} on {self.degrees_of_freedom} degrees of freedom; mean square "
            f"{self.mean_square_residual:.6g}; relative offset {self.relative_offset:.1e}"
        )
        yield f"Survivors in {self.numbers.index[-1] + 1}\n{table_text(self.survivors)}"
        own = self.parameters[~self.parameters.index.str.startswith(("survivors[", "numbers[", "f["))]
        yield from (table_text(table) for table in (self.catchability, own) if len(table))

    def to_dict(self) -> dict[str, Any]:
        named = {name: getattr(self, name).to_dict("index") for name in ("survivors", "parameters")}
        matrix = {"names": self.correlation.index, "values": self.correlation.to_numpy()}
        return super().to_dict() | to_json(named | {"correlation": matrix})


def _mean_catchability(objective: Objective, numbers: np.ndarray, f: np.ndarray) -> pd.DataFrame:
    """That of the index blocks in which it is no parameter."""
    z, rows = np.pad(f + objective.data.mortality, [(0, 1), (0, 0)], mode="edge"), dict[Any, float]()
    for block in objective.blocks:
        if isinstance(block, IndexBlock) and not (block.estimated or block.intercept):
            survey, seen = block.observed(objective.traced.population)
            ratios = np.log(seen.values / numbers[seen.at]) + z[seen.at] * np.mean(survey.period)
            means = pd.Series(ratios, seen.labels).groupby(level="age").mean()
            rows |= {(survey.name, age): math.exp(mean) for age, mean in means.items()}
    labels = pd.MultiIndex.from_tuples(list(rows), names=["survey", "age"])
    return pd.DataFrame({"catchability": list(rows.values())}, labels)


def _few(names: pd.Index) -> str:
    return ", ".join(names[:6]) + f" and {len(names) - 6} more" * (len(names) > 6)


def _parameters(solution: Solution, names: pd.Index, logged: np.ndarray) -> tuple[dict[str, Any], list[str]]:
    """Their table and their correlations, and what is wrong with them."""
    errors, notes = np.where(solution.at_bound, np.nan, solution.errors(np.eye(len(names)))), []
    if not solution.converged:
        notes.append(f"ADAPT did not converge: its relative offset is still {solution.relative_offset:.2g}.")
        errors[:] = np.nan
    elif (loose := ~solution.at_bound & (np.isnan(errors) | (logged & (errors > 10)))).any():
        notes.append(f"The data do not identify {_few(names[loose])}, so those values are arbitrary.")
    if solution.at_bound.any():
        notes.append(f"{_few(names[solution.at_bound])}: at a bound, with no standard error.")
    with np.errstate(all="ignore"):
        estimate = np.where(logged, np.exp(solution.point), solution.point)
        se = np.where(logged, estimate, 1.0) * errors
        table = pd.DataFrame({"estimate": estimate, "se": se, "cv": se / abs(estimate)}, names)
        correlation = solution.root @ solution.root.T / np.outer(errors, errors)
    return {"parameters": table, "correlation": pd.DataFrame(correlation, names, list(names))}, notes


def _population(
    objective: Objective, point: np.ndarray, read: np.ndarray, solution: Solution
) -> dict[str, Any]:
    """The tables of numbers and F, and what follows from them."""
    data, form, count = objective.data, objective.form, 3 * len(objective.data.years)
    numbers, f = form.population(form.leaves(point[: form.start.size])[0])
    with np.errstate(all="ignore"):
        logs, slopes = objective.evaluate(objective.outputs, point)
        is_known = solution.converged & ~slopes[:, ~read].any(axis=1)
        errors = np.where(is_known, solution.errors(slopes[:, read]), np.nan)
        survivors = with_interval(np.exp(logs[count:]), errors[count:], data.ages).assign(cv=errors[count:])
        tables = trajectories(data, numbers, f, errors[:count].reshape(3, -1))
    return tables | {
        "survivors": survivors.iloc[int(not read[form.next_recruits]) : form.surviving_ages],
        "catchability": _mean_catchability(objective, numbers, f),
    }


def _fit(objective: Objective, near: np.ndarray | None = None, changes: Any = 0.0) -> Adapt:
    """`changes` are added to the residuals."""
    (names, logged, point, limits), labels = objective.coordinates(), objective.traced.labels
    read, point = objective.coordinates_read(point), point if near is None else near.clip(*limits)

    def function(free: np.ndarray) -> Sloped:
        point[read] = free
        values, slopes = objective.evaluate(objective.residuals, point)
        return values + changes, slopes[:, read]

    solution = solve(function, point[read], limits[:, read])
    point[read], own = solution.point, solution.residuals[: len(labels)]
    tables, notes = _parameters(solution, pd.Index(np.array(names)[read], name="parameter"), logged[read])

    tables |= _population(objective, point, read, solution)
    if has_run_away := bool(np.median(tables["fishing_mortality"].max(axis=1)) < _NEGLIGIBLE_F):
        notes.insert(0, "ADAPT did not converge: the stock grew until the catch was nothing to it.")

    def again(rng: np.random.Generator) -> Adapt:
        codes = pd.factorize(labels["block"])[0]
        by_block = np.where(codes[:, None] == np.arange(codes.max() + 1), own[:, None], np.nan)
        moves = resampled(by_block, rng, math.sqrt(own.size / solution.degrees_of_freedom)).sum(axis=1)
        return _fit(objective, point, np.pad(moves, (0, solution.residuals.size - own.size)))

    return Adapt(
        method="ADAPT",
        converged=solution.converged and not has_run_away,
        rss=float(solution.residuals @ solution.residuals),
        degrees_of_freedom=solution.degrees_of_freedom,
        mean_square_residual=solution.mean_square,
        relative_offset=solution.relative_offset,
        **tables,
        residuals=labels.assign(residual=own).set_index(["block", "year", "age"]),
        warnings=[*notes, *objective.notes, *objective.data.warnings],
        _resampled=again,
    )


def _run(stock: Stock, blocks: Any, options: dict[str, Any], peel: int) -> Adapt:
    data = catch_data(stock, options["config"], options["years"], "adapt", peel, cuts_surveys=False)
    if blocks is not None and not any(
        isinstance(x, IndexBlock) and isinstance(x.survey, str) for x in blocks
    ):
        data.warnings[:] = [note for note in data.warnings if not note.startswith(("In ", "Only indices"))]
    if not (blocks := [IndexBlock(survey.name) for survey in data.surveys] if blocks is None else blocks):
        raise InputError("ADAPT needs a survey by age, or a block of residuals.")
    return _fit(Objective(data, blocks, options["oldest_f_ages"], options["bounds"], peel))


def adapt(
    stock: Stock,
    blocks: Sequence[Callable[[Population], Any]] | None = None,
    *,
    oldest_f_ages: Span | None = None,
    bounds: tuple[float, float] = (0.0, math.inf),
    years: Span | None = None,
    config: Config = None,
) -> Adapt:
    """By default there is an `IndexBlock` for each survey, and the catch is exact.

    F at the oldest true age is the mean over `oldest_f_ages`. `bounds` limits the numbers that are estimated.
    """
    limits = np.array(bounds)
    if limits.shape != (2,) or limits.dtype.kind not in "fi" or not 0 <= limits[0] * 1.01 < limits[1]:
        raise InputError(f"bounds must be a least and a most number of fish, and is {bounds!r}.")
    if blocks is not None and not isinstance(blocks, list | tuple):
        raise InputError(f"blocks must be a list, and is {blocks!r}.")
    run = partial(
        _run,
        stock,
        blocks,
        {"oldest_f_ages": oldest_f_ages, "bounds": limits, "years": years, "config": config},
    )
    return replace(run(0), _peeled=run)
