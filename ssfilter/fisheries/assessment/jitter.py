"""The jitter test: whether fits from randomly moved starting values reach the same maximum."""

import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass, replace

import pandas as pd

from ssfilter import progress, tolerances
from ssfilter.engines.options import random_generator
from ssfilter.errors import InputError, check_count
from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.inference.fit_result import Fit
from ssfilter.results.base import Result
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text


@saved_as("Jitter")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Jitter(Result):
    """A jitter test, as `jitter` returns it.

    Attributes
    ----------
    runs : DataFrame
        For each run: whether it converged, and whether to the same maximum; its loglik_gain over the fit;
        and its ssb_change, the largest relative change of SSB in any year.
    best : Fit
        The fit itself, unless a run found a higher maximum.
    warnings : list of str
        Everything that limits the result, in sentences.
    """

    runs: pd.DataFrame
    best: Fit

    def _blocks(self) -> Iterator[str]:
        yield table_text(self.runs, 3)
        yield f"{self.runs['same'].sum()} of {len(self.runs)} runs reached the fit's maximum."


def jitter(fit: Fit, *, runs: int = 20, sd: float = 0.5, seed: int = 0) -> Jitter:
    """Fit a stock again from randomly moved starting values, to look for a higher maximum.

    Parameters
    ----------
    fit : Fit
        A converged fit of a `StockModel`.
    runs : int, default 20
        The number of fits.
    sd : float, default 0.5
        The sd of the normal noise that is added to the fit's starting values, on their log or logit scales.
    seed : int, default 0
        For that noise.

    Returns
    -------
    Jitter
        A table of the `runs`, and the `best` fit.
    """
    stock = FittedStock(fit, "restarts")
    fitted, rng = stock.fitted, random_generator(seed)
    check_count("runs", runs, 1, 10_000)
    if not (isinstance(sd, numbers.Real) and 0 < sd <= 10):
        raise InputError(f"sd must be above 0, up to 10, and is {sd!r}.")
    original_start, ssb = fitted.parameters.point(), fit.derived["ssb"]["estimate"]
    rows, best, best_gain = [], fit, 0.0
    with progress.task("Restarts", runs) as advance:
        for run in range(runs):
            start = original_start + sd * rng.standard_normal(original_start.size)
            refit = fitted.refit(start=fitted.parameters.natural(start)[0]).result()
            monte_carlo_se = math.hypot(fit.loglik_se or 0.0, refit.loglik_se or 0.0)
            tolerance = tolerances.SAME_MAXIMUM + 3 * monte_carlo_se
            gain = ssb_change = math.nan
            if refit.converged:
                gain = refit.loglik - fit.loglik + (refit.log_prior or 0.0) - (fit.log_prior or 0.0)
                ssb_change = abs(refit.derived["ssb"]["estimate"] / ssb - 1).max()
                if gain > max(tolerance, best_gain):
                    # It takes the fit's place, so it must say the same of the data.
                    best = replace(refit, warnings=[*refit.warnings, *fitted.data_warnings])
                    best_gain = gain
            rows.append((refit.converged, abs(gain) < tolerance, gain, ssb_change))
            advance(run + 1)
    index = pd.RangeIndex(1, runs + 1, name="run")
    table = pd.DataFrame(rows, index, ["converged", "same", "loglik_gain", "ssb_change"])
    warnings, failed = [], int((~table["converged"]).sum())
    if best is not fit:
        text = f"The fit is a local maximum: a restart reached the log-likelihood {best.loglik:.2f}."
        warnings.append(CodedWarning(Code.LOCAL_MAXIMUM, text))
    if failed:
        warnings.append(CodedWarning(Code.FAILED_RUNS, f"{failed} of {runs} runs did not converge."))
    return Jitter(
        runs=table, best=best, warnings=warnings + stock.warnings, _evidence={"fit": fit, "seed": seed}
    )
