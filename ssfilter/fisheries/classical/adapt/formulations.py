"""ADAPT's two ways to get the population from parameters: backwards from exact catches, or forwards.

Residuals are differentiated by tracing, which a VPA's solver does not allow. So a formulation works in two
steps. `inputs` turns its parameters into plain numbers, with their Jacobian, and `population` turns those,
plain or traced, into numbers and F by year and age. All of its parameters are logarithms.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ssfilter.fisheries.classical.catch_at_age import CatchAtAge
from ssfilter.fisheries.classical.vpa import STARTING_F, oldest_f_weights, survivors_at, vpa
from ssfilter.fisheries.data.by_age import Span
from ssfilter.fisheries.dynamics import log_survivors
from ssfilter.model.traced import as_array

# It stands in for numbers of 0, which have no logarithm.
_LEAST_NUMBERS = 1e-300
# A year class starts from at least this share of the mean catch.
_LEAST_START_SHARE = 1e-3


class Formulation(ABC):
    #: The names and the starts of its parameters, and whether each is a number of fish.
    names: list[str]
    start: np.ndarray
    is_numbers: np.ndarray
    input_count: int
    #: The position of the parameter that is the recruits in the year after the catch.
    next_recruits: int
    #: How many ages, from the first, it estimates in that year.
    surviving_ages: int

    @abstractmethod
    def inputs(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The inputs of `population` at these parameters, and their Jacobian, or None for the identity."""

    @abstractmethod
    def population(self, inputs: Any) -> tuple[Any, Any]:
        """The numbers, which run a year past the catch, and F."""

    def population_at(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inputs, _ = self.inputs(point)
        return self.population(inputs)


class ExactCatch(Formulation):
    """A VPA. The parameters are the numbers in the year after the catch. The inputs are every log N and F."""

    def __init__(self, data: CatchAtAge, oldest_f_ages: Span | None) -> None:
        self._data, self._f_weights = data, oldest_f_weights(data, oldest_f_ages)
        survivors = survivors_at(data, STARTING_F)[:-1]
        mean_recruits = vpa(data, survivors, f_weights=self._f_weights).numbers[:-1, 0].mean()
        self.names = [f"survivors[{age}]" for age in data.ages[: data.oldest + 1]]
        self.start = np.log(np.append(mean_recruits, survivors))
        self.is_numbers = np.ones(self.start.size, dtype=bool)
        self.input_count = 2 * data.catch.size + len(data.ages)
        self.next_recruits = 0
        self.surviving_ages = data.oldest + 1

    def inputs(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = vpa(self._data, np.exp(point[1:]), f_weights=self._f_weights, jacobians=True)
        values = np.append(np.log(np.maximum(found.numbers, _LEAST_NUMBERS)), found.f)
        by_survivors = np.concatenate([found.log_numbers_jacobian, found.f_jacobian]).reshape(values.size, -1)
        # The next year's recruits are in no catch, so they are an input as they stand.
        is_next_recruits = np.arange(values.size) == self._data.catch.size
        values[is_next_recruits] = point[0]
        return values, np.column_stack([is_next_recruits, by_survivors])

    def split(self, inputs: Any) -> tuple[Any, Any]:
        """Anything that is given for each input, as that of log N and that of F, by year and age."""
        log_numbers, f = np.split(inputs.reshape(-1, len(self._data.ages)), [len(self._data.years) + 1])
        return log_numbers, f

    def population(self, inputs: Any) -> tuple[Any, Any]:
        log_numbers, f = self.split(inputs)
        return np.exp(log_numbers), f


class CatchWithError(Formulation):
    """A forward projection. Its parameters, and its inputs, are each year class's first N, and every F."""

    def __init__(self, data: CatchAtAge, oldest_f_ages: Span | None) -> None:
        years, ages, f_weights = data.years, data.ages, oldest_f_weights(data, oldest_f_ages)
        self._data = data
        # The F of the oldest true age and of the plus group is assumed only if the user says how.
        self._f_weights = None if oldest_f_ages is None else f_weights
        #: By year and age, whether F is a parameter. Where nothing was caught it is 0.
        self._is_free = data.catch > 0
        if self._f_weights is not None:
            self._is_free[:, data.oldest :] = False

        rough = vpa(data, survivors_at(data, STARTING_F)[:-1], f_weights=f_weights)
        recruits = rough.numbers[:-1, 0]
        first_numbers = [*rough.numbers[0, 1:], *recruits, recruits.mean()]
        least_numbers = _LEAST_START_SHARE * data.catch.mean()
        self.names = [
            *(f"numbers[{years[0]},{age}]" for age in ages[1:]),
            *(f"numbers[{year},{ages[0]}]" for year in (*years, years[-1] + 1)),
            *(f"f[{years[row]},{ages[column]}]" for row, column in np.argwhere(self._is_free)),
        ]
        self.start = np.log(np.append(np.maximum(first_numbers, least_numbers), rough.f[self._is_free]))
        self.is_numbers = np.arange(self.start.size) < len(first_numbers)
        self.input_count = self.start.size
        self.next_recruits = len(first_numbers) - 1
        self.surviving_ages = len(ages)

    def inputs(self, point: np.ndarray) -> tuple[np.ndarray, None]:
        return point, None

    def population(self, inputs: Any) -> tuple[Any, Any]:
        data = self._data
        log_first_year, log_recruits, log_f = np.split(inputs, [len(data.ages) - 1, self.is_numbers.sum()])
        f: Any = np.zeros(self._is_free.shape)
        if inputs.dtype == object:
            f = as_array(f)
        f[self._is_free] = np.exp(log_f)
        if self._f_weights is not None:
            f[:, data.oldest :] = (f[:, : data.oldest] @ self._f_weights)[:, None]
        log_numbers = [np.hstack([log_recruits[0], log_first_year])]
        for recruits, z in zip(log_recruits[1:], f + data.mortality, strict=True):
            log_numbers.append(np.hstack([recruits, log_survivors(log_numbers[-1], z, data.plus_group)]))
        return np.exp(np.vstack(log_numbers)), f
