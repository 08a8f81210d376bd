"""Write a state-space model once, fit it with several engines, and learn which answers to trust."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from ssfilter import catalog, fisheries
    from ssfilter.errors import EngineError, InputError
    from ssfilter.inference.comparison import Comparison, compare
    from ssfilter.inference.fitting import fit
    from ssfilter.inference.likelihood import loglik
    from ssfilter.inference.results import Fit, Likelihood
    from ssfilter.inference.simulation import Simulation, simulate
    from ssfilter.inference.verdicts import Verdict
    from ssfilter.model.base import Model, OnLogScale
    from ssfilter.model.distributions import Diffuse, MultivariateNormal, Normal, Poisson
    from ssfilter.model.parameters import Between, Positive, Real
    from ssfilter.model.traced import where

__all__ = [
    "Between",
    "Comparison",
    "Diffuse",
    "EngineError",
    "Fit",
    "InputError",
    "Likelihood",
    "Model",
    "MultivariateNormal",
    "Normal",
    "OnLogScale",
    "Poisson",
    "Positive",
    "Real",
    "Simulation",
    "Verdict",
    "catalog",
    "compare",
    "fisheries",
    "fit",
    "loglik",
    "simulate",
    "where",
]

# Names load on first use, so that `ssfilter --help` does not wait for pandas and Numba.
_HOMES = {
    "errors": "EngineError InputError",
    "inference.comparison": "Comparison compare",
    "inference.fitting": "fit",
    "inference.likelihood": "loglik",
    "inference.results": "Fit Likelihood",
    "inference.simulation": "Simulation simulate",
    "inference.verdicts": "Verdict",
    "model.base": "Model OnLogScale",
    "model.distributions": "Diffuse MultivariateNormal Normal Poisson",
    "model.parameters": "Between Positive Real",
    "model.traced": "where",
}


def __getattr__(name: str) -> Any:
    if name in ("catalog", "fisheries"):
        return importlib.import_module(f"ssfilter.{name}")
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"ssfilter.{module}"), name)
    raise AttributeError(f"module 'ssfilter' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
