"""Maximum likelihood with one engine."""

import warnings
from typing import Unpack

import pandas as pd

from ssfilter.engines.options import EngineOptions, Settings
from ssfilter.engines.registry import engine_entry
from ssfilter.inference.engine_warnings import unused_settings
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.inference.maximiser import Maximiser, with_confinement
from ssfilter.inference.setup import prepare
from ssfilter.inference.starts import Start
from ssfilter.model.base import Model
from ssfilter.model.parameters import Values
from ssfilter.optimise.options import QUASI_NEWTON, OptimiserOptions
from ssfilter.results.timing import timed


def fit(
    model: Model,
    data: pd.DataFrame,
    *,
    engine: str | None = None,
    start: Start = None,
    fix: Values = None,
    first_phase: Values = None,
    optimiser: str = QUASI_NEWTON,
    inexact: bool = True,
    correction: bool = True,
    **settings: Unpack[Settings],
) -> Fit:
    """Estimate a model's parameters and states by maximum likelihood, with one engine.

    Parameters
    ----------
    model : Model
        An instance of a ready-made model, or of your own subclass of `Model`.
    data : DataFrame
        A row for each time, with the columns that the model reads. Observations may be missing. A panel has
        a MultiIndex whose last level is the time.
    engine : str, optional
        How the likelihood is computed. By default it is "laplace". For a state with counts or categories it
        is "grid" if that can list them, and otherwise "particle", as it is for other draws that are not
        normal.

        - Approximations: "laplace"; and the extended, iterated and unscented Kalman filters, "ekf", "iekf"
          and "ukf". They are exact for a linear Gaussian model, and `compare` checks them for any other.
          They take counts by their means and variances.
        - "grid": numerical integration over a scalar state; or an exact sum over discrete states, beside
          which one element may be continuous.
        - Samplers: "particle", the bootstrap filter; "guided" and "annealed", which sample around the best
          mode of the states; and "bridge", which samples all the modes that a search finds.
    start : dict or result, optional
        Starting values by name, for whole parameters or single elements such as "sd[catch]". It may also be
        an earlier result, such as one from `load`. The others start at the model's own values.
    fix : dict, optional
        Parameters to hold, with their values.
    first_phase : dict, optional
        Parameters to hold at given values while the others find their starts. By default it is the model's
        attribute `first_phase`, and ``{}`` is none.
    optimiser : {"quasi-newton", "pattern"}, default "quasi-newton"
        BFGS with exact gradients, or a slower pattern search that uses none.
    inexact : bool, default True
        With "pattern": whether Laplace's search for the states may stop early while the steps are long.
    correction : bool, default True
        With "pattern": whether to add the gain that such an early stop leaves to the log-likelihood.
    **settings
        Options of the engines. One that the engine does not read gets a warning.

        - ``precision`` (0.05): the Monte Carlo standard error that a sampler aims for.
        - ``particles``: their number in each run. By default it grows until the precision is reached.
        - ``replicates``: the number of independent runs, which measure the Monte Carlo error.
        - ``seed`` (0) and ``threads``. The result depends on the seed, and not on the threads.
        - For "particle" alone: ``resampling`` ("systematic", "stratified", "residual" or "multinomial");
          ``resample_below`` (1), the effective share of particles at which to resample; and ``redraw``
          (False), whether to draw each particle's parent again at random.

    Returns
    -------
    Fit
        The estimates with their standard errors, the smoothed states, and `warnings`. A fit that did not
        converge is returned too, with `converged` false and a `UserWarning`.

    Raises
    ------
    InputError
        If the model, the data or an argument is wrong. Its subclass `EngineError` means that this engine
        cannot start with this model, though another may.

    See Also
    --------
    compare : Fit with several engines, and learn which can be trusted.

    Examples
    --------
    >>> import ssfilter as sf
    >>> fit = sf.fit(sf.catalog.LocalLevel("volume"), sf.catalog.nile())
    >>> fit.converged, round(fit.loglik, 2)
    (True, -632.55)
    >>> fit.estimates.round().to_dict()
    {'level_sd': 38.0, 'observation_sd': 123.0}
    """
    if engine is not None:
        engine_entry(engine)
    options = EngineOptions.of(settings)
    search = OptimiserOptions(first_phase, optimiser, inexact, correction)
    with timed() as seconds:
        setup = prepare(model, data, start, fix, to_estimate=True, optimiser=search)
        engine = engine or setup.default_engine
        maximiser = Maximiser(setup, options).or_fallback(engine)
        setup = maximiser.setup
        maximum = with_confinement(setup, maximiser.maximum(engine))
        result = FittedModel(setup, engine, maximiser.options, maximum, seconds).result()
    result.warnings.extend(unused_settings([engine], options))
    if not result.converged:
        warnings.warn(result.warnings[0], stacklevel=2)
    return result
