"""Separable catch-at-age analysis: F is selection times a level for each year, and survival has no noise.

It is the stock model with another transition. Recruits and levels of F are states under all but flat priors,
not parameters, so that a longer series is the same model.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import ssfilter as sf
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.registry import DEFAULT_ENGINE
from ssfilter.errors import InputError, choices
from ssfilter.fisheries import dynamics
from ssfilter.fisheries.classical.data import Span, checked_span, peel_settings, peeled
from ssfilter.fisheries.classical.results import ClassicalFit, resampled
from ssfilter.fisheries.config import settings as options
from ssfilter.fisheries.config.files import Config
from ssfilter.fisheries.data.stock import Stock, check_stock
from ssfilter.fisheries.model import StockModel, Year, at_age
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.inference.setup import fix_uninformed_parameters, prepare
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text

# The sd of a step that is as good as free, and the least that an estimated one can be.
_WIDE, _LEAST_SD = 10.0, 0.005


@saved_as("Separable")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Separable(ClassicalFit):
    """`selection` is F over fbar, by year and age. The log `residuals` have a column for each series."""

    loglik: float
    parameters: pd.DataFrame
    selection: pd.DataFrame
    residuals: pd.DataFrame

    def _details(self) -> Iterator[str]:
        yield table_text(self.parameters[["estimate", "se", "low", "high"]])
        yield f"Selection\n{table_text(self.selection.iloc[[0, -1]], 3)}"


class _Model(StockModel):
    name = "separable"

    def __init__(self, stock: Stock, settings: options.Settings, walks: bool, drifting: list[int]) -> None:
        self._walks, self._drifting = walks, drifting
        self._set_up(stock, settings)
        self.data = self.data.assign(years_on=self.data.index - self.data.index[-1])
        self.f_sd = self.recruit_sd = self.survival_sd = self.f_correlation = None
        self.observation_sd = sf.Between(_LEAST_SD, math.inf, 0.5, labels=self.observation_sd.labels)
        self.selection_sd: Any = sf.Between(_LEAST_SD, math.inf, 0.1) if walks else None
        self.catchability_drift: Any = sf.Real(0.0, labels=[settings.fleets[k] for k in drifting])

    def transition(self, x: Any, row: Any) -> Any:
        year, log_f = self._year(x, row, "previous_"), x[self._settings.ages.size :]
        fishing: Any = sf.Transformed(sf.Normal(0.0, _WIDE), lambda step: log_f + step)
        if self._walks:
            fishing = sf.MultivariateNormal(log_f, _WIDE**2 + self.selection_sd**2 * np.eye(log_f.size))
        older = dynamics.log_survivors(year.log_n, year.z, self._settings.plus_groups[0])
        return [sf.Normal(x[0], _WIDE), sf.Exact(older), fishing]

    def _log_available(self, year: Year, row: Any, fleet: int) -> Any:
        drift = (
            self.catchability_drift[self._drifting.index(fleet)] * row.years_on
            if fleet in self._drifting
            else 0.0
        )
        return super()._log_available(year, row, fleet) + drift


def _chosen(name: str, given: Any, settings: options.Settings, kinds: Sequence[str]) -> list[int]:
    """The surveys that an option names, or all of them for True."""
    fleets = {settings.fleets[k]: k for k in settings.fleets_of(*kinds)}
    names = list(fleets) * given if isinstance(given, bool) else [given] if isinstance(given, str) else given
    for wrong in (x for x in (names if np.iterable(names) else [names]) if x not in fleets):
        raise InputError(f"{name} cannot have {wrong!r}. {choices(str(wrong), fleets)}")
    return [fleets[x] for x in names]


def _model(stock: Stock, given: dict[str, Any], peel: int) -> _Model:
    settings = peel_settings(stock, given["config"], peel)
    powers, plus_groups = settings.powers.copy(), settings.plus_groups.copy()
    for fleet in _chosen("power", given["power"], settings, [options.SURVEY]):
        if powers[fleet, youngest := settings.covered[fleet].argmax()] < 0:
            powers[fleet, youngest] = powers.max() + 1
    if given["plus_group"] is not None:
        plus_groups[0] = bool(given["plus_group"])
        plus_groups &= plus_groups[0]
    drifting = _chosen("drift", given["drift"], settings, [options.SURVEY, *options.OF_BIOMASS])
    settings = replace(
        settings,
        recruitment=options.RANDOM_WALK,
        powers=powers,
        plus_groups=plus_groups,
        years=given["years"] or settings.years,
    )
    return _Model(peeled(stock, peel) if peel else stock, settings, bool(given["random_walk"]), drifting)


def _fit(model: _Model, data: pd.DataFrame, start: Any = None) -> Separable:
    setup = fix_uninformed_parameters(prepare(model, data, start, None, to_estimate=True))
    fitted = FittedModel.estimate(setup, DEFAULT_ENGINE, EngineOptions())
    fit, problem = fitted.result(), fitted.problem
    if not fit.states:
        causes = [note for note in fit.warnings if "and no catches" in note] or fit.warnings
        raise InputError(f"The separable model cannot be fitted. {causes[0]}")
    numbers, f = at_age(model, fit)
    path = np.column_stack([x["estimate"] for x in fit.states.values()])
    no_noise = [np.zeros(1)] * len(problem.observed)
    exact = fitted.simulate(np.random.default_rng(0), states=path, observation_pools=no_noise).problem
    residuals, columns = (
        (problem.rows - exact.rows)[:, problem.observed],
        list(map(str, problem.trace.observed)),
    )
    count = problem.seen.sum()
    inflation = math.sqrt(count / max(count - 2 * sum(numbers.shape) - len(setup.parameters.free_names), 1))
    estimates = fit.estimates[~fit.parameters["at_limit"]]

    def again(rng: np.random.Generator) -> Separable:
        changed = data.copy()
        changed[columns] += resampled(residuals, rng, inflation)
        return _fit(model, changed, estimates)

    return Separable(
        method="Separable catch-at-age" + ", with selection as a random walk" * model._walks,
        converged=fit.converged,
        numbers=numbers,
        fishing_mortality=f,
        derived=fit.derived,
        loglik=fit.loglik,
        parameters=fit.parameters,
        selection=f.div(fit.derived["fbar"]["estimate"], axis=0),
        residuals=pd.DataFrame(
            residuals, problem.time, [name[len("log_observed[") : -1] for name in columns]
        ),
        warnings=fit.warnings,
        _resampled=again,
    )


def _run(stock: Stock, given: dict[str, Any], peel: int) -> Separable:
    years = given["years"] and (given["years"][0], given["years"][1] - peel)
    model = _model(stock, given | {"years": years}, peel)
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
    """`random_walk` lets selection change. `power` and `drift` name surveys, or are True for all.

    A power is for a survey's youngest age, and a drift is a steady trend in its log catchability.
    """
    check_stock(stock, "separable")
    if years is not None:
        checked_span("years", years, np.arange(stock.catch.index[0] - 100, stock.catch.index[-1] + 100))
    given = {"random_walk": random_walk, "power": power, "drift": drift, "plus_group": plus_group}
    run = partial(_run, stock, given | {"years": years, "config": config})
    return replace(run(0), _peeled=run)
