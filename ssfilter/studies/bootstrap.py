"""The bootstrap of a fit: new data from the fitted model, with fresh noise or with its own residuals."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ssfilter.diagnostics.process_residuals import drawn_residuals
from ssfilter.errors import InputError, check_count, choices
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.inference.paths import Pools, check_no_feedback
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.studies.bootstrap_intervals import Bootstrap, run_bootstrap
from ssfilter.studies.runner import Runner, Task

_KINDS = ("parametric", "residual")
# The residuals of this many draws of the states are pooled, for resampling.
_POOLED_DRAWS = 20


class _ResidualPools(NamedTuple):
    """The residuals to resample. Without any, the noise is standard normal."""

    #: For each noise of the transition.
    process: Pools = ()
    #: For each observed column.
    observations: Pools = ()


def _centred_columns(tables: list[np.ndarray]) -> Pools:
    """For each column of these stacked tables, its finite values less their mean."""
    pools = [column[np.isfinite(column)] for column in np.vstack(tables).T]
    return [pool - pool.mean() if pool.size else np.zeros(1) for pool in pools]


def _residual_pools(fitted: FittedModel, rng: np.random.Generator) -> _ResidualPools:
    trace = fitted.trace
    _, later_rows = trace.stages
    distributions = [source.distribution for sources in later_rows.sources for source in sources]
    distributions += [observation.distribution for observation in trace.observations]
    has_other_noise = any(distribution.noise_count != distribution.size for distribution in distributions)
    if trace.across or trace.processes or has_other_noise or trace.has_own_innovations:
        raise InputError(
            "The residual bootstrap needs laws that draw each value from one normal number, no angle and "
            'no varying parameter. For this model, use the kind "parametric".'
        )
    draws = [drawn_residuals(fitted, rng) for _ in range(_POOLED_DRAWS)]
    return _ResidualPools(
        process=_centred_columns([draw.process for draw in draws]),
        observations=_centred_columns([draw.observations for draw in draws]),
    )


def _is_undetermined(fit: Fit, parameters: ParameterSet) -> np.ndarray:
    """Which free parameters have no finite interval, and are not at a finite limit either."""
    table = fit.parameters
    distance_to_limit = np.minimum(abs(fit.estimates - parameters.low), abs(fit.estimates - parameters.high))
    is_joint = np.array([parameters.joint_of(at) is not None for at in range(len(table))], dtype=bool)
    is_at_finite_limit = table["at_limit"] & ((distance_to_limit < 1) | is_joint)
    has_interval = np.isfinite(table["high"] - table["low"])
    return np.asarray(~(table["fixed"] | has_interval | is_at_finite_limit))


@dataclass(frozen=True)
class _Replicate:
    """The job of one replicate: simulate new data, and fit them. See `run_bootstrap` for what it returns."""

    fitted: FittedModel
    pools: _ResidualPools
    seed: int

    def __call__(self, task: Task) -> dict[str, Any]:
        rng = np.random.default_rng([self.seed, *task])
        try:
            path = self.fitted.simulate(
                rng, process_pools=self.pools.process, observation_pools=self.pools.observations
            )
        except InputError as error:
            return {"message": str(error)}
        # The true states are the best guess with which to start the search for the most probable ones.
        problem = replace(path.problem, guess=np.where(np.isfinite(path.states), path.states, 0.0))
        refitted = self.fitted.with_options(seed=int(rng.integers(2**62))).refit(problem, fall_back=True)
        if not refitted.converged:
            return {"message": refitted.failure}
        fit, errors = refitted.result(), {}
        for (name, on_log_scale), truth in zip(refitted.trace.derived.items(), path.derived, strict=True):
            if name in fit.derived:
                estimate = fit.derived[name]["estimate"]
                errors[name] = (np.log(estimate) if on_log_scale else estimate) - truth
        return {
            "estimates": fit.estimates,
            "at_limit": fit.parameters["at_limit"],
            "undetermined": _is_undetermined(fit, refitted.parameters),
            "errors": errors,
        }


def _prior_warnings(fit: Fit) -> list[CodedWarning]:
    text = (
        "Every replicate is drawn towards the same priors. So this shows how the mode varies with the data, "
        "which understates the uncertainty. For that, use posterior."
    )
    return [CodedWarning(Code.POSTERIOR_MODE, text)] if fit.priors else []


def bootstrap(
    fit: Fit,
    *,
    kind: str = "parametric",
    replicates: int = 200,
    level: float = 0.95,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Bootstrap:
    """Estimate the bias, standard errors and intervals of a fit by simulating from it and fitting again.

    Each replicate draws new states and observations at the estimates, with the same gaps and covariates. A
    diffuse first state stays at its estimate.

    Parameters
    ----------
    fit : Fit
        A converged fit.
    kind : {"parametric", "residual"}, default "parametric"
        "parametric" draws from the model's own distributions. "residual" resamples the fit's process and
        observation residuals, and so keeps their skew and tails.
    replicates : int, default 200
        The number of data sets to simulate and fit.
    level : float, default 0.95
        The probability that each interval covers.
    seed : int, default 0
        The result depends on this, and not on the number of workers.
    jobs : int, optional
        The number of processes. By default there is one for each core.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then take the place of `jobs`.

    Returns
    -------
    Bootstrap
        Tables for the `parameters` and the `derived` quantities, and the estimates of all the `replicates`.

    Examples
    --------
    >>> import ssfilter as sf
    >>> fit = sf.fit(sf.catalog.LocalLevel("volume"), sf.catalog.nile())
    >>> table = sf.bootstrap(fit, replicates=20, jobs=1).parameters
    >>> bool(table["low"].lt(table["estimate"]).all() and table["high"].gt(table["estimate"]).all())
    True
    """
    fitted = FittedModel.of(fit, "a bootstrap")
    runner = Runner(jobs, scheduler)
    if kind not in _KINDS:
        raise InputError(f"There is no bootstrap {kind!r}. {choices(str(kind), _KINDS)}")
    check_count("seed", seed, 0, 2**63)
    check_no_feedback(fitted.trace, "bootstrapped")
    pools = _residual_pools(fitted, np.random.default_rng(seed)) if kind == "residual" else _ResidualPools()
    job = _Replicate(fitted.with_options(threads=1), pools, seed)
    result = run_bootstrap(runner, job, replicates, level, fit.estimates, fit.derived, fitted.trace.derived)
    return replace(
        result,
        kind=kind,
        parameters=result.parameters[~fit.parameters["fixed"]],
        warnings=result.warnings + _prior_warnings(fit) + fit.warnings,
        _evidence={"fit": fit, "seed": seed},
    )
