"""Which engines can take a model, and which one is used when none is named."""

import math

import numpy as np

from ssfilter.compiler.continuous_form import continuous_form
from ssfilter.compiler.enumeration import enumeration
from ssfilter.engines.factory import make_engine
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import Problem
from ssfilter.engines.registry import DEFAULT_ENGINE, DEFAULT_FILTER, DISCRETE_ENGINE, KALMAN_ENGINE
from ssfilter.errors import EngineError, ModelFault, TooLarge

# Beyond this work for one likelihood with its gradient, the particle filter fits sooner than the grid.
_LARGEST_GRID_WORK = 1.5e9
# A chain of categories with fewer moves than this, in all its rows, needs no trial.
_FEW_TERMS = 1e6


def approximated_draws(problem: Problem) -> tuple[str, ...]:
    """The families that an engine for continuous states would take by their means and variances."""
    try:
        return continuous_form(problem.trace).approximated
    except EngineError:  # no such engine takes the model at all
        return ()


def can_take(engine: str, problem: Problem) -> bool:
    """Whether the engine accepts the model. It may still fail at some parameter values."""
    try:
        make_engine(engine, problem, EngineOptions())
    except EngineError:
        return False
    return True


def _can_sum(problem: Problem, values: np.ndarray) -> bool:
    trace = problem.trace
    if not trace.discrete.any():
        return False
    try:
        enumeration(trace)
    except EngineError:
        return False
    if (
        len(trace.categories) == trace.size
        and problem.steps * math.prod(trace.categories.values()) ** 2 < _FEW_TERMS
    ):
        return True
    try:
        evaluation = make_engine(DISCRETE_ENGINE, problem, EngineOptions()).evaluate(values, gradient=True)
    except (TooLarge, ModelFault):  # particles raise a fault themselves, unless it is only that of a fraction
        return False
    except EngineError:
        # Either a continuous element has no noise at equal times; or the values are at fault, and the grid
        # says why.
        return bool(trace.discrete.all() or not problem.is_at_same_time.any())
    return evaluation.work < _LARGEST_GRID_WORK


def default_engine(problem: Problem, values: np.ndarray) -> str:
    """Laplace, unless it would change the model's draws. Then the grid if it can, or else particles."""
    if problem.trace.without_density:
        return DEFAULT_ENGINE if can_take(DEFAULT_ENGINE, problem) else KALMAN_ENGINE
    if problem.trace.processes is None:
        return DEFAULT_ENGINE
    if not problem.trace.has_counts and can_take(DEFAULT_ENGINE, problem) and not approximated_draws(problem):
        return DEFAULT_ENGINE
    return DISCRETE_ENGINE if _can_sum(problem, values) else DEFAULT_FILTER
