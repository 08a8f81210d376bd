"""The log-likelihood at given parameter values."""

import warnings
from dataclasses import dataclass
from typing import Any, Unpack

import pandas as pd

from ssfilter.engines.choice import default_engine
from ssfilter.engines.factory import make_engine
from ssfilter.engines.options import EngineOptions, Settings
from ssfilter.engines.registry import engine_entry
from ssfilter.inference.confinement import check_integrable, confinement_warnings
from ssfilter.inference.engine_warnings import engine_warnings, unused_settings
from ssfilter.inference.faults import explained
from ssfilter.inference.setup import prepare
from ssfilter.model.base import Model, model_name
from ssfilter.model.parameters import Values
from ssfilter.results import text
from ssfilter.results.coded_warnings import CodedWarning
from ssfilter.results.json_values import FORMAT, to_json
from ssfilter.results.timing import timed, timing_text


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Likelihood:
    """A log-likelihood at given parameter values, as `ssfilter.loglik` returns it. `float` gives the number.

    Attributes
    ----------
    model, engine : str
        The names of the model and of the engine.
    loglik : float
        The log-likelihood. From a sampler, it is the log of the mean likelihood over its replicates.
    loglik_se : float or None
        Its Monte Carlo standard error, if the engine samples.
    parameters : Series
        The values that were used.
    warnings : list of str
        Everything that limits the result, in sentences.
    seconds : dict of str to float
        The time taken to "compile" and to "run".
    """

    model: str
    engine: str
    loglik: float
    loglik_se: float | None
    parameters: pd.Series
    warnings: list[CodedWarning]
    seconds: dict[str, float]

    def __float__(self) -> float:
        return self.loglik

    def summary(self) -> str:
        """The result as text.

        Returns
        -------
        str
            The log-likelihood, the parameters and the warnings, as printing the result shows them.
        """
        value = text.loglik_text(self.loglik, self.loglik_se, decimals=6 if self.loglik_se is None else 3)
        head = f"{text.printable(self.model)}, by {self.engine}\nLog-likelihood {value}"
        rows = [("parameter", "value"), *((name, f"{x:.8g}") for name, x in self.parameters.items())]
        return text.report(
            head, text.table(rows), text.warning_lines(self.warnings), timing_text(self.seconds)
        )

    def __repr__(self) -> str:
        return self.summary()

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values.

        Returns
        -------
        dict
            What ``ssfilter loglik --json`` prints.
        """
        return to_json({"format": FORMAT} | vars(self) | {"parameters": self.parameters.to_dict()})


def loglik(
    model: Model,
    data: pd.DataFrame,
    *,
    engine: str | None = None,
    parameters: Values = None,
    **settings: Unpack[Settings],
) -> Likelihood:
    """Compute the log-likelihood at given parameter values.

    Parameters
    ----------
    model : Model
        The model.
    data : DataFrame
        A row for each time, with the columns that the model reads.
    engine : str, optional
        "laplace", "ekf", "iekf", "ukf", "grid", "particle", "guided", "annealed" or "bridge". The default is
        that of `fit`.
    parameters : dict, optional
        Values by name. The others take the values that a fit would start from.
    **settings
        For a sampler: precision, particles, replicates, seed, threads and the others of `fit`.

    Returns
    -------
    Likelihood
        The `loglik`, and for a sampler its Monte Carlo error `loglik_se`. A value that cannot be trusted
        also issues a `UserWarning`.

    Examples
    --------
    >>> import ssfilter as sf
    >>> values = {"level_sd": 38.3, "observation_sd": 122.9}
    >>> model = sf.catalog.LocalLevel("volume")
    >>> result = sf.loglik(model, sf.catalog.nile(), engine="ekf", parameters=values)
    >>> round(result.loglik, 2)
    -632.55
    """
    if engine is not None:
        engine_entry(engine)
    options = EngineOptions.of(settings)
    with timed() as seconds:
        setup = prepare(model, data, parameters, None, to_estimate=False)
        engine = engine or default_engine(setup.problem, setup.parameters.values)
        values, likelihood = setup.parameters.values, make_engine(engine, setup.problem, options)
        check_integrable(engine, setup.problem, values)
        with explained(setup.problem, values, setup.warnings):
            evaluation = likelihood.evaluate(values)
    about_engine = [
        *confinement_warnings(setup.problem, values, evaluation),
        *engine_warnings(engine, setup.problem, evaluation, options),
    ]
    for warning in about_engine:
        warnings.warn(warning, stacklevel=2)
    return Likelihood(
        model=model_name(model),
        engine=engine,
        loglik=evaluation.loglik,
        loglik_se=evaluation.se,
        parameters=pd.Series(values, index=setup.parameters.names, dtype=float),
        warnings=[*setup.warnings, *unused_settings([engine], options), *about_engine],
        seconds=seconds,
    )
