"""Settings from the TOML form, in which groups of ages, such as ["1", "2-6"], stand for SAM's keys."""

import re
from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ssfilter.data.names import plain
from ssfilter.errors import choices
from ssfilter.fisheries.config import defaults
from ssfilter.fisheries.config.settings import (
    BY_AGE,
    CATCH_FLEET,
    DECAYING,
    EFFORT,
    F_CORRELATION,
    NO_KEY,
    OF_BIOMASS,
    RANDOM_WALK,
    RECRUITMENT,
    SURVEY,
    Settings,
)
from ssfilter.fisheries.data.by_age import Span, listed
from ssfilter.fisheries.data.stock import Stock, Survey, fleet_tables
from ssfilter.io.toml import Section

#: The version of the TOML form.
FORMAT = 1
# "2", "2-6" or "2+".
_RANGE = re.compile(r"(?P<first>\d{1,4})(?: *[-:\N{EN DASH}] *(?P<last>\d{1,4})|(?P<plus>\+))?", re.ASCII)


def _closed_range(text: str) -> Span | None:
    """The ends of "2" or "2-6". None for anything else."""
    found = _RANGE.fullmatch(text)
    if not found or found["plus"]:
        return None
    return int(found["first"]), int(found["last"] or found["first"])


def _span(section: Section, name: str) -> Span | None:
    """A setting such as "2-6" or [2, 6]. None if it is absent."""
    value = section.take(name)
    if value is None:
        return None
    ends = _closed_range("-".join(map(str, value)) if isinstance(value, list | tuple) else str(value).strip())
    if ends is None:
        raise section.refuse(name, f'must be a range such as "2-6", and is {value!r}')
    return ends


class _Keys:
    """Numbers the groups of one kind of parameter. Those with one label, as in "2-6 as old", share a key.

    In its methods, `allowed` says of each of the model's ages whether the setting may name it. With `pairs`,
    a group is of pairs of neighbouring ages, and so the result is shorter by one.
    """

    def __init__(self, ages: np.ndarray) -> None:
        self._ages = ages
        self._by_label: dict[Hashable, int] = {}

    def _key(self, label: str = "") -> int:
        """The key of this label, or without one a new key."""
        return self._by_label.setdefault(label or object(), len(self._by_label))

    def _members(self, group: str, allowed: np.ndarray, pairs: bool, refuse: defaults.Refuse) -> np.ndarray:
        """Whether each age, or pair, is in a group such as "all" or "1,3-5"."""
        if group.lower() == "all":
            return defaults.covered_pairs(allowed[None])[0] if pairs else allowed
        ages = self._ages[allowed]
        members = np.zeros(self._ages.size - 1 if pairs else self._ages.size, dtype=bool)
        for part in group.split(","):
            found = _RANGE.fullmatch(part.strip())
            if not found:
                raise refuse(f'takes groups of ages such as "2", "3-6" or "3-6 as old", and has {group!r}')
            low = int(found["first"])
            high = int(ages.max(initial=0)) if found["plus"] else int(found["last"] or low)
            if low not in ages or high not in ages or low > high:
                raise refuse(f"has {part.strip()}, and the ages here are {listed(ages) or 'none'}")
            if pairs and low == high:
                raise refuse(f'takes ranges within which neighbours are correlated, such as "1-3", not {low}')
            inside = (self._ages >= low) & (self._ages <= high)
            members |= inside[:-1] & inside[1:] if pairs else inside & allowed
        return members

    def read(
        self,
        section: Section,
        name: str,
        allowed: np.ndarray,
        default: np.ndarray | None = None,
        pairs: bool = False,
    ) -> np.ndarray:
        """The keys that a setting gives. If it is absent, ages with equal values in `default` are a group."""
        keys = np.full(allowed.size - 1 if pairs else allowed.size, NO_KEY)
        groups = section.take(name)
        if groups is None:
            if default is not None:
                for value in np.unique(default[allowed]):
                    keys[allowed & (default == value)] = self._key()
            return keys
        refuse = partial(section.refuse, name)
        for group in groups if isinstance(groups, list | tuple) else [groups]:
            text, _, label = str(group).partition(" as ")
            members = self._members(text.strip(), allowed, pairs, refuse)
            is_repeated = members & (keys >= 0)
            if is_repeated.any():
                raise refuse(f"has age {self._ages[is_repeated.argmax()]} in two groups")
            keys[members] = self._key(label.strip())
        return keys

    def read_for_every_age(
        self, section: Section, name: str, allowed: np.ndarray, default: Any = 0
    ) -> np.ndarray:
        """As `read`, but each allowed age must be in a group. By default they are all in one."""
        keys = self.read(section, name, allowed, np.broadcast_to(default, allowed.shape))
        is_left_out = allowed & (keys < 0)
        if is_left_out.any():
            raise section.refuse(name, f"leaves out age(s) {listed(self._ages[is_left_out])}")
        return keys


def _survey_sections(stock: Stock, surveys: Section) -> list[Section]:
    """The section of each of the stock's surveys. Its name may differ in letter case or spacing."""
    names = [survey.name for survey in stock.surveys]
    written_as: dict[str, str] = {}
    for written in surveys.values:
        alike = [name for name in names if plain(name) == plain(" ".join(written.split()))]
        if not alike:
            known = choices(written, names).removesuffix(".")
            raise surveys.refuse(written, f"is not one of the stock's. {known}")
        name = written if written in alike else alike[0]
        if name in written_as:
            raise surveys.refuse(written, "is set twice")
        written_as[name] = written
    return [surveys.section(written_as.get(name, name)) for name in names]


