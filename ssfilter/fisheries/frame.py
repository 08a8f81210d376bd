"""A stock as the one frame that its model reads, with a row for each year."""

from typing import Any

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.biology import biology, landed_weight
from ssfilter.fisheries.columns import columns, effort_column, named, of_previous_year, owned, timing_column
from ssfilter.fisheries.config.settings import AT_AGE, EFFORT, Settings
from ssfilter.fisheries.data.by_age import listed, place_of, source_of
from ssfilter.fisheries.data.catch_fleets import CATCH
from ssfilter.fisheries.data.stock import Stock, fleet_tables, not_positive_warning
from ssfilter.fisheries.data.unsupported import unnamed_table_warning
from ssfilter.fisheries.dynamics import spawning_weight
from ssfilter.fisheries.parts.assembly import Parts
from ssfilter.fisheries.parts.base import Sources
from ssfilter.fisheries.parts.fleets import FleetObservation
from ssfilter.fisheries.parts.indices import WEIGHT_TABLES
from ssfilter.fisheries.parts.year import SPAWNING_TABLES
from ssfilter.fisheries.rough_cohort_analysis import rough_columns
from ssfilter.fisheries.years import catch_years, model_years
from ssfilter.results.coded_warnings import Code, CodedWarning, as_warning

_BIOLOGY = (*SPAWNING_TABLES, "f_before_spawning", "m_before_spawning")
#: The transition reads these for the year before, so each has a second set of columns.
_READ_FOR_PREVIOUS_YEAR = ("natural_mortality", "f_before_spawning", "spawning_weight")


def _log_observations(
    table: pd.DataFrame, part: FleetObservation, warnings: list[CodedWarning]
) -> pd.DataFrame:
    """The logs of a fleet's table by year, at the ages that the model has for it."""
    name, oldest, ages, values = part.name, part.ages[-1], part.errors.ages, table.where(table > 0)
    left_out = table.columns.difference(pd.Index(ages))
    older = left_out[left_out > oldest]
    if part.fleet.kind in AT_AGE and part.fleet.plus_group and oldest in ages and older.size:
        total = table.loc[:, oldest:].where(table >= 0).sum(axis=1, skipna=False)
        values[oldest] = total.where(total > 0)
        text = f"In {name}, age(s) {listed(older)} were added to the plus group, with age {oldest}'s biology."
        warnings.append(CodedWarning(Code.APPROXIMATION, text))
        left_out = left_out.difference(older)
    if part.fleet.owner:  # its table has every age, with zeros where it does not fish
        left_out = left_out[(table[left_out] > 0).any()]
    if left_out.size:
        text = f"In {name}, age(s) {listed(left_out)} were left out: the model does not have them there."
        warnings.append(CodedWarning(Code.DATA_DROPPED, text))
    if not_positive := int(((table[ages] <= 0) & values[ages].isna()).to_numpy().sum()):
        warnings.append(not_positive_warning(name, not_positive))
    return pd.DataFrame(np.log(values[ages].to_numpy()), table.index, ages)


def _effort(
    name: str, given: pd.Series, years: pd.Index, last_catch_year: int, warnings: list[CodedWarning]
) -> np.ndarray:
    """A fleet's effort in each year. It is 0 outside the fleet's own years.

    The exception is a fleet whose data last as long as the catch file's: that one goes on at its last effort.
    """
    known = given.where(given >= 0).dropna()
    first, last = known.index[0], known.index[-1]
    is_idle = (years < first) | ((years > last) & (last < last_catch_year))
    gaps = years[~is_idle & (years < last)].difference(known.index)
    if gaps.size:
        text = f"{name} lacks its effort in {listed(gaps)}. The nearest year's is used."
        warnings.append(CodedWarning(Code.DATA_FILLED, text))
    if is_idle.any():
        text = f"{name} has no effort in {listed(years[is_idle])}, and is taken not to fish then."
        warnings.append(CodedWarning(Code.DATA_FILLED, text))
    return np.where(is_idle, 0.0, known.reindex(years, method="nearest"))


def _check_spawners(
    stock: Stock, settings: Settings, weight: pd.DataFrame, warnings: list[CodedWarning]
) -> None:
    """A stock-recruit curve needs spawners in every year whose recruits the model has."""
    lag = settings.lag or 0
    parents = weight.iloc[: max(len(weight) - lag, 1)]
    if lag == 0:
        if weight[0].any():
            text = "Recruits cannot be their own parents, so age 0 is not among the spawners of its year."
            warnings.append(CodedWarning(Code.DATA_DROPPED, text))
        parents = parents.iloc[:, 1:]
    lacks_spawners = ~parents.any(axis=1)
    if lacks_spawners.any():
        raise InputError(
            f"{source_of(stock.maturity, 'maturity')} and the stock weights leave no spawners in "
            f"{lacks_spawners.idxmax()}, and {settings.recruitment} recruitment needs some."
        )


