"""Closed-loop tests of a harvest control rule: make data, assess them, set a catch, take it, and so on."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import cloudpickle
import numpy as np

from ssfilter.engines.options import EngineOptions
from ssfilter.engines.registry import ENGINES
from ssfilter.errors import InputError, check_count, choices
from ssfilter.fisheries.classical.opinions import METHODS
from ssfilter.fisheries.model import StockModel, at_age
from ssfilter.fisheries.scenario import Scenario
from ssfilter.fisheries.simulator import Population
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.inference.setup import prepare
from ssfilter.studies.methods import Measures, by_name
from ssfilter.studies.simulation_study import study
from ssfilter.studies.summaries import Study

_PERFECT, _HIGHEST_F = "perfect", 5.0
_SELECTION_YEARS, _RECRUIT_YEARS = 3, 10


def _check_number(name: str, value: Any, most: float = 1e300) -> None:
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) and 0 <= float(value) <= most):
        raise InputError(
            f"{name} must be a number, {f'from 0 to {most:g}' if most < 1e300 else '0 or more'}, "
            f"and is {value!r}."
        )


@dataclass(frozen=True)
class Status:
    """What a rule is told: the stock at the start of `year`, as the assessment sees it."""

    year: int
    ssb: float
    last_catch: float
    #: The catch that the rule set last year, or at first the last reported one.
    last_advice: float
    #: The catch in weight that an fbar would take.
    catch_at: Callable[[float], float]


@dataclass(frozen=True)
class FRule:
    """A constant fbar. Below a `trigger` SSB, it falls in proportion to SSB."""

    f: float
    trigger: float = 0.0

    def __post_init__(self) -> None:
        _check_number("A rule's f", self.f, _HIGHEST_F)
        _check_number("A rule's trigger", self.trigger)

    def __call__(self, status: Status) -> float:
        return status.catch_at(self.f * (min(status.ssb / self.trigger, 1.0) if self.trigger else 1.0))


class _Loop:
    def __init__(self, population: Population, method: Any) -> None:
        self.population, self.method, self.start = population, method, None

    def _assessed(self, year: int) -> tuple[np.ndarray, np.ndarray]:
        """Numbers and F by year and age, from the data before this year."""
        stock = self.population.stock(year, "closed loop")
        if isinstance(self.method, str) and self.method in ENGINES:
            model = StockModel(stock)
            setup = prepare(model, model.data, self.start, None, to_estimate=True)
            fit: Any = FittedModel.estimate(setup, self.method, EngineOptions(threads=1)).result()
            self.start = fit.estimates[fit.parameters["se"].notna()] if fit.converged else None
        else:
            fit = (METHODS[self.method] if isinstance(self.method, str) else self.method)(stock)
        if not fit.converged:
            raise InputError(fit.warnings[0])
        numbers, f = (
            (fit.numbers, fit.fishing_mortality)
            if hasattr(fit, "numbers")
            else at_age(StockModel(stock), fit)
        )
        return numbers.to_numpy(), f.to_numpy()

    def _view(self, year: int) -> tuple[np.ndarray, np.ndarray]:
        """This year's numbers and selection. Recruits are not yet seen, and are taken to be as of late."""
        population = self.population
        if self.method == _PERFECT:
            return population.numbers[year], population.selection[year]
        numbers, f = self._assessed(year)
        left = numbers[-1] * np.exp(-f[-1] - population.mortality)
        recruits = np.exp(np.log(numbers[-_RECRUIT_YEARS:, 0]).mean())
        return np.array([recruits, *left[:-2], left[-2:].sum()]), f[-_SELECTION_YEARS:].mean(axis=0)

    def f_at(self, selection: np.ndarray, fbar: float) -> np.ndarray:
        return fbar * selection / selection[self.population.fbar_ages].mean()

    def catch_at(self, numbers: np.ndarray, selection: np.ndarray, fbar: float) -> float:
        return float(self.population.caught(numbers, self.f_at(selection, fbar)) @ self.population.weight)

    def status(self, year: int, last_catch: float, last_advice: float) -> Status:
        (numbers, selection), population = self._view(year), self.population
        ssb, catch_at = (
            float(numbers @ population.spawning_weight),
            partial(self.catch_at, numbers, selection),
        )
        return Status(population.scenario.first_year + year, ssb, last_catch, last_advice, catch_at)

    def take(self, year: int, catch: float) -> float:
        """Sets the true F, and returns the catch that the stock could supply."""
        from scipy import optimize

        selection = self.population.selection[year]
        gives, fbar = partial(self.catch_at, self.population.numbers[year], selection), _HIGHEST_F
        if gives(fbar) > catch:
            fbar = optimize.brentq(lambda f: gives(f) - catch, 0, fbar, xtol=1e-12)
        self.population.f[year] = self.f_at(selection, fbar)
        return gives(fbar)


