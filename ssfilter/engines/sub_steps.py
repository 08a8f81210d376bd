"""A problem with a row for each sub-step, and an engine that answers for the data's own rows from that."""

from collections.abc import Iterator
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from ssfilter import limits
from ssfilter.compiler.continuous_form import continuous_form
from ssfilter.compiler.sub_steps import sub_step_columns
from ssfilter.compiler.trace import (
    FIRST_ROW_COLUMN,
    FIRST_SUB_STEP,
    LAST_SUB_STEP,
    SECOND_ROW,
    SUB_STEP_NUMBER,
)
from ssfilter.engines.forward import FilterStep, ForwardFilter, GaussianMoments
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Engine, Evaluation, States
from ssfilter.errors import InputError, TooLarge

_problems: WeakKeyDictionary[Problem, Problem] = WeakKeyDictionary()


def sub_step_rows(problem: Problem) -> np.ndarray:
    """The data with the columns of `sub_step_columns`. Only a row's last sub-step has its observations."""
    counts, columns = problem.sub_step_counts, sub_step_columns(problem.trace)
    try:
        limits.check_rows(int(counts.sum()), "With a row for each sub-step, as this engine needs, there are")
        limits.check_numbers(int(counts.sum()), max(len(columns), problem.size**2), "sub-steps")
    except InputError as error:
        raise TooLarge(str(error)) from None
    rows = np.zeros((counts.sum(), len(columns)))
    rows[:, : problem.rows.shape[1]] = problem.rows.repeat(counts, axis=0)
    number = np.arange(len(rows)) - (counts.cumsum() - counts).repeat(counts)
    is_last = number == counts.repeat(counts) - 1
    rows[:, columns[SUB_STEP_NUMBER]] = number
    rows[:, columns[FIRST_SUB_STEP]], rows[:, columns[LAST_SUB_STEP]] = number == 0, is_last
    rows[1:, columns[SECOND_ROW]] = rows[:-1, FIRST_ROW_COLUMN]
    rows[np.ix_(np.flatnonzero(~is_last), np.array(problem.observed))] = np.nan
    return rows


def continuous_problem(problem: Problem) -> Problem:
    """The problem of the model's `continuous_form`. A sub-step has the label of the row that it leads to."""
    if problem.trace.processes is None:
        return problem
    if problem not in _problems:
        trace, counts = continuous_form(problem.trace).trace, problem.sub_step_counts
        rows = sub_step_rows(problem)
        guess, spread = (
            np.pad(x.repeat(counts, axis=0), [(0, 0), (0, trace.size - problem.size)])
            for x in (problem.guess, problem.spread)
        )
        _problems[problem] = Problem(
            trace, problem.time.repeat(counts), rows, guess, spread, path_count=problem.path_count
        ).suited_to_times()
    return _problems[problem]


class BySubSteps:
    """An engine of the `continuous_problem`. An evaluation's `mode` stays in that problem's layout."""

    def __init__(self, engine: Engine, problem: Problem) -> None:
        self.engine, self.has_gradient = engine, engine.has_gradient
        self.size, self.last_sub_steps = problem.size, problem.sub_step_counts.cumsum() - 1
        #: The elements that are kept: the model's own, and any population's effect, but not the copies.
        self.elements = np.array([*range(problem.size), *([-1] if problem.trace.across else [])])

    def _of_rows(self, states: States) -> States:
        rows, elements = self.last_sub_steps, self.elements
        return States(
            states.mean[np.ix_(rows, elements)],
            states.cov[np.ix_(rows, elements, elements)],
            states.last and [last[:, : self.size] for last in states.last],
            None if states.draws is None else states.draws[np.ix_(rows, elements)],
            is_partial=states.is_partial,
        )

    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        evaluation = self.engine.evaluate(values, gradient=gradient, states=states, near=near)
        error = evaluation.monte_carlo
        if error and error.effective is not None:
            error = replace(error, effective=error.effective[self.last_sub_steps])
        return replace(
            evaluation, states=evaluation.states and self._of_rows(evaluation.states), monte_carlo=error
        )

    def forward(self, values: np.ndarray) -> Iterator[FilterStep]:
        assert isinstance(self.engine, ForwardFilter)
        loglik, last_sub_steps = 0.0, set(self.last_sub_steps.tolist())
        for t, step in enumerate(self.engine.forward(values)):
            loglik += step.loglik
            if t not in last_sub_steps:
                continue
            if isinstance(step.predicted, list):
                step = replace(step, predicted=[x and x.of_first(self.size) for x in step.predicted])
            if isinstance(step.filtered, GaussianMoments):  # a grid has only one element, and so no copies
                step = replace(step, filtered=step.filtered.of_first(self.size))
            yield replace(step, loglik=loglik)
            loglik = 0.0
