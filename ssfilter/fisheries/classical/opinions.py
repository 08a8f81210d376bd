"""The classical methods' trajectories, beside the stock model's and the truth."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from ssfilter import progress
from ssfilter.comparison.compare import compare
from ssfilter.comparison.result import Comparison
from ssfilter.errors import InputError, choices
from ssfilter.fisheries.classical.adapt import adapt
from ssfilter.fisheries.classical.results import ClassicalFit, series_json
from ssfilter.fisheries.classical.separable import separable
from ssfilter.fisheries.classical.xsa import xsa
from ssfilter.fisheries.model import StockModel
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.results import text
from ssfilter.results.base import Result
from ssfilter.results.encoding import saved_as
from ssfilter.results.json_values import to_json
from ssfilter.results.text import table_text

METHODS: dict[str, Callable[..., ClassicalFit]] = {
    "adapt": adapt,
    "xsa": xsa,
    "separable": separable,
    "separable-walk": partial(separable, random_walk=True),
}
USUAL_METHODS = ("adapt", "xsa", "separable")
_QUANTITIES, _YEARS_SHOWN = ("ssb", "fbar", "recruits"), 6


@saved_as("SecondOpinions")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SecondOpinions(Result):
    """`trajectories` has ssb, fbar and recruits for each engine, each method that ran, and any truth.

    The methods have no likelihood of the same model, and so no grade. `failures` has why one did not run.
    """

    trajectories: dict[str, dict[str, pd.DataFrame]]
    methods: dict[str, ClassicalFit]
    failures: dict[str, str]

    def table(self, quantity: str) -> pd.DataFrame:
        """One quantity's estimates, by year and source."""
        return pd.DataFrame({name: own[quantity]["estimate"] for name, own in self.trajectories.items()})

    def _blocks(self) -> Iterator[str]:
        for quantity in _QUANTITIES if self.trajectories else ():
            yield table_text(self.table(quantity).rename_axis(quantity).tail(_YEARS_SHOWN), 3)
        yield "\n".join(
            text.paragraph(cause, f"{name} gave nothing: ") for name, cause in self.failures.items()
        )

    def to_dict(self) -> dict[str, Any]:
        trajectories = {name: series_json(own) for name, own in self.trajectories.items()}
        return super().to_dict() | to_json({"trajectories": trajectories})


def check_methods(model: Any, methods: Sequence[str]) -> None:
    if not isinstance(model, StockModel):
        raise InputError("Second opinions are for a stock, with the model stock.")
    for name in (name for name in methods if name not in METHODS):
        raise InputError(f"There is no classical method {name!r}. {choices(str(name), METHODS)}")


def _opinions(model: StockModel, fits: dict[str, Fit], methods: Sequence[str]) -> SecondOpinions:
    found, failures, notes = {}, {}, []
    known = {warning for fit in fits.values() for warning in fit.warnings}
    for name in methods:
        try:
            with progress.task(f"Fitting with {name}"):
                fit = METHODS[name](model.stock, config=model._config)
            if not fit.converged:
                raise InputError(fit.warnings[0])
        except InputError as error:
            failures[name] = str(error)
            continue
        found[name] = fit
        notes += [f"({name}) {warning}" for warning in fit.warnings if warning not in known]
    trajectories = {name: fit.derived for name, fit in fits.items() if fit.converged}
    trajectories |= {name: fit.derived for name, fit in found.items()}
    if (truth := model.stock.truth) is not None and set(_QUANTITIES) <= set(truth):
        trajectories["truth"] = {name: truth[[name]].set_axis(["estimate"], axis=1) for name in _QUANTITIES}
    return SecondOpinions(trajectories=trajectories, methods=found, failures=failures, warnings=notes)


def second_opinions(result: Fit | Comparison, methods: Sequence[str] = USUAL_METHODS) -> SecondOpinions:
    """Run these methods with their defaults, on the stock and the configuration of a fit or a comparison."""
    fits = result.fits if isinstance(result, Comparison) else {getattr(result, "engine", ""): result}
    origin, methods = (
        FittedModel.kept_by(next(iter(fits.values()))),
        [methods] if isinstance(methods, str) else methods,
    )
    check_methods(model := origin and origin.model, methods)
    assert isinstance(model, StockModel)
    return replace(_opinions(model, fits, methods), _evidence={"fit": result})


@saved_as("WithOpinions")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WithOpinions(Comparison):
    opinions: SecondOpinions

    def summary(self) -> str:
        return text.report(super().summary(), "Second opinions, which get no grade", self.opinions.summary())

    def to_dict(self) -> dict[str, Any]:
        own = self.opinions.to_dict()
        return super().to_dict() | own | {"warnings": self.warnings + own["warnings"]}


def compare_with(model: Any, data: pd.DataFrame, methods: Sequence[str], **options: Any) -> Comparison:
    check_methods(model, methods)
    comparison = compare(model, data, **options)
    return WithOpinions(**vars(comparison), opinions=_opinions(model, comparison.fits, methods))
