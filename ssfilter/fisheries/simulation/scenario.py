"""What a simulated stock is like: its biology, its fishery and the errors in its data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ssfilter.errors import InputError, check_count, choices

RECRUITMENT = ("beverton-holt", "ricker", "constant", "random-walk")
NOISE = ("independent", "shared", "autocorrelated")
Numbers = float | Sequence[float]

_YOUNGER_SELECTION = (0.6, 1.0, 1.0, 0.8, 0.6, 0.6)
PRESETS: dict[str, dict[str, Any]] = {
    "fixed-selection": {},
    "changing-selection": {"final_selection": _YOUNGER_SELECTION},
    "noisy": {"final_selection": _YOUNGER_SELECTION, "catch_sd": 0.3, "survey_sd": (0.5, 0.6)},
}
_BY_AGE = ("natural_mortality", "weight", "maturity", "selection", "final_selection", "first_numbers")
# The least and the most that a number can be, where those are not 0 and infinity.
_RANGES = {
    "maturity": (0, 1),
    "natural_mortality": (1e-3, 10),
    "steepness": (0.21, 1),
    "recruits": (1e-9, math.inf),
    "recruitment": (1e-9, math.inf),
    "first_numbers": (1e-9, math.inf),
    "f": (0, 10),
    "f_correlation": (0, 0.999),
    "noise_correlation": (0, 1),
    "unreported": (0, 0.99),
    "catchability_drift": (-1, 1),
    **dict.fromkeys(("recruit_sd", "survival_sd", "f_sd", "catch_sd", "survey_sd"), (0, 3)),
}


def _check_word(name: str, value: Any, known: Sequence[str]) -> None:
    if value not in known:
        raise InputError(f"{name} cannot be {value!r}. {choices(str(value), known)}")


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """The options of `simulate_stock`, checked. Ages run from 1, and the last is a plus group.

    A *course* is a quantity's path over the years: one number, or several that are spread evenly from the
    first year to the last, with straight lines between them.
    """

    years: int = 40
    first_year: int = 1985
    natural_mortality: Numbers = (0.5, 0.3, 0.2, 0.2, 0.2, 0.2)
    weight: Sequence[float] = (0.3, 0.9, 2.0, 3.5, 5.2, 7.5)
    maturity: Numbers = (0.0, 0.1, 0.5, 0.9, 1.0, 1.0)
    #: A model, or a course of multiples of `recruits`.
    recruitment: str | Numbers = "beverton-holt"
    #: The median recruits without fishing.
    recruits: float = 200_000.0
    #: The share of those that a fifth of the unfished SSB gives.
    steepness: float = 0.75
    #: The sds of the log-normal process noise.
    recruit_sd: float = 0.5
    survival_sd: float = 0.0
    #: By default, the equilibrium at the first F.
    first_numbers: Sequence[float] | None = None
    #: The course of F where selection is 1, and the sd of a random walk in log F around it.
    f: Numbers = (0.15, 0.4, 0.7, 0.6, 0.3)
    f_sd: float = 0.0
    #: Between the steps of neighbouring ages.
    f_correlation: float = 0.8
    #: By age, in the first year and in the last. By default it does not change.
    selection: Numbers = (0.15, 0.5, 0.9, 1.0, 1.0, 1.0)
    final_selection: Numbers | None = None
    #: The course of the share of the catch that is not reported.
    unreported: Numbers = 0.0
    #: The surveys' yearly change in log catchability.
    catchability_drift: float = 0.0
    #: The sds of the log-normal errors. The two surveys may each have their own.
    catch_sd: float = 0.15
    survey_sd: Numbers = (0.25, 0.3)
    #: Errors may be "shared" by a fleet's ages within a year, or "autocorrelated" over the years.
    noise: str = "independent"
    noise_correlation: float = 0.5

    def __post_init__(self) -> None:
        check_count("years", self.years, 5, 1000)
        check_count("first_year", self.first_year, 1, 8000)
        if isinstance(self.recruitment, str):
            _check_word("recruitment", self.recruitment, RECRUITMENT)
        _check_word("noise", self.noise, NOISE)
        if np.ndim(self.weight) != 1 or not 3 <= len(self.weight) <= 100:
            raise InputError(f"weight needs a number for each of 3 to 100 ages, and is {self.weight!r}.")
        for field in fields(self):
            value = getattr(self, field.name)
            is_word = isinstance(value, str) and field.name in ("recruitment", "noise")
            is_left_out = value is None and field.default is None
            if not (field.type is int or is_word or is_left_out):
                self._check_numbers(field.name, value, is_single=field.type is float)
        if not (self.by_age("maturity") * self.by_age("weight")).any():
            raise InputError("maturity and weight leave no spawners.")

    def _length(self, name: str) -> int | None:
        """How many numbers an option has if it has several. None for a course, which may have any."""
        if name == "survey_sd":
            return 2
        return self.ages if name in _BY_AGE else None

    def _check_numbers(self, name: str, value: Any, is_single: bool) -> None:
        low, high = _RANGES.get(name, (0, math.inf))
        array, length = np.array(value), self._length(name)
        has_length = array.size == length if length else array.size > 0
        has_shape = array.ndim == 0 or (not is_single and array.ndim == 1 and has_length)
        is_numeric = array.dtype.kind in "fi"
        if not (is_numeric and has_shape and (np.isfinite(array) & (low <= array) & (array <= high)).all()):
            many = "" if is_single else f", or {length or 'several'} such"
            raise InputError(f"{name} must be a number from {low:g} to {high:g}{many}, and is {value!r}.")

    @classmethod
    def of(cls, preset: str, options: dict[str, Any]) -> "Scenario":
        """A preset, with these changes."""
        if not isinstance(preset, str) or preset not in PRESETS:
            raise InputError(f"There is no preset {preset!r}. {choices(str(preset), PRESETS)}")
        names = [field.name for field in fields(cls)]
        for name in options:
            if name not in names:
                raise InputError(f"The simulator has no option {name!r}. {choices(name, names)}")
        return cls(**(PRESETS[preset] | options))

    @property
    def ages(self) -> int:
        """How many there are."""
        return len(self.weight)

    def by_age(self, name: str) -> np.ndarray:
        """An option's value at each age."""
        return np.zeros(self.ages) + np.array(getattr(self, name))

    def course(self, name: str, future_years: int) -> np.ndarray:
        """An option's value in each year, and in this many more, in which it keeps its last."""
        points = np.ravel(getattr(self, name))
        times = np.arange(self.years + future_years) / (self.years - 1)
        return np.interp(times, np.linspace(0, 1, points.size), points)
