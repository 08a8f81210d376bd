"""Drawing a whole path from a model: its states at every row of the data, and then new observations of them.

`simulate`, the bootstrap and the self-test all draw through these two functions.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ssfilter.compiler.tape import Tape, View, inputs
from ssfilter.compiler.trace import EFFECT_COLUMN, Observation, Trace
from ssfilter.engines.paths import run_forward
from ssfilter.engines.problem import Problem
from ssfilter.errors import InputError
from ssfilter.inference.faults import describe
from ssfilter.model.distributions import Diffuse, Simulated, Transformed
from ssfilter.model.distributions.base import draw
from ssfilter.model.traced import uncompiled

#: For each noise, the residuals to resample in place of standard normal numbers.
Pools = Sequence[np.ndarray]


class SimulatedPath(NamedTuple):
    """New data, and the truth behind them."""

    #: The data. They have the gaps and the covariates of the problem that they were drawn for.
    problem: Problem
    #: By step and element.
    states: np.ndarray
    #: By quantity and step. One that the model puts on the log scale is its logarithm.
    derived: np.ndarray


def check_no_feedback(traced: Trace, verb: str) -> None:
    """Refuse a model in which a distribution reads an observation that would not have been drawn yet.

    The states are drawn first, and then the observations in their order. `verb` ends "This model cannot be".
    """
    names, undrawn = list(traced.columns), set(traced.observed)
    for part in traced.parts:
        distribution, tape = part.distribution, Tape()
        expressions: list[Any] = list(distribution.arguments.values())
        if isinstance(distribution, Transformed):
            expressions.append(distribution.result)
        if isinstance(distribution, Simulated):
            expressions += [distribution.start, distribution.result]
        roots = [at for expression in expressions for at in tape.record(expression).flat]
        too_early = [names[at] for at in tape.inputs_read(roots, "column") if names[at] in undrawn]
        if too_early and not isinstance(distribution, Diffuse):
            raise InputError(
                f"This model cannot be {verb}: {part.method}() reads the observation {too_early[0]!r}."
            )
        undrawn -= set(part.columns)


def observation_sampler(observation: Observation) -> View:
    """Expressions whose output "value" is a draw of these columns, from standard normal "noise"."""
    distribution = observation.distribution
    try:
        with uncompiled(), np.errstate(all="ignore"):
            return View.of({"value": draw(distribution, inputs("noise", distribution.noise_count))})
    except InputError as error:
        raise InputError(f"Column {observation.columns[0]!r} cannot be drawn: {error}.") from None


def draw_states(
    problem: Problem,
    values: np.ndarray,
    diffuse_values: np.ndarray,
    rng: np.random.Generator,
    pools: Pools = (),
) -> tuple[Problem, np.ndarray]:
    """Run the model forward, at these parameter values, through the problem's rows.

    A diffuse first state cannot be drawn, so `diffuse_values` gives its elements, with a row for each group.
    `pools` replaces the noise of the transitions.

    Returns the problem, with new effects for any populations, and the states by step and element.
    """
    traced = problem.trace
    noise = rng.standard_normal((problem.steps, traced.noises))
    later = np.flatnonzero(~problem.is_first)
    for k, pool in enumerate(pools):
        noise[later, k] = rng.choice(pool, later.size)
    noise[np.ix_(problem.first_rows, traced.diffuse_noises)] = diffuse_values
    if traced.across:
        problem = replace(problem, rows=problem.rows.copy())
        for population in problem.populations:
            problem.rows[population, EFFECT_COLUMN] = rng.standard_normal()
    return problem, run_forward(problem, values, noise)


def draw_observations(
    problem: Problem, values: np.ndarray, states: np.ndarray, rng: np.random.Generator, pools: Pools = ()
) -> SimulatedPath:
    """Draw a new value for each of the problem's observations that is not missing, given the states.

    `pools` replaces the noise of each observed column. Raises `InputError` if a draw is not finite.
    """
    problem, traced = replace(problem, rows=problem.rows.copy()), problem.trace
    # These inputs share the problem's rows, so each distribution sees the observations drawn before it.
    given = problem.inputs(values, states)
    resampled = {
        name: rng.choice(pool, problem.steps) for name, pool in zip(traced.observed, pools, strict=False)
    }
    parts = [part for part in traced.parts if part.columns]
    for observation, part in zip(traced.observations, parts, strict=True):
        columns = [traced.columns[name] for name in part.columns]
        is_wanted = ~np.isnan(problem.rows[:, columns])
        if resampled:
            given["noise"] = np.array([resampled[name] for name in part.columns])
        else:
            given["noise"] = rng.standard_normal((observation.distribution.noise_count, problem.steps))
        drawn = observation_sampler(observation).evaluate("value", given, problem.steps).T
        is_wrong = (is_wanted & ~np.isfinite(drawn)).any(axis=1)
        if is_wrong.any():
            cause = describe(problem, part, int(is_wrong.argmax()), given)
            raise InputError(f"The simulation broke down: {cause}.")
        problem.rows[:, columns] = np.where(is_wanted, drawn, np.nan)
    return SimulatedPath(problem, states, traced.base.evaluate("derived", given, problem.steps))
