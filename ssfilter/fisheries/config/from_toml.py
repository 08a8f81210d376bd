"""Settings from the TOML form, in which groups of ages stand for SAM's keys."""

import re
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from ssfilter.data.times import plain
from ssfilter.errors import choices
from ssfilter.fisheries.config import settings as base
from ssfilter.fisheries.config.settings import Settings
from ssfilter.fisheries.data.by_age import listed
from ssfilter.fisheries.data.stock import Stock, Survey, fleet_tables
from ssfilter.io.toml import Section

#: The version of the TOML form.
FORMAT = 1
_RANGE = re.compile(r"(\d{1,4})(?: *[-:\N{EN DASH}] *(\d{1,4})|(\+))?", re.ASCII)


def _span(section: Section, name: str) -> tuple[int, int] | None:
    if (value := section.take(name)) is None:
        return None
    text = "-".join(map(str, value)) if isinstance(value, list | tuple) else str(value).strip()
    if not (found := _RANGE.fullmatch(text)) or found[3]:
        raise section.refuse(name, f'must be a range such as "2-6", and is {value!r}')
    return int(found[1]), int(found[2] or found[1])


class _Keys:
    """Hands out the keys of one kind of parameter. Groups with the same name get the same one."""

    def __init__(self, ages: np.ndarray) -> None:
        self.ages, self._known = ages, dict[Hashable, int]()

    def _key(self, name: Hashable | None) -> int:
        return self._known.setdefault(object() if name is None else name, len(self._known))

    def _group(self, text: str, has: np.ndarray, pairs: bool, refuse: base.Refuse) -> np.ndarray:
        """Whether each age is in it, or each pair of neighbouring ages."""
        own, chosen = self.ages[has], np.zeros(self.ages.size - pairs, dtype=bool)
        if text.lower() == "all":
            return base.neighbours(has[None])[0] if pairs else has
        for part in text.split(","):
            if not (found := _RANGE.fullmatch(part.strip())):
                raise refuse(f'takes groups of ages such as "2", "3-6" or "3-6 as old", and has {text!r}')
            low, high = int(found[1]), int(own.max(initial=0) if found[3] else found[2] or found[1])
            if low not in own or high not in own or low > high:
                raise refuse(f"has {part.strip()}, and the ages here are {listed(own) or 'none'}")
            if pairs and low == high:
                raise refuse(f'takes ranges within which neighbours are correlated, such as "1-3", not {low}')
            inside = (self.ages >= low) & (self.ages <= high)
            chosen |= inside[:-1] & inside[1:] if pairs else inside & has
        return chosen

    def read(
        self,
        section: Section,
        name: str,
        has: np.ndarray,
        default: np.ndarray | None = None,
        pairs: bool = False,
    ) -> np.ndarray:
        """`has` marks the ages that it may name. `default` holds keys that count within this one setting."""
        keys, refuse = np.full(has.size - pairs, -1), partial(section.refuse, name)
        if (groups := section.take(name)) is None:
            for own in () if default is None else np.unique(default[has]):
                keys[has & (default == own)] = self._key(None)
            return keys
        for group in groups if isinstance(groups, list | tuple) else [groups]:
            text, _, label = (part.strip() for part in str(group).partition(" as "))
            chosen = self._group(text, has, pairs, refuse)
            if (twice := chosen & (keys >= 0)).any():
                raise refuse(f"has age {self.ages[twice.argmax()]} in two groups")
            keys[chosen] = self._key(label or None)
        return keys

    def for_all(self, section: Section, name: str, has: np.ndarray, default: Any = 0) -> np.ndarray:
        keys = self.read(section, name, has, np.broadcast_to(default, has.shape))
        if (lacking := has & (keys < 0)).any():
            raise section.refuse(name, f"leaves out age(s) {listed(self.ages[lacking])}")
        return keys


def _survey_sections(stock: Stock, surveys: Section) -> list[Section]:
    names, written = [survey.name for survey in stock.surveys], dict[str, str]()
    for name in surveys.values:
        alike = [own for own in names if plain(own) == plain(" ".join(name.split()))]
        if not alike or written.setdefault(name if name in alike else alike[0], name) != name:
            cause = "is set twice" if alike else f"is not one of the stock's. {choices(name, names)[:-1]}"
            raise surveys.refuse(name, cause)
    return [surveys.section(written.get(name, name)) for name in names]


