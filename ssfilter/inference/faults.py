"""Why a model cannot be evaluated at given parameter values: which distribution is at fault, and where.

A *fault* is an argument that a distribution does not allow, such as a negative sd.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import compress
from typing import Any

import numpy as np

from ssfilter.compiler import source
from ssfilter.compiler.process import DRAWN_INPUTS
from ssfilter.compiler.trace import Part
from ssfilter.engines.problem import Problem
from ssfilter.errors import (
    EngineError,
    InfiniteLikelihood,
    InputError,
    ModelFault,
    TooLarge,
    UndeterminedState,
)
from ssfilter.inference.confinement import unconfined

_STATE_INPUTS = ("previous", "state")
_MOST_LISTED = 8
_ADVICE = "Try other starting values, on the scale of the data, or another guess of the first state."
_NO_NOISE = "If the state has no noise by design, write it as sf.Exact(value), or use the default engine."
_NO_TIME = (
    "Note: two rows are at {}. If a continuous state has no noise between them, grid cannot take it. The "
    "other engines can, if its distribution has a location and a scale, as the normal does."
)
_TOO_FEW = "There may be too few observations for its lags or seasons, or none in one of the seasons."
_ONLY_ZEROS = (
    "Note: if a diffuse effect, such as that of one month, has only counts of 0, the likelihood is infinite. "
    "Fewer such effects may help, as with a harmonic seasonal."
)
_NO_ERROR = "If the observation has no error by design, write it as sf.Exact(value)."


def _rows_using(problem: Problem, part: Part) -> np.ndarray:
    """Whether this distribution is part of the likelihood in each row."""
    if part.columns:
        return ~np.isnan(problem.rows[:, [problem.trace.columns[name] for name in part.columns]]).all(axis=1)
    return problem.is_first if part.method == "initial" else ~problem.is_first


def _reads(problem: Problem, positions: Any, kinds: Sequence[str]) -> np.ndarray:
    """Whether each of these expressions depends on any of these kinds of input."""
    tape = problem.trace.base.tape
    read = tape.input_kinds(tape.reachable(positions))
    return np.array([not read[at].isdisjoint(kinds) for at in positions], dtype=bool)


def describe(problem: Problem, part: Part, step: int, inputs: dict[str, np.ndarray]) -> str:
    """A clause that names a distribution and gives its arguments in one row. `inputs` is `Problem.inputs`."""
    arguments = []
    for name, positions in part.arguments.items():
        # A matrix is too long to show, and what depends on a draw has no value here.
        if positions.ndim != 1 or _reads(problem, positions, DRAWN_INPUTS).any():
            continue
        values = problem.trace.base.tape.evaluate(positions, inputs, problem.steps)[:, step]
        listed = ", ".join(f"{value:.4g}" for value in values[:_MOST_LISTED])
        if values.size > _MOST_LISTED:
            listed += ", ..."
        arguments.append(f"{name} {listed}" if values.size == 1 else f"{name} ({listed})")
    subject = f"the {type(part.distribution).__name__} that {part.method}() gives"
    if part.columns:
        subject += f" for {', '.join(map(repr, part.columns[:3]))}"
    return f"at {problem.place(step)}, {subject} has {' and '.join(arguments) or 'no arguments'}"


def find_fault(
    problem: Problem, values: np.ndarray, path: np.ndarray, ignored: tuple[str, ...] = ()
) -> str | None:
    """A clause about the first fault along a path of the states, if there is one.

    A fault that depends on an `ignored` kind of input, such as "parameter", is not looked for.
    """
    tape = problem.trace.base.tape
    faults = [
        (part, rule, condition)
        for part in problem.trace.parts
        for rule, conditions in part.faults.items()
        for condition in set(conditions.flat)
    ]
    if problem.trace.processes:
        ignored = (*ignored, *DRAWN_INPUTS)
    if ignored:
        faults = list(compress(faults, ~_reads(problem, [at for *_, at in faults], ignored)))
    inputs = problem.inputs(values, path)
    for fault, condition in problem.trace.faults:
        # Whether an observation is present decides whether its index is read.
        if not _reads(problem, condition, [kind for kind in ignored if kind != "observed"]).any():
            (is_wrong,) = tape.evaluate(condition, inputs, problem.steps) != 0
            if is_wrong.any():
                row = problem.place(int(is_wrong.argmax()))
                return f"at {row}, {fault.text}, in {source.place(*fault.line)}"
    conditions = np.array([condition for *_, condition in faults], dtype=int)
    holds = tape.evaluate(conditions, inputs, problem.steps) != 0
    for index in np.flatnonzero(holds.any(axis=1)):
        part, rule, _ = faults[index]
        is_wrong = holds[index] & _rows_using(problem, part)
        if is_wrong.any():
            subject = describe(problem, part, int(is_wrong.argmax()), inputs)
            return f"{subject}, and {rule}, in {source.place(*part.distribution._line)}"
    return None


def check_arguments(problem: Problem, values: np.ndarray, ignored: tuple[str, ...] = ()) -> None:
    """Raise `InputError` for a fault that no value of the states could mend, or for a wrong inverse."""
    ignored = (*_STATE_INPUTS, *ignored)
    if fault := find_fault(problem, values, problem.guess, ignored):
        if always := find_fault(problem, values, problem.guess, (*ignored, "parameter")):
            raise InputError(f"The model is impossible with these data, whatever its parameters: {always}.")
        raise InputError(f"The model is impossible at these parameter values: {fault}.")
    for part in problem.trace.parts:
        if not part.wrong_inverse.size:
            continue
        inputs = problem.inputs(values, problem.guess)
        is_wrong = problem.trace.base.tape.evaluate(part.wrong_inverse, inputs, problem.steps).any(axis=0)
        is_wrong &= _rows_using(problem, part)
        if is_wrong.any():
            raise InputError(
                f"In the Transformed that {part.method}() gives, inverse does not undo the function at "
                f"{problem.place(int(is_wrong.argmax()))}. Each value must come from just one noise."
            )


def _find_impossible(problem: Problem, values: np.ndarray) -> str | None:
    """Sentences about the first log density that is not finite, with the states at their first guess."""
    tape, inputs = problem.trace.base.tape, problem.inputs(values, problem.guess)
    for part in problem.trace.parts:
        density = tape.evaluate(part.log_density, inputs, problem.steps)
        is_wrong = ~np.isfinite(density) & _rows_using(problem, part)
        if part.method == "transition":
            is_wrong &= ~problem.is_at_same_time
        if not is_wrong.any():
            continue
        step = int(is_wrong.argmax())
        arguments = (tape.evaluate(at, inputs, problem.steps)[..., step] for at in part.arguments.values())
        subject = describe(problem, part, step, inputs)
        if np.isnan(density[step]) and all(np.isfinite(x).all() for x in arguments):
            return f"{subject}, and has no density. {_NO_ERROR if part.columns else _NO_NOISE}"
        return f"{subject}, and its log density is {density[step]:g}. {_ADVICE}"
    return None


def _has_zero_counts(problem: Problem) -> bool:
    counted = (one.columns for one in problem.trace.observations if one.distribution.support == "count")
    return any(
        (problem.rows[:, problem.trace.columns[name]] == 0).any() for names in counted for name in names
    )


@contextmanager
def explained(problem: Problem, values: np.ndarray, warnings: Sequence[str]) -> Iterator[None]:
    """Add the likely cause, and the warnings about the data, to an engine's failure at these values."""
    try:
        yield
    except (TooLarge, InfiniteLikelihood, ModelFault):
        raise
    except EngineError as error:
        notes = [f"Note: {text}" for text in warnings]
        if problem.is_at_same_time.any() and not problem.trace.discrete.all():
            notes.append(_NO_TIME.format(problem.place(int(problem.is_at_same_time.argmax()))))
        if cause := unconfined(problem, values):
            raise InfiniteLikelihood(" ".join([cause, *notes])) from None
        if isinstance(error, UndeterminedState):
            raise EngineError(" ".join([str(error), _TOO_FEW, *notes])) from None
        if problem.trace.diffuse.sum() > 1 and _has_zero_counts(problem):
            notes.insert(0, _ONLY_ZEROS)
        if problem.trace.has_counts:  # counts at a guess may well be impossible, and are then no cause
            raise EngineError(" ".join([str(error), _ADVICE, *notes])) from None
        fault = find_fault(problem, values, problem.guess)
        cause = f"{fault}. {_ADVICE}" if fault else _find_impossible(problem, values)
        detail = f"With the states at their first guess, {cause}" if cause else _ADVICE
        raise EngineError(" ".join([str(error), detail, *notes])) from None
