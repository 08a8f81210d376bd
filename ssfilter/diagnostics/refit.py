"""Fitting again, near an earlier fit, with some parameters held or some data left out."""

import numbers
from dataclasses import replace

import numpy as np

from ssfilter.engines.factory import make_engine
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import Problem
from ssfilter.errors import EngineError, InputError
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitting import Fitted, result
from ssfilter.inference.maximiser import Maximiser
from ssfilter.inference.setup import Setup
from ssfilter.model.parameters import ParameterSet, Values
from ssfilter.optimise.maximum import Maximum
from ssfilter.results.timing import timed


def restart_from(parameters: ParameterSet, maximum: Maximum) -> np.ndarray:
    """Its values, except that one at a limit goes back to its start, since a search could not move it."""
    point = maximum.visit.point
    if maximum.curvature is not None:
        point = np.where(maximum.curvature.limits, parameters.point(), point)
    return parameters.natural(point)[0]


def searcher_near(origin: Fitted, fix: Values = None, problem: Problem | None = None) -> Maximiser:
    setup = origin.setup
    parameters = replace(setup.parameters, values=restart_from(setup.parameters, origin.maximum))
    parameters = parameters.updated(fix, fix=True)
    parameters.check(to_estimate=True)
    return Maximiser(
        replace(setup, parameters=parameters, problem=problem or setup.problem, warnings=(), own_start=None),
        origin.options,
    )


def without_lost_parameters(setup: Setup) -> Setup:
    """Fix the parameters that the likelihood does not read, such as those of a survey left out."""
    try:
        found = make_engine("laplace", setup.problem, EngineOptions()).evaluate(
            setup.parameters.values, gradient=True
        )
    except EngineError:
        return setup
    parameters = replace(setup.parameters, free=setup.parameters.free & (found.gradient != 0))
    return replace(setup, parameters=parameters, own_start=None)


def try_fit(setup: Setup, engine: str, options: EngineOptions) -> Fit:
    """A failure is a fit that did not converge."""
    maximiser = Maximiser(setup, options)
    with timed() as seconds:
        try:
            maximum = maximiser.maximum(engine)
        except EngineError as error:
            maximum = maximiser.failure(str(error))
        return result(maximiser, engine, maximum, seconds)


def check_level(level: float) -> None:
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise InputError(f"level must be between 0 and 1, such as 0.95, and is {level!r}.")
