"""Separable catch-at-age analysis, or separable VPA: F is selection at age times a level for each year.

It is the stock model with another transition, in which survival has no noise. Recruits and levels of F are
states under all but flat priors, and not parameters, so that a longer series is the same compiled model.
"""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import ssfilter as sf
from ssfilter.diagnostics.fitted_values import means_given
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.registry import DEFAULT_ENGINE
from ssfilter.errors import InputError, choices
from ssfilter.fisheries import dynamics
from ssfilter.fisheries.classical.peels import peeled_settings, peeled_stock, peeled_years
from ssfilter.fisheries.classical.resampling import bootstrap_shifts
from ssfilter.fisheries.classical.results import ClassicalFit
from ssfilter.fisheries.config.files import Config
from ssfilter.fisheries.config.settings import (
    DECAYING,
    RANDOM_WALK,
    REPORTED,
    SURVEY,
    WITHOUT_AGES,
    Fleet,
    Settings,
)
from ssfilter.fisheries.data.by_age import Span, in_span, listed
from ssfilter.fisheries.data.stock import Stock, check_stock
from ssfilter.fisheries.estimates import at_age
from ssfilter.fisheries.model import StockModel
from ssfilter.fisheries.parts.fleets import Index
from ssfilter.fisheries.parts.year import Year
from ssfilter.fisheries.years import CATCHES
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.inference.setup import fix_uninformed_parameters, prepare
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text

# The sd of a step in log recruits or in the log level of F, which leaves it as good as free.
_FLAT_PRIOR_SD = 10.0
# The lower limit of every estimated sd.
_LEAST_SD = 0.005
# How far the argument `years` may reach beyond the catch.
_YEARS_MARGIN = 100


@saved_as("Separable")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Separable(ClassicalFit):
    """What `separable` returns.

    Attributes
    ----------
    loglik : float
        The marginal log-likelihood, by the Laplace approximation.
    parameters : DataFrame
        As those of a `Fit`.
    selection : DataFrame
        F over fbar, by year and age.
    residuals : DataFrame
        Of the log observations, by year, with a column for each fleet and age.
    """

    loglik: float
    parameters: pd.DataFrame
    selection: pd.DataFrame
    residuals: pd.DataFrame

    def _details(self) -> Iterator[str]:
        yield table_text(self.parameters[["estimate", "se", "low", "high"]])
        yield f"Selection\n{table_text(self.selection.iloc[[0, -1]], 3)}"


@dataclass(frozen=True, kw_only=True)
class _Options:
    """The arguments of `separable`."""

    random_walk: bool
    power: bool | Sequence[str]
    drift: bool | Sequence[str]
    plus_group: bool | None
    years: Span | None
    config: Config


class _SeparableModel(StockModel):
    name = "separable"

    def __init__(self, stock: Stock, settings: Settings, random_walk: bool, drifting: list[str]) -> None:
        """`drifting` has the names of the fleets whose catchability has a trend."""
        self._random_walk, self._drifting = random_walk, drifting
        self._set_up(stock, settings)
        self.data = self.data.assign(years_on=self.data.index - self.data.index[-1])
        # The stock model's process noise is no parameter here.
        self.f_sd = self.recruit_sd = self.survival_sd = self.f_correlation = None
        self.observation_sd: Any = sf.Between(_LEAST_SD, math.inf, 0.5, labels=self.observation_sd.labels)
        self.selection_sd: Any = sf.Between(_LEAST_SD, math.inf, 0.1) if random_walk else None
        self.catchability_drift: Any = sf.Real(0.0, labels=drifting)

    def transition(self, x: Any, row: Any) -> Any:
        year = Year(self, x, row, is_previous=True)
        log_f = year.state[self._parts.fishing.name]
        next_log_f: Any
        if self._random_walk:  # a step that all ages share, plus one of each age's own
            covariance = _FLAT_PRIOR_SD**2 + self.selection_sd**2 * np.eye(log_f.size)
            next_log_f = sf.MultivariateNormal(log_f, covariance)
        else:
            next_log_f = sf.Transformed(sf.Normal(0.0, _FLAT_PRIOR_SD), lambda step: log_f + step)
        log_survivors = dynamics.log_survivors(year.log_n, year.z, self._settings.plus_group)
        return [sf.Normal(x[0], _FLAT_PRIOR_SD), sf.Exact(log_survivors), next_log_f]

    def _log_available(self, index: Index, year: Year) -> Any:
        drift = 0.0
        if index.name in self._drifting:
            drift = self.catchability_drift[self._drifting.index(index.name)] * year.row.years_on
        return super()._log_available(index, year) + drift


