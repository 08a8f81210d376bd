"""Settings as a commented TOML file, for a user to edit."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from ssfilter.fisheries.config import settings as options
from ssfilter.fisheries.config.from_toml import DIFFUSE, ESTIMATED, FORMAT
from ssfilter.fisheries.config.settings import NO_KEY, Fleet, Settings
from ssfilter.fisheries.config.toml_fleets import UNSTRUCTURED
from ssfilter.fisheries.data.by_age import consecutive_runs, listed
from ssfilter.io.priors import prior_texts

_HEAD = """\
# The structure of a stock model for ssfilter. A setting that is left out takes its default.
#
# Ages come in groups, and the ages of one group share a parameter: ["1", "2-6"] makes two.
# A group may be "all", or have gaps, as "1,5-6" has. To share a parameter between fleets or
# years, give their groups one name: "2-6 as adults".
"""
_FISHING = """\
# A catch fleet's fishing mortality.
#   states         Each group has one F, a random walk on the log scale. An age left out is not fished.
#   correlation    Between the groups' steps: "independent"; "equal"; "ar1", which falls with their distance;
#                  or "parallel", which is 0.99. With "separable", the mean log F and each group's difference
#                  from it are AR(1) processes, and there is no sd to set."""
_ERRORS = """\
# The errors in a fleet's log observations.
#   correlation    Ranges within which neighbouring ages have one correlation, such as ["1-3", "3-6"];
#                  or "unstructured".
#   variance_power Groups whose variance follows an estimated power of the prediction.
#   proportions    true for errors in the proportions at age and in the total.
#   cvs, weights   A file with a CV or a weight for each year and age, such as cvs = "q1_cv.dat".
#   weights_are_variances
#                  true if each weight is the variance itself. If false, it divides the variance.
#   extra_sd       A factor to estimate on the sd of single observations, as in extra_sd.1980 = ["1-2"]."""
_SURVEYS = """\
# The fleets of the survey file, by name. Their errors are set as the catch's are.
#   kind           By age: "survey"; "effort", a fishery whose F is its effort times its catchability, and
#                  whose catch is not in the catch file; or "component", a spawning component, whose columns
#                  are periods. Without ages, what it measures: "ssb", "total-biomass", "exploitable-biomass",
#                  "total-numbers", "fbar" or "catch"; or without a catchability, "reported-catch" or
#                  "reported-landings".
#   use            false leaves the fleet out.
#   plus_group     Whether its oldest age stands for all older fish too.
#   power          Groups whose index is proportional to an estimated power of what it measures."""
_BIOLOGY = """\
# With process = true, a table is taken as observations of a field that is smooth over years and cohorts.
#   levels, sd        The field's long-run levels, and the table's errors. Maturity has no sd.
#   link_oldest_age   Whether the oldest age has a smoothness of its own."""

_PRIORS = """\
# Priors, by the names in a fit's table: f_sd = "half-normal(1)", or "f_sd[1]" = "lognormal(log(0.2), 0.5)".
# With any, a fit gives the posterior mode.
"""


def _value(value: object) -> str:
    # JSON's strings, flags and lists are TOML's, except that TOML also forbids the character DEL.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _one_of(choices: tuple[str, ...]) -> str:
    return f"{', '.join(map(_value, choices[:-1]))} or {_value(choices[-1])}"


def _table(name: str, values: Mapping[str, object]) -> str:
    return "\n".join([f"[{name}]", *(f"{key} = {_value(value)}" for key, value in values.items())]) + "\n"


def _groups(
    ages: np.ndarray, keys: np.ndarray, rows: Sequence[np.ndarray] = (), form: str = "ages"
) -> list[str]:
    """A row of keys as groups of ages. A key that several of the `rows` have gets a label.

    With the `form` "pairs" the keys are of pairs of neighbouring ages, and with "all" there is only one.
    """
    groups = []
    for key in np.unique(keys[keys >= 0]):
        members = ages[: keys.size][keys == key]
        pairs = ",".join(f"{run[0]}-{run[-1] + 1}" for run in consecutive_runs(members))
        group = {"ages": listed(members), "pairs": pairs, "all": "all"}[form]
        groups.append(f"{group} as shared{key + 1}" if sum(key in row for row in rows) > 1 else group)
    return groups


