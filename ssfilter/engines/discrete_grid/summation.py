"""The sum over the states of one `Extent`, for all the rows of a problem."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ssfilter.compiler.definitions.terms import term_kernel, variable_count
from ssfilter.compiler.enumeration import enumeration
from ssfilter.compiler.kernels import stride_for
from ssfilter.compiler.trace import FIRST_ROW_COLUMN, Trace
from ssfilter.compiler.views import view
from ssfilter.engines.discrete_grid import forward_backward as recursions
from ssfilter.engines.discrete_grid.forward_backward import Forward, Probabilities, Stop, Terms
from ssfilter.engines.discrete_grid.layers import Extent, Layer, Listing, check_terms, list_states
from ssfilter.engines.problem import NO_EARLIER_STATES, LocatedError, Problem
from ssfilter.engines.simulator import fault_error
from ssfilter.engines.sub_steps import sub_step_rows
from ssfilter.errors import EngineError, TooLarge
from ssfilter.limits import NUMBERS

# In nanoseconds: for a term's probability, for a term in a pass, for a node in a pass, and for a call.
_PROBABILITY_WORK, _TERM_WORK, _NODE_WORK, _CALL_WORK = 30.0, 2.0, 30.0, 1e5
_MOST_KEPT, _MOST_KEPT_TERMS = 8, 100_000


class Impossible(LocatedError):
    """No listed state can explain a row."""


class _Distinct(NamedTuple):
    #: A row of each kind, and the kind of each row.
    examples: np.ndarray
    kinds: np.ndarray


def _distinct(rows: np.ndarray, columns_by_method: list[list[int]]) -> _Distinct:
    """Rows are of one kind if they have the same method, and agree in the columns that it reads.

    If the very first row continues from earlier states, it is of a kind of its own.
    """
    is_later = rows[:, FIRST_ROW_COLUMN] == 0
    keys = is_later.astype(np.int64)
    keys[0] *= 2
    for method, columns in enumerate(columns_by_method):
        for column in columns:
            codes = np.unique(np.where(is_later == method, rows[:, column], 0.0), return_inverse=True)[1]
            keys = np.unique(keys * (codes.max() + 1) + codes, return_inverse=True)[1]
    return _Distinct(*np.unique(keys, return_index=True, return_inverse=True)[1:])


class _Reads(NamedTuple):
    """For each method, the columns on which its layers depend, and those on which its probabilities do."""

    by_layers: list[list[int]]
    by_terms: list[list[int]]
    #: The parameters on which the layers depend, as they do on a first state that is rounded.
    parameters: list[int]
    #: By the values of what they depend on.
    listings: dict[Hashable, Listing]


_by_trace: WeakKeyDictionary[Trace, _Reads] = WeakKeyDictionary()


def _reads(trace: Trace) -> _Reads:
    if trace not in _by_trace:
        terms, of_layers, of_terms = view(trace, "terms"), [], []
        for method, step in enumerate(enumeration(trace).steps):
            largest, densities = (
                [at for k in range(len(step.terms)) for at in terms.outputs[f"{kind} {method} {k}"].tolist()]
                for kind in ("largest", "term")
            )
            of_layers.append([*terms.outputs[f"state {method}"].tolist(), *largest])
            of_terms.append([*of_layers[-1], *densities])
        by_layers, by_terms = (
            [terms.tape.inputs_read(roots, "column") for roots in each] for each in (of_layers, of_terms)
        )
        _by_trace[trace] = _Reads(
            by_layers, by_terms, terms.tape.inputs_read(of_layers[0] + of_layers[1], "parameter"), {}
        )
    return _by_trace[trace]


class Rows:
    """A problem's sub-steps, sorted into those that share their layers and those that share probabilities."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.model = enumeration(problem.trace)
        self.view = view(problem.trace, "terms")
        self.rows = sub_step_rows(problem)
        self.last_sub_steps = problem.sub_step_counts.cumsum() - 1
        self.reads = _reads(problem.trace)
        self.by_layers, self.by_terms = (
            _distinct(self.rows, x) for x in (self.reads.by_layers, self.reads.by_terms)
        )
        self.names = [
            f"term {method} {k}" for method, x in enumerate(self.model.steps) for k in range(len(x.terms))
        ]
        self._kernels: dict[bool, np.ndarray] = {}

    def listing(self, values: np.ndarray, extent: Extent) -> Listing:
        """A small one is kept with the trace, since a panel's groups and later fits mostly need the same."""
        examples = self.rows[self.by_layers.examples]
        methods = (examples[:, FIRST_ROW_COLUMN] == 0).astype(int)
        read = tuple(
            row[self.reads.by_layers[method]].tobytes() for method, row in zip(methods, examples, strict=True)
        )
        starts = [None if method else np.zeros((self.model.size, 1)) for method in methods]
        key = [extent, values[self.reads.parameters].tobytes(), methods.tobytes(), read]
        if earlier := self.problem.earlier:
            starts[self.by_layers.kinds[0]] = earlier.points
            key += [self.by_layers.kinds[0], earlier.points.tobytes()]
        kept = self.reads.listings
        if (listing := kept.get(tuple(key))) is None:
            listing = list_states(self.problem.trace, values, extent, examples, starts)
            if sum(layer.sources.size for chain in listing.chains for layer in chain) < _MOST_KEPT_TERMS:
                if len(kept) >= _MOST_KEPT:
                    kept.clear()
                kept[tuple(key)] = listing
        return listing

    def kernels(self, is_score: bool) -> np.ndarray:
        """The address of each term's kernel, and then that of the observations'."""
        if is_score not in self._kernels:
            passes = {"row": self.rows.shape[1], "variables": variable_count(self.problem.trace)}
            kernels = (term_kernel(name, is_score) for name in (*self.names, "observation"))
            self._kernels[is_score] = np.array(
                [self.problem.bind(x, passes, ["values"]).address for x in kernels]
            )
        return self._kernels[is_score]

    def place(self, sub_step: int) -> str:
        return self.problem.place(int(np.searchsorted(self.last_sub_steps, sub_step)))


