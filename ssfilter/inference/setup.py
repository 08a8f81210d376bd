"""From a model, data and parameter values to what an engine and an optimiser are given, with every check."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.compiler import source
from ssfilter.compiler.branch_conditions import carries_derivative, find_needs
from ssfilter.compiler.log_prior import LogPrior
from ssfilter.compiler.trace import Trace
from ssfilter.compiler.tracer import trace
from ssfilter.data.table import Table
from ssfilter.data.timeline import Timeline
from ssfilter.engines.choice import default_engine
from ssfilter.engines.factory import make_engine
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.panels import group_name
from ssfilter.engines.problem import Problem
from ssfilter.engines.registry import DEFAULT_FILTER
from ssfilter.errors import EngineError, InputError
from ssfilter.inference.faults import check_arguments
from ssfilter.inference.last_data import read_data
from ssfilter.inference.starts import Start, with_start
from ssfilter.limits import check_numbers
from ssfilter.model.base import Model, declared_parameters
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.model.parameters import Values
from ssfilter.model.traced import JUMPS
from ssfilter.optimise.options import OptimiserOptions
from ssfilter.results.coded_warnings import Code, CodedWarning

# How far off the guess of a diffuse state is taken to be, where the model cannot say.
_DEFAULT_SPREAD = 3.0


@dataclass(frozen=True)
class Setup:
    """Everything that a fit needs but an engine."""

    #: Copies of what the user gave, so that later changes to those do not reach a refit.
    model: Model
    data: pd.DataFrame
    #: How their times were read.
    timeline: Timeline
    problem: Problem
    #: Which are free, and the values to start from.
    parameters: ParameterSet
    #: About the data and the start.
    warnings: tuple[CodedWarning, ...]
    optimiser: OptimiserOptions
    #: The model's own starting values, and whether to try them if the given ones lead to no maximum.
    default_values: np.ndarray
    may_fall_back: bool = True
    #: How many counts of 0 the problem leaves out, because they could have been nothing else.
    certain_counts: int = 0
    #: The model's `fallback_fix`, less what the caller has fixed.
    fallback_fix: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def default_engine(self) -> str:
        """The engine of a fit when none is named."""
        traced = self.problem.trace
        if traced.processes and only_rounded_parameter(traced, self.parameters):
            return DEFAULT_FILTER
        return default_engine(self.problem, self.parameters.values)

    def with_fallback_fix(self) -> "Setup":
        """The same, with those parameters held, and a warning that says so."""
        held = ", ".join(f"{name} = {value}" for name, value in self.fallback_fix.items())
        text = (
            f"No maximum was found for the model as given, so this is the fit with {held}, which the model "
            "offers for that case. To choose another value, fix it."
        )
        return replace(
            self,
            parameters=self.parameters.updated(self.fallback_fix, fix=True),
            warnings=(CodedWarning(Code.APPROXIMATION, text), *self.warnings),
            fallback_fix={},
        )

    def fallback_start(self) -> np.ndarray | None:
        """The model's own start as a point, if it may be tried and is not the given start."""
        parameters = self.parameters
        if not (self.may_fall_back and (self.default_values != parameters.values)[parameters.free].any()):
            return None
        with np.errstate(all="ignore"):
            return replace(parameters, values=self.default_values).point()


def default_parameters(model: Model, table: Table) -> ParameterSet:
    """The declared values, replaced by the model's `starting_values` wherever those are within limits."""
    declared = table.trace.parameters
    if type(model).starting_values is Model.starting_values:
        return declared
    starts = source.call(model.starting_values, table.frame)
    try:
        if not isinstance(starts, Mapping):
            raise InputError("it must return a dict from parameter name to value.")
        values = declared.updated(starts).values
    except InputError as error:
        raise InputError(f"{source.place_of(model.starting_values)}: {error}") from None
    usable = declared.usable(values, declared.estimated & (declared.low < values) & (values < declared.high))
    return replace(declared, values=np.where(usable, values, declared.values))


def _needs_no_starts(traced: Trace, given: Start) -> bool:
    """Whether every parameter is given by its name, and the guess of the states reads none."""
    if not isinstance(given, Mapping) or not all(name in given for name in traced.parameters.declared):
        return False
    outputs = traced.base.outputs
    return not traced.base.tape.inputs_read([*outputs["path_guess"], *outputs["spread"]], "parameter")