def _named_fleets(option: str, given: Any, settings: Settings, kinds: Sequence[str]) -> list[str]:
    """The fleets that an option names, among those of these kinds. True names them all."""
    fleets = [fleet.name for fleet in settings.fleets_of(*kinds)]
    if isinstance(given, bool):
        return fleets if given else []
    names = [given] if isinstance(given, str) or not np.iterable(given) else given
    for name in names:
        if name not in fleets:
            raise InputError(f"{option} cannot have {name!r}. {choices(str(name), fleets)}")
    return list(names)


def _with_powers(fleets: list[Fleet], names: list[str]) -> list[Fleet]:
    """The fleets, with a power at the youngest age of each of those named."""
    new_keys = itertools.count(max(fleet.powers.max() for fleet in fleets) + 1)

    def with_power(fleet: Fleet) -> Fleet:
        powers, youngest = fleet.powers.copy(), fleet.covered.argmax()
        if fleet.name in names and powers[youngest] < 0:
            powers[youngest] = next(new_keys)
        return replace(fleet, powers=powers)

    return list(map(with_power, fleets))


def _model(stock: Stock, options: _Options, peel: int) -> _SeparableModel:
    settings = peeled_settings(stock, options.config, peel)
    catch, *surveys = _with_powers(settings.fleets, _named_fleets("power", options.power, settings, [SURVEY]))
    assert catch.fishing is not None
    plus_group = settings.plus_group if options.plus_group is None else bool(options.plus_group)
    if options.plus_group is not None:  # a survey has none if the population has none
        surveys = [replace(survey, plus_group=survey.plus_group and plus_group) for survey in surveys]
    catch = replace(catch, plus_group=plus_group, fishing=replace(catch.fishing, correlation=DECAYING))
    with_catchability = [SURVEY, *(kind for kind in WITHOUT_AGES if kind not in REPORTED)]
    drifting = _named_fleets("drift", options.drift, settings, with_catchability)
    years = peeled_years(options.years, peel) or settings.years
    settings = replace(
        settings, recruitment=RANDOM_WALK, fleets=[catch, *surveys], plus_group=plus_group, years=years
    )
    # Even without a peel, this drops a survey's empty last years, which this model could not estimate.
    return _SeparableModel(peeled_stock(stock, peel), settings, bool(options.random_walk), drifting)


def _residuals(fitted: FittedModel, fit: Fit) -> np.ndarray:
    """The log observations less their fitted values, by year and observed column."""
    problem = fitted.problem
    states = np.column_stack([table["estimate"] for table in fit.states.values()])
    return problem.rows[:, problem.observed] - means_given(fitted, states)


def _without_catch(model: _SeparableModel, data: pd.DataFrame) -> list[CodedWarning]:
    """Any warning about last years that have only surveys."""
    parts = [model._parts.fleets[fleet.name] for fleet in model._settings.fleets_of(*CATCHES)]
    has_catch = data[[name for part in parts for name in part.series]].notna().any(axis=1)
    later = data.index[data.index > data.index[has_catch][-1]]
    if not later.size:
        return []
    text = f"There is no catch in {listed(later)}, so this method's F there is all but arbitrary."
    return [CodedWarning(Code.DATA_MISSING, text)]


