"""A step of a discrete state as a product of *terms*, one for each number that is drawn, for the grid to sum.

The state may have one continuous element. The draw that leads to it is then rewritten as a draw of the
element itself, whose values the grid takes from a lattice.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ssfilter.compiler.fault_checks import draw_checks, fault_checks, observation_checks
from ssfilter.compiler.process import Process
from ssfilter.compiler.sub_steps import SubStep
from ssfilter.compiler.trace import Trace
from ssfilter.errors import EngineError, InputError
from ssfilter.model import calculus
from ssfilter.model.distributions.sampling import largest_values
from ssfilter.model.faults import Fault
from ssfilter.model.traced import Traced, as_array, where


class Term(NamedTuple):
    """One number that is drawn. Its expressions read the previous state, itself and the earlier draws."""

    #: Its position among the inputs "draw".
    draw: int
    log_density: Any
    #: For a count, the most that it can be. None for the continuous element.
    largest: Any
    #: See `calculus.fault_number`.
    fault: Any


class Step(NamedTuple):
    terms: list[Term]
    #: With the copies that `SubStep` adds; and the number of any fault in it.
    state: Any
    fault: Any


@dataclass(frozen=True)
class Enumeration:
    #: That of a group's first row, and that of every later sub-step.
    steps: tuple[Step, Step]
    #: The continuous element, if any; and whether its lattice is of logarithms.
    continuous: int | None
    is_logged: bool
    observation: Any
    observation_fault: Any
    faults: list[Fault]

    @property
    def category_counts(self) -> list[int]:
        """The number of values of each draw that always has as many."""
        most = (term.largest for step in self.steps for term in step.terms)
        return [int(x) + 1 for x in most if type(x) is float and math.isfinite(x)]

    @property
    def size(self) -> int:
        return self.steps[1].state.size

    @property
    def draws(self) -> int:
        return max(len(step.terms) for step in self.steps)


def _is_positive(process: Process, value: Any) -> bool:
    if type(value) is Traced and value.op == "input" and value.args[0] == "draw":
        return process.sources[value.args[1]].support == "positive"
    return value.op == "exp" if type(value) is Traced else value > 0


def _as_draw_of_element(
    term: Term, value: Any, placeholder: Traced, support: str, is_logged: bool
) -> tuple[Term, Any]:
    """The term with the element's value in place of the draw's; and the draw, in terms of that value."""
    (unknown,) = calculus.unknowns(1)
    solution = calculus.solve(value, placeholder, unknown)
    if solution is None:
        raise InputError("its continuous element is no invertible function of one draw")
    solved = as_array([solution])
    inverse, slope = calculus.substitute(
        np.hstack([solved, calculus.derivative(solved, unknown)]), as_array([unknown]), [placeholder]
    )
    log_density, fault = calculus.substitute(
        as_array([term.log_density, term.fault]), as_array([placeholder]), [inverse]
    )
    log_density = log_density + np.log(abs(slope)) + (np.log(placeholder) if is_logged else 0.0)
    is_possible = inverse > 0 if support == "positive" else ~np.isnan(inverse)
    return term._replace(log_density=where(is_possible, log_density, -math.inf), fault=fault), inverse


def _terms(sub_step: SubStep, state: Any, faults: list[Fault]) -> tuple[list[Term], dict[int, Any]]:
    """The terms; and by the id of its placeholder, the fault of any draw that only some branches use.

    Such a fault counts only if its branch is taken. Until the state shows that, the draw is 0.
    """
    terms, deferred = [], {}
    for distribution, value in sub_step.process.draws:
        log_densities = sub_step.rewritten(distribution.log_density(value)).ravel()
        largest = sub_step.rewritten(largest_values(distribution, value))
        fault = calculus.fault_number(sub_step.rewritten(draw_checks(distribution)), faults)
        for placeholder, log_density, most in zip(value, log_densities, largest, strict=True):
            term = Term(
                placeholder.args[1], log_density, most if distribution.support == "count" else None, fault
            )
            if term.largest is not None and calculus.is_only_in_branches(placeholder, state):
                deferred[id(placeholder)] = fault
                certain = where(placeholder == 0, 0.0, -math.inf)
                term = term._replace(log_density=where(fault, certain, log_density), fault=0.0)
            terms.append(term)
    return terms, deferred


def _state_checks(sub_step: SubStep, state: Any, continuous: int | None) -> Any:
    process, checks = sub_step.process, [state]
    if process.simulated:
        simulated = process.simulated.distribution
        checks.append(sub_step.rewritten(fault_checks(simulated, simulated.faults())))
    for piece in process.pieces:
        fault = Traced(
            "fault",
            (Fault("a count in the state is not whole, as the grid needs", piece.distribution._line),),
        )
        counts = [state[i] for i in range(state.size)[piece.elements] if i != continuous]
        checks.append(as_array([where(count > np.floor(count), fault, 0.0) for count in counts]))
    return np.hstack(checks)


def _with_element_drawn(step: Step, process: Process, continuous: int, is_logged: bool) -> Step:
    """The step, with its continuous element as the value of its one continuous draw."""
    (old,) = (term for term in step.terms if term.largest is None)
    placeholder = np.hstack([draw.value for draw in process.draws])[old.draw]
    support = process.sources[old.draw].support
    new, inverse = _as_draw_of_element(old, step.state[continuous], placeholder, support, is_logged)

    def rewritten(*expressions: Any) -> Any:
        return calculus.substitute(as_array(expressions), as_array([placeholder]), [inverse])

    state = rewritten(*step.state)
    state[continuous] = placeholder
    others = [Term(x.draw, *rewritten(*x[1:])) for x in step.terms if x is not old]
    readers = [k for k, x in enumerate(others) if old.draw in calculus.inputs_read(list(x[1:]), "draw")]
    at = min(readers, default=len(others))  # as late as it can be, since it has the most values
    if not calculus.inputs_read([inverse], "draw") <= {old.draw, *(x.draw for x in others[:at])}:
        raise InputError("its continuous element and one of its counts depend on each other")
    return Step([*others[:at], new, *others[at:]], state, rewritten(step.fault)[0])


def _step(
    sub_step: SubStep, state: Any, continuous: int | None, is_logged: bool, faults: list[Fault]
) -> Step:
    terms, deferred = _terms(sub_step, state, faults)
    fault = calculus.fault_number(_state_checks(sub_step, state, continuous), faults, deferred)
    step = Step(terms or [Term(0, 0.0, 0.0, 0.0)], state, fault)
    continuous_draws = sum(term.largest is None for term in terms)
    if continuous_draws > (continuous is not None):
        raise InputError("it makes a continuous draw that is not its one continuous element")
    if continuous_draws and continuous is not None:
        step = _with_element_drawn(step, sub_step.process, continuous, is_logged)
    # The state is known at the last term, which therefore carries its fault.
    *earlier, last = step.terms
    fault = calculus.first_nonzero([last.fault, where(last.log_density > -math.inf, step.fault, 0.0)])
    return step._replace(terms=[*earlier, last._replace(fault=fault)])


def _enumerate(trace: Trace) -> Enumeration:
    assert trace.processes is not None
    first, later = (SubStep(trace, process) for process in trace.processes)
    others = np.flatnonzero(~np.append(trace.discrete, trace.discrete[later.copied])).tolist()
    if len(others) > 1:
        raise InputError(f"it has {len(others)} continuous elements")
    continuous = others[0] if others else None
    states = np.hstack([first.state, np.zeros(len(later.copied))]), later.state
    is_logged = continuous is not None and all(
        _is_positive(one.process, state[continuous])
        for one, state in zip((first, later), states, strict=True)
    )
    faults: list[Fault] = []
    steps = [
        _step(one, as_array(x), continuous, is_logged, faults)
        for one, x in zip((first, later), states, strict=True)
    ]
    if continuous is not None:
        if all(term.largest is not None for term in steps[1].terms):
            raise InputError("its continuous element has no noise")
        if calculus.kinds_read(steps[0].state[continuous]) - {"draw"} or calculus.inputs_read(
            steps[0].state[continuous], "draw"
        ) - {term.draw for term in steps[0].terms if term.largest is None}:
            raise InputError("its continuous element starts at a value that is neither random nor a constant")
    observation_fault = calculus.fault_number(observation_checks(trace), faults)
    return Enumeration(
        (steps[0], steps[1]),
        continuous,
        is_logged,
        trace.observation_log_density(),
        observation_fault,
        faults,
    )


_enumerations: WeakKeyDictionary[Trace, Enumeration] = WeakKeyDictionary()


def enumeration(trace: Trace) -> Enumeration:
    """Raises `EngineError` if the model's states cannot be listed."""
    if trace not in _enumerations:
        try:
            with np.errstate(all="ignore"):
                _enumerations[trace] = _enumerate(trace)
        except InputError as error:
            raise EngineError(
                "The grid sums over discrete states, with at most one continuous element beside them. It "
                f"cannot take this model: {error}. Use the engine particle."
            ) from None
    return _enumerations[trace]


def term_expressions(trace: Trace) -> dict[str, Any]:
    """The view "terms". A log density is NaN where there is a fault, whose number is beside it."""
    listed = enumeration(trace)
    observation = listed.observation
    if listed.continuous is not None:  # the lattice may reach where a continuous state cannot
        observation = where(np.isnan(observation), -math.inf, observation)
    expressions = {
        "observation": [where(listed.observation_fault, math.nan, observation)],
        "observation fault": [listed.observation_fault],
    }
    for method, step in enumerate(listed.steps):
        expressions[f"state {method}"] = step.state
        for k, term in enumerate(step.terms):
            expressions[f"term {method} {k}"] = [where(term.fault, math.nan, term.log_density)]
            expressions[f"fault {method} {k}"] = [term.fault]
            expressions[f"largest {method} {k}"] = [math.nan if term.largest is None else term.largest]
    return expressions