def first_guess(table: Table | Problem, values: np.ndarray, name: str = "guess") -> np.ndarray:
    """What `Model.initial` gives for the state if each row in turn were the first, by row and element.

    `name` is "guess" for the distribution's centre, or "spread" for how far off a diffuse one may be.
    "path_guess" is the first of these, unless the model has a `state_guess`.
    """
    given = {"parameter": values, "column": table.rows.T}
    return table.trace.base.evaluate(name, given, len(table.rows)).T.copy()


def _interpolate(series: np.ndarray) -> None:
    """Fill the gaps in place, unless there is nothing else."""
    known = np.isfinite(series)
    if known.any():
        series[:] = np.interp(np.arange(series.size), np.flatnonzero(known), series[known])


def _fill_gaps(paths: np.ndarray, problem: Problem, default: float) -> None:
    """Fill each column in place: from its own group, or else from the groups beside, or else by default."""
    for series in paths.T:
        if np.isfinite(series).all():
            continue
        for group in problem.groups:
            _interpolate(series[group])
        _interpolate(series)
        series[~np.isfinite(series)] = default


def guessed_problem(traced: Trace, labels: pd.Index, rows: np.ndarray, values: np.ndarray) -> Problem:
    """The problem of these rows, with the model's guess of the states at these parameter values."""
    problem = Problem(traced, labels, rows, *np.empty((2, len(rows), traced.size)))
    problem.guess[:] = first_guess(problem, values, "path_guess")
    problem.spread[:] = abs(first_guess(problem, values, "spread"))
    _fill_gaps(problem.guess, problem, 0.0)
    _fill_gaps(problem.spread, problem, _DEFAULT_SPREAD)
    return problem.suited_to_times()


def problem_for(table: Table, values: np.ndarray) -> Problem:
    """The table as engines take it."""
    return guessed_problem(table.trace, table.timeline.time, table.rows, values)


def only_rounded_parameter(traced: Trace, parameters: ParameterSet) -> str | None:
    """Sentences about a free parameter whose gradient is always 0, because it is only compared or rounded."""
    tape, roots = traced.base.tape, traced.likelihood_roots.tolist()
    reached = tape.reachable(roots)
    if not any(tape.instructions[at][0] in JUMPS for at in reached):
        return None
    smooth = find_needs(tape, roots, carries_derivative)
    for at in reached:
        instruction = tape.instructions[at]
        if instruction[:2] == ("input", "parameter") and at not in smooth and parameters.free[instruction[2]]:
            return (
                f"Parameter {parameters.names[instruction[2]]} enters only through comparisons or rounding, "
                "so no gradient leads to its best value. Fix it, and compare the fits at several values."
            )
    return None


def _check_diffuse(problem: Problem) -> list[CodedWarning]:
    """With a diffuse first state, refuse a group without observations, and warn of one that begins so."""
    if not problem.trace.diffuse.any():
        return []
    is_observed = np.asarray(problem.seen.any(axis=1))
    starts = problem.first_rows
    counts = np.add.reduceat(is_observed, starts, dtype=int)
    if not counts.all():
        name = group_name(problem, int(starts[counts.argmin()]))
        raise InputError(
            f"There are no observations in {name}, so its diffuse first state has no likelihood. Drop it."
        )
    late = starts[~is_observed[starts]].tolist()
    if not late:
        return []
    if len(starts) > 1:
        subject = f"{len(late)} group(s), first {group_name(problem, late[0])}, begin without observations"
    else:
        subject = f"The first {int(is_observed.argmax())} row(s) have no observations"
    text = (
        f"{subject}. The first state is diffuse there, so unless it is a random walk the empty rows "
        "change the estimates. Drop them, if they are only padding."
    )
    return [CodedWarning(Code.EMPTY_FIRST_ROWS, text)]


def _usable_fallback_fix(model: Model, parameters: ParameterSet, fix: Values) -> dict[str, Any]:
    if not (offered := model.fallback_fix):
        return {}
    try:
        parameters.updated(offered, fix=True).check(to_estimate=False)
    except InputError as error:
        raise InputError(f"The model's fallback_fix: {error}") from None
    given = {at for name in (() if fix is None else fix.keys()) for at in parameters.locate(str(name))}
    return {name: value for name, value in offered.items() if given.isdisjoint(parameters.locate(name))}


