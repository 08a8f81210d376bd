"""What an engine is given, and what it gives back."""

from __future__ import annotations

import numbers
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Protocol, TypedDict

import numpy as np
import pandas as pd

from ssfilter import limits
from ssfilter.compiler.kernels import Kernel, model_kernel, stride_for
from ssfilter.compiler.trace import Trace
from ssfilter.errors import InputError, choices

RESAMPLING = ("systematic", "stratified", "residual", "multinomial")
DEFAULT_PRECISION = 0.05


def place_in(time: pd.Index, step: int) -> str:
    """What messages call a step, such as "year 1984" or "cohort 1981, age 2"."""
    labels = time[step] if isinstance(time, pd.MultiIndex) else [time[step]]
    parts = zip(time.names, labels, strict=True)
    return ", ".join(f"{name or 'row'} {label}".removesuffix(" 00:00:00") for name, label in parts)


@dataclass(frozen=True, eq=False)
class Problem:
    """A traced model with its data. Arrays have a row for each step; a panel's groups follow one another."""

    trace: Trace
    #: The labels of the steps. Those of a part are taken from the whole only when they are needed.
    labels: pd.Index
    rows: np.ndarray
    #: A rough path of the states, and for a diffuse element how far off it may be.
    guess: np.ndarray
    spread: np.ndarray
    taken: slice | None = None

    @property
    def steps(self) -> int:
        return len(self.rows)

    @property
    def size(self) -> int:
        return self.guess.shape[1]

    @cached_property
    def time(self) -> pd.Index:
        return self.labels if self.taken is None else self.labels[self.taken]

    @cached_property
    def groups(self) -> list[slice]:
        starts = np.flatnonzero(self.rows[:, 0]).tolist()
        return [slice(start, stop) for start, stop in pairwise([*starts, self.steps])]

    @cached_property
    def populations(self) -> list[slice]:
        """The runs of rows that share the first level of their labels."""
        codes = pd.factorize(self.time.get_level_values(0))[0]
        starts = np.flatnonzero(np.diff(codes, prepend=-1)).tolist()
        return [slice(start, stop) for start, stop in pairwise([*starts, self.steps])]

    def part(self, rows: slice) -> Problem:
        offset = self.taken.start if self.taken else 0
        taken = slice(offset + rows.start, offset + rows.stop)
        return Problem(self.trace, self.labels, self.rows[rows], self.guess[rows], self.spread[rows], taken)

    @cached_property
    def columns(self) -> np.ndarray:
        """The data as kernels take it when their lanes are steps."""
        columns = np.zeros((self.rows.shape[1], stride_for(self.steps)))
        columns[:, : self.steps] = self.rows.T
        return columns

    @cached_property
    def observed(self) -> list[int]:
        """Where the observed columns are in the rows."""
        return [self.trace.columns[column] for column in self.trace.observed]

    @cached_property
    def seen(self) -> np.ndarray:
        """Whether each observed column has a value in each row."""
        return np.ascontiguousarray(~np.isnan(self.rows[:, self.observed]))

    def kernel(self, name: str) -> Kernel:
        return model_kernel(self.trace, name)

    def place(self, step: int) -> str:
        return place_in(self.time, step)

    def inputs(self, values: np.ndarray, path: np.ndarray) -> dict[str, np.ndarray]:
        """What the tape reads along a path of the states, with a lane for each step."""
        given = {"parameter": values, "column": self.rows.T, "observed": self.rows.T, "state": path.T}
        given["previous"] = np.roll(path, 1, axis=0).T
        return given | {"latent": self.trace.base.evaluate("latent_guess", given, self.steps)}


class Settings(TypedDict, total=False):
    """The keywords by which users steer the engines. `Sampling` holds them, checked."""

    particles: int | None
    replicates: int | None
    precision: float | None
    resampling: str | None
    resample_below: float | None
    redraw: bool | None
    seed: int | None
    threads: int | None


