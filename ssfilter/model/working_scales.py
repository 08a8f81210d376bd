"""The working scales, on which optimisers move the parameters without meeting their limits."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssfilter.model.joint_parameters import JointParameter

# The exponential of a number below this does not overflow.
_SAFE_EXPONENT = 700
# An imaginary step this small gives a derivative that is exact to rounding.
_COMPLEX_STEP = 1e-100
# A joint parameter with a smaller `margin` than this is at the edge of what is valid.
_AT_EDGE = 1e-6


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
    #: For each of `WorkingScales.transformed`, the Jacobian of its elements by its inner values.
    joint: tuple[np.ndarray, ...] = ()


class _ByLimits(NamedTuple):
    """The positions of the free elements that have finite limits, by which of the two they have."""

    low_only: np.ndarray
    high_only: np.ndarray
    both: np.ndarray


@dataclass(frozen=True, eq=False)
class WorkingScales:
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
    values: np.ndarray
    low: np.ndarray
    high: np.ndarray
    #: Whether each element is a coordinate of the point; and whether it is a remainder. Any other is fixed.
    free: np.ndarray
    is_remainder: np.ndarray
    #: The positions of each simplex.
    simplexes: tuple[np.ndarray, ...]
    joints: tuple[Joint, ...]

    @property
    def estimated(self) -> np.ndarray:
        """Whether each element is estimated, and not fixed."""
        return self.free | self.is_remainder

    @cached_property
    def transformed(self) -> list[Joint]:
        """The joint parameters whose coordinates stand for their inner values."""
        return [x for x in self.joints if x.parameter.has_inner and self.free[x.positions].all()]

    @cached_property
    def _guarded(self) -> list[Joint]:
        """The other joint parameters that have free elements."""
        names = [joint.name for joint in self.transformed]
        return [x for x in self.joints if x.name not in names and self.free[x.positions].any()]

    @cached_property
    def _inner_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """`low` and `high`, with those of the inner values where the coordinates stand for those."""
        low, high = self.low.copy(), self.high.copy()
        for joint in self.transformed:
            low[joint.positions], high[joint.positions] = joint.parameter._inner_limits()
        return low, high

    def has_limits(self) -> np.ndarray:
        """Whether each element's coordinate has a lower limit, and in a second row an upper one."""
        return np.isfinite(self._inner_limits)

    @cached_property
    def free_names(self) -> list[str]:
        """The names of the coordinates of a point."""
        return [name for name, free in zip(self.names, self.free, strict=True) if free]

    @cached_property
    def bounded(self) -> np.ndarray:
        """Which coordinates of a point are logs or logits, and so have a scale near 1."""
        return np.logical_or(*self.has_limits())[self.free]

    @cached_property
    def is_logit(self) -> np.ndarray:
        """Which coordinates have two limits."""
        return np.logical_and(*self.has_limits())[self.free]

    @cached_property
    def _by_limits(self) -> _ByLimits:
        has_low, has_high = self.has_limits() & self.free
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

    def scale(self, point: np.ndarray) -> np.ndarray:
        """A typical large change in each coordinate: 1 for a log or a logit, and else the value's size."""
        return np.where(self.bounded, 1.0, np.maximum(1.0, abs(point)))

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
