"""Settings from SAM's configuration file. What it leaves out takes the default."""

import re
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from ssfilter.errors import InputError
from ssfilter.fisheries.config import defaults
from ssfilter.fisheries.config import settings as options
from ssfilter.fisheries.config.sam_file import SamFile
from ssfilter.fisheries.config.sam_fleets import F_CODES, INDEX_CODES, SamFleets
from ssfilter.fisheries.config.settings import NO_KEY, BiologyProcess, Fleet, Settings
from ssfilter.fisheries.data.stock import Stock
from ssfilter.results.coded_warnings import Code, CodedWarning

_RECRUITMENT_CODES = {
    0: options.RANDOM_WALK,
    1: options.RICKER,
    2: options.BEVERTON_HOLT,
    3: options.CONSTANT,
    61: options.HOCKEY_STICK,
    62: options.AUTOREGRESSIVE,
}
_PROCESS_CODES = {0: "a table", 1: "a process", 2: "a process with a link for the oldest age"}
#: For each table that may be a process, SAM's settings of its model, its levels and its errors.
_PROCESS_SETTINGS = {
    "stock_weight": ("stockWeightModel", "keyStockWeightMean", "keyStockWeightObsVar"),
    "catch_weight": ("catchWeightModel", "keyCatchWeightMean", "keyCatchWeightObsVar"),
    "maturity": ("matureModel", "keyMatureMean", "keyMatureObsVar"),
    "natural_mortality": ("mortalityModel", "keyMortalityMean", "keyMortalityObsVar"),
}
# Earlier versions of SAM have the second name.
_CENTRE_SETTINGS = ("logNMeanAssumption", "logNMeanCorrection")
#: The settings of which SAM has more codes than these.
_CODES: dict[str, Mapping[int, str]] = {
    "stockRecruitmentModelCode": _RECRUITMENT_CODES,
    "corFlag": F_CODES,
    **{names[0]: _PROCESS_CODES for names in _PROCESS_SETTINGS.values()},
}
_WORDS = {"obsCorStruct": ("ID", "AR", "US"), "obsLikelihoodFlag": ("LN", "ALN")}
# A file that leaves out any of these gets a warning.
_STRUCTURE = ("keyLogFsta", "corFlag", "keyLogFpar", "keyVarF", "keyVarLogN", "keyVarObs", "noScaledYears")
#: Every setting that is read.
_SUPPORTED = (
    *_STRUCTURE,
    *_CODES,
    *_WORDS,
    *_CENTRE_SETTINGS,
    *(name for names in _PROCESS_SETTINGS.values() for name in names),
    *("minAge", "maxAge", "maxAgePlusGroup", "fbarRange", "constRecBreaks", "initState"),
    *("keyBiomassTreat", "keyQpow", "keyCorObs", "keyScaledYears", "keyParScaledYA", "keyVarLogP"),
    *("fracMixF", "fracMixN", "fracMixObs", "fixVarToWeight", "predVarObsLink", "keyXtraSd"),
)
_CODE = re.compile(r"-?\d+(\.0*)?")


def _ages(stock: Stock, file: SamFile) -> np.ndarray:
    youngest, oldest = defaults.age_span(stock)
    first = int(file.integers("minAge", youngest, "an age"))
    last = int(file.integers("maxAge", oldest, "an age"))
    blamed = "maxAge" if "maxAge" in file.heads else "minAge"
    return defaults.checked_ages(stock, first, last, partial(file.refuse, blamed))


def _unsupported_values(file: SamFile) -> Iterator[InputError]:
    """The error about each setting that is read, but has one of SAM's values that the stock model lacks."""
    for name, codes in (_CODES | {"keyBiomassTreat": {-1: "ages"} | INDEX_CODES}).items():
        for code in [x for x in file.values_of(name) if _CODE.fullmatch(x) and float(x) not in codes][:1]:
            known = ", ".join(f"{k} ({option})" for k, option in codes.items())
            yield file.refuse(name, f"is not supported unless it is one of {known}, and is {code}")
    for name, words in _WORDS.items():
        if unknown := set(file.values_of(name)) - {*words, "NA"}:
            yield file.refuse(
                name, f"is not supported unless it is {' or '.join(words)}, and is {min(unknown)}"
            )


def _refuse_unsupported(file: SamFile) -> None:
    """Raise one error, with its place, for everything in the file that the stock model lacks."""
    if set(file.values_of("mortalityModel")) <= {"0"}:
        file.discard("mortalityModelMeanStructure", "keyMortalityCovariate")
    if errors := [*_unsupported_values(file), *file.not_neutral(_SUPPORTED)]:
        raise InputError("; ".join(str(error).removesuffix(".") for error in errors) + ".")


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


