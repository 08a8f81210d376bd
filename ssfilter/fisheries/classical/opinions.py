"""Second opinions: the classical methods' estimates, beside the stock model's and any truth."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from ssfilter import progress
from ssfilter.comparison.compare import compare
from ssfilter.comparison.result import Comparison
from ssfilter.errors import InputError, choices
from ssfilter.fisheries.classical.adapt.fit import adapt
from ssfilter.fisheries.classical.results import ClassicalFit, series_json
from ssfilter.fisheries.classical.separable import separable
from ssfilter.fisheries.classical.xsa import xsa
from ssfilter.fisheries.model import StockModel
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.results import text
from ssfilter.results.base import Result
from ssfilter.results.coded_warnings import CodedWarning, prefixed
from ssfilter.results.encoding import saved_as
from ssfilter.results.json_values import to_json
from ssfilter.results.text import table_text

#: The classical methods that can run with their defaults, by the names that users give them.
METHODS: dict[str, Callable[..., ClassicalFit]] = {
    "adapt": adapt,
    "xsa": xsa,
    "separable": separable,
    "separable-walk": partial(separable, random_walk=True),
}
USUAL_METHODS = ("adapt", "xsa", "separable")
_QUANTITIES = ("ssb", "fbar", "recruits")
_YEARS_SHOWN = 6


@saved_as("SecondOpinions")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SecondOpinions(Result):
    """What `second_opinions` returns. The methods have no likelihood of the same model, and so no grade.

    Attributes
    ----------
    trajectories : dict of str to dict
        For each engine, each method that converged, and "truth" for a simulated stock: tables of "ssb",
        "fbar" and "recruits" by year.
    methods : dict of str to ClassicalFit
        The fit of each method that converged.
    failures : dict of str to str
        Why each of the others gave nothing.
    """

    trajectories: dict[str, dict[str, pd.DataFrame]]
    methods: dict[str, ClassicalFit]
    failures: dict[str, str]

    def table(self, quantity: str) -> pd.DataFrame:
        """One quantity's estimates, by year and source."""
        return pd.DataFrame(
            {name: tables[quantity]["estimate"] for name, tables in self.trajectories.items()}
        )

    def _blocks(self) -> Iterator[str]:
        if self.trajectories:
            for quantity in _QUANTITIES:
                yield table_text(self.table(quantity).rename_axis(quantity).tail(_YEARS_SHOWN), 3)
        yield "\n".join(
            text.paragraph(cause, f"{name} gave nothing: ") for name, cause in self.failures.items()
        )

    def to_dict(self) -> dict[str, Any]:
        trajectories = {name: series_json(tables) for name, tables in self.trajectories.items()}
        return super().to_dict() | to_json({"trajectories": trajectories})


def check_methods(model: Any, methods: Sequence[str]) -> None:
    if not isinstance(model, StockModel):
        raise InputError("Second opinions are for a stock, with the model stock.")
    for name in methods:
        if name not in METHODS:
            raise InputError(f"There is no classical method {name!r}. {choices(str(name), METHODS)}")


def _opinions(model: StockModel, fits: dict[str, Fit], methods: Sequence[str]) -> SecondOpinions:
    classical_fits, failures = {}, {}
    warnings: list[CodedWarning] = []
    already_given = {warning for fit in fits.values() for warning in fit.warnings}
    for name in methods:
        try:
            with progress.task(f"Fitting with {name}"):
                fit = METHODS[name](model.stock, config=model._config)
        except InputError as error:
            failures[name] = str(error)
            continue
        if not fit.converged:
            failures[name] = str(fit.warnings[0])
            continue
        classical_fits[name] = fit
        warnings += [
            prefixed(f"({name}) ", warning) for warning in fit.warnings if warning not in already_given
        ]
    trajectories = {name: fit.derived for name, fit in fits.items() if fit.converged}
    trajectories |= {name: fit.derived for name, fit in classical_fits.items()}
    truth = model.stock.truth
    if truth is not None and set(_QUANTITIES) <= set(truth):
        trajectories["truth"] = {name: truth[[name]].set_axis(["estimate"], axis=1) for name in _QUANTITIES}
    return SecondOpinions(
        trajectories=trajectories, methods=classical_fits, failures=failures, warnings=warnings
    )


def second_opinions(result: Fit | Comparison, methods: Sequence[str] = USUAL_METHODS) -> SecondOpinions:
    """Run classical assessments, with their defaults, on the stock and the configuration of a fit.

    Parameters
    ----------
    result : Fit or Comparison
        What `sf.fit` or `sf.compare` returned for a `StockModel`.
    methods : list of str, default ("adapt", "xsa", "separable")
        Any of those, and "separable-walk", in which selection is a random walk.

    Returns
    -------
    SecondOpinions
        Its `table(quantity)` has "ssb", "fbar" or "recruits" by year, for each engine, each method, and the
        truth of a simulated stock. `methods` has their fits, and `failures` says why any gave nothing.
    """
    if isinstance(methods, str):
        methods = [methods]
    fits = result.fits if isinstance(result, Comparison) else {getattr(result, "engine", ""): result}
    fitted = FittedModel.kept_by(next(iter(fits.values())))
    model = fitted.model if fitted else None
    check_methods(model, methods)
    assert isinstance(model, StockModel)
    return replace(_opinions(model, fits, methods), _evidence={"fit": result})


@saved_as("WithOpinions")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WithOpinions(Comparison):
    """A comparison of engines that shows second opinions too."""

    opinions: SecondOpinions

    def summary(self) -> str:
        return text.report(super().summary(), "Second opinions, which get no grade", self.opinions.summary())

    def to_dict(self) -> dict[str, Any]:
        opinions = self.opinions.to_dict()
        return super().to_dict() | opinions | {"warnings": self.warnings + opinions["warnings"]}


def compare_with(model: Any, data: pd.DataFrame, methods: Sequence[str], **options: Any) -> Comparison:
    """`sf.compare` with these options, and then the classical methods. It is `ssfilter compare --with`."""
    check_methods(model, methods)
    comparison = compare(model, data, **options)
    return WithOpinions(**vars(comparison), opinions=_opinions(model, comparison.fits, methods))
