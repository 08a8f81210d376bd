"""Cross-validation: fit without some of the data, and score their predictive log density.

That is the log-likelihood of all the data less that of the rest, both at the estimates from the rest.
"""

import math
import numbers
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssfilter import progress
from ssfilter.engines.options import random_generator
from ssfilter.engines.problem import Problem
from ssfilter.errors import EngineError, InputError, choices
from ssfilter.inference.engine_warnings import engine_warnings
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.results import text
from ssfilter.results.coded_warnings import Code, CodedWarning, prefixed

_KINDS = ("observations", "rows", "blocks", "groups")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CrossValidation:
    """A cross-validation score, as `ssfilter.cross_validate` returns it.

    Attributes
    ----------
    score : float
        The sum of the folds' predictive log densities; higher is better. It is NaN if a fold failed.
    score_se : float or None
        Its Monte Carlo standard error, if the engine samples.
    folds : DataFrame
        Each fold's number of `observations`, its `score` and its `score_se`.
    warnings : list of str
        Everything that limits the result, in sentences.
    """

    score: float
    score_se: float | None
    folds: pd.DataFrame
    warnings: list[CodedWarning]

    def __repr__(self) -> str:
        score, count = text.loglik_text(self.score, self.score_se), self.folds.observations.sum()
        head = f"Predictive log density {score} for {count} held-out observations"
        return text.report(head, repr(self.folds), text.warning_lines(self.warnings))


class _Score(NamedTuple):
    value: float
    se: float
    warnings: list[CodedWarning]


def _units(problem: Problem, hold_out: str) -> np.ndarray:
    """For each row and observed column, a number from 0 that those held out together share; -1 if missing."""
    if hold_out not in _KINDS:
        raise InputError(f"hold_out cannot be {hold_out!r}. {choices(str(hold_out), _KINDS)}")
    if hold_out == "groups" and problem.group_count == 1:
        raise InputError("The data are one series, so there are no groups to hold out.")
    seen = problem.seen
    if hold_out == "observations":
        labels = np.arange(seen.size).reshape(seen.shape)
    else:
        by_row = problem.is_first.cumsum() if hold_out == "groups" else np.arange(problem.steps)
        labels = np.broadcast_to(by_row[:, None], seen.shape)
    return np.where(seen, np.searchsorted(np.unique(labels[seen]), labels), -1)


def _check_not_covariates(problem: Problem) -> None:
    trace = problem.trace
    for position in trace.base.tape.inputs_read(trace.likelihood_roots, "column"):
        if position in problem.observed:
            name = list(trace.columns)[position]
            raise InputError(f"The model also reads {name!r} as a covariate, so it cannot be held out.")


def _without_groups(problem: Problem, held: np.ndarray) -> Problem:
    """The problem without the rows of any group that has a held-out observation."""
    kept = np.concatenate([np.full(rows.stop - rows.start, not held[rows].any()) for rows in problem.groups])
    return Problem(
        problem.trace, problem.time[kept], problem.rows[kept], problem.guess[kept], problem.spread[kept]
    )


def _score(fitted: FittedModel, rest: Problem) -> _Score:
    """One fold's score, with the first warning about either of its two log-likelihoods."""
    refit = fitted.refit(rest)
    try:
        if refit.failure:
            raise EngineError(refit.failure)
        # With other random numbers, so that the two Monte Carlo errors are independent.
        whole = fitted.with_options(key=(1,)).likelihood(fitted.engine).evaluate(refit.values)
    except EngineError as error:
        return _Score(math.nan, math.nan, [CodedWarning(Code.FAILED_RUNS, f"It has no score. {error}")])
    warnings = refit.engine_warnings + engine_warnings(fitted.engine, fitted.problem, whole, fitted.options)
    se = math.nan if whole.se is None else math.hypot(whole.se, refit.loglik_se or 0.0)
    return _Score(whole.loglik - refit.loglik, se, warnings[:1])


def cross_validate(
    fit: Fit, *, hold_out: str = "observations", folds: int = 5, seed: int = 0
) -> CrossValidation:
    """Score a model by how well it predicts data that it was not fitted to.

    The same data and `seed` give the same folds, so the scores of several models can be compared.

    Parameters
    ----------
    fit : Fit
        A converged fit. Each fold is fitted with its engine, from its estimates.
    hold_out : {"observations", "rows", "groups", "blocks"}, default "observations"
        What is dealt at random into the folds; or "blocks", for folds of consecutive rows.
    folds : int, default 5
        Their number.
    seed : int, default 0
        For dealing them.

    Returns
    -------
    CrossValidation
        The total `score`, and each fold's.

    Examples
    --------
    >>> import ssfilter as sf
    >>> fit = sf.fit(sf.catalog.LocalLevel("volume"), sf.catalog.nile())
    >>> result = sf.cross_validate(fit, hold_out="blocks", folds=4)
    >>> result.folds["observations"].tolist(), round(result.score, -2)
    ([25, 25, 25, 25], -700.0)
    """
    fitted = FittedModel.of(fit, "cross-validation")
    problem = fitted.problem
    warnings: list[CodedWarning] = []
    units = _units(problem, hold_out)
    count = int(units.max()) + 1
    if not (isinstance(folds, numbers.Integral) and 2 <= folds <= count):
        raise InputError(f"folds must be a whole number from 2 to {count}, and is {folds!r}.")
    if hold_out != "groups":
        _check_not_covariates(problem)
    elif problem.trace.diffuse.any():
        note = "A new group's first state is diffuse, so compare only models whose states have one scale."
        warnings.append(CodedWarning(Code.NOT_COMPARABLE, note))
    fold_of_unit = np.arange(count) * folds // count
    if hold_out != "blocks":
        random_generator(seed).shuffle(fold_of_unit)
    rows = []
    with progress.task("Cross-validation", folds) as advance:
        for fold in range(folds):
            held = problem.seen & (fold_of_unit[units] == fold)
            score = _score(
                fitted, _without_groups(problem, held) if hold_out == "groups" else problem.without(held)
            )
            rows.append((int(held.sum()), score.value, score.se))
            warnings += [prefixed(f"Fold {fold + 1}: ", warning) for warning in score.warnings]
            advance(fold + 1)
    table = pd.DataFrame(
        rows, pd.RangeIndex(1, folds + 1, name="fold"), ["observations", "score", "score_se"]
    )
    return CrossValidation(
        score=float(table.score.sum(skipna=False)),
        score_se=None if fit.loglik_se is None else float(np.linalg.norm(table.score_se)),
        folds=table,
        warnings=warnings,
    )
