"""The fleets in SAM's configuration file, whose settings have a value or a row for each."""

from dataclasses import replace
from typing import Any

import numpy as np

from ssfilter.fisheries.config import defaults
from ssfilter.fisheries.config import settings as kinds
from ssfilter.fisheries.config.sam_file import SamFile
from ssfilter.fisheries.config.settings import NO_KEY, Fishing, Fleet
from ssfilter.fisheries.data.stock import Stock, fleet_tables
from ssfilter.fisheries.data.tags import TAGS
from ssfilter.results.coded_warnings import Code, CodedWarning

#: What an index without ages measures, by its code in keyBiomassTreat.
INDEX_CODES = {
    0: kinds.SSB,
    1: kinds.YIELD,
    2: kinds.EXPLOITABLE_BIOMASS,
    3: kinds.REPORTED_CATCH,
    4: kinds.REPORTED_LANDINGS,
    5: kinds.TOTAL_BIOMASS,
    6: kinds.TOTAL_NUMBERS,
    10: kinds.FBAR,
}
F_CODES = dict(enumerate(kinds.F_CORRELATION))
# SAM gives a power only to these.
_WITH_POWER = (kinds.SURVEY, kinds.SSB, kinds.EXPLOITABLE_BIOMASS, kinds.COMPONENT)
_MATRICES = ("keyLogFsta", "keyLogFpar", "keyVarF", "keyVarObs", "keyQpow")