def _shares(values: np.ndarray) -> object:
    """A list, or one number if they are all the same."""
    return values.tolist() if np.ptp(values) else values.tolist()[0]


class _Writer:
    def __init__(self, settings: Settings, folder: Path | None) -> None:
        self.settings, self.ages, self.folder = settings, settings.ages, folder

    def _fleet_groups(self, fleet: Fleet, name: str) -> list[str]:
        form = "pairs" if name == "correlations" else "ages" if fleet.kind in options.AT_AGE else "all"
        return _groups(
            self.ages, getattr(fleet, name), [getattr(x, name) for x in self.settings.fleets], form
        )

    def _extra_sds(self, fleet: Fleet) -> dict[int, np.ndarray]:
        years = sorted({year for year, _ in fleet.extra_sds})
        return {
            year: np.array([fleet.extra_sds.get((year, age), NO_KEY) for age in self.ages]) for year in years
        }

    def _fleet_values(self, fleet: Fleet) -> Iterator[tuple[str, object]]:
        kind, is_catch = fleet.kind, fleet.kind == options.CATCH_FLEET
        has_errors = kind not in (options.SUM_OF_CATCHES, options.TAG_FLEET, *options.REPORTED)
        if kind in (*options.BY_AGE, *options.WITHOUT_AGES, options.COMPONENT):
            yield "kind", kind
        if not is_catch:
            yield "use", fleet.is_used
        if not (fleet.is_used or is_catch) or kind == options.TAG_FLEET:
            return
        if kind in options.BY_AGE:
            yield "plus_group", fleet.plus_group
        if has_errors and not is_catch:
            yield "catchability", self._fleet_groups(fleet, "catchabilities")
            if kind != options.EFFORT:
                yield "power", self._fleet_groups(fleet, "powers")
        if has_errors:
            yield "sd", self._fleet_groups(fleet, "sds")
        if (fleet.share_sds >= 0).any():
            yield "share_sd", self._fleet_groups(fleet, "share_sds")
        if has_errors and kind in options.AT_AGE:
            yield (
                "correlation",
                UNSTRUCTURED if fleet.is_unstructured else self._fleet_groups(fleet, "correlations"),
            )
            yield "heavy_tails", fleet.tails
            yield "variance_power", self._fleet_groups(fleet, "variance_powers")
            yield "proportions", fleet.as_proportions
        for name, file in fleet.weight_files.items() if self.folder else ():
            yield f"{name}s", Path(os.path.relpath(file, self.folder)).as_posix()
        yield "weights_are_variances", fleet.weights_are_variances
        rows = [keys for other in self.settings.fleets for keys in self._extra_sds(other).values()]
        for year, keys in self._extra_sds(fleet).items():
            yield f"extra_sd.{year}", _groups(self.ages, keys, rows)

    def _fleet(self, name: str, fleet: Fleet) -> str:
        return _table(name, dict(self._fleet_values(fleet)))

    def _fishing(self, fleet: Fleet) -> dict[str, object]:
        fishing, rows = fleet.fishing, [x.fishing.sds for x in self.settings.fleets if x.fishing]
        assert fishing is not None
        values: dict[str, object] = {
            "states": _groups(self.ages, fishing.states),
            "correlation": fishing.correlation,
        }
        if fishing.correlation != options.SEPARABLE:
            values["sd"] = _groups(self.ages, fishing.sds, rows)
        return values

    def _process(self, name: str, kind: str, owner: str | None) -> str:
        process, alike = (
            self.settings.process_of(kind, owner),
            [x for x in self.settings.processes if x.kind == kind],
        )
        values: dict[str, object] = {"process": process is not None}
        if process:
            values["levels"] = _groups(self.ages, process.levels, [x.levels for x in alike])
            if kind != "maturity":
                values["sd"] = _groups(self.ages, process.sds, [x.sds for x in alike])
            values["link_oldest_age"] = process.links_oldest_age
        return _table(name, values)

    def _numbers(self) -> str:
        settings = self.settings
        years = 'years = "{}-{}"'.format(*settings.years) if settings.years else '# years = "1990-2020"'
        return f"""{_HEAD}
format = {FORMAT}
ages = "{listed(self.ages)}"
# By default, from the first with any observation to the last that a survey lists.
{years}
# fbar is the mean F over these ages.
fbar_ages = "{listed(self.ages[settings.fbar_ages])}"

[numbers]
# {_one_of(options.RECRUITMENT)}.
recruitment = {_value(settings.recruitment)}
# With "constant", the years after which a new level begins.
recruit_breaks = {_value(settings.recruit_breaks)}
# Whether the oldest age holds all older fish too.
plus_group = {_value(settings.plus_group)}
# The noise in log numbers. The first age's is that of recruitment.
sd = {_value(_groups(self.ages, settings.number_sds))}
# The share of Student's t in the noise, from 0 to 1: one number, or one for each age.
heavy_tails = {_value(_shares(settings.number_tails))}
# What the equations give of the numbers' log-normal distribution: {_one_of(options.CENTRES)}.
expected_recruits = {_value(settings.centres[0])}
expected_survivors = {_value(settings.centres[1])}
# The first year's numbers and F: {_one_of((DIFFUSE, ESTIMATED))}, with one step's noise around their means.
first_year = {_value(ESTIMATED if settings.estimates_first_year else DIFFUSE)}
"""

    def _catches(self) -> Iterator[str]:
        settings, (first, *_) = self.settings, self.settings.catch_fleets
        tails = {"heavy_tails": settings.f_tails}
        yield f"{_FISHING}\n{_table('fishing', tails if first.owner else self._fishing(first) | tails)}"
        yield _ERRORS if first.owner else f"{_ERRORS}\n{self._fleet('catch', first)}"
        for fleet in settings.catch_fleets if first.owner else ():
            name = f"fleets.{_value(fleet.name)}"
            yield self._fleet(name, fleet)
            yield _table(f"{name}.fishing", self._fishing(fleet))
            yield self._process(f"{name}.catch_weight", "catch_weight", fleet.name)
        rows = list(settings.catch_scales)
        scales = {
            str(year): _groups(self.ages, keys, rows)
            for year, keys in zip(settings.scaled_years, rows, strict=True)
        }
        yield (
            '# Years with a misreported catch, by a factor to estimate. 1993-1995 = ["all"] gives one each.\n'
            + _table("catch.scaling", scales)
        )

    def blocks(self) -> Iterator[str]:
        settings = self.settings
        yield self._numbers()
        yield from self._catches()
        own_tables = (options.SUM_OF_CATCHES, options.TAG_FLEET)
        yield from (self._fleet(fleet.name, fleet) for fleet in settings.fleets if fleet.kind in own_tables)
        yield _BIOLOGY
        for kind in options.BIOLOGY:
            if kind != "catch_weight" or not settings.catch_fleets[0].owner:
                yield self._process(f"biology.{kind}", kind, None)
        surveys = [fleet for fleet in settings.fleets if fleet.kind not in (options.CATCH_FLEET, *own_tables)]
        if surveys:
            yield _SURVEYS
        yield from (self._fleet(f"surveys.{_value(fleet.name)}", fleet) for fleet in surveys)
        priors = prior_texts(settings.priors) if settings.priors else {}
        yield _PRIORS + _table("priors", {_value(name): x for name, x in priors.items()})


def to_toml(settings: Settings, folder: Path | None) -> str:
    """The text of a file in this folder. Without one, the files of weights are not named."""
    return "\n".join(_Writer(settings, folder).blocks())
