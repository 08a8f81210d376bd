"""The bootstrap: new data from the fitted model, with fresh noise or with its own residuals."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.compiler.trace import Trace
from ssfilter.diagnostics.process_residuals import drawn_residuals
from ssfilter.diagnostics.refit import check_level
from ssfilter.engines.paths import run_forward
from ssfilter.errors import EngineError, InputError, check_count, choices
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitting import Fitted, fitted
from ssfilter.inference.simulation import check_no_feedback, draw_effects, observe
from ssfilter.results.base import Result
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import place_in, table_text
from ssfilter.studies.refitting import Refitter
from ssfilter.studies.runner import Job, Runner, Task

_KINDS = ("parametric", "residual")
# The residuals of this many draws of the states make the pools.
_DRAWS = 20


@saved_as("Bootstrap")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bootstrap(Result):
    """`parameters` has percentile intervals. Those of `derived` are the estimate less quantiles of its error.

    `replicates` has a row for each, with its estimates; those of one that `failed` are NaN.
    """

    kind: str
    level: float
    failed: int
    parameters: pd.DataFrame
    derived: dict[str, pd.DataFrame]
    replicates: pd.DataFrame

    def _blocks(self) -> Iterator[str]:
        yield (
            f"{self.kind.capitalize()} bootstrap with {100 * self.level:g}% intervals: "
            f"{len(self.replicates)} replicates, of which {self.failed} failed\n{table_text(self.parameters)}"
        )
        if self.derived:
            last = pd.DataFrame({name: table.iloc[-1] for name, table in self.derived.items()}).T
            yield table_text(last.rename_axis(place_in(next(iter(self.derived.values())).index, -1)))


@dataclass(frozen=True)
class _Replicate:
    refitter: Refitter
    values: np.ndarray
    path: np.ndarray
    #: The residuals of each noise of the states, and of each observed column. None for fresh noise.
    pools: tuple[list[np.ndarray], list[np.ndarray]] | None
    seed: int

    def __call__(self, task: Task) -> dict[str, Any]:
        rng, original = np.random.default_rng([self.seed, *task]), self.refitter.setup.problem
        problem, trace = replace(original, rows=original.rows.copy()), original.trace
        noise, errors = rng.standard_normal((problem.steps, trace.noises)), None
        firsts, later = np.flatnonzero(problem.rows[:, 0]), np.flatnonzero(problem.rows[:, 0] == 0)
        if self.pools:
            for k, pool in enumerate(self.pools[0]):
                noise[later, k] = rng.choice(pool, later.size)
            errors = np.array([rng.choice(pool, problem.steps) for pool in self.pools[1]])
        noise[np.ix_(firsts, trace.diffuse_noises)] = self.path[firsts, : trace.size][:, trace.diffuse]
        draw_effects(problem, rng)
        path = run_forward(problem, self.values, noise)
        try:
            observe(problem, self.values, path, rng, errors)
        except InputError as error:
            return {"message": str(error)}
        fit = self.refitter.fit(
            replace(problem, guess=np.where(np.isfinite(path), path, 0.0)), int(rng.integers(2**62))
        )
        if not fit.converged:
            return {"message": fit.warnings[0]}
        truths = trace.base.evaluate("derived", problem.inputs(self.values, path), problem.steps)
        found = {
            name: (np.log(fit.derived[name]["estimate"]) if logged else fit.derived[name]["estimate"]) - truth
            for (name, logged), truth in zip(trace.derived.items(), truths, strict=True)
            if name in fit.derived
        }
        table, declared = fit.parameters, self.refitter.setup.parameters
        is_near_limit = np.minimum(abs(fit.estimates - declared.low), abs(fit.estimates - declared.high)) < 1
        loose = ~(
            table["fixed"] | np.isfinite(table["high"] - table["low"]) | (table["at_limit"] & is_near_limit)
        )
        return {"estimates": fit.estimates, "at_limit": table["at_limit"], "loose": loose, "errors": found}


def _pools(origin: Fitted, rng: np.random.Generator) -> tuple[list[np.ndarray], list[np.ndarray]]:
    trace: Trace = origin.setup.problem.trace
    distributions = [source.distribution for own in trace.stages[1].sources for source in own] + [
        x.distribution for x in trace.observations
    ]
    if trace.across or any(distribution.noise_count != distribution.size for distribution in distributions):
        raise InputError(
            "The residual bootstrap needs laws that draw each value from one normal number, and no varying "
            'parameter. For this model, use the kind "parametric".'
        )
    drawn = zip(*(drawn_residuals(origin, rng) for _ in range(_DRAWS)), strict=True)
    pools = [[column[np.isfinite(column)] for column in np.vstack(tables).T] for tables in drawn]
    process, observed = ([x - x.mean() if x.size else np.zeros(1) for x in own] for own in pools)
    return process, observed


def _derived(table: pd.DataFrame, errors: np.ndarray, logged: bool, ends: list[float]) -> pd.DataFrame:
    estimate, (low, high) = table["estimate"], np.quantile(errors, ends, axis=0)
    bias, se = errors.mean(axis=0), errors.std(axis=0, ddof=1)
    if logged:
        return pd.DataFrame(
            {
                "estimate": estimate,
                "bias": estimate * bias,
                "se": estimate * se,
                "low": estimate / np.exp(high),
                "high": estimate / np.exp(low),
            }
        )
    return pd.DataFrame(
        {"estimate": estimate, "bias": bias, "se": se, "low": estimate - high, "high": estimate - low}
    )


def run_bootstrap(
    runner: Runner,
    job: Job,
    replicates: int,
    level: float,
    estimates: pd.Series,
    derived: dict[str, pd.DataFrame],
    logged: Mapping[str, bool],
) -> Bootstrap:
    """A job gives a "message" if it fails; and else its "estimates", "at_limit" and derived "errors"."""
    check_level(level)
    check_count("replicates", replicates, 2, 1_000_000)
    results = list(runner.run("Bootstrap", job, [(k,) for k in range(replicates)]).values())
    kept, causes = [x for x in results if "estimates" in x], [x["message"] for x in results if "message" in x]
    if len(kept) < 2:
        raise EngineError(f"The bootstrap's fits failed. The first says: {causes[0]}")
    rows, ends = (
        [x.get("estimates", [None] * len(estimates)) for x in results],
        [0.5 - level / 2, 0.5 + level / 2],
    )
    table = pd.DataFrame(rows, pd.RangeIndex(replicates, name="replicate"), estimates.index, dtype=float)
    loose = np.array([x.get("loose", [False] * len(estimates)) for x in results], dtype=bool)
    firm, notes = table.mask(loose), []
    if loose.any():
        notes.append(
            f"In {loose.any(axis=1).sum()} of {replicates} fits, the data did not determine "
            f"{', '.join(estimates.index[np.flatnonzero(loose.any(axis=0))[:4]])}. Such values "
            "count in the intervals, and not "
            "in the bias or the se."
        )
    parameters = pd.DataFrame({
        "estimate": estimates,
        "bias": firm.mean() - estimates,
        "bias_se": firm.sem(),
        "se": firm.std(),
        "low": table.quantile(ends[0]),
        "high": table.quantile(ends[1]),
        "at_limit": np.mean([x["at_limit"] for x in kept], axis=0),
    })  # fmt: skip
    errors = {name: np.array([x["errors"][name] for x in kept], dtype=float) for name in derived}
    said = f"{len(causes)} of {replicates} fits failed, and are left out. The first:"
    return Bootstrap(
        kind="residual",
        level=level,
        failed=len(causes),
        parameters=parameters,
        derived={name: _derived(x, errors[name], logged[name], ends) for name, x in derived.items()},
        replicates=table,
        warnings=[f"{said} {cause}" for cause in causes[:1]] + notes,
    )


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
    """Draw new states and observations at the estimates, and fit each. "residual" resamples their noise."""
    origin, runner = fitted(fit, "a bootstrap"), Runner(jobs, scheduler)
    if kind not in _KINDS:
        raise InputError(f"There is no bootstrap {kind!r}. {choices(str(kind), _KINDS)}")
    check_count("seed", seed, 0, 2**63)
    trace, values = origin.setup.problem.trace, fit.estimates.to_numpy(copy=True)
    check_no_feedback(trace, "bootstrapped")
    pools = _pools(origin, np.random.default_rng(seed)) if kind == "residual" else None
    job = _Replicate(Refitter.of(fit, origin), values, origin.maximum.visit.path, pools, seed)
    found = run_bootstrap(runner, job, replicates, level, fit.estimates, fit.derived, trace.derived)
    parameters = found.parameters[~fit.parameters["fixed"]]
    return replace(
        found,
        kind=kind,
        parameters=parameters,
        warnings=found.warnings + fit.warnings,
        _evidence={"fit": fit, "seed": seed},
    )
