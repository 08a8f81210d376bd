"""The checks of a whole configuration, in either form, against its stock.

What cannot be combined is refused, what cannot apply is dropped, and what may not be meant gets a warning.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.config.settings import (
    AT_AGE,
    BY_AGE,
    COMPONENT,
    DECAYING,
    NO_KEY,
    REPORTED,
    SEPARABLE,
    SUM_OF_CATCHES,
    WITHOUT_AGES,
    Fleet,
    Settings,
)
from ssfilter.fisheries.data.by_age import listed
from ssfilter.fisheries.data.catch_fleets import total_catch
from ssfilter.fisheries.data.stock import Stock, fleet_tables
from ssfilter.fisheries.data.weights import CV, joined
from ssfilter.results.coded_warnings import Code, CodedWarning

# Beyond this share, a stock's catch is not the total of its fleets up to rounding.
_MOST_MISMATCH = 0.01


def _conflicts(settings: Settings) -> Iterator[str]:
    catch_fleets = settings.catch_fleets
    for fleet in catch_fleets:
        if fleet.fishing and fleet.fishing.correlation == SEPARABLE and len(catch_fleets) > 1:
            yield f"F can be separable only with one catch fleet, and {fleet.name} is one of several."
        for other in settings.fleets_of(SUM_OF_CATCHES, *REPORTED) if fleet.as_proportions else ():
            yield (
                f"{other.name} takes its errors from those of the catch at age, so {fleet.name} cannot be "
                "observed as proportions."
            )
    for fleet in settings.fleets_of(*AT_AGE):
        if fleet.as_proportions and fleet.covered.sum() < 2:
            yield f"{fleet.name} has one age, so it cannot be observed as proportions."


def _of_fleet(fleet: Fleet, ages: np.ndarray) -> Iterator[CodedWarning]:
    if fleet.kind in (*BY_AGE, *WITHOUT_AGES, COMPONENT) and fleet.kind not in REPORTED:
        for age in ages[fleet.covered & (fleet.catchabilities < 0)]:
            text = f"The configuration has no catchability[{fleet.label(age)}], so that is 1."
            yield CodedWarning(Code.DOUBTFUL_SETTING, text)
    if fleet.weights is not None and fleet.kind not in AT_AGE:
        text = f"The weights of {fleet.name} are used. SAM would ignore them, since it has no ages."
        yield CodedWarning(Code.NOT_COMPARABLE, text)
    if fleet.weights_are_variances and fleet.weights is not None and fleet.weights[CV].notna().any():
        text = f"The weights of {fleet.name} are variances, so a CV gives the variance log(1 + cv²) itself."
        yield CodedWarning(Code.READING_ASSUMED, text)


def _of_fishing(stock: Stock, fleet: Fleet, all_ages: np.ndarray) -> Iterator[CodedWarning]:
    fishing, of_fleet = fleet.fishing, f" in {fleet.name}" if fleet.owner else ""
    assert fishing is not None
    states = fishing.states[fishing.states >= 0]
    if fishing.correlation == DECAYING and (np.diff(pd.unique(states)) < 0).any():
        text = (
            f"The F states{of_fleet} are not in order of age, and their correlation falls with distance in "
            "that order."
        )
        yield CodedWarning(Code.DOUBTFUL_SETTING, text)
    for state in np.unique(states):
        has_state = fishing.states == state
        ages = all_ages[has_state]
        if len(set(fishing.sds[has_state])) > 1 and fishing.correlation != SEPARABLE:
            text = f"Ages with one F state{of_fleet} are given different sds. That of age {ages[0]} is used."
            yield CodedWarning(Code.DOUBTFUL_SETTING, text)
        if not (fleet_tables(stock)[fleet.name].reindex(columns=ages) > 0).any(axis=None):
            text = (
                f"Age {ages[0]} has an F state{of_fleet}, and no catches to estimate it. "
                "Configure it to share another age's, or to have no fishing."
            )
            yield CodedWarning(Code.F_WITHOUT_CATCH, text)


def _years_with_values(table: pd.DataFrame) -> pd.Index:
    return table.index[(table > 0).any(axis=1)]


def _of_several_fleets(stock: Stock, settings: Settings) -> Iterator[CodedWarning]:
    total = total_catch(stock.fleets, stock.catch_sum).reindex_like(stock.catch)
    if ((stock.catch > 0) & ~((stock.catch - total).abs() <= _MOST_MISMATCH * total)).any(axis=None):
        text = (
            "The stock's catch is not the total of its fleets. The stock model uses the fleets and catch_sum "
            "alone, and the classical methods use the catch. Give catch=None to have it added up."
        )
        yield CodedWarning(Code.DATA_DOUBTFUL, text)
    own_years = {fleet.name: _years_with_values(fleet.catch) for fleet in stock.fleets}
    split_years = pd.Index(np.unique(np.concatenate(list(own_years.values()))))
    for name, years in own_years.items():
        if (lacking := split_years.difference(years)).size:
            text = (
                f"{name} has no catch in {listed(lacking)}, when other fleets do. As in SAM, the stock model "
                "takes it as unknown and not as zero, so that fleet's F goes on. The classical methods, and "
                "the reported total, take it as zero."
            )
            yield CodedWarning(Code.DATA_MISSING, text)
    if stock.catch_sum is not None and settings.fleets_of(SUM_OF_CATCHES):
        both = _years_with_values(stock.catch_sum).intersection(split_years)
        if both.size:
            text = (
                f"The catch is given both by fleet and as a sum in {both.size} year(s), first in {both[0]}. "
                "They are taken as independent, as in SAM, which counts the same fish twice."
            )
            yield CodedWarning(Code.DATA_DOUBTFUL, text)


def _without_what_cannot_apply(fleet: Fleet, warnings: list[CodedWarning]) -> Fleet:
    """SAM passes over these settings in silence."""

    def say(text: str) -> None:
        warnings.append(CodedWarning(Code.UNUSED_SETTING, text))

    if fleet.tails and (fleet.kind not in AT_AGE or fleet.kind == SUM_OF_CATCHES):
        if fleet.is_used:
            say(f"Heavy tails do not apply to {fleet.name}. As in SAM, its errors are normal.")
        fleet = replace(fleet, tails=0.0)
    is_scaled = fleet.weights is not None or fleet.extra_sds or (fleet.variance_powers >= 0).any()
    if fleet.as_proportions and is_scaled:
        say(f"{fleet.name} is observed as proportions, so no weight, extra sd or variance link is used.")
        none = np.full_like(fleet.variance_powers, NO_KEY)
        fleet = replace(fleet, weights=None, extra_sds={}, variance_powers=none)
    if fleet.as_proportions and fleet.is_used:
        # The last age has no error of its own, so keys of its own would be parameters without data.
        *_, before, last = np.flatnonzero(fleet.covered)
        sds, correlations = fleet.sds.copy(), fleet.correlations.copy()
        sds[last], correlations[before:last] = sds[before], correlations[before - 1] if before else NO_KEY
        fleet = replace(fleet, sds=sds, correlations=correlations)
    return fleet


def _without_unseen_components(stock: Stock, settings: Settings) -> list[Fleet]:
    """A component's share is diffuse, so one without data in the configuration's years cannot be kept."""
    fleets: list[Fleet] = []
    for fleet in settings.fleets:
        if fleet.kind == COMPONENT:
            table = fleet_tables(stock)[fleet.name]
            if not _years_with_values(table.loc[slice(*settings.years or (None,))]).size:
                fleet = fleet.unused()
            elif not any(other.kind == COMPONENT and other.is_used for other in fleets):
                fleet = replace(fleet, share_sds=np.full_like(fleet.share_sds, NO_KEY))
        fleets.append(fleet)
    return fleets


def checked(stock: Stock, settings: Settings) -> Settings:
    """The settings, with the stock's own weights in their fleets, and with warnings added."""
    for conflict in _conflicts(settings):
        raise InputError(conflict)
    warnings, fleets = list(settings.warnings), []
    for fleet in _without_unseen_components(stock, settings):
        if stock.weights is not None and fleet.is_used:
            own = stock.weights[stock.weights["fleet"] == fleet.name]
            fleet = replace(fleet, weights=joined([own, fleet.weights]))
        fleets.append(_without_what_cannot_apply(fleet, warnings))
    for fleet in fleets:
        warnings += _of_fleet(fleet, settings.ages)
    for fleet in settings.catch_fleets:
        warnings += _of_fishing(stock, fleet, settings.ages)
        is_separable = fleet.fishing and fleet.fishing.correlation == SEPARABLE
        if is_separable and (settings.f_tails or settings.estimates_first_year):
            text = "A separable F has normal steps and a diffuse first year, as in SAM, whatever else is set."
            warnings.append(CodedWarning(Code.UNUSED_SETTING, text))
    if stock.fleets:
        warnings += _of_several_fleets(stock, settings)
    return replace(settings, fleets=fleets, warnings=warnings)
