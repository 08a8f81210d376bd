"""A filter that has taken all the rows of a fit, to go on from there."""

from dataclasses import replace
from typing import Any

import numpy as np

from ssfilter.data.time.reading import has_order
from ssfilter.data.time.steps import EACH_ROW
from ssfilter.engines.online.stepper import BEGINNING
from ssfilter.errors import InputError
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.online.clock import Clock, as_time
from ssfilter.online.estimate import FilterEstimate
from ssfilter.online.next_row import Progress
from ssfilter.online.recursion import Recursion
from ssfilter.results.coded_warnings import Code, CodedWarning

# A filter whose log-likelihood is further than this from the fit's is another approximation, or a rough one.
_NOTABLE_DIFFERENCE = 1.0


def _clock(fitted: FittedModel, time_step: Any) -> Clock:
    times, spacing = fitted.problem.time, fitted.timeline.spacing
    time = as_time(times[-1]) if has_order(times) and times.name is not None else None
    if time_step is not None:
        return Clock(named=time_step).at(time)
    if time is None:
        return Clock()
    return Clock(time, spacing, None if spacing and spacing.fills_gaps else EACH_ROW)


def after_fit(fitted: FittedModel, recursion: Recursion, time_step: Any) -> Progress:
    problem = replace(fitted.problem, trace=recursion.trace)
    if problem.group_count > 1 or problem.time.nlevels > 1:
        raise InputError(
            "A filter follows one series, and this fit is of a panel. For a filter with its estimates, use "
            "sf.Filter(model, parameters=fit)."
        )
    before = recursion.after(problem.part(slice(0, problem.steps - 1))) if problem.steps > 1 else BEGINNING
    clock, row = _clock(fitted, time_step), problem.rows_at(recursion.values)[-1].copy()
    latest = FilterEstimate(recursion, clock.time, before, row, recursion.advance(before, row))
    notes = [] if latest._after.state is None else list(recursion.stepper.warnings(latest._after.state))
    is_same_model = np.array_equal(recursion.values, fitted.values)
    if is_same_model and abs(latest.loglik - fitted.loglik) > _NOTABLE_DIFFERENCE:
        text = (
            f"The engine {recursion.engine} gives the fitted data a log-likelihood of {latest.loglik:.2f}, "
            f"and the fit by {fitted.engine} has {fitted.loglik:.2f}. So this filter may not suit the model."
        )
        notes.append(CodedWarning(Code.APPROXIMATION, text))
    return Progress(latest, problem.steps, clock, tuple(notes))
