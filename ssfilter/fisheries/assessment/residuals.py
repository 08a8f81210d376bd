"""One-step residuals by fleet and age, and process residuals."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssfilter.diagnostics import residuals as one_step
from ssfilter.diagnostics.process_residuals import drawn_residuals
from ssfilter.engines.options import EngineOptions
from ssfilter.fisheries.assessment.fitted_stock import Assessment
from ssfilter.fisheries.config.settings import OF_BIOMASS, Settings
from ssfilter.fisheries.data.by_age import BIOMASS
from ssfilter.inference.fit_result import Fit
from ssfilter.results.base import Result
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text


@saved_as("StockResiduals")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StockResiduals(Result):
    """If the model is right, the `residual`s of each table are independent and standard normal.

    `observations` is by year, fleet and age; `process` by year, state (numbers or f) and age. The tests
    have a row for each series. An index of biomass has age -1.
    """

    observations: pd.DataFrame
    process: pd.DataFrame
    observation_tests: pd.DataFrame
    process_tests: pd.DataFrame

    def _blocks(self) -> Iterator[str]:
        yield f"One-step residuals\n{table_text(self.observation_tests, 2)}"
        yield f"Process residuals, from one draw of the states\n{table_text(self.process_tests, 2)}"


def _long(wide: pd.DataFrame) -> pd.DataFrame:
    years, series = np.nonzero(wide.notna().to_numpy())
    labels = [wide.index[years], *(wide.columns.get_level_values(k)[series] for k in (0, 1))]
    return pd.DataFrame({"residual": wide.to_numpy()[years, series]}, pd.MultiIndex.from_arrays(labels))


def series_labels(settings: Settings) -> list[tuple[str, int]]:
    """The fleet and the age of each observed column."""
    return [
        (settings.fleets[fleet], BIOMASS if settings.kinds[fleet] in OF_BIOMASS else int(settings.ages[age]))
        for fleet, age in np.argwhere(settings.covered)
    ]


def residuals(fit: Fit, *, seed: int = 0) -> StockResiduals:
    """Each observation against its prediction from those before it, and each step of the states."""
    assessment, rng = Assessment(fit, "residuals"), np.random.default_rng(EngineOptions(seed=seed).seed)
    settings, origin, found = assessment.settings, assessment.origin, one_step.residuals(fit, seed=seed)
    fleets = series_labels(settings)
    states = [("numbers", age) for age in settings.ages]
    states += [("f", age) for age in settings.ages[assessment.model._first_ages]]
    observations = found.table.set_axis(pd.MultiIndex.from_tuples(fleets, names=["fleet", "age"]), axis=1)
    labels = pd.MultiIndex.from_tuples(states, names=["state", "age"])
    process = pd.DataFrame(drawn_residuals(origin, rng)[0], assessment.years, labels)
    return StockResiduals(
        observations=_long(observations),
        process=_long(process),
        observation_tests=found.tests.set_axis(observations.columns),
        process_tests=one_step.residual_tests(process, origin.setup.problem),
        warnings=[*found.warnings, *assessment.warnings],
        _evidence={"fit": fit, "seed": seed},
    )
