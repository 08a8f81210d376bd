"""Why a model cannot be evaluated at given parameters: which distribution, at which row."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ssfilter.compiler.trace import Part
from ssfilter.engines.problem import Problem
from ssfilter.errors import EngineError, InputError, TooLarge

_STATES = ("previous", "state")
_ADVICE = "Try other starting values, on the scale of the data, or another guess of the first state."
_NO_NOISE = "If a state has no noise by design, write it as sf.Exact(value), or use the engine ekf."


def _applies(problem: Problem, part: Part) -> np.ndarray:
    if part.columns:
        return ~np.isnan(problem.rows[:, [problem.trace.columns[name] for name in part.columns]]).all(axis=1)
    return (problem.rows[:, 0] != 0) == (part.method == "initial")


def describe(problem: Problem, part: Part, step: int, given: dict[str, np.ndarray]) -> str:
    arguments = []
    for name, positions in part.arguments.items():
        if positions.ndim == 1:
            values = problem.trace.base.tape.evaluate(positions, given, problem.steps)[:, step]
            listed = ", ".join(f"{value:.4g}" for value in values[:8]) + ", ..." * (values.size > 8)
            arguments.append(f"{name} {listed if values.size == 1 else f'({listed})'}")
    subject = f" for {', '.join(map(repr, part.columns[:3]))}" if part.columns else ""
    distribution = f"the {type(part.distribution).__name__} that {part.method}() gives{subject}"
    return f"at {problem.place(step)}, {distribution} has {' and '.join(arguments) or 'no arguments'}"


def find_fault(
    problem: Problem, values: np.ndarray, path: np.ndarray, ignored: tuple[str, ...] = ()
) -> str | None:
    """The first invalid argument along a path, unless it reads an `ignored` kind of input."""
    tape = problem.trace.base.tape
    faults = [
        (part, text, at)
        for part in problem.trace.parts
        for text, all_at in part.faults.items()
        for at in set(all_at.flat)
    ]
    if ignored:
        kinds = tape.input_kinds(tape.reachable(at for *_, at in faults))
        faults = [fault for fault in faults if kinds[fault[2]].isdisjoint(ignored)]
    given = problem.inputs(values, path)
    holds = tape.evaluate(np.array([at for *_, at in faults], dtype=int), given, problem.steps) != 0
    for index in np.flatnonzero(holds.any(axis=1)):
        part, text, _ = faults[index]
        if (wrong := holds[index] & _applies(problem, part)).any():
            return f"{describe(problem, part, int(wrong.argmax()), given)}, and {text}"
    return None


def check_arguments(problem: Problem, values: np.ndarray) -> None:
    if fault := find_fault(problem, values, problem.guess, _STATES):
        if always := find_fault(problem, values, problem.guess, (*_STATES, "parameter")):
            raise InputError(f"The model is impossible with these data, whatever its parameters: {always}.")
        raise InputError(f"The model is impossible at these parameter values: {fault}.")
    for part in (part for part in problem.trace.parts if part.wrong_inverse.size):
        wrong = problem.trace.base.tape.evaluate(
            part.wrong_inverse, problem.inputs(values, problem.guess), problem.steps
        )
        if (steps := wrong.any(axis=0) & _applies(problem, part)).any():
            raise InputError(
                f"In the Transformed that {part.method}() gives, inverse does not undo the function at "
                f"{problem.place(int(steps.argmax()))}. Each value must come from just one noise."
            )


def _find_impossible(problem: Problem, values: np.ndarray) -> str | None:
    tape, given = problem.trace.base.tape, problem.inputs(values, problem.guess)
    for part in problem.trace.parts:
        density = tape.evaluate(part.log_density, given, problem.steps)
        if (wrong := ~np.isfinite(density) & _applies(problem, part)).any():
            step = int(wrong.argmax())
            arguments = (tape.evaluate(at, given, problem.steps)[..., step] for at in part.arguments.values())
            degenerate = np.isnan(density[step]) and all(np.isfinite(x).all() for x in arguments)
            distribution = describe(problem, part, step, given)
            return (
                f"{distribution}, and has no density. {_NO_NOISE}"
                if degenerate
                else f"{distribution}, and its log density is {density[step]:g}. {_ADVICE}"
            )
    return None


@contextmanager
def explained(problem: Problem, values: np.ndarray, warnings: Sequence[str]) -> Iterator[None]:
    """Add the likely cause, and what is odd in the data, to an engine's failure at these values."""
    try:
        yield
    except TooLarge:
        raise
    except EngineError as error:
        fault = find_fault(problem, values, problem.guess)
        cause = f"{fault}. {_ADVICE}" if fault else _find_impossible(problem, values)
        detail = f"With the states at their first guess, {cause}" if cause else _ADVICE
        raise EngineError(" ".join([str(error), detail, *(f"Note: {text}" for text in warnings)])) from None
