"""Which years a stock model has."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.config import settings as options
from ssfilter.fisheries.config.settings import Settings
from ssfilter.fisheries.data.by_age import listed, span
from ssfilter.results.coded_warnings import Code, CodedWarning

#: The kinds of fleet whose observations are a catch.
CATCHES = (options.CATCH_FLEET, options.SUM_OF_CATCHES, *options.REPORTED)
#: As in SAM, such a fleet's last year is the last that its table lists, even if that has no values.
LISTED_TO_THE_END = (options.SURVEY, options.COMPONENT, *options.WITHOUT_AGES)
#: Each fleet's log observations by year and age, under its name.
Logs = Mapping[str, pd.DataFrame]


def _observed_years(logs: Logs, names: list[str]) -> np.ndarray:
    return np.concatenate([logs[name].index[logs[name].notna().any(axis=1)] for name in names])


def catch_years(logs: Logs, settings: Settings) -> np.ndarray:
    """The years with any catch, within those of the configuration."""
    years = _observed_years(logs, [fleet.name for fleet in settings.fleets_of(*CATCHES)])
    first, last = settings.years or (years.min(), years.max())
    within = np.unique(years[(years >= first) & (years <= last)])
    if not within.size:
        raise InputError(f"The configuration's years, {first}-{last}, have no catch.")
    return within


def _without_unidentified_start(
    years: pd.Index, logs: Logs, settings: Settings, warnings: list[CodedWarning]
) -> pd.Index:
    """The years, from the first in which the oldest fish are observed.

    The first state is diffuse, so only data can identify it. Fish of the last age appear in no later year;
    and with a plus group, only the sum of the last two ages does.
    """
    oldest = settings.ages[-2:] if settings.plus_group else settings.ages[-1:]
    by_age = [logs[fleet.name] for fleet in settings.fleets_of(*options.AT_AGE)]
    is_seen = np.any([table.reindex(index=years, columns=oldest).notna() for table in by_age], axis=0)
    first = int(is_seen.any(axis=1).argmax())
    if first > 0:
        text = (
            f"The model begins in {years[first]}, when age {' or '.join(map(str, oldest))} is first "
            "observed. Before that the oldest fish cannot be estimated, and the data are left out."
        )
        warnings.append(CodedWarning(Code.DATA_DROPPED, text))
    complete_years = years[is_seen.all(axis=1)]
    if not is_seen[first].all() and complete_years.size:
        text = (
            f"Age {oldest[is_seen[first].argmin()]} is not observed in the first year, {years[first]}. "
            f'If the fit fails, set years = "{complete_years[0]}-{years[-1]}" '
            "in the file that ssfilter init writes."
        )
        warnings.append(CodedWarning(Code.DATA_MISSING, text))
    return years[first:]


def model_years(logs: Logs, settings: Settings, warnings: list[CodedWarning]) -> pd.Index:
    """From the first with observations to any fleet's last, within those of the configuration."""
    catch_years(logs, settings)
    observed = _observed_years(logs, list(logs))
    surveys = [logs[fleet.name] for fleet in settings.fleets_of(*LISTED_TO_THE_END)]
    counted = np.array([*observed, *(table.index[-1] for table in surveys if table.notna().any(axis=None))])
    first, last = settings.years or (counted.min(), counted.max())
    within = counted[(counted >= first) & (counted <= last)]
    years = _without_unidentified_start(span(within.min(), within.max(), "year"), logs, settings, warnings)
    empty = years.difference(pd.Index(observed))
    if empty.size:
        warnings.append(CodedWarning(Code.DATA_MISSING, f"No fleet has observations in {listed(empty)}."))
    return years
