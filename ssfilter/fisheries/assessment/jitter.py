"""Whether other starts lead to the same maximum."""

import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ssfilter import progress
from ssfilter.diagnostics.refit import try_fit
from ssfilter.engines.options import EngineOptions
from ssfilter.errors import InputError, check_count
from ssfilter.fisheries.assessment.fitted_stock import Assessment
from ssfilter.inference.fit_result import Fit
from ssfilter.results.base import Result
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text

_SAME = 0.01


@saved_as("Jitter")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Jitter(Result):
    """`runs` has each one's gain in log-likelihood over the fit, and its largest relative change in SSB.

    `best` is the fit itself, unless a run found a higher maximum.
    """

    runs: pd.DataFrame
    best: Fit

    def _blocks(self) -> Iterator[str]:
        yield table_text(self.runs, 3)
        yield f"{self.runs['same'].sum()} of {len(self.runs)} runs reached the fit's maximum."


def jitter(fit: Fit, *, runs: int = 20, sd: float = 0.5, seed: int = 0) -> Jitter:
    """Fit again from the first starts plus normal noise, which has this `sd` on their log scales."""
    assessment, rng = Assessment(fit, "restarts"), np.random.default_rng(EngineOptions(seed=seed).seed)
    check_count("runs", runs, 1, 10_000)
    if not (isinstance(sd, numbers.Real) and 0 < sd <= 10):
        raise InputError(f"sd must be above 0, up to 10, and is {sd!r}.")
    setup, rows, best = assessment.origin.setup, [], fit
    point = setup.parameters.point()
    with progress.task("Restarts", runs) as advance:
        for run in range(runs):
            values = setup.parameters.natural(point + sd * rng.standard_normal(point.size))[0]
            moved = replace(setup, parameters=replace(setup.parameters, values=values), own_start=None)
            found = try_fit(moved, fit.engine, assessment.origin.options)
            allowed = _SAME + 3 * math.hypot(fit.loglik_se or 0.0, found.loglik_se or 0.0)
            gain = change = math.nan
            if found.converged:
                gain = found.loglik - fit.loglik
                change = abs(found.derived["ssb"]["estimate"] / fit.derived["ssb"]["estimate"] - 1).max()
                best = found if gain > allowed and found.loglik > best.loglik else best
            rows.append((found.converged, abs(gain) < allowed, gain, change))
            advance(run + 1)
    names = ["converged", "same", "loglik_gain", "ssb_change"]
    table, notes = pd.DataFrame(rows, pd.RangeIndex(1, runs + 1, name="run"), names), []
    if best is not fit:
        notes.append(f"The fit is a local maximum: a restart reached the log-likelihood {best.loglik:.2f}.")
    if failed := int((~table["converged"]).sum()):
        notes.append(f"{failed} of {runs} runs did not converge.")
    return Jitter(
        runs=table, best=best, warnings=notes + assessment.warnings, _evidence={"fit": fit, "seed": seed}
    )
