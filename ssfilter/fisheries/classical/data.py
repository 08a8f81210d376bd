"""A stock as a cohort analysis needs it: a catch for every year and age, and indices of the true ages."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.biology import biology, spawning_weight
from ssfilter.fisheries.config.files import Config, settings_for
from ssfilter.fisheries.config.settings import BY_AGE, EFFORT, Settings
from ssfilter.fisheries.data.by_age import listed, source_of, span
from ssfilter.fisheries.data.stock import Stock, Survey, check_stock
from ssfilter.fisheries.dynamics import spawners

Span = tuple[int, int]


def checked_span(name: str, given: Any, within: Any) -> np.ndarray:
    """Whether each of these years or ages lies in a span that a user gave."""
    within = np.asarray(within)
    if not (np.shape(given) == (2,) and given[0] in within and given[1] in within and given[0] <= given[1]):
        raise InputError(f"{name} must be a first and a last within {listed(within)}, and is {given!r}.")
    return (within >= given[0]) & (within <= given[1])


def peeled(stock: Stock, count: int) -> Stock:
    """Without each fleet's own last years."""

    def cut(table: pd.DataFrame) -> pd.DataFrame:
        seen = table.index[(table > 0).any(axis=1)]
        return table.loc[: seen[-1] - count] if seen.size else table

    surveys = [replace(x, index=own if len(own := cut(x.index)) else x.index * np.nan) for x in stock.surveys]
    return replace(stock, catch=cut(stock.catch), surveys=surveys)


def peel_settings(stock: Stock, config: Config, peel: int) -> Settings:
    """Those of the whole stock, so that a peel has the same fbar."""
    settings = settings_for(stock, config)
    if not (peel and settings.years):
        return settings
    first, last = settings.years
    return replace(settings, years=(first, last - peel))


@dataclass(frozen=True)
class CatchData:
    """Arrays are by year and age."""

    years: pd.Index
    ages: pd.Index
    catch: np.ndarray
    biology: dict[str, np.ndarray]
    plus_group: bool
    fbar_ages: np.ndarray
    surveys: list[Survey]
    warnings: list[str]

    @property
    def mortality(self) -> np.ndarray:
        return self.biology["natural_mortality"]

    @property
    def oldest(self) -> int:
        """The position of the oldest true age."""
        return len(self.ages) - 1 - self.plus_group

    def table(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self.years[0] + pd.RangeIndex(len(values), name="year"), self.ages)

    def summaries(self, numbers: Any, f: Any) -> dict[str, Any]:
        """Of plain or traced arrays, for the years with catches."""
        numbers, f = numbers[: len(self.years)], f[: len(self.years)]
        mature = spawners(0.0, f, self.biology["f_before_spawning"], spawning_weight(self.biology)) * numbers
        fbar = f[:, self.fbar_ages].sum(axis=1) / self.fbar_ages.sum()
        return {"ssb": mature.sum(axis=1), "fbar": fbar, "recruits": numbers[:, 0]}


def _catch(stock: Stock, settings: Settings, years: Span | None, warnings: list[str]) -> pd.DataFrame:
    """With that of the fleets with effort, from the first fished age, and older fish in the plus group."""
    table = stock.catch.where(stock.catch >= 0)
    for survey in (stock.surveys[fleet - 1] for fleet in settings.fleets_of(EFFORT)):
        own = (survey.index * np.array(survey.effort)[:, None]).clip(lower=0).reindex_like(table)
        table = table + own.fillna(0.0)
        if (idle := own.index[own.isna().all(axis=1)]).size:
            warnings.append(f"{survey.name} has no catch in {listed(idle)}, and is taken not to fish then.")
    ages = settings.ages[np.flatnonzero(settings.fished & np.isin(settings.ages, table.columns))]
    ages, caught = np.arange(ages[0], ages[-1] + 1), table.index[(table > 0).any(axis=1)]
    if settings.plus_groups[0]:
        table[ages[-1]] = table.loc[:, ages[-1] :].sum(axis=1, min_count=1)
    if not caught.size:
        raise InputError(f"{source_of(stock.catch, 'catch')} has no positive catch.")
    first, last = years or settings.years or (caught[0], caught[-1])
    if years is not None:
        checked_span("years", years, table.index)
    table = table.loc[max(first, caught[0]) : min(last, caught[-1]), list(ages)]
    if (empty := table.index[~(table > 0).any(axis=1)]).size:
        raise InputError(
            f"{source_of(stock.catch, 'catch')} has no catch in {listed(empty)}, and a cohort analysis needs "
            f"every year's. Give the years {empty[-1] + 1}-{table.index[-1]}, or use the separable model."
        )
    if gaps := int(table.isna().to_numpy().sum()):
        warnings.append(f"{gaps} catch(es) are missing or negative, and count as zero.")
    return table.fillna(0.0)


