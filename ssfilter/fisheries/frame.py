"""A stock as the one table that its model reads, with a row for each year."""

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.settings import Settings, fleet_tables
from ssfilter.fisheries.stock import Stock, source_of

# Each biological table, and the most that one of its values can be.
_BIOLOGY = {
    "natural_mortality": np.inf,
    "maturity": 1.0,
    "stock_weight": np.inf,
    "f_before_spawning": 1.0,
    "m_before_spawning": 1.0,
}
# The share of a cohort that is taken to be caught in the last year in which it is seen.
_LAST_SHARE = 0.27


def columns(kind: str, labels: np.ndarray, fleet: str | None = None) -> list[str]:
    return [f"{kind}[{label}]" if fleet is None else f"{kind}[{fleet},{label}]" for label in labels]


def _listed(values: pd.Index) -> str:
    if len(values) > 2 and values[-1] - values[0] == len(values) - 1:
        return f"{values[0]}-{values[-1]}"
    return ", ".join(map(str, values[:10])) + f" and {len(values) - 10} more" * (len(values) > 10)


def _log_observations(
    name: str, table: pd.DataFrame, settings: Settings, fleet: int, warnings: list[str]
) -> pd.DataFrame:
    ages, values = settings.ages[settings.covered[fleet]], table.where(table > 0)
    left_out = table.columns.difference(pd.Index(ages))
    oldest = settings.ages[-1]
    if settings.plus_groups[fleet] and oldest in ages and (older := left_out[left_out > oldest]).size:
        total = table.loc[:, oldest:].where(table >= 0).sum(axis=1, skipna=False)
        values[oldest] = total.where(total > 0)
        warnings.append(
            f"In {name}, age(s) {_listed(older)} were added to the plus group, with age {oldest}'s biology."
        )
        left_out = left_out.difference(older)
    if left_out.size:
        warnings.append(
            f"In {name}, age(s) {_listed(left_out)} were left out: the model does not have them there."
        )
    if dropped := int(((table[ages] <= 0) & values[ages].isna()).to_numpy().sum()):
        warnings.append(f"In {name}, {dropped} value(s) are zero or negative, and count as missing.")
    return values[ages].apply(np.log)


def _biology(stock: Stock, kind: str, years: pd.Index, ages: np.ndarray, warnings: list[str]) -> np.ndarray:
    table = getattr(stock, kind)
    if table is None:
        return np.zeros((len(years), len(ages)))
    source = source_of(table, kind)
    if absent := [age for age in ages if age not in table.columns or table[age].isna().all()]:
        raise InputError(f"{source} has no values for age {absent[0]}, which the model needs.")
    values, filled = table.reindex(years)[ages], set()
    for age in ages[values.isna().any().to_numpy()]:
        filled |= set(years[values[age].isna()])
        values[age] = table[age].dropna().reindex(years, method="nearest")
    if filled:
        warnings.append(
            f"{source} lacks values for {_listed(pd.Index(sorted(filled)))}. The nearest year's are used."
        )
    matrix = values.to_numpy()
    if (wrong := (matrix < 0) | (matrix > _BIOLOGY[kind])).any():
        year, age = np.argwhere(wrong)[0]
        rule = "between 0 and 1" if _BIOLOGY[kind] == 1 else "0 or more"
        place = f"{source}, year {years[year]}, age {ages[age]}"
        raise InputError(f"{place}: {kind.replace('_', ' ')} must be {rule}, and is {matrix[year, age]:g}.")
    return matrix


def _rough_states(log_catch: pd.DataFrame, mortality: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Log N and log F by Pope's cohort analysis, with the gaps in the catch filled: a guess to start from."""
    filled = log_catch.interpolate(limit_direction="both").ffill(axis=1).bfill(axis=1).to_numpy()
    caught = np.exp(filled + mortality / 2)
    numbers = caught / _LAST_SHARE
    # The last age may be a plus group, so cohorts end one before it.
    for year in reversed(range(len(numbers) - 1)):
        numbers[year, :-2] = numbers[year + 1, 1:-1] * np.exp(mortality[year, :-2]) + caught[year, :-2]
    return np.log(numbers), np.log(-np.log1p(-np.minimum(caught / numbers, 0.9)))


def stock_frame(stock: Stock, settings: Settings) -> pd.DataFrame:
    """Timings and scaled years are columns too, so that another stock of the same shape compiles nothing."""
    ages, warnings = settings.ages, [*stock.warnings, *settings.warnings]
    fleets = enumerate(fleet_tables(stock).items())
    logs = {
        name: _log_observations(name, table, settings, fleet, warnings) for fleet, (name, table) in fleets
    }
    if logs["catch"].isna().to_numpy().all():
        raise InputError(f"{source_of(stock.catch, 'catch')} has no positive catch at the ages of the model.")
    observed = [year for table in logs.values() for year in table.dropna(how="all").index]
    years = pd.Index(np.arange(min(observed), max(observed) + 1), name="year")
    if (empty := years.difference(pd.Index(observed))).size:
        warnings.append(f"No fleet has observations in {_listed(empty)}.")
    blocks: dict[str, np.ndarray | float] = {}

    def add(names: list[str], matrix: np.ndarray) -> None:
        blocks.update(zip(names, matrix.T, strict=True))

    for name, table in logs.items():
        add(columns("log_observed", table.columns.to_numpy(), name), table.reindex(years).to_numpy())
    biology = {kind: _biology(stock, kind, years, ages, warnings) for kind in _BIOLOGY}
    mortality = biology["natural_mortality"]
    log_numbers, log_f = _rough_states(logs["catch"].reindex(index=years, columns=ages), mortality)
    previous = np.vstack([mortality[:1], mortality[:-1]])
    extras = {"previous_natural_mortality": previous, "rough_log_numbers": log_numbers, "rough_log_f": log_f}
    for kind, matrix in (biology | extras).items():
        add(columns(kind, ages), matrix)
    blocks |= {f"timing[{survey.name}]": sum(survey.period) / 2 for survey in stock.surveys}
    add(columns("scaled", settings.scaled_years), 1.0 * (years.to_numpy()[:, None] == settings.scaled_years))
    frame = pd.DataFrame(blocks, index=years).copy()
    frame.attrs["warnings"] = warnings
    return frame
