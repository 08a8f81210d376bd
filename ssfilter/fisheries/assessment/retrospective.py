"""How the answer moves when data are left out: the last years, or one survey."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssfilter import progress
from ssfilter.errors import InputError, check_count
from ssfilter.fisheries.assessment.fitted_stock import QUANTITIES, Assessment
from ssfilter.fisheries.assessment.refits import refit
from ssfilter.fisheries.classical.results import ClassicalFit
from ssfilter.fisheries.config.settings import EFFORT, OF_BIOMASS, SURVEY
from ssfilter.fisheries.frame import observed_columns
from ssfilter.inference.fit_result import Fit
from ssfilter.results import text
from ssfilter.results.base import Result
from ssfilter.results.coded_warnings import by_source
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text

_FEWEST_YEARS = 3


@saved_as("Retrospective")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Retrospective(Result):
    """`fits` is by peel, and 0 is the full fit. `differences` are relative, in each peel's last year."""

    mohns_rho: pd.Series
    differences: pd.DataFrame
    fits: dict[int, Fit | ClassicalFit]

    def _blocks(self) -> Iterator[str]:
        head = "Relative differences from the full fit, in each peel's last year"
        yield f"{head}\n{table_text(self.differences, 3)}"
        yield "Mohn's rho: " + ", ".join(f"{name} {text.number(x, 3)}" for name, x in self.mohns_rho.items())


@saved_as("LeaveOut")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LeaveOut(Result):
    """`fits` is by the survey that is left out. `differences` are relative, in each fit's last year."""

    differences: pd.DataFrame
    fits: dict[str, Fit]

    def _blocks(self) -> Iterator[str]:
        yield f"Without each survey, relative to the full fit\n{table_text(self.differences, 3)}"


def _differences(full: Fit | ClassicalFit, fits: Mapping[Any, Any], label: str) -> pd.DataFrame:
    rows = []
    for fit in fits.values():
        if not fit.converged:
            rows.append([None, *[math.nan] * len(QUANTITIES), False])
            continue
        year = int(fit.derived["ssb"].index[-1])
        ratios = (fit.derived[x]["estimate"][year] / full.derived[x]["estimate"][year] for x in QUANTITIES)
        rows.append([year, *(ratio - 1 for ratio in ratios), True])
    table = pd.DataFrame(rows, pd.Index(list(fits), name=label), ["year", *QUANTITIES, "converged"])
    return table.assign(year=pd.Series([row[0] for row in rows], table.index, dtype=object))


def _peeled(assessment: Assessment, count: int) -> pd.DataFrame:
    settings, data, years = assessment.settings, assessment.data.copy(), assessment.years
    last_catch = assessment.observed_years(0)[-1]
    for fleet, name in enumerate(settings.fleets):
        if (own := assessment.observed_years(fleet)).size:
            data.loc[years > own[-1] - count, observed_columns(settings, fleet)] = np.nan
        if fleet in settings.fleets_of(EFFORT):  # nor is its effort known after the last catch
            effort = data[f"effort[{name}]"].where(years <= last_catch - count).ffill()
            data[f"effort[{name}]"], data[f"previous_effort[{name}]"] = effort, effort.shift().bfill()
    return data


def _peeler(fit: Fit | ClassicalFit) -> tuple[Callable[[int], Any], int]:
    """What fits a peel, and how many years have catches."""
    if isinstance(fit, ClassicalFit):
        return fit._repeated("a retrospective")[0], len(fit.numbers)
    assessment = Assessment(fit, "a retrospective")
    return lambda count: refit(assessment, _peeled(assessment, count)), len(assessment.observed_years(0))


def retrospective(fit: Fit | ClassicalFit, *, peels: int = 5) -> Retrospective:
    """Peel k drops each fleet's own last k years. Mohn's rho is the mean of the peels' differences."""
    (peel, years), fits = _peeler(fit), {}
    check_count("peels", peels, 1, max(years - _FEWEST_YEARS, 0))
    with progress.task("Retrospective peels", peels) as advance:
        for count in range(1, peels + 1):
            try:
                fits[count] = peel(count)
            except InputError as error:
                raise InputError(f"In peel {count}: {error}") from None
            advance(count)
    differences = _differences(fit, fits, "peel")
    notes = by_source({f"peel {count}": one for count, one in fits.items()}, fit.warnings)
    if failed := int((~differences["converged"]).sum()):
        notes.insert(
            0, f"{failed} of {peels} peels did not converge. Mohn's rho is the mean over the others."
        )
    return Retrospective(
        mohns_rho=differences[QUANTITIES].mean(),
        differences=differences,
        fits={0: fit} | fits,
        warnings=notes + fit.warnings,
        _evidence={"fit": fit},
    )


def leave_out(fit: Fit) -> LeaveOut:
    """Fit again without each survey in turn. A fleet with effort is part of the mortality, and stays."""
    assessment, fits = Assessment(fit, "leaving out surveys"), dict[str, Fit]()
    settings = assessment.settings
    if not (fleets := settings.fleets_of(SURVEY, *OF_BIOMASS)):
        raise InputError("The model has no survey to leave out.")
    with progress.task("Leaving out each survey", len(fleets)) as advance:
        for fleet in fleets:
            data = assessment.data.copy()
            data[observed_columns(settings, fleet)] = np.nan
            fits[settings.fleets[fleet]] = refit(assessment, data)
            advance(len(fits))
    notes = by_source({f"without {name}": one for name, one in fits.items()}, fit.warnings)
    return LeaveOut(
        differences=_differences(fit, fits, "survey"),
        fits=fits,
        warnings=notes + fit.warnings,
        _evidence={"fit": fit},
    )
