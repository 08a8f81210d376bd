"""The posterior distribution of a model's parameters and states."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ssfilter.bayes import events, posterior_warnings, tables
from ssfilter.bayes.approximations import approximations_table, no_approximations
from ssfilter.bayes.result import Posterior
from ssfilter.bayes.routes import sample_posterior
from ssfilter.bayes.sampler import Sample, Sampler
from ssfilter.compiler.linearity import is_linear_gaussian
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.protocol import Evaluation
from ssfilter.engines.registry import engine_entry
from ssfilter.errors import InputError, check_count, check_level
from ssfilter.inference.confinement import confinement_warnings
from ssfilter.inference.engine_warnings import unused_settings
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.inference.path_draws import paths_of
from ssfilter.inference.setup import Setup, prepare
from ssfilter.inference.starts import Start
from ssfilter.inference.uncertainty import by_population
from ssfilter.model.base import Model, model_name
from ssfilter.model.parameters import Values
from ssfilter.results.coded_warnings import Code, CodedWarning, as_warning
from ssfilter.results.timing import timed

_MOST_CHAINS, _FEWEST_DRAWS, _MOST_DRAWS = 64, 100, 1_000_000


def _check_priors(setup: Setup) -> None:
    parameters = setup.parameters
    if not parameters.free.any():
        raise InputError("Every parameter is fixed. For the states alone, use fit and draw_paths.")
    every = (name for name in parameters.declared if parameters.estimated[parameters.positions[name]].any())
    if lacking := parameters.prior.lacking if parameters.prior else list(every):
        raise InputError(
            f"A posterior needs a prior for every estimated parameter, and there is none for "
            f"{', '.join(lacking)}. Give each one, or fix it. In Python, declare it with prior= or use the "
            "model's with_priors; on the command line, use --prior or --priors."
        )


def _check_events(setup: Setup, listed: Sequence[str]) -> None:
    """Before the work, so that a misspelt name costs nothing."""
    trace, time = setup.problem.trace, setup.problem.time

    def lookup(name: str, brackets: list[str]) -> np.ndarray:
        of_rows = [*trace.state_names, *trace.derived]
        name, label = events.resolved(name, brackets, setup.parameters.names, of_rows)
        if label is not None or name not in setup.parameters.names:
            events.row_of(time.get_level_values(0) if name in trace.varying else time, label)
        return np.zeros(0)

    for event in listed:
        events.outcomes(event, lookup)


def _evidence(sampler: Sampler, sample: Sample) -> tuple[float, float] | tuple[None, None]:
    of_prior = sampler.setup.parameters.prior.log_total(sampler.rng)
    if of_prior is None:
        return None, None
    of_weights = (sample.weights.log_mean, sample.weights.log_mean_se) if sample.weights else (0.0, 0.0)
    value = sample.integral.log_value + of_weights[0] - of_prior[0]
    return value, math.hypot(sample.integral.se, of_weights[1], of_prior[1])


def _sampler_facts(sample: Sample) -> dict[str, object]:
    chains, weights = sample.chains, sample.weights
    tuning = sample.tuning if engine_entry(sample.engine).samples else None
    return {
        "chains": sample.chosen.shape[0],
        "draws": sample.chosen.shape[1],
        "thin": chains.thin,
        "trajectories": chains.total("local_moves") if chains.has_gradient else 0,
        "chains_engine": sample.chains_engine,
        "particles": tuning and tuning.size.particles,
        "loglik_sd": tuning and tuning.sd,
        "effective_share": weights and weights.effective_share,
        "pareto_shape": weights and weights.pareto_shape,
    }


@np.errstate(all="ignore")  # draws that overflow get a warning of their own
def _result(sampler: Sampler, sample: Sample, level: float, seconds: dict[str, float]) -> Posterior:
    setup, problem, (chains, count) = sampler.setup, sampler.problem, sample.chosen.shape
    parameters, trace = setup.parameters, problem.trace
    points = sample.points.reshape(chains * count, -1)
    index = pd.MultiIndex.from_product([range(chains), range(count)], names=["chain", "draw"])
    values = parameters.many_natural(points)
    draws = pd.DataFrame(values.T, index, parameters.names).loc[:, parameters.estimated]
    has_path = np.asarray((index.get_level_values("draw") + 1) % sample.path_stride == 0)
    paths = paths_of(problem, parameters, sample.engine, values[:, has_path], sample.paths)
    states, derived = (
        {name: tables.time_table(own, chains, level) for name, own in drawn.items()}
        for drawn in (paths.states, paths.derived)
    )
    populations = {name: by_population(derived.pop(name)) for name in trace.varying if name in derived}
    table = tables.parameter_table(draws, chains, level)
    last = pd.DataFrame({name: own.iloc[-1] for name, own in (derived or states).items()}).T.dropna()
    is_exact = engine_entry(sample.engine).is_exact or is_linear_gaussian(trace)
    log_evidence, log_evidence_se = _evidence(sampler, sample)
    fitted = FittedModel.of_posterior(setup, sample.engine, sampler.options, points[has_path], sample.paths)
    notes = [
        *confinement_warnings(problem, fitted.values, Evaluation(math.nan, states=fitted.smoothed)),
        *sample.warnings,
        *posterior_warnings.chain_warnings(
            sample, pd.concat([table, last]) if sample.path_stride == 1 else table
        ),
        *posterior_warnings.tail_warnings(draws),
        *posterior_warnings.evidence_warnings(parameters, sample, log_evidence_se),
        *paths.warnings,
        *setup.warnings,
        *unused_settings([sample.engine], sampler.options),
    ]
    if sample.path_stride > 1:
        text = f"To save memory, only {has_path.sum():,} of the draws have states and derived quantities."
        notes.append(CodedWarning(Code.APPROXIMATION, text))
    notes.sort(key=lambda note: note.code not in posterior_warnings.GRAVE)
    converged = not any(note.code in posterior_warnings.GRAVE for note in notes)
    return Posterior(
        model=model_name(setup.model),
        engine=sample.engine,
        method=sample.method,
        is_exact=is_exact,
        converged=converged,
        observations=int(problem.seen.sum()),
        level=level,
        parameters=table,
        priors=tables.prior_table(parameters, level),
        fixed={
            name: float(x)
            for name, x in zip(parameters.names, values[:, 0], strict=True)
            if name not in draws
        },
        draws=draws,
        last_draws=pd.DataFrame(
            {
                name: own.to_numpy()[-1]
                for name, own in (paths.states | paths.derived).items()
                if name not in populations
            },
            index[has_path],
        ),
        states=states,
        derived=derived,
        populations=populations,
        chances=pd.DataFrame(),
        log_evidence=log_evidence,
        log_evidence_se=log_evidence_se,
        divergences=sample.chains.total("divergences"),
        sampler=_sampler_facts(sample),
        approximations=approximations_table(sampler, sample, table)
        if converged and engine_entry(sample.engine).is_exact and not is_linear_gaussian(trace)
        else no_approximations(),
        warnings=notes,
        seconds=seconds,
        _paths=replace(paths, warnings=notes),
        _fit=fitted.result_at_medians(table, states, derived, notes, converged),
        _evidence={
            tables.HISTOGRAMS: tables.prior_histograms(parameters, draws),
            "seed": sampler.options.seed,
        },
    )


def posterior(
    model: Model,
    data: pd.DataFrame,
    *,
    engine: str | None = None,
    start: Start = None,
    fix: Values = None,
    events: str | Sequence[str] = (),
    level: float = 0.95,
    chains: int = 4,
    draws: int = 1000,
    particles: int | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> Posterior:
    """Sample the posterior distribution of a model's parameters and states, and measure its evidence.

    Every estimated parameter needs a prior. By default, chains sample the parameters with the gradient of the
    Laplace or Kalman likelihood, and weights from the guided filter then make their draws exact. If the
    checks on that fail, the chains run with a particle filter instead, and the result says so.

    Parameters
    ----------
    model : Model
        With priors, from ``prior=`` in its parameters' declarations or from `Model.with_priors`.
    data : DataFrame
        A row for each time, with the columns that the model reads.
    engine : str, optional
        "particle" gives particle marginal Metropolis-Hastings, which is the default for a model that can only
        be simulated. "guided" or "grid" makes the correction. "laplace", "ekf", "iekf" or "ukf" gives that
        approximation's posterior, uncorrected.
    start : dict or result, optional
        Where the search for the posterior begins, as for `fit`.
    fix : dict, optional
        Parameters to hold, with their values. They need no prior.
    events : str or list of str, optional
        Events whose chances the result is to list; see `Posterior.chance`.
    level : float, default 0.95
        The probability that each interval covers.
    chains : int, default 4
        The number of chains.
    draws : int, default 1000
        The draws that each keeps. If they are worth less than a quarter as many independent ones, the chains
        run on for a while, and keep draws that lie further apart.
    particles : int, optional
        Their number in each run of a filter. By default it is tuned.
    seed : int, default 0
        For the draws.
    threads : int, optional
        How many chains may run at once. The result does not depend on it.

    Returns
    -------
    Posterior
        The `parameters`, their `draws`, the `states` and the `derived` quantities. One that did not converge
        is returned too, with `converged` false and a `UserWarning`.

    Raises
    ------
    InputError
        If a parameter has no prior, or starts outside its support.

    Examples
    --------
    >>> import ssfilter as sf
    >>> priors = {"level_sd": sf.HalfNormal(100.0), "observation_sd": sf.HalfNormal(300.0)}
    >>> result = sf.posterior(sf.catalog.LocalLevel("volume").with_priors(priors), sf.catalog.nile())
    >>> result.converged, result.parameters["mean"].round(-1).to_dict()
    (True, {'level_sd': 40.0, 'observation_sd': 120.0})
    >>> round(result.chance("level[1905] < level[1895]"), 1)
    1.0
    """
    if engine is not None:
        engine_entry(engine)
    check_level(level)
    check_count("chains", chains, 1, _MOST_CHAINS)
    check_count("draws", draws, _FEWEST_DRAWS, _MOST_DRAWS // chains)
    options = EngineOptions(particles=particles, seed=seed, threads=threads)
    listed = (
        [events]
        if isinstance(events, str) or not isinstance(events, Sequence)
        else list(dict.fromkeys(events))
    )
    with timed() as seconds:
        setup = prepare(model, data, start, fix, to_estimate=True, needs_gradient=False)
        _check_priors(setup)
        _check_events(setup, listed)
        sampler = Sampler(setup, options, chains, draws)
        result = _with_chances(_result(sampler, sample_posterior(sampler, engine), level, seconds), listed)
    if result.converged:
        result.warnings.extend(map(as_warning, setup.model.result_warnings(result)))
    else:
        warnings.warn(result.warnings[0], stacklevel=2)
    return result


def _with_chances(result: Posterior, listed: Sequence[str]) -> Posterior:
    rows = np.full((len(listed), 2), np.nan)
    for row, event in zip(rows, listed, strict=True):
        try:
            row[:] = tables.chance_row(events.outcomes(event, result._lookup), result.sampler["chains"])
        except InputError as error:
            result.warnings.append(CodedWarning(Code.UNDEFINED_VALUES, str(error)))
    return replace(result, chances=pd.DataFrame(rows, pd.Index(listed, name="event"), ["probability", "se"]))
