"""From a model, data and parameter values to what an engine is given."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.compiler import source
from ssfilter.compiler.needs import carries_derivative, find_needs
from ssfilter.compiler.trace import Trace, trace
from ssfilter.data import table as tables
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.panels import group_name
from ssfilter.engines.problem import Problem
from ssfilter.engines.registry import engine_entry
from ssfilter.errors import InputError
from ssfilter.inference.faults import check_arguments
from ssfilter.inference.starts import Start, started
from ssfilter.limits import check_numbers
from ssfilter.model.base import Model, model_name
from ssfilter.model.parameters import ParameterSet, Values
from ssfilter.model.traced import JUMPS
from ssfilter.optimise.options import USUAL, OptimiserOptions


@dataclass(frozen=True)
class Setup:
    model: str
    problem: Problem
    parameters: ParameterSet
    warnings: tuple[str, ...]
    #: The model and the frame as they were given.
    given: tuple[Model, pd.DataFrame]
    #: The model's own starts as a point, if the caller gave others.
    own_start: np.ndarray | None = None
    strategy: OptimiserOptions = USUAL


def default_parameters(model: Model, table: tables.Table) -> ParameterSet:
    """The declared values, replaced by the model's starts from the data wherever those are usable."""
    declared, method = table.trace.parameters, model.starting_values
    if type(model).starting_values is Model.starting_values:
        return declared
    starts = source.call(method, table.frame)
    try:
        if not isinstance(starts, Mapping):
            raise InputError("it must return a dict from parameter name to value.")
        values = declared.updated(starts).values
    except InputError as error:
        raise InputError(f"{source.place_of(method)}: {error}") from None
    usable = declared.free & (declared.low < values) & (values < declared.high)
    return replace(declared, values=np.where(usable, values, declared.values))


def first_guess(table: tables.Table, values: np.ndarray, name: str = "guess") -> np.ndarray:
    """The first state's centre, or a diffuse one's spread, as if each row in turn were the first."""
    given = {"parameter": values, "column": table.rows.T}
    return table.trace.base.evaluate(name, given, len(table.rows)).T.copy()


def _fill(path: np.ndarray, otherwise: float | None) -> None:
    if (known := np.isfinite(path)).any():
        path[:] = np.interp(np.arange(path.size), np.flatnonzero(known), path[known])
    elif otherwise is not None:
        path[:] = otherwise


def problem_for(table: tables.Table, values: np.ndarray) -> Problem:
    guess, spread = first_guess(table, values), abs(first_guess(table, values, "spread"))
    problem = Problem(table.trace, table.timeline.time, table.rows, guess, spread)
    for paths, otherwise in ((guess, 0.0), (spread, 3.0)):
        for path in (path for path in paths.T if not np.isfinite(path).all()):
            for group in problem.groups:
                _fill(path[group], None)
            _fill(path, otherwise)
    return problem


def _check_smooth(traced: Trace, parameters: ParameterSet) -> None:
    tape, roots = traced.base.tape, traced.likelihood_roots.tolist()
    reached = tape.reachable(roots)
    if not any(tape.instructions[at][0] in JUMPS for at in reached):
        return
    smooth = find_needs(tape, roots, carries_derivative)
    for at in reached:
        instruction = tape.instructions[at]
        if instruction[:2] == ("input", "parameter") and at not in smooth and parameters.free[instruction[2]]:
            raise InputError(
                f"Parameter {parameters.names[instruction[2]]} enters only through comparisons or rounding, "
                "so no gradient leads to its best value. Fix it, and compare the fits at several values."
            )


def _check_diffuse(problem: Problem) -> list[str]:
    if not problem.trace.diffuse.any():
        return []
    observed, starts = np.asarray(problem.seen.any(axis=1)), [group.start for group in problem.groups]
    if not (counts := np.add.reduceat(observed, starts, dtype=int)).all():
        name = group_name(problem, starts[int(counts.argmin())])
        raise InputError(
            f"There are no observations in {name}, so its diffuse first state has no likelihood. Drop it."
        )
    if not (late := [start for start in starts if not observed[start]]):
        return []
    subject = f"The first {int(observed.argmax())} row(s) have no observations"
    if len(starts) > 1:
        subject = f"{len(late)} group(s), first {group_name(problem, late[0])}, begin without observations"
    return [
        f"{subject}. The first state is diffuse there, so unless it is a random walk the empty rows "
        "change the "
        "estimates. Drop them, if they are only padding."
    ]


def prepare(
    model: Model,
    data: Any,
    given: Start,
    fix: Values,
    to_estimate: bool,
    strategy: OptimiserOptions = USUAL,
    traced: Trace | None = None,
) -> Setup:
    """`traced` saves tracing a model again, if it has not changed."""
    traced = traced or trace(model)
    table, warnings = tables.read(traced, data)
    defaults = default_parameters(model, table)
    # The guess ignores the caller's values, so that one model and table have one likelihood surface.
    problem = problem_for(table, defaults.values)
    if not problem.seen.any():
        raise InputError(f"The data have no observations: every value of {traced.observed[0]!r} is missing.")
    parameters = started(defaults, given, warnings).updated(fix, fix=True)
    parameters.check(to_estimate)
    free = int(parameters.free.sum()) * to_estimate
    check_numbers(problem.steps, problem.size * free, f"{problem.size} state(s) and {free} parameters to fit")
    check_arguments(problem, parameters.values)
    if to_estimate and not traced.jumps_with("latent"):  # noise smooths a jump, and particles can see that
        _check_smooth(traced, parameters)
    warnings += _check_diffuse(problem)
    if strategy.first_phase is None:
        strategy = replace(strategy, first_phase=model.first_phase)
    parameters.updated(strategy.first_phase, fix=True).check(to_estimate)
    own_start = None
    if to_estimate and (defaults.values != parameters.values)[parameters.free].any():
        with np.errstate(all="ignore"):
            own_start = replace(parameters, values=defaults.values).point()
    inputs = model, table.source.copy()
    return Setup(model_name(model), problem, parameters, tuple(warnings), inputs, own_start, strategy)


def unused_settings(engines: list[str], options: EngineOptions) -> list[str]:
    """Those that were given, and that none of these engines reads."""
    unused = [] if "particle" in engines else ["resampling", "resample_below", "redraw"]
    if not any(engine_entry(name).samples for name in engines):
        unused = ["particles", "replicates", "precision", *unused]
    given = [name for name in unused if getattr(options, name) is not None]
    return (
        [f"The setting of {' and of '.join(given)} has no effect on {' or '.join(engines)}."] if given else []
    )