def _offsets(sizes: list[int] | np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(sizes, dtype=np.int64))


def _join(rows: Rows, listing: Listing) -> tuple[Terms, list[Layer]]:
    """The arrays for the recursions, and the layer of each use."""
    model, layers = rows.model, [layer for chain in listing.chains for layer in chain]
    nodes, starts, terms = (
        _offsets([getattr(x, name).shape[-1] for x in layers]) for name in ("nodes", "starts", "sources")
    )
    descriptions = []
    for k, layer in enumerate(layers):
        term = model.steps[layer.method].terms[layer.term]
        kernel = rows.names.index(f"term {layer.method} {layer.term}")
        of_nodes = nodes[k], layer.nodes.shape[1], starts[k], layer.starts.size - 1
        descriptions.append(
            [kernel, 0, model.size + term.draw, term.largest is not None, *of_nodes, terms[k], 0, 0]
        )
    # Each distinct row uses the layers of its chain in turn.
    examples, lengths = rows.by_terms.examples, np.array([len(chain) for chain in listing.chains])
    chains = rows.by_layers.kinds[examples]
    first_uses = _offsets(lengths[chains])
    used = np.arange(first_uses[-1]) + (_offsets(lengths)[chains] - first_uses[:-1]).repeat(lengths[chains])
    uses = np.array(descriptions, dtype=np.int64)[used]
    uses[:, recursions.ROW] = examples.repeat(lengths[chains])
    check_terms(np.diff(terms)[used].sum())
    uses[:, recursions.PROBABILITIES] = _offsets(np.diff(terms)[used])[:-1]
    uses[:, recursions.FAULTS] = _offsets(uses[:, recursions.SOURCES])[:-1]
    count, kinds = listing.states.shape[1], rows.by_terms.kinds
    row_nodes = _offsets((np.add.reduceat(uses[:, recursions.SOURCES], first_uses[:-1]) + count)[kinds])
    if row_nodes[-1] > NUMBERS / 2:
        raise TooLarge(f"The grid cannot keep {count:,} states for so many rows. Use the engine particle.")
    states = np.zeros((model.size + model.draws, stride_for(count)))
    states[: model.size, :count] = listing.states
    joined = Terms(
        rows=rows.rows,
        first_use=first_uses[kinds],
        last_use=first_uses[kinds + 1],
        uses=uses,
        nodes=np.ascontiguousarray(np.hstack([layer.nodes for layer in layers])),
        starts=np.hstack([layer.starts for layer in layers]),
        sources=np.hstack([layer.sources for layer in layers]),
        values=np.hstack([layer.values for layer in layers]),
        states=states,
        state_count=count,
        row_nodes=row_nodes,
        earlier_log_weights=(rows.problem.earlier or NO_EARLIER_STATES).log_weights,
    )
    return joined, [layers[k] for k in used]


