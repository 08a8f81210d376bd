"""A stock as the one frame that its model reads, with a row for each year."""

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.biology import biology, spawning_weight
from ssfilter.fisheries.config.settings import EFFORT, OF_BIOMASS, YIELD, Settings
from ssfilter.fisheries.data.by_age import listed, place_of, source_of, span
from ssfilter.fisheries.data.stock import Stock, fleet_tables
from ssfilter.results.coded_warnings import Code, CodedWarning, as_warning

#: For a rough first guess: the share of a cohort that is caught in the last year in which it is seen.
USUAL_SHARE = 0.27
_BIOLOGY = ("natural_mortality", "maturity", "stock_weight", "f_before_spawning", "m_before_spawning")
#: The transition reads these for the year before, so each has a second set of columns.
_READ_FOR_PREVIOUS_YEAR = ("natural_mortality", "f_before_spawning", "spawning_weight")


def columns(kind: str, labels: np.ndarray) -> list[str]:
    """The names of a table's columns, such as "maturity[3]" for age 3."""
    return [f"{kind}[{label}]" for label in labels]


def observed_columns(settings: Settings, fleet: int) -> list[str]:
    return [f"log_observed[{settings.label(fleet, age)}]" for age in np.flatnonzero(settings.covered[fleet])]


def effort_column(settings: Settings, fleet: int) -> str:
    return f"effort[{settings.fleets[fleet]}]"


def previous(name: str) -> str:
    """The name under which a row has the year before's value of a column, or of a kind of columns."""
    return f"previous_{name}"


def _log_observations(
    table: pd.DataFrame, settings: Settings, fleet: int, warnings: list[CodedWarning]
) -> pd.DataFrame:
    """The logs of a fleet's table by year, at the ages that the model has for it."""
    name, oldest, values = settings.fleets[fleet], settings.ages[-1], table.where(table > 0)
    ages = table.columns if settings.kinds[fleet] in OF_BIOMASS else settings.ages[settings.covered[fleet]]
    left_out = table.columns.difference(pd.Index(ages))
    older = left_out[left_out > oldest]
    if settings.plus_groups[fleet] and oldest in ages and older.size:
        total = table.loc[:, oldest:].where(table >= 0).sum(axis=1, skipna=False)
        values[oldest] = total.where(total > 0)
        text = f"In {name}, age(s) {listed(older)} were added to the plus group, with age {oldest}'s biology."
        warnings.append(CodedWarning(Code.APPROXIMATION, text))
        left_out = left_out.difference(older)
    if left_out.size:
        text = f"In {name}, age(s) {listed(left_out)} were left out: the model does not have them there."
        warnings.append(CodedWarning(Code.DATA_DROPPED, text))
    not_positive = int(((table[ages] <= 0) & values[ages].isna()).to_numpy().sum())
    if not_positive:
        text = f"In {name}, {not_positive} value(s) are zero or negative, and count as missing."
        warnings.append(CodedWarning(Code.DATA_DROPPED, text))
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


