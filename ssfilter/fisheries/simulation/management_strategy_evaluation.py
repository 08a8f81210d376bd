"""Management strategy evaluation (MSE): closed-loop tests of a harvest control rule.

Each year the operating model gives new data, a method assesses them, the rule sets a catch, and that is taken
from the stock with an implementation error.
"""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from ssfilter import tolerances
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.registry import ENGINES
from ssfilter.errors import InputError, check_count, choices
from ssfilter.fisheries.classical.opinions import METHODS
from ssfilter.fisheries.data.stock import Stock
from ssfilter.fisheries.dynamics import HIGHEST_F
from ssfilter.fisheries.estimates import at_age
from ssfilter.fisheries.model import StockModel
from ssfilter.fisheries.simulation.operating_model import OperatingModel
from ssfilter.fisheries.simulation.scenario import Scenario
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.inference.setup import prepare
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.studies.methods import Measures, by_name
from ssfilter.studies.simulation_study import study
from ssfilter.studies.summaries import Study

#: The method that knows the true numbers and selection.
_PERFECT = "perfect"
# An assessment is projected a year with the mean selection and recruits of this many last years.
_SELECTION_YEARS = 3
_RECRUIT_YEARS = 10
# The default limit of SSB, as a share of the unfished.
_DEFAULT_LIMIT = 0.2
_NO_LIMIT = 1e300


def _check_number(name: str, value: Any, most: float = _NO_LIMIT) -> None:
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) and 0 <= float(value) <= most):
        allowed = f"from 0 to {most:g}" if most < _NO_LIMIT else "0 or more"
        raise InputError(f"{name} must be a number, {allowed}, and is {value!r}.")


@dataclass(frozen=True)
class Status:
    """What a harvest control rule is told: the stock at the start of `year`, as the assessment sees it."""

    year: int
    ssb: float
    #: Last year's reported catch, in weight.
    last_catch: float
    #: The catch that the rule set last year, or at first the last reported one.
    last_advice: float
    #: The catch in weight that an fbar would take.
    catch_at: Callable[[float], float]


@dataclass(frozen=True)
class FRule:
    """A harvest control rule for `harvest_study`: a constant fbar, which falls when SSB is low.

    Parameters
    ----------
    f : float
        The target fbar, from 0 to 5.
    trigger : float, default 0.0
        Below this SSB, the target falls in proportion to SSB.
    """

    f: float
    trigger: float = 0.0

    def __post_init__(self) -> None:
        _check_number("A rule's f", self.f, HIGHEST_F)
        _check_number("A rule's trigger", self.trigger)

    def __call__(self, status: Status) -> float:
        share = min(status.ssb / self.trigger, 1.0) if self.trigger else 1.0
        return status.catch_at(self.f * share)


def _f_at_age(truth: OperatingModel, selection: np.ndarray, fbar: float) -> np.ndarray:
    return fbar * selection / selection[truth.fbar_ages].mean()


def _yield(truth: OperatingModel, numbers: np.ndarray, selection: np.ndarray, fbar: float) -> float:
    """The catch in weight that this fbar takes from these numbers."""
    return float(truth.catch(numbers, _f_at_age(truth, selection, fbar)) @ truth.weight)


def _take_catch(truth: OperatingModel, year: int, catch: float) -> float:
    """Set the year's true F to take this catch in weight. Returns the catch that the stock could supply."""
    from scipy import optimize

    yield_at = partial(_yield, truth, truth.numbers[year], truth.selection[year])
    fbar = HIGHEST_F
    if yield_at(fbar) > catch:
        fbar = optimize.brentq(lambda f: yield_at(f) - catch, 0, fbar, xtol=tolerances.FBAR_FOR_CATCH)
    truth.f[year] = _f_at_age(truth, truth.selection[year], fbar)
    return yield_at(fbar)