def _surveys(stock: Stock, settings: Settings, ages: np.ndarray, warnings: list[str]) -> list[Survey]:
    """Only their true ages."""
    surveys, unused = [], []
    for fleet, survey in enumerate(stock.surveys, 1):
        own = survey.index.columns.to_numpy()
        is_summed = settings.plus_groups[fleet] and own[-1] <= settings.ages[-1]
        kept = np.intersect1d(own[: own.size - is_summed], ages)
        if fleet not in settings.fleets_of(*BY_AGE) or not kept.size:
            unused.append(survey.name)
            continue
        if dropped := int((survey.index[kept] <= 0).to_numpy().sum()):
            warnings.append(
                f"In {survey.name}, {dropped} value(s) are zero or negative, and count as missing."
            )
        if left := listed(np.setdiff1d(own, kept)):
            unused.append(f"{survey.name} at age(s) {left}")
        surveys.append(replace(survey, index=survey.index[kept].where(survey.index[kept] > 0)))
    if unused:
        warnings.append(f"Only indices of true ages in the catch are used, and not {' or '.join(unused)}.")
    return surveys


def _fill_plus_group(catch: np.ndarray, years: pd.Index, warnings: list[str]) -> None:
    if (empty := catch[:, -1] == 0).any():
        catch[empty, -1] = catch[:, -2:][catch[:, -2:] > 0].min() / 2
        warnings.append(
            "The plus group's numbers follow from its catch, which is zero in "
            f"{listed(years[empty])}. A small "
            "catch stands in, so SSB may be too low there."
        )


def catch_data(
    stock: Stock, config: Config, years: Span | None, taker: str, peel: int = 0, cuts_surveys: bool = True
) -> CatchData:
    """The configuration gives the ages, the plus groups and fbar."""
    check_stock(stock, taker)
    settings = peel_settings(stock, config, peel)
    if peel:
        shorter, years = peeled(stock, peel), years and (years[0], years[1] - peel)
        stock = shorter if cuts_surveys else replace(stock, catch=shorter.catch)
    warnings = [*stock.warnings, *(note for note in settings.warnings if note.startswith("fbar"))]
    table, plus_group = _catch(stock, settings, years, warnings), bool(settings.plus_groups[0])
    ages, catch, oldest = table.columns.to_numpy(), table.to_numpy(copy=True), table.shape[1] - 1 - plus_group
    if oldest < 1 or len(table) < 3:
        raise InputError("A cohort analysis needs catches of two true ages or more, in three years or more.")
    if (empty := catch[:, oldest] == 0).any():
        if empty.all():
            raise InputError(f"The oldest true age, {ages[oldest]}, has no catch. Configure fewer ages.")
        catch[empty, oldest] = catch[~empty, oldest].min() / 2
        warnings.append(
            f"Cohorts end at age {ages[oldest]}, whose catch is zero in {listed(table.index[empty])}. Half "
            "of that age's smallest catch stands in."
        )
    if plus_group:
        _fill_plus_group(catch, table.index, warnings)
    if settings.scaled_years.size:
        warnings.append("The catch is taken as reported: this method does not scale it.")
    if (ages != settings.ages[: ages.size]).any():
        warnings.append(f"Recruits are of age {ages[0]}, the first that is caught.")
    kinds = ("natural_mortality", "maturity", "stock_weight", "f_before_spawning", "m_before_spawning")
    return CatchData(
        years=span(table.index[0], table.index[-1], "year"),
        ages=span(ages[0], ages[-1], "age"),
        catch=catch,
        biology={
            kind: biology(stock, kind, table.index, ages, warnings) for kind in (*kinds, "catch_weight")
        },
        plus_group=plus_group,
        fbar_ages=np.isin(ages, settings.ages[settings.fbar_ages]),
        surveys=_surveys(stock, settings, ages[: oldest + 1], warnings),
        warnings=warnings,
    )
