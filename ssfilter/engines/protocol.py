"""What an engine is given, and what it gives back."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np
import pandas as pd

from ssfilter.compiler.kernels import Kernel, model_kernel, stride_for
from ssfilter.compiler.trace import Trace
from ssfilter.errors import InputError


def place_in(time: pd.Index, step: int) -> str:
    """What messages call a step, such as "year 1984"."""
    return f"{time.name or 'row'} {time[step]}".removesuffix(" 00:00:00")


@dataclass(frozen=True, eq=False)
class Problem:
    """A traced model with its data. Arrays have a row for each step."""

    trace: Trace
    time: pd.Index
    rows: np.ndarray
    #: A rough path of the states, and the standard deviation of the guess at the first row.
    guess: np.ndarray
    spread: np.ndarray

    @property
    def steps(self) -> int:
        return len(self.rows)

    @property
    def size(self) -> int:
        return self.guess.shape[1]

    @cached_property
    def columns(self) -> np.ndarray:
        """The data as kernels take it when their lanes are steps."""
        return np.pad(self.rows, [(0, stride_for(self.steps) - self.steps), (0, 0)]).T.copy()

    @cached_property
    def seen(self) -> np.ndarray:
        """Whether each observed column has a value in each row."""
        positions = [self.trace.columns[column] for column in self.trace.observed]
        return np.ascontiguousarray(~np.isnan(self.rows[:, positions]))

    def kernel(self, name: str) -> Kernel:
        return model_kernel(self.trace, name)

    def place(self, step: int) -> str:
        return place_in(self.time, step)


@dataclass(frozen=True)
class Sampling:
    """Settings for the engines that sample. None leaves the choice to the engine."""

    particles: int | None = None
    replicates: int | None = None
    seed: int | None = None
    threads: int | None = None

    def __post_init__(self) -> None:
        for name, least in (("particles", 2), ("replicates", 1), ("seed", 0), ("threads", 1)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, numbers.Integral) and int(value) >= least):
                raise InputError(f"{name} must be a whole number, at least {least}, and is {value!r}.")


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
    #: Each replicate's contribution to the gradient's error; the error is their sum.
    gradient_errors: np.ndarray | None = None


@dataclass(frozen=True)
class States:
    """The mean and the covariance of each row's state, given all the data."""

    mean: np.ndarray
    cov: np.ndarray


@dataclass(frozen=True)
class Evaluation:
    loglik: float
    #: By every parameter, on the natural scale.
    gradient: np.ndarray | None = None
    #: Where a later search for the states, at nearby parameters, should begin.
    mode: np.ndarray | None = None
    states: States | None = None
    sampling: SamplingError | None = None
    warnings: tuple[str, ...] = ()

    @property
    def se(self) -> float | None:
        return self.sampling.se if self.sampling else None


class Engine(Protocol):
    #: Whether evaluations are random, and come with a `SamplingError`.
    samples: ClassVar[bool]
    #: Whether it gives gradients and states, as a fit needs.
    has_gradient: ClassVar[bool]

    def __init__(self, problem: Problem, sampling: Sampling) -> None: ...

    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        """The finite log-likelihood at these parameter values, or an `EngineError` that says why not.

        `near` is an earlier evaluation at similar values, from which the engine may start.
        """
        ...
