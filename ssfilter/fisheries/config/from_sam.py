"""Settings from SAM's configuration file. What it leaves out, or all if there is none, is the default."""

from functools import partial
from pathlib import Path

import numpy as np

from ssfilter.fisheries.config import settings as base
from ssfilter.fisheries.config.sam_file import SamFile
from ssfilter.fisheries.config.settings import Settings
from ssfilter.fisheries.data.stock import Stock, fleet_tables

_STRUCTURE = ("keyLogFsta", "corFlag", "keyLogFpar", "keyVarF", "keyVarLogN", "keyVarObs", "noScaledYears")
_BY_FLEET = "one for the catch and for each survey"
_BY_FLEET_AND_AGE = "a row for the catch and for each survey, and a column for each age"
_MEASURES = {0: base.SSB, 1: base.YIELD, 5: base.TOTAL_BIOMASS}


def _ages(stock: Stock, file: SamFile) -> np.ndarray:
    first, last = (
        int(file.integers(name, default, "an age"))
        for name, default in zip(("minAge", "maxAge"), base.default_ages(stock), strict=True)
    )
    named = "maxAge" if "maxAge" in file.heads else "minAge"
    return base.checked_ages(stock, first, last, partial(file.refuse, named))


def _choice(file: SamFile, name: str, options: tuple[str, ...], default: str) -> str:
    code = int(file.integers(name, options.index(default), "a code"))
    if not 0 <= code < len(options):
        known = ", ".join(f"{k} ({option})" for k, option in enumerate(options))
        raise file.refuse(name, f"is not supported unless it is one of {known}, and is {code}")
    return options[code]


def _kinds(stock: Stock, file: SamFile) -> list[str]:
    is_biomass = np.array([False, *(survey.is_biomass for survey in stock.surveys)])
    if not is_biomass.any():
        file.discard("keyBiomassTreat")
    if len(file.values.get("keyBiomassTreat", ())) == 1:
        codes = np.repeat(file.integers("keyBiomassTreat", 0, "a code"), is_biomass.size)
    else:
        codes = file.integers("keyBiomassTreat", [0] * is_biomass.size, _BY_FLEET)
    for survey, code in zip(stock.surveys, codes[1:], strict=True):
        if survey.is_biomass and code not in _MEASURES:
            raise file.refuse(
                "keyBiomassTreat", f"is not supported unless it is 0, 1 or 5, and is {code} for {survey.name}"
            )
    return ["", *(_MEASURES[k] if x else base.SURVEY for x, k in zip(is_biomass[1:], codes[1:], strict=True))]


def _plus_groups(stock: Stock, file: SamFile, ages: np.ndarray) -> np.ndarray:
    if len(file.values.get("maxAgePlusGroup", ())) == 1:  # older files speak of the catch alone
        flags = np.append(file.integers("maxAgePlusGroup", 1, "0 or 1"), np.zeros(len(stock.surveys), int))
    else:
        flags = file.integers("maxAgePlusGroup", base.default_plus_groups(stock, ages), _BY_FLEET)
    if not np.isin(flags, (0, 1)).all():
        raise file.refuse("maxAgePlusGroup", "must be 0 or 1")
    return flags.astype(bool)


def _error_correlations(file: SamFile, covered: np.ndarray) -> np.ndarray:
    kinds = np.array(file.words("obsCorStruct", ["ID"] * len(covered), _BY_FLEET))
    if unknown := set(kinds) - {"ID", "AR"}:
        raise file.refuse(
            "obsCorStruct", f'is not supported unless it is "ID" or "AR", and is {min(unknown)}'
        )
    needed = base.neighbours(covered) & (kinds == "AR")[:, None]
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


def from_sam(stock: Stock, config: Path | None) -> Settings:
    file, fleets = SamFile(config), list(fleet_tables(stock))
    ages, kinds = _ages(stock, file), _kinds(stock, file)
    covered = base.coverage(stock, ages)
    is_catch, is_survey = (np.equal(kinds, kind)[:, None] for kind in ("", base.SURVEY))
    nothing = np.full(covered.shape, -1)

    def keys(
        name: str, default: np.ndarray, allowed: np.ndarray, needed: np.ndarray | bool = False
    ) -> np.ndarray:
        found = file.integers(name, default, _BY_FLEET_AND_AGE)
        for wrong, fault in (((found >= 0) & ~allowed, "cannot have"), ((found < 0) & needed, "needs")):
            if wrong.any():
                fleet, age = np.argwhere(wrong)[0]
                raise file.refuse(name, f"{fault} a key for {fleets[fleet]} at age {ages[age]}")
        return found

    f_states = keys("keyLogFsta", base.last_two_shared(covered & is_catch), is_catch)[0]
    if not (fished := f_states >= 0).any():
        raise file.refuse("keyLogFsta", "leaves no age with fishing")
    covered[0] &= fished
    number_sds = file.integers("keyVarLogN", np.minimum(ages - ages[0], 1), "one for each age")
    if (number_sds < 0).any():
        raise file.refuse("keyVarLogN", "needs a key for every age")
    given = tuple(file.integers("fbarRange", (0, 0), "two ages")) if file.has("fbarRange") else None
    fbar_ages, warnings = base.fbar_ages(stock, ages, fished, given, partial(file.refuse, "fbarRange"))
    scaled_years, catch_scales = _catch_scales(file, ages)
    by_fleet = nothing + 1 + np.arange(len(covered))[:, None]
    catchabilities = keys("keyLogFpar", base.last_two_shared(covered & ~is_catch), ~is_catch)
    settings = Settings(
        ages=ages,
        fleets=fleets,
        kinds=kinds,
        covered=covered,
        plus_groups=_plus_groups(stock, file, ages) & (is_catch | is_survey)[:, 0],
        recruitment=_choice(file, "stockRecruitmentModelCode", base.RECRUITMENT, base.RANDOM_WALK),
        f_states=f_states,
        f_correlation=_choice(file, "corFlag", base.F_CORRELATION, base.DECAYING),
        f_sds=np.where(fished, keys("keyVarF", nothing + is_catch, is_catch, is_catch & fished)[0], -1),
        number_sds=number_sds,
        catchabilities=np.where(covered, catchabilities, -1),
        powers=np.where(covered, keys("keyQpow", nothing, is_survey), -1),
        observation_sds=np.where(covered, keys("keyVarObs", by_fleet, by_fleet >= 0, covered), -1),
        error_correlations=_error_correlations(file, covered),
        scaled_years=scaled_years,
        catch_scales=np.where(covered[0], catch_scales, -1),
        fbar_ages=fbar_ages,
        f_tails=float(file.shares("fracMixF", 1, "a share")[0]),
        number_tails=file.shares("fracMixN", ages.size, "one for each age"),
        error_tails=file.shares("fracMixObs", len(covered), _BY_FLEET),
        warnings=warnings,
    )
    file.finish()
    if not file.heads:
        warnings.append("No configuration file was used, so the model has the default structure.")
    elif absent := [name for name in _STRUCTURE if file.heads and not file.asked[name]]:
        warnings.append(f"The configuration does not set {', '.join(absent)}. Defaults are used.")
    return settings
