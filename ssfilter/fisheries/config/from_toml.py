"""Settings from the TOML form, in which groups of ages, such as ["1", "2-6"], stand for SAM's keys."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from ssfilter.fisheries.config import defaults
from ssfilter.fisheries.config import settings as options
from ssfilter.fisheries.config.age_groups import Keys, span_setting
from ssfilter.fisheries.config.settings import NO_KEY, BiologyProcess, Fleet, Settings
from ssfilter.fisheries.config.toml_fleets import TomlFleets
from ssfilter.fisheries.data.stock import Stock
from ssfilter.io.toml import Section

#: The version of the TOML form.
FORMAT = 1
DIFFUSE, ESTIMATED = "diffuse", "estimated"


def _recruit_breaks(numbers: Section, recruitment: str) -> tuple[int, ...]:
    given = numbers.take("recruit_breaks", [])
    breaks = list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(year, int | np.integer) for year in breaks) or breaks != sorted(set(breaks)):
        raise numbers.refuse("recruit_breaks", f"must be a list of years in rising order, and is {given!r}")
    if breaks and recruitment != options.CONSTANT:
        raise numbers.refuse("recruit_breaks", f'needs recruitment = "{options.CONSTANT}"')
    return tuple(map(int, breaks))


def _processes(
    biology: Section, fleet_sections: dict[str, Section], catch_fleets: list[Fleet], ages: np.ndarray
) -> Iterator[BiologyProcess]:
    every_age = np.ones(ages.size, dtype=bool)
    for kind in options.BIOLOGY:
        levels, sds = Keys(ages), Keys(ages)
        for owner in [fleet.owner for fleet in catch_fleets] if kind == "catch_weight" else [None]:
            section = (fleet_sections[owner] if owner else biology).section(kind)
            process = BiologyProcess(
                kind,
                owner,
                levels=levels.read_for_every_age(section, "levels", every_age, default=ages),
                sds=np.full(ages.size, NO_KEY)
                if kind == "maturity"
                else sds.read_for_every_age(section, "sd", every_age),
                links_oldest_age=section.flag("link_oldest_age", False),
            )
            if section.flag("process", bool(section.values)):
                yield process


def from_toml(stock: Stock, top: Section, folder: Path) -> Settings:
    """The settings in a file's top-level table, or in a dict. What it leaves out takes the default.

    The files that it names are in `folder`.
    """
    top.check_format(FORMAT)
    numbers, reader = top.section("numbers"), TomlFleets(stock, top, folder)
    components = [name for name, kind in reader.kinds.items() if kind == options.COMPONENT]
    first, last = span_setting(top, "ages") or defaults.age_span(stock, components)
    ages = defaults.checked_ages(stock, first, last, partial(top.refuse, "ages"))
    plus_group = numbers.flag("plus_group", True)
    fleets = reader.read(ages, plus_group)
    catch_fleets = [fleet for fleet in fleets if fleet.fishing]
    fbar_span, refuse_fbar = span_setting(top, "fbar_ages"), partial(top.refuse, "fbar_ages")
    fbar_ages, warnings = defaults.fbar_ages(stock, ages, catch_fleets, fbar_span, refuse_fbar)
    scales = Keys(ages).read_by_year(reader.catch.section("scaling"), defaults.caught_ages(fleets), "scales")
    recruitment = numbers.choice("recruitment", options.RECRUITMENT, options.RANDOM_WALK)
    centre = partial(numbers.choice, options=options.CENTRES, default=options.MEDIAN)
    settings = Settings(
        ages=ages,
        fleets=fleets,
        plus_group=plus_group,
        recruitment=recruitment,
        number_sds=Keys(ages).read_for_every_age(numbers, "sd", ages >= first, default=ages > first),
        number_tails=np.array(numbers.shares("heavy_tails", ages.size)),
        f_tails=reader.fishing.shares("heavy_tails", 1)[0],
        scaled_years=np.array(list(scales), dtype=int),
        catch_scales=np.array(list(scales.values()), dtype=int).reshape(-1, ages.size),
        fbar_ages=fbar_ages,
        warnings=warnings + reader.warnings,
        years=span_setting(top, "years"),
        recruit_breaks=_recruit_breaks(numbers, recruitment),
        centres=(centre("expected_recruits"), centre("expected_survivors")),
        estimates_first_year=numbers.choice("first_year", (DIFFUSE, ESTIMATED), DIFFUSE) == ESTIMATED,
        processes=tuple(_processes(top.section("biology"), reader.sections, catch_fleets, ages)),
        priors=top.deferred_section("priors"),
    )
    top.finish()
    return settings
