"""The options of the engines: those that users set, and those that the package sets itself."""

from __future__ import annotations

import numbers
import os
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, TypedDict

import numpy as np

from ssfilter import limits
from ssfilter.errors import InputError, choices

RESAMPLING = ("systematic", "stratified", "residual", "multinomial")
_MOST_DEFAULT_THREADS = 8


class Stream(IntEnum):
    """Joined to the user's seed, so that different random methods draw different numbers."""

    BOOTSTRAP = 1
    GUIDED = 2
    ANNEALED = 3
    ITERATED_FILTERING = 4
    MODE_SEARCH = 5
    BRIDGE = 6
    DISPERSED_STARTS = 7
    PATHS = 8
    POSTERIOR = 9


class Settings(TypedDict, total=False):
    """The keywords by which users steer the engines. `ssfilter.fit` describes each."""

    particles: int | None
    replicates: int | None
    precision: float | None
    resampling: str | None
    resample_below: float | None
    redraw: bool | None
    seed: int | None
    threads: int | None


def _check_whole(name: str, value: object, least: int) -> None:
    if value is not None and not (isinstance(value, numbers.Integral) and int(value) >= least):
        raise InputError(f"{name} must be a whole number, at least {least}, and is {value!r}.")


def random_generator(seed: int | None) -> np.random.Generator:
    """A generator from a user's seed, which is checked. Without a seed, each one differs."""
    _check_whole("seed", seed, 0)
    return np.random.default_rng(seed)


@dataclass(frozen=True)
class EngineOptions:
    """A user's `Settings`, checked, in which None leaves the choice to the engine; and internal options."""

    particles: int | None = None
    replicates: int | None = None
    precision: float | None = None
    resampling: str | None = None
    resample_below: float | None = None
    redraw: bool | None = None
    seed: int | None = None
    threads: int | None = None

    #: Joined to the seed, so that the engines of a panel's groups draw different random numbers.
    key: tuple[int, ...] = ()
    #: How many engines' Monte Carlo errors will add up. Each must be that much more precise.
    parts: int = 1
    #: The share of the default computing budget that an evaluation may spend.
    effort: float = 1.0
    #: Whether that share holds even if a precision is asked for, which otherwise allows far more work.
    is_budgeted: bool = False
    #: The same share for a search for the states' modes.
    search_effort: float = 1.0
    #: Where engines keep their `modes.finder.ModeFinder`s, if they are to share their searches.
    mode_finders: dict[Any, Any] | None = None
    #: Whether every evaluation draws the same random numbers, which makes their differences precise.
    common_random_numbers: bool = False
    #: Whether only each group's last state is wanted, so that an engine may skip the rest, and its checks.
    needs_only_last: bool = False

    #: Whether it will be evaluated thousands of times, mostly without the states, so that setting up pays.
    is_in_chain: bool = False

    #: The squared Newton decrement, g'H⁻¹g, at which a search for the most probable states may stop.
    inner_tolerance: float = 0.0
    #: Whether to add half of that decrement to the log-likelihood: it is what the search had left to gain.
    inner_correction: bool = True

    def __post_init__(self) -> None:
        for name, least in (("particles", 2), ("replicates", 1), ("seed", 0), ("threads", 1)):
            _check_whole(name, getattr(self, name), least)
        for name, limit in (("replicates", limits.REPLICATES), ("threads", limits.THREADS)):
            if (value := getattr(self, name) or 0) > limit:
                raise InputError(f"{name} is {value:,}, and the limit is {limit:,}.")
        for name, rule, most in (("precision", "above 0", 1e300), ("resample_below", "above 0, up to 1", 1)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, numbers.Real) and 0 < float(value) <= most):
                raise InputError(f"{name} must be a number {rule}, and is {value!r}.")
        if self.resampling not in (None, *RESAMPLING):
            raise InputError(
                f"There is no resampling {self.resampling!r}. {choices(str(self.resampling), RESAMPLING)}"
            )
        if self.redraw not in (None, True, False):
            raise InputError(f"redraw must be True or False, and is {self.redraw!r}.")

    @classmethod
    def of(cls, settings: Settings) -> EngineOptions:
        """From a user's keywords. An unknown one is an `InputError`."""
        if unknown := [name for name in settings if name not in Settings.__annotations__]:
            known = choices(unknown[0], Settings.__annotations__)
            raise InputError(f"There is no argument {unknown[0]!r}. {known}")
        return cls(**settings)

    def generator(self, stream: Stream) -> np.random.Generator:
        return np.random.default_rng([int(stream), self.seed or 0, *self.key])

    @property
    def workers(self) -> int:
        """The number of threads to use."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return self.threads or min(cores or 1, _MOST_DEFAULT_THREADS)
