"""Parameters, their constraints, and the flat vector that engines see."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ssfilter.errors import InputError, choices

if TYPE_CHECKING:
    import pandas as pd

#: Values by the name of a whole parameter, or of one element.
Values: TypeAlias = "Mapping[str, Any] | pd.Series | None"


class Parameter:
    """A number or a vector to estimate, strictly between two limits."""

    def __init__(
        self, low: float, high: float, start: ArrayLike, labels: Sequence[object] | None, fixed: bool
    ) -> None:
        try:
            self.start = np.array(start, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"a parameter's start must be a number or a vector, not {start!r}") from None
        if self.start.ndim > 1:
            raise InputError("a parameter is a number or a vector. For a matrix, reshape a vector")
        if labels is not None and self.start.ndim == 0:
            self.start = np.full(len(labels), self.start)
        self.labels = [str(label) for label in (range(self.start.size) if labels is None else labels)]
        if len(self.labels) != self.start.size or len(set(self.labels)) != self.start.size:
            raise InputError(f"{self.start.size} starting values need as many distinct labels, not {labels}")
        self.low, self.high, self.fixed = low, high, fixed

    if TYPE_CHECKING:  # inside a model's methods it is a traced number or vector

        def __get__(self, model: object, owner: object) -> Any: ...


class Real(Parameter):
    """An unconstrained parameter. A sequence of starts, or `labels`, makes it a vector."""

    def __init__(
        self, start: ArrayLike = 0.0, *, labels: Sequence[object] | None = None, fixed: bool = False
    ) -> None:
        super().__init__(-math.inf, math.inf, start, labels, fixed)


class Positive(Parameter):
    """A parameter above zero, estimated on the log scale."""

    def __init__(
        self, start: ArrayLike = 1.0, *, labels: Sequence[object] | None = None, fixed: bool = False
    ) -> None:
        super().__init__(0.0, math.inf, start, labels, fixed)


class Between(Parameter):
    """A parameter between two limits, estimated on the logit scale. One limit may be infinite."""

    def __init__(
        self,
        low: float,
        high: float,
        start: ArrayLike,
        *,
        labels: Sequence[object] | None = None,
        fixed: bool = False,
    ) -> None:
        if not low < high:
            raise InputError(f"sf.Between(low, high, start) needs low < high, and got {low} and {high}")
        super().__init__(float(low), float(high), start, labels, fixed)


class Varying(Parameter):
    """A parameter that differs between populations, and is normal across them on its working scale.

    `across` names the first level of the panel's index. The parameter itself becomes the median, and
    NAME_ACROSS_sd, which starts at `sd`, is estimated beside it. A vector's elements move together.
    """

    def __init__(self, parameter: Parameter, across: str = "population", sd: float = 0.5) -> None:
        if not isinstance(parameter, Parameter) or isinstance(parameter, Varying):
            raise InputError(f"sf.Varying takes a parameter, such as sf.Positive(0.5), and got {parameter!r}")
        vars(self).update(vars(parameter))
        self.across, self.sd = across, Positive(sd)

    def shifted(self, median: Any, shift: Any) -> Any:
        """The value that lies `shift` from the median on the working scale."""
        if math.isfinite(self.low) and math.isfinite(self.high):
            above = (median - self.low) * np.exp(shift)
            return self.low + (self.high - self.low) * above / (above + self.high - median)
        if math.isfinite(self.low):
            return self.low + (median - self.low) * np.exp(shift)
        return (
            self.high - (self.high - median) * np.exp(-shift) if math.isfinite(self.high) else median + shift
        )


@dataclass(frozen=True, eq=False)
class ParameterSet:
    """Every element of every parameter, in one order, with current values on the natural scale.

    Optimisers work on a *point*: the free elements, each mapped to the whole real line.
    """

    names: list[str]
    positions: dict[str, list[int]]
    values: np.ndarray
    low: np.ndarray
    high: np.ndarray
    free: np.ndarray

    @classmethod
    def of(cls, declared: Mapping[str, Parameter]) -> ParameterSet:
        names: list[str] = []
        positions: dict[str, list[int]] = {}
        for name, parameter in declared.items():
            elements = [f"{name}[{label}]" for label in parameter.labels] if parameter.start.ndim else [name]
            positions[name] = list(range(len(names), len(names) + len(elements)))
            names += elements
        positions |= {name: [position] for position, name in enumerate(names)}
        owners = [parameter for parameter in declared.values() for _ in parameter.labels]
        return cls(
            names,
            positions,
            values=np.array([value for parameter in declared.values() for value in parameter.start.flat]),
            low=np.array([parameter.low for parameter in owners]),
            high=np.array([parameter.high for parameter in owners]),
            free=np.array([not parameter.fixed for parameter in owners], dtype=bool),
        )

    def locate(self, name: str) -> list[int]:
        if not self.positions.get(name):
            known = (name for name, positions in self.positions.items() if positions)
            raise InputError(f"The model has no parameter {name!r}. {choices(str(name), known)}")
        return self.positions[name]

    def updated(self, given: Values, fix: bool = False) -> ParameterSet:
        if given is not None and not hasattr(given, "items"):
            raise InputError(f"Parameter values must be a dict from name to value, and are {given!r}.")
        values, free = self.values.copy(), self.free.copy()
        items = [] if given is None else [(str(name), value) for name, value in given.items()]
        # Whole vectors first, so that an element's own value wins whatever the order.
        for name, value in sorted(items, key=lambda item: -len(self.locate(item[0]))):
            positions = self.locate(name)
            try:
                numbers = np.array(value, dtype=float)
            except (TypeError, ValueError):
                raise InputError(f"Parameter {name} must be a number, not {value!r}.") from None
            if numbers.shape not in ((), (len(positions),)):
                raise InputError(f"Parameter {name} has {len(positions)} value(s), and got {numbers.size}.")
            values[positions] = numbers
            free[positions] &= not fix
        return replace(self, values=values, free=free)

    def check(self, to_estimate: bool) -> None:
        """Refuse values outside their limits. Only one that is to be estimated may not sit on a limit."""
        for name, value, low, high, free in zip(
            self.names, self.values, self.low, self.high, self.free, strict=True
        ):
            inside = low < value < high if to_estimate and free else low <= value <= high
            if not inside or not math.isfinite(value):
                limits = [f"above {low:g}"] * math.isfinite(low) + [f"below {high:g}"] * math.isfinite(high)
                rule = " and ".join(limits) if limits and math.isfinite(value) else "a finite number"
                raise InputError(f"Parameter {name} must be {rule}, and is {value:g}.")

    @cached_property
    def free_names(self) -> list[str]:
        return [name for name, free in zip(self.names, self.free, strict=True) if free]

    @cached_property
    def bounded(self) -> np.ndarray:
        """Which coordinates of a point are logs or logits, and so have a scale near 1."""
        return (np.isfinite(self.low) | np.isfinite(self.high))[self.free]

    @cached_property
    def _kinds(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        has_low, has_high = np.isfinite(self.low) & self.free, np.isfinite(self.high) & self.free
        above, below, between = has_low & ~has_high, has_high & ~has_low, has_low & has_high
        return np.flatnonzero(above), np.flatnonzero(below), np.flatnonzero(between)

    def point(self) -> np.ndarray:
        above, below, between = self._kinds
        point, over, under = self.values.copy(), self.values - self.low, self.high - self.values
        point[above] = np.log(over[above])
        point[below] = -np.log(under[below])
        point[between] = np.log(over[between] / under[between])
        return point[self.free]

    def many_natural(self, points: np.ndarray) -> np.ndarray:
        """All values, with a column for each row of points."""
        count = len(points)
        arrays = {name: np.tile(getattr(self, name), count) for name in ("values", "low", "high", "free")}
        return replace(self, **arrays).natural(points.ravel())[0].reshape(count, -1).T  # type: ignore[arg-type]

    def natural(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All values at a point, and the derivative of each free value by its coordinate."""
        above, below, between = self._kinds
        if above.size == self.values.size and point.max(initial=0.0) < 700:  # usual, and called very often
            return self.low + (slope := np.exp(point)), slope
        values, slope = self.values.copy(), np.ones(self.values.size)
        values[self.free] = point
        with np.errstate(over="ignore"):
            slope[above] = np.exp(values[above])
            values[above] = self.low[above] + slope[above]
            if below.size:
                slope[below] = np.exp(-values[below])
                values[below] = self.high[below] - slope[below]
            if between.size:
                width = self.high[between] - self.low[between]
                share = 1 / (1 + np.exp(-values[between]))
                slope[between] = width * share / (1 + np.exp(values[between]))
                values[between] = self.low[between] + width * share
        return values, slope[self.free]
