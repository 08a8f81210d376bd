"""One-step residuals: each observation against its prediction from those before it."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from ssfilter import progress
from ssfilter.compiler.trace import EFFECT_COLUMN
from ssfilter.diagnostics.filtering import FORWARD_ENGINES, collapse_notes
from ssfilter.diagnostics.predictive import Predictive
from ssfilter.engines.factory import forward_steps
from ssfilter.engines.forward import FilterStep, GaussianMoments, WeightedPoints
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation
from ssfilter.engines.registry import engine_entry
from ssfilter.errors import EngineError
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitting import Fitted, fitted
from ssfilter.results import text
from ssfilter.results.base import Result
from ssfilter.results.encoding import saved_as

_TESTS = ["count", "mean", "sd", "p_bias", "p_autocorrelation", "p_normality", "p_heteroskedasticity"]
_FEWEST_TESTED, _MOST_LAGS, _BATCH = 8, 10, 200


@saved_as("Residuals")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Residuals(Result):
    """`table` has a column for each observed one. If the model is right, they are independent N(0, 1).

    `tests` has a row for each of those columns. `engine` is the one that made the predictions.
    """

    engine: str
    table: pd.DataFrame
    tests: pd.DataFrame

    def _blocks(self) -> Iterator[str]:
        rows = [
            [name, f"{row.iloc[0]:.0f}", *(text.number(x, 2) for x in row.iloc[1:])]
            for name, row in self.tests.iterrows()
        ]
        yield f"One-step residuals, by {self.engine}"
        yield text.table([["column", *_TESTS], *rows])


def _refitted_steps(
    engine: str, problem: Problem, values: np.ndarray, mode: np.ndarray | None
) -> Iterator[FilterStep]:
    """For an engine that sees a whole path at once: a path for each observation, from those before it."""
    observed, make = np.array(problem.observed), engine_entry(engine).make
    for group in problem.groups:
        for t in range(group.start, group.stop):
            so_far, before = problem.part(slice(group.start, t + 1)), list[GaussianMoments | None]()
            near = None if mode is None else Evaluation(math.nan, mode=mode[group.start : t + 1])
            for column in np.flatnonzero(problem.seen[t]):
                rows = so_far.rows.copy()
                rows[-1, observed[column:]] = np.nan
                before.append(None)
                with contextlib.suppress(EngineError):  # as while a diffuse state is undetermined
                    near = make(replace(so_far, rows=rows), EngineOptions()).evaluate(
                        values, states=True, near=near
                    )
                    assert near.states is not None
                    mean, logged = near.states.mean[-1], problem.trace.positive(t == group.start)
                    unit = np.where(logged, mean, 1.0)
                    cov = near.states.cov[-1] / np.outer(unit, unit)
                    before[-1] = GaussianMoments(np.where(logged, np.log(unit), mean), cov, logged)
            yield FilterStep(math.nan, before, None)


def _compute(
    engine: str, origin: Fitted, problem: Problem, values: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The residuals, and a sampler's effective sample sizes."""
    predictive, seen = Predictive(problem.trace, values), problem.seen
    chances = np.random.default_rng(EngineOptions(seed=seed).seed).random(seen.shape)
    table, sizes = np.full(seen.shape, np.nan), np.full(problem.steps, np.nan)
    beliefs: list[dict[int, GaussianMoments]] = [{} for _ in seen.T]
    steps = _refitted_steps(engine, problem, values, origin.maximum.visit.evaluation.mode)
    if engine in FORWARD_ENGINES:
        steps = forward_steps(engine, problem, origin.options, values)
    with progress.task("One-step residuals", problem.steps) as advance, np.errstate(all="ignore"):
        for t, step in enumerate(steps):
            sizes[t] = step.effective_size or np.nan
            if isinstance(step.predicted, WeightedPoints):
                table[t] = predictive.of_cloud(step.predicted, problem.rows[t], seen[t], chances[t])
            elif step.predicted:
                for column, belief in zip(np.flatnonzero(seen[t]), step.predicted, strict=True):
                    beliefs[column] |= {t: belief} if belief else {}
            advance(t)
        for k, known in ((k, known) for k, known in enumerate(beliefs) if known):
            for batch in np.array_split(list(known), len(known) // _BATCH + 1):
                own = [known[t] for t in batch]
                table[batch, k] = predictive.of_beliefs(k, problem.rows[batch], own, chances[batch, k])
    return table, sizes


def residual_tests(table: pd.DataFrame, problem: Problem) -> pd.DataFrame:
    """A row for each column of residuals."""
    rows = [_tests(z, problem) for z in table.to_numpy().T]
    return pd.DataFrame(rows, table.columns, _TESTS).astype({"count": int})


def _tests(z: np.ndarray, problem: Problem) -> list[float]:
    from statsmodels.stats.stattools import jarque_bera
    from statsmodels.stats.weightstats import DescrStatsW
    from statsmodels.tsa.stattools import acf, breakvar_heteroskedasticity_test

    known = z[np.isfinite(z)]
    count = known.size
    if count < _FEWEST_TESTED:
        return [
            count,
            *((known.mean(), known.std(ddof=1)) if count > 1 else (math.nan,) * 2),
            *[math.nan] * 4,
        ]
    # Ljung and Box's test, on the pairs that lie within one group and have no gap.
    lags = min(_MOST_LAGS, count // 5)
    apart = np.insert(z, np.repeat([group.start for group in problem.groups[1:]], lags).astype(int), np.nan)
    pairs = np.array([np.isfinite(apart[lag:] * apart[:-lag]).sum() for lag in range(1, lags + 1)])
    correlations = acf(apart, nlags=lags, missing="conservative", fft=False)[1:][pairs >= 5]
    statistic = count * (count + 2) * (correlations**2 / pairs[pairs >= 5]).sum()
    return [
        count,
        known.mean(),
        known.std(ddof=1),
        DescrStatsW(known).ttest_mean()[1],
        special.chdtrc(correlations.size, statistic) if correlations.size else math.nan,
        jarque_bera(known)[1],
        breakvar_heteroskedasticity_test(known)[1],
    ]


def residuals(fit: Fit, *, seed: int = 0) -> Residuals:
    """Quantile residuals, in the order of the rows and then of the model's observed columns.

    Those of counts are randomised, by `seed`. The first ones are NaN if the first state is diffuse.
    """
    origin = fitted(fit, "residuals")
    problem, values, notes = origin.setup.problem, fit.estimates.to_numpy(copy=True), []
    if problem.trace.across:
        problem = replace(problem, rows=problem.rows.copy())
        problem.rows[:, EFFECT_COLUMN] = origin.maximum.visit.path[:, -1]
        notes.append(
            f"The residuals take each {problem.trace.across}'s estimated {problem.trace.varying[0]} as known."
        )
    engine = fit.engine
    if engine in ("guided", "annealed"):
        try:
            engine, (table, sizes) = "grid", _compute("grid", origin, problem, values, seed)
        except EngineError:
            engine, (table, sizes) = "laplace", _compute("laplace", origin, problem, values, seed)
            notes.append(
                f"The engine {fit.engine} makes no predictions, so the residuals are Laplace's, at its "
                "estimates."
            )
    else:
        table, sizes = _compute(engine, origin, problem, values, seed)
    lacking = problem.seen & ~np.isfinite(table)
    for group in problem.groups if problem.trace.diffuse.any() else ():
        lacking[group] &= np.isfinite(table[group]).any(axis=1).cumsum()[:, None] > 1
    if lacking.any():
        place = problem.place(int(lacking.any(axis=1).argmax()))
        notes.append(
            f"{lacking.sum()} observation(s), first at {place}, could not be predicted and have no residual."
        )
    frame = pd.DataFrame(table, problem.time, pd.Index(problem.trace.observed, tupleize_cols=False))
    return Residuals(
        engine=engine,
        table=frame,
        tests=residual_tests(frame, problem),
        warnings=notes + collapse_notes(problem, sizes),
        _evidence={"fit": fit, "seed": seed},
    )
