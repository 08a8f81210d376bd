"""The forward and backward recursions of a hidden Markov model, through the layers of each row.

The forward one keeps logarithms, so that a state which the early rows make all but impossible can still be
revived by later ones. The gradient is the expected gradient of the joint log density (Fisher's identity).
"""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.compiler.definitions.terms import term_kernel
from ssfilter.compiler.kernels import stride_for
from ssfilter.compiler.trace import FIRST_ROW_COLUMN
from ssfilter.engines.interrupts import check_interrupt
from ssfilter.engines.kernel_calls import kernel_caller
from ssfilter.engines.native import jit, jit_without_allocation

#: The columns of `Terms.uses`. A *use* is a layer with the probabilities that it has in one distinct row.
(
    KERNEL,  # its position in the arrays of kernels
    ROW,  # a row of the data that has this use
    DRAWN,  # the variable that it draws
    IS_COUNT,
    NODES,  # where its source nodes begin in `Terms.nodes`
    SOURCES,  # how many they are
    STARTS,  # where its targets begin in `Terms.starts`
    TARGETS,  # how many they are
    TERMS,  # where its terms begin in `Terms.sources` and `Terms.values`
    PROBABILITIES,  # and in the arrays of `Probabilities`
    FAULTS,  # where its source nodes begin in `Probabilities.faults`
) = range(11)

_LANES = 256
_STRIDE = stride_for(_LANES)
# Factors below e to this power are left out of a quick sum, since their products would be subnormal. A sum
# that is small enough for those to matter is taken again from the logarithms.
_LOG_SMALLEST_FACTOR, _SMALLEST_QUICK_SUM = -345.0, 1e-125
# A term this far below the largest of its sum, on the log scale, changes no digit.
_LOG_NEGLIGIBLE = -45.0
# The backward pass skips a node with less probability than this.
_NEGLIGIBLE_NODE = 1e-30
#: The probability from which a state counts as reached: by a fault, or at the edge of what is listed.
REACHED = 1e-12

_call = kernel_caller(term_kernel("observation", False))


class Terms(NamedTuple):
    """All the layers of a problem, end to end."""

    rows: np.ndarray
    #: Row t goes through the uses from first_use[t] up to last_use[t].
    first_use: np.ndarray
    last_use: np.ndarray
    uses: np.ndarray
    nodes: np.ndarray
    starts: np.ndarray
    sources: np.ndarray
    values: np.ndarray
    #: By variable and state, padded for a kernel.
    states: np.ndarray
    state_count: int
    #: Where each row begins in `Forward.log_nodes`.
    row_nodes: np.ndarray
    #: Those of `Problem.earlier`.
    earlier_log_weights: np.ndarray


class Probabilities(NamedTuple):
    """Those of every use's terms, at one set of parameter values."""

    log: np.ndarray
    linear: np.ndarray
    #: For each source node of each use, a term from it that is NaN, or else -1.
    faults: np.ndarray


class Forward(NamedTuple):
    #: Row by row, the log probabilities of each layer's sources and then the predicted ones of the states.
    log_nodes: np.ndarray
    #: By row and state.
    log_filtered: np.ndarray
    logliks: np.ndarray


class Stop(NamedTuple):
    """Why the forward pass ended early. `row` is -1 if it did not."""

    row: int
    #: The use and the term that is NaN; or -1 and the state whose observation is; or else -1 and -1.
    use: int
    term: int


@jit_without_allocation
def _gather(terms: Terms, use: np.ndarray, term: int, block: np.ndarray, lane: int) -> None:
    node = use[NODES] + terms.sources[use[TERMS] + term]
    for i in range(block.shape[0]):
        block[i, lane] = terms.nodes[i, node]
    block[use[DRAWN], lane] = terms.values[use[TERMS] + term]


@jit
def fill_probabilities(
    terms: Terms, kernels: np.ndarray, values: np.ndarray, probabilities: Probabilities
) -> None:
    block, out = np.zeros((terms.nodes.shape[0], _STRIDE)), np.zeros(_STRIDE)
    probabilities.faults[:] = -1
    operations = 0.0
    for u in range(terms.uses.shape[0]):
        use = terms.uses[u]
        count = terms.starts[use[STARTS] + use[TARGETS]]
        operations = check_interrupt(operations + 30 * count)
        for start in range(0, count, _LANES):
            lanes = min(_LANES, count - start)
            for lane in range(lanes):
                _gather(terms, use, start + lane, block, lane)
            _call(
                kernels[use[KERNEL]],
                lanes,
                _STRIDE,
                parameters=values,
                row=terms.rows[use[ROW]],
                variables=block,
                out=out,
            )
            for lane in range(lanes):
                log, term = out[lane], start + lane
                if not log < math.inf:
                    probabilities.faults[use[FAULTS] + terms.sources[use[TERMS] + term]] = term
                    log = -math.inf
                probabilities.log[use[PROBABILITIES] + term] = log
                probabilities.linear[use[PROBABILITIES] + term] = (
                    math.exp(log) if log > _LOG_SMALLEST_FACTOR else 0.0
                )


