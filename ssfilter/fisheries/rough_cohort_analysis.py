"""A rough cohort analysis of the catches, from which the search for the states and the parameters starts."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ssfilter.fisheries.columns import columns, named, owned
from ssfilter.fisheries.config.settings import SUM_OF_CATCHES, Settings

#: The share of a cohort that is caught in the last year in which it is seen.
USUAL_SHARE = 0.27


def _filled(logs: pd.DataFrame) -> np.ndarray:
    return logs.interpolate(limit_direction="both").ffill(axis=1).bfill(axis=1).to_numpy()


def _pope(log_catch: np.ndarray, mortality: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Log N and log F, by Pope's cohort analysis."""
    caught = np.exp(log_catch + mortality / 2)
    numbers = caught / USUAL_SHARE
    # The last age may be a plus group, so cohorts end one before it.
    for year in reversed(range(len(numbers) - 1)):
        numbers[year, :-2] = numbers[year + 1, 1:-1] * np.exp(mortality[year, :-2]) + caught[year, :-2]
    return np.log(numbers), np.log(-np.log1p(-np.minimum(caught / numbers, 0.9)))


def rough_columns(
    settings: Settings, logs: Mapping[str, pd.DataFrame], years: pd.Index, mortality: np.ndarray
) -> dict[str, np.ndarray]:
    """The log numbers and log F; and each of several catch fleets' log F, by its share of the catch."""
    ages, fleets = settings.ages, settings.catch_fleets

    def table(name: str) -> pd.DataFrame:
        return logs[name].reindex(index=years, columns=ages)

    by_fleet = {x.owner: np.where(x.fished, _filled(table(x.name)), -np.inf) for x in fleets if x.owner}
    if by_fleet:
        log_parts = np.logaddexp.reduce(list(by_fleet.values()))
        log_catch = pd.DataFrame(np.where(np.isfinite(log_parts), log_parts, np.nan), years, ages)
        for total in settings.fleets_of(SUM_OF_CATCHES):
            log_catch = table(total.name).fillna(log_catch)
    else:
        log_catch = table(fleets[0].name)
    log_n, log_f = _pope(_filled(log_catch), mortality)
    found = named(columns("rough_log_numbers", ages), log_n) | named(columns("rough_log_f", ages), log_f)
    for fleet in fleets if by_fleet else ():
        own = log_f[:, fleet.fished] + by_fleet[fleet.name][:, fleet.fished] - log_parts[:, fleet.fished]
        found |= named(columns(owned("rough_log_f", fleet.owner), ages[fleet.fished]), own)
    return found
