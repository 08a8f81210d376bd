"""The fleets in the TOML form of a configuration, each of which has a table of its own."""

import os
from collections import defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ssfilter.data.names import plain
from ssfilter.errors import choices
from ssfilter.fisheries.config import defaults
from ssfilter.fisheries.config import settings as kinds
from ssfilter.fisheries.config.age_groups import Keys
from ssfilter.fisheries.config.settings import NO_KEY, Fishing, Fleet
from ssfilter.fisheries.data import weights
from ssfilter.fisheries.data.catch_fleets import CATCH, CATCH_SUM
from ssfilter.fisheries.data.stock import Stock, Survey, fleet_tables
from ssfilter.fisheries.data.tags import TAGS
from ssfilter.fisheries.data.weight_files import read_by_age
from ssfilter.io.toml import Section
from ssfilter.results.coded_warnings import CodedWarning

UNSTRUCTURED = "unstructured"


def _named_sections(names: list[str], parent: Section) -> dict[str, Section]:
    """The table of each of these fleets. Its name may differ in letter case or spacing."""
    written_as: dict[str, str] = {}
    for written in parent.values:
        alike = [name for name in names if plain(name) == plain(" ".join(written.split()))]
        if not alike:
            known = choices(written, names).removesuffix(".")
            raise parent.refuse(written, f"is not one of the stock's. {known}")
        name = written if written in alike else alike[0]
        if name in written_as:
            raise parent.refuse(written, "is set twice")
        written_as[name] = written
    return {name: parent.section(written_as.get(name, name)) for name in names}


def _survey_kind(survey: Survey, section: Section) -> str:
    possible = kinds.WITHOUT_AGES if survey.is_biomass else (*kinds.BY_AGE, kinds.COMPONENT)
    kind = section.choice("kind", possible, possible[0])
    if kind == kinds.EFFORT and (survey.effort is None or not (survey.effort > 0).any()):
        raise section.refuse("kind", 'cannot be "effort": the fleet has no effort data')
    return kind


