"""The same model fitted again to other data, from the estimates at hand. It compiles nothing."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ssfilter.diagnostics.refit import restart_from
from ssfilter.engines.gaussian.laplace import Laplace
from ssfilter.errors import EngineError
from ssfilter.fisheries.assessment.base import Assessment
from ssfilter.inference import data as tables
from ssfilter.inference.clock import timed
from ssfilter.inference.fitting import result
from ssfilter.inference.results import Fit
from ssfilter.inference.search import Searcher
from ssfilter.inference.setup import Setup, problem_for


def fit_setup(assessment: Assessment, setup: Setup) -> Fit:
    """A failure is a fit that did not converge."""
    searcher, engine = Searcher(setup, assessment.origin.sampling), assessment.fit.engine
    with timed() as seconds:
        try:
            maximum = searcher.maximum(engine)
        except EngineError as error:
            maximum = searcher.failure(str(error))
        return result(searcher, engine, maximum, seconds)


def _unread(setup: Setup, assessment: Assessment) -> np.ndarray:
    """Which parameters the likelihood has lost, as those of a survey that is left out."""
    try:
        found = Laplace(setup.problem, assessment.origin.sampling).evaluate(
            setup.parameters.values, gradient=True
        )
    except EngineError:
        return np.zeros(setup.parameters.free.size, dtype=bool)
    return np.asarray(found.gradient == 0)


def refit(assessment: Assessment, data: pd.DataFrame) -> Fit:
    """Years without observations are dropped from both ends, and a parameter without data is fixed."""
    original = assessment.origin.setup
    seen = data.index[data[original.problem.trace.observed].notna().any(axis=1)]
    data = data.loc[seen[0] : seen[-1]]
    table, _ = tables.read(original.problem.trace, data)
    parameters = replace(
        original.parameters, values=restart_from(original.parameters, assessment.origin.maximum)
    )
    problem = problem_for(table, parameters.values)
    setup = Setup(
        original.model, problem, parameters, (), (assessment.model, data), strategy=original.strategy
    )
    parameters = replace(parameters, free=parameters.free & ~_unread(setup, assessment))
    return fit_setup(assessment, replace(setup, parameters=parameters))


def news(assessment: Assessment, fits: dict[str, Fit]) -> list[str]:
    """What these fits say that the first did not, by their names."""
    said_by: dict[str, list[str]] = {}
    for name, fit in fits.items():
        for warning in (warning for warning in fit.warnings if warning not in assessment.warnings):
            said_by.setdefault(warning, []).append(name)
    return [f"({', '.join(names)}) {warning}" for warning, names in said_by.items()]
