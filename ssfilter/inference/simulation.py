"""New data from a model, with the true states beside them."""

import numbers
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ssfilter.compiler.trace import Trace, trace
from ssfilter.engines.paths import run_forward
from ssfilter.engines.protocol import Problem, Sampling
from ssfilter.errors import InputError
from ssfilter.inference import data as tables
from ssfilter.inference import text
from ssfilter.inference.diagnosis import check_arguments, describe, find_fault, inputs_along
from ssfilter.inference.setup import default_parameters, first_moments
from ssfilter.model.base import Model
from ssfilter.model.distributions import Diffuse
from ssfilter.model.parameters import Values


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


def _check_no_feedback(traced: Trace) -> None:
    """Observations are drawn after the states, and in order, so each law may read only earlier ones."""
    names, pending = list(traced.columns), set(traced.observed)
    for part in traced.parts:
        roots = [at for positions in part.arguments.values() for at in positions.flat]
        read = (traced.tape.instructions[at] for at in traced.tape.reachable(roots))
        early = [
            names[step[2]] for step in read if step[:2] == ("input", "column") and names[step[2]] in pending
        ]
        if early and part.family is not Diffuse:
            raise InputError(
                f"This model cannot be simulated: {part.method}() reads the observation {early[0]!r}."
            )
        pending -= set(part.columns)


def _observe(problem: Problem, values: np.ndarray, path: np.ndarray, rng: np.random.Generator) -> None:
    """Overwrite the observations in the problem's rows, keeping their gaps if they have any values."""
    traced, given = problem.trace, inputs_along(problem, values, path)
    for part in (part for part in traced.parts if part.columns):
        columns = [traced.columns[name] for name in part.columns]
        wanted = ~np.isnan(problem.rows[:, columns])
        arguments = {
            name: np.moveaxis(traced.tape.evaluate(positions, given, problem.steps), -1, 0)
            for name, positions in part.arguments.items()
        }
        usable = {name: np.where(np.isfinite(x), x, 0.0) for name, x in arguments.items()}
        finite = np.all([np.isfinite(x) for x in arguments.values() if x.ndim == 2], axis=0)
        wrong = (wanted & ~finite).any(axis=1)
        try:
            drawn = part.family.draw(rng, {name: x[wanted.any(axis=1)] for name, x in usable.items()})
        except ValueError:
            wrong[np.argmax([abs(x).max() for x in next(iter(usable.values()))])] = True
        if wrong.any():
            raise InputError(
                f"The simulation broke down: {describe(problem, part, int(wrong.argmax()), given)}."
            )
        result = np.full(wanted.shape, np.nan)
        result[wanted.any(axis=1)] = drawn
        problem.rows[:, columns] = np.where(wanted, result, np.nan)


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
    traced, rng = trace(model), np.random.default_rng(Sampling(seed=seed).seed)
    _check_no_feedback(traced)
    frame = (
        pd.DataFrame(index=pd.RangeIndex(max(int(data), 0))) if isinstance(data, numbers.Integral) else data
    )
    table, notes = tables.read(traced, frame, observations_optional=True)
    observed = [traced.columns[name] for name in traced.observed]
    has_values = not np.isnan(table.rows[:, observed]).all()
    chosen = (default_parameters(model, table) if has_values else traced.parameters).updated(parameters)
    chosen.check(to_estimate=False)
    values, steps = chosen.values, len(table.rows)
    noise = rng.standard_normal((steps, len(traced.state_names)))
    noise[0, traced.diffuse] = _first_state(traced, first_moments(table, values)[0][0], first_state)
    for name, position in zip(traced.observed, observed, strict=True):
        if not has_values or tables.match_column(table.source, name) is None:
            table.rows[:, position] = 0.0  # a value to overwrite, which marks the entry as wanted
    if error := tables.missing_covariate(table, traced.outputs["step_density"]):
        raise error
    problem = Problem(traced, table.timeline.time, table.rows, noise, noise[0])
    check_arguments(problem, values)
    path = run_forward(problem, values, noise)
    if fault := find_fault(problem, values, path):
        raise InputError(f"The simulation broke down: {fault}.")
    if not (finite := np.isfinite(path).all(axis=1)).all():
        raise InputError(
            f"The simulation broke down at {problem.place(int(finite.argmin()))}: a state is not finite."
        )
    _observe(problem, values, path, rng)
    derived = traced.tape.evaluate(traced.outputs["derived"], inputs_along(problem, values, path), steps)
    logged = np.array(list(traced.derived.values()), dtype=bool)
    derived[logged] = np.exp(derived[logged])
    return Simulation(
        data=table.frame,
        states=pd.DataFrame(path, index=problem.time, columns=traced.state_names),
        derived=pd.DataFrame(derived.T, index=problem.time, columns=list(traced.derived)),
        parameters=pd.Series(values, index=chosen.names, dtype=float),
        warnings=notes,
    )
