"""A stock's one-step-ahead residuals by fleet and age, and its process residuals."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssfilter.diagnostics.process_residuals import drawn_residuals
from ssfilter.diagnostics.residual_tests import residual_tests
from ssfilter.diagnostics.residuals import one_step_residuals
from ssfilter.engines.options import random_generator
from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.fisheries.data.by_age import BIOMASS
from ssfilter.fisheries.data.tags import TAGS
from ssfilter.fisheries.parts.base import Series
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
        The one-step-ahead residual by year, fleet and age. An index without ages has age -1, as has the total
        of a fleet that is observed as proportions. A table of biology that is a process counts as a fleet.
    process : DataFrame
        The process residual by year, state ("numbers", "f" and so on) and age.
    observation_tests, process_tests : DataFrame
        For each series of those: its count, mean and sd, and p-values for bias, autocorrelation, normality
        and heteroskedasticity.
    tags : DataFrame or None
        The one-step-ahead residual of each row of any tags. They are tested together.
    warnings : list of str
        Everything that limits the result, in sentences.
    """

    observations: pd.DataFrame
    process: pd.DataFrame
    observation_tests: pd.DataFrame
    process_tests: pd.DataFrame
    tags: pd.DataFrame | None = None

    def _blocks(self) -> Iterator[str]:
        yield f"One-step residuals\n{table_text(self.observation_tests, 2)}"
        yield f"Process residuals, from one draw of the states\n{table_text(self.process_tests, 2)}"


def _long_form(wide: pd.DataFrame) -> pd.DataFrame:
    """A row for each residual that is not missing, from a table with a column for each series."""
    years, series = np.nonzero(wide.notna().to_numpy())
    labels = [wide.index[years], *(wide.columns.get_level_values(level)[series] for level in (0, 1))]
    return pd.DataFrame({"residual": wide.to_numpy()[years, series]}, pd.MultiIndex.from_arrays(labels))


def _labels(series: Iterable[Series], name: str) -> pd.MultiIndex:
    return pd.MultiIndex.from_tuples(list(series), names=[name, "age"])


def _of_tags(stock: FittedStock, by_column: pd.DataFrame) -> pd.DataFrame | None:
    """A residual for each row of the tags that has one."""
    if stock.parts.tags is None:
        return None
    records = stock.parts.tags.records
    records = records[records["year"].isin(stock.years)]
    at = (
        by_column.index.get_indexer(pd.Index(records["year"])),
        by_column.columns.get_indexer(pd.Index(records["column"])),
    )
    labels = pd.MultiIndex.from_frame(records[["release_year", "recapture_year", "year_class", "type"]])
    return pd.DataFrame({"residual": by_column.to_numpy()[at]}, labels).dropna().sort_index()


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
    parts, noises = stock.parts, drawn_residuals(stock.fitted, rng).process
    by_column = {
        name: x for part in parts.observations if part is not parts.tags for name, x in part.series.items()
    }
    series = _labels(by_column.values(), "fleet")
    tests = one_step.tests.loc[list(by_column)].set_axis(series)
    if (tags := _of_tags(stock, one_step.table)) is not None:
        pooled = pd.DataFrame(tags.to_numpy(), columns=_labels([(TAGS, BIOMASS)], "fleet"))
        tests = pd.concat([tests, residual_tests(pooled, [slice(0, len(pooled))]).set_axis(pooled.columns)])
    process = pd.DataFrame(
        noises, stock.years, _labels((x for one in parts.processes for x in one.noises), "state")
    )
    return StockResiduals(
        observations=_long_form(one_step.table[list(by_column)].set_axis(series, axis=1)),
        process=_long_form(process),
        observation_tests=tests,
        process_tests=residual_tests(process, stock.fitted.problem.groups),
        tags=tags,
        warnings=[*one_step.warnings, *stock.warnings],
        _evidence={"fit": fit, "seed": seed},
    )
