"""The flat vector of parameters that engines see: making it, and giving it starts and fixed values."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssfilter.errors import InputError, choices
from ssfilter.model.joint_parameters import JointParameter
from ssfilter.model.parameters import Parameter, Values
from ssfilter.model.working_scales import Joint, WorkingScales
from ssfilter.results.text import limits_text
from ssfilter.tolerances import ARGUMENT_ROUNDING, TYPED_PROBABILITIES

_ONE_ELEMENT = Parameter(-math.inf, math.inf, 0.0, None, False)


@dataclass(frozen=True, eq=False)
class ParameterSet(WorkingScales):
    """A model's parameters, which a user can name whole or by the element."""

    #: The positions that a name stands for. It has the names of whole parameters and of single elements.
    positions: dict[str, list[int]]
    declared: Mapping[str, Parameter]
    #: A `compiler.log_prior.LogPrior`, in a setup whose model has priors. A trace's parameters have none.
    prior: Any = None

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
            names=names,
            positions=positions,
            values=values,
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
            rule = (math.isfinite(value) and limits_text(low, high)) or "a finite number"
            raise InputError(f"Parameter {name} must be {rule}, and is {value:g}.")
        for joint in self.joints:
            is_searched = to_estimate and self.free[joint.positions].any()
            if joint.margin(self.values) <= (0.0 if is_searched else -ARGUMENT_ROUNDING):
                listed = ", ".join(f"{value:g}" for value in self.values[joint.positions])
                raise InputError(
                    f"Parameter {joint.name} must be {joint.parameter.requirement}, and ({listed}) is not."
                )

    def separately(self, values: np.ndarray) -> ParameterSet:
        """The set at these values, with each element of a joint parameter on a working scale of its own."""
        return replace(self, values=values, joints=())
