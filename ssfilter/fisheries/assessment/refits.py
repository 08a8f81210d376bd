"""The same model fitted again to other data, from the estimates at hand. It compiles nothing."""

from dataclasses import replace

import pandas as pd

from ssfilter.data import table as tables
from ssfilter.diagnostics.refit import restart_from, try_fit, without_lost_parameters
from ssfilter.fisheries.assessment.fitted_stock import Assessment
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.setup import Setup, problem_for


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
    return try_fit(without_lost_parameters(setup), assessment.fit.engine, assessment.origin.options)
