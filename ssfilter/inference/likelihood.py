"""The log-likelihood at given parameter values."""

import warnings
from typing import Unpack

import pandas as pd

from ssfilter.engines.factory import make_engine
from ssfilter.engines.options import EngineOptions, Settings
from ssfilter.engines.registry import engine_entry
from ssfilter.inference.engine_warnings import engine_warnings
from ssfilter.inference.faults import explained
from ssfilter.inference.fit_result import Likelihood
from ssfilter.inference.setup import prepare, unused_settings
from ssfilter.model.base import Model
from ssfilter.model.parameters import Values
from ssfilter.results.timing import timed


def loglik(
    model: Model,
    data: pd.DataFrame,
    *,
    engine: str = "laplace",
    parameters: Values = None,
    **settings: Unpack[Settings],
) -> Likelihood:
    """The log-likelihood at `parameters`. Any that are not given take the values that a fit starts from.

    A particle engine returns the log of the mean likelihood over its replicates, with its standard error.
    The `settings` are those of `fit`.
    """
    engine_entry(engine)
    options = EngineOptions.of(settings)
    with timed() as seconds:
        setup = prepare(model, data, parameters, None, to_estimate=False)
        values, made = setup.parameters.values, make_engine(engine, setup.problem, options)
        with explained(setup.problem, values, setup.warnings):
            found = made.evaluate(values)
    for warning in (said := engine_warnings(engine, found, options)):
        warnings.warn(warning, stacklevel=2)
    return Likelihood(
        model=setup.model,
        engine=engine,
        loglik=found.loglik,
        loglik_se=found.se,
        parameters=pd.Series(values, index=setup.parameters.names, dtype=float),
        warnings=[*setup.warnings, *unused_settings([engine], options), *said],
        seconds=seconds,
    )
