"""Projecting a fitted model beyond its data, by its own transition, for many draws at once.

Each draw has its own parameters and its own last state, both from the fit's uncertainty. Arrays of states
have a row for each element and a column for each draw. If a parameter varies between populations, the
population's effect is one more row at the end. Where `rng` is None, nothing is drawn: parameters and states
are at their estimates, and a step has no noise.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ssfilter.compiler.tape import Tape, View
from ssfilter.compiler.trace import EFFECT_COLUMN, FIRST_ROW, SECOND_ROW, Trace, is_our_column
from ssfilter.compiler.views import view
from ssfilter.engines.look_ahead import look_ahead_columns
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation, States
from ssfilter.engines.sampling.simulation_smoother import draw_smoothed_deviations
from ssfilter.inference.paths import observation_sampler
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.optimise.maximum import Maximum

#: One row of data, laid out as `Problem.rows`. An entry is a number, or an array with one for each draw.
Row = Sequence[Any]

# The share of each draw's deviation over which a first-order effect is measured.
_DIFFERENCE_STEP = 1e-5


def drawn_states(last: States, trace: Trace, count: int, rng: np.random.Generator) -> np.ndarray:
    """By draw and element, from what `States.at_last_row` gives."""
    if last.last is not None:
        return rng.permutation(np.resize(rng.permutation(last.last[0]), (count, trace.size)))
    (mean,), (variances, axes) = last.mean, np.linalg.eigh(last.cov[0])
    drawn = mean + rng.standard_normal((count, variances.size)) @ (axes * np.sqrt(variances.clip(0))).T
    for i in np.flatnonzero(trace.positive(first=False)):
        drawn[:, i] = mean[i] * np.exp(drawn[:, i] / mean[i] - 1)
    return drawn


class Projection:
    """Draws of a fit's parameters, and the model's steps at those draws.

    Normal draws on a log scale give a poorly known parameter absurd values, which `first_order` and
    `standard_deviations` can prevent. Each holds names of parameters.

    Parameters
    ----------
    deviations
        From the estimates on their working scales, with a row for each draw.
    first_order
        These stay at their estimates, and their draws add only their first-order effect to each result.
    standard_deviations
        The squares of these are drawn to first order, which keeps the mean variance at its estimate.
    last
        A posterior's own draws of the last states, by group, element and draw.
    """

    def __init__(
        self,
        problem: Problem,
        parameters: ParameterSet,
        maximum: Maximum,
        deviations: np.ndarray,
        first_order: Collection[str] = (),
        standard_deviations: Collection[str] = (),
        last: np.ndarray | None = None,
    ) -> None:
        assert maximum.curvature is not None and maximum.evaluation.states is not None
        self.problem, self.trace, self.count = problem, problem.trace, len(deviations)
        self._smoothed, self._sensitivity = maximum.evaluation.states, maximum.curvature.state_sensitivity
        self._near = Evaluation(maximum.loglik, mode=maximum.evaluation.mode)
        self._deviations, self._given_last = deviations, last
        self._values = list(parameters.many_natural(maximum.point + self._deviations))
        #: The parameters that act to first order, each moved a little towards its draws.
        self._moved: dict[int, np.ndarray] = {}
        self._estimates = estimates = parameters.natural(maximum.point)[0]
        # A field's columns are computed at the estimates, and hold only near them.
        of_fields = (parameters.names[at] for field in self.trace.look_aheads for at in field.parameters)
        first_order = {*first_order, *of_fields}
        if not (first_order or standard_deviations):
            return
        moved = parameters.many_natural(maximum.point + _DIFFERENCE_STEP * self._deviations)
        for at, name in enumerate(parameters.names):
            if name in standard_deviations:
                self._values[at] = np.sqrt(_to_first_order(estimates[at] ** 2, moved[at] ** 2).clip(0))
            elif name in first_order:
                self._values[at], self._moved[at] = estimates[at], moved[at]

    def last_states(self, group: int, rng: np.random.Generator | None) -> np.ndarray:
        """The state in a group's last row, given all the data and each draw's parameters."""
        if self._given_last is not None:
            return self._given_last[group].copy()
        smoothed, last = self._smoothed, self.problem.groups[group].stop - 1
        mean = smoothed.mean[last]
        if rng is None:
            return np.tile(mean[:, None], self.count)
        by_parameters = self._deviations @ self._sensitivity[last].T
        drawn = drawn_states(smoothed.at_last_row(self.problem, group), self.trace, self.count, rng)
        states = drawn + by_parameters
        for i in np.flatnonzero(self.trace.positive(first=False)):  # its errors are relative, so it stays so
            states[:, i] = drawn[:, i] * np.exp(by_parameters[:, i] / mean[i])
        return states.T

    def fitted_states(self, rows: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        """Likewise the states in these rows, jointly, by row, element and draw. They are taken as normal."""
        states = self._smoothed.mean[rows, :, None] + self._sensitivity[rows] @ self._deviations.T
        if rng is None:
            return states
        return (
            states
            + draw_smoothed_deviations(self.problem, self._estimates, self._near, rng, self.count)[rows]
        )

    def row_after_data(self, columns: Mapping[Any, Any]) -> Row:
        """A later row with these columns, by name. Any other column keeps its last fitted value."""
        columns = {**columns, FIRST_ROW: 0.0, SECOND_ROW: 0.0}
        return [columns.get(name, self.problem.rows[-1, at]) for name, at in self.trace.columns.items()]

    def covariates(self) -> list[Hashable]:
        """The columns that `advance` and `derived` read."""
        transition, base, names = self._transition, self.trace.base, list(self.trace.columns)
        read = transition.tape.inputs_read(transition.outputs["next"].flat, "column")
        read += base.tape.inputs_read(base.outputs["derived"].flat, "column")
        return [names[at] for at in dict.fromkeys(read) if not is_our_column(names[at])]

    def advance(
        self, states: np.ndarray, row: Row, rng: np.random.Generator | None, held: Collection[int] = ()
    ) -> np.ndarray:
        """Draw the states of this row from those of the row before. The `held` elements do not change."""
        noise = standard_normal(rng, self.trace.noises, self.count)
        moving = [i for i in range(self.trace.size) if i not in held]
        inputs = {
            "previous": states,
            "column": self._with_effect(self._look_ahead(row), states),
            "noise": noise,
        }
        advanced = states.copy()
        advanced[moving] = self._evaluate(
            self._transition.tape, self._transition.outputs["next"][moving], inputs
        )
        return advanced

    def observe(self, states: np.ndarray, row: Row, rng: np.random.Generator) -> Row:
        """The row, with a draw of each observation in its place."""
        row = self._with_effect(row, states)
        for observation, sampler in zip(self.trace.observations, self._samplers, strict=True):
            noise = rng.standard_normal((observation.distribution.noise_count, self.count))
            inputs = {"state": states, "column": row, "noise": noise}
            drawn = self._evaluate(sampler.tape, sampler.outputs["value"], inputs)
            for name, values in zip(observation.columns, drawn, strict=True):
                row[self.trace.columns[name]] = values
        return row

    def derived(self, states: np.ndarray, row: Row, names: Sequence[str]) -> dict[str, np.ndarray]:
        """The draws of these derived quantities, on their own scales."""
        positions = dict(zip(self.trace.derived, self.trace.base.outputs["derived"], strict=True))
        roots = np.array([positions[name] for name in names], dtype=int)
        inputs = {"state": states, "column": self._with_effect(row, states)}
        draws = zip(names, self._evaluate(self.trace.base.tape, roots, inputs), strict=True)
        return {name: np.exp(values) if self.trace.derived[name] else values for name, values in draws}

    @cached_property
    def _transition(self) -> View:
        return view(self.trace, "draws")

    @cached_property
    def _samplers(self) -> list[View]:
        return [observation_sampler(observation) for observation in self.trace.observations]

    def _look_ahead(self, row: Row) -> Row:
        """The row, with the columns that depend on the parameters."""
        row = list(row)
        for field in self.trace.look_aheads:
            first_draw = np.array([[np.ravel(entry)[0] for entry in row]])
            row[field.columns] = look_ahead_columns(field, self._estimates, first_draw)[0]
        return row

    def _with_effect(self, row: Row, states: np.ndarray) -> list[Any]:
        row = list(row)
        if self.trace.across:
            row[EFFECT_COLUMN] = states[-1]
        return row

    def _evaluate(self, tape: Tape, roots: np.ndarray, inputs: dict[str, Any]) -> np.ndarray:
        result = tape.evaluate(roots, inputs | {"parameter": self._values}, self.count)
        if not self._moved or self._moved.keys().isdisjoint(tape.inputs_read(roots.flat, "parameter")):
            return result
        values = [self._moved.get(at, value) for at, value in enumerate(self._values)]
        with np.errstate(all="ignore"):
            corrected = _to_first_order(
                result, tape.evaluate(roots, inputs | {"parameter": values}, self.count)
            )
        return np.where(np.isfinite(result), corrected, result)  # the log of a zero catch stays -inf


def standard_normal(rng: np.random.Generator | None, *shape: int) -> np.ndarray:
    return np.zeros(shape) if rng is None else rng.standard_normal(shape)


def _to_first_order(at_estimates: np.ndarray, moved: np.ndarray) -> np.ndarray:
    return at_estimates + (moved - at_estimates) / _DIFFERENCE_STEP
