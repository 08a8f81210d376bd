"""The search for a maximum by an engine that does not sample, with its fallback and its last check."""

import contextlib
import math
from dataclasses import replace
from functools import partial

from ssfilter import tolerances
from ssfilter.engines.factory import make_engine
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.protocol import Engine
from ssfilter.engines.registry import engine_entry
from ssfilter.errors import EngineError
from ssfilter.inference.faults import explained
from ssfilter.inference.setup import Setup
from ssfilter.optimise.bfgs import Optimiser, bfgs
from ssfilter.optimise.hessian import cheap_inverse_hessian
from ssfilter.optimise.maximum import Maximum, maximise
from ssfilter.optimise.objective import Iterate, Objective
from ssfilter.optimise.options import PATTERN
from ssfilter.optimise.pattern_search import pattern_search
from ssfilter.optimise.phases import maximise_in_phases
from ssfilter.results.coded_warnings import Code, CodedWarning


def _with_whole_states(objective: Objective, maximum: Maximum) -> Maximum:
    """If its states are partial, with the whole ones at the same mode."""
    evaluation = maximum.evaluation
    if evaluation.states and evaluation.states.is_partial and evaluation.mode is not None:
        with contextlib.suppress(EngineError), objective.budget.overdrawn():
            states = objective.value(maximum.point, evaluation, states=True).states
            evaluation = replace(evaluation, states=states)
    return replace(maximum, iterate=replace(maximum.iterate, evaluation=evaluation))


def checked_afresh(objective: Objective, maximum: Maximum, may_restart: bool = True) -> Maximum:
    """Evaluate the end of a search again, from the first guess of the states.

    A search follows one mode of the states, and lets the engine skip its own checks. This makes them. If
    the guess leads to a better mode, the search goes on from there.
    """
    states = maximum.evaluation.states
    try:
        with objective.budget.overdrawn():
            fresh = objective.value(maximum.point, states=bool(states and states.is_partial))
    except EngineError:
        return _with_whole_states(objective, maximum)
    if abs(fresh.loglik - maximum.loglik) < tolerances.SAME_MAXIMUM:
        checked = replace(
            maximum.evaluation,
            quadrature_error=fresh.quadrature_error,
            warnings=fresh.warnings,
            modes=fresh.modes,
            states=fresh.states or states,
        )
        return replace(maximum, iterate=replace(maximum.iterate, evaluation=checked))
    if may_restart and fresh.loglik > maximum.loglik:
        with contextlib.suppress(EngineError):
            better = maximise(objective, objective.evaluate(maximum.point))
            if better.converged:
                return checked_afresh(objective, replace(better, others=maximum.others), may_restart=False)
    text = (
        "The states have more than one mode, and this fit sees only one. From the first guess of "
        f"the states, the same parameters give a log-likelihood of {fresh.loglik:.2f}."
    )
    return _with_whole_states(objective, maximum).with_warning(CodedWarning(Code.SEVERAL_MODES, text))


def given_start(setup: Setup, objective: Objective) -> Iterate:
    """Raises `EngineError`, with the likely cause, if the engine fails there."""
    with explained(setup.problem, setup.parameters.values, setup.warnings):
        return objective.evaluate(setup.parameters.point())


def chosen_optimiser(setup: Setup, engine: str, options: EngineOptions) -> Optimiser:
    chosen = setup.optimiser
    if chosen.optimiser != PATTERN:
        return bfgs

    def inexact(tolerance: float) -> Engine:
        loose = replace(options, inner_tolerance=tolerance, inner_correction=chosen.correction)
        return make_engine(engine, setup.problem, loose)

    may_be_inexact = chosen.inexact and engine_entry(engine).has_inner_search
    return partial(pattern_search, inexact=inexact if may_be_inexact else None)


def maximise_directly(setup: Setup, objective: Objective, optimiser: Optimiser) -> Maximum:
    """From the given start, in phases if there are any; and failing that, from the model's own start."""
    held = setup.optimiser.first_phase
    try:
        maximum = None if held is None else maximise_in_phases(objective, held, optimiser)
        if maximum is None:
            start = given_start(setup, objective)
            # The chances of rare moves are known far less well than the rest, which BFGS is slow to learn.
            needs_scales = optimiser is bfgs and setup.problem.trace.categories
            inverse = cheap_inverse_hessian(objective, start) if needs_scales else None
            maximum = maximise(objective, start, inverse, optimiser)
    except EngineError:
        if fallback := _from_fallback_start(setup, objective, optimiser, -math.inf):
            return fallback
        raise
    maximum = checked_afresh(objective, maximum)
    if maximum.converged:
        return maximum
    return _from_fallback_start(setup, objective, optimiser, maximum.loglik) or maximum


def _from_fallback_start(
    setup: Setup, objective: Objective, optimiser: Optimiser, to_beat: float
) -> Maximum | None:
    """None unless it converges, to a log-likelihood about as high as `to_beat` or higher."""
    point = setup.fallback_start()
    start = None if point is None else objective.try_evaluate(point, None)
    if start is None:
        return None
    maximum = checked_afresh(objective, maximise(objective, start, optimiser=optimiser))
    if not maximum.converged or maximum.loglik < to_beat - tolerances.SAME_MAXIMUM:
        return None
    text = "The given start led to no maximum, so the search began again from the model's own."
    return maximum.with_warning(CodedWarning(Code.START_REPLACED, text))
