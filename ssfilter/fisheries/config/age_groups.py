"""Reading groups of ages in the TOML form, such as ["1", "2-6"], as SAM's keys."""

import re
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from ssfilter.fisheries.config import defaults
from ssfilter.fisheries.config.settings import NO_KEY
from ssfilter.fisheries.data.by_age import Span, listed
from ssfilter.io.toml import Section

# "2", "2-6" or "2+".
_RANGE = re.compile(r"(?P<first>\d{1,4})(?: *[-:\N{EN DASH}] *(?P<last>\d{1,4})|(?P<plus>\+))?", re.ASCII)


def closed_range(text: str) -> Span | None:
    """The ends of "2" or "2-6". None for anything else."""
    found = _RANGE.fullmatch(text)
    if not found or found["plus"]:
        return None
    return int(found["first"]), int(found["last"] or found["first"])


def span_setting(section: Section, name: str) -> Span | None:
    """A setting such as "2-6" or [2, 6]. None if it is absent."""
    value = section.take(name)
    if value is None:
        return None
    ends = closed_range("-".join(map(str, value)) if isinstance(value, list | tuple) else str(value).strip())
    if ends is None:
        raise section.refuse(name, f'must be a range such as "2-6", and is {value!r}')
    return ends


class Keys:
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
            return defaults.covered_pairs(allowed) if pairs else allowed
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

    def read_by_year(self, section: Section, allowed: np.ndarray, verb: str) -> dict[int, np.ndarray]:
        """The keys in a table whose names are years or ranges of them. `verb` is what it does to a year."""
        by_year: dict[int, np.ndarray] = {}
        for name in section.values:
            ends = closed_range(name.strip())
            if ends is None or ends[1] < ends[0]:
                raise section.refuse(name, "must be a year, or a range of years such as 1993-2005")
            for year in range(ends[0], ends[1] + 1):
                if year in by_year:
                    raise section.refuse(name, f"{verb} {year} a second time")
                by_year[year] = self.read(section, name, allowed)
        return by_year
