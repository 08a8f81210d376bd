"""Parameters, their constraints, and the flat vector that engines see."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ssfilter.errors import InputError, choices

if TYPE_CHECKING:
    import pandas as pd

#: Values on the natural scale, by the name of a whole parameter ("sd") or of one element ("sd[level]").
Values: TypeAlias = "Mapping[str, Any] | pd.Series | None"

# The exponential of a number below this does not overflow.
_SAFE_EXPONENT = 700


class Parameter:
    """A number or a vector to estimate, strictly between two limits that may be infinite.

    `start` has no dimensions for a number and one for a vector. `labels` has an entry for each element.
    """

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
    """A parameter that may take any real value.

    Declare it as an attribute of a `Model`. In the model's methods, the attribute is a number or a vector.

    Parameters
    ----------
    start : float or sequence of float, default 0.0
        The starting value. A sequence makes the parameter a vector.
    labels : sequence, optional
        Distinct labels for the elements of a vector, which results call `name[label]`. With labels, a single
        `start` is used for every element. By default the elements are numbered from 0.
    fixed : bool, default False
        Whether to hold the parameter at `start`, and not estimate it.

    See Also
    --------
    Positive, Between, Varying
    """

    def __init__(
        self, start: ArrayLike = 0.0, *, labels: Sequence[object] | None = None, fixed: bool = False
    ) -> None:
        super().__init__(-math.inf, math.inf, start, labels, fixed)


class Positive(Parameter):
    """A parameter above zero, such as a standard deviation or a rate.

    Declare it as an attribute of a `Model`. In the model's methods, the attribute is a number or a vector.
    It is estimated on the log scale, but starting values and results are on the natural scale.

    Parameters
    ----------
    start : float or sequence of float, default 1.0
        The starting value. A sequence makes the parameter a vector.
    labels : sequence, optional
        Distinct labels for the elements of a vector, which results call `name[label]`. With labels, a single
        `start` is used for every element. By default the elements are numbered from 0.
    fixed : bool, default False
        Whether to hold the parameter at `start`, and not estimate it. A fixed value may be 0.

    See Also
    --------
    Real, Between, Varying

    Examples
    --------
    A vector of two standard deviations, and one that is known:

    >>> import ssfilter as sf
    >>> class Trend(sf.Model):
    ...     step_sd = sf.Positive([20.0, 1.0], labels=["level", "slope"])
    ...     error_sd = sf.Positive(120.0, fixed=True)
    ...
    ...     def initial(self, row):
    ...         return sf.Normal([1000.0, 0.0], [300.0, 10.0])
    ...
    ...     def transition(self, x, row):
    ...         return sf.Normal([x[0] + x[1], x[1]], self.step_sd)
    ...
    ...     def observation(self, x, row):
    ...         return {"volume": sf.Normal(x[0], self.error_sd)}
    >>> result = sf.loglik(Trend(), sf.catalog.nile(), parameters={"step_sd[slope]": 2.0})
    >>> result.parameters.to_dict()
    {'step_sd[level]': 20.0, 'step_sd[slope]': 2.0, 'error_sd': 120.0}
    """

    def __init__(
        self, start: ArrayLike = 1.0, *, labels: Sequence[object] | None = None, fixed: bool = False
    ) -> None:
        super().__init__(0.0, math.inf, start, labels, fixed)


class Between(Parameter):
    """A parameter between two limits, such as a probability or a correlation.

    Declare it as an attribute of a `Model`. In the model's methods, the attribute is a number or a vector.
    It is estimated on the logit scale, log((value - low) / (high - value)), or with one infinite limit on the
    log of its distance from the other. Starting values and results are on the natural scale.

    Parameters
    ----------
    low, high : float
        The limits, which all elements share. One may be infinite.
    start : float or sequence of float
        The starting value, strictly between the limits. A sequence makes the parameter a vector.
    labels : sequence, optional
        Distinct labels for the elements of a vector, which results call `name[label]`. With labels, a single
        `start` is used for every element. By default the elements are numbered from 0.
    fixed : bool, default False
        Whether to hold the parameter at `start`, and not estimate it. A fixed value may equal a limit.

    Raises
    ------
    InputError
        Unless `low` is below `high`.

    See Also
    --------
    Real, Positive, Varying
    """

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
    """A parameter that differs between the populations of a panel: a normal random effect.

    On the parameter's working scale (the log of a `Positive`, the logit of a `Between`), population i has the
    value m + s u[i], where the u[i] are independent standard normal effects. The parameter under its own name
    is the median. s is estimated beside it, as a parameter called `<name>_<across>_sd`.

    Parameters
    ----------
    parameter : Real, Positive or Between
        The median's declaration. The elements of a vector share one effect.
    across : str, default "population"
        The name of the first level of the panel's index, which tells the populations apart.
    sd : float, default 0.5
        The starting value of s.

    Notes
    -----
    Only one parameter of a model may vary. The effects are integrated out by adaptive Gauss-Hermite
    quadrature, and `Fit.populations` has the estimate for each population.
    """

    def __init__(self, parameter: Parameter, across: str = "population", sd: float = 0.5) -> None:
        if not isinstance(parameter, Parameter) or isinstance(parameter, Varying):
            raise InputError(f"sf.Varying takes a parameter, such as sf.Positive(0.5), and got {parameter!r}")
        vars(self).update(vars(parameter))
        self.across = across
        self.sd = Positive(sd)

    def shifted(self, median: Any, shift: Any) -> Any:
        """The value that lies at a given distance from the median on the working scale.

        Parameters
        ----------
        median : number or vector
            The median, on the natural scale.
        shift : number
            What to add to it on the working scale.

        Returns
        -------
        number or vector
            The value on the natural scale.
        """
        if math.isfinite(self.low) and math.isfinite(self.high):
            above = (median - self.low) * np.exp(shift)
            return self.low + (self.high - self.low) * above / (above + self.high - median)
        if math.isfinite(self.low):
            return self.low + (median - self.low) * np.exp(shift)
        if math.isfinite(self.high):
            return self.high - (self.high - median) * np.exp(-shift)
        return median + shift


class _ByLimits(NamedTuple):
    """The positions of the free elements that have finite limits, by which of the two they have."""

    low_only: np.ndarray
    high_only: np.ndarray
    both: np.ndarray


@dataclass(frozen=True, eq=False)
class ParameterSet:
    """Every element of every parameter in one flat vector, with current values on the natural scale.

    Optimisers work on a *point*: the free elements alone, each mapped to the whole real line. That is their
    working scale:

        no limit      value
        low only      log(value - low)
        high only     -log(high - value)
        both limits   log((value - low) / (high - value))
    """

    #: The name of each element, such as "sd[level]". The arrays below are in this order.
    names: list[str]
    #: The positions that a name stands for. It has the names of whole parameters and of single elements.
    positions: dict[str, list[int]]
    values: np.ndarray
    low: np.ndarray
    high: np.ndarray
    #: Whether each element is estimated, and not fixed.
    free: np.ndarray

    @classmethod
    def of(cls, declared: Mapping[str, Parameter]) -> ParameterSet:
        """The set of these parameters, at their starting values."""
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
        """The positions of a parameter, or of one element. An unknown name is an `InputError`."""
        if not self.positions.get(name):
            known = (name for name, positions in self.positions.items() if positions)
            raise InputError(f"The model has no parameter {name!r}. {choices(str(name), known)}")
        return self.positions[name]

    def updated(self, given: Values, fix: bool = False) -> ParameterSet:
        """A copy that has the given values. With `fix`, those elements are also fixed."""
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
            if fix:
                free[positions] = False
        return replace(self, values=values, free=free)

    def check(self, to_estimate: bool) -> None:
        """Raise an `InputError` for a value that is outside its limits, or is not finite.

        With `to_estimate`, a free value may not equal a limit either, since its working value is infinite.
        """
        for name, value, low, high, free in zip(
            self.names, self.values, self.low, self.high, self.free, strict=True
        ):
            inside = low < value < high if to_estimate and free else low <= value <= high
            if inside and math.isfinite(value):
                continue
            limits = []
            if math.isfinite(low):
                limits.append(f"above {low:g}")
            if math.isfinite(high):
                limits.append(f"below {high:g}")
            rule = " and ".join(limits) if limits and math.isfinite(value) else "a finite number"
            raise InputError(f"Parameter {name} must be {rule}, and is {value:g}.")

    @cached_property
    def free_names(self) -> list[str]:
        """The names of the coordinates of a point."""
        return [name for name, free in zip(self.names, self.free, strict=True) if free]

    @cached_property
    def bounded(self) -> np.ndarray:
        """Which coordinates of a point are logs or logits, and so have a scale near 1."""
        return (np.isfinite(self.low) | np.isfinite(self.high))[self.free]

    @cached_property
    def _by_limits(self) -> _ByLimits:
        has_low = np.isfinite(self.low) & self.free
        has_high = np.isfinite(self.high) & self.free
        return _ByLimits(
            low_only=np.flatnonzero(has_low & ~has_high),
            high_only=np.flatnonzero(has_high & ~has_low),
            both=np.flatnonzero(has_low & has_high),
        )

    def point(self) -> np.ndarray:
        """The current values of the free elements, on the working scale."""
        low_only, high_only, both = self._by_limits
        above_low, below_high = self.values - self.low, self.high - self.values
        point = self.values.copy()
        point[low_only] = np.log(above_low[low_only])
        point[high_only] = -np.log(below_high[high_only])
        point[both] = np.log(above_low[both] / below_high[both])
        return point[self.free]

    def many_natural(self, points: np.ndarray) -> np.ndarray:
        """The natural values at many points: from shape (points, free elements) to (elements, points)."""
        count = len(points)
        repeated = replace(
            self,
            values=np.tile(self.values, count),
            low=np.tile(self.low, count),
            high=np.tile(self.high, count),
            free=np.tile(self.free, count),
        )
        values, _ = repeated.natural(points.ravel())
        return values.reshape(count, -1).T

    def natural(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Map a point back to the natural scale.

        The result is the values of all elements, fixed ones included, and the diagonal of the Jacobian: the
        derivative of each free value with respect to its coordinate.
        """
        low_only, high_only, both = self._by_limits
        # This runs at every evaluation, and usually all the parameters are positive and free.
        if low_only.size == self.values.size and point.max(initial=0.0) < _SAFE_EXPONENT:
            slope = np.exp(point)
            return self.low + slope, slope
        values = self.values.copy()
        values[self.free] = point
        slope = np.ones(self.values.size)
        with np.errstate(over="ignore"):
            slope[low_only] = np.exp(values[low_only])
            values[low_only] = self.low[low_only] + slope[low_only]
            if high_only.size:
                slope[high_only] = np.exp(-values[high_only])
                values[high_only] = self.high[high_only] - slope[high_only]
            if both.size:
                width = self.high[both] - self.low[both]
                share = 1 / (1 + np.exp(-values[both]))
                slope[both] = width * share / (1 + np.exp(values[both]))
                values[both] = self.low[both] + width * share
        return values, slope[self.free]
