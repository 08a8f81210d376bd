"""Fit with several engines, evaluate each at every optimum, and say which answers can be trusted."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import pandas as pd

from ssfilter.comparison.cross_evaluation import CrossEvaluation
from ssfilter.comparison.grading import Grader
from ssfilter.comparison.result import Comparison
from ssfilter.compiler.linearity import is_linear_gaussian
from ssfilter.engines.choice import can_take
from ssfilter.engines.options import EngineOptions, Settings
from ssfilter.engines.registry import InComparison, compared_engines, engine_entry
from ssfilter.errors import EngineError, InputError
from ssfilter.inference.engine_warnings import posterior_mode_warnings, unused_settings
from ssfilter.inference.maximiser import Maximiser
from ssfilter.inference.setup import Setup, prepare
from ssfilter.inference.starts import Start
from ssfilter.model.base import Model
from ssfilter.model.parameters import Values
from ssfilter.optimise.budget import Budget
from ssfilter.optimise.options import QUASI_NEWTON, OptimiserOptions

_DEFAULT_BUDGET, _BUDGET_WITH_SETTINGS, _LARGEST_BUDGET = 60.0, 2000.0, 1_000_000
# In rows, times the square of the variables in a row.
_LARGE_LINEAR_MODEL = 20_000


def _checked_names(engines: Sequence[str]) -> list[str]:
    names = list(dict.fromkeys([engines] if isinstance(engines, str) else engines))
    if not names:
        raise InputError("Name at least one engine to compare.")
    for name in names:
        engine_entry(name)
    return names


def _usual_engines(setup: Setup) -> list[str]:
    """Where there is a closed form, the other exact engines are run only if they are quick.

    Where the default engine is exact, the only others are the approximations that can take the model.
    """
    problem = setup.problem
    names = compared_engines(InComparison.ALWAYS, problem.size)
    if engine_entry(setup.default_engine).is_exact:
        approximations = [name for name in names if not engine_entry(name).is_exact]
        return [*(name for name in approximations if can_take(name, problem)), setup.default_engine]
    if problem.trace.without_density:
        names = [name for name in names if can_take(name, problem)]
    is_large = problem.steps * problem.trace.layout.variables**2 > _LARGE_LINEAR_MODEL
    if (is_large or problem.trace.without_density) and is_linear_gaussian(problem.trace):
        return [name for name in names if not engine_entry(name).is_exact]
    return names


def _seconds_allowed(budget: float | None, options: EngineOptions) -> float:
    if budget is None:
        return _BUDGET_WITH_SETTINGS if options.precision or options.particles else _DEFAULT_BUDGET
    if isinstance(budget, bool) or not (
        isinstance(budget, numbers.Real) and 0 < float(budget) <= _LARGEST_BUDGET
    ):
        raise InputError(
            f"budget must be a number of seconds above 0, up to {_LARGEST_BUDGET:,}, and is {budget!r}."
        )
    return float(budget)


def compare(
    model: Model,
    data: pd.DataFrame,
    *,
    engines: Sequence[str] | None = None,
    start: Start = None,
    fix: Values = None,
    first_phase: Values = None,
    optimiser: str = QUASI_NEWTON,
    inexact: bool = True,
    correction: bool = True,
    budget: float | None = None,
    **settings: Unpack[Settings],
) -> Comparison:
    """Fit a model with several engines, and grade each against an exact one.

    Every engine is also evaluated at every other's estimates. The referee is an engine that is exact up to a
    small measured error, and that independent checks confirm. Without one, nothing is graded. Dispersed
    starts look for other maxima. One engine's failure does not stop the others.

    Parameters
    ----------
    model : Model
        The model.
    data : DataFrame
        A row for each time, with the columns that the model reads.
    engines : list of str, optional
        By default "ekf", "laplace", "guided" and, for a scalar state, "grid"; and then "bridge" and
        "particle" if none of those can referee. For a state with counts or categories: "grid" or else
        "particle", with "ekf" and "laplace" if they can take it.
    start : dict or result, optional
        Starting values by name, or an earlier result.
    fix : dict, optional
        Parameters to hold, with their values.
    first_phase, optimiser, inexact, correction
        How the engines that do not sample search for their maxima; see `fit`.
    budget : float, optional
        The most work to do, in seconds on one thread, roughly. It is counted and not timed, so a seed gives
        the same result on any machine. By default it is 60, or 2,000 if `precision` or `particles` is given.
        The approximate engines' own fits are always finished.
    **settings
        For the samplers: precision, particles, replicates, seed, threads and the others of `fit`.

    Returns
    -------
    Comparison
        The `fits` and the `verdicts` by engine, and the `referee` with its `support`. Print it for a
        summary, or call its `report` for a page.

    Raises
    ------
    EngineError
        If no engine can even start.

    Examples
    --------
    >>> import ssfilter as sf
    >>> comparison = sf.compare(sf.catalog.LocalLevel("volume"), sf.catalog.nile())
    >>> comparison.referee, comparison.verdicts["laplace"].grade
    ('ekf', 'agrees')
    """
    named = None if engines is None else _checked_names(engines)
    options = EngineOptions.of(settings)
    search = OptimiserOptions(first_phase, optimiser, inexact, correction)
    setup = prepare(model, data, start, fix, to_estimate=True, optimiser=search)
    seconds = _seconds_allowed(budget, options)
    # Searches for modes grow with the budget, but more slowly: most of it is for sampling.
    searching = replace(
        options, search_effort=min(seconds / _DEFAULT_BUDGET, math.sqrt(seconds / _DEFAULT_BUDGET))
    )
    maximiser = Maximiser(setup, searching if budget else options, Budget(seconds)).or_fallback(
        setup.default_engine
    )
    setup, work = maximiser.setup, CrossEvaluation(maximiser)
    work.add(named or _usual_engines(setup))
    if not work.cross:
        raise EngineError(str(work.fits[work.engines[0]].warnings[0]))
    grader = Grader(work)
    if named is None:
        grader.add_fallback_engines()
    verdicts = grader.verdicts()
    cross, cross_se = work.tables()
    return Comparison(
        fits={name: work.fits[name] for name in work.engines},
        referee=grader.referee(),
        cross=cross,
        cross_se=cross_se,
        verdicts=verdicts,
        support=grader.support(),
        warnings=[
            *posterior_mode_warnings(setup.parameters),
            *setup.warnings,
            *unused_settings(work.engines, options),
            *work.warnings(),
        ],
    )
