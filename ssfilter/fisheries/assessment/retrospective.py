"""Retrospective analysis: fits without the last one, two or more years of data, and Mohn's rho."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ssfilter import progress
from ssfilter.errors import InputError, check_count
from ssfilter.fisheries.assessment.differences import QUANTITIES, relative_differences
from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.fisheries.classical.results import ClassicalFit, Refits
from ssfilter.fisheries.columns import effort_column, previous
from ssfilter.fisheries.config.settings import EFFORT
from ssfilter.inference.fit_result import Fit
from ssfilter.results import text
from ssfilter.results.base import Result
from ssfilter.results.coded_warnings import Code, CodedWarning, by_source
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text

_FEWEST_YEARS = 3


@saved_as("Retrospective")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Retrospective(Result):
    """A retrospective analysis, as `retrospective` returns it.

    Attributes
    ----------
    mohns_rho : Series
        For ssb, fbar and recruits, the mean of the `differences` over the peels that converged.
    differences : DataFrame
        For each peel: its last year; its estimates there over the full fit's, less 1; and whether it
        converged.
    fits : dict of int to Fit or ClassicalFit
        By the number of years peeled off. 0 is the full fit.
    warnings : list of str
        Everything that limits the result, in sentences.
    """

    mohns_rho: pd.Series
    differences: pd.DataFrame
    fits: dict[int, Fit | ClassicalFit]

    def _blocks(self) -> Iterator[str]:
        head = "Relative differences from the full fit, in each peel's last year"
        yield f"{head}\n{table_text(self.differences, 3)}"
        yield "Mohn's rho: " + ", ".join(f"{name} {text.number(x, 3)}" for name, x in self.mohns_rho.items())


def _fit_peel(stock: FittedStock, peeled_years: int) -> Fit:
    settings, data, years = stock.settings, stock.data.copy(), stock.years
    last_catch_year = stock.catch_years[-1] - peeled_years
    for part in stock.parts.of_fish:
        if last_year := stock.last_year(part):
            data.loc[years > last_year - peeled_years, list(part.series)] = np.nan
    for fleet in settings.fleets_of(EFFORT):
        # The assessment of that time would not have known the effort after its last catch either.
        column = effort_column(fleet)
        data[column] = data[column].where(years <= last_catch_year).ffill()
        data[previous(column)] = data[column].shift().bfill()
    return stock.refit(data, peeled_years)


def retrospective(fit: Fit | ClassicalFit, *, peels: int = 5) -> Retrospective:
    """Fit a stock again without its last years, to see whether new data revise the estimates one way.

    Peel k drops each fleet's own last k years. A survey's last is the last that it lists, even without
    values. A parameter that is left with no data is held fixed.

    Parameters
    ----------
    fit : Fit or ClassicalFit
        A converged fit of a `StockModel`, or one from `xsa`, `adapt` or `separable`.
    peels : int, default 5
        The most years to drop.

    Returns
    -------
    Retrospective
        The `fits`, their relative `differences` from the full fit, and the mean of those, `mohns_rho`.

    Examples
    --------
    >>> import ssfilter as sf
    >>> model = sf.fisheries.StockModel(sf.fisheries.demo_stock())
    >>> result = sf.fisheries.retrospective(sf.fit(model, model.data), peels=3)
    >>> result.differences["year"].tolist()
    [2023, 2022, 2021]
    >>> bool(abs(result.mohns_rho["ssb"]) < 0.2)
    True
    """
    fit_peel: Callable[[int], Fit | ClassicalFit]
    if isinstance(fit, ClassicalFit):
        fit_peel, catch_years = Refits.of(fit, "a retrospective").peeled, len(fit.numbers)
    else:
        stock = FittedStock(fit, "a retrospective")
        fit_peel, catch_years = partial(_fit_peel, stock), len(stock.catch_years)
    check_count("peels", peels, 1, max(catch_years - _FEWEST_YEARS, 0))
    fits = {}
    with progress.task("Retrospective peels", peels) as advance:
        for peel in range(1, peels + 1):
            try:
                fits[peel] = fit_peel(peel)
            except InputError as error:
                raise InputError(f"In peel {peel}: {error}") from None
            advance(peel)
    differences = relative_differences(fit, fits, "peel")
    warnings = by_source({f"peel {peel}": peeled for peel, peeled in fits.items()}, fit.warnings)
    failed = int((~differences["converged"]).sum())
    if failed:
        note = f"{failed} of {peels} peels did not converge. Mohn's rho is the mean over the others."
        warnings.insert(0, CodedWarning(Code.FAILED_RUNS, note))
    return Retrospective(
        mohns_rho=differences[QUANTITIES].mean(),
        differences=differences,
        fits={0: fit} | fits,
        warnings=warnings + fit.warnings,
        _evidence={"fit": fit},
    )