def _recruit_breaks(file: SamFile) -> tuple[int, ...]:
    breaks = file.integers("constRecBreaks", [0] * file.count("constRecBreaks"), "years")
    if (np.diff(breaks) <= 0).any():
        raise file.refuse("constRecBreaks", "must be years in rising order")
    return tuple(breaks.tolist())


def _centres(file: SamFile) -> tuple[str, str]:
    codes, meaning = dict(enumerate(options.CENTRES)), "one for recruits, and one for older fish"
    given = {
        tuple(file.choices(name, codes, options.MEDIAN, 2, meaning))
        for name in _CENTRE_SETTINGS
        if file.has(name)
    }
    if len(given) > 1:
        raise file.refuse(_CENTRE_SETTINGS[1], f"is another name for {_CENTRE_SETTINGS[0]}, and they differ")
    recruits, older = given.pop() if given else (options.MEDIAN, options.MEDIAN)
    return recruits, older


def _processes(file: SamFile, catch_fleets: list[Fleet], ages: np.ndarray) -> Iterator[BiologyProcess]:
    for kind, (model, of_levels, of_sds) in _PROCESS_SETTINGS.items():
        (choice,) = file.choices(model, _PROCESS_CODES, _PROCESS_CODES[0], 1, "a code")
        if choice == _PROCESS_CODES[0]:
            continue
        owners = [fleet.owner for fleet in catch_fleets] if kind == "catch_weight" else [None]
        each = np.arange(len(owners) * ages.size).reshape(len(owners), -1)
        meaning = "one for each age" + ", in a row for each catch fleet" * (len(owners) > 1)
        levels, sds = (
            file.integers(of_levels, each, meaning),
            file.integers(of_sds, each // ages.size, meaning),
        )
        if kind == "maturity" and np.ptp(sds):
            raise file.refuse(of_sds, "is not supported unless every age has the same key")
        for name, keys in {of_levels: levels, of_sds: sds}.items():
            if (keys < 0).any() and name != "keyMatureObsVar":
                raise file.refuse(name, f"needs a key for every age, since {model} is not 0")
        if kind == "maturity":
            sds = np.full_like(sds, NO_KEY)
        for row, owner in enumerate(owners):
            yield BiologyProcess(kind, owner, levels[row], sds[row], choice == _PROCESS_CODES[2])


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
    file = SamFile(config)
    _refuse_unsupported(file)
    ages = _ages(stock, file)
    reader = SamFleets(stock, file, ages)
    fleets = reader.read()
    catch_fleets = [fleet for fleet in fleets if fleet.fishing]
    number_sds = file.integers("keyVarLogN", np.minimum(ages - ages[0], 1), "one for each age")
    if (number_sds < 0).any():
        raise file.refuse("keyVarLogN", "needs a key for every age")
    fbar_span = tuple(file.integers("fbarRange", (0, 0), "two ages")) if file.has("fbarRange") else None
    refuse_fbar = partial(file.refuse, "fbarRange")
    fbar_ages, warnings = defaults.fbar_ages(stock, ages, catch_fleets, fbar_span, refuse_fbar)
    scaled_years, catch_scales = _catch_scales(file, ages)
    (recruitment,) = file.choices(
        "stockRecruitmentModelCode", _RECRUITMENT_CODES, options.RANDOM_WALK, 1, "a code"
    )
    (first_year,) = file.choices("initState", {0: "diffuse", 1: "estimated"}, "diffuse", 1, "0 or 1")
    return Settings(
        ages=ages,
        fleets=fleets,
        plus_group=reader.plus_group,
        recruitment=recruitment,
        number_sds=number_sds,
        number_tails=file.shares("fracMixN", ages.size, "one for each age"),
        f_tails=float(file.shares("fracMixF", 1, "a share")[0]),
        scaled_years=scaled_years,
        catch_scales=np.where(defaults.caught_ages(fleets), catch_scales, NO_KEY),
        fbar_ages=fbar_ages,
        recruit_breaks=_recruit_breaks(file) if recruitment == options.CONSTANT else (),
        centres=_centres(file),
        estimates_first_year=first_year == "estimated",
        processes=tuple(_processes(file, catch_fleets, ages)),
        warnings=[*warnings, *reader.warnings, *_default_warnings(file)],
    )
