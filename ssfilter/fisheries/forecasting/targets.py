"""How hard a forecast fishes in a year, and the forms in which users write that."""

import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ssfilter.fisheries.dynamics import HIGHEST_F
from ssfilter.io.toml import Section

#: The most years that a scenario may last.
MOST_YEARS = 100


class _Kind(NamedTuple):
    #: How the name of its scenario begins.
    name: str
    greatest: float = 1e300


#: An fbar; a multiple of the last fitted F; a weight caught, or landed; and the SSB of the year after.
KINDS = {
    "f": _Kind("F =", HIGHEST_F),
    "multiple": _Kind("F x", 100.0),
    "catch": _Kind("catch ="),
    "landings": _Kind("landings ="),
    "next_ssb": _Kind("next SSB ="),
}
#: Those that each future can meet by itself.
KINDS_FOR_EACH_FUTURE = ("f", "multiple", "catch")


class Target(NamedTuple):
    #: One of `KINDS`.
    kind: str
    value: float

    def __str__(self) -> str:
        return f"{KINDS[self.kind].name} {self.value:.10g}"


#: A target for each year in turn.
Scenario = tuple[Target, ...]


def scenario_name(scenario: Scenario) -> str:
    """As in "F = 0.8, 0.6". All its targets must be of one kind."""
    return ", ".join([str(scenario[0]), *(f"{target.value:.10g}" for target in scenario[1:])])


def is_list(value: Any) -> bool:
    return np.iterable(value) and not isinstance(value, str | bytes | Mapping)


def read_values(section: Section, name: str, kind: str, given: Any) -> Scenario:
    """From one value of a kind of target, or a list by year. `name` is the setting that errors blame."""
    values, greatest = list(given) if is_list(given) else [given], KINDS[kind].greatest
    prefix = "" if name == kind else f"has a wrong target: {kind} "
    if not 1 <= len(values) <= MOST_YEARS:
        raise section.refuse(name, f"{prefix}must list from 1 to {MOST_YEARS} years, and lists {len(values)}")
    for value in values:
        if isinstance(value, bool) or not (isinstance(value, numbers.Real) and 0 <= float(value) <= greatest):
            rule = f"from 0 to {greatest:g}" if kind in ("f", "multiple") else "0 or more"
            raise section.refuse(name, f"{prefix}must be a number, {rule}, and is {value!r}")
    return tuple(Target(kind, float(value)) for value in values)


def read_scenario(section: Section, name: str, given: Any, kinds: Collection[str]) -> Scenario:
    """From {"f": 0.3} or {"f": [0.4, 0.3]}, or from a list of such, which follow one another."""
    steps: Sequence[Any] = list(given) if is_list(given) else [given]
    if not (steps and all(isinstance(x, Mapping) and len(x) == 1 and set(x) <= set(kinds) for x in steps)):
        raise section.refuse(
            name,
            f"must be one of the targets {', '.join(kinds)} with its value, as in {{ catch = 5000 }}, or a "
            f"list of such by year, and is {given!r}",
        )
    return tuple(x for step in steps for item in step.items() for x in read_values(section, name, *item))