def _kind(survey: Survey, section: Section) -> str:
    options = base.OF_BIOMASS if survey.is_biomass else base.BY_AGE
    kind = section.choice("kind", options, options[0])
    if kind == base.EFFORT and (survey.effort is None or not (survey.effort > 0).any()):
        raise section.refuse("kind", 'cannot be "effort": the fleet has no effort data')
    return kind


def _catch_scales(section: Section, ages: np.ndarray, has: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    keys, rows = _Keys(ages), dict[int, np.ndarray]()
    for name in section.values:
        if not (found := _RANGE.fullmatch(name.strip())) or found[3] or int(found[2] or 9999) < int(found[1]):
            raise section.refuse(name, "must be a year, or a range of years such as 1993-2005")
        for year in range(int(found[1]), int(found[2] or found[1]) + 1):
            if year in rows:
                raise section.refuse(name, f"scales {year} a second time")
            rows[year] = keys.read(section, name, has)
    return np.array(list(rows), dtype=int), np.array(list(rows.values()), dtype=int).reshape(-1, ages.size)


def _fleet_keys(sections: list[Section], kinds: list[str], covered: np.ndarray, ages: np.ndarray) -> Any:
    """Each fleet's catchabilities, powers, standard deviations and correlations."""
    catchabilities, powers, sds, correlations = (_Keys(ages) for _ in range(4))
    nothing, rows = np.full(ages.size, -1), []
    for section, kind, has, default in zip(
        sections, kinds, covered, base.last_two_shared(covered), strict=True
    ):
        if kind == base.EFFORT:  # a catchability of 1 would mean nothing there
            catchability = catchabilities.for_all(section, "catchability", has, default)
        else:
            catchability = catchabilities.read(section, "catchability", has, default) if kind else nothing
        power = powers.read(section, "power", has) if kind == base.SURVEY else nothing
        links = nothing[1:]
        if kind not in base.OF_BIOMASS:
            links = correlations.read(section, "correlation", has, pairs=True)
        rows.append((catchability, power, sds.for_all(section, "sd", has), links))
    return map(np.array, zip(*rows, strict=True))


def from_toml(stock: Stock, top: Section) -> Settings:
    top.check_format(FORMAT)
    first, last = _span(top, "ages") or base.default_ages(stock)
    ages = base.checked_ages(stock, first, last, partial(top.refuse, "ages"))
    numbers, fishing, catch = map(top.section, ("numbers", "fishing", "catch"))
    surveys = _survey_sections(stock, top.section("surveys"))
    kinds = ["", *map(_kind, stock.surveys, surveys)]
    covered, every_age = base.coverage(stock, ages), np.ones(ages.size, dtype=bool)
    is_fished = every_age if "states" in fishing.values else covered[0]
    f_states = _Keys(ages).read(fishing, "states", is_fished, base.last_two_shared(covered[:1])[0])
    if not (fished := f_states >= 0).any():
        raise fishing.refuse("states", "leaves no age with fishing")
    covered[0] &= fished
    catchabilities, powers, sds, links = _fleet_keys([catch, *surveys], kinds, covered, ages)
    for fleet, section in enumerate(surveys, 1):
        if not section.flag("use", True):
            covered[fleet] = False
            catchabilities[fleet] = powers[fleet] = sds[fleet] = links[fleet] = -1
    plus_groups = [
        kind not in base.OF_BIOMASS and section.flag("plus_group", default)
        for section, kind, default in zip(
            [numbers, *surveys], kinds, base.default_plus_groups(stock, ages), strict=True
        )
    ]
    given = _span(top, "fbar_ages")
    fbar_ages, warnings = base.fbar_ages(stock, ages, fished, given, partial(top.refuse, "fbar_ages"))
    scaled_years, catch_scales = _catch_scales(catch.section("scaling"), ages, covered[0])
    settings = Settings(
        ages=ages,
        fleets=list(fleet_tables(stock)),
        kinds=kinds,
        covered=covered,
        plus_groups=np.array(plus_groups),
        recruitment=numbers.choice("recruitment", base.RECRUITMENT, base.RANDOM_WALK),
        f_states=f_states,
        f_correlation=fishing.choice("correlation", base.F_CORRELATION, base.DECAYING),
        f_sds=_Keys(ages).for_all(fishing, "sd", fished),
        number_sds=_Keys(ages).for_all(numbers, "sd", every_age, ages > first),
        catchabilities=catchabilities,
        powers=powers,
        observation_sds=sds,
        error_correlations=links,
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
