"""One-step-ahead residuals: each observation against its prediction from those before it."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssfilter import progress
from ssfilter.compiler.linearity import is_linear_gaussian
from ssfilter.compiler.trace import EFFECT_COLUMN
from ssfilter.diagnostics.filtering import collapse_warnings
from ssfilter.diagnostics.quantile_residuals import QuantileResiduals
from ssfilter.diagnostics.residual_tests import TESTS, residual_tests
from ssfilter.diagnostics.smoothed_predictions import smoothed_predictions
from ssfilter.engines.forward import GaussianMoments, WeightedPoints
from ssfilter.engines.options import random_generator
from ssfilter.engines.problem import Problem
from ssfilter.engines.registry import DEFAULT_ENGINE, best_deterministic_filter, engine_entry
from ssfilter.errors import EngineError
from ssfilter.inference.engine_warnings import diffusion_warnings
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.results import text
from ssfilter.results.base import Result
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.results.encoding import saved_as

# Rows whose predicted states are normal are computed together, this many at a time.
_BATCH = 200


@saved_as("Residuals")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Residuals(Result):
    """One-step-ahead residuals, as `ssfilter.residuals` returns them.

    Attributes
    ----------
    engine : str
        The engine that made the predictions.
    table : DataFrame
        The residuals by time, with a column for each observed one. If the model is right, they are
        independent and standard normal.
    tests : DataFrame
        For each of those columns, its count, mean and sd, and the p-values of tests for bias (t),
        autocorrelation (Ljung-Box), normality (Jarque-Bera) and heteroskedasticity.
    warnings : list of str
        Everything that limits the result, in sentences.
    """

    engine: str
    table: pd.DataFrame
    tests: pd.DataFrame

    def _blocks(self) -> Iterator[str]:
        rows = [
            [name, f"{row['count']:.0f}", *(text.number(x, 2) for x in row.drop("count"))]
            for name, row in self.tests.iterrows()
        ]
        yield f"One-step residuals, by {self.engine}"
        yield text.table([["column", *TESTS], *rows])


class _Computed(NamedTuple):
    engine: str
    #: By step and observed column.
    residuals: np.ndarray
    warnings: list[CodedWarning]


def _compute(fitted: FittedModel, engine: str, problem: Problem, seed: int) -> _Computed:
    quantile_residuals, seen = QuantileResiduals(problem.trace, fitted.values), problem.seen
    uniforms = random_generator(seed).random(seen.shape)
    table, ess = np.full(seen.shape, np.nan), np.full(problem.steps, np.nan)
    # For each column, the rows in which its predicted state is normal.
    normal: list[dict[int, GaussianMoments]] = [{} for _ in seen.T]
    is_linear = is_linear_gaussian(problem.trace)
    predictor = (engine_entry(engine).stand_in_if_linear if is_linear else None) or engine
    runs_forward, has_points = engine_entry(predictor).runs_forward, False
    with progress.task("One-step residuals", problem.steps) as advance, np.errstate(all="ignore"):
        for t, step in enumerate(fitted.filter(predictor, problem) if runs_forward else ()):
            ess[t] = step.effective_size or np.nan
            has_points |= isinstance(step.filtered, WeightedPoints)
            if isinstance(step.predicted, WeightedPoints):
                table[t] = quantile_residuals.from_points(
                    step.predicted, problem.rows[t], seen[t], uniforms[t]
                )
            elif step.predicted:
                for column, moments in zip(np.flatnonzero(seen[t]).tolist(), step.predicted, strict=True):
                    if moments:
                        normal[column][t] = moments
            advance(t)
        # No set of points can stand for a diffuse state, so a smoother takes over while there is one.
        if not runs_forward or (has_points and problem.trace.diffuse.any()):
            smoother = DEFAULT_ENGINE if runs_forward else predictor
            for t, column, moments in smoothed_predictions(fitted, smoother, problem, runs_forward):
                table[t, column] = np.nan
                if moments:
                    normal[column][t] = moments
                advance(t)
        for column, by_row in enumerate(normal):
            if not by_row:
                continue
            for rows in np.array_split(list(by_row), len(by_row) // _BATCH + 1):
                table[rows, column] = quantile_residuals.from_moments(
                    column, problem.rows[rows], [by_row[t] for t in rows], uniforms[rows, column]
                )
    warnings = []
    if has_points and not is_linear and (count := sum(map(len, normal))):
        note = (
            f"{count} residual(s), from before the diffuse first state was determined, are "
            f"{DEFAULT_ENGINE.capitalize()}'s."
        )
        warnings.append(CodedWarning(Code.APPROXIMATION, note))
    return _Computed(engine, table, warnings + collapse_warnings(problem, ess))


def _by_stand_in(
    fitted: FittedModel, engine: str, problem: Problem, seed: int, warnings: list[CodedWarning]
) -> _Computed:
    """For a sampler of whole paths, which makes no predictions: by an exact filter, or else by its guide."""
    stand_in = best_deterministic_filter(problem.size)
    if engine_entry(stand_in).is_exact:
        with contextlib.suppress(EngineError):
            return _compute(fitted, stand_in, problem, seed)
    guide = engine_entry(engine).guide or DEFAULT_ENGINE
    note = (
        f"The engine {engine} makes no predictions, so the residuals are {guide.capitalize()}'s, at its "
        "estimates."
    )
    warnings.append(CodedWarning(Code.APPROXIMATION, note))
    return _compute(fitted, guide, problem, seed)


def _unpredicted_warnings(problem: Problem, table: np.ndarray) -> list[CodedWarning]:
    """A warning if observations have no residual, other than the first few after a diffuse start.

    In each group, one observation goes to determine each diffuse element. Any more have been lost.
    """
    lacking, diffuse = problem.seen & ~np.isfinite(table), int(problem.trace.diffuse.sum())
    lost, late = [], []
    for group in problem.groups:
        steps = group.start + np.nonzero(lacking[group])[0]
        is_whole = problem.seen[group].any(axis=1) & ~lacking[group].any(axis=1)
        lost += steps[diffuse:].tolist()
        if is_whole.any():
            late += steps[steps > group.start + is_whole.argmax()].tolist()
    if lost:
        note = (
            f"{len(lost)} observation(s), first at {problem.place(lost[0])}, could not be predicted and have "
            "no residual."
        )
        if diffuse:
            note += f" With those that determine the diffuse first state, {lacking.sum()} have none."
    elif late:
        note = (
            f"{len(late)} observation(s), first at {problem.place(late[0])}, are the first to depend on a "
            "part of the diffuse first state, and so have no residual."
        )
    else:
        return []
    return [CodedWarning(Code.INCOMPLETE, note)]


def one_step_residuals(fitted: FittedModel, engine: str, seed: int) -> Residuals:
    """The residuals at a fit's estimates, from the predictions of any engine."""
    problem, trace, entry = fitted.problem, fitted.trace, engine_entry(engine)
    warnings = []
    if trace.across:
        problem = replace(problem, rows=problem.rows.copy())
        problem.rows[:, EFFECT_COLUMN] = fitted.smoothed.mean[:, -1]
        note = f"The residuals take each {trace.across}'s estimated {trace.varying[0]} as known."
        warnings.append(CodedWarning(Code.APPROXIMATION, note))
    if entry.samples and not entry.runs_forward:
        computed = _by_stand_in(fitted, engine, problem, seed, warnings)
    else:
        computed = _compute(fitted, engine, problem, seed)
    warnings += (
        diffusion_warnings(computed.engine, problem)
        + _unpredicted_warnings(problem, computed.residuals)
        + computed.warnings
    )
    table = pd.DataFrame(computed.residuals, problem.time, pd.Index(trace.observed, tupleize_cols=False))
    tests = residual_tests(table, problem.groups)
    return Residuals(engine=computed.engine, table=table, tests=tests, warnings=warnings)


def residuals(fit: Fit, *, seed: int = 0) -> Residuals:
    """Compute one-step-ahead quantile residuals, and test them.

    Each observation is predicted from all before it, in the order of the rows and then of the model's
    observed columns. For each diffuse element of the first state, the first observation that
    depends on it has no residual, and is NaN.

    Parameters
    ----------
    fit : Fit
        A converged fit. Its own engine makes the predictions, if it can.
    seed : int, default 0
        For the residuals of counts, which are randomised.

    Returns
    -------
    Residuals
        The `table` of residuals, and their `tests`.

    Examples
    --------
    >>> import ssfilter as sf
    >>> fit = sf.fit(sf.catalog.LocalLevel("volume"), sf.catalog.nile())
    >>> tests = sf.residuals(fit).tests.loc["volume"]
    >>> int(tests["count"]), bool(tests["p_autocorrelation"] > 0.05)
    (99, True)
    """
    result = one_step_residuals(FittedModel.of(fit, "residuals"), fit.engine, seed)
    return replace(result, _evidence={"fit": fit, "seed": seed})
