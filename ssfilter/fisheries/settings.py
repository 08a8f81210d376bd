"""The structure of a stock model: which ages, states and parameters it has."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.lowestoft import BIOMASS
from ssfilter.fisheries.sam_file import SamFile
from ssfilter.fisheries.stock import Stock, source_of

INDEPENDENT, EQUAL, DECAYING = range(3)
_STRUCTURE = ("keyLogFsta", "corFlag", "keyLogFpar", "keyVarF", "keyVarLogN", "keyVarObs", "noScaledYears")
_BY_FLEET_AND_AGE = "a row for the catch and for each survey, and a column for each age"


@dataclass(frozen=True, eq=False)
class Settings:
    """Arrays of keys have a row for each fleet, catch first, and a column for each age.

    Equal keys share a state or a parameter, and -1 means none.
    """

    ages: np.ndarray
    #: Whether each fleet has each age, and whether its last one stands for all older fish too.
    covered: np.ndarray
    plus_groups: np.ndarray
    f_states: np.ndarray
    f_correlation: int
    f_sds: np.ndarray
    number_sds: np.ndarray
    catchabilities: np.ndarray
    powers: np.ndarray
    observation_sds: np.ndarray
    #: A column for each pair of neighbouring ages.
    error_correlations: np.ndarray
    scaled_years: np.ndarray
    #: A row for each scaled year.
    catch_scales: np.ndarray
    fbar_ages: np.ndarray
    #: The share of Student's t in the steps of F, the noise of each age's numbers, and each fleet's errors.
    f_tails: float
    number_tails: np.ndarray
    error_tails: np.ndarray
    warnings: list[str]


def fleet_tables(stock: Stock) -> dict[str, pd.DataFrame]:
    return {"catch": stock.catch} | {survey.name: survey.index for survey in stock.surveys}


def central_ages(catch: pd.DataFrame, weight: pd.DataFrame) -> tuple[int, int]:
    """The ages that hold the middle half of the catch in weight."""
    yields = catch.clip(lower=0).sum() * weight.where(weight > 0).mean().reindex(catch.columns).fillna(0)
    share = yields.cumsum().to_numpy()
    if not share[-1] > 0:
        raise InputError(f"{source_of(weight, 'catch_weight')} gives the catch no weight. Set fbarRange.")
    first, last = catch.columns[np.searchsorted(share, np.array([0.25, 0.75]) * share[-1])]
    return first, last


def _last_two_shared(covered: np.ndarray) -> np.ndarray:
    keys = np.full(covered.shape, -1)
    for row, has in zip(keys, covered, strict=True):
        row[has] = keys.max() + 1 + np.minimum(np.arange(has.sum()), max(has.sum() - 2, 0))
    return keys


def _ages(stock: Stock, file: SamFile) -> np.ndarray:
    for survey in stock.surveys:
        if survey.index.columns[0] == BIOMASS:
            raise InputError(
                f"Survey {survey.name!r} is an index of biomass (age -1), which is not supported."
            )
    youngest = min(table.columns[0] for table in fleet_tables(stock).values())
    first = int(file.integers("minAge", int(max(youngest, stock.natural_mortality.columns[0])), "an age"))
    last = int(file.integers("maxAge", int(stock.catch.columns[-1]), "an age"))
    if not 0 <= first < last < 200:
        name = "maxAge" if "maxAge" in file.heads else "minAge"
        raise file.refuse(name, f"must leave at least two ages, and they run from {first} to {last}")
    if not stock.catch.columns.isin(range(first, last + 1)).any():
        raise file.refuse("minAge", f"and maxAge leave no age with catches: they are {first} and {last}")
    return np.arange(first, last + 1)


def _plus_groups(stock: Stock, file: SamFile, ages: np.ndarray) -> np.ndarray:
    default = [True, *(survey.index.columns[-1] >= ages[-1] for survey in stock.surveys)]
    if len(file.values.get("maxAgePlusGroup", ())) == 1:  # older files speak of the catch alone
        flags = np.append(file.integers("maxAgePlusGroup", 1, "0 or 1"), np.zeros(len(stock.surveys), int))
    else:
        flags = file.integers("maxAgePlusGroup", default, "one for the catch and for each survey")
    if not np.isin(flags, (0, 1)).all():
        raise file.refuse("maxAgePlusGroup", "must be 0 or 1")
    return flags.astype(bool)


def _error_correlations(file: SamFile, covered: np.ndarray) -> np.ndarray:
    kinds = np.array(
        file.words("obsCorStruct", ["ID"] * len(covered), "one for the catch and for each survey")
    )
    if unknown := set(kinds) - {"ID", "AR"}:
        raise file.refuse(
            "obsCorStruct", f'is not supported unless it is "ID" or "AR", and is {min(unknown)}'
        )
    from_first = np.maximum.accumulate(covered, axis=1)[:, :-1]
    to_last = np.maximum.accumulate(covered[:, ::-1], axis=1)[:, -2::-1]
    needed = from_first & to_last & (kinds == "AR")[:, None]
    if not needed.any():
        file.discard("keyCorObs")
    keys = file.integers(
        "keyCorObs", np.full(needed.shape, -1), "a row for each fleet, a column for each pair of ages"
    )
    if (keys[needed] < 0).any():
        raise file.refuse(
            "keyCorObs", 'needs a key for each pair of neighbouring ages in a fleet that is "AR"'
        )
    return np.where(needed, keys, -1)


def _catch_scales(file: SamFile, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count = int(file.integers("noScaledYears", len(file.values.get("keyScaledYears", ())), "a count"))
    if count <= 0:
        file.discard("keyScaledYears", "keyParScaledYA")
        return np.zeros(0, dtype=int), np.zeros((0, ages.size), dtype=int)
    if not (file.has("keyScaledYears") and file.has("keyParScaledYA")):
        raise file.refuse("noScaledYears", "needs both keyScaledYears and keyParScaledYA")
    years = file.integers("keyScaledYears", [0] * count, "as noScaledYears says")
    if len(set(years)) < count:
        raise file.refuse("keyScaledYears", "has a year twice")
    return years, file.integers("keyParScaledYA", np.zeros((count, ages.size)), "scaled years by ages")


def _surprises(stock: Stock, settings: Settings, file: SamFile) -> Iterator[str]:
    """What is allowed, and yet may not be meant."""
    if not file.heads and stock.truth is None:
        yield "No configuration file was used, so the model has the default structure."
    elif absent := [name for name in _STRUCTURE if file.heads and not file.asked[name]]:
        yield f"The configuration does not set {', '.join(absent)}. Defaults are used."
    names, ages = list(fleet_tables(stock)), settings.ages
    for fleet, age in np.argwhere(settings.covered & (settings.catchabilities < 0)):
        if fleet > 0:
            yield f"keyLogFpar has no key for {names[fleet]} at age {ages[age]}, so its catchability is 1."
    for state in np.unique(settings.f_states[settings.f_states >= 0]):
        shared = settings.f_states == state
        if len(set(settings.f_sds[shared])) > 1:
            yield f"keyVarF differs between ages with one F state. That of age {ages[shared][0]} is used."
        if not (stock.catch.reindex(columns=ages[shared]) > 0).any(axis=None):
            yield f"Age {ages[shared][0]} has an F state, and no catches to estimate it. See keyLogFsta."


def settings_for(stock: Stock, config: Path | None) -> Settings:
    """The defaults, replaced by whatever the configuration file sets."""
    file, warnings = SamFile(config), []
    ages = _ages(stock, file)
    covered = np.array([np.isin(ages, table.columns) for table in fleet_tables(stock).values()])
    is_catch = (np.arange(len(covered)) == 0)[:, None]
    nothing = np.full(covered.shape, -1)

    def keys(
        name: str, default: np.ndarray, allowed: np.ndarray, needed: np.ndarray | bool = False
    ) -> np.ndarray:
        found = file.integers(name, default, _BY_FLEET_AND_AGE)
        for wrong, fault in (((found >= 0) & ~allowed, "cannot have"), ((found < 0) & needed, "needs")):
            if wrong.any():
                fleet, age = np.argwhere(wrong)[0]
                raise file.refuse(
                    name, f"{fault} a key for {list(fleet_tables(stock))[fleet]} at age {ages[age]}"
                )
        return found

    f_states = keys("keyLogFsta", _last_two_shared(covered & is_catch), is_catch)[0]
    if (f_states < 0).all():
        raise file.refuse("keyLogFsta", "leaves no age with fishing")
    covered[0] &= f_states >= 0
    f_correlation = int(file.integers("corFlag", DECAYING, "0, 1 or 2"))
    if f_correlation not in (INDEPENDENT, EQUAL, DECAYING):
        raise file.refuse("corFlag", f"is not supported unless it is 0, 1 or 2, and is {f_correlation}")
    number_sds = file.integers("keyVarLogN", np.minimum(ages - ages[0], 1), "one for each age")
    if (number_sds < 0).any():
        raise file.refuse("keyVarLogN", "needs a key for every age")
    given_fbar = file.has("fbarRange")
    fished = stock.catch[ages[covered[0]]]
    low, high = file.integers(
        "fbarRange", (0, 0) if given_fbar else central_ages(fished, stock.catch_weight), "two ages"
    )
    if not (ages[0] <= low <= high <= ages[-1] and (f_states[(ages >= low) & (ages <= high)] >= 0).any()):
        raise file.refuse(
            "fbarRange", f"must span fished ages within {ages[0]}-{ages[-1]}, and is {low}-{high}"
        )
    if not given_fbar:
        warnings.append(f"fbar is the mean F over ages {low}-{high}, the middle half of the catch in weight.")
    scaled_years, catch_scales = _catch_scales(file, ages)
    by_fleet = nothing + 1 + np.arange(len(covered))[:, None]
    settings = Settings(
        ages=ages,
        covered=covered,
        plus_groups=_plus_groups(stock, file, ages),
        f_states=f_states,
        f_correlation=f_correlation,
        f_sds=keys("keyVarF", nothing + is_catch, is_catch, is_catch & (f_states >= 0))[0],
        number_sds=number_sds,
        catchabilities=np.where(
            covered, keys("keyLogFpar", _last_two_shared(covered & ~is_catch), ~is_catch), -1
        ),
        powers=np.where(covered, keys("keyQpow", nothing, ~is_catch), -1),
        observation_sds=np.where(covered, keys("keyVarObs", by_fleet, by_fleet >= 0, covered), -1),
        error_correlations=_error_correlations(file, covered),
        scaled_years=scaled_years,
        catch_scales=np.where(covered[0], catch_scales, -1),
        fbar_ages=(ages >= low) & (ages <= high),
        f_tails=float(file.shares("fracMixF", 1, "a share")[0]),
        number_tails=file.shares("fracMixN", ages.size, "one for each age"),
        error_tails=file.shares("fracMixObs", len(covered), "one for the catch and for each survey"),
        warnings=warnings,
    )
    file.finish()
    warnings += _surprises(stock, settings, file)
    return settings