class SamFleets:
    """Reads them a step at a time. Each step replaces `fleets` by ones with more of their settings."""

    def __init__(self, stock: Stock, file: SamFile, ages: np.ndarray) -> None:
        self._stock, self._file, self._ages = stock, file, ages
        self.warnings: list[CodedWarning] = []
        # A file that was written for a run without the tags has no row for them.
        rows = len(fleet_tables(stock))
        self._lacks_tags = stock.tags is not None and rows * ages.size in map(file.count, _MATRICES)
        self._count = rows + (stock.tags is not None and not self._lacks_tags)
        parts = [
            f"each of the {len(stock.fleets)} catch fleets" if stock.fleets else "the catch",
            "each survey",
        ]
        parts += ["the sum of catches"] * (stock.catch_sum is not None) + ["the tags"] * (self._count > rows)
        self._each = f"for {', for '.join(parts[:-1])} and for {parts[-1]}"
        self._by_fleet = f"one {self._each}"
        self.plus_group = True
        self.fleets: list[Fleet] = []

    def _is(self, *wanted: str) -> np.ndarray:
        """A column that says which fleets are of these kinds."""
        return np.array([[fleet.kind in wanted] for fleet in self.fleets])

    @property
    def _covered(self) -> np.ndarray:
        return np.array([fleet.covered for fleet in self.fleets])

    @property
    def _with_errors(self) -> np.ndarray:
        """As `_covered`, less the last age of a fleet that is observed as proportions."""
        is_last = self._covered[:, ::-1].cumsum(axis=1)[:, ::-1] == 1
        return self._covered & ~(is_last & [[fleet.as_proportions] for fleet in self.fleets])

    def _set(self, **by_fleet: Any) -> None:
        self.fleets = [
            replace(fleet, **{name: values[row] for name, values in by_fleet.items()})
            for row, fleet in enumerate(self.fleets)
        ]

    def _matrix(self, name: str, default: Any) -> np.ndarray:
        default = np.broadcast_to(default, (self._count, self._ages.size))
        return self._file.integers(name, default, f"a row {self._each}, and a column for each age")

    def _keys(self, name: str, found: np.ndarray, allowed: Any = True, needed: Any = False) -> np.ndarray:
        """A matrix by fleet and age, once it is known to have keys only where allowed, and where needed."""
        faults = {"cannot have": (found >= 0) & np.logical_not(allowed), "needs": (found < 0) & needed}
        for fault, is_wrong in faults.items():
            if is_wrong.any():
                row, age = np.argwhere(is_wrong)[0]
                place = f"{self.fleets[row].name} at age {self._ages[age]}"
                raise self._file.refuse(name, f"{fault} a key for {place}")
        return found

    def _last_two_shared(self, covered: np.ndarray) -> np.ndarray:
        return np.array([defaults.last_two_shared(x, row * self._ages.size) for row, x in enumerate(covered)])

    def _survey_kinds(self, sds: np.ndarray) -> list[str]:
        stock, file = self._stock, self._file
        if not any(survey.is_biomass for survey in stock.surveys):
            file.discard("keyBiomassTreat")
        first = max(len(stock.fleets), 1)
        codes = file.one_or_each("keyBiomassTreat", 0, self._count, self._by_fleet)[first:]
        components, found = self._components(sds[first:]), []
        for survey, code in zip(stock.surveys, codes, strict=False):
            if survey.is_biomass and code not in INDEX_CODES:
                known = ", ".join(map(str, INDEX_CODES))
                cause = f"is not supported unless it is one of {known}, and is {code} for {survey.name}"
                raise file.refuse("keyBiomassTreat", cause)
            by_age = kinds.COMPONENT if survey.name in components else kinds.SURVEY
            found.append(INDEX_CODES[code] if survey.is_biomass else by_age)
        return found

    def _components(self, sds: np.ndarray) -> list[str]:
        """The surveys that are spawning components. They are marked in R, and the file only counts them.

        Such a survey has one sd, at the first age, however many columns it has.
        """
        count = sum(word.upper() not in ("NA", "-1") for word in self._file.values_of("keyVarLogP")) + 1
        if count == 1:
            self._file.discard("keyVarLogP")
            return []
        possible = [
            survey
            for survey, keys in zip(self._stock.surveys, sds, strict=False)
            if not survey.is_biomass and keys[0] >= 0 and (keys[1:] < 0).all()
        ]
        certain = [survey for survey in possible if list(survey.index.columns) != [self._ages[0]]]
        names = [survey.name for survey in (certain if len(certain) >= count else possible)]
        if len(names) != count:
            raise self._file.refuse(
                "keyVarLogP",
                f"is for {count} spawning components, and {len(names)} survey(s) have a key at the first age "
                'alone in keyVarObs, as those do. In the TOML form, give each of them kind = "component"',
            )
        text = f"By their keys, {', '.join(names)} are taken as the spawning components, in that order."
        self.warnings.append(CodedWarning(Code.READING_ASSUMED, text))
        return names

    def _read_plus_groups(self) -> None:
        file, is_caught = self._file, self._is(kinds.CATCH_FLEET, kinds.SUM_OF_CATCHES)[:, 0]
        if file.count("maxAgePlusGroup") == 1:  # older files give only the catch's
            flags = file.integers("maxAgePlusGroup", 1, "0 or 1") * is_caught
        else:
            usual = is_caught | [fleet.plus_group for fleet in self.fleets]
            flags = file.integers("maxAgePlusGroup", usual, self._by_fleet)
        if not np.isin(flags, (0, 1)).all():
            raise file.refuse("maxAgePlusGroup", "must be 0 or 1")
        self.plus_group = bool(flags[0])
        self.fleets = [
            defaults.with_plus_group_of_catches(fleet, self.plus_group)
            if caught
            else replace(fleet, plus_group=bool(flag) and fleet.kind == kinds.SURVEY)
            for fleet, flag, caught in zip(self.fleets, flags, is_caught, strict=True)
        ]

    def _read_fishing(self) -> None:
        file, is_catch = self._file, self._is(kinds.CATCH_FLEET)
        count = int(is_catch.sum())
        usual = self._covered & False
        usual[:count] = [defaults.usually_fished(self._stock, x, self._ages) for x in self.fleets[:count]]
        states = self._keys("keyLogFsta", self._matrix("keyLogFsta", self._last_two_shared(usual)), is_catch)
        correlations = file.choices("corFlag", F_CODES, kinds.DECAYING, count, "one for each catch fleet")
        one_for_each = np.where(is_catch, np.arange(self._count)[:, None], NO_KEY)
        needs_sds = (states >= 0) & (kinds.SEPARABLE not in correlations)
        sds = self._keys("keyVarF", self._matrix("keyVarF", one_for_each), is_catch, needs_sds)
        for row, fleet in enumerate(self.fleets[:count]):
            fished = states[row] >= 0
            if not fished.any():
                raise file.refuse(
                    "keyLogFsta", f"leaves no age with fishing{f' in {fleet.name}' * (count > 1)}"
                )
            if np.isin(states[row, fished], states[:row]).any():
                cause = f"is not supported if catch fleets share an F state, as {fleet.name} does"
                raise file.refuse("keyLogFsta", cause)
            fishing = Fishing(states[row], np.where(needs_sds[row], sds[row], NO_KEY), correlations[row])
            self.fleets[row] = replace(fleet, covered=fleet.covered & fished, fishing=fishing)
        self.fleets = defaults.with_summed_ages(self.fleets)

    def _read_catchabilities(self) -> None:
        is_index = ~self._is(kinds.CATCH_FLEET, kinds.SUM_OF_CATCHES, kinds.TAG_FLEET)
        has_catchability = self._covered & is_index & ~self._is(*kinds.REPORTED)
        usual = self._last_two_shared(has_catchability)
        catchabilities = self._keys("keyLogFpar", self._matrix("keyLogFpar", usual), is_index)
        powers = self._keys("keyQpow", self._matrix("keyQpow", NO_KEY), self._is(*_WITH_POWER))
        self._set(
            catchabilities=np.where(has_catchability, catchabilities, NO_KEY),
            powers=np.where(has_catchability, powers, NO_KEY),
        )

    def _read_variances(self, sds: np.ndarray) -> None:
        file = self._file
        has_sds = self._covered & ~self._is(kinds.SUM_OF_CATCHES, kinds.TAG_FLEET, *kinds.REPORTED)
        is_by_age = self._is(kinds.CATCH_FLEET, kinds.SURVEY)
        links = self._keys("predVarObsLink", self._matrix("predVarObsLink", NO_KEY), is_by_age)
        as_variances = file.choices("fixVarToWeight", {0: "no", 1: "yes"}, "no", self._count, self._by_fleet)
        self._set(
            sds=np.where(has_sds, self._keys("keyVarObs", sds, needed=has_sds & self._with_errors), NO_KEY),
            variance_powers=np.where(has_sds, links, NO_KEY),
            weights_are_variances=(
                (np.array(as_variances) == "yes") & ~self._is(kinds.TAG_FLEET)[:, 0]
            ).tolist(),
            tails=file.shares("fracMixObs", self._count, self._by_fleet).tolist(),
        )

    def _read_correlations(self) -> None:
        file, is_by_age = self._file, self._is(kinds.CATCH_FLEET, kinds.SURVEY)[:, 0]
        structures = np.array(file.words("obsCorStruct", ["ID"] * self._count, self._by_fleet))
        likelihoods = np.array(file.words("obsLikelihoodFlag", ["LN"] * self._count, self._by_fleet))
        for row, fleet in enumerate(self.fleets):
            if is_by_age[row] and "NA" in (structures[row], likelihoods[row]):
                name = "obsCorStruct" if structures[row] == "NA" else "obsLikelihoodFlag"
                raise file.refuse(name, f"cannot be NA for {fleet.name}")
            if fleet.kind == kinds.SUM_OF_CATCHES and likelihoods[row] == "ALN":
                raise file.refuse("obsLikelihoodFlag", f'is not supported as "ALN" for {fleet.name}')
        self._set(as_proportions=((likelihoods == "ALN") & is_by_age).tolist())
        pairs = np.array([defaults.covered_pairs(ages) for ages in self._with_errors])
        needed = pairs & ((structures == "AR") & is_by_age)[:, None]
        if not needed.any():
            file.discard("keyCorObs")
        meaning = "a row for each fleet, a column for each pair of ages"
        keys = file.integers("keyCorObs", np.full(needed.shape, NO_KEY), meaning)
        if (keys[needed] < 0).any():
            cause = 'needs a key for each pair of neighbouring ages in a fleet that is "AR"'
            raise file.refuse("keyCorObs", cause)
        self._set(
            correlations=np.where(needed, keys, NO_KEY),
            is_unstructured=((structures == "US") & is_by_age).tolist(),
        )

    def _read_extra_sds(self) -> None:
        tables = fleet_tables(self._stock)
        extra: list[dict[tuple[int, int], int]] = [{} for _ in self.fleets]
        for line, (number, year, age, key) in self._file.rows(
            "keyXtraSd", 4, "rows of fleet, year, age and key"
        ):
            if not 1 <= number <= len(tables) or key < 0:
                raise line.refuse(f"keyXtraSd needs a fleet from 1 to {len(tables)}, and a key from 0")
            fleet = self.fleets[number - 1]
            if fleet.kind not in kinds.AT_AGE:
                raise line.refuse(f"keyXtraSd is not supported for {fleet.name}, which has no ages")
            if year not in tables[fleet.name].index or age not in self._ages[fleet.covered]:
                raise line.refuse(f"keyXtraSd names year {year}, age {age}, which {fleet.name} does not have")
            if (year, age) in extra[number - 1]:
                raise line.refuse(f"keyXtraSd names year {year}, age {age} of {fleet.name} twice")
            extra[number - 1][year, age] = key
        self._set(extra_sds=extra)

    def _read_share_sds(self) -> None:
        rows = np.flatnonzero(self._is(kinds.COMPONENT))[1:]
        keys = np.full(self._covered.shape, NO_KEY)
        keys[rows, 0] = self._file.integers("keyVarLogP", rows, "one for each component after the first")
        self._set(share_sds=keys)

    def read(self) -> list[Fleet]:
        sds = self._matrix("keyVarObs", np.arange(self._count)[:, None])
        all_kinds = defaults.fleet_kinds(self._stock, self._survey_kinds(sds))
        every_fleet = defaults.bare_fleets(self._stock, all_kinds, self._ages)
        self.fleets = every_fleet[: self._count]
        self._read_plus_groups()
        self._read_fishing()
        self._read_catchabilities()
        self._read_correlations()
        self._read_variances(sds)
        self._read_extra_sds()
        self._read_share_sds()
        if self._lacks_tags:
            text = f"The configuration's matrices have no last row for the {TAGS}."
            self.warnings.append(CodedWarning(Code.DOUBTFUL_SETTING, text))
        return [*self.fleets, *(fleet.unused() for fleet in every_fleet[self._count :])]