class _Assessor:
    """Assesses one stock, year after year, by one method."""

    def __init__(self, truth: OperatingModel, method: Any) -> None:
        self._truth, self._method = truth, method
        #: An engine starts from its estimates of the year before.
        self._start: pd.Series | None = None

    def _fit_stock_model(self, stock: Stock) -> Fit:
        model = StockModel(stock)
        setup = prepare(model, model.data, self._start, None, to_estimate=True)
        fit = FittedModel.estimate(setup, self._method, EngineOptions(threads=1)).result()
        self._start = fit.estimates[fit.parameters["se"].notna()] if fit.converged else None
        return fit

    def _assess(self, year: int) -> tuple[np.ndarray, np.ndarray]:
        """Numbers and F by year and age, from the data before this year. Raises `InputError` if it fails."""
        stock = self._truth.stock(year, "closed loop")
        if not isinstance(self._method, str):
            fit = self._method(stock)
        elif self._method in ENGINES:
            fit = self._fit_stock_model(stock)
        else:
            fit = METHODS[self._method](stock)
        if not fit.converged:
            raise InputError(fit.warnings[0])
        if hasattr(fit, "numbers"):  # a classical fit, or a user's own like it
            numbers, f = fit.numbers, fit.fishing_mortality
        else:
            numbers, f = at_age(StockModel(stock), fit)
        return numbers.to_numpy(), f.to_numpy()

    def _numbers_and_selection(self, year: int) -> tuple[np.ndarray, np.ndarray]:
        """At the start of this year. Its recruits are not yet seen, and are taken to be like recent ones."""
        if self._method == _PERFECT:
            return self._truth.numbers[year], self._truth.selection[year]
        numbers, f = self._assess(year)
        survivors = numbers[-1] * np.exp(-f[-1] - self._truth.mortality)
        recruits = np.exp(np.log(numbers[-_RECRUIT_YEARS:, 0]).mean())
        return np.array([recruits, *survivors[:-2], survivors[-2:].sum()]), f[-_SELECTION_YEARS:].mean(axis=0)

    def status(self, year: int, last_catch: float, last_advice: float) -> Status:
        numbers, selection = self._numbers_and_selection(year)
        return Status(
            year=self._truth.scenario.first_year + year,
            ssb=float(numbers @ self._truth.spawning_weight),
            last_catch=last_catch,
            last_advice=last_advice,
            catch_at=partial(_yield, self._truth, numbers, selection),
        )


# Checkpoints hash the names of this class and its fields, and the name and defaults of `_history`.
@dataclass(frozen=True)
class _Trial:
    """A management procedure, which is a rule with an assessment method, as a method of the study."""

    rule: Callable[[Status], float]
    method: Any
    years: int
    implementation_sd: float
    limit: float | None

    def __call__(self, history: tuple[Scenario, int]) -> Measures:
        scenario, seed = history
        truth = OperatingModel(scenario, seed, future_years=self.years)
        truth.run_history()
        assessor, reported = _Assessor(truth, self.method), truth.reported_share
        sd = self.implementation_sd
        implementation_errors = np.random.default_rng(seed).lognormal(-(sd**2) / 2, sd, self.years)
        # A copy, so that what a rule remembers stays in this trial.
        rule = cloudpickle.loads(cloudpickle.dumps(self.rule))
        last = scenario.years - 1
        catch = truth.catch(truth.numbers[last], truth.f[last]) @ truth.weight
        advice = catch * reported[last]
        catches, failures = [], []
        for year, error in enumerate(implementation_errors, scenario.years):
            truth.advance(year)
            try:
                status = assessor.status(year, catch * reported[year - 1], advice)
            except InputError as cause:  # the last advice stands
                failures.append(str(cause))
            else:
                advice = rule(status)
                _check_number("A rule's catch", advice)
            catch = _take_catch(truth, year, advice * error / reported[year])
            catches.append(catch)
        return self._performance(truth, np.array(catches), failures)

    def _performance(self, truth: OperatingModel, catches: np.ndarray, failures: list[str]) -> Measures:
        ssb = truth.numbers[truth.scenario.years :] @ truth.spawning_weight
        limit = _DEFAULT_LIMIT * truth.unfished_ssb if self.limit is None else self.limit
        measures = Measures(
            {
                "yield": catches.mean(),
                "yield_variability": abs(np.diff(catches)).mean() / catches.mean() if catches.any() else 0.0,
                "last_yield": catches[-1],
                "last_ssb": ssb[-1],
                "risk": (ssb < limit).mean(),
                "failed_assessments": len(failures) / self.years,
            }
        )
        if failures:
            text = f"{len(failures)} of {self.years} assessments failed. The first: {failures[0]}"
            measures.warning = CodedWarning(Code.FAILED_RUNS, text)
        return measures


