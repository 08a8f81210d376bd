"""Draws of the states' whole paths, given all the data."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ssfilter.compiler.linearity import is_linear_gaussian
from ssfilter.engines.factory import make_engine
from ssfilter.engines.options import random_generator
from ssfilter.engines.protocol import moved_states
from ssfilter.engines.registry import engine_entry
from ssfilter.errors import EngineError, InputError, check_count
from ssfilter.inference.engine_warnings import engine_warnings
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.inference.parameter_draws import engine_at_draws, left_out_warnings
from ssfilter.inference.path_draws import Paths, paths_of
from ssfilter.inference.uncertainty import taken_as_known_warnings
from ssfilter.limits import NUMBERS
from ssfilter.results.coded_warnings import Code, CodedWarning

# The paths are drawn at no fewer sets of parameters than this, and at no more.
_LEAST_SETS, _MOST_SETS = 25, 500
# With fewer sets than this, that is said.
_FEW_SETS = 100
# A sampler may give fewer paths than it is asked for, and is then run again, at most this often.
_MOST_RUNS = 200
# If fewer than this share of the paths begin differently, that is said.
_FEW_DISTINCT = 0.2


class _Drawn(NamedTuple):
    #: By step, element and draw.
    states: np.ndarray
    #: The parameters on their working scales, less their estimates, with a row for each draw.
    deviations: np.ndarray
    warnings: list[CodedWarning]


def _at_point(
    fitted: FittedModel, engine: str, deviation: np.ndarray, count: int, rng: np.random.Generator
) -> _Drawn:
    """Paths at one set of parameter values."""
    values, pieces = fitted.parameters.natural(fitted.point + deviation)[0], []
    warnings: list[CodedWarning] = []
    if not np.isfinite(values).all():
        raise EngineError("The parameters that were drawn are not valid.")
    problem = replace(fitted.problem, path_count=count)
    # A population's paths come in the order of its effect, and would otherwise follow those of the others.
    independent = problem.populations if problem.trace.across else problem.groups
    options = fitted.options if engine == fitted.engine else replace(fitted.options, particles=None)
    if engine_entry(engine).samples and not engine_entry(engine).particles_are_chains:
        options = replace(options, particles=options.particles and max(options.particles, count), effort=1.0)
    for _ in range(_MOST_RUNS):
        options = replace(options, seed=int(rng.integers(2**62)))
        evaluation = make_engine(engine, problem, options).evaluate(
            values, states=True, near=fitted.warm_start
        )
        assert evaluation.states and evaluation.states.draws is not None
        pieces.append(evaluation.states.draws)
        warnings = warnings or engine_warnings(engine, problem, evaluation, options)
        if sum(piece.shape[2] for piece in pieces) >= count:
            states = np.dstack(pieces)
            states = np.vstack(
                [states[rows][:, :, rng.permutation(states.shape[2])[:count]] for rows in independent]
            )
            return _Drawn(states, np.tile(deviation, (count, 1)), warnings)
    raise EngineError(f"The engine {engine} gives too few paths in a run for {count:,}. Ask for fewer.")


def _at_drawn_points(
    fitted: FittedModel, engine: str, deviations: np.ndarray, count: int, rng: np.random.Generator
) -> _Drawn:
    """The paths are shared among these sets of parameters."""
    each: list[_Drawn] = []
    failures: list[EngineError] = []
    for deviation in deviations:
        try:
            each.append(_at_point(fitted, engine, deviation, math.ceil(count / len(deviations)), rng))
        except EngineError as error:
            failures.append(error)
    if not each:
        raise failures[0]
    sets, warnings = len(each), list({x.code: x for one in each for x in one.warnings}.values())
    while sum(len(one.deviations) for one in each) < count:
        again = each[rng.integers(sets)].deviations
        each.append(_at_point(fitted, engine, again[0], len(again), rng))
    if sets < min(_FEW_SETS, count):
        note = f"The paths share {sets} draws of the parameters, so they show their uncertainty only roughly."
        warnings.append(CodedWarning(Code.APPROXIMATION, note))
    warnings += left_out_warnings(sets, len(deviations))
    kept = rng.permutation(sum(len(one.deviations) for one in each))[:count]
    return _Drawn(
        np.dstack([one.states for one in each])[:, :, kept],
        np.vstack([one.deviations for one in each])[kept],
        warnings,
    )


def _shifted(fitted: FittedModel, drawn: _Drawn, deviations: np.ndarray, rng: np.random.Generator) -> _Drawn:
    """Paths at the estimates, moved by their derivatives to suit these sets of parameters."""
    deviations = np.resize(rng.permutation(deviations), drawn.deviations.shape)
    changes = fitted.curvature.state_sensitivity @ deviations.T
    states = moved_states(drawn.states, changes, fitted.smoothed.mean[:, :, None], fitted.problem)
    return _Drawn(states, deviations, drawn.warnings)


def _draw(fitted: FittedModel, engine: str, count: int, rng: np.random.Generator) -> _Drawn:
    """Paths that carry the parameters' uncertainty, if they have any."""
    is_uncertain = fitted.curvature.root.size > 0
    if is_uncertain and engine_at_draws(fitted.trace, engine):
        most = _LEAST_SETS if engine_entry(engine).is_exact else _MOST_SETS
        deviations, warnings = fitted.draw_parameters(min(_LEAST_SETS, count), min(most, count), rng)
        drawn = _at_drawn_points(fitted, engine, deviations, count, rng)
    else:
        deviations, warnings = fitted.draw_parameters(min(_FEW_SETS, count), min(_MOST_SETS, count), rng)
        drawn = _at_point(fitted, engine, 0 * fitted.point, count, rng)
        warnings += _few_distinct_warnings(fitted, drawn.states)
        drawn = _shifted(fitted, drawn, deviations, rng) if is_uncertain else drawn
    return drawn._replace(warnings=drawn.warnings + warnings)