def _catch_weights(stock: Stock, settings: Settings, sources: Sources) -> dict[str, np.ndarray]:
    """The weights caught or landed that an index or a process needs, by year and age."""
    years, ages, tables = sources.years, settings.ages, {}
    kinds = {WEIGHT_TABLES[fleet.kind] for fleet in settings.fleets_of(*WEIGHT_TABLES)}
    # Only the years of those indices reach the likelihood.
    used = [sources.logs[fleet.name].dropna().index for fleet in settings.fleets_of(*WEIGHT_TABLES)]
    used_years = years[years.isin(np.concatenate([[], *used]))]
    for owner, fished in ({None: settings.fished} | settings.fished_by_owner()).items():
        is_process = settings.process_of("catch_weight", owner) is not None
        if "catch_weight" in kinds and not is_process and used_years.size:
            biology(stock, "catch_weight", used_years, ages, sources.warnings, fished, owner)
        if kinds or is_process:
            tables[owned("catch_weight", owner)] = biology(
                stock, "catch_weight", years, ages, [], fished, owner
            )
        if "landed_weight" in kinds:
            landed_weight(stock, used_years, ages, sources.warnings, fished, owner)
            tables[owned("landed_weight", owner)] = landed_weight(stock, years, ages, [], fished, owner)
    return tables


def _biology_tables(stock: Stock, settings: Settings, sources: Sources) -> dict[str, np.ndarray]:
    """The tables that the model reads, each by year and age. That of a process is only its first guess."""
    years, ages, warnings = sources.years, settings.ages, sources.warnings
    tables = {
        kind: biology(stock, kind, years, ages, [] if settings.process_of(kind) else warnings)
        for kind in _BIOLOGY
    }
    tables |= _catch_weights(stock, settings, sources)
    is_weightless = (tables["stock_weight"] == 0) & (tables["maturity"] > 0)
    if is_weightless.any() and not settings.process_of("stock_weight"):
        year, age = np.argwhere(is_weightless)[0]
        place = place_of(stock.stock_weight, "stock_weight", years[year], ages[age])
        text = (
            f"{is_weightless.sum()} weight(s) of mature fish are zero, and add nothing to SSB. "
            f"The first: {place}."
        )
        warnings.append(CodedWarning(Code.DATA_DOUBTFUL, text))
    tables["spawning_weight"] = spawning_weight(tables)
    if settings.lag is not None:
        _check_spawners(stock, settings, pd.DataFrame(tables["spawning_weight"], years, ages), warnings)
    return tables


def _fleet_logs(
    stock: Stock, settings: Settings, parts: Parts, warnings: list[CodedWarning]
) -> dict[str, pd.DataFrame]:
    tables = {CATCH: stock.catch} | fleet_tables(stock)
    logs = {name: _log_observations(tables[name], part, warnings) for name, part in parts.fleets.items()}
    for name in (fleet.name for fleet in settings.catch_fleets):
        if name not in logs or logs[name].isna().to_numpy().all():
            raise InputError(
                f"{source_of(tables[name], name)} has no positive catch at the ages of the model."
            )
    if unused := [fleet.name for fleet in settings.fleets if not fleet.is_used]:
        warnings.append(CodedWarning(Code.DATA_DROPPED, f"The model does not use {' or '.join(unused)}."))
    return logs


def stock_frame(stock: Stock, settings: Settings, parts: Parts) -> pd.DataFrame:
    """The observations, the biology, any efforts, a rough guess of the states, and what else the parts read.

    The surveys' timings and the years with scaled catches are columns too, and no part of the model's code,
    so that another stock of the same shape compiles nothing. The frame's `attrs` hold its warnings.
    """
    now_used = {
        unnamed_table_warning(file) for fleet in settings.fleets for file in fleet.weight_files.values()
    }
    warnings = [as_warning(one) for one in (*stock.warnings, *settings.warnings) if one not in now_used]
    logs = _fleet_logs(stock, settings, parts, warnings)
    years = model_years(logs, settings, warnings)
    sources = Sources(years, logs, warnings)
    biology_tables = _biology_tables(stock, settings, sources)

    data: dict[str, Any] = {}
    for observation in parts.observations:
        data |= observation.observed(sources)
    has_spawning_process = any(map(settings.process_of, SPAWNING_TABLES))
    for kind, matrix in biology_tables.items():
        by_age = named(columns(kind, settings.ages), matrix)
        data |= by_age
        if kind in _READ_FOR_PREVIOUS_YEAR or (kind in _BIOLOGY and has_spawning_process):
            data |= of_previous_year(by_age)
    for fleet in settings.fleets_of(EFFORT):
        given = next(survey.effort for survey in stock.surveys if survey.name == fleet.name)
        assert given is not None
        effort = {
            effort_column(fleet): _effort(fleet.name, given, years, catch_years(logs, settings)[-1], warnings)
        }
        data |= effort | of_previous_year(effort)
    data |= rough_columns(settings, logs, years, biology_tables["natural_mortality"])
    data |= {timing_column(survey.name): sum(survey.period) / 2 for survey in stock.surveys}
    is_scaled = years.to_numpy()[:, None] == settings.scaled_years
    data |= named(columns("scaled", settings.scaled_years), is_scaled.astype(float))
    for part in parts.all:
        data |= part.covariates(sources)
    frame = pd.DataFrame(data, index=years).copy()
    frame.attrs["warnings"] = list(dict.fromkeys(warnings))
    return frame
