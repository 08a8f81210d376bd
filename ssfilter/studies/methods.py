"""What a study's methods are, and how their answers become rows."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssfilter.diagnostics.refit import try_fit
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.registry import engine_entry
from ssfilter.errors import InputError, choices
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.setup import prepare
from ssfilter.model.base import Model
from ssfilter.model.parameters import Values

Method = Callable[[Any], Any]
_COLUMNS = ["estimate", "se", "low", "high"]


class Measures(dict[str, float]):
    """A method's numbers, with something to say of them."""

    warning = ""


@dataclass(frozen=True)
class ByEngine:
    """`model` is None if each simulation brings its own."""

    engine: str
    model: Model | None
    fix: Values
    options: EngineOptions

    def __call__(self, data: Any, seed: int) -> Fit:
        model, frame = self.model, data
        if model is None:
            model, frame = (
                data if isinstance(data, tuple) and len(data) == 2 else (data, getattr(data, "data", None))
            )
        if not isinstance(model, Model):
            raise InputError(
                f"For the engine {self.engine}, the simulator's data must be a model and its frame."
            )
        setup = prepare(model, frame, None, self.fix, to_estimate=True)
        return try_fit(setup, self.engine, replace(self.options, seed=seed, threads=1))


def by_name(given: Any) -> dict[str, Any]:
    """From one method, a list of them, or a dict."""
    if not isinstance(given, Mapping):
        listed = given if isinstance(given, Sequence) and not isinstance(given, str) else [given]
        given = {x if isinstance(x, str) else getattr(x, "__name__", type(x).__name__): x for x in listed}
        if len(given) < len(listed):
            raise InputError("Two methods have the same name. Give them as a dict from name to method.")
    if not given:
        raise InputError("A study needs at least one method.")
    for method in (x for x in given.values() if not (callable(x) or isinstance(x, str))):
        raise InputError(f"A method is a name or a function, and {method!r} is neither.")
    return {str(name): method for name, method in given.items()}


def named_methods(given: Any, model: Model | None, fix: Values, options: EngineOptions) -> dict[str, Any]:
    methods = by_name(given)
    for method in (method for method in methods.values() if not callable(method)):
        engine_entry(method)
    return {name: x if callable(x) else ByEngine(x, model, fix, options) for name, x in methods.items()}


def _from_fit(fit: Fit, quantities: Sequence[str]) -> dict[str, list[Any]]:
    """A parameter, or else a derived quantity or a state in the last row."""
    found, table = (
        {},
        dict(zip(fit.parameters.index, fit.parameters[[*_COLUMNS, "at_limit"]].to_numpy(), strict=True)),
    )
    for name in quantities:
        if name in table:
            found[name] = table[name].tolist()
        elif (series := fit.derived.get(name, fit.states.get(name))) is not None:
            found[name] = [*series.to_numpy()[-1], False]
    return found


def _from_numbers(name: str, answer: Any) -> list[Any]:
    try:
        if isinstance(answer, Mapping):
            return [
                *(float(answer.get(key, math.nan)) for key in _COLUMNS),
                bool(answer.get("at_bound", False)),
            ]
        estimate, *ends = np.ravel(np.array(answer, dtype=float)).tolist()
        low, high = ends or (math.nan, math.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, or (estimate, low, high), and is {answer!r}.") from None
    return [estimate, math.nan, low, high, False]


def estimates(answer: Any, quantities: Sequence[str]) -> tuple[dict[str, list[Any]], str]:
    """Each quantity's estimate, se, low, high and whether it is at a bound; and the first warning."""
    if isinstance(answer, Fit):
        if not answer.converged:
            raise InputError(answer.warnings[0])
        limits = tuple(f"{name} is at its" for name in quantities)
        found = _from_fit(answer, quantities)
        message = next((x for x in answer.warnings if not x.startswith(limits)), "")
    elif hasattr(answer, "derived") and hasattr(answer, "converged"):  # a fit by another method
        if not answer.converged:
            raise InputError(answer.warnings[0])
        found = {x: [*answer.derived[x].to_numpy()[-1], False] for x in quantities if x in answer.derived}
        message = next(iter(answer.warnings), "")
    elif hasattr(answer, "items"):
        found = {str(name): _from_numbers(name, x) for name, x in answer.items()}
        message = answer.warning if isinstance(answer, Measures) else ""
    else:
        raise InputError(f"A method must return a fit, or a dict by quantity, and returned {answer!r}.")
    if not found:
        raise InputError(f"The method estimates nothing that has a truth. {choices('', quantities)}")
    return found, message
