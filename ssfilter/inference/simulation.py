"""New data from a model, with the true states beside them."""

import numbers
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ssfilter.compiler.tracer import trace
from ssfilter.data.names import match_column
from ssfilter.data.table import Table, missing_covariate, read
from ssfilter.engines.options import random_generator
from ssfilter.engines.problem import Problem
from ssfilter.errors import InputError
from ssfilter.inference.faults import check_arguments, find_fault
from ssfilter.inference.paths import check_no_feedback, draw_observations, draw_states
from ssfilter.inference.setup import default_parameters, first_guess, problem_for
from ssfilter.model.base import Model
from ssfilter.model.parameters import Values
from ssfilter.results import text
from ssfilter.results.coded_warnings import CodedWarning

_NOT_YET_DRAWN = ("observed",)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation:
    """Simulated data and the truth behind them, as `ssfilter.simulate` returns them.

    Attributes
    ----------
    data : DataFrame
        The observations and covariates by time, ready for `ssfilter.fit`.
    states, derived : DataFrame
        The true states and derived quantities, with a column for each.
    parameters : Series
        The values that were used.
    warnings : list of str
        About how the given frame was read.
    """

    data: pd.DataFrame
    states: pd.DataFrame
    derived: pd.DataFrame
    parameters: pd.Series
    warnings: list[CodedWarning]

    def __repr__(self) -> str:
        both = pd.concat({"data": self.data, "states": self.states}, axis=1)
        return text.report(repr(both), text.warning_lines(self.warnings))


def _diffuse_values(table: Table, values: np.ndarray, first_state: ArrayLike | None) -> np.ndarray:
    """The diffuse elements of each group's first state: the given ones, or else the model's guess."""
    diffuse = first_guess(table, values)[table.is_first][:, table.trace.diffuse]
    if first_state is not None:
        count = diffuse.shape[1]
        try:
            diffuse[:] = np.broadcast_to(np.array(first_state, dtype=float), count or -1)
        except (TypeError, ValueError):
            raise InputError(
                f"first_state needs {count} number(s), one for each diffuse element, not {first_state!r}."
            ) from None
    if not np.isfinite(diffuse).all():
        raise InputError("A diffuse first state cannot be drawn, and it has no guess here. Give first_state.")
    return diffuse


def _check_states(problem: Problem, values: np.ndarray, states: np.ndarray) -> None:
    # A simulator has made its own checks, and knows which of its draws were used.
    if not problem.trace.processes and (fault := find_fault(problem, values, states, _NOT_YET_DRAWN)):
        raise InputError(f"The simulation broke down: {fault}.")
    is_finite = np.isfinite(states).all(axis=1)
    if not is_finite.all():
        place = problem.place(int(is_finite.argmin()))
        raise InputError(f"The simulation broke down at {place}: a state is not finite.")


def simulate(
    model: Model,
    data: pd.DataFrame | int,
    *,
    parameters: Values = None,
    first_state: ArrayLike | None = None,
    seed: int | None = None,
) -> Simulation:
    """Draw states and observations from a model.

    Parameters
    ----------
    model : Model
        The model.
    data : DataFrame or int
        A number of steps; or a frame that gives the times, the groups and the covariates. If it also has
        observed columns, the new data have the same gaps.
    parameters : dict, optional
        Values by name. The others take the values that a fit would start from.
    first_state : array_like, optional
        The value of each diffuse element of the first state, which cannot be drawn. By default it is the
        model's guess.
    seed : int, optional
        Without one, each call differs.

    Returns
    -------
    Simulation
        The `data`, with the true `states`, `derived` quantities and `parameters`.

    Examples
    --------
    >>> import ssfilter as sf
    >>> model = sf.catalog.LocalLevel("y")
    >>> simulation = sf.simulate(model, 50, parameters={"level_sd": 0.2}, first_state=10.0, seed=1)
    >>> simulation.data.shape, float(simulation.states["level"].iloc[0])
    ((50, 1), 10.0)
    """
    traced, rng = trace(model), random_generator(seed)
    check_no_feedback(traced, "simulated")
    if isinstance(data, numbers.Integral):
        data = pd.DataFrame(index=pd.RangeIndex(max(int(data), 0)))
    table, warnings = read(traced, data, observations_optional=True)
    observed = [traced.columns[name] for name in traced.observed]
    has_observations = not np.isnan(table.rows[:, observed]).all()
    chosen = (default_parameters(model, table) if has_observations else traced.parameters).updated(parameters)
    chosen.check(to_estimate=False)
    values = chosen.values
    diffuse_values = _diffuse_values(table, values, first_state)
    for name, position in zip(traced.observed, observed, strict=True):
        if not has_observations or match_column(table.source, name) is None:
            table.rows[:, position] = 0.0  # only observations that are present are drawn again
    if error := missing_covariate(table, traced.likelihood_roots):
        raise error
    problem, states = draw_states(problem_for(table, values), values, diffuse_values, rng)
    check_arguments(problem, values, _NOT_YET_DRAWN)
    _check_states(problem, values, states)
    path = draw_observations(problem, values, states, rng)
    is_log = np.array(list(traced.derived.values()), dtype=bool)
    path.derived[is_log] = np.exp(path.derived[is_log])
    return Simulation(
        data=table.frame_with(path.problem.rows),
        states=pd.DataFrame(states, index=problem.time, columns=traced.state_names),
        derived=pd.DataFrame(path.derived.T, index=problem.time, columns=list(traced.derived)),
        parameters=pd.Series(values, index=chosen.names, dtype=float),
        warnings=warnings,
    )
