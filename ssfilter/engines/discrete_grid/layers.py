"""Listing the states, and every way to get from one to another.

A step is a chain of *layers*, one for each number that it draws. A layer's *nodes* hold what the later draws
still need of the previous state and of the earlier draws; the rest is summed out. So survivors plus recruits
takes two layers of K² terms for K states, and not one of K³. None of this depends on the probabilities, so it
serves for all the parameter values of a search.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ssfilter.compiler.enumeration import enumeration
from ssfilter.compiler.trace import FIRST_ROW_COLUMN, Trace
from ssfilter.compiler.views import view
from ssfilter.errors import TooLarge
from ssfilter.limits import GRID_TERMS


class Extent(NamedTuple):
    """How much of an unbounded state is listed."""

    #: No count is above this, or below its negative.
    largest_count: int
    #: The continuous element's points, or their logarithms, are origin + k spacing, for k from first to last.
    origin: float = 0.0
    spacing: float = 1.0
    first: int = 0
    last: int = 0


class Layer(NamedTuple):
    #: 0 for `initial` and 1 for `transition`; and the number of its term in that method's step.
    method: int
    term: int
    #: By variable and source node. The variables are the previous state, and then the draws.
    nodes: np.ndarray
    #: For each term, its source node and the value that it draws.
    sources: np.ndarray
    values: np.ndarray
    #: The terms that lead to target node j are those from starts[j] up to starts[j + 1].
    starts: np.ndarray


class Listing(NamedTuple):
    #: By element and state.
    states: np.ndarray
    #: For each state, the number of its continuous element's point; 0 without one.
    points: np.ndarray
    #: The layers of each of the given rows.
    chains: list[list[Layer]]
    #: Whether `Extent.largest_count` has left out anything.
    is_truncated: bool


def check_terms(count: float) -> None:
    if count > GRID_TERMS:
        raise TooLarge(
            f"The grid would need over {GRID_TERMS:,} terms to list this model's states and the moves "
            "between them. Use the engine particle."
        )


class _Lister:
    """Lists the layers for states within given ranges, and notes the ranges that they reach."""

    def __init__(
        self, trace: Trace, values: np.ndarray, extent: Extent, low: np.ndarray, high: np.ndarray
    ) -> None:
        self.model = enumeration(trace)
        self.view = view(trace, "terms")
        self.values = values
        self.extent = extent
        self.low, self.shape = low, (high - low + 1).astype(np.int64)
        self.reached: list[np.ndarray] = []
        self.is_truncated = False
        check_terms(math.prod(self.shape.tolist()) * self.model.size)
        self.states = np.indices(self.shape.tolist(), dtype=float).reshape(low.size, -1) + low[:, None]
        self.points = np.zeros(self.states.shape[1], dtype=np.int64)
        if (continuous := self.model.continuous) is not None:
            self.points = self.states[continuous].astype(np.int64)
            self.states[continuous] = self._at_points(self.points)

    def _at_points(self, numbers: np.ndarray) -> np.ndarray:
        points = self.extent.origin + self.extent.spacing * numbers
        return np.exp(points) if self.model.is_logged else points

    def _evaluate(self, name: str, row: np.ndarray, variables: Sequence[Any], lanes: int) -> np.ndarray:
        given = {
            "parameter": self.values,
            "column": row,
            "previous": variables,
            "draw": variables[self.model.size :],
        }
        return self.view.evaluate(name, given, lanes)

    def _still_needed(self, method: int, term: int) -> list[int]:
        """The variables that are read after this term."""
        later = range(term + 1, len(self.model.steps[method].terms))
        names = [f"state {method}", *(f"{kind} {method} {k}" for k in later for kind in ("term", "largest"))]
        roots, tape = np.hstack([self.view.outputs[name] for name in names]), self.view.tape
        return [
            *tape.inputs_read(roots, "previous"),
            *(self.model.size + k for k in tape.inputs_read(roots, "draw")),
        ]

    def _next_states(self, method: int, row: np.ndarray, variables: Sequence[Any], count: int) -> np.ndarray:
        """The number of the state that each term leads to, or -1 if that is not listed."""
        states = np.nan_to_num(self._evaluate(f"state {method}", row, variables, count), posinf=0, neginf=0)
        if (continuous := self.model.continuous) is not None:
            points = np.log(states[continuous]) if self.model.is_logged else states[continuous]
            states[continuous] = np.rint((points - self.extent.origin) / self.extent.spacing)
        self.reached += [states.min(axis=1), states.max(axis=1)]
        places = np.floor(states) - self.low[:, None]
        is_listed = ((places >= 0) & (places < self.shape[:, None])).all(axis=0)
        numbers = np.ravel_multi_index(tuple((places * is_listed).astype(np.int64)), self.shape.tolist())
        return np.where(is_listed, numbers, -1)

    def layers(self, method: int, row: np.ndarray, previous: np.ndarray) -> Iterator[Layer]:
        """From these states, by element and state."""
        size, terms, extent = self.model.size, self.model.steps[method].terms, self.extent
        nodes = np.pad(previous, [(0, self.model.draws), (0, 0)])
        for k, term in enumerate(terms):
            if term.largest is None:
                counts = np.full(nodes.shape[1], extent.last - extent.first + 1)
            else:
                # A node with a fault keeps one term, through which the fault is noticed if it is ever
                # reached.
                (largest,) = np.nan_to_num(
                    self._evaluate(f"largest {method} {k}", row, list(nodes), nodes.shape[1])
                )
                self.is_truncated |= bool((largest > extent.largest_count).any())
                counts = largest.clip(0, extent.largest_count).astype(np.int64) + 1
            check_terms(counts.sum())
            sources = np.arange(counts.size).repeat(counts)
            numbers = np.arange(sources.size) - (counts.cumsum() - counts).repeat(counts)
            values = (
                self._at_points(extent.first + numbers) if term.largest is None else numbers.astype(float)
            )
            needed, own = self._still_needed(method, k), size + term.draw
            if k == len(terms) - 1:
                variables = [
                    values if i == own else nodes[i, sources] if i in needed else 0.0
                    for i in range(len(nodes))
                ]
                targets, following = self._next_states(method, row, variables, sources.size), self.states
            else:
                kept = [i for i in needed if i != own]
                keys = np.unique(nodes[kept], axis=1, return_inverse=True)[1].ravel() if kept else 0 * counts
                keys = keys[sources] * counts.max() + (numbers if own in needed else 0)
                _, examples, targets = np.unique(keys, return_index=True, return_inverse=True)
                check_terms(examples.size * len(nodes))
                following = nodes[:, sources[examples]]
                following[own] = values[examples]
            order = np.argsort(targets, kind="stable")
            starts = np.searchsorted(targets[order], np.arange(following.shape[1] + 1))
            order = order[starts[0] :]
            yield Layer(method, k, nodes, sources[order].astype(np.uint32), values[order], starts - starts[0])
            nodes = following


def list_states(
    trace: Trace, values: np.ndarray, extent: Extent, rows: np.ndarray, starts: list[np.ndarray | None]
) -> Listing:
    """The layers of each of these rows. Raises `TooLarge` if there are too many terms.

    A row that begins a series has in `starts` the states from which it does. The discrete elements' ranges
    begin as those that it reaches, and grow until no step leaves them.
    """
    model, most = enumeration(trace), extent.largest_count
    low, high = np.zeros((2, model.size))
    is_discrete = np.arange(model.size) != model.continuous
    low[~is_discrete], high[~is_discrete] = extent.first, extent.last
    rounds = 0
    while True:
        lister, chains, terms = _Lister(trace, values, extent, low, high), [], 0
        for start, row in zip(starts, rows, strict=True):
            if rounds or start is not None:
                method = int(row[FIRST_ROW_COLUMN] == 0)
                chains.append(list(lister.layers(method, row, lister.states if start is None else start)))
                check_terms(terms := terms + sum(layer.sources.size for layer in chains[-1]))
        reached = np.floor(lister.reached if rounds == 0 else [low, high, *lister.reached])
        lowest, highest = reached.min(axis=0), reached.max(axis=0)
        if rounds > 1:  # a range that grows by one at a time would take as many rounds
            width = high - low
            lowest, highest = lowest - width * (lowest < low), highest + width * (highest > high)
        lowest, highest = (
            np.where(is_discrete, x.clip(-most, most), old) for x, old in ((lowest, low), (highest, high))
        )
        if rounds and np.array_equal(lowest, low) and np.array_equal(highest, high):
            is_truncated = lister.is_truncated or bool((abs(reached[:, is_discrete]) > most).any())
            return Listing(lister.states, lister.points, chains, is_truncated)
        low, high, rounds = lowest, highest, rounds + 1
