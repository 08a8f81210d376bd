"""Fit with several engines, evaluate each at every optimum, and say which answers can be trusted."""

from collections.abc import Sequence
from typing import Unpack

import pandas as pd

from ssfilter.comparison.cross_evaluation import CrossEvaluation
from ssfilter.comparison.result import Comparison
from ssfilter.engines.options import EngineOptions, Settings
from ssfilter.engines.registry import InComparison, compared_engines, engine_entry
from ssfilter.errors import EngineError, InputError
from ssfilter.inference.engine_warnings import unused_settings
from ssfilter.inference.maximiser import Maximiser
from ssfilter.inference.setup import prepare
from ssfilter.inference.starts import Start
from ssfilter.model.base import Model
from ssfilter.model.parameters import Values
from ssfilter.optimise.options import QUASI_NEWTON, OptimiserOptions


def _checked_names(engines: Sequence[str]) -> list[str]:
    names = list(dict.fromkeys([engines] if isinstance(engines, str) else engines))
    if not names:
        raise InputError("Name at least one engine to compare.")
    for name in names:
        engine_entry(name)
    return names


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
    **settings: Unpack[Settings],
) -> Comparison:
    """Fit a model with several engines, and grade each against an exact one.

    Every engine is also evaluated at every other's estimates. The referee is an engine that is exact up to a
    small measured error, and that no other refutes. One engine's failure does not stop the others.

    Parameters
    ----------
    model : Model
        The model.
    data : DataFrame
        A row for each time, with the columns that the model reads.
    engines : list of str, optional
        By default "ekf", "laplace", "guided" and, for a scalar state, "grid"; and then "annealed" and
        "particle" if none of those can referee.
    start : dict or result, optional
        Starting values by name, or an earlier result.
    fix : dict, optional
        Parameters to hold, with their values.
    first_phase, optimiser, inexact, correction
        How the engines that do not sample search for their maxima; see `fit`.
    **settings
        For the samplers: precision, particles, replicates, seed, threads and the others of `fit`.

    Returns
    -------
    Comparison
        The `fits` and the `verdicts` by engine, and the `referee`. Print it for a summary, or call its
        `report` for a page.

    Raises
    ------
    EngineError
        If no engine can even start.

    Examples
    --------
    >>> import ssfilter as sf
    >>> comparison = sf.compare(sf.catalog.LocalLevel("volume"), sf.catalog.nile())
    >>> comparison.referee, comparison.verdicts["laplace"].grade
    ('grid', 'agrees')
    """
    named = None if engines is None else _checked_names(engines)
    options = EngineOptions.of(settings)
    search = OptimiserOptions(first_phase, optimiser, inexact, correction)
    setup = prepare(model, data, start, fix, to_estimate=True, optimiser=search)
    work = CrossEvaluation(
        Maximiser(setup, options), named or compared_engines(InComparison.ALWAYS, setup.problem.size)
    )
    if named is None:
        work.add_fallback_engines()
    if not work.cross:
        raise EngineError(str(work.fits[work.engines[0]].warnings[0]))
    referee = work.referee()
    cross, cross_se = work.tables()
    return Comparison(
        fits={name: work.fits[name] for name in work.engines},
        referee=referee,
        cross=cross,
        cross_se=cross_se,
        verdicts={name: work.verdict(name, referee) for name in work.engines},
        warnings=[*setup.warnings, *unused_settings(work.engines, options), *work.warnings()],
    )
