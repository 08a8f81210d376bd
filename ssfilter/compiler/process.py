"""How a state is drawn, as a list of draws and the arithmetic that makes the state of them.

Counts and simulators have no density on the real line, so the engines begin from this form of them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ssfilter.model import calculus
from ssfilter.model.distributions import Categorical, Distribution, Simulated
from ssfilter.model.distributions.base import centre
from ssfilter.model.distributions.simulated import Draw, Draws
from ssfilter.model.traced import STEPPED, Traced, as_array

#: The kinds of input that have values only while a state is being drawn.
DRAWN_INPUTS = ("current", "draw", "sub_step")


class Piece(NamedTuple):
    """One of the distributions that a method returned."""

    distribution: Distribution
    draws: list[Draw]
    #: Its elements of the state; for a `Simulated`, after one sub-step.
    value: Any
    #: Their positions in the state.
    elements: slice


@dataclass(frozen=True, eq=False)
class Process:
    """What `initial` or `transition` gives."""

    pieces: list[Piece]

    @classmethod
    def of(cls, distributions: list[Distribution]) -> "Process":
        numbered = [draw for one in distributions if isinstance(one, Simulated) for draw in one.draws]
        pieces, start = [], 0
        for distribution in distributions:
            elements = slice(start, start := start + distribution.size)
            if isinstance(distribution, Simulated):
                pieces.append(Piece(distribution, distribution.draws, distribution.result, elements))
            else:
                draws = Draws(numbered)
                pieces.append(Piece(distribution, draws.made, draws.vector(distribution), elements))
                numbered += draws.made
        return cls(pieces)

    @cached_property
    def simulated(self) -> Piece | None:
        return next((piece for piece in self.pieces if isinstance(piece.distribution, Simulated)), None)

    @property
    def has_sub_steps(self) -> bool:
        steps = self.simulated.distribution.steps if self.simulated else 1.0
        return not (type(steps) is float and steps == 1)

    @cached_property
    def draws(self) -> list[Draw]:
        """In the order of their numbers, in which each depends only on earlier ones."""
        draws = (draw for piece in self.pieces for draw in piece.draws)
        return sorted(draws, key=lambda draw: draw.value[0].args[1])

    @cached_property
    def sources(self) -> list[Distribution]:
        """By its number, the distribution that each drawn value is an element of."""
        return [draw.distribution for draw in self.draws for _ in draw.value]

    @property
    def has_counts(self) -> bool:
        return any(draw.distribution.support == "count" for draw in self.draws)

    def in_first_sub_step(self, expressions: Any) -> Any:
        """The expressions in the previous state and the draws alone."""
        if self.simulated is None:
            return as_array(expressions)
        return calculus.with_inputs(expressions, current=self.simulated.distribution.start, sub_step=[0.0])

    @cached_property
    def state(self) -> Any:
        """The state after the first sub-step."""
        return self.in_first_sub_step(np.hstack([piece.value for piece in self.pieces]))

    def centre(self) -> Any:
        """A typical state, from which a search can start."""
        typical: list[Any] = []
        for draw in self.draws:
            typical += calculus.with_inputs(
                self.in_first_sub_step(centre(draw.distribution)), draw=typical
            ).tolist()
        return calculus.with_inputs(self.state, draw=typical)

    def expressions(self) -> Iterator[Any]:
        """Arrays that between them hold all its arithmetic."""
        for piece in self.pieces:
            yield piece.value
            if isinstance(piece.distribution, Simulated):
                yield from (piece.distribution.start, *piece.distribution.arguments.values())
            for draw in piece.draws:
                yield from draw.distribution.arguments.values()

    @cached_property
    def arithmetic(self) -> Any:
        """The same, as one vector."""
        return np.hstack([as_array(array).ravel() for array in self.expressions()])


def _is_column(node: Any) -> bool:
    return type(node) is Traced and node.op == "input" and node.args[0] == "column"


def _are_whole(expressions: Any, process: Process, previous: np.ndarray) -> np.ndarray:
    """Whether each is a whole number, if those elements of the `previous` state are.

    A column that is only added or subtracted is taken to be whole, as the number released or removed is.
    """
    whole: dict[int, bool] = {}
    sources = process.sources

    def is_whole(node: Any) -> bool:
        return whole[id(node)] if type(node) is Traced else float(node).is_integer()

    for node in calculus.nodes(expressions):
        if node.op == "input":
            kind, position = node.args
            is_count = kind == "draw" and sources[position].support == "count"
            whole[id(node)] = is_count or kind == "column" or (kind == "previous" and previous[position])
        elif node.op in ("add", "subtract", "negative", "absolute"):
            whole[id(node)] = all(map(is_whole, node.args))
        elif node.op == "multiply":
            whole[id(node)] = all(is_whole(arg) and not _is_column(arg) for arg in node.args)
        elif node.op == "where":
            whole[id(node)] = all(map(is_whole, node.args[1:]))
        else:
            whole[id(node)] = node.op in (*STEPPED, "fault")
    return np.array([is_whole(expression) for expression in expressions])


def discrete_elements(first: Process, later: Process) -> np.ndarray:
    """Which elements of the state are counts or categories. Without any such draw, none is."""
    first_state, later_state = first.state, later.state
    if not (first.has_counts or later.has_counts):
        return np.zeros(first_state.size, dtype=bool)
    discrete = _are_whole(first_state, first, np.zeros(0))
    for i, (start, step) in enumerate(zip(first_state, later_state, strict=True)):
        # A known start that parameters give must be whole too, if counts are added to it.
        discrete[i] |= not calculus.inputs_read(start, "draw") and bool(calculus.inputs_read(step, "draw"))
    while (discrete & ~(stays := _are_whole(later_state, later, discrete))).any():
        discrete &= stays
    return discrete


def category_counts(first: Process, later: Process, discrete: np.ndarray) -> dict[int, int]:
    """For each element that is a category and not a count, the number of its categories."""

    def count(process: Process, value: Any) -> int:
        is_draw = type(value) is Traced and value.op == "input" and value.args[0] == "draw"
        source = process.sources[value.args[1]] if is_draw else None
        return source.probabilities.size if isinstance(source, Categorical) else 0

    counts = {}
    for i, (start, step) in enumerate(zip(first.state, later.state, strict=True)):
        is_copy = type(step) is Traced and step.op == "input" and step.args[0] == "previous"
        if discrete[i] and (count(later, step) or (is_copy and count(first, start))):
            counts[i] = max(count(first, start), count(later, step))
    return counts
