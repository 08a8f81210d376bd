"""The self-test: whether the model recovers a truth that it made itself."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ssfilter import progress
from ssfilter.diagnostics.draws import whole_path
from ssfilter.engines.options import EngineOptions
from ssfilter.errors import EngineError, check_count
from ssfilter.fisheries.assessment.fitted_stock import Assessment
from ssfilter.fisheries.assessment.refits import refit
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.simulation import observe
from ssfilter.results.base import Result
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text


@saved_as("SelfTest")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SelfTest(Result):
    """Over the runs that converged. Coverage is the share of intervals that hold the truth.

    `parameters` has each one's truth and estimates. `derived` has, by quantity and year, the mean log of
    estimate over truth as `bias`, with its Monte Carlo error.
    """

    runs: int
    failed: int
    parameters: pd.DataFrame
    derived: pd.DataFrame

    def _blocks(self) -> Iterator[str]:
        groups = self.derived.groupby("quantity", sort=False)
        yield f"{self.runs} simulations, of which {self.failed} did not converge"
        yield table_text(self.parameters, 3)
        yield f"Mean over the years\n{table_text(groups[['bias', 'sd', 'coverage']].mean(), 3)}"
        yield f"In the last year\n{table_text(groups.tail(1), 3)}"


def _simulated(assessment: Assessment, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """New data with the same gaps, and the logs of the true derived quantities."""
    original, values = assessment.origin.setup.problem, assessment.fit.estimates.to_numpy()
    problem, path = replace(original, rows=original.rows.copy()), whole_path(assessment.origin, rng)[0]
    observe(problem, values, path, rng)
    data = assessment.data.copy()
    data[list(map(str, problem.trace.observed))] = problem.rows[:, problem.observed]
    return data, problem.trace.base.evaluate("derived", problem.inputs(values, path), problem.steps)


def _parameters(fit: Fit, refits: list[Fit]) -> pd.DataFrame:
    truth, each = fit.estimates, pd.concat([one.parameters for one in refits])
    true = truth[each.index].to_numpy()
    is_covered = (each["low"] <= true) & (true <= each["high"])
    groups = each.assign(covered=is_covered, lacking=each["se"].isna()).groupby("parameter", sort=False)
    table = pd.DataFrame({
        "truth": truth,
        "mean": groups["estimate"].mean(),
        "sd": groups["estimate"].std(),
        "mean_se": groups["se"].mean(),
        "coverage": groups["covered"].sum() / groups["se"].count(),
        "without_se": groups["lacking"].sum(),
    })  # fmt: skip
    return table[~fit.parameters["fixed"]]


def self_test(fit: Fit, *, runs: int = 50, seed: int = 0) -> SelfTest:
    """Each run draws the states given the data, simulates observations of them, and fits those."""
    assessment, rng = Assessment(fit, "a self-test"), np.random.default_rng(EngineOptions(seed=seed).seed)
    check_count("runs", runs, 2, 10_000)
    refits, errors, covered, causes = [], [], [], []
    with progress.task("Simulating and fitting", runs) as advance:
        for run in range(runs):
            data, log_truth = _simulated(assessment, rng)
            if (found := refit(assessment, data)).converged:
                tables = pd.concat(found.derived, names=["quantity"])
                true = pd.Series(np.exp(log_truth).ravel(), pd.concat(fit.derived).index)[tables.index]
                refits.append(replace(found, _fitted=None, states={}))
                errors.append(np.log(tables["estimate"] / true))
                covered.append((tables["low"] <= true) & (true <= tables["high"]))
            else:
                causes.append(found.warnings[0])
            advance(run + 1)
    if not refits:
        raise EngineError(f"No simulation could be fitted. The first says: {causes[0]}")
    error, notes = pd.concat(errors, axis=1), []
    derived = pd.DataFrame({
        "bias": error.mean(axis=1),
        "bias_se": error.sem(axis=1),
        "sd": error.std(axis=1),
        "coverage": pd.concat(covered, axis=1).mean(axis=1),
    }).rename_axis(["quantity", "year"])  # fmt: skip
    if causes:
        notes.append(
            f"{len(causes)} of {runs} runs did not converge and are left out. The first: {causes[0]}"
        )
    return SelfTest(
        runs=runs,
        failed=len(causes),
        parameters=_parameters(fit, refits),
        derived=derived,
        warnings=notes + assessment.warnings,
        _evidence={"fit": fit, "seed": seed},
    )
