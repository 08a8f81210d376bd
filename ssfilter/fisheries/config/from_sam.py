"""Settings from SAM's configuration file. What it leaves out takes the default."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ssfilter.errors import InputError
from ssfilter.fisheries.config import defaults
from ssfilter.fisheries.config.sam_file import SamFile
from ssfilter.fisheries.config.settings import (
    CATCH_FLEET,
    DECAYING,
    F_CORRELATION,
    NO_KEY,
    RANDOM_WALK,
    RECRUITMENT,
    SSB,
    SURVEY,
    TOTAL_BIOMASS,
    YIELD,
    Settings,
)
from ssfilter.fisheries.data.stock import Stock, fleet_tables
from ssfilter.results.coded_warnings import Code, CodedWarning

# A file that leaves out any of these gets a warning.
_STRUCTURE = ("keyLogFsta", "corFlag", "keyLogFpar", "keyVarF", "keyVarLogN", "keyVarObs", "noScaledYears")
#: Every setting that is read.
_SUPPORTED = (
    *_STRUCTURE,
    *("minAge", "maxAge", "maxAgePlusGroup", "fbarRange", "stockRecruitmentModelCode", "keyBiomassTreat"),
    *("keyQpow", "obsCorStruct", "keyCorObs", "keyScaledYears", "keyParScaledYA"),
    *("fracMixF", "fracMixN", "fracMixObs"),
)
_CODE = re.compile(r"-?\d+(\.0*)?")
_BY_FLEET = "one for the catch and for each survey"
_BY_FLEET_AND_AGE = "a row for the catch and for each survey, and a column for each age"
# What an index of biomass measures, by its code in keyBiomassTreat.
_BIOMASS_KINDS = {0: SSB, 1: YIELD, 5: TOTAL_BIOMASS}


def _ages(stock: Stock, file: SamFile) -> np.ndarray:
    youngest, oldest = defaults.age_span(stock)
    first = int(file.integers("minAge", youngest, "an age"))
    last = int(file.integers("maxAge", oldest, "an age"))
    blamed = "maxAge" if "maxAge" in file.heads else "minAge"
    return defaults.checked_ages(stock, first, last, partial(file.refuse, blamed))


def _unsupported_values(file: SamFile, stock: Stock | None) -> Iterator[InputError]:
    """The error about each setting that is read, but has one of SAM's values that the stock model lacks."""
    for name, options in (("stockRecruitmentModelCode", RECRUITMENT), ("corFlag", F_CORRELATION)):
        for code in filter(_CODE.fullmatch, file.values_of(name)[:1]):
            if not 0 <= float(code) < len(options):
                known = ", ".join(f"{k} ({option})" for k, option in enumerate(options))
                yield file.refuse(name, f"is not supported unless it is one of {known}, and is {code}")
    if unknown := set(file.values_of("obsCorStruct")) - {"ID", "AR"}:
        cause = f'is not supported unless it is "ID" or "AR", and is {min(unknown)}'
        yield file.refuse("obsCorStruct", cause)
    codes = file.values_of("keyBiomassTreat")
    surveys = stock.surveys if stock else []
    for survey, code in zip(surveys, codes * len(surveys) if len(codes) == 1 else codes[1:], strict=False):
        if survey.is_biomass and _CODE.fullmatch(code) and float(code) not in _BIOMASS_KINDS:
            cause = f"is not supported unless it is 0, 1 or 5, and is {code} for {survey.name}"
            yield file.refuse("keyBiomassTreat", cause)


def unsupported_in(file: SamFile, stock: Stock | None) -> list[str]:
    """A phrase, with its place, for everything in the file that the stock model lacks."""
    errors = [*_unsupported_values(file, stock), *file.not_neutral(_SUPPORTED)]
    return [str(error).removesuffix(".") for error in errors]


