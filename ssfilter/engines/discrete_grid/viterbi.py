"""The likeliest path of the states, by Viterbi's algorithm.

The draws and the sub-steps between two rows are summed over, so that it is the likeliest path of what the
rows show. Only states that have some probability in some row are candidates.
"""

import math

import numpy as np

from ssfilter.compiler.trace import FIRST_ROW_COLUMN
from ssfilter.engines.discrete_grid.forward_backward import (
    PROBABILITIES,
    SOURCES,
    STARTS,
    TARGETS,
    TERMS,
    Forward,
    Probabilities,
    Terms,
)
from ssfilter.engines.interrupts import check_interrupt
from ssfilter.engines.native import jit

_LOG_FLOOR = -1e4


@jit
def _log_moves(
    terms: Terms, probabilities: Probabilities, first: int, last: int, candidates: np.ndarray
) -> np.ndarray:
    """By the candidate after and the one before, through these sub-steps. A first row has one before it."""
    is_first = terms.rows[first, FIRST_ROW_COLUMN] != 0
    width = 1 if is_first else candidates.size
    moves = np.zeros((terms.uses[terms.first_use[first], SOURCES], width))
    for i in range(width):
        moves[0 if is_first else candidates[i], i] = 1.0
    operations = 0.0
    for t in range(first, last + 1):
        for u in range(terms.first_use[t], terms.last_use[t]):
            use = terms.uses[u]
            before, moves = moves, np.zeros((use[TARGETS], width))
            for j in range(use[TARGETS]):
                for k in range(terms.starts[use[STARTS] + j], terms.starts[use[STARTS] + j + 1]):
                    probability = probabilities.linear[use[PROBABILITIES] + k]
                    source = terms.sources[use[TERMS] + k]
                    if probability > 0:
                        for i in range(width):
                            moves[j, i] += probability * before[source, i]
            operations = check_interrupt(operations + width * terms.starts[use[STARTS] + use[TARGETS]])
    log_moves = np.empty((candidates.size, width))
    for j in range(candidates.size):
        for i in range(width):
            log_moves[j, i] = max(math.log(moves[candidates[j], i]), _LOG_FLOOR)
    return log_moves


@jit
def likeliest_states(
    terms: Terms,
    probabilities: Probabilities,
    result: Forward,
    last_sub_steps: np.ndarray,
    is_new: np.ndarray,
    candidates: np.ndarray,
) -> np.ndarray:
    """The number of the state at each row of the data.

    `is_new` marks the rows whose moves differ from those of the last row that was not a group's first.
    """
    steps, count = last_sub_steps.size, candidates.size
    best, came_from = np.zeros((steps, count)), np.zeros((steps, count), np.int64)
    later = np.zeros((count, count))
    for row in range(steps):
        t, first = last_sub_steps[row], last_sub_steps[row - 1] + 1 if row else 0
        is_first = terms.rows[t, FIRST_ROW_COLUMN] != 0
        moves = _log_moves(terms, probabilities, first, t, candidates) if is_first or is_new[row] else later
        if not is_first:
            later = moves
        predicted = result.log_nodes[terms.row_nodes[t + 1] - terms.state_count :]
        for j in range(count):
            best[row, j] = moves[j, 0] if is_first else -math.inf
            for i in range(0 if is_first else count):
                if best[row - 1, i] + moves[j, i] > best[row, j]:
                    best[row, j], came_from[row, j] = best[row - 1, i] + moves[j, i], i
            # Up to a constant, the density of the observations is the filtered probability over the
            # predicted.
            filtered = result.log_filtered[t, candidates[j]]
            best[row, j] += filtered - predicted[candidates[j]] if filtered > -math.inf else filtered
    path, chosen = np.zeros(steps, np.int64), 0
    for row in range(steps - 1, -1, -1):
        if row == steps - 1 or terms.rows[last_sub_steps[row + 1], FIRST_ROW_COLUMN]:
            chosen = 0
            for j in range(count):
                if best[row, j] > best[row, chosen]:
                    chosen = j
        path[row], chosen = candidates[chosen], came_from[row, chosen]
    return path