def _with_prior(model: Model, parameters: ParameterSet, defaults: np.ndarray) -> ParameterSet:
    """The parameters with the model's priors, if any estimated one has one."""
    declared = declared_parameters(model)  # a trace is shared by models that differ only in their priors
    if all(parameter.prior is None for parameter in declared.values()):
        return parameters
    prior = LogPrior(declared, parameters)
    if not prior.terms:
        return parameters
    # A start that the model computed from the data gives way to its declared one.
    is_replaced = prior.excludes(parameters.values) & (parameters.values == defaults)
    values = np.where(is_replaced, ParameterSet.of(declared).values, parameters.values)
    prior.check_start(values)
    return prior.applied_to(replace(parameters, values=values))


def _allowed_by_prior(parameters: ParameterSet, held: Values) -> dict[str, Any]:
    """Of the values at which to hold some parameters, those that their priors do not rule out."""

    def is_allowed(name: str, value: Any) -> bool:
        values, prior = parameters.updated({name: value}).values, parameters.prior
        return not (prior.excludes(values).any() or math.isinf(prior(values)[0]))

    return {str(name): x for name, x in ({} if held is None else held).items() if is_allowed(str(name), x)}


def prepare(
    model: Model,
    data: Any,
    start: Start,
    fix: Values,
    to_estimate: bool,
    optimiser: OptimiserOptions | None = None,
    traced: Trace | None = None,
    needs_gradient: bool = True,
) -> Setup:
    """Trace the model, read the data and check both against the parameter values.

    `to_estimate` is false for a likelihood at given values, which may then lie on their limits. `traced`
    saves tracing a model again, if it has not changed. Without `needs_gradient`, a parameter may enter only
    through comparisons.
    """
    traced, optimiser = traced or trace(model), optimiser or OptimiserOptions()
    read = read_data(traced, data, may_reuse=not to_estimate)
    table, warnings = read.table, list(read.warnings)
    needs_starts = to_estimate or not _needs_no_starts(traced, start)
    defaults = default_parameters(model, table) if needs_starts else traced.parameters
    # The guess ignores the caller's values, so that one model and table have one likelihood surface.
    if (kept := read.problem) is None or kept[0] != defaults.values.tobytes():
        read.problem = kept = defaults.values.tobytes(), problem_for(table, defaults.values)
    problem = kept[1]
    if not problem.seen.any():
        raise InputError(f"The data have no observations: every value of {traced.observed[0]!r} is missing.")
    parameters, start_warnings = with_start(defaults, start, to_estimate)
    parameters = parameters.updated(fix, fix=True)
    parameters.check(to_estimate)
    if optimiser.first_phase is None:
        optimiser = replace(optimiser, first_phase=model.first_phase)
    if optimiser.first_phase is not None:
        parameters.updated(optimiser.first_phase, fix=True).check(to_estimate)
    fallback_fix = _usable_fallback_fix(model, parameters, fix)
    parameters = _with_prior(model, parameters, defaults.values) if to_estimate else parameters
    if parameters.prior:
        optimiser = replace(optimiser, first_phase=_allowed_by_prior(parameters, optimiser.first_phase))
        warnings += parameters.prior.warnings
        fallback_fix = _allowed_by_prior(parameters, fallback_fix)
    free = int(parameters.free.sum()) if to_estimate else 0
    check_numbers(problem.steps, problem.size * free, f"{problem.size} state(s) and {free} parameters to fit")
    check_arguments(problem, parameters.values)
    problem = problem.suited_to_values(parameters.values, ~(parameters.estimated & to_estimate))
    # Noise smooths a jump, and particles can see that.
    is_smooth = not (traced.jumps_with("latent") or traced.processes)
    if to_estimate and needs_gradient and is_smooth and (cause := only_rounded_parameter(traced, parameters)):
        raise InputError(cause)
    warnings += start_warnings + _check_diffuse(problem)
    return Setup(
        copy.copy(model),
        table.source,
        table.timeline,
        problem,
        parameters,
        tuple(warnings),
        optimiser,
        defaults.values,
        certain_counts=read.certain_counts,
        fallback_fix=fallback_fix,
    )


def fix_uninformed_parameters(setup: Setup) -> Setup:
    """Fix the parameters on which the likelihood does not depend, such as those of a survey left out."""
    try:
        engine = make_engine(setup.default_engine, setup.problem, EngineOptions())
        gradient = engine.evaluate(setup.parameters.values, gradient=True).gradient
    except EngineError:
        return setup
    if gradient is None:
        return setup
    is_informed = np.array(gradient != 0)
    for stick in setup.parameters.sticks:
        is_informed[stick] = is_informed[stick].any()
    parameters = replace(setup.parameters, free=setup.parameters.free & is_informed)
    return replace(setup, parameters=parameters, may_fall_back=False)
