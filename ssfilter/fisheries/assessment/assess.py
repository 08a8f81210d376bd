"""The whole round of an assessment, in one call."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from ssfilter.comparison.compare import Comparison, all_warnings, best_fit, compare
from ssfilter.errors import InputError, check_count
from ssfilter.fisheries.assessment.forecasts import StockForecast, check_limit, forecast
from ssfilter.fisheries.assessment.per_recruit import PerRecruit, per_recruit
from ssfilter.fisheries.assessment.residuals import StockResiduals, residuals
from ssfilter.fisheries.assessment.retrospective import LeaveOut, Retrospective, leave_out, retrospective
from ssfilter.fisheries.assessment.tables import StockTables, tables
from ssfilter.fisheries.classical.opinions import (
    USUAL_METHODS,
    SecondOpinions,
    check_methods,
    second_opinions,
)
from ssfilter.fisheries.classical.screening import Screening, screen
from ssfilter.fisheries.config.files import Config
from ssfilter.fisheries.data.stock import Stock
from ssfilter.fisheries.model import StockModel
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.starts import Start
from ssfilter.model.parameters import Values
from ssfilter.results.base import Result
from ssfilter.results.coded_warnings import by_source
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text

_YEARS_SHOWN = 5


@saved_as("StockAssessment")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StockAssessment(Result):
    """Each part is what its own function returns. One that could not be run is None, and is in `failures`."""

    comparison: Comparison
    tables: StockTables | None = None
    residuals: StockResiduals | None = None
    retrospective: Retrospective | None = None
    leave_out: LeaveOut | None = None
    forecast: StockForecast | None = None
    per_recruit: PerRecruit | None = None
    opinions: SecondOpinions | None = None
    screening: Screening | None = None
    failures: dict[str, str]

    @property
    def fit(self) -> Fit | None:
        """The one that the parts go on from: Laplace's if it agrees, and else the referee's."""
        return best_fit(self.comparison)

    def _failed(self) -> bool:
        return self.comparison._failed()

    def _starting_fit(self) -> Fit | None:
        return self.fit

    def _blocks(self) -> Iterator[str]:
        yield self.comparison._verdict_text()
        if self.tables and self.fit:
            names = ("recruits", "ssb", "fbar", "catch")
            last = pd.DataFrame({name: getattr(self.tables, name)["estimate"] for name in names})
            yield f"Estimates by {self.fit.engine}\n{table_text(last.tail(_YEARS_SHOWN), 3)}"
        for part in (self.retrospective, self.leave_out, self.forecast):
            yield from part._blocks() if part else ()
        for first in (self.per_recruit, self.opinions):
            yield next(first._blocks()) if first else ""


def assess(
    stock: Stock,
    *,
    config: Config = None,
    engines: Sequence[str] | None = None,
    methods: Sequence[str] = USUAL_METHODS,
    peels: int = 5,
    limit: float | None = None,
    start: Start = None,
    fix: Values = None,
    seed: int = 0,
) -> StockAssessment:
    """Compare the engines, and run every usual check, the forecast and the classical `methods`.

    `limit` is the SSB for the forecast's risk. One part's failure does not stop the others.
    """
    model = StockModel(stock, config)
    check_methods(model, [methods] if isinstance(methods, str) else methods)
    check_count("peels", peels, 1, 1000)
    check_limit(limit)
    comparison = compare(model, model.data, engines=engines, start=start, fix=fix, seed=seed)
    work: dict[str, Callable[[], Any]] = {"screening": partial(screen, stock, config=config)}
    notes = all_warnings(comparison)
    if fit := best_fit(comparison):
        quick = comparison.fits.get("laplace", fit)
        if not (fit.loglik_se is not None and quick.converged):
            quick = fit
        elif quick is not fit:
            notes.append(
                f"The peels and the fits without a survey are by laplace, since {fit.engine} is slow."
            )
        work |= {
            "tables": partial(tables, fit),
            "residuals": partial(residuals, fit, seed=seed),
            "retrospective": partial(retrospective, quick, peels=peels),
            "leave_out": partial(leave_out, quick),
            "forecast": partial(forecast, fit, limit=limit, seed=seed),
            "per_recruit": partial(per_recruit, fit),
        }
    if methods:
        work["opinions"] = partial(second_opinions, comparison, methods)
    parts, failures = {}, {}
    for name, run in work.items():
        try:
            parts[name] = run()
        except InputError as error:
            failures[name] = str(error)
    notes += parts["opinions"].warnings if "opinions" in parts else []  # they name their methods
    known = [*notes, *(warning for one in comparison.fits.values() for warning in one.warnings)]
    notes += [f"There is no {name}: {cause}" for name, cause in failures.items()] + by_source(parts, known)
    return StockAssessment(comparison=comparison, failures=failures, warnings=notes, **parts)
