"""Settings as a commented TOML file, for a user to edit."""

import json
from collections.abc import Iterator

import numpy as np

from ssfilter.fisheries.config.from_toml import FORMAT
from ssfilter.fisheries.config.settings import F_CORRELATION, OF_BIOMASS, RECRUITMENT, SURVEY, Settings
from ssfilter.fisheries.data.by_age import consecutive_runs, listed

_HEAD = """\
# The structure of a stock model for ssfilter. A setting that is left out takes its default.
#
# Ages come in groups, and the ages of one group share a parameter: ["1", "2-6"] makes two.
# A group may be "all", or have gaps, as "1,5-6" has. To share a parameter between fleets or
# years, give their groups one name: "2-6 as adults".
"""
_SURVEYS = """\
# The fleets of the survey file, by name.
#   kind           By age: "survey"; or "effort", a fishery whose F is its effort times its catchability,
#                  and whose catch is not in the catch file. For an index of biomass, what it measures:
#                  "ssb", "catch" or "total-biomass".
#   use            false leaves the fleet out.
#   plus_group     Whether its oldest age stands for all older fish too.
#   power          Groups whose index is proportional to an estimated power of their numbers.
#   sd, correlation and heavy_tails are as for the catch."""


def _quoted(text: str) -> str:
    # A JSON string is a TOML string, except that TOML also forbids the character DEL.
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _one_of(options: tuple[str, ...]) -> str:
    return f"{', '.join(map(_quoted, options[:-1]))} or {_quoted(options[-1])}"


def _groups(
    ages: np.ndarray, keys: np.ndarray, row: int = 0, pairs: bool = False, is_biomass: bool = False
) -> str:
    """One row of keys as a list of groups of ages. A key that another row has too gets a label.

    With `pairs`, the keys are of pairs of neighbouring ages.
    """
    keys = np.atleast_2d(keys)
    groups = []
    for key in np.unique(keys[row][keys[row] >= 0]):
        members = ages[: keys.shape[1]][keys[row] == key]
        if pairs:
            group = ",".join(f"{run[0]}-{run[-1] + 1}" for run in consecutive_runs(members))
        else:
            group = "all" if is_biomass else listed(members)
        if (keys == key).any(axis=1).sum() > 1:
            group += f" as shared{key + 1}"
        groups.append(_quoted(group))
    return f"[{', '.join(groups)}]"


def _shares(values: np.ndarray) -> str:
    """A list, or one number if they are all the same."""
    return str(values.tolist() if np.ptp(values) else values.tolist()[0])


def _survey_lines(settings: Settings, fleet: int) -> Iterator[str]:
    ages, kind = settings.ages, settings.kinds[fleet]
    is_biomass = kind in OF_BIOMASS
    yield f"[surveys.{_quoted(settings.fleets[fleet])}]\nkind = {_quoted(kind)}"
    if not settings.covered[fleet].any():
        yield "use = false"
        return
    yield "use = true"
    if not is_biomass:
        yield f"plus_group = {str(settings.plus_groups[fleet]).lower()}"
    yield f"catchability = {_groups(ages, settings.catchabilities, fleet, is_biomass=is_biomass)}"
    if kind == SURVEY:
        yield f"power = {_groups(ages, settings.powers, fleet)}"
    yield f"sd = {_groups(ages, settings.observation_sds, fleet, is_biomass=is_biomass)}"
    if not is_biomass:
        yield f"correlation = {_groups(ages, settings.error_correlations, fleet, pairs=True)}"
    yield f"heavy_tails = {settings.error_tails[fleet]}"


def to_toml(settings: Settings) -> str:
    ages = settings.ages
    scaling = (
        f"{year} = {_groups(ages, settings.catch_scales, row)}\n"
        for row, year in enumerate(settings.scaled_years)
    )
    surveys = ("\n".join(_survey_lines(settings, fleet)) + "\n" for fleet in range(1, len(settings.fleets)))
    years = 'years = "{}-{}"'.format(*settings.years) if settings.years else '# years = "1990-2020"'
    text = f"""{_HEAD}
format = {FORMAT}
ages = "{listed(ages)}"
# By default, from the first to the last with any observation.
{years}
# fbar is the mean F over these ages.
fbar_ages = "{listed(ages[settings.fbar_ages])}"

[numbers]
# {_one_of(RECRUITMENT)}.
recruitment = {_quoted(settings.recruitment)}
# Whether the oldest age holds all older fish too.
plus_group = {str(settings.plus_groups[0]).lower()}
# The noise in log numbers. The first age's is that of recruitment.
sd = {_groups(ages, settings.number_sds)}
# The share of Student's t in the noise, from 0 to 1: one number, or one for each age.
heavy_tails = {_shares(settings.number_tails)}

[fishing]
# Each group has one F, a random walk on the log scale. An age that is left out is not fished.
states = {_groups(ages, settings.f_states)}
# Between the groups' steps: {_one_of(F_CORRELATION)}, which falls with their distance.
correlation = {_quoted(settings.f_correlation)}
sd = {_groups(ages, settings.f_sds)}
heavy_tails = {settings.f_tails}

[catch]
# The error in log catches.
sd = {_groups(ages, settings.observation_sds)}
# Ranges within which neighbouring ages' errors have one correlation, such as ["1-3", "3-6"].
correlation = {_groups(ages, settings.error_correlations, pairs=True)}
heavy_tails = {settings.error_tails[0]}

[catch.scaling]
# Years whose catch was misreported, by a factor to estimate. 1993-1995 = ["all"] gives each its own.
{"".join(scaling)}"""
    if len(settings.fleets) == 1:
        return text
    return "\n".join([text, _SURVEYS + "\n", *surveys])