def _rough_states(log_catch: pd.DataFrame, mortality: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Log N and log F by Pope's cohort analysis, with the gaps in the catch filled: a guess to start from."""
    filled = log_catch.interpolate(limit_direction="both").ffill(axis=1).bfill(axis=1).to_numpy()
    caught = np.exp(filled + mortality / 2)
    numbers = caught / USUAL_SHARE
    # The last age may be a plus group, so cohorts end one before it.
    for year in reversed(range(len(numbers) - 1)):
        numbers[year, :-2] = numbers[year + 1, 1:-1] * np.exp(mortality[year, :-2]) + caught[year, :-2]
    return np.log(numbers), np.log(-np.log1p(-np.minimum(caught / numbers, 0.9)))


def _without_unidentified_start(
    years: pd.Index, logs: dict[int, pd.DataFrame], settings: Settings, warnings: list[CodedWarning]
) -> pd.Index:
    """The years, from the first in which the oldest fish are observed.

    The first state is diffuse, so only data can identify it. Fish of the last age appear in no later year;
    and with a plus group, only the sum of the last two ages does.
    """
    oldest = settings.ages[-2:] if settings.plus_groups[0] else settings.ages[-1:]
    by_age = [table for fleet, table in logs.items() if settings.kinds[fleet] not in OF_BIOMASS]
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


def _observed_years(table: pd.DataFrame) -> pd.Index:
    return table.index[table.notna().any(axis=1)]


def _model_years(logs: dict[int, pd.DataFrame], settings: Settings, warnings: list[CodedWarning]) -> pd.Index:
    """Every year from the first to the last with observations, within those of the configuration."""
    observed = np.concatenate([_observed_years(table) for table in logs.values()])
    first, last = settings.years or (observed.min(), observed.max())
    catch_years = _observed_years(logs[0])
    if not ((catch_years >= first) & (catch_years <= last)).any():
        raise InputError(f"The configuration's years, {first}-{last}, have no catch.")
    within = observed[(observed >= first) & (observed <= last)]
    years = _without_unidentified_start(span(within.min(), within.max(), "year"), logs, settings, warnings)
    empty = years.difference(pd.Index(observed))
    if empty.size:
        warnings.append(CodedWarning(Code.DATA_MISSING, f"No fleet has observations in {listed(empty)}."))
    return years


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


def _biology_tables(
    stock: Stock, settings: Settings, years: pd.Index, warnings: list[CodedWarning]
) -> dict[str, np.ndarray]:
    """The tables that the model reads, each by year and age."""
    ages = settings.ages
    tables = {kind: biology(stock, kind, years, ages, warnings) for kind in _BIOLOGY}
    if settings.fleets_of(YIELD):
        tables["catch_weight"] = biology(stock, "catch_weight", years, ages, warnings, settings.fished)
    is_weightless = (tables["stock_weight"] == 0) & (tables["maturity"] > 0)
    if is_weightless.any():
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


def _named(names: list[str], matrix: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(names, matrix.T, strict=True))


def _of_previous_year(named: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The same columns a year earlier. The first year repeats its own values, which no transition reads."""
    return {previous(name): np.concatenate([values[:1], values[:-1]]) for name, values in named.items()}


def stock_frame(stock: Stock, settings: Settings) -> pd.DataFrame:
    """The log observations, the biology, any efforts, and a rough guess of the states.

    The surveys' timings and the years with scaled catches are columns too, and no part of the model's code,
    so that another stock of the same shape compiles nothing. The frame's `attrs` hold its warnings.
    """
    ages, tables = settings.ages, fleet_tables(stock)
    warnings = [as_warning(warning) for warning in (*stock.warnings, *settings.warnings)]
    used = np.flatnonzero(settings.covered.any(axis=1)).tolist()
    logs = {
        fleet: _log_observations(tables[settings.fleets[fleet]], settings, fleet, warnings) for fleet in used
    }
    if 0 not in logs or logs[0].isna().to_numpy().all():
        raise InputError(f"{source_of(stock.catch, 'catch')} has no positive catch at the ages of the model.")
    unused = [name for fleet, name in enumerate(settings.fleets) if fleet not in used]
    if unused:
        warnings.append(CodedWarning(Code.DATA_DROPPED, f"The model does not use {' or '.join(unused)}."))
    years = _model_years(logs, settings, warnings)
    biology_tables = _biology_tables(stock, settings, years, warnings)

    data: dict[str, np.ndarray | float] = {}
    for fleet, table in logs.items():
        data |= _named(observed_columns(settings, fleet), table.reindex(years).to_numpy())
    for kind, matrix in biology_tables.items():
        by_age = _named(columns(kind, ages), matrix)
        data |= by_age
        if kind in _READ_FOR_PREVIOUS_YEAR:
            data |= _of_previous_year(by_age)
    last_catch_year = _observed_years(logs[0])[-1]
    if settings.years:
        last_catch_year = min(last_catch_year, settings.years[1])
    for fleet in settings.fleets_of(EFFORT):
        given = stock.surveys[fleet - 1].effort
        assert given is not None
        effort = {
            effort_column(settings, fleet): _effort(
                settings.fleets[fleet], given, years, last_catch_year, warnings
            )
        }
        data |= effort | _of_previous_year(effort)
    log_catch = logs[0].reindex(index=years, columns=ages)
    log_n, log_f = _rough_states(log_catch, biology_tables["natural_mortality"])
    data |= _named(columns("rough_log_numbers", ages), log_n)
    data |= _named(columns("rough_log_f", ages), log_f)
    data |= {f"timing[{survey.name}]": sum(survey.period) / 2 for survey in stock.surveys}
    is_scaled = years.to_numpy()[:, None] == settings.scaled_years
    data |= _named(columns("scaled", settings.scaled_years), is_scaled.astype(float))
    frame = pd.DataFrame(data, index=years).copy()
    frame.attrs["warnings"] = warnings
    return frame
