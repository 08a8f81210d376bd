"""The log-likelihood at given parameter values."""

import warnings
from typing import Unpack

import pandas as pd

from ssfilter.engines import engine_named, make_engine
from ssfilter.engines.protocol import Sampling, Settings
from ssfilter.inference.cautions import cautions
from ssfilter.inference.clock import timed
from ssfilter.inference.diagnosis import explained
from ssfilter.inference.results import Likelihood
from ssfilter.inference.setup import prepare, unused_settings
from ssfilter.model.base import Model
from ssfilter.model.parameters import Values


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
    engine_named(engine)
    sampling = Sampling.of(settings)
    with timed() as seconds:
        setup = prepare(model, data, parameters, None, to_estimate=False)
        values, made = setup.parameters.values, make_engine(engine, setup.problem, sampling)
        with explained(setup.problem, values, setup.warnings):
            found = made.evaluate(values)
    for warning in (said := cautions(engine, found, sampling)):
        warnings.warn(warning, stacklevel=2)
    return Likelihood(
        model=setup.model,
        engine=engine,
        loglik=found.loglik,
        loglik_se=found.se,
        parameters=pd.Series(values, index=setup.parameters.names, dtype=float),
        warnings=[*setup.warnings, *unused_settings([engine], sampling), *said],
        seconds=seconds,
    )
