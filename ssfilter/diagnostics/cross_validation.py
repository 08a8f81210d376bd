"""Cross-validation: fit without some data, and score their predictive log density.

That is the log-likelihood of all the data less that of the rest, both at the estimates from the rest.
"""

import math
import numbers
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ssfilter import progress
from ssfilter.diagnostics.refit import searcher_near
from ssfilter.engines.factory import make_engine
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import Problem
from ssfilter.errors import EngineError, InputError, choices
from ssfilter.inference.engine_warnings import engine_warnings
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitting import Fitted, fitted
from ssfilter.results import text

_KINDS = ("observations", "rows", "blocks", "groups")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CrossValidation:
    """`score` sums the folds' predictive log densities; higher is better. It is NaN if a fold failed.

    `folds` has each fold's number of observations, its score, and a sampler's Monte Carlo error of that.
    """

    score: float
    score_se: float | None
    folds: pd.DataFrame
    warnings: list[str]

    def __repr__(self) -> str:
        count = self.folds.observations.sum()
        head = (
            f"Predictive log density {text.loglik_text(self.score, self.score_se)} for {count} held-out "
            "observations"
        )
        return text.report(head, repr(self.folds), text.warning_lines(self.warnings))


def _units(problem: Problem, hold_out: str) -> np.ndarray:
    """For each row and observed column, a number that those held out together share; or -1."""
    if hold_out not in _KINDS:
        raise InputError(f"hold_out cannot be {hold_out!r}. {choices(str(hold_out), _KINDS)}")
    if hold_out == "groups" and len(problem.groups) == 1:
        raise InputError("The data are one series, so there are no groups to hold out.")
    seen = problem.seen
    by_row = problem.rows[:, 0].cumsum() if hold_out == "groups" else np.arange(problem.steps)
    labels = (
        np.arange(seen.size).reshape(seen.shape) if hold_out == "observations" else by_row[:, None] + 0 * seen
    )
    return np.where(seen, np.searchsorted(np.unique(labels[seen]), labels), -1)


def _check_not_covariates(problem: Problem) -> None:
    tape, names = problem.trace.base.tape, list(problem.trace.columns)
    for instruction in (tape.instructions[at] for at in tape.reachable(problem.trace.likelihood_roots)):
        if instruction[:2] == ("input", "column") and instruction[2] in problem.observed:
            raise InputError(
                f"The model also reads {names[instruction[2]]!r} as a covariate, so it cannot be held out."
            )


def _without(problem: Problem, held: np.ndarray, drops_groups: bool) -> Problem:
    if drops_groups:
        kept = np.concatenate(
            [np.full(rows.stop - rows.start, not held[rows].any()) for rows in problem.groups]
        )
        return Problem(
            problem.trace, problem.time[kept], problem.rows[kept], problem.guess[kept], problem.spread[kept]
        )
    rows = problem.rows.copy()
    rows[:, problem.observed] = np.where(held, np.nan, rows[:, problem.observed])
    return replace(problem, rows=rows)


def _score(origin: Fitted, engine: str, rest: Problem, notes: list[str]) -> tuple[float, float]:
    maximiser = searcher_near(origin, problem=rest)
    found = maximiser.maximum(engine)
    if found.curvature is None:
        raise EngineError(found.warnings[0])
    values, part = maximiser.setup.parameters.natural(found.visit.point)[0], found.visit.evaluation
    whole = make_engine(engine, origin.setup.problem, replace(origin.options, key=(1,))).evaluate(values)
    notes += [
        *engine_warnings(engine, part, origin.options),
        *engine_warnings(engine, whole, origin.options),
    ][:1]
    return whole.loglik - part.loglik, math.nan if whole.se is None else math.hypot(whole.se, part.se or 0.0)


def cross_validate(
    fit: Fit, *, hold_out: str = "observations", folds: int = 5, seed: int = 0
) -> CrossValidation:
    """Hold out "observations", "rows" or "groups" at random, or "blocks" of consecutive rows.

    The same data and `seed` give the same folds, so the scores of several models can be compared.
    """
    origin = fitted(fit, "cross-validation")
    problem, notes = origin.setup.problem, list[str]()
    units = _units(problem, hold_out)
    count = int(units.max()) + 1
    if not (isinstance(folds, numbers.Integral) and 2 <= folds <= count):
        raise InputError(f"folds must be a whole number from 2 to {count}, and is {folds!r}.")
    if hold_out != "groups":
        _check_not_covariates(problem)
    elif problem.trace.diffuse.any():
        notes.append(
            "A new group's first state is diffuse, so compare only models whose states have one scale."
        )
    fold_of = np.arange(count) * folds // count
    if hold_out != "blocks":
        np.random.default_rng(EngineOptions(seed=seed).seed).shuffle(fold_of)
    rows = []
    with progress.task("Cross-validation", folds) as advance:
        for fold in range(folds):
            held, said = problem.seen & (fold_of[units] == fold), list[str]()
            try:
                scores = _score(origin, fit.engine, _without(problem, held, hold_out == "groups"), said)
            except EngineError as error:
                scores, said = (math.nan, math.nan), [f"It has no score. {error}"]
            rows.append((int(held.sum()), *scores))
            notes += [f"Fold {fold + 1}: {note}" for note in said]
            advance(fold + 1)
    table = pd.DataFrame(
        rows, pd.RangeIndex(1, folds + 1, name="fold"), ["observations", "score", "score_se"]
    )
    se = None if fit.loglik_se is None else float(np.linalg.norm(table.score_se))
    return CrossValidation(
        score=float(table.score.sum(skipna=False)), score_se=se, folds=table, warnings=notes
    )