def _choice(file: SamFile, name: str, options: tuple[str, ...], default: str) -> str:
    """The option whose position is the setting's code."""
    code = int(file.integers(name, options.index(default), "a code"))
    if not 0 <= code < len(options):
        raise file.refuse(name, f"must be from 0 to {len(options) - 1}")
    return options[code]


def _kinds(stock: Stock, file: SamFile) -> list[str]:
    fleet_count = 1 + len(stock.surveys)
    if not any(survey.is_biomass for survey in stock.surveys):
        file.discard("keyBiomassTreat")
    if file.count("keyBiomassTreat") == 1:
        codes = np.repeat(file.integers("keyBiomassTreat", 0, "a code"), fleet_count)
    else:
        codes = file.integers("keyBiomassTreat", [0] * fleet_count, _BY_FLEET)
    kinds = [CATCH_FLEET]
    for survey, code in zip(stock.surveys, codes[1:], strict=True):
        if survey.is_biomass and code not in _BIOMASS_KINDS:
            raise file.refuse("keyBiomassTreat", f"needs a code for {survey.name}")
        kinds.append(_BIOMASS_KINDS[code] if survey.is_biomass else SURVEY)
    return kinds


def _plus_groups(stock: Stock, file: SamFile, ages: np.ndarray) -> np.ndarray:
    if file.count("maxAgePlusGroup") == 1:  # older files give only the catch's
        flags = np.append(file.integers("maxAgePlusGroup", 1, "0 or 1"), np.zeros(len(stock.surveys), int))
    else:
        flags = file.integers("maxAgePlusGroup", defaults.plus_groups(stock, ages), _BY_FLEET)
    if not np.isin(flags, (0, 1)).all():
        raise file.refuse("maxAgePlusGroup", "must be 0 or 1")
    return flags.astype(bool)


def _error_correlations(file: SamFile, covered: np.ndarray) -> np.ndarray:
    kinds = np.array(file.words("obsCorStruct", ["ID"] * len(covered), _BY_FLEET))
    needed = defaults.covered_pairs(covered) & (kinds == "AR")[:, None]
    if not needed.any():
        file.discard("keyCorObs")
    keys = file.integers(
        "keyCorObs", np.full(needed.shape, NO_KEY), "a row for each fleet, a column for each pair of ages"
    )
    if (keys[needed] < 0).any():
        raise file.refuse(
            "keyCorObs", 'needs a key for each pair of neighbouring ages in a fleet that is "AR"'
        )
    return np.where(needed, keys, NO_KEY)