def _history(seed: int, preset: str = "fixed-selection", **options: Any) -> tuple[Any, dict[str, float]]:
    """The study's simulator. Fishing changes the stock, so each trial builds its own from this."""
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
    """Management strategy evaluation (MSE): test harvest control rules in a closed loop, on simulated stocks.

    After the simulator's history, each year brings new data, a method assesses them, the rule sets a catch,
    and that is taken with an error. Every rule is run with every method, on the same random numbers.

    Parameters
    ----------
    rules : dict, optional
        By name, an `FRule`, or a function from the stock's status to a catch in weight. The status has the
        `year`, the estimated `ssb`, `last_catch`, `last_advice` and `catch_at(fbar)`. The default is
        `FRule(0.3)`, without a trigger and with one.
    settings : dict, optional
        Options of `simulate_stock`, each with a list of values.
    methods : list or dict, default ("perfect", "laplace", "xsa")
        How the stock is assessed: by "perfect" knowledge, an engine of the stock model, a classical method's
        name, or a function from the stock to a fit.
    years : int, default 20
        How long the rule runs.
    implementation_sd : float, default 0.1
        The sd of the log of the catch taken over the catch set.
    limit : float, optional
        The SSB below which a year counts in the `risk`. By default it is a fifth of the unfished.
    **options
        As for `sf.study`, with 50 `replicates` by default.

    Returns
    -------
    Study
        Its quantities are the mean `yield`, `yield_variability`, `last_yield`, `last_ssb`, `risk` and the
        share of `failed_assessments`, after which the last catch set stands.

    Examples
    --------
    >>> import ssfilter as sf
    >>> rules = {"steady": sf.fisheries.FRule(0.3), "closed": lambda status: 0.0}
    >>> study = sf.fisheries.harvest_study(rules, methods="perfect", years=5, replicates=2, jobs=1)
    >>> study.cells.query("quantity == 'yield' and mean > 0")["method"].tolist()
    ['steady, perfect']
    """
    if rules is None:
        rules = {"constant": FRule(0.3), "sliding": FRule(0.3, 400_000)}
    if not (isinstance(rules, Mapping) and rules and all(map(callable, rules.values()))):
        raise InputError(
            f"rules must be a dict from name to rule, such as {{'steady': FRule(0.3)}}, and is {rules!r}."
        )
    check_count("years", years, 2, 1000)
    _check_number("implementation_sd", implementation_sd, 3)
    if limit is not None:
        _check_number("limit", limit)
    known, methods = [_PERFECT, *ENGINES, *METHODS], by_name(methods)
    for method in methods.values():
        if not callable(method) and method not in known:
            raise InputError(f"There is no assessment method {method!r}. {choices(method, known)}")
    trials = {
        f"{rule_name}, {method_name}": _Trial(rule, method, years, implementation_sd, limit)
        for rule_name, rule in rules.items()
        for method_name, method in methods.items()
    }
    options.setdefault("name", "harvest-rules")
    options.setdefault("replicates", 50)
    return study(_history, settings, methods=trials, **options)
