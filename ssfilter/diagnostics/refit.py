"""Fitting again, near an earlier fit, with some parameters held or some data left out."""

import numbers
from dataclasses import replace

import numpy as np

from ssfilter.engines.protocol import Problem
from ssfilter.errors import InputError
from ssfilter.inference.fitting import Fitted
from ssfilter.inference.maximum import Maximum
from ssfilter.inference.search import Searcher
from ssfilter.model.parameters import ParameterSet, Values


def restart_from(parameters: ParameterSet, maximum: Maximum) -> np.ndarray:
    """Its values, except that one at a limit goes back to its start, since a search could not move it."""
    point = maximum.visit.point
    if maximum.curvature is not None:
        point = np.where(maximum.curvature.limits, parameters.point(), point)
    return parameters.natural(point)[0]


def searcher_near(origin: Fitted, fix: Values = None, problem: Problem | None = None) -> Searcher:
    setup = origin.setup
    parameters = replace(setup.parameters, values=restart_from(setup.parameters, origin.maximum))
    parameters = parameters.updated(fix, fix=True)
    parameters.check(to_estimate=True)
    return Searcher(
        replace(setup, parameters=parameters, problem=problem or setup.problem, warnings=()), origin.sampling
    )


def check_level(level: float) -> None:
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise InputError(f"level must be between 0 and 1, such as 0.95, and is {level!r}.")
