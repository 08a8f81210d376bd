"""ADAPT's two kinds of population: traced back from exact catches, or forward from parameters."""

from typing import Any

import numpy as np

from ssfilter.fisheries.classical.cohort_analysis import analyse, oldest_rule, survivors_at
from ssfilter.fisheries.classical.data import CatchData, Span
from ssfilter.fisheries.dynamics import log_survivors
from ssfilter.model.traced import as_array

_FIRST_F = 0.4


class FromSurvivors:
    """Its parameters are the log numbers in the year after the catch. Its leaves are all of log N and F."""

    def __init__(self, data: CatchData, oldest_f_ages: Span | None) -> None:
        self.data, self.rule = data, oldest_rule(data, oldest_f_ages)
        self.names = [f"survivors[{age}]" for age in data.ages[: data.oldest + 1]]
        survivors = survivors_at(data, _FIRST_F)[:-1]
        self.start = np.log(
            np.append(analyse(data, survivors, self.rule, False).numbers[:-1, 0].mean(), survivors)
        )
        self.is_numbers = np.ones(self.start.size, dtype=bool)
        self.size = data.catch.size * 2 + len(data.ages)
        #: The coordinate of the recruits in the year after the catch, and how many ages it estimates then.
        self.next_recruits, self.surviving_ages = 0, data.oldest + 1

    def leaves(self, point: np.ndarray) -> tuple[np.ndarray, Any]:
        """And their Jacobian."""
        found, last = (
            analyse(self.data, np.exp(point[1:]), self.rule, False, slopes=True),
            self.data.catch.size,
        )
        slopes = np.concatenate([found.by_log_numbers, found.by_f]).reshape(self.size, -1)
        # A plus group with no catch is empty.
        values = np.append(np.log(np.maximum(found.numbers, 1e-300)), found.f)
        values[last] = point[0]
        return values, np.column_stack([np.arange(self.size) == last, slopes])

    def population(self, leaves: Any) -> tuple[Any, Any]:
        both = leaves.reshape(-1, len(self.data.ages))
        return np.exp(both[: len(self.data.years) + 1]), both[len(self.data.years) + 1 :]


class FromYearClasses:
    """Its parameters, which are also its leaves, are the logs of each year class's first numbers and of F."""

    def __init__(self, data: CatchData, oldest_f_ages: Span | None) -> None:
        self.data, self.rule = data, None if oldest_f_ages is None else oldest_rule(data, oldest_f_ages)
        rough = analyse(data, survivors_at(data, _FIRST_F)[:-1], oldest_rule(data, oldest_f_ages), False)
        years, ages = data.years, data.ages
        #: Where F is free. Where nothing was caught it is 0.
        self.free = (data.catch > 0) & (
            np.arange(len(ages)) < (len(ages) if self.rule is None else data.oldest)
        )
        self.names = [f"numbers[{years[0]},{age}]" for age in ages[1:]]
        self.names += [f"numbers[{year},{ages[0]}]" for year in (*years, years[-1] + 1)]
        first = [*rough.numbers[0, 1:], *rough.numbers[:-1, 0], rough.numbers[:-1, 0].mean()]
        self.start = np.log(np.append(np.maximum(first, 1e-3 * data.catch.mean()), rough.f[self.free]))
        self.is_numbers, self.size = np.arange(self.start.size) < len(self.names), self.start.size
        self.next_recruits, self.surviving_ages = len(self.names) - 1, len(ages)
        self.names += [f"f[{years[t]},{ages[a]}]" for t, a in np.argwhere(self.free)]

    def leaves(self, point: np.ndarray) -> tuple[np.ndarray, Any]:
        return point, None

    def population(self, leaves: Any) -> tuple[Any, Any]:
        data = self.data
        older, recruits, log_f = np.split(leaves, [len(data.ages) - 1, self.is_numbers.sum()])
        f = as_array(np.zeros(self.free.shape)) if leaves.dtype == object else np.zeros(self.free.shape)
        f[self.free] = np.exp(log_f)
        if self.rule is not None:
            f[:, data.oldest :] = (f[:, : data.oldest] @ self.rule)[:, None]
        log_n = [np.hstack([recruits[0], older])]
        for own, z in zip(recruits[1:], f + data.mortality, strict=True):
            log_n.append(np.hstack([own, log_survivors(log_n[-1], z, data.plus_group)]))
        return np.exp(np.vstack(log_n)), f
