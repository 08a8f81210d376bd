"""The short-term forecast of a stock, under several scenarios of fishing."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ssfilter.bayes.result import Posterior
from ssfilter.errors import InputError, check_count
from ssfilter.fisheries.assessment.chosen_years import Years
from ssfilter.fisheries.assessment.fitted_stock import FittedStock, ModelledStock
from ssfilter.fisheries.columns import columns
from ssfilter.fisheries.forecasting.assumptions import (
    AVERAGE_YEARS,
    EACH_FUTURE,
    MEDIAN,
    Assumptions,
    read_assumptions,
)
from ssfilter.fisheries.forecasting.catch_options import StockForecast, catch_options
from ssfilter.fisheries.forecasting.futures import Futures, check_draws
from ssfilter.fisheries.forecasting.targets import (
    KINDS_FOR_EACH_FUTURE,
    MOST_YEARS,
    Scenario,
    Target,
    is_list,
    read_values,
    scenario_name,
)
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.posterior_draws import fit_to_project
from ssfilter.io.toml import Section

_USUAL_MULTIPLES = (0, 0.5, 0.75, 1, 1.25, 1.5)
_QUANTITIES = ("recruits", "ssb", "fbar", "catch", "landings")
Values = float | Sequence[float | Sequence[float]]


class ForecastPlan(NamedTuple):
    assumptions: Assumptions
    scenarios: dict[str, Scenario]


def _scenarios(arguments: Section) -> dict[str, Scenario]:
    years = arguments.take("years", 1)
    check_count("years", years, 1, MOST_YEARS)
    scenarios = []
    for kind in KINDS_FOR_EACH_FUTURE:
        given = arguments.take(kind, ())
        if hasattr(given, "__array__"):  # a frame, unlike an array, would give its columns' names
            given = np.asarray(given).tolist()
        scenarios += [read_values(arguments, kind, kind, x) for x in (given if is_list(given) else [given])]
    scenarios = scenarios or [(Target("multiple", x),) for x in _USUAL_MULTIPLES]
    return {scenario_name(x): x + x[-1:] * (years - len(x)) for x in scenarios}


def plan_forecast(stock: ModelledStock, arguments: Mapping[str, Any]) -> ForecastPlan:
    """Check any of the keyword arguments of `forecast`. That needs no fit, so `assess` does it first."""
    section = Section.of_arguments("The forecast", arguments)
    met_by = section.choice("met_by", (EACH_FUTURE, MEDIAN), EACH_FUTURE)
    plan = ForecastPlan(read_assumptions(section, section, stock, met_by), _scenarios(section))
    limit, _ = section.take("limit"), section.take("seed")
    if limit is not None and not (isinstance(limit, numbers.Real) and 0 <= float(limit) < math.inf):
        raise InputError(f"limit must be an SSB of 0 or more, and is {limit!r}.")
    if (draws := section.take("draws")) is not None:
        check_draws(draws, stock, max(map(len, plan.scenarios.values())))
    section.finish()
    return plan


def forecast(
    fit: Fit | Posterior,
    *,
    f: Values = (),
    multiple: Values = (),
    catch: Values = (),
    year: int | None = None,
    interim: Mapping[str, Any] | bool = True,
    years: int = 1,
    met_by: str = "each-future",
    limit: float | None = None,
    recruitment: str | None = None,
    recruit_years: Years | None = None,
    average_years: Years = AVERAGE_YEARS,
    selection_years: Years | None = None,
    biology: Mapping[str, Any] | None = None,
    noise: bool = True,
    f_noise: bool = False,
    draws: int = 10_000,
    seed: int = 0,
) -> StockForecast:
    """Forecast a stock's catch and SSB under several scenarios of fishing, and tabulate the catch options.

    Each draw of the future has its own parameters, last state and process noise, and follows the fitted
    model's own transition. Years are chosen as ``(2015, 2024)`` or ``"2015-2024"``, as one year, or as a
    number of last years.

    Parameters
    ----------
    fit : Fit or Posterior
        A converged fit of a `StockModel`; or its posterior, whose medians then stand for the estimates.
    f, multiple, catch : float or list, optional
        A scenario for each fbar, each multiple of the last fitted F, and each catch in weight. An entry that
        is itself a list is one scenario, with a target for each year. Without any, there are six multiples
        from 0 to 1.5.
    year : int, optional
        The year in which the scenarios begin. By default it follows one interim year.
    interim : bool or dict, default True
        How to fish until then, from the first year without catch data, or from the last fitted one if that
        is later. True is the last F, and a dict is one target, such as ``{"catch": 5000}``. With False,
        there is no interim year.
    years : int, default 1
        For how long each scenario is held, unless it lists more years. A list keeps to its last target.
    met_by : {"each-future", "median"}, default "each-future"
        What meets a target. With "median", every future's F is scaled by one factor, as in SAM and `advice`.
    limit : float, optional
        The SSB against which risk is measured. By default it is the lowest estimated.
    recruitment : {"model", "resample", "geometric-mean"}, optional
        Whether recruits follow the model, are drawn from the estimates of `recruit_years`, or are the
        geometric mean of those. By default they are resampled if `recruit_years` is given.
    recruit_years : years, optional
        By default the last 10 with catch data.
    average_years : years, default 5
        Those over which weights, maturity and natural mortality are averaged. The means serve wherever the
        stock's tables have no values of their own for a later year. A process is forecast with the stock.
    selection_years : years, optional
        Those over which F at age is averaged. By default each future keeps its own last selection.
    biology : dict, optional
        Future values, under the name of a table of `Stock`: a list by age for all years, or a dict from
        years to such lists, or a frame by year and age. One fleet's is named as "catch_weight[trawl]".
    noise : bool, default True
        With False there is one future, from the estimates and without noise.
    f_noise : bool, default False
        Whether F goes on with the noise of its fitted process, before it is scaled to a target.
    draws : int, default 10000
        The number of futures. Every scenario meets the same ones.
    seed : int, default 0
        For the draws.

    Returns
    -------
    StockForecast
        The catch `options`, every year of each scenario in `by_year`, and the `assumptions`.

    Examples
    --------
    >>> import ssfilter as sf
    >>> model = sf.fisheries.StockModel(sf.fisheries.demo_stock())
    >>> result = sf.fisheries.forecast(sf.fit(model, model.data), f=0, catch=[5000, [6000, 4000]])
    >>> result.advice_year, result.options["catch"].round().to_dict()
    (2026, {'F = 0': 0.0, 'catch = 5000': 5000.0, 'catch = 6000, 4000': 6000.0})
    """
    arguments = {name: value for name, value in locals().items() if name != "fit"}
    sentences = ["Each future begins at one draw of the posterior."] if isinstance(fit, Posterior) else []
    fit = fit_to_project(fit, "a forecast")
    stock = FittedStock(fit, "a forecast")
    assumptions, scenarios = plan_forecast(stock, arguments)
    if limit is None:
        limit = fit.derived["ssb"]["estimate"].min()
        sentences.append("The limit is the lowest estimated SSB.")
    reported = [*_QUANTITIES, *columns("catch", stock.separate_fleets)]
    futures = Futures(stock, assumptions, reported, limit, draws, seed)
    by_year = futures.run(scenarios)
    return StockForecast(
        advice_year=assumptions.advice_year,
        limit=float(limit),
        options=catch_options(by_year, assumptions.advice_year),
        by_year=by_year,
        assumptions=sentences + futures.sentences(),
        warnings=[*futures.warnings(), *stock.warnings],
        _evidence={"fit": fit, "seed": seed},
    )
