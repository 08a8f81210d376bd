"""A stock as the one table that its model reads, with a row for each year."""

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.biology import biology, spawning_weight
from ssfilter.fisheries.config.settings import EFFORT, OF_BIOMASS, YIELD, Settings
from ssfilter.fisheries.data.by_age import listed, place_of, source_of, span
from ssfilter.fisheries.data.stock import Stock, fleet_tables

#: The share of a cohort that is taken to be caught in the last year in which it is seen.
USUAL_SHARE = 0.27


def columns(kind: str, labels: np.ndarray) -> list[str]:
    return [f"{kind}[{label}]" for label in labels]


def observed_columns(settings: Settings, fleet: int) -> list[str]:
    return [f"log_observed[{settings.label(fleet, age)}]" for age in np.flatnonzero(settings.covered[fleet])]


def _log_observations(
    table: pd.DataFrame, settings: Settings, fleet: int, warnings: list[str]
) -> pd.DataFrame:
    name, values, oldest = settings.fleets[fleet], table.where(table > 0), settings.ages[-1]
    ages = table.columns if settings.kinds[fleet] in OF_BIOMASS else settings.ages[settings.covered[fleet]]
    left_out = table.columns.difference(pd.Index(ages))
    if settings.plus_groups[fleet] and oldest in ages and (older := left_out[left_out > oldest]).size:
        total = table.loc[:, oldest:].where(table >= 0).sum(axis=1, skipna=False)
        values[oldest] = total.where(total > 0)
        warnings.append(
            f"In {name}, age(s) {listed(older)} were added to the plus group, with age {oldest}'s biology."
        )
        left_out = left_out.difference(older)
    if left_out.size:
        warnings.append(
            f"In {name}, age(s) {listed(left_out)} were left out: the model does not have them there."
        )
    if dropped := int(((table[ages] <= 0) & values[ages].isna()).to_numpy().sum()):
        warnings.append(f"In {name}, {dropped} value(s) are zero or negative, and count as missing.")
    return pd.DataFrame(np.log(values[ages].to_numpy()), table.index, ages)


def _effort(name: str, given: pd.Series, years: pd.Index, last_catch: int, warnings: list[str]) -> np.ndarray:
    """Outside its own years a fleet does not fish, except that it goes on where the catch file ends too."""
    known = given.where(given >= 0).dropna()
    effort, first, last = known.reindex(years, method="nearest"), known.index[0], known.index[-1]
    idle = (years < first) | ((years > last) & (last < last_catch))
    if (gaps := years[~idle & (years < last)].difference(known.index)).size:
        warnings.append(f"{name} lacks its effort in {listed(gaps)}. The nearest year's is used.")
    if idle.any():
        warnings.append(f"{name} has no effort in {listed(years[idle])}, and is taken not to fish then.")
    return np.where(idle, 0.0, effort)


