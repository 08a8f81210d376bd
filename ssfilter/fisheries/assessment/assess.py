"""A whole assessment in one call: the fit, its diagnostics, the forecast, advice and classical methods."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from ssfilter.comparison.compare import compare
from ssfilter.comparison.result import Comparison, all_warnings, best_fit
from ssfilter.engines.registry import DEFAULT_ENGINE, engine_entry
from ssfilter.errors import InputError, check_count
from ssfilter.fisheries.assessment.fitted_stock import ModelledStock
from ssfilter.fisheries.assessment.leave_out import LeaveOut, leave_out
from ssfilter.fisheries.assessment.per_recruit import PerRecruit, per_recruit
from ssfilter.fisheries.assessment.residuals import StockResiduals, residuals
from ssfilter.fisheries.assessment.retrospective import Retrospective, retrospective
from ssfilter.fisheries.assessment.tables import StockTables, tables
from ssfilter.fisheries.catch_advice.advice import DRAWS
from ssfilter.fisheries.catch_advice.advice import advice as give_advice
from ssfilter.fisheries.catch_advice.result import Advice
from ssfilter.fisheries.catch_advice.settings import AdviceSource, advice_source, read_advice_settings
from ssfilter.fisheries.classical.opinions import (
    USUAL_METHODS,
    SecondOpinions,
    check_methods,
    second_opinions,
)
from ssfilter.fisheries.classical.screening import Screening, screen
from ssfilter.fisheries.config.files import Config
from ssfilter.fisheries.data.stock import Stock
from ssfilter.fisheries.forecasting.assumptions import MODEL, assumption_sentences
from ssfilter.fisheries.forecasting.catch_options import StockForecast
from ssfilter.fisheries.forecasting.forecasts import forecast as run_forecast
from ssfilter.fisheries.forecasting.forecasts import plan_forecast
from ssfilter.fisheries.model import StockModel
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.starts import Start
from ssfilter.model.parameters import Values
from ssfilter.results.base import Result
from ssfilter.results.coded_warnings import Code, CodedWarning, by_source
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text

_YEARS_SHOWN = 5


@saved_as("StockAssessment")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StockAssessment(Result):
    """A whole assessment, as `assess` returns it. A part that could not be run is None.

    Attributes
    ----------
    comparison : Comparison
        Each engine's fit, and the verdict on it.
    tables, residuals, retrospective, leave_out, forecast, per_recruit : result or None
        What the function of the same name returns.
    advice : Advice or None
        Likewise, if there are settings for it.
    opinions : SecondOpinions or None
        The estimates of the classical methods, from `second_opinions`.
    screening : Screening or None
        The checks of the data alone, from `screen`.
    failures : dict of str to str
        For each part that could not be run, why not.
    warnings : list of str
        Those of all the parts, each given once.
    """

    comparison: Comparison
    tables: StockTables | None = None
    residuals: StockResiduals | None = None
    retrospective: Retrospective | None = None
    leave_out: LeaveOut | None = None
    forecast: StockForecast | None = None
    per_recruit: PerRecruit | None = None
    advice: Advice | None = None
    opinions: SecondOpinions | None = None
    screening: Screening | None = None
    failures: dict[str, str]

    @property
    def fit(self) -> Fit | None:
        """The fit that the parts go on from: Laplace's if its grade is "agrees", and else the referee's."""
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
        for part in (self.retrospective, self.leave_out, self.advice, self.forecast):
            if part:
                yield from part._blocks()
        for long_part in (self.per_recruit, self.opinions):
            if long_part:
                yield next(long_part._blocks())


def _fit_for_refits(comparison: Comparison, fit: Fit) -> Fit:
    """The fit to repeat for each peel and survey. A sampler is too slow, so the default engine stands in."""
    stand_in = comparison.fits.get(DEFAULT_ENGINE)
    if engine_entry(fit.engine).samples and stand_in is not None and stand_in.converged:
        return stand_in
    return fit


def _over_advice(
    stock: ModelledStock, given: Mapping[str, Any], advice: AdviceSource
) -> tuple[dict[str, Any], bool]:
    """The forecast's arguments: those given, over the advice's. Also whether the two then assume the same."""
    settings = read_advice_settings(stock, advice)
    usual = dict(settings.forecast_arguments)
    # What is given takes the place of all that would contradict it.
    contradicted = {
        "year": given.get("interim") is False,
        "interim": "year" in given and usual.get("interim") is False,
        "recruit_years": given.get("recruitment") == MODEL,
        "recruitment": "recruit_years" in given and usual["recruitment"] == MODEL,
        "f_noise": given.get("noise") is False,
        "noise": given.get("f_noise") is True,
    }
    arguments = {name: value for name, value in usual.items() if not contradicted.get(name)} | dict(given)
    try:
        assumptions = plan_forecast(stock, arguments).assumptions
    except InputError as error:
        raise InputError(f"{error} What is not given for the forecast is taken from the advice.") from None
    ours, theirs = (list(assumption_sentences(x, stock, "")) for x in (assumptions, settings.assumptions))
    return arguments, ours == theirs and "biology" not in given and arguments["limit"] == usual["limit"]


def assess(
    stock: Stock,
    *,
    config: Config = None,
    engines: Sequence[str] | None = None,
    methods: Sequence[str] = USUAL_METHODS,
    peels: int = 5,
    limit: float | None = None,
    forecast: Mapping[str, Any] | None = None,
    advice: AdviceSource = None,
    start: Start = None,
    fix: Values = None,
    seed: int = 0,
    budget: float | None = None,
    precision: float | None = None,
    threads: int | None = None,
) -> StockAssessment:
    """Assess a stock: compare the engines, and run the usual diagnostics, the forecast and classical methods.

    One part's failure does not stop the others.

    Parameters
    ----------
    stock : Stock
        From `read_stock`, or made from frames.
    config : str, path or dict, optional
        The model's configuration, as for `StockModel`.
    engines : list of str, optional
        The engines to compare, as for `ssfilter.compare`.
    methods : list of str, optional
        The classical methods to run, as for `second_opinions`. An empty list runs none.
    peels : int, default 5
        For the retrospective.
    limit : float, optional
        The SSB against which the forecast measures risk. By default it is the advice's Blim, or else the
        lowest estimated.
    forecast : dict, optional
        Other keyword arguments for `forecast`, such as ``{"year": 2026, "f": [0, 0.3]}``. With advice, the
        year and the assumptions are by default those of the advice.
    advice : str, path or dict, optional
        The settings for `advice`. By default they are the stock's own advice.toml. Without any, or with
        "none", there is no advice.
    start, fix : dict, optional
        Starting values, and parameters to hold, as for `ssfilter.fit`.
    seed : int, default 0
        For the samplers, the process residuals, the forecast and the advice.
    budget, precision, threads : optional
        For the comparison and its samplers, as for `ssfilter.compare`.

    Returns
    -------
    StockAssessment
        The `comparison`, and each part that could be run.
    """
    model = StockModel(stock, config)
    check_methods(model, [methods] if isinstance(methods, str) else methods)
    check_count("peels", peels, 1, 1000)
    modelled, assumes_the_same = ModelledStock.of(model), True
    given = {"limit": limit, **(forecast or {})}
    for_forecast = {name: value for name, value in given.items() if value is not None}
    advice = advice_source(modelled, advice)
    if advice is None:
        plan_forecast(modelled, for_forecast)
    else:
        for_forecast, assumes_the_same = _over_advice(modelled, for_forecast, advice)
    comparison = compare(
        model,
        model.data,
        engines=engines,
        start=start,
        fix=fix,
        seed=seed,
        budget=budget,
        precision=precision,
        threads=threads,
    )
    fit, warnings = best_fit(comparison), all_warnings(comparison)
    if not assumes_the_same:
        text = (
            "What was given for the forecast changes only the forecast. The advice keeps to its own settings."
        )
        warnings.append(CodedWarning(Code.UNUSED_SETTING, text))

    to_run: dict[str, Callable[[], Any]] = {"screening": partial(screen, stock, config=config)}
    if fit is not None:
        for_refits = _fit_for_refits(comparison, fit)
        if for_refits is not fit:
            text = (
                f"The peels and the fits without a survey are by {for_refits.engine}, "
                f"since {fit.engine} is slow."
            )
            warnings.append(CodedWarning(Code.APPROXIMATION, text))
        to_run |= {
            "tables": partial(tables, fit),
            "residuals": partial(residuals, fit, seed=seed),
            "retrospective": partial(retrospective, for_refits, peels=peels),
            "leave_out": partial(leave_out, for_refits),
            "forecast": partial(run_forecast, fit, **{"seed": seed, **for_forecast}),
            "per_recruit": partial(per_recruit, fit),
        }
        if advice is not None:
            to_run["advice"] = partial(
                give_advice, comparison, advice, seed=seed, draws=for_forecast.get("draws", DRAWS)
            )
    if methods:
        to_run["opinions"] = partial(second_opinions, comparison, methods)
    parts, failures = {}, {}
    for name, run in to_run.items():
        try:
            parts[name] = run()
        except InputError as error:
            failures[name] = str(error)

    if "opinions" in parts:
        warnings += parts["opinions"].warnings  # they already name their methods
    already_given = [*warnings, *(warning for one in comparison.fits.values() for warning in one.warnings)]
    warnings += [
        CodedWarning(Code.INCOMPLETE, f"There is no {name}: {why}") for name, why in failures.items()
    ]
    warnings += by_source(parts, already_given)
    return StockAssessment(comparison=comparison, failures=failures, warnings=warnings, **parts)
