"""The log fishing mortality of the catch fleets: random walks, or separable."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import ssfilter as sf
from ssfilter.fisheries.columns import columns, owned
from ssfilter.fisheries.config import settings as options
from ssfilter.fisheries.config.settings import Fishing, Settings
from ssfilter.fisheries.data.by_age import BIOMASS
from ssfilter.fisheries.parts.base import Process, Rough, noise
from ssfilter.fisheries.parts.keys import by_key, labels
from ssfilter.fisheries.parts.year import Year

_PARALLEL_CORRELATION = 0.99


class _Walk(NamedTuple):
    """One catch fleet's states."""

    name: str
    owner: str | None
    fishing: Fishing
    #: The youngest age of each state, and the states' positions in the block.
    ages: np.ndarray
    positions: slice

    @property
    def has_correlation(self) -> bool:
        return self.fishing.correlation in (options.EQUAL, options.DECAYING) and self.ages.size > 1

    def rough_columns(self) -> list[str]:
        return columns(owned("rough_log_f", self.owner), self.ages)


def _walks(settings: Settings) -> Iterator[_Walk]:
    start = 0
    for fleet in settings.catch_fleets:
        assert fleet.fishing is not None
        ages = settings.ages[fleet.fishing.first_ages]
        yield _Walk(fleet.name, fleet.owner, fleet.fishing, ages, slice(start, start + ages.size))
        start += ages.size


class RandomWalkF(Process):
    """Each fleet's steps are correlated across its ages, and independent of the other fleets'."""

    name = "fishing"

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._walks = list(_walks(settings))
        self._labels = [f"{x.owner},{age}" if x.owner else str(age) for x in self._walks for age in x.ages]
        self.state_names = columns("log_f", self._labels)
        self.noises = [(owned("f", walk.owner), age) for walk in self._walks for age in walk.ages]
        self.begins_at_guess = not settings.estimates_first_year
        #: The elements of the block to which the log of a factor on all F is added.
        self.scaled = np.arange(len(self._labels))
        #: By state.
        self.sd_keys = np.concatenate([walk.fishing.sds[walk.fishing.first_ages] for walk in self._walks])
        self._correlated = [walk for walk in self._walks if walk.has_correlation]

    def parameters(self) -> dict[str, Any]:
        declared: dict[str, Any] = {
            "f_sd": sf.Positive(0.3, labels=labels(self.sd_keys, self._labels.__getitem__))
        }
        declared["f_correlation"] = 0.0
        if self._correlated:
            # Below this, equal correlations make no correlation matrix.
            lowest = min(
                -1 / (walk.ages.size - 1) if walk.fishing.correlation == options.EQUAL else -1.0
                for walk in self._correlated
            )
            owners = [walk.owner for walk in self._correlated]
            declared["f_correlation"] = sf.Between(lowest, 1.0, 0.5, labels=owners if owners[0] else None)
        if self.settings.estimates_first_year:
            declared["first_f"] = sf.Positive(0.2, labels=self._labels)
        return declared

    def _rough_columns(self) -> list[str]:
        return [name for walk in self._walks for name in walk.rough_columns()]

    def starting_values(self, rough: Rough) -> dict[str, Any]:
        return {} if self.begins_at_guess else {"first_f": np.exp(rough[self._rough_columns()][0])}

    def by_fleet(self, block: Any) -> dict[str, Any]:
        """Each catch fleet's F by age, under its name."""
        return {
            walk.name: by_key(np.exp(block[walk.positions]), walk.fishing.states, 0.0) for walk in self._walks
        }

    def averaged(self, blocks: np.ndarray) -> np.ndarray:
        """The block whose F is the mean of the F of these, which are by year and element."""
        return np.log(np.exp(blocks).mean(axis=0))

    def _correlation(self, model: Any, walk: _Walk) -> Any:
        """Between the steps: the same for every pair, or falling as a power with distance."""
        form, positions = walk.fishing.correlation, np.arange(walk.ages.size)
        distance = abs(positions[:, None] - positions)
        correlation = _PARALLEL_CORRELATION if form == options.PARALLEL else 0.0
        if walk.has_correlation:
            correlation = np.hstack([model.f_correlation])[
                [x.name for x in self._correlated].index(walk.name)
            ]
        return correlation ** (distance if form == options.DECAYING else np.sign(distance))

    def _steps(self, model: Any, start: Any) -> list[Any]:
        sds, tails = by_key(model.f_sd, self.sd_keys, np.nan), self.settings.f_tails
        return [
            noise(start[x.positions], sds[x.positions], tails, self._correlation(model, x))
            for x in self._walks
        ]

    def guess(self, model: Any, row: Any) -> Any:
        return row[self._rough_columns()]

    def initial(self, model: Any, row: Any) -> list[Any]:
        return (
            super().initial(model, row) if self.begins_at_guess else self._steps(model, np.log(model.first_f))
        )

    def transition(self, last: Year) -> list[Any]:
        return self._steps(last.model, last.state[self.name])


class SeparableF(Process):
    """One fleet's log F is a level, its mean over the states, plus a selection that sums to 0. Each is AR(1).

    The block holds the selection of all states but the last, and then the level. Being flat in those gives
    the first year's log F the density 1 / (number of states), as in SAM.
    """

    name = "fishing"

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        (self._walk,) = _walks(settings)
        self._selected = list(self._walk.ages[:-1])
        self.state_names = [*columns("log_selection", self._selected), "log_f_level"]
        self.noises = [*(("selection", age) for age in self._selected), ("f", BIOMASS)]
        self.scaled = np.array([len(self._selected)])

    def parameters(self) -> dict[str, Any]:
        declared: dict[str, Any] = {
            "f_level_constant": sf.Real(0.0),
            "f_level_persistence": sf.Between(-1.0, 1.0, 0.8),
            "f_level_sd": sf.Positive(0.2),
        }
        if self._selected:
            declared["selection_constant"] = sf.Real(0.0, labels=self._selected)
            declared["selection_persistence"] = sf.Between(-1.0, 1.0, 0.8)
            declared["selection_sd"] = sf.Positive(0.2)
        return declared

    def starting_values(self, rough: Rough) -> dict[str, Any]:
        """Constants that put the long-run means at the rough ones."""
        *selection, level = (1 - 0.8) * self._block(rough[self._walk.rough_columns()].mean(axis=0))
        return {"f_level_constant": level} | ({"selection_constant": selection} if selection else {})

    @staticmethod
    def _block(log_f: Any) -> Any:
        return np.hstack([log_f[:-1] - log_f.mean(), log_f.mean()])

    @staticmethod
    def _log_f(block: Any) -> Any:
        return np.hstack([block[:-1], -sum(block[:-1])]) + block[-1]

    def by_fleet(self, block: Any) -> dict[str, Any]:
        return {self._walk.name: by_key(np.exp(self._log_f(block)), self._walk.fishing.states, 0.0)}

    def averaged(self, blocks: np.ndarray) -> np.ndarray:
        return self._block(np.log(np.exp([self._log_f(block) for block in blocks]).mean(axis=0)))

    def guess(self, model: Any, row: Any) -> Any:
        return self._block(row[self._walk.rough_columns()])

    def transition(self, last: Year) -> list[Any]:
        model, block = last.model, last.state[self.name]
        level = sf.Normal(model.f_level_constant + model.f_level_persistence * block[-1], model.f_level_sd)
        if not self._selected:
            return [level]
        selection = model.selection_constant + model.selection_persistence * block[:-1]
        return [sf.Normal(selection, model.selection_sd), level]
