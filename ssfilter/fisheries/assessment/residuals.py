"""A stock's one-step-ahead residuals by fleet and age, and its process residuals."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssfilter.diagnostics.process_residuals import drawn_residuals
from ssfilter.diagnostics.residual_tests import residual_tests
from ssfilter.diagnostics.residuals import one_step_residuals
from ssfilter.engines.options import random_generator
from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.fisheries.config.settings import OF_BIOMASS, Settings
from ssfilter.fisheries.data.by_age import BIOMASS
from ssfilter.inference.fit_result import Fit
from ssfilter.results.base import Result
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text


@saved_as("StockResiduals")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StockResiduals(Result):
    """A stock's residuals. If the model is right, those of each table are independent and standard normal.

    Attributes
    ----------
    observations : DataFrame
        The one-step-ahead residual by year, fleet and age. An index of biomass has age -1.
    process : DataFrame
        The process residual by year, state ("numbers" or "f") and age.
    observation_tests, process_tests : DataFrame
        For each series of those: its count, mean and sd, and p-values for bias, autocorrelation, normality
        and heteroskedasticity.
    warnings : list of str
        Everything that limits the result, in sentences.
    """

    observations: pd.DataFrame
    process: pd.DataFrame
    observation_tests: pd.DataFrame
    process_tests: pd.DataFrame

    def _blocks(self) -> Iterator[str]:
        yield f"One-step residuals\n{table_text(self.observation_tests, 2)}"
        yield f"Process residuals, from one draw of the states\n{table_text(self.process_tests, 2)}"


def _long_form(wide: pd.DataFrame) -> pd.DataFrame:
    """A row for each residual that is not missing, from a table with a column for each series."""
    years, series = np.nonzero(wide.notna().to_numpy())
    labels = [wide.index[years], *(wide.columns.get_level_values(level)[series] for level in (0, 1))]
    return pd.DataFrame({"residual": wide.to_numpy()[years, series]}, pd.MultiIndex.from_arrays(labels))


def series_labels(settings: Settings) -> list[tuple[str, int]]:
    """The fleet and the age of each observed column."""
    return [
        (settings.fleets[fleet], BIOMASS if settings.kinds[fleet] in OF_BIOMASS else int(settings.ages[age]))
        for fleet, age in np.argwhere(settings.covered)
    ]


def _process_labels(stock: FittedStock) -> pd.MultiIndex:
    """The state and the age of each process noise. Ages that share one F go by the youngest."""
    ages = stock.settings.ages
    labels = [("numbers", age) for age in ages] + [("f", age) for age in ages[stock.model._first_ages]]
    return pd.MultiIndex.from_tuples(labels, names=["state", "age"])


def residuals(fit: Fit, *, seed: int = 0) -> StockResiduals:
    """Compute a stock's one-step-ahead residuals and its process residuals, and test them.

    A one-step-ahead residual compares an observation with its prediction from all before it. A process
    residual is the standardised noise in one year's change of log N or log F. Those come from one random
    draw of the states given the data, because the estimated path is smoother than the true one.

    Parameters
    ----------
    fit : Fit
        A converged fit of a `StockModel`.
    seed : int, default 0
        For the draw of the states.

    Returns
    -------
    StockResiduals
        Tables of both kinds, and of their tests.
    """
    stock = FittedStock(fit, "residuals")
    rng = random_generator(seed)
    one_step = one_step_residuals(stock.fitted, fit.engine, seed)
    series = pd.MultiIndex.from_tuples(series_labels(stock.settings), names=["fleet", "age"])
    process = pd.DataFrame(drawn_residuals(stock.fitted, rng).process, stock.years, _process_labels(stock))
    return StockResiduals(
        observations=_long_form(one_step.table.set_axis(series, axis=1)),
        process=_long_form(process),
        observation_tests=one_step.tests.set_axis(series),
        process_tests=residual_tests(process, stock.fitted.problem.groups),
        warnings=[*one_step.warnings, *stock.warnings],
        _evidence={"fit": fit, "seed": seed},
    )