@jit_without_allocation
def _largest(x: np.ndarray) -> float:
    largest = -math.inf
    for i in range(x.size):
        largest = max(largest, x[i])
    return largest


@jit_without_allocation
def _relative(log: float, largest: float, floor: float) -> float:
    """exp(log - largest), or 0 below the floor. With few states, sparing the largest its call counts."""
    if not log - largest > floor:
        return 0.0
    return 1.0 if log == largest else math.exp(log - largest)


@jit_without_allocation
def _apply_layer(
    terms: Terms,
    probabilities: Probabilities,
    use: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    scaled: np.ndarray,
) -> int:
    """From the sources' log probabilities to the targets'. Returns a NaN term that is reached, or -1."""
    starts, sources = terms.starts[use[STARTS] :], terms.sources[use[TERMS] :]
    log, linear = probabilities.log[use[PROBABILITIES] :], probabilities.linear[use[PROBABILITIES] :]
    largest = _largest(before)
    for i in range(before.size):
        scaled[i] = _relative(before[i], largest, _LOG_SMALLEST_FACTOR)
        if scaled[i] > REACHED and probabilities.faults[use[FAULTS] + i] >= 0:
            return probabilities.faults[use[FAULTS] + i]
    for j in range(after.size):
        own = range(np.uint64(starts[j]), np.uint64(starts[j + 1]))
        total = 0.0
        for k in own:
            total += linear[k] * scaled[sources[k]]
        shift = largest
        if total < _SMALLEST_QUICK_SUM:
            shift, total = -math.inf, 0.0
            for k in own:
                shift = max(shift, log[k] + before[sources[k]])
            for k in own:
                excess = log[k] + before[sources[k]] - shift
                if excess > _LOG_NEGLIGIBLE:
                    total += math.exp(excess)
        after[j] = shift + math.log(total) if total > 0 else -math.inf
    return -1


@jit
def forward(
    terms: Terms,
    probabilities: Probabilities,
    kernel: int,
    values: np.ndarray,
    log_weights: np.ndarray,
    result: Forward,
) -> Stop:
    """`kernel` gives the observations' density. `log_weights` are added to the states' in every row."""
    count, stride = terms.state_count, terms.states.shape[1]
    scaled, observed = np.empty(terms.uses[:, SOURCES].max()), np.empty(stride)
    operations = 0.0
    for t in range(terms.rows.shape[0]):
        at = terms.row_nodes[t]
        nodes = result.log_nodes[at : at + terms.uses[terms.first_use[t], SOURCES]]
        is_first = terms.rows[t, FIRST_ROW_COLUMN] != 0
        filtered = result.log_filtered[t - 1] if t else terms.earlier_log_weights
        for i in range(nodes.size):
            nodes[i] = 0.0 if is_first else filtered[i]
        for u in range(terms.first_use[t], terms.last_use[t]):
            use = terms.uses[u]
            at += use[SOURCES]
            before, nodes = nodes, result.log_nodes[at : at + use[TARGETS]]
            term = _apply_layer(terms, probabilities, use, before, nodes, scaled)
            if term >= 0:
                return Stop(t, u, term)
            operations = check_interrupt(operations + terms.starts[use[STARTS] + use[TARGETS]])
        _call(
            kernel, count, stride, parameters=values, row=terms.rows[t], variables=terms.states, out=observed
        )
        filtered = result.log_filtered[t]
        for i in range(count):
            filtered[i] = nodes[i] + observed[i] + log_weights[i]
            if not observed[i] < math.inf:
                if nodes[i] > _largest(nodes) + math.log(REACHED):
                    return Stop(t, -1, i)
                filtered[i] = -math.inf
        largest, total = _largest(filtered), 0.0
        if largest == -math.inf:
            return Stop(t, -1, -1)
        for i in range(count):
            total += _relative(filtered[i], largest, _LOG_NEGLIGIBLE)
        result.logliks[t] = largest + math.log(total)
        for i in range(count):
            filtered[i] -= result.logliks[t]
    return Stop(-1, -1, -1)