def _fit(model: _SeparableModel, data: pd.DataFrame, start: pd.Series | None = None) -> Separable:
    setup = fix_uninformed_parameters(prepare(model, data, start, None, to_estimate=True))
    fitted = FittedModel.estimate(setup, DEFAULT_ENGINE, EngineOptions())
    fit = fitted.result()
    if not fit.states:
        likely_causes = [warning for warning in fit.warnings if warning.code is Code.F_WITHOUT_CATCH]
        raise InputError(f"The separable model cannot be fitted. {(likely_causes or fit.warnings)[0]}")
    numbers, f = at_age(model, fit)
    residuals, columns = _residuals(fitted, fit), list(map(str, fitted.trace.observed))
    # Each year and each age costs two degrees of freedom: one for a cohort, and one for F.
    count = fitted.problem.seen.sum()
    parameter_count = 2 * sum(numbers.shape) + len(fitted.parameters.free_names)
    inflation = math.sqrt(count / max(count - parameter_count, 1))
    estimates = fit.estimates[~fit.parameters["at_limit"]]

    def refit_resampled(rng: np.random.Generator) -> Separable:
        resampled = data.copy()
        resampled[columns] += bootstrap_shifts(residuals, rng, inflation)
        return _fit(model, resampled, estimates)

    method = "Separable catch-at-age"
    if model._random_walk:
        method += ", with selection as a random walk"
    series = [re.sub(r"^log_observed\[(.*)\]$", r"\1", column) for column in columns]
    return Separable(
        method=method,
        converged=fit.converged,
        numbers=numbers,
        fishing_mortality=f,
        derived=fit.derived,
        loglik=fit.loglik,
        parameters=fit.parameters,
        selection=f.div(fit.derived["fbar"]["estimate"], axis=0),
        residuals=pd.DataFrame(residuals, fitted.problem.time, series),
        warnings=fit.warnings + _without_catch(model, data),
        _resampled=refit_resampled,
    )


def _fit_peel(stock: Stock, options: _Options, peel: int) -> Separable:
    model = _model(stock, options, peel)
    return _fit(model, model.data)


def separable(
    stock: Stock,
    *,
    random_walk: bool = False,
    power: bool | Sequence[str] = False,
    drift: bool | Sequence[str] = False,
    plus_group: bool | None = None,
    years: Span | None = None,
    config: Config = None,
) -> Separable:
    """Separable catch-at-age analysis, or separable VPA: F is selection at age times a level for each year.

    Survival has no noise, and both catches and indices have log-normal errors. Years may lack a catch.

    Parameters
    ----------
    stock : Stock
        The data.
    random_walk : bool, default False
        Whether log selection is a random walk, whose `selection_sd` is estimated.
    power : bool or list of str, default False
        The surveys, or True for all, whose index of their youngest age is proportional to an estimated power
        of its numbers.
    drift : bool or list of str, default False
        The surveys, or True for all, whose log catchability has a linear trend, `catchability_drift`.
    plus_group : bool, optional
        Whether the last age is a plus group. By default it is as configured.
    years : (int, int), optional
        The first and last year to use.
    config : str, path or dict, optional
        As for `StockModel`. It gives the ages, those of fbar, and which share catchabilities and sds.

    Returns
    -------
    ClassicalFit
        It also has the `loglik`, the `parameters`, the `selection` by year and age, and the `residuals`.
    """
    check_stock(stock, "separable")
    if years is not None:
        first, last = stock.catch.index[0], stock.catch.index[-1]
        in_span("years", years, np.arange(first - _YEARS_MARGIN, last + _YEARS_MARGIN))
    options = _Options(
        random_walk=random_walk, power=power, drift=drift, plus_group=plus_group, years=years, config=config
    )
    fit_peel = partial(_fit_peel, stock, options)
    return replace(fit_peel(0), _peeled=fit_peel)
