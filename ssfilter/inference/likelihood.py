"""The log-likelihood at given parameter values."""

import warnings

import pandas as pd

from ssfilter.engines import engine_named
from ssfilter.engines.protocol import Sampling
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
    particles: int | None = None,
    replicates: int | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> Likelihood:
    """The log-likelihood at `parameters`. Any that are not given take the values that a fit starts from.

    A particle engine returns the log of the mean likelihood over its replicates, with its standard error.
    """
    kind, sampling = engine_named(engine), Sampling(particles, replicates, seed, threads)
    with timed() as seconds:
        setup = prepare(model, data, parameters, None, to_estimate=False)
        values = setup.parameters.values
        with explained(setup.problem, values, setup.warnings):
            found = kind(setup.problem, sampling).evaluate(values)
    for warning in found.warnings:
        warnings.warn(warning, stacklevel=2)
    return Likelihood(
        model=setup.model,
        engine=engine,
        loglik=found.loglik,
        loglik_se=found.se,
        parameters=pd.Series(values, index=setup.parameters.names, dtype=float),
        warnings=[*setup.warnings, *unused_settings([engine], sampling), *found.warnings],
        seconds=seconds,
    )
