"""From keys to parameters: a vector parameter has one element for each distinct key, in their order."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ssfilter.fisheries.config.settings import Fleet, Settings


def renumbered(keys: np.ndarray) -> np.ndarray:
    """The same keys as 0, 1, 2 and so on, in their order."""
    return np.where(keys < 0, -1, np.searchsorted(np.unique(keys[keys >= 0]), keys))


def labels(keys: np.ndarray, label: Callable[..., object]) -> list[object]:
    """For each key, a label made from the first position that has it."""
    return [label(*np.argwhere(keys == key)[0]) for key in np.unique(keys[keys >= 0])]


def by_key(values: Any, keys: np.ndarray, absent: float) -> Any:
    """The value of each key, from one value for each distinct key. A key of -1 gets `absent`."""
    return np.hstack([values, absent])[renumbered(keys)]


class FleetKeys:
    """The keys of one of a `Fleet`'s attributes, which fleets may share, and the parameter of this `name`."""

    def __init__(self, settings: Settings, attribute: str, name: str) -> None:
        self._fleets, self._ages, self._name = settings.fleets, settings.ages, name
        self._rows = {fleet.name: row for row, fleet in enumerate(settings.fleets)}
        self._keys = renumbered(np.array([getattr(fleet, attribute) for fleet in settings.fleets]))

    def labels(self, of_pairs: bool = False) -> Sequence[object]:
        def label(row: int, at: int) -> str:
            return self._fleets[row].label(self._ages[at]) + (f"-{self._ages[at + 1]}" if of_pairs else "")

        return labels(self._keys, label)

    def positions(self, fleet: Fleet) -> np.ndarray:
        """By age, the element of the parameter that the fleet has; or -1."""
        return self._keys[self._rows[fleet.name]]

    def values(self, model: Any, fleet: Fleet, absent: float) -> Any:
        """The fleet's values by age. An age without a key gets `absent`."""
        positions = self.positions(fleet)
        if (positions < 0).all():
            return np.full(positions.size, absent)
        return np.hstack([getattr(model, self._name), absent])[positions]
