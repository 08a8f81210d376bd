"""The forward filter: what is known of the state at each row from the data so far."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Unpack

import numpy as np
import pandas as pd

from ssfilter.engines.factory import forward_steps
from ssfilter.engines.forward import WeightedPoints
from ssfilter.engines.innovations import Innovation, lost_state_warnings
from ssfilter.engines.options import EngineOptions, Settings
from ssfilter.engines.problem import Problem
from ssfilter.engines.registry import DEFAULT_FILTER, engine_entry, forward_filters
from ssfilter.errors import InputError
from ssfilter.inference.engine_warnings import diffusion_warnings, one_run_warnings, unused_settings
from ssfilter.inference.faults import explained
from ssfilter.inference.setup import prepare
from ssfilter.model.base import Model
from ssfilter.model.parameters import Values
from ssfilter.results import text
from ssfilter.results.coded_warnings import Code, CodedWarning, prefixed
from ssfilter.tolerances import LEAST_FILTER_ESS

_CHECKED_PARTICLES = 500


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Filtered:
    """One forward pass of a filter, as `ssfilter.filtered` returns it.

    Attributes
    ----------
    engine : str
        The filter.
    loglik : float
        The total log-likelihood.
    steps : DataFrame
        For each row, its `loglik` given the earlier rows, and a sampler's `effective_size`.
    states : dict of str to DataFrame
        For each element of the state, its mean, sd and quantiles at each time, given the data up to then.
        They are NaN while it is diffuse.
    warnings : list of str
        Everything that limits the result, such as rows where fewer than 50 particles were effective.
    probabilities : dict of str to DataFrame
        For each element that is a category, its probabilities by time and value, given the data up to then.
    """

    engine: str
    loglik: float
    steps: pd.DataFrame
    states: dict[str, pd.DataFrame]
    warnings: list[CodedWarning]
    probabilities: dict[str, pd.DataFrame] = field(default_factory=dict)

    def __repr__(self) -> str:
        head = f"Filtered by {self.engine}\nLog-likelihood {text.loglik_text(self.loglik, None)}"
        both = pd.concat({"steps": self.steps, **self.states}, axis=1)
        return text.report(head, repr(both), text.warning_lines(self.warnings))


def collapse_warnings(problem: Problem, ess: np.ndarray) -> list[CodedWarning]:
    """A warning if the effective sample size, which is given for each step, is ever very small."""
    collapsed = ess < LEAST_FILTER_ESS
    if not collapsed.any():
        return []
    step = int(np.nanargmin(ess))
    note = (
        f"The particles collapsed in {collapsed.sum()} row(s), at worst to {ess[step]:.1f} at "
        f"{problem.place(step)}. What is shown there and soon after is unreliable."
    )
    return [CodedWarning(Code.PARTICLES_COLLAPSED, note)]


def _far_rows(
    problem: Problem, values: np.ndarray, row: np.ndarray, predicted: WeightedPoints, before: int
) -> int:
    """As `Innovation.far_rows`. Particles that have all gone astray can keep even weights."""
    spacing = max(predicted.weights.size // _CHECKED_PARTICLES, 1)
    weights = predicted.weights[::spacing]
    if not weights.any():
        return before
    some = WeightedPoints(predicted.points[:, ::spacing], weights / weights.sum())
    try:
        return Innovation.from_points(problem.trace, values, row, some).far_rows(before)
    except InputError:  # an observation may have no variance
        return 0


def filtered(
    model: Model,
    data: pd.DataFrame,
    *,
    engine: str = DEFAULT_FILTER,
    parameters: Values = None,
    quantiles: Sequence[float] = (0.025, 0.5, 0.975),
    **settings: Unpack[Settings],
) -> Filtered:
    """Run a filter forward once, at given parameter values.

    Parameters
    ----------
    model : Model
        The model.
    data : DataFrame
        A row for each time, with the columns that the model reads.
    engine : {"particle", "grid", "ekf", "ukf"}, default "particle"
        The filter. The other engines use all the data at once.
    parameters : dict, optional
        Values by name, such as a fit's `estimates`. The others take the values that a fit would start from.
    quantiles : sequence of float, default (0.025, 0.5, 0.975)
        The probabilities at which to give each state's quantiles.
    **settings
        For "particle": particles (20,000 by default), seed, and the resampling options of `fit`.

    Returns
    -------
    Filtered
        The filtered `states`, and each row's log-likelihood in `steps`.

    Examples
    --------
    >>> import ssfilter as sf
    >>> values = {"level_sd": 38.3, "observation_sd": 122.9}
    >>> model = sf.catalog.LocalLevel("volume")
    >>> result = sf.filtered(model, sf.catalog.nile(), engine="ekf", parameters=values)
    >>> result.states["level"].loc[1970, ["mean", "sd"]].round().tolist()
    [798.0, 63.0]
    """
    entry = engine_entry(engine)
    if not entry.runs_forward:
        raise InputError(
            f"The engine {engine} uses all the data at once. To filter, use {', '.join(forward_filters())}."
        )
    probabilities, options = np.array(quantiles, dtype=float).ravel(), EngineOptions.of(settings)
    if not ((probabilities > 0) & (probabilities < 1)).all():
        raise InputError(f"quantiles must lie between 0 and 1, and are {quantiles!r}.")
    setup = prepare(model, data, parameters, None, to_estimate=False)
    problem, values = setup.problem, setup.parameters.values
    if problem.trace.across:
        raise InputError(f"{problem.trace.varying[0]} varies, and a forward filter cannot integrate it out.")
    columns = ["mean", "sd", *probabilities.tolist()]
    logliks, ess = np.full(problem.steps, np.nan), np.full(problem.steps, np.nan)
    states = np.full((problem.size, problem.steps, len(columns)), np.nan)
    shares = {
        element: np.full((problem.steps, count), np.nan)
        for element, count in problem.trace.categories.items()
    }
    far_rows, lost, rows = 0, list[CodedWarning](), problem.rows_at(values)
    with explained(problem, values, setup.warnings):
        for t, step in enumerate(forward_steps(engine, problem, options, values)):
            logliks[t], ess[t] = step.loglik, step.effective_size
            if entry.samples and isinstance(step.predicted, WeightedPoints) and not lost:
                far_rows = _far_rows(problem, values, rows[t], step.predicted, far_rows)
                lost = [prefixed(f"At {problem.place(t)}: ", x) for x in lost_state_warnings(far_rows)]
            if state := step.filtered:
                states[:, t] = np.column_stack([state.mean, state.sd, state.quantiles(probabilities)])
            if isinstance(state, WeightedPoints):
                for element, table in shares.items():
                    table[t] = state.weights @ (state.points[element, :, None] == np.arange(table.shape[1]))
    warnings = [*setup.warnings, *diffusion_warnings(engine, problem), *unused_settings([engine], options)]
    warnings += one_run_warnings(engine, options)
    return Filtered(
        engine=engine,
        loglik=float(logliks.sum()),
        steps=pd.DataFrame({"loglik": logliks, "effective_size": ess}, problem.time),
        states={
            name: pd.DataFrame(table, problem.time, columns)
            for name, table in zip(problem.trace.state_names, states, strict=True)
        },
        warnings=warnings + collapse_warnings(problem, ess) + lost,
        probabilities={
            problem.trace.state_names[k]: pd.DataFrame(x, problem.time) for k, x in shares.items()
        },
    )
