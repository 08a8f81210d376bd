"""How the answer moves when data are left out: the last years, or one survey."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssfilter import progress
from ssfilter.errors import InputError, check_count
from ssfilter.fisheries.assessment.base import QUANTITIES, Assessment
from ssfilter.fisheries.assessment.refits import news, refit
from ssfilter.fisheries.config.settings import EFFORT, OF_BIOMASS, SURVEY
from ssfilter.fisheries.frame import observed_columns
from ssfilter.inference import text
from ssfilter.inference.results import Fit
from ssfilter.inference.tabled import Result, table_text

_FEWEST_YEARS = 3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Retrospective(Result):
    """`fits` is by peel, and 0 is the full fit. `differences` are relative, in each peel's last year."""

    mohns_rho: pd.Series
    differences: pd.DataFrame
    fits: dict[int, Fit]

    def _blocks(self) -> Iterator[str]:
        head = "Relative differences from the full fit, in each peel's last year"
        yield f"{head}\n{table_text(self.differences, 3)}"
        yield "Mohn's rho: " + ", ".join(f"{name} {text.number(x, 3)}" for name, x in self.mohns_rho.items())


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LeaveOut(Result):
    """`fits` is by the survey that is left out. `differences` are relative, in each fit's last year."""

    differences: pd.DataFrame
    fits: dict[str, Fit]

    def _blocks(self) -> Iterator[str]:
        yield f"Without each survey, relative to the full fit\n{table_text(self.differences, 3)}"


def _differences(full: Fit, fits: Mapping[Any, Fit], label: str) -> pd.DataFrame:
    rows = []
    for fit in fits.values():
        assert fit._fitted is not None
        year = int(fit._fitted.setup.problem.time[-1])
        ratios = (
            fit.derived[name]["estimate"].iloc[-1] / full.derived[name]["estimate"][year]
            if fit.converged
            else math.nan
            for name in QUANTITIES
        )
        rows.append([year, *(ratio - 1 for ratio in ratios), fit.converged])
    return pd.DataFrame(rows, pd.Index(list(fits), name=label), ["year", *QUANTITIES, "converged"])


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


def retrospective(fit: Fit, *, peels: int = 5) -> Retrospective:
    """Peel k drops each fleet's own last k years. Mohn's rho is the mean of the peels' differences."""
    assessment = Assessment(fit, "a retrospective")
    check_count("peels", peels, 1, max(len(assessment.observed_years(0)) - _FEWEST_YEARS, 0))
    fits = {}
    with progress.task("Retrospective peels", peels) as advance:
        for count in range(1, peels + 1):
            fits[count] = refit(assessment, _peeled(assessment, count))
            advance(count)
    differences = _differences(fit, fits, "peel")
    notes = news(assessment, {f"peel {count}": one for count, one in fits.items()})
    if failed := int((~differences["converged"]).sum()):
        notes.insert(
            0, f"{failed} of {peels} peels did not converge. Mohn's rho is the mean over the others."
        )
    return Retrospective(
        mohns_rho=differences[QUANTITIES].mean(),
        differences=differences,
        fits={0: fit} | fits,
        warnings=notes + assessment.warnings,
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
    notes = news(assessment, {f"without {name}": one for name, one in fits.items()})
    return LeaveOut(
        differences=_differences(fit, fits, "survey"), fits=fits, warnings=notes + assessment.warnings
    )