@jit
def backward(
    terms: Terms, probabilities: Probabilities, result: Forward, smoothed: np.ndarray, expected: np.ndarray
) -> float:
    """Fill each state's probability given all the data, and add how often each term is expected to be taken.

    Returns the largest count that is drawn with notable probability.
    """
    widest = max(terms.uses[:, SOURCES].max(), terms.state_count)
    after, before = np.zeros(widest), np.zeros(widest)
    largest_count = operations = 0.0
    steps = terms.rows.shape[0]
    for t in range(steps - 1, -1, -1):
        is_last = t == steps - 1 or terms.rows[t + 1, FIRST_ROW_COLUMN] != 0
        for i in range(terms.state_count):
            smoothed[t, i] = after[i] = math.exp(result.log_filtered[t, i]) if is_last else after[i]
        at = terms.row_nodes[t + 1] - terms.state_count
        for u in range(terms.last_use[t] - 1, terms.first_use[t] - 1, -1):
            use = terms.uses[u]
            starts, first, own = use[STARTS], use[TERMS], use[PROBABILITIES]
            at -= use[SOURCES]
            for i in range(use[SOURCES]):
                before[i] = 0.0
            for j in range(use[TARGETS]):
                if after[j] < _NEGLIGIBLE_NODE:
                    continue
                log_target = result.log_nodes[at + use[SOURCES] + j]
                for k in range(terms.starts[starts + j], terms.starts[starts + j + 1]):
                    source = terms.sources[first + k]
                    log_share = result.log_nodes[at + source] + probabilities.log[own + k] - log_target
                    if log_share > _LOG_NEGLIGIBLE:
                        probability = after[j] * math.exp(log_share)
                        before[source] += probability
                        expected[own + k] += probability
                        if use[IS_COUNT] and probability > REACHED:
                            largest_count = max(largest_count, terms.values[first + k])
            operations = check_interrupt(operations + 4 * terms.starts[starts + use[TARGETS]])
            after, before = before, after
    return largest_count


@jit_without_allocation
def _add_weighted(gradient: np.ndarray, weights: np.ndarray, scores: np.ndarray) -> None:
    for p in range(gradient.size):
        for lane in range(weights.size):
            if weights[lane] > _NEGLIGIBLE_NODE:
                gradient[p] += weights[lane] * scores[p, lane]


@jit
def score(
    terms: Terms, kernels: np.ndarray, values: np.ndarray, smoothed: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """The gradient, from what `backward` has filled. The last of the kernels is that of the observations."""
    gradient, weights = np.zeros(values.size), np.zeros(_LANES)
    block, out = np.zeros((terms.nodes.shape[0], _STRIDE)), np.zeros((values.size, _STRIDE))
    for u in range(terms.uses.shape[0]):
        use, lanes = terms.uses[u], 0
        count = terms.starts[use[STARTS] + use[TARGETS]]
        for term in range(count):
            if expected[use[PROBABILITIES] + term] > _NEGLIGIBLE_NODE:
                _gather(terms, use, term, block, lanes)
                weights[lanes] = expected[use[PROBABILITIES] + term]
                lanes += 1
            if lanes == _LANES or (lanes and term == count - 1):
                _call(
                    kernels[use[KERNEL]],
                    lanes,
                    _STRIDE,
                    parameters=values,
                    row=terms.rows[use[ROW]],
                    variables=block,
                    out=out,
                )
                _add_weighted(gradient, weights[:lanes], out)
                lanes = 0
    stride = terms.states.shape[1]
    out = np.zeros((values.size, stride))
    for t in range(terms.rows.shape[0]):
        _call(
            kernels[-1],
            terms.state_count,
            stride,
            parameters=values,
            row=terms.rows[t],
            variables=terms.states,
            out=out,
        )
        _add_weighted(gradient, smoothed[t], out)
    return gradient


@jit
def moments(mass: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's mean and covariance. `mass` is by row and state, and `states` by state and element."""
    (steps, count), size = mass.shape, states.shape[1]
    mean, cov = np.zeros((steps, size)), np.zeros((steps, size, size))
    for t in range(steps):
        for i in range(size):
            for k in range(count):
                mean[t, i] += mass[t, k] * states[k, i]
            for j in range(i + 1):
                for k in range(count):
                    cov[t, i, j] += mass[t, k] * (states[k, i] - mean[t, i]) * (states[k, j] - mean[t, j])
                cov[t, j, i] = cov[t, i, j]
    return mean, cov
