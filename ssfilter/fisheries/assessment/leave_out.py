"""Leave-one-out analysis: fits of a stock without each of its surveys."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssfilter import progress
from ssfilter.errors import InputError
from ssfilter.fisheries.assessment.differences import relative_differences
from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.fisheries.config.settings import EFFORT
from ssfilter.fisheries.years import CATCHES
from ssfilter.inference.fit_result import Fit
from ssfilter.results.base import Result
from ssfilter.results.coded_warnings import by_source
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text


@saved_as("LeaveOut")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LeaveOut(Result):
    """A leave-one-out analysis, as `leave_out` returns it.

    Attributes
    ----------
    differences : DataFrame
        For the fit without each survey: its last year; its ssb, fbar and recruits there over the full
        fit's, less 1; and whether it converged.
    fits : dict of str to Fit
        By the survey that is left out.
    warnings : list of str
        Everything that limits the result, in sentences.
    """

    differences: pd.DataFrame
    fits: dict[str, Fit]

    def _blocks(self) -> Iterator[str]:
        yield f"Without each survey, relative to the full fit\n{table_text(self.differences, 3)}"


def leave_out(fit: Fit) -> LeaveOut:
    """Fit a stock again without each survey in turn, to see which ones the estimates rest on.

    A fleet with effort is part of the fishing mortality, and is never left out. Tags count as a survey,
    and so do all spawning components together.

    Parameters
    ----------
    fit : Fit
        A converged fit of a `StockModel`.

    Returns
    -------
    LeaveOut
        The `fits`, and their relative `differences` from the full fit.
    """
    stock = FittedStock(fit, "leaving out surveys")
    kept = {fleet.name for fleet in stock.settings.fleets_of(*CATCHES, EFFORT)}
    surveys = {name: names for name, names in stock.parts.survey_columns().items() if name not in kept}
    if not surveys:
        raise InputError("The model has no survey to leave out.")
    fits = {}
    with progress.task("Leaving out each survey", len(surveys)) as advance:
        for survey, observed in surveys.items():
            data = stock.data.copy()
            data[observed] = np.nan
            fits[survey] = stock.refit(data)
            advance(len(fits))
    warnings = by_source({f"without {name}": refit for name, refit in fits.items()}, fit.warnings)
    return LeaveOut(
        differences=relative_differences(fit, fits, "survey"),
        fits=fits,
        warnings=warnings + fit.warnings,
        _evidence={"fit": fit},
    )
