"""The same model fitted again to other data, from the estimates at hand. It compiles nothing."""

from dataclasses import replace
from typing import Any

import pandas as pd

from ssfilter.diagnostics.refit import restart_from, try_fit, without_lost_parameters
from ssfilter.fisheries.assessment.base import Assessment
from ssfilter.inference import data as tables
from ssfilter.inference.results import Fit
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
    return try_fit(without_lost_parameters(setup), assessment.fit.engine, assessment.origin.sampling)


def news(first: Any, fits: dict[str, Any]) -> list[str]:
    """What these fits say that the first did not, by their names."""
    said_by: dict[str, list[str]] = {}
    for name, fit in fits.items():
        for warning in (warning for warning in fit.warnings if warning not in first.warnings):
            said_by.setdefault(warning, []).append(name)
    return [f"({', '.join(names)}) {warning}" for warning, names in said_by.items()]
