"""One-step predictions from an engine that finds whole paths: for each observation, smooth all before it.

A diffuse first state is not determined by the first few observations, and no path is then the most probable.
So its elements are *held* by a prior, and are freed one at a time as the data reveal them. While the data say
nothing about a held element, its posterior is that prior, and a prediction that is defined at all is the same
whatever the prior. The observation that first narrows it has no prediction: its variance is infinite.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ssfilter.engines.choice import can_take
from ssfilter.engines.forward import GaussianMoments
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import FirstPrior, Problem
from ssfilter.engines.protocol import Evaluation, States
from ssfilter.engines.registry import engine_entry
from ssfilter.engines.sub_steps import continuous_problem
from ssfilter.errors import EngineError
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.tolerances import RUNAWAY_SDS, SMALLEST_NARROWING

# The prior's standard deviation, in those that the element has given all the data.
_PRIOR_SDS = 30.0


class Prediction(NamedTuple):
    step: int
    #: Among the observed columns.
    column: int
    #: The state before that observation, or None if the earlier ones do not determine what it needs.
    state: GaussianMoments | None


def _last_state(states: States, is_positive: np.ndarray) -> GaussianMoments:
    """The last smoothed state as a normal distribution, of the logs where an element must be positive."""
    mean = states.mean[-1]
    unit = np.where(is_positive, mean, 1.0)
    cov = states.cov[-1] / np.outer(unit, unit)
    return GaussianMoments(np.where(is_positive, np.log(unit), mean), cov, is_positive)


class _Smoother:
    """Smooths the first part of one group, again and again as it grows."""

    def __init__(
        self, fitted: FittedModel, engine: str, problem: Problem, group: slice, first_row: int
    ) -> None:
        """`first_row` is the group's first in the fit, which has fewer rows if these are sub-steps."""
        self.make, self.values, self.problem = engine_entry(engine).make, fitted.values, problem.part(group)
        mode, size = fitted.warm_start.mode, fitted.problem.size
        self.mode = None if mode is None else mode[group]
        self.means = fitted.smoothed.mean[first_row, :size]
        sds = np.pad(np.sqrt(abs(fitted.smoothed.cov[first_row].diagonal()[:size])), (0, problem.size - size))
        self.sds = np.where(sds > 0, sds, problem.spread[group.start])
        self.held = np.flatnonzero(problem.trace.diffuse)
        self.near: Evaluation | None = None

    def smooth(self, step: int, column: int) -> States:
        """The states up to this step, given the observations before this column of it."""
        part, held = self.problem.part(slice(0, step + 1)), self.held
        rows = part.rows.copy()
        rows[-1, self.problem.observed[column:]] = np.nan
        prior = FirstPrior(held, self.means[held], _PRIOR_SDS * self.sds[held]) if held.size else None
        near, self.near = self.near, None
        if near is None or near.mode is None or len(near.mode) != len(rows):
            near = None if self.mode is None else Evaluation(math.nan, mode=self.mode[: step + 1])
        smoother = self.make(replace(part, rows=rows, first_prior=prior), EngineOptions())
        evaluation = smoother.evaluate(self.values, states=True, near=near)
        assert evaluation.states is not None
        if not self.has_run_away(evaluation.states):
            self.near = evaluation
        return evaluation.states

    def has_run_away(self, states: States) -> bool:
        """Whether a freed element is still not confined, as a log rate is not by counts that are all 0."""
        is_wide = ~(states.cov[0].diagonal() < (RUNAWAY_SDS * self.sds) ** 2)
        return bool((is_wide & self.problem.trace.diffuse).any())

    def free_one(self, states: States) -> bool:
        """Free the held element whose prior the data have narrowed most, if they have narrowed any."""
        narrowing = 1 - states.cov[0].diagonal()[self.held] / (_PRIOR_SDS * self.sds[self.held]) ** 2
        if narrowing.max(initial=0.0) < SMALLEST_NARROWING:
            return False
        self.held = np.delete(self.held, narrowing.argmax())
        return True


def _for_group(smoother: _Smoother, until_determined: bool) -> Iterator[Prediction]:
    """By the steps of the group. There are none if the engine cannot take the model at all."""
    problem = smoother.problem
    # While an element is held, a prediction waits for the next smoothing to show whether it is defined.
    waiting: Prediction | None = None
    last_step = -1
    for step, column in np.argwhere(problem.seen).tolist():
        state, is_defined = None, False
        try:
            states = smoother.smooth(step, column)
            is_defined = True
            while smoother.free_one(states):
                is_defined = False
                states = smoother.smooth(step, column)
            if not smoother.has_run_away(states):
                state = _last_state(states, problem.trace.positive(first=step == 0))
        except EngineError:
            if until_determined and last_step < 0:
                return
        if waiting:
            yield waiting if is_defined else waiting._replace(state=None)
        if until_determined and state and not smoother.held.size and step > last_step:
            return
        last_step, waiting = step, Prediction(step, column, state)
        if not smoother.held.size:
            yield waiting
            waiting = None
    if waiting:  # all the data determine the state, so it was the last that did
        yield waiting._replace(state=None)


def smoothed_predictions(
    fitted: FittedModel, engine: str, problem: Problem, until_determined: bool = False
) -> Iterator[Prediction]:
    """The prediction of each observation.

    With `until_determined`, each group ends with the row that determines its diffuse first state.
    """
    if problem.trace.processes and not can_take(engine, problem):
        return
    by_sub_step = continuous_problem(problem)
    row_of = np.arange(problem.steps).repeat(problem.sub_step_counts).tolist()
    for group in by_sub_step.groups:
        smoother = _Smoother(fitted, engine, by_sub_step, group, row_of[group.start])
        for step, column, state in _for_group(smoother, until_determined):
            yield Prediction(row_of[group.start + step], column, state and state.of_first(problem.size))
