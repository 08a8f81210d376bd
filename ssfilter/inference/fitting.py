"""Maximum likelihood with one engine."""

import warnings
from dataclasses import dataclass
from typing import Unpack

import pandas as pd

from ssfilter.engines.options import EngineOptions, Settings
from ssfilter.engines.registry import engine_entry
from ssfilter.errors import InputError
from ssfilter.inference import uncertainty
from ssfilter.inference.engine_warnings import engine_warnings
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.maximiser import Maximiser
from ssfilter.inference.setup import Setup, prepare, unused_settings
from ssfilter.inference.starts import Start
from ssfilter.model.base import Model
from ssfilter.model.parameters import Values
from ssfilter.optimise.maximum import Maximum
from ssfilter.optimise.options import OptimiserOptions
from ssfilter.results.timing import timed


@dataclass(frozen=True)
class Fitted:
    """What a fit keeps, so that profiles, residuals and forecasts can go on from it."""

    setup: Setup
    options: EngineOptions
    maximum: Maximum


def fitted(fit: Fit, purpose: str) -> Fitted:
    if not isinstance(fit, Fit):
        raise InputError(f"For {purpose}, give what sf.fit returned, and not a {type(fit).__name__}.")
    if fit._fitted is None:
        raise InputError(
            f"For {purpose}, fit again: a loaded or copied fit keeps only its results. It can be the start."
        )
    if not fit.converged:
        raise InputError(f"A fit that did not converge cannot give {purpose}.")
    return fit._fitted


def result(maximiser: Maximiser, engine: str, maximum: Maximum, seconds: dict[str, float]) -> Fit:
    setup, found = maximiser.setup, maximum.visit.evaluation
    problem, derived = setup.problem, uncertainty.derived_tables(setup.problem, setup.parameters, maximum)
    populations = {
        name: derived.pop(name).groupby(level=0, sort=False).head(1).droplevel(problem.time.names[1:])
        for name in (problem.trace.varying if derived else ())
    }
    undefined = [
        f"The derived quantity {name} is undefined or has no log in {gaps.sum()} row(s), "
        f"first at {problem.place(int(gaps.argmax()))}."
        for name, table in derived.items()
        if (gaps := uncertainty.undefined(table, problem.trace.derived[name])).any()
    ]
    return Fit(
        model=setup.model,
        engine=engine,
        loglik=found.loglik,
        loglik_se=found.se,
        converged=maximum.curvature is not None,
        max_gradient=float(abs(maximum.visit.gradient).max(initial=0.0)),
        observations=int(problem.seen.sum()),
        parameters=uncertainty.parameter_table(setup.parameters, maximum),
        covariance=uncertainty.covariance_table(setup.parameters, maximum),
        states=uncertainty.state_tables(problem, maximum),
        derived=derived,
        populations=populations,
        warnings=[
            *maximum.warnings,
            *engine_warnings(engine, found, maximiser.options),
            *undefined,
            *setup.warnings,
        ],
        seconds=seconds,
        _fitted=Fitted(setup, maximiser.options, maximum),
    )


def fit(
    model: Model,
    data: pd.DataFrame,
    *,
    engine: str = "laplace",
    start: Start = None,
    fix: Values = None,
    first_phase: Values = None,
    optimiser: str = "quasi-newton",
    inexact: bool = True,
    correction: bool = True,
    **settings: Unpack[Settings],
) -> Fit:
    """Maximise the likelihood with one engine: laplace, ekf, iekf, ukf, grid, particle, guided or annealed.

    `start` and `fix` map names of parameters, or of single elements such as "sd[catch]", to values.
    `start` may also be an earlier result, such as one from `sf.load`.
    `first_phase` holds some at given values while the others find their starts. The `optimiser` "pattern"
    uses no derivatives; it finds Laplace's states roughly at first if `inexact`, with a `correction`.
    The `settings` are particles, replicates, precision, seed and threads; and for the engine particle,
    resampling, resample_below and redraw.
    """
    engine_entry(engine)
    options, strategy = (
        EngineOptions.of(settings),
        OptimiserOptions(first_phase, optimiser, inexact, correction),
    )
    with timed() as seconds:
        maximiser = Maximiser(prepare(model, data, start, fix, to_estimate=True, strategy=strategy), options)
        found = result(maximiser, engine, maximiser.maximum(engine), seconds)
    found.warnings.extend(unused_settings([engine], options))
    if not found.converged:
        warnings.warn(found.warnings[0], stacklevel=2)
    return found