def _few_distinct_warnings(fitted: FittedModel, states: np.ndarray) -> list[CodedWarning]:
    """A particle smoother's paths may share their beginnings."""
    problem, count = fitted.problem, states.shape[2]
    is_continuous = ~problem.trace.discrete
    if not is_continuous.any() or problem.steps < 2:
        return []
    distinct = np.unique(states[:2, : problem.size][:, is_continuous].reshape(-1, count), axis=1).shape[1]
    if distinct >= _FEW_DISTINCT * count:
        return []
    note = (
        f"The {count:,} paths have only {distinct:,} distinct beginnings, so they count for fewer draws "
        "there."
    )
    return [CodedWarning(Code.MONTE_CARLO_ERROR, note)]


def approximation_warnings(fitted: FittedModel, engine: str) -> list[CodedWarning]:
    if engine_entry(engine).is_exact or is_linear_gaussian(fitted.trace):
        return []
    note = (
        f"{engine_entry(engine).title} takes the path as normal, which it is not in this model. An engine "
        "that compare finds to be exact, such as guided, does not."
    )
    return [CodedWarning(Code.APPROXIMATION, note)]


def draw_paths(
    fit: Fit, count: int = 1000, *, engine: str | None = None, known_parameters: bool = False, seed: int = 0
) -> Paths:
    """Draw whole paths of the states and the derived quantities, given all the data.

    They answer questions about several times at once, such as the chance that a level has fallen.

    Parameters
    ----------
    fit : Fit
        A converged fit.
    count : int, default 1000
        The number of paths.
    engine : str, optional
        The engine that draws them. By default it is the fit's.
    known_parameters : bool, default False
        Whether to take the estimates as the true values. Otherwise the paths are drawn at up to 500 sets of
        values, which spread as the fit's standard errors say.
    seed : int, default 0
        For the draws.

    Returns
    -------
    Paths
        A table by time and draw for each of the `states` and `derived` quantities.

    Examples
    --------
    >>> import ssfilter as sf
    >>> level = sf.draw_paths(sf.fit(sf.catalog.LocalLevel("volume"), sf.catalog.nile())).states["level"]
    >>> round(float((level.loc[1905] < level.loc[1895]).mean()), 1)
    1.0
    """
    fitted, rng = FittedModel.of(fit, "draws of paths"), random_generator(seed)
    problem, engine = fitted.problem, engine or fitted.engine
    each = problem.sub_step_counts.sum() * (problem.size + len(problem.trace.derived) + len(problem.observed))
    try:
        check_count("count", count, 1, max(NUMBERS // int(each), 1))
    except InputError as error:
        raise InputError(f"For paths of this length, {error}") from None
    states, deviations, warnings = _draw(
        fitted.with_known_parameters() if known_parameters else fitted, engine, count, rng
    )
    values = fitted.parameters.many_natural(fitted.point + deviations)
    paths = paths_of(problem, fitted.parameters, engine, values, states)
    warnings += paths.warnings + approximation_warnings(fitted, engine)
    warnings += [] if known_parameters else taken_as_known_warnings(fit.parameters, "paths")
    return replace(paths, warnings=warnings)