class TomlFleets:
    """`top` is the file's top-level table, and `folder` is where the files that it names are."""

    def __init__(self, stock: Stock, top: Section, folder: Path) -> None:
        self._stock, self._folder = stock, folder
        self.warnings: list[CodedWarning] = []
        #: These two hold what all catch fleets share; and with only one, its own settings too.
        self.catch, self.fishing = top.section(CATCH), top.section("fishing")
        #: Each fleet's table, by its name.
        self.sections = {CATCH: self.catch}
        if stock.fleets:
            self.sections = _named_sections([fleet.name for fleet in stock.fleets], top.section("fleets"))
        self.sections |= _named_sections([survey.name for survey in stock.surveys], top.section("surveys"))
        self.sections |= {
            name: top.section(name) for name in (CATCH_SUM, TAGS) if getattr(stock, name) is not None
        }
        survey_kinds = [_survey_kind(survey, self.sections[survey.name]) for survey in stock.surveys]
        self.kinds = defaults.fleet_kinds(stock, survey_kinds)

    def _with_fishing(self, fleet: Fleet) -> Fleet:
        section = self.sections[fleet.name].section("fishing") if fleet.owner else self.fishing
        usual = defaults.usually_fished(self._stock, fleet, self._ages)
        # A user may give an F to an age that the catch file lacks, but the default does not.
        allowed = usual | ("states" in section.values)
        states = Keys(self._ages).read(section, "states", allowed, defaults.last_two_shared(usual))
        fished = states >= 0
        if not fished.any():
            raise section.refuse("states", "leaves no age with fishing")
        correlation = section.choice("correlation", kinds.F_CORRELATION, kinds.DECAYING)
        sds = np.full(fished.size, NO_KEY)
        if correlation != kinds.SEPARABLE:
            sds = self._keys["f_sd"].read_for_every_age(section, "sd", fished)
        elif section.take("sd") is not None:
            raise section.refuse("sd", "does not apply to a separable F, which has its own two")
        return replace(fleet, covered=fleet.covered & fished, fishing=Fishing(states, sds, correlation))

    def _with_catchability(self, fleet: Fleet, section: Section) -> Fleet:
        keys, usual = self._keys["catchability"], defaults.last_two_shared(fleet.covered)
        if fleet.kind == kinds.EFFORT:  # an age without a catchability would get 1, which means nothing for F
            return replace(
                fleet, catchabilities=keys.read_for_every_age(section, "catchability", fleet.covered, usual)
            )
        return replace(
            fleet,
            catchabilities=keys.read(section, "catchability", fleet.covered, usual),
            powers=self._keys["power"].read(section, "power", fleet.covered),
        )

    def _with_errors_by_age(self, fleet: Fleet, section: Section) -> Fleet:
        if plain(section.take("correlation")) == UNSTRUCTURED:
            fleet = replace(fleet, is_unstructured=True)
        else:
            correlations = self._keys["correlation"].read(section, "correlation", fleet.covered, pairs=True)
            fleet = replace(fleet, correlations=correlations)
        return replace(
            fleet,
            variance_powers=self._keys["variance_power"].read(section, "variance_power", fleet.covered),
            as_proportions=section.flag("proportions", False),
        )

    def _with_extra_sds(self, fleet: Fleet, section: Section) -> Fleet:
        by_year = self._keys["extra_sd"].read_by_year(section.section("extra_sd"), fleet.covered, "names")
        for year in by_year.keys() - set(fleet_tables(self._stock)[fleet.name].index):
            raise section.refuse("extra_sd", f"names the year {year}, which {fleet.name} does not have")
        cells = (
            (year, age, key)
            for year, keys in by_year.items()
            for age, key in zip(self._ages, keys, strict=True)
        )
        return replace(fleet, extra_sds={(year, int(age)): int(key) for year, age, key in cells if key >= 0})

    def _with_weights(self, fleet: Fleet, section: Section) -> Fleet:
        observations, files, parts = fleet_tables(self._stock)[fleet.name], {}, []
        for kind in (weights.WEIGHT, weights.CV):
            name = section.take(f"{kind}s")
            if name is None:
                continue
            if not isinstance(name, str | os.PathLike):
                raise section.refuse(f"{kind}s", "must be the name of a file. Give frames to Stock itself")
            file = files[kind] = self._folder / os.fspath(name).replace("\\", "/")
            if not os.path.isfile(file):
                raise section.refuse(f"{kind}s", f"names {file}, and there is no such file")
            table = read_by_age(file, fleet.name, observations, self.warnings)
            parts.append(weights.from_table(table, kind, fleet.name, observations))
        are_variances = section.flag("weights_are_variances", False)
        return replace(
            fleet, weights=weights.joined([*parts]), weight_files=files, weights_are_variances=are_variances
        )

    def _read_fleet(self, fleet: Fleet) -> Fleet:
        section, kind = self.sections[fleet.name], fleet.kind
        if kind in kinds.BY_AGE:
            fleet = replace(fleet, plus_group=section.flag("plus_group", fleet.plus_group))
        if kind not in (kinds.CATCH_FLEET, kinds.SUM_OF_CATCHES, kinds.TAG_FLEET, *kinds.REPORTED):
            fleet = self._with_catchability(fleet, section)
        if kind not in (kinds.SUM_OF_CATCHES, kinds.TAG_FLEET, *kinds.REPORTED):
            sds = self._keys["sd"].read_for_every_age(section, "sd", fleet.covered)
            fleet = replace(fleet, sds=sds, tails=section.shares("heavy_tails", 1)[0])
        if kind in (kinds.CATCH_FLEET, *kinds.BY_AGE):
            fleet = self._with_errors_by_age(fleet, section)
        if kind in kinds.AT_AGE:
            fleet = self._with_extra_sds(fleet, section)
        if kind != kinds.TAG_FLEET:
            fleet = self._with_weights(fleet, section)
        if kind == kinds.COMPONENT:
            share_sds = self._keys["share_sd"].read_for_every_age(section, "share_sd", fleet.covered)
            fleet = replace(fleet, share_sds=share_sds)
        return fleet if kind == kinds.CATCH_FLEET or section.flag("use", True) else fleet.unused()

    def read(self, ages: np.ndarray, plus_group: bool) -> list[Fleet]:
        self._ages = ages
        #: By the kind of parameter, since a label such as "2-6 as adults" holds across fleets.
        self._keys: dict[str, Keys] = defaultdict(partial(Keys, ages))
        fleets = defaults.bare_fleets(self._stock, self.kinds, ages)
        fleets = [self._with_fishing(x) if x.kind == kinds.CATCH_FLEET else x for x in fleets]
        done: list[Fleet] = []
        for fleet in defaults.with_summed_ages(fleets):
            if fleet.kind in (kinds.CATCH_FLEET, kinds.SUM_OF_CATCHES):
                fleet = defaults.with_plus_group_of_catches(fleet, plus_group)
            done.append(self._read_fleet(fleet))
        return done
