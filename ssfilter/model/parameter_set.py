"""The flat vector of parameters that engines see, and the working scales on which optimisers move it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssfilter.errors import InputError, choices
from ssfilter.model.joint_parameters import JointParameter
from ssfilter.model.parameters import Parameter, Values
from ssfilter.tolerances import ARGUMENT_ROUNDING, TYPED_PROBABILITIES

# The exponential of a number below this does not overflow.
_SAFE_EXPONENT = 700
# An imaginary step this small gives a derivative that is exact to rounding.
_COMPLEX_STEP = 1e-100
_AT_EDGE = 1e-6
_ONE_ELEMENT = Parameter(-math.inf, math.inf, 0.0, None, False)


class Joint(NamedTuple):
    """A parameter whose elements are valid only together, and their positions."""

    name: str
    parameter: JointParameter
    positions: np.ndarray

    def margin(self, values: np.ndarray) -> float:
        own = values[self.positions]
        return self.parameter.margin(own) if np.isfinite(own).all() else -math.inf


class Slopes(NamedTuple):
    """The derivatives of the values by a point's coordinates."""

    #: Of each free element, or of its inner value, by its own coordinate.
    own: np.ndarray
    #: For each of `ParameterSet.transformed`, the Jacobian of its elements by its inner values.
    joint: tuple[np.ndarray, ...] = ()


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
        in a simplex  log(value / the sum of the later free elements and the remainder)

    A *simplex* is a set of probabilities that sum to 1. One of them, its *remainder*, follows from the
    others. For a `Joint` parameter with no fixed element, the table applies to its inner values. With one,
    it applies to the elements themselves, which are NaN at a point where they are not valid.
    """

    #: The name of each element, such as "sd[level]". The arrays below are in this order.
    names: list[str]
    #: The positions that a name stands for. It has the names of whole parameters and of single elements.
    positions: dict[str, list[int]]
    values: np.ndarray
    low: np.ndarray
    high: np.ndarray
    #: Whether each element is a coordinate of the point; and whether it is a remainder. Any other is fixed.
    free: np.ndarray
    is_remainder: np.ndarray
    #: The positions of each simplex.
    simplexes: tuple[np.ndarray, ...]
    joints: tuple[Joint, ...]
    declared: Mapping[str, Parameter]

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
        values = np.array([value for parameter in declared.values() for value in parameter.start.flat])
        free = np.array([not x for parameter in declared.values() for x in parameter.is_fixed], dtype=bool)
        low, high = np.hstack([np.zeros((2, 0)), *(parameter._limits() for parameter in declared.values())])
        joints = tuple(
            Joint(name, parameter, np.array(positions[name]))
            for name, parameter in declared.items()
            if isinstance(parameter, JointParameter) and positions[name]
        )
        simplexes = tuple(x + positions[name][0] for name, one in declared.items() for x in one.simplexes)
        for simplex in simplexes:
            free[simplex] &= values[simplex] > 0
        return cls(
            names,
            positions,
            values,
            low=low,
            high=high,
            free=free,
            is_remainder=np.zeros(free.size, dtype=bool),
            simplexes=simplexes,
            joints=joints,
            declared=dict(declared),
        )._with_remainders()

    def _with_remainders(self) -> ParameterSet:
        """A copy in which each simplex with two or more estimated elements has one remainder."""
        if not self.simplexes:
            return self
        free, is_remainder = self.free.copy(), self.is_remainder.copy()
        for simplex in self.simplexes:
            estimated = simplex[self.estimated[simplex]]
            if estimated.size < 2:
                free[simplex] = is_remainder[simplex] = False
            elif not is_remainder[simplex].any():
                largest = estimated[self.values[estimated].argmax()]
                free[largest], is_remainder[largest] = False, True
        return replace(self, free=free, is_remainder=is_remainder)

    @property
    def estimated(self) -> np.ndarray:
        """Whether each element is estimated, and not fixed."""
        return self.free | self.is_remainder

    def usable(self, values: np.ndarray, is_chosen: np.ndarray) -> np.ndarray:
        """The same choice of new values, less any joint set of them that is not whole or not valid."""
        is_chosen = is_chosen.copy()
        for together in (*self.simplexes, *(joint.positions for joint in self.joints)):
            is_chosen[together] &= is_chosen[together][self.estimated[together]].all()
        for joint in self.joints:
            is_chosen[joint.positions] &= joint.margin(np.where(is_chosen, values, self.values)) > 0
        return is_chosen

    def _restore_validity(self, joint: Joint, values: np.ndarray, is_given: np.ndarray) -> None:
        """Move the estimated elements that were not given, in place, until all are valid together."""
        from scipy import optimize

        is_held = (is_given | ~self.estimated)[joint.positions]
        if is_held.all() or not joint.parameter.has_inner or not joint.margin(self.values) > 0:
            return
        whole = ParameterSet.of({joint.name: joint.parameter})
        whole = replace(whole, values=self.values[joint.positions], free=np.ones(is_held.size, dtype=bool))
        wanted = values[joint.positions]
        unit = np.maximum(abs(wanted), abs(whole.values)).clip(1e-8)

        def misfit(point: np.ndarray) -> np.ndarray:
            # The second part keeps the search from the edge, where it could not go on.
            return np.append(((whole.natural(point)[0] - wanted) / unit)[is_held], 1e-3 * (point - start))

        start = whole.point()
        if np.isfinite(wanted).all():
            found = whole.natural(optimize.least_squares(misfit, start).x)[0]
            values[joint.positions] = np.where(is_held, wanted, found)

    def _restore_sum(self, simplex: np.ndarray, values: np.ndarray, is_given: np.ndarray) -> None:
        """Scale the estimated elements that were not given, in place, so that all sum to 1."""
        others = simplex[self.estimated[simplex] & ~is_given[simplex]]
        held = simplex[~self.estimated[simplex] | is_given[simplex]]
        left = 1 - values[held].sum()
        if left < -TYPED_PROBABILITIES or (left > TYPED_PROBABILITIES and not others.size):
            names = ", ".join(self.names[at] for at in held)
            rule = "at most 1" if others.size else "1"
            raise InputError(f"The probabilities {names} must sum to {rule}, and sum to {1 - left:g}.")
        if others.size and left > 0:
            shares = values[others] if values[others].any() else np.ones(others.size)
            values[others] = left * shares / shares.sum()
        else:
            values[others] = 0.0
            values[simplex[is_given[simplex]]] *= 1 + left / max(
                values[simplex[is_given[simplex]]].sum(), 1e-300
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
        values, is_given = self.values.copy(), np.zeros(self.values.size, dtype=bool)
        items = [] if given is None else [(str(name), value) for name, value in given.items()]
        # Whole vectors first, so that an element's own value wins whatever the order.
        for name, value in sorted(items, key=lambda item: -len(self.locate(item[0]))):
            positions = self.locate(name)
            try:
                numbers = np.array(value, dtype=float)
            except (TypeError, ValueError):
                raise InputError(f"Parameter {name} must be a number, not {value!r}.") from None
            try:
                values[positions] = self.declared.get(name, _ONE_ELEMENT).elements_of(numbers)
            except InputError as error:
                raise InputError(f"Parameter {name} {error}.") from None
            is_given[positions] = True
        for joint in self.joints:
            if is_given[joint.positions].any() and joint.margin(values) <= 0:
                self._restore_validity(joint, values, is_given)
        for simplex in self.simplexes:
            if is_given[simplex].any():
                self._restore_sum(simplex, values, is_given)
        if not fix or not is_given.any():
            return replace(self, values=values)
        free, is_remainder = self.free & ~is_given, self.is_remainder & ~is_given
        for simplex in self.simplexes:  # if the fixed ones take all the probability, the others have none
            free[simplex] &= values[simplex] > 0
            is_remainder[simplex] &= values[simplex] > 0
        return replace(self, values=values, free=free, is_remainder=is_remainder)._with_remainders()

    def check(self, to_estimate: bool) -> None:
        """Raise an `InputError` for a value that is outside its limits, or is not finite.

        With `to_estimate`, a free value may not equal a limit either, since its working value is infinite.
        """
        for name, value, low, high, free in zip(
            self.names, self.values, self.low, self.high, self.estimated, strict=True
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
        for joint in self.joints:
            is_searched = to_estimate and self.free[joint.positions].any()
            if joint.margin(self.values) <= (0.0 if is_searched else -ARGUMENT_ROUNDING):
                listed = ", ".join(f"{value:g}" for value in self.values[joint.positions])
                raise InputError(
                    f"Parameter {joint.name} must be {joint.parameter.requirement}, and ({listed}) is not."
                )

    @cached_property
    def transformed(self) -> list[Joint]:
        """The joint parameters whose coordinates stand for their inner values."""
        return [x for x in self.joints if x.parameter.has_inner and self.free[x.positions].all()]

    @cached_property
    def _guarded(self) -> list[Joint]:
        """The other joint parameters that have free elements."""
        names = [joint.name for joint in self.transformed]
        return [x for x in self.joints if x.name not in names and self.free[x.positions].any()]

    def separately(self, values: np.ndarray) -> ParameterSet:
        """The set at these values, with each element of a joint parameter on a working scale of its own."""
        return replace(self, values=values, joints=())

    @cached_property
    def _inner_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """`low` and `high`, with those of the inner values where the coordinates stand for those."""
        low, high = self.low.copy(), self.high.copy()
        for joint in self.transformed:
            low[joint.positions], high[joint.positions] = joint.parameter._inner_limits()
        return low, high

    @cached_property
    def free_names(self) -> list[str]:
        """The names of the coordinates of a point."""
        return [name for name, free in zip(self.names, self.free, strict=True) if free]

    @cached_property
    def bounded(self) -> np.ndarray:
        """Which coordinates of a point are logs or logits, and so have a scale near 1."""
        return np.logical_or(*np.isfinite(self._inner_limits))[self.free]

    @cached_property
    def is_logit(self) -> np.ndarray:
        """Which coordinates have two limits."""
        return np.logical_and(*np.isfinite(self._inner_limits))[self.free]

    @cached_property
    def _by_limits(self) -> _ByLimits:
        has_low, has_high = np.isfinite(self._inner_limits) & self.free
        return _ByLimits(
            low_only=np.flatnonzero(has_low & ~has_high),
            high_only=np.flatnonzero(has_high & ~has_low),
            both=np.flatnonzero(has_low & has_high),
        )

    @cached_property
    def sticks(self) -> list[np.ndarray]:
        """For each simplex that has free elements: their positions, and then that of its remainder."""
        return [
            np.append(simplex[self.free[simplex]], simplex[self.is_remainder[simplex]])
            for simplex in self.simplexes
            if self.free[simplex].any()
        ]

    @cached_property
    def _stick_lists(self) -> list[tuple[list[int], list[int], float]]:
        """Each stick's positions, coordinates and sum. On so few numbers, Python is quicker than NumPy."""
        return [
            (x.tolist(), [*map(self.coordinate, x[:-1])], float(self.values[x].sum())) for x in self.sticks
        ]

    def point(self) -> np.ndarray:
        """The current values of the free elements, on the working scale."""
        low_only, high_only, both = self._by_limits
        point, (low, high) = self.values.copy(), self._inner_limits
        for joint in self.transformed:
            is_valid = joint.margin(point) > 0
            point[joint.positions] = joint.parameter._to_inner(point[joint.positions]) if is_valid else np.nan
        above_low, below_high = point - low, high - point
        point[low_only] = np.log(above_low[low_only])
        point[high_only] = -np.log(below_high[high_only])
        point[both] = np.log(above_low[both] / below_high[both])
        for stick in self.sticks:
            later = np.cumsum(self.values[stick[:0:-1]])[::-1]
            point[stick[:-1]] = np.log(self.values[stick[:-1]] / later)
        return point[self.free]

    def many_natural(self, points: np.ndarray) -> np.ndarray:
        """The natural values at many points: from shape (points, free elements) to (elements, points)."""
        if self.sticks or self.joints:
            return np.array([self.natural(point)[0] for point in points]).T
        count = len(points)
        repeated = replace(
            self,
            values=np.tile(self.values, count),
            low=np.tile(self.low, count),
            high=np.tile(self.high, count),
            free=np.tile(self.free, count),
            simplexes=(),
        )
        values, _ = repeated.natural(points.ravel())
        return values.reshape(count, -1).T

    def natural(self, point: np.ndarray) -> tuple[np.ndarray, Slopes]:
        """Map a point back to the natural scale.

        The result is the values of all elements, even fixed ones, and their slopes. `by_point` takes both.
        """
        low_only, high_only, both = self._by_limits
        # This runs at every evaluation, and usually all the parameters are positive and free.
        if low_only.size == self.values.size and not self.joints and point.max(initial=0.0) < _SAFE_EXPONENT:
            slope = np.exp(point)
            return self.low + slope, Slopes(slope)
        values, (low, high) = self.values.copy(), self._inner_limits
        values[self.free] = point
        slope = np.ones(self.values.size)
        with np.errstate(over="ignore"):
            slope[low_only] = np.exp(values[low_only])
            values[low_only] = low[low_only] + slope[low_only]
            if high_only.size:
                slope[high_only] = np.exp(-values[high_only])
                values[high_only] = high[high_only] - slope[high_only]
            if both.size:
                width = high[both] - low[both]
                share = 1 / (1 + np.exp(-values[both]))
                slope[both] = width * share / (1 + np.exp(values[both]))
                values[both] = low[both] + width * share
        for positions, _, left in self._stick_lists:
            for k in positions[:-1]:  # so far each holds its share, and that share's slope
                share, own_slope = values.item(k), slope.item(k)
                values[k], slope[k] = left * share, left * own_slope
                left *= own_slope / share if share > 0.5 else 1 - share
            values[positions[-1]] = left
        jacobians = []
        for _, parameter, at in self.transformed:
            steps = _COMPLEX_STEP * np.maximum(abs(values[at]), 1e-100)
            with np.errstate(all="ignore"):
                moved = parameter._from_inner(values[at, None] + 1j * np.diag(steps))
            values[at] = moved[:, 0].real
            jacobians.append(moved.imag / steps)
        for joint in self._guarded:
            if joint.margin(values) <= 0:
                values[joint.positions] = np.nan
        return values, Slopes(slope[self.free], tuple(jacobians))

    def by_point(self, by_values: np.ndarray, values: np.ndarray, slopes: Slopes) -> np.ndarray:
        """The chain rule, from derivatives by every element to those by the coordinates, on the last axis.

        `values` and `slopes` are what `natural` gives at the point.
        """
        if slopes.joint:
            by_values = by_values.copy()
            for joint, jacobian in zip(self.transformed, slopes.joint, strict=True):
                by_values[..., joint.positions] = by_values[..., joint.positions] @ jacobian
        by_point = by_values[..., self.free] * slopes.own
        for positions, coordinates, _ in self._stick_lists:
            # A coordinate takes its share from all the later elements, in proportion to their values.
            later = values.item(positions[-1])
            by_later = by_values.T[positions[-1]] * later
            for at, coordinate in zip(positions[-2::-1], coordinates[::-1], strict=True):
                value = values.item(at)
                later += value
                by_point.T[coordinate] -= by_later * (value / later if later else 0.0)
                by_later = by_later + by_values.T[at] * value
        return by_point

    def coordinate(self, position: int) -> int:
        """Which of a point's coordinates a free element is."""
        return int(np.count_nonzero(self.free[:position]))

    def joint_of(self, position: int) -> Joint | None:
        """The joint parameter of an element that depends on several coordinates."""
        return next((joint for joint in self.transformed if position in joint.positions), None)

    def nearer_limit(self, coordinate: int, logit: float) -> float:
        """Of a coordinate that has two limits, the one on this side."""
        return float(self._inner_limits[int(logit > 0)][self.free][coordinate])

    def stuck_at_edge(self, values: np.ndarray) -> Joint | None:
        """A joint parameter that has run to the edge of what is valid, and has no inner values."""
        return next((joint for joint in self._guarded if joint.margin(values) < _AT_EDGE), None)

    def element_limits(self, limits: np.ndarray) -> np.ndarray:
        """For each element, -1 or 1 if it is at its lower or upper limit, given the same by coordinate."""
        sides = np.zeros(self.values.size, dtype=int)
        sides[self.free] = limits
        for stick in self.sticks:
            takes_all = sides[stick] > 0
            is_zero = (sides[stick] < 0) | (np.cumsum(takes_all) > takes_all)
            sides[stick] = np.where(is_zero, -1, int((~is_zero).sum() == 1))
        return sides
