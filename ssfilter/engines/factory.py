"""Making an engine by its name, for one series, a panel, or a panel of populations."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ssfilter.compiler.linearity import is_linear_gaussian
from ssfilter.engines.forward import FilterStep, ForwardFilter
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.panels import Panel
from ssfilter.engines.populations import Populations
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Engine
from ssfilter.engines.registry import EngineEntry, engine_entry

_SMALL_STATE = 8


def _for_groups(entry: EngineEntry, problem: Problem, options: EngineOptions) -> Engine:
    return entry.make(problem, options) if len(problem.groups) == 1 else Panel(entry, problem, options)


def make_engine(name: str, problem: Problem, options: EngineOptions) -> Engine:
    """The engine of this name for a whole problem. Raises `EngineError` if it cannot take the model."""
    entry = engine_entry(name)
    # Many short series of a small state are quicker all at once, which a stand-in may not manage.
    is_worth_it = len(problem.groups) == 1 or problem.size > _SMALL_STATE
    if entry.stand_in_if_linear and is_worth_it and is_linear_gaussian(problem.trace):
        entry = engine_entry(entry.stand_in_if_linear)
    return engine_of(entry, problem, options)


def engine_of(entry: EngineEntry, problem: Problem, options: EngineOptions) -> Engine:
    """As `make_engine`, for an entry that need not be in the registry."""
    if problem.trace.across:
        return Populations(partial(_for_groups, entry), entry.samples, problem, options)
    return _for_groups(entry, problem, options)


def forward_steps(
    name: str, problem: Problem, options: EngineOptions, values: np.ndarray
) -> Iterator[FilterStep]:
    """One forward pass at these parameter values, row by row. It begins afresh in each group."""
    make = engine_entry(name).make
    for k, group in enumerate(problem.groups):
        engine = make(problem.part(group), replace(options, key=(k,)))
        assert isinstance(engine, ForwardFilter)
        yield from engine.forward(values)