class Summation:
    def __init__(self, rows: Rows, values: np.ndarray, extent: Extent) -> None:
        self.rows, self.extent, self.listing = rows, extent, rows.listing(values, extent)
        self.terms, self.layers = _join(rows, self.listing)
        sizes = _offsets([layer.sources.size for layer in self.layers])
        self.term_count, self.node_count = int(sizes[-1]), int(self.terms.uses[:, recursions.SOURCES].sum())
        #: The terms that a pass goes through, and the work of a likelihood; see `Evaluation.work`.
        self.pass_terms = float((sizes[self.terms.last_use] - sizes[self.terms.first_use]).sum())
        in_passes = _TERM_WORK * self.pass_terms + _NODE_WORK * self.terms.row_nodes[-1]
        self.work = _CALL_WORK + _PROBABILITY_WORK * self.term_count + 2 * in_passes
        #: Whether each row draws the continuous element, which a first row may know.
        draws_it = [any(term.largest is None for term in step.terms) for step in rows.model.steps]
        self.integrates = np.where(rows.rows[:, FIRST_ROW_COLUMN] != 0, *draws_it)

    def _error(self, stop: Stop, values: np.ndarray) -> EngineError:
        rows, model = self.rows, self.rows.model
        where, row = rows.place(stop.row), rows.rows[stop.row]
        if stop.term < 0:
            return Impossible(f"The grid finds no state that can explain the data at {where}.")
        if stop.use < 0:
            name, subject, variables = "observation fault", "observations", self.terms.states[:, stop.term]
        else:
            layer = self.layers[stop.use]
            name, subject = f"fault {layer.method} {layer.term}", "state"
            variables = layer.nodes[:, layer.sources[stop.term]].copy()
            variables[self.terms.uses[stop.use, recursions.DRAWN]] = layer.values[stop.term]
        given = {
            "parameter": values,
            "column": row,
            "observed": row,
            "state": variables,
            "previous": variables,
        }
        number = rows.view.evaluate(name, given | {"draw": variables[model.size :]}, 1).item()
        if number > 0:
            return fault_error(model.faults[int(number) - 1], where)
        return LocatedError(
            f"The grid needs a density for the {subject}, and at {where} that is undefined or infinite."
        )

    def forward(
        self,
        values: np.ndarray,
        probabilities: Probabilities,
        log_weights: np.ndarray,
        earlier: np.ndarray | None = None,
    ) -> Forward:
        """`earlier` has other log weights for the states of `Problem.earlier`."""
        terms = self.terms if earlier is None else self.terms._replace(earlier_log_weights=earlier)
        steps = len(terms.rows)
        result = Forward(np.empty(terms.row_nodes[-1]), np.empty((steps, terms.state_count)), np.empty(steps))
        stop = recursions.forward(
            terms, probabilities, self.rows.kernels(False)[-1], values, log_weights, result
        )
        if stop.row >= 0:
            raise self._error(stop, values)
        if self.rows.model.continuous is not None:
            result.logliks[self.integrates] += math.log(self.extent.spacing)
        return result

    def solve(self, values: np.ndarray) -> "Solution":
        probabilities = Probabilities(
            np.empty(self.term_count), np.empty(self.term_count), np.empty(self.node_count, dtype=np.int64)
        )
        recursions.fill_probabilities(self.terms, self.rows.kernels(False), values, probabilities)
        return Solution(
            self, values, probabilities, self.forward(values, probabilities, np.zeros(self.terms.state_count))
        )


class Smoothed(NamedTuple):
    #: By sub-step and state.
    mass: np.ndarray
    #: How often each term is expected to be taken, and the largest count that is drawn.
    expected: np.ndarray
    largest_count: float


@dataclass(frozen=True, eq=False)
class Solution:
    summation: Summation
    values: np.ndarray
    probabilities: Probabilities
    forward: Forward

    @cached_property
    def loglik(self) -> float:
        return float(self.forward.logliks.sum())

    @cached_property
    def smoothed(self) -> Smoothed:
        mass, expected = np.empty_like(self.forward.log_filtered), np.zeros(self.summation.term_count)
        largest = recursions.backward(self.summation.terms, self.probabilities, self.forward, mass, expected)
        return Smoothed(mass, expected, largest)

    @cached_property
    def _log_predicted(self) -> np.ndarray:
        terms = self.summation.terms
        return self.forward.log_nodes[terms.row_nodes[1:, None] + np.arange(-terms.state_count, 0)]

    @cached_property
    def predicted(self) -> np.ndarray:
        """By sub-step and state, the probability given the earlier rows, and that the state is listed."""
        weights = np.exp(self._log_predicted - self._log_predicted.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True)

    @cached_property
    def lost(self) -> np.ndarray:
        """For each sub-step, the predicted probability of all that is not listed."""
        summation, problem = self.summation, self.summation.rows.problem
        likeliest = self.predicted.argmax(axis=1)[:, None]
        logs, shares = (
            np.take_along_axis(x, likeliest, 1)[:, 0] for x in (self._log_predicted, self.predicted)
        )
        listed = np.exp(logs) / shares * np.where(summation.integrates, summation.extent.spacing, 1.0)
        # On a lattice the sum is short of 1 by its own error too, which is less than its two halves differ
        # by.
        imbalance = abs(self.predicted @ (1 - 2 * (summation.listing.points % 2))) * summation.integrates
        lost = np.maximum(1 - listed - imbalance * listed, 0.0)
        is_improper = (summation.terms.rows[:, FIRST_ROW_COLUMN] != 0) & problem.trace.diffuse.any()
        return np.where(is_improper, 0.0, lost)

    @cached_property
    def change_if_coarser(self) -> float:
        """How far the log-likelihood moves if every other point of the lattice is left out."""
        summation = self.summation
        try:
            coarse = summation.forward(
                self.values, self.probabilities, np.where(summation.listing.points % 2, -np.inf, 0)
            )
        except Impossible:
            return math.inf
        return abs(float(coarse.logliks.sum()) + math.log(2) * summation.integrates.sum() - self.loglik)

    def gradient(self) -> np.ndarray:
        summation, (mass, expected, _) = self.summation, self.smoothed
        return recursions.score(summation.terms, summation.rows.kernels(True), self.values, mass, expected)
