"""The methods that a simulation study compares, and how each one's answer is read."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ssfilter.engines.options import EngineOptions
from ssfilter.engines.registry import engine_entry
from ssfilter.errors import InputError, choices
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.inference.setup import prepare
from ssfilter.model.base import Model
from ssfilter.model.parameters import Values
from ssfilter.results.coded_warnings import Code, as_warning

#: A function from one simulated data set to a fit, or to a dict of estimates by quantity.
Method = Callable[[Any], Any]
_COLUMNS = ["estimate", "se", "low", "high"]


class Estimate(NamedTuple):
    """One method's answer for one quantity. A checkpoint holds it as a list, in this order."""

    estimate: float
    se: float = math.nan
    low: float = math.nan
    high: float = math.nan
    at_bound: bool = False


class Answer(NamedTuple):
    """One method's answer for one data set. A checkpoint holds it as a list, in this order."""

    #: By quantity. It is empty if the method failed.
    estimates: dict[str, Estimate]
    #: Why it failed; or else its first warning, or "".
    message: str


class Measures(dict[str, float]):
    """A dict of numbers by quantity that a method can return, with a warning about them."""

    warning = ""


@dataclass(frozen=True)
class EngineMethod:
    """The method of fitting a model with one engine."""

    engine: str
    #: None if the simulator returns a model with each data set.
    model: Model | None
    fix: Values
    options: EngineOptions

    def __call__(self, data: Any, seed: int) -> Fit:
        if self.model is not None:
            model, frame = self.model, data
        elif isinstance(data, tuple) and len(data) == 2:
            model, frame = data
        else:
            model, frame = data, getattr(data, "data", None)
        if not isinstance(model, Model):
            raise InputError(
                f"For the engine {self.engine}, the simulator's data must be a model and its frame."
            )
        setup = prepare(model, frame, None, self.fix, to_estimate=True)
        return FittedModel.estimate(setup, self.engine, replace(self.options, seed=seed, threads=1)).result()


def _own_name(method: Any) -> str:
    return method if isinstance(method, str) else getattr(method, "__name__", type(method).__name__)


def by_name(given: Any) -> dict[str, Any]:
    """The methods as a dict by name, from one of them, a list or a dict. Each is a string or a function."""
    if not isinstance(given, Mapping):
        listed = given if isinstance(given, Sequence) and not isinstance(given, str) else [given]
        given = {_own_name(method): method for method in listed}
        if len(given) < len(listed):
            raise InputError("Two methods have the same name. Give them as a dict from name to method.")
    if not given:
        raise InputError("A study needs at least one method.")
    for method in given.values():
        if not (callable(method) or isinstance(method, str)):
            raise InputError(f"A method is a name or a function, and {method!r} is neither.")
    return {str(name): method for name, method in given.items()}


def named_methods(given: Any, model: Model | None, fix: Values, options: EngineOptions) -> dict[str, Any]:
    """The same as `by_name`, with an `EngineMethod` in the place of each engine's name."""
    methods = by_name(given)
    for name, method in methods.items():
        if not callable(method):
            engine_entry(method)
            methods[name] = EngineMethod(method, model, fix, options)
    return methods


def _read_fit(fit: Fit, quantities: Sequence[str]) -> Answer:
    """A quantity is a parameter, or else a derived quantity or a state in the last row."""
    parameters = dict(
        zip(fit.parameters.index, fit.parameters[[*_COLUMNS, "at_limit"]].to_numpy(), strict=True)
    )
    series, estimates = fit.states | fit.derived, {}
    for name in quantities:
        if name in parameters:
            estimates[name] = Estimate(*parameters[name].tolist())
        elif name in series:
            estimates[name] = Estimate(*series[name].to_numpy()[-1])
    # That a quantity is at its limit has a column of its own, and is no warning in a study.
    warnings = [
        warning
        for warning in map(as_warning, fit.warnings)
        if not (warning.code is Code.AT_LIMIT and warning.parameter in quantities)
    ]
    return Answer(estimates, warnings[0] if warnings else "")


def _read_other_fit(fit: Any, quantities: Sequence[str]) -> Answer:
    """For a result that is no `Fit` but has `derived` tables, such as a classical stock assessment."""
    estimates = {
        name: Estimate(*fit.derived[name].to_numpy()[-1]) for name in quantities if name in fit.derived
    }
    return Answer(estimates, fit.warnings[0] if fit.warnings else "")


def _read_numbers(name: str, given: Any) -> Estimate:
    """From a number, from (estimate, low, high), or from a dict with any of the fields of `Estimate`."""
    try:
        if isinstance(given, Mapping):
            estimate, se, low, high = (float(given.get(column, math.nan)) for column in _COLUMNS)
            return Estimate(estimate, se, low, high, bool(given.get("at_bound", False)))
        estimate, *interval = np.ravel(np.array(given, dtype=float)).tolist()
        low, high = interval or (math.nan, math.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, or (estimate, low, high), and is {given!r}.") from None
    return Estimate(estimate, low=low, high=high)


def read_answer(returned: Any, quantities: Sequence[str]) -> Answer:
    """Read what a method returned. `quantities` are those with a truth. A failed fit raises `InputError`."""
    if hasattr(returned, "derived") and hasattr(returned, "converged"):
        if not returned.converged:
            raise InputError(returned.warnings[0])
        read = _read_fit if isinstance(returned, Fit) else _read_other_fit
        answer = read(returned, quantities)
    elif hasattr(returned, "items"):
        estimates = {str(name): _read_numbers(name, given) for name, given in returned.items()}
        answer = Answer(estimates, returned.warning if isinstance(returned, Measures) else "")
    else:
        raise InputError(f"A method must return a fit, or a dict by quantity, and returned {returned!r}.")
    if not answer.estimates:
        raise InputError(f"The method estimates nothing that has a truth. {choices('', quantities)}")
    return answer