def _survey_kind(survey: Survey, section: Section) -> str:
    kinds = OF_BIOMASS if survey.is_biomass else BY_AGE
    kind = section.choice("kind", kinds, kinds[0])
    if kind == EFFORT and (survey.effort is None or not (survey.effort > 0).any()):
        raise section.refuse("kind", 'cannot be "effort": the fleet has no effort data')
    return kind


def _catch_scales(section: Section, ages: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scaled years, and the keys by such year and age."""
    keys = _Keys(ages)
    by_year: dict[int, np.ndarray] = {}
    for name in section.values:
        ends = _closed_range(name.strip())
        if ends is None or ends[1] < ends[0]:
            raise section.refuse(name, "must be a year, or a range of years such as 1993-2005")
        for year in range(ends[0], ends[1] + 1):
            if year in by_year:
                raise section.refuse(name, f"scales {year} a second time")
            by_year[year] = keys.read(section, name, allowed)
    years = np.array(list(by_year), dtype=int)
    return years, np.array(list(by_year.values()), dtype=int).reshape(-1, ages.size)


class _FleetKeys(NamedTuple):
    """The fields of `Settings` that have a row of keys for each fleet."""

    catchabilities: np.ndarray
    powers: np.ndarray
    observation_sds: np.ndarray
    error_correlations: np.ndarray


def _fleet_keys(
    sections: list[Section], kinds: list[str], covered: np.ndarray, ages: np.ndarray
) -> _FleetKeys:
    none = np.full(covered.shape, NO_KEY)
    keys = _FleetKeys(none.copy(), none.copy(), none.copy(), none[:, 1:].copy())
    catchabilities, powers, sds, correlations = (_Keys(ages) for _ in range(4))
    default_catchabilities = defaults.last_two_shared(covered)
    for fleet, (section, kind) in enumerate(zip(sections, kinds, strict=True)):
        allowed, default = covered[fleet], default_catchabilities[fleet]
        if kind == EFFORT:  # an age without a catchability would get 1, which means nothing for its F
            keys.catchabilities[fleet] = catchabilities.read_for_every_age(
                section, "catchability", allowed, default
            )
        elif kind != CATCH_FLEET:
            keys.catchabilities[fleet] = catchabilities.read(section, "catchability", allowed, default)
        if kind == SURVEY:
            keys.powers[fleet] = powers.read(section, "power", allowed)
        if kind not in OF_BIOMASS:
            keys.error_correlations[fleet] = correlations.read(section, "correlation", allowed, pairs=True)
        keys.observation_sds[fleet] = sds.read_for_every_age(section, "sd", allowed)
    return keys


def from_toml(stock: Stock, top: Section) -> Settings:
    """The settings in a file's top-level table, or in a dict. What it leaves out takes the default."""
    top.check_format(FORMAT)
    first, last = _span(top, "ages") or defaults.age_span(stock)
    ages = defaults.checked_ages(stock, first, last, partial(top.refuse, "ages"))
    every_age = np.ones(ages.size, dtype=bool)
    numbers, fishing, catch = top.section("numbers"), top.section("fishing"), top.section("catch")
    surveys = _survey_sections(stock, top.section("surveys"))
    kinds = [CATCH_FLEET, *map(_survey_kind, stock.surveys, surveys)]
    covered = defaults.covered_ages(stock, ages)

    # A user may give an F to an age that the catch file lacks, but the default does not.
    may_be_fished = every_age if "states" in fishing.values else covered[0]
    f_states = _Keys(ages).read(fishing, "states", may_be_fished, defaults.last_two_shared(covered[:1])[0])
    fished = f_states >= 0
    if not fished.any():
        raise fishing.refuse("states", "leaves no age with fishing")
    covered[0] &= fished

    fleet_keys = _fleet_keys([catch, *surveys], kinds, covered, ages)
    for fleet, section in enumerate(surveys, 1):
        if not section.flag("use", True):
            covered[fleet] = False
            for keys in fleet_keys:
                keys[fleet] = NO_KEY
    plus_groups = [
        kind not in OF_BIOMASS and section.flag("plus_group", default)
        for section, kind, default in zip(
            [numbers, *surveys], kinds, defaults.plus_groups(stock, ages), strict=True
        )
    ]
    fbar_span = _span(top, "fbar_ages")
    fbar_ages, warnings = defaults.fbar_ages(stock, ages, fished, fbar_span, partial(top.refuse, "fbar_ages"))
    scaled_years, catch_scales = _catch_scales(catch.section("scaling"), ages, covered[0])
    settings = Settings(
        ages=ages,
        fleets=list(fleet_tables(stock)),
        kinds=kinds,
        covered=covered,
        plus_groups=np.array(plus_groups),
        recruitment=numbers.choice("recruitment", RECRUITMENT, RANDOM_WALK),
        f_states=f_states,
        f_correlation=fishing.choice("correlation", F_CORRELATION, DECAYING),
        f_sds=_Keys(ages).read_for_every_age(fishing, "sd", fished),
        number_sds=_Keys(ages).read_for_every_age(numbers, "sd", every_age, default=ages > first),
        **fleet_keys._asdict(),
        scaled_years=scaled_years,
        catch_scales=catch_scales,
        fbar_ages=fbar_ages,
        f_tails=fishing.shares("heavy_tails", 1)[0],
        number_tails=np.array(numbers.shares("heavy_tails", ages.size)),
        error_tails=np.array([section.shares("heavy_tails", 1)[0] for section in (catch, *surveys)]),
        warnings=warnings,
        years=_span(top, "years"),
    )
    top.finish()
    return settings