def _catch_scales(file: SamFile, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scaled years, and the keys by such year and age."""
    count = int(file.integers("noScaledYears", file.count("keyScaledYears"), "a count"))
    if count <= 0:
        file.discard("keyScaledYears", "keyParScaledYA")
        return np.zeros(0, dtype=int), np.zeros((0, ages.size), dtype=int)
    if not (file.has("keyScaledYears") and file.has("keyParScaledYA")):
        raise file.refuse("noScaledYears", "needs both keyScaledYears and keyParScaledYA")
    years = file.integers("keyScaledYears", [0] * count, "as noScaledYears says")
    if len(set(years)) < count:
        raise file.refuse("keyScaledYears", "has a year twice")
    return years, file.integers("keyParScaledYA", np.zeros((count, ages.size)), "scaled years by ages")


def _default_warnings(file: SamFile) -> list[CodedWarning]:
    if not file.heads:
        text = "No configuration file was used, so the model has the default structure."
    elif absent := [name for name in _STRUCTURE if not file.asked[name]]:
        text = f"The configuration does not set {', '.join(absent)}. Defaults are used."
    else:
        return []
    return [CodedWarning(Code.DEFAULT_STRUCTURE, text)]


def from_sam(stock: Stock, config: Path | None) -> Settings:
    """The settings in a file such as model.cfg. Without a file, they are all the defaults."""
    file, fleets = SamFile(config), list(fleet_tables(stock))
    if unsupported := unsupported_in(file, stock):
        raise InputError(f"{'; '.join(unsupported)}.")
    ages, kinds = _ages(stock, file), _kinds(stock, file)
    covered = defaults.covered_ages(stock, ages)
    # These have a row for each fleet, and broadcast over the ages.
    is_catch = np.equal(kinds, CATCH_FLEET)[:, None]
    is_survey = np.equal(kinds, SURVEY)[:, None]
    no_keys = np.full(covered.shape, NO_KEY)
    one_key_for_catch = np.where(is_catch, 0, no_keys)
    one_key_per_fleet = np.broadcast_to(np.arange(len(fleets))[:, None], covered.shape)

    def keys(name: str, default: np.ndarray, allowed: Any = True, needed: Any = False) -> np.ndarray:
        """A matrix by fleet and age, which has keys only where `allowed`, and everywhere `needed`."""
        found = file.integers(name, default, _BY_FLEET_AND_AGE)
        faults = {"cannot have": (found >= 0) & np.logical_not(allowed), "needs": (found < 0) & needed}
        for fault, is_wrong in faults.items():
            if is_wrong.any():
                fleet, age = np.argwhere(is_wrong)[0]
                raise file.refuse(name, f"{fault} a key for {fleets[fleet]} at age {ages[age]}")
        return found

    f_states = keys("keyLogFsta", defaults.last_two_shared(covered & is_catch), allowed=is_catch)[0]
    fished = f_states >= 0
    if not fished.any():
        raise file.refuse("keyLogFsta", "leaves no age with fishing")
    covered[0] &= fished
    number_sds = file.integers("keyVarLogN", np.minimum(ages - ages[0], 1), "one for each age")
    if (number_sds < 0).any():
        raise file.refuse("keyVarLogN", "needs a key for every age")
    fbar_span = tuple(file.integers("fbarRange", (0, 0), "two ages")) if file.has("fbarRange") else None
    fbar_ages, warnings = defaults.fbar_ages(
        stock, ages, fished, fbar_span, partial(file.refuse, "fbarRange")
    )
    scaled_years, catch_scales = _catch_scales(file, ages)
    catchabilities = keys("keyLogFpar", defaults.last_two_shared(covered & ~is_catch), allowed=~is_catch)
    plus_groups = _plus_groups(stock, file, ages) & (is_catch | is_survey)[:, 0]
    recruitment = _choice(file, "stockRecruitmentModelCode", RECRUITMENT, RANDOM_WALK)
    f_correlation = _choice(file, "corFlag", F_CORRELATION, DECAYING)
    f_sds = keys("keyVarF", one_key_for_catch, allowed=is_catch, needed=is_catch & fished)[0]
    powers = keys("keyQpow", no_keys, allowed=is_survey)
    observation_sds = keys("keyVarObs", one_key_per_fleet, needed=covered)
    settings = Settings(
        ages=ages,
        fleets=fleets,
        kinds=kinds,
        covered=covered,
        plus_groups=plus_groups,
        recruitment=recruitment,
        f_states=f_states,
        f_correlation=f_correlation,
        f_sds=np.where(fished, f_sds, NO_KEY),
        number_sds=number_sds,
        catchabilities=np.where(covered, catchabilities, NO_KEY),
        powers=np.where(covered, powers, NO_KEY),
        observation_sds=np.where(covered, observation_sds, NO_KEY),
        error_correlations=_error_correlations(file, covered),
        scaled_years=scaled_years,
        catch_scales=np.where(covered[0], catch_scales, NO_KEY),
        fbar_ages=fbar_ages,
        f_tails=float(file.shares("fracMixF", 1, "a share")[0]),
        number_tails=file.shares("fracMixN", ages.size, "one for each age"),
        error_tails=file.shares("fracMixObs", len(covered), _BY_FLEET),
        warnings=warnings,
    )
    settings.warnings.extend(_default_warnings(file))
    return settings
