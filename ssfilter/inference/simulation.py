"""New data from a model, with the true states beside them."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ssfilter.compiler.tape import Tape, View, inputs
from ssfilter.compiler.trace import EFFECT_COLUMN, Observation, Trace, trace
from ssfilter.data import table as tables
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.paths import run_forward
from ssfilter.engines.problem import Problem
from ssfilter.errors import InputError
from ssfilter.inference.faults import check_arguments, describe, find_fault
from ssfilter.inference.setup import default_parameters, first_guess, problem_for
from ssfilter.model.base import Model
from ssfilter.model.distributions import Diffuse, Transformed
from ssfilter.model.distributions.base import draw
from ssfilter.model.parameters import Values
from ssfilter.model.traced import uncompiled
from ssfilter.results import text


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation:
    """`data` is ready for `fit`. `states`, `derived` and `parameters` are the truth behind it."""

    data: pd.DataFrame
    states: pd.DataFrame
    derived: pd.DataFrame
    parameters: pd.Series
    warnings: list[str]

    def __repr__(self) -> str:
        both = pd.concat({"data": self.data, "states": self.states}, axis=1)
        return text.report(repr(both), text.warning_lines(self.warnings))


def _first_state(traced: Trace, guess: np.ndarray, given: ArrayLike | None) -> np.ndarray:
    """The values of the diffuse elements."""
    first = guess[traced.diffuse]
    if given is not None:
        try:
            first = np.broadcast_to(np.array(given, dtype=float), first.shape if first.size else -1)
        except (TypeError, ValueError):
            raise InputError(
                f"first_state needs {first.size} number(s), one for each diffuse element, not {given!r}."
            ) from None
    if not np.isfinite(first).all():
        raise InputError("A diffuse first state cannot be drawn, and it has no guess here. Give first_state.")
    return first


def check_no_feedback(traced: Trace, verb: str) -> None:
    """Observations are drawn after the states, and in order, so each law may read only earlier ones."""
    names, pending = list(traced.columns), set(traced.observed)
    for part in traced.parts:
        tape = Tape()
        roots: list[Any] = [
            *part.distribution.arguments.values(),
            part.distribution.result if isinstance(part.distribution, Transformed) else [],
        ]
        read = (
            tape.instructions[at]
            for at in tape.reachable(at for root in roots for at in tape.record(root).flat)
        )
        early = [
            names[step[2]] for step in read if step[:2] == ("input", "column") and names[step[2]] in pending
        ]
        if early and not isinstance(part.distribution, Diffuse):
            raise InputError(
                f"This model cannot be {verb}: {part.method}() reads the observation {early[0]!r}."
            )
        pending -= set(part.columns)


def observation_sampler(observed: Observation) -> View:
    distribution = observed.distribution
    try:
        with uncompiled(), np.errstate(all="ignore"):
            return View.of({"value": draw(distribution, inputs("noise", distribution.noise_count))})
    except InputError as error:
        raise InputError(f"Column {observed.columns[0]!r} cannot be drawn: {error}.") from None


def observe(
    problem: Problem,
    values: np.ndarray,
    path: np.ndarray,
    rng: np.random.Generator,
    noise: np.ndarray | None = None,
) -> None:
    """Overwrite the observations in the problem's rows, keeping their gaps.

    `noise`, with a row for each observed column, takes the place of fresh normal numbers.
    """
    traced, given = problem.trace, problem.inputs(values, path)
    for observed, part in zip(
        traced.observations, (part for part in traced.parts if part.columns), strict=True
    ):
        columns = [traced.columns[name] for name in part.columns]
        wanted = ~np.isnan(problem.rows[:, columns])
        given["noise"] = (
            rng.standard_normal((observed.distribution.noise_count, problem.steps))
            if noise is None
            else noise[[problem.observed.index(column) for column in columns]]
        )
        drawn = observation_sampler(observed).evaluate("value", given, problem.steps).T
        if (wrong := (wanted & ~np.isfinite(drawn)).any(axis=1)).any():
            raise InputError(
                f"The simulation broke down: {describe(problem, part, int(wrong.argmax()), given)}."
            )
        problem.rows[:, columns] = np.where(wanted, drawn, np.nan)


def draw_effects(problem: Problem, rng: np.random.Generator) -> None:
    for rows in problem.populations if problem.trace.across else ():
        problem.rows[rows, EFFECT_COLUMN] = rng.standard_normal()


def simulate(
    model: Model,
    data: pd.DataFrame | int,
    *,
    parameters: Values = None,
    first_state: ArrayLike | None = None,
    seed: int | None = None,
) -> Simulation:
    """Draw states and observations.

    `data` is a number of steps, or a frame that gives the times, the covariates and the gaps. A diffuse
    first state is `first_state`, or else the model's guess. Without a `seed`, each call differs.
    """
    traced, rng = trace(model), np.random.default_rng(EngineOptions(seed=seed).seed)
    check_no_feedback(traced, "simulated")
    frame = (
        pd.DataFrame(index=pd.RangeIndex(max(int(data), 0))) if isinstance(data, numbers.Integral) else data
    )
    table, notes = tables.read(traced, frame, observations_optional=True)
    observed = [traced.columns[name] for name in traced.observed]
    has_values = not np.isnan(table.rows[:, observed]).all()
    chosen = (default_parameters(model, table) if has_values else traced.parameters).updated(parameters)
    chosen.check(to_estimate=False)
    values, steps = chosen.values, len(table.rows)
    noise, guess = rng.standard_normal((steps, traced.noises)), first_guess(table, values)
    for start in np.flatnonzero(table.rows[:, 0]):
        noise[start, traced.diffuse_noises] = _first_state(traced, guess[start], first_state)
    for name, position in zip(traced.observed, observed, strict=True):
        if not has_values or tables.match_column(table.source, name) is None:
            table.rows[:, position] = 0.0  # a value to overwrite, which marks the entry as wanted
    if error := tables.missing_covariate(table, traced.likelihood_roots):
        raise error
    problem = problem_for(table, values)
    draw_effects(problem, rng)
    check_arguments(problem, values)
    path = run_forward(problem, values, noise)
    if fault := find_fault(problem, values, path):
        raise InputError(f"The simulation broke down: {fault}.")
    if not (finite := np.isfinite(path).all(axis=1)).all():
        raise InputError(
            f"The simulation broke down at {problem.place(int(finite.argmin()))}: a state is not finite."
        )
    observe(problem, values, path, rng)
    derived = traced.base.evaluate("derived", problem.inputs(values, path), steps)
    logged = np.array(list(traced.derived.values()), dtype=bool)
    derived[logged] = np.exp(derived[logged])
    return Simulation(
        data=table.frame,
        states=pd.DataFrame(path, index=problem.time, columns=traced.state_names),
        derived=pd.DataFrame(derived.T, index=problem.time, columns=list(traced.derived)),
        parameters=pd.Series(values, index=chosen.names, dtype=float),
        warnings=notes,
    )
