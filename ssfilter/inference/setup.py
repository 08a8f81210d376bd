"""From a model, data and parameter values to what an engine is given."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssfilter.compiler import source
from ssfilter.compiler.needs import carries_derivative, find_needs
from ssfilter.compiler.trace import Trace, trace
from ssfilter.engines import engine_named
from ssfilter.engines.protocol import Problem, Sampling
from ssfilter.errors import InputError
from ssfilter.inference import data as tables
from ssfilter.inference.diagnosis import check_arguments
from ssfilter.model.base import Model, model_name
from ssfilter.model.parameters import ParameterSet, Values


@dataclass(frozen=True)
class Setup:
    model: str
    problem: Problem
    parameters: ParameterSet
    warnings: tuple[str, ...]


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


def first_moments(table: tables.Table, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first state's mean or guess and its variance, as if each row in turn were the first."""
    tape, outputs = table.trace.tape, table.trace.outputs
    given = {"parameter": values, "column": table.rows.T}
    mean, variance = tape.evaluate(
        np.array([outputs["guess"], outputs["guess_variance"]]), given, len(table.rows)
    )
    return mean.T.copy(), variance.T


def _problem(table: tables.Table, values: np.ndarray) -> Problem:
    guess, variance = first_moments(table, values)
    steps = np.arange(len(guess))
    for path in guess.T:
        known = np.isfinite(path)
        path[:] = np.interp(steps, steps[known], path[known]) if known.any() else 0.0
    return Problem(table.trace, table.timeline.time, table.rows, guess, np.sqrt(abs(variance[0])))


def _check_smooth(traced: Trace, parameters: ParameterSet) -> None:
    tape, root = traced.tape, [int(traced.outputs["step_density"])]
    reached = tape.reachable(root)
    if not any(tape.instructions[at][0] in ("less", "less_equal", "floor", "ceil", "sign") for at in reached):
        return
    smooth = find_needs(tape, root, carries_derivative)
    for at in reached:
        instruction = tape.instructions[at]
        if instruction[:2] == ("input", "parameter") and at not in smooth and parameters.free[instruction[2]]:
            raise InputError(
                f"Parameter {parameters.names[instruction[2]]} enters only through comparisons or rounding, "
                "so no gradient leads to its best value. Fix it, and compare the fits at several values."
            )


def prepare(model: Model, data: Any, given: Values, fix: Values, to_estimate: bool) -> Setup:
    traced = trace(model)
    table, warnings = tables.read(traced, data)
    defaults = default_parameters(model, table)
    # The guess ignores the caller's values, so that one model and table have one likelihood surface.
    problem = _problem(table, defaults.values)
    if not problem.seen.any():
        raise InputError(f"The data have no observations: every value of {traced.observed[0]!r} is missing.")
    parameters = defaults.updated(given).updated(fix, fix=True)
    parameters.check(to_estimate)
    check_arguments(problem, parameters.values)
    if to_estimate:
        _check_smooth(traced, parameters)
    if traced.diffuse.any() and (empty := int(problem.seen.any(axis=1).argmax())):
        warnings.append(
            f"The first {empty} row(s) have no observations. The first state is diffuse there, so unless it "
            "is a random walk they change the estimates. Drop them, if they are only padding."
        )
    return Setup(model_name(model), problem, parameters, tuple(warnings))


def unused_settings(engines: list[str], sampling: Sampling) -> list[str]:
    given = [name for name in ("particles", "replicates") if getattr(sampling, name) is not None]
    if not given or any(engine_named(name).samples for name in engines):
        return []
    return [f"The number of {' and of '.join(given)} has no effect on {' or '.join(engines)}."]
