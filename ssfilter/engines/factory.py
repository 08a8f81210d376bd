"""Making an engine by its name, for one series, a panel, or a panel of populations."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ssfilter.compiler.continuous_form import continuous_form
from ssfilter.compiler.linearity import is_linear_gaussian
from ssfilter.compiler.trace import EFFECT_COLUMN, Trace
from ssfilter.engines.forward import FilterStep, ForwardFilter
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.panels import Panel, near_part
from ssfilter.engines.populations import Populations
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Engine, Evaluation, Factory, NormalSmoother
from ssfilter.engines.registry import EngineEntry, engine_entry
from ssfilter.engines.stacked_populations import StackedPopulations, can_stack
from ssfilter.engines.sub_steps import BySubSteps, continuous_problem
from ssfilter.errors import EngineError

_SMALL_STATE = 8


def _for_groups(entry: EngineEntry, problem: Problem, options: EngineOptions) -> Engine:
    return entry.make(problem, options) if problem.group_count == 1 else Panel(entry, problem, options)


def check_takes_observations(entry: EngineEntry, trace: Trace) -> None:
    if trace.without_density and not entry.takes_exact_observations:
        raise EngineError(
            f"{entry.title} needs each observation's density given the state, and "
            f"{trace.without_density[0].columns[0]!r} is observed without error. Use the default engine, "
            "or ekf."
        )


def needs_continuous_form(entry: EngineEntry, trace: Trace) -> bool:
    """Whether the engine cannot draw the model's states itself. Raises if it cannot take the model at all."""
    check_takes_observations(entry, trace)
    if entry.simulates or trace.processes is None:
        return False
    approximated = continuous_form(trace).approximated
    if approximated and entry.is_exact:  # it would be exact for another model
        raise EngineError(
            f"{entry.title} needs a state that is a smooth function of normal noise, and this one is drawn "
            f"from {' and '.join(approximated)}. Use the engine particle."
        )
    return True


def _through_sub_steps(entry: EngineEntry, make: Factory, problem: Problem, options: EngineOptions) -> Engine:
    if not needs_continuous_form(entry, problem.trace):
        return make(problem, options)
    return BySubSteps(make(continuous_problem(problem), options), problem)


def _entry_or_stand_in(name: str, problem: Problem) -> EngineEntry:
    entry = engine_entry(name)
    # Many short series of a small state are quicker all at once, which a stand-in may not manage.
    is_worth_it = problem.group_count == 1 or problem.size > _SMALL_STATE
    is_worth_it |= bool(problem.trace.without_density)
    if entry.stand_in_if_linear and is_worth_it and is_linear_gaussian(problem.trace):
        from ssfilter.engines.gaussian.sparse_laplace import sparse_analysis

        # A filter's covariance is dense, however sparse the model.
        return entry if sparse_analysis(problem) else engine_entry(entry.stand_in_if_linear)
    return entry


def make_engine(name: str, problem: Problem, options: EngineOptions) -> Engine:
    """The engine of this name for a whole problem. Raises `EngineError` if it cannot take the model."""
    return engine_of(_entry_or_stand_in(name, problem), problem, options)


def normal_covariance(
    name: str, problem: Problem, values: np.ndarray, near: Evaluation, steps: np.ndarray, weights: np.ndarray
) -> np.ndarray | None:
    """As `NormalSmoother.covariance`, for a whole problem. None unless the engine takes it as normal."""
    entry = _entry_or_stand_in(name, problem).for_model(problem.trace)
    if problem.trace.across or entry.is_exact:
        return None
    if needs_continuous_form(entry, problem.trace):
        steps, problem = (problem.sub_step_counts.cumsum() - 1)[steps], continuous_problem(problem)
        weights = np.pad(weights, [(0, 0), (0, problem.size - weights.shape[1])])
    cov = np.zeros((steps.size, steps.size))
    for rows in problem.groups:
        if (own := np.flatnonzero((rows.start <= steps) & (steps < rows.stop))).size:
            engine = entry.make(problem.part(rows), EngineOptions())
            if not isinstance(engine, NormalSmoother):
                return None
            block = engine.covariance(values, near_part(near, rows), steps[own] - rows.start, weights[own])
            cov[np.ix_(own, own)] = 0.5 * (block + block.T)
    return cov


def engine_of(entry: EngineEntry, problem: Problem, options: EngineOptions) -> Engine:
    """As `make_engine`, for an entry that need not be in the registry."""
    entry = entry.for_model(problem.trace)
    make: Factory = partial(_for_groups, entry)
    if problem.trace.across:
        make = partial(Populations, make, entry.samples)
    engine = _through_sub_steps(entry, make, problem, options)
    if options.is_in_chain and entry.has_inner_search and can_stack(problem):
        return StackedPopulations(engine, problem, options)
    return engine


def engine_at_effect(name: str, problem: Problem, options: EngineOptions, effects: np.ndarray) -> Engine:
    """As `make_engine`, but any population's effect is not integrated out. `effects` has it for each row."""
    if problem.trace.across:
        problem = replace(problem, rows=problem.rows.copy())
        problem.rows[:, EFFECT_COLUMN] = effects
    entry = engine_entry(name).for_model(problem.trace)
    return _through_sub_steps(entry, partial(_for_groups, entry), problem, options)


def forward_steps(
    name: str, problem: Problem, options: EngineOptions, values: np.ndarray
) -> Iterator[FilterStep]:
    """One forward pass at these parameter values, row by row. It begins afresh in each group."""
    entry = engine_entry(name).for_model(problem.trace)
    for k, group in enumerate(problem.groups):
        engine = _through_sub_steps(entry, entry.make, problem.part(group), replace(options, key=(k,)))
        assert isinstance(engine, ForwardFilter)
        yield from engine.forward(values)
