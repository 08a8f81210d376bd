"""The self-test: whether the stock model recovers the truth from data that it simulated itself."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssfilter import progress
from ssfilter.engines.options import random_generator
from ssfilter.errors import EngineError, check_count
from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.inference.fit_result import Fit
from ssfilter.results.base import Result
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text


@saved_as("SelfTest")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SelfTest(Result):
    """A self-test, as `self_test` returns it. Coverage is the share of the intervals that hold the truth.

    Attributes
    ----------
    runs, failed : int
        The number of simulations, and of those whose fit did not converge. The tables are of the others.
    parameters : DataFrame
        For each free parameter: its truth; the mean and sd of its estimates; their mean_se and coverage;
        and the number of runs without_se.
    derived : DataFrame
        By quantity and year, for the log of estimate over truth: its mean as bias, the Monte Carlo error of
        that as bias_se, and its sd; and the coverage.
    warnings : list of str
        Everything that limits the result, in sentences.
    """

    runs: int
    failed: int
    parameters: pd.DataFrame
    derived: pd.DataFrame

    def _blocks(self) -> Iterator[str]:
        by_quantity = self.derived.groupby("quantity", sort=False)
        yield f"{self.runs} simulations, of which {self.failed} did not converge"
        yield table_text(self.parameters, 3)
        yield f"Mean over the years\n{table_text(by_quantity[['bias', 'sd', 'coverage']].mean(), 3)}"
        yield f"In the last year\n{table_text(by_quantity.tail(1), 3)}"


def _simulate(stock: FittedStock, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.Series]:
    """New data with the same gaps; and the true derived quantities, by name and year."""
    fitted = stock.fitted
    path = fitted.simulate(rng, states=fitted.draw_smoothed(rng).states)
    data = stock.data.copy()
    data[list(map(str, fitted.trace.observed))] = path.problem.rows[:, path.problem.observed]
    return data, pd.Series(np.exp(path.derived).ravel(), pd.concat(stock.fit.derived).index)


def _parameter_table(fit: Fit, refitted: list[pd.DataFrame]) -> pd.DataFrame:
    stacked = pd.concat(refitted)
    truth = fit.estimates[stacked.index].to_numpy()
    stacked = stacked.assign(
        is_covered=(stacked["low"] <= truth) & (truth <= stacked["high"]), lacks_se=stacked["se"].isna()
    )
    by_parameter = stacked.groupby("parameter", sort=False)
    table = pd.DataFrame(
        {
            "truth": fit.estimates,
            "mean": by_parameter["estimate"].mean(),
            "sd": by_parameter["estimate"].std(),
            "mean_se": by_parameter["se"].mean(),
            "coverage": by_parameter["is_covered"].sum() / by_parameter["se"].count(),
            "without_se": by_parameter["lacks_se"].sum(),
        }
    )
    return table[~fit.parameters["fixed"]]


def _derived_table(log_errors: list[pd.Series], is_covered: list[pd.Series]) -> pd.DataFrame:
    by_run = pd.concat(log_errors, axis=1)
    table = pd.DataFrame(
        {
            "bias": by_run.mean(axis=1),
            "bias_se": by_run.sem(axis=1),
            "sd": by_run.std(axis=1),
            "coverage": pd.concat(is_covered, axis=1).mean(axis=1),
        }
    )
    return table.rename_axis(["quantity", "year"])


def self_test(fit: Fit, *, runs: int = 50, seed: int = 0) -> SelfTest:
    """Simulate data from a fitted stock and fit them, to measure the model's bias where it is true.

    Each run draws the numbers and fishing mortalities given the real data, and then new observations of
    them, with the same gaps.

    Parameters
    ----------
    fit : Fit
        A converged fit of a `StockModel`.
    runs : int, default 50
        The number of simulations.
    seed : int, default 0
        For the simulations.

    Returns
    -------
    SelfTest
        The bias and the coverage, for the `parameters` and the `derived` quantities.
    """
    stock = FittedStock(fit, "a self-test")
    rng = random_generator(seed)
    check_count("runs", runs, 2, 10_000)
    parameters, log_errors, is_covered, failures = [], [], [], []
    with progress.task("Simulating and fitting", runs) as advance:
        for run in range(runs):
            data, truth = _simulate(stock, rng)
            refit = stock.refit(data)
            if refit.converged:
                derived = pd.concat(refit.derived, names=["quantity"])
                truth = truth[derived.index]
                parameters.append(refit.parameters)
                log_errors.append(np.log(derived["estimate"] / truth))
                is_covered.append((derived["low"] <= truth) & (truth <= derived["high"]))
            else:
                failures.append(refit.warnings[0])
            advance(run + 1)
    if not parameters:
        raise EngineError(f"No simulation could be fitted. The first says: {failures[0]}")
    warnings = []
    if failures:
        text = f"{len(failures)} of {runs} runs did not converge and are left out. The first: {failures[0]}"
        warnings.append(CodedWarning(Code.FAILED_RUNS, text))
    return SelfTest(
        runs=runs,
        failed=len(failures),
        parameters=_parameter_table(fit, parameters),
        derived=_derived_table(log_errors, is_covered),
        warnings=warnings + stock.warnings,
        _evidence={"fit": fit, "seed": seed},
    )