@dataclass(frozen=True)
class Sampling:
    """None leaves the choice to the engine."""

    particles: int | None = None
    replicates: int | None = None
    precision: float | None = None
    resampling: str | None = None
    resample_below: float | None = None
    redraw: bool | None = None
    seed: int | None = None
    threads: int | None = None
    #: What sets this engine's random numbers apart from those of the others in a panel.
    key: tuple[int, ...] = ()
    #: How many engines' errors will add up, and the share of the default effort that this one may spend.
    parts: int = 1
    effort: float = 1.0
    #: Whether every evaluation has the same random numbers, and is as smooth as it can be made.
    common: bool = False
    #: For Laplace: the g'H⁻¹g at which its search for the states may stop, and whether to add half of it.
    roughness: float = 0.0
    correction: bool = True

    def __post_init__(self) -> None:
        for name, least in (("particles", 2), ("replicates", 1), ("seed", 0), ("threads", 1)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, numbers.Integral) and int(value) >= least):
                raise InputError(f"{name} must be a whole number, at least {least}, and is {value!r}.")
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
    def of(cls, settings: Settings) -> Sampling:
        for name in settings.keys() - Settings.__annotations__:
            raise InputError(f"There is no argument {name!r}. {choices(name, Settings.__annotations__)}")
        return cls(**settings)

    @property
    def workers(self) -> int:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return self.threads or min(cores or 1, 8)


@dataclass(frozen=True)
class SamplingError:
    """How far a sampler's estimate can be trusted."""

    particles: int
    replicates: int
    #: The standard error of the estimate, and the standard deviation of one replicate.
    se: float | None
    sd: float | None
    #: Reasons to distrust the estimate and its standard error. With none, it may referee.
    doubts: tuple[str, ...]
    #: Whether the doubts are so grave that the estimate says nothing.
    collapsed: bool
    #: Each replicate's contribution to the estimate's error, and to its gradient's. An error is their sum.
    errors: np.ndarray
    gradient_errors: np.ndarray | None = None
    #: The largest share of particles for which a step's density was NaN.
    undefined: float = 0.0
    #: The effective share of the particles at each step, where the sampler keeps it.
    effective: np.ndarray | None = None


@dataclass(frozen=True)
class States:
    """The mean and the covariance of each row's state, given all the data.

    If a parameter varies between populations, the population's effect is one more element at the end.
    """

    mean: np.ndarray
    cov: np.ndarray
    #: For each group, equally likely values of its last state. None if the engine takes them as normal.
    last: list[np.ndarray] | None = None


@dataclass(frozen=True)
class Evaluation:
    loglik: float
    #: By every parameter, on the natural scale.
    gradient: np.ndarray | None = None
    #: Where a later search for the states, at nearby parameters, should begin.
    mode: np.ndarray | None = None
    states: States | None = None
    sampling: SamplingError | None = None
    #: From an engine that integrates numerically and has checked itself: how far off it may be.
    tolerance: float | None = None
    #: For each population, the centre and the scale of the nodes by which its effect was integrated out.
    nodes: np.ndarray | None = None
    #: Those of Laplace's search for the states.
    iterations: int = 0
    warnings: tuple[str, ...] = ()

    @property
    def se(self) -> float | None:
        return self.sampling.se if self.sampling else None


class Engine(Protocol):
    #: Whether evaluations are random, and come with a `SamplingError`.
    samples: bool
    #: Whether it gives gradients. If not, a fit takes differences.
    has_gradient: bool

    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        """The finite log-likelihood at these parameter values, or an `EngineError` that says why not.

        `near` is an earlier evaluation at similar values, from which the engine may start. A search always
        asks for the gradient, even of an engine that has none; an engine may then skip its costlier checks.
        """
        ...


#: Makes an engine, or raises `EngineError` with the reason why it cannot take the model.
Factory = Callable[[Problem, Sampling], Engine]