def _rough_states(log_catch: pd.DataFrame, mortality: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Log N and log F by Pope's cohort analysis, with the gaps in the catch filled: a guess to start from."""
    filled = log_catch.interpolate(limit_direction="both").ffill(axis=1).bfill(axis=1).to_numpy()
    caught = np.exp(filled + mortality / 2)
    numbers = caught / USUAL_SHARE
    # The last age may be a plus group, so cohorts end one before it.
    for year in reversed(range(len(numbers) - 1)):
        numbers[year, :-2] = numbers[year + 1, 1:-1] * np.exp(mortality[year, :-2]) + caught[year, :-2]
    return np.log(numbers), np.log(-np.log1p(-np.minimum(caught / numbers, 0.9)))


def _determined(
    years: pd.Index, logs: dict[int, pd.DataFrame], settings: Settings, warnings: list[str]
) -> pd.Index:
    """Without any first years whose oldest fish nothing can tell, since the first state is diffuse.

    Those of the last age leave no trace later; or with a plus group, only their sum with the age below.
    """
    oldest = settings.ages[-1 - settings.plus_groups[0] :]
    by_age = (x for k, x in logs.items() if settings.kinds[k] not in OF_BIOMASS)
    is_seen = np.any([table.reindex(index=years, columns=oldest).notna() for table in by_age], axis=0)
    if first := int(is_seen.any(axis=1).argmax()):
        warnings.append(
            f"The model begins in {years[first]}, when age {' or '.join(map(str, oldest))} is first "
            "observed. Before that the oldest fish cannot be estimated, and the data are left out."
        )
    if not is_seen[first].all() and (full := years[is_seen.all(axis=1)]).size:
        warnings.append(
            f"Age {oldest[is_seen[first].argmin()]} is not observed in the first year, {years[first]}. "
            f'If the fit fails, set years = "{full[0]}-{years[-1]}" in the file that ssfilter init writes.'
        )
    return years[first:]


def _check_weights(stock: Stock, own: dict[str, np.ndarray], years: pd.Index, ages: np.ndarray) -> list[str]:
    if not (weightless := (own["stock_weight"] == 0) & (own["maturity"] > 0)).any():
        return []
    year, age = np.argwhere(weightless)[0]
    place = place_of(stock.stock_weight, "stock_weight", years[year], ages[age])
    return [
        f"{weightless.sum()} weight(s) of mature fish are zero, and add nothing to SSB. The first: {place}."
    ]


def _check_spawners(stock: Stock, settings: Settings, weight: pd.DataFrame, warnings: list[str]) -> None:
    lag, source = settings.lag or 0, source_of(stock.maturity, "maturity")
    if settings.lag == 0 and weight[0].any():
        warnings.append(
            "Recruits cannot be their own parents, so age 0 is not among the spawners of its year."
        )
    parents = weight.iloc[: max(len(weight) - lag, 1), int(lag == 0) :]
    if (barren := ~parents.any(axis=1)).any():
        raise InputError(
            f"{source} and the stock weights leave no spawners in {barren.idxmax()}, and "
            f"{settings.recruitment} recruitment needs some."
        )


def stock_frame(stock: Stock, settings: Settings) -> pd.DataFrame:
    """Timings and scaled years are columns too, so that another stock of the same shape compiles nothing."""
    ages, warnings, tables = settings.ages, [*stock.warnings, *settings.warnings], fleet_tables(stock)
    used = np.flatnonzero(settings.covered.any(axis=1)).tolist()
    logs = {k: _log_observations(tables[settings.fleets[k]], settings, k, warnings) for k in used}
    if 0 not in logs or logs[0].isna().to_numpy().all():
        raise InputError(f"{source_of(stock.catch, 'catch')} has no positive catch at the ages of the model.")
    if unused := [name for k, name in enumerate(settings.fleets) if k not in used]:
        warnings.append(f"The model does not use {' or '.join(unused)}.")
    observed = {k: table.index[table.notna().any(axis=1)] for k, table in logs.items()}
    seen = np.concatenate(list(observed.values()))
    first, last = settings.years or (seen.min(), seen.max())
    if not ((observed[0] >= first) & (observed[0] <= last)).any():
        raise InputError(f"The configuration's years, {first}-{last}, have no catch.")
    inside = seen[(seen >= first) & (seen <= last)]
    years = _determined(span(inside.min(), inside.max(), "year"), logs, settings, warnings)
    if (empty := years.difference(pd.Index(seen))).size:
        warnings.append(f"No fleet has observations in {listed(empty)}.")
    blocks: dict[str, np.ndarray | float] = {}

    def add(names: list[str], matrix: np.ndarray, with_previous: bool = False) -> None:
        blocks.update(zip(names, matrix.T, strict=True))
        if with_previous:
            add([f"previous_{name}" for name in names], np.vstack([matrix[:1], matrix[:-1]]))

    for fleet, table in logs.items():
        add(observed_columns(settings, fleet), table.reindex(years).to_numpy())
    kinds = ["natural_mortality", "maturity", "stock_weight", "f_before_spawning", "m_before_spawning"]
    own = {kind: biology(stock, kind, years, ages, warnings) for kind in kinds}
    if settings.fleets_of(YIELD):
        own["catch_weight"] = biology(stock, "catch_weight", years, ages, warnings, settings.fished)
    warnings += _check_weights(stock, own, years, ages)
    own["spawning_weight"] = spawning_weight(own)
    if settings.lag is not None:
        _check_spawners(stock, settings, pd.DataFrame(own["spawning_weight"], years, ages), warnings)
    for kind, matrix in own.items():
        add(
            columns(kind, ages), matrix, kind in ("natural_mortality", "f_before_spawning", "spawning_weight")
        )
    catch = logs[0].reindex(index=years, columns=ages)
    for fleet in settings.fleets_of(EFFORT):
        name, given = settings.fleets[fleet], stock.surveys[fleet - 1].effort
        assert given is not None
        add(
            [f"effort[{name}]"],
            _effort(name, given, years, min(observed[0][-1], last), warnings)[:, None],
            True,
        )
    log_n, log_f = _rough_states(catch, own["natural_mortality"])
    add(columns("rough_log_numbers", ages), log_n)
    add(columns("rough_log_f", ages), log_f)
    blocks |= {f"timing[{survey.name}]": sum(survey.period) / 2 for survey in stock.surveys}
    add(columns("scaled", settings.scaled_years), 1.0 * (years.to_numpy()[:, None] == settings.scaled_years))
    frame = pd.DataFrame(blocks, index=years).copy()
    frame.attrs["warnings"] = warnings
    return frame