@dataclass(frozen=True)
class _Trial:
    rule: Callable[[Status], float]
    method: Any
    years: int
    implementation_sd: float
    limit: float | None

    def __call__(self, drawn: tuple[Scenario, int]) -> dict[str, float]:
        (scenario, seed), sd = drawn, self.implementation_sd
        population, history = Population(scenario, seed, self.years), scenario.years
        loop, reported = _Loop(population, self.method), 1 - scenario.course("unreported", self.years)
        errors = np.random.default_rng(seed).lognormal(-(sd**2) / 2, sd, self.years)
        for year in range(1, history):
            population.advance(year)
        catches = [
            population.caught(population.numbers[history - 1], population.f[history - 1]) @ population.weight
        ]
        advice, failures = catches[0] * reported[history - 1], list[str]()
        rule = cloudpickle.loads(cloudpickle.dumps(self.rule))  # what it remembers stays in this trial
        for year, error in enumerate(errors, history):
            population.advance(year)
            try:
                status = loop.status(year, catches[-1] * reported[year - 1], advice)
            except InputError as cause:  # the last advice stands
                failures.append(str(cause))
            else:
                _check_number("A rule's catch", advice := rule(status))
            catches.append(loop.take(year, advice * error / reported[year]))
        ssb, taken = population.numbers[history:] @ population.spawning_weight, np.array(catches[1:])
        limit = 0.2 * population.unfished_ssb if self.limit is None else self.limit
        found = Measures(
            {
                "yield": taken.mean(),
                "yield_variability": abs(np.diff(taken)).mean() / taken.mean() if taken.any() else 0.0,
                "last_yield": taken[-1],
                "last_ssb": ssb[-1],
                "risk": (ssb < limit).mean(),
                "failed_assessments": len(failures) / self.years,
            }
        )
        if failures:
            found.warning = f"{len(failures)} of {self.years} assessments failed. The first: {failures[0]}"
        return found


def _history(seed: int, preset: str = "fixed-selection", **options: Any) -> tuple[Any, dict[str, float]]:
    return (Scenario.of(preset, options), seed), {}


def harvest_study(
    rules: Mapping[str, Callable[[Status], float]] | None = None,
    settings: Mapping[str, Any] | None = None,
    *,
    methods: Any = (_PERFECT, "laplace", "xsa"),
    years: int = 20,
    implementation_sd: float = 0.1,
    limit: float | None = None,
    **options: Any,
) -> Study:
    """Each rule with each assessment method, for `years` after the simulator's history, with the same luck.

    A rule is an `FRule`, or a function from the stock's status to a catch in weight. A method is "perfect"
    knowledge, an engine, a classical method's name, or a function of the stock. `limit` is an SSB, by default
    a fifth of the unfished. `settings` are options of `simulate_stock`, and the rest is as for `sf.study`.
    """
    rules = {"constant": FRule(0.3), "sliding": FRule(0.3, 400_000)} if rules is None else rules
    if not (isinstance(rules, Mapping) and rules and all(map(callable, rules.values()))):
        raise InputError(
            f"rules must be a dict from name to rule, such as {{'steady': FRule(0.3)}}, and is {rules!r}."
        )
    check_count("years", years, 2, 1000)
    _check_number("implementation_sd", implementation_sd, 3)
    _check_number("limit", 0 if limit is None else limit)
    known, methods = [_PERFECT, *ENGINES, *METHODS], by_name(methods)
    for method in (x for x in methods.values() if not callable(x) and x not in known):
        raise InputError(f"There is no assessment method {method!r}. {choices(method, known)}")
    trials = {
        f"{rule_name}, {name}": _Trial(rule, method, years, implementation_sd, limit)
        for rule_name, rule in rules.items()
        for name, method in methods.items()
    }
    options.setdefault("name", "harvest-rules")
    options.setdefault("replicates", 50)
    return study(_history, settings, methods=trials, **options)
