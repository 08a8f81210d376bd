"""Whole paths of a discrete state, by sampling backwards through the layers."""

import contextlib
import math

import numpy as np

from ssfilter.compiler.trace import FIRST_ROW_COLUMN
from ssfilter.engines.discrete_grid.adaptation import Adaptation
from ssfilter.engines.discrete_grid.forward_backward import (
    PROBABILITIES,
    SOURCES,
    STARTS,
    TERMS,
    Forward,
    Probabilities,
    Terms,
)
from ssfilter.engines.discrete_grid.summation import Solution
from ssfilter.engines.interrupts import check_interrupt
from ssfilter.engines.native import jit
from ssfilter.engines.sampling.random_numbers import fill_uniform, new_counter
from ssfilter.errors import TooLarge

# A continuous element's lattice is made this many times as fine, if there is room.
_FINER = 3


@jit
def _sample(
    terms: Terms, probabilities: Probabilities, result: Forward, counter: np.ndarray, chosen: np.ndarray
) -> None:
    """Fill each path's state, by sub-step and path."""
    steps, count = chosen.shape
    nodes, uniforms, operations = np.zeros(count, np.int64), np.empty(count), 0.0
    for t in range(steps - 1, -1, -1):
        if t == steps - 1 or terms.rows[t + 1, FIRST_ROW_COLUMN] != 0:
            fill_uniform(uniforms, counter)
            for c in range(count):
                for i in range(terms.state_count):
                    if uniforms[c] > 0 and result.log_filtered[t, i] > -math.inf:
                        nodes[c], uniforms[c] = i, uniforms[c] - math.exp(result.log_filtered[t, i])
        for c in range(count):
            chosen[t, c] = nodes[c]
        at = terms.row_nodes[t + 1] - terms.state_count
        for u in range(terms.last_use[t] - 1, terms.first_use[t] - 1, -1):
            use = terms.uses[u]
            at -= use[SOURCES]
            fill_uniform(uniforms, counter)
            for c in range(count):
                first, last = terms.starts[use[STARTS] + nodes[c]], terms.starts[use[STARTS] + nodes[c] + 1]
                log_target = result.log_nodes[at + use[SOURCES] + nodes[c]]
                operations = check_interrupt(operations + 10 * (last - first))
                for k in range(first, last):
                    source = terms.sources[use[TERMS] + k]
                    log_share = result.log_nodes[at + source] + probabilities.log[use[PROBABILITIES] + k]
                    if log_share > -math.inf:
                        nodes[c], uniforms[c] = source, uniforms[c] - math.exp(log_share - log_target)
                        if uniforms[c] <= 0:
                            break


def draw_paths(
    adaptation: Adaptation, solution: Solution, rng: np.random.Generator, count: int
) -> np.ndarray:
    """By row, element and path. A continuous element is spread evenly over its point's cell."""
    rows, continuous = adaptation.rows, adaptation.model.continuous
    if continuous is not None:
        with contextlib.suppress(TooLarge):
            solution = adaptation.summation(solution.values, adaptation.rescaled(solution, _FINER)).solve(
                solution.values
            )
    summation = solution.summation
    chosen = np.empty((len(rows.rows), count), np.int64)
    _sample(summation.terms, solution.probabilities, solution.forward, new_counter(rng), chosen)
    paths = summation.listing.states[: rows.problem.size, chosen[rows.last_sub_steps]].transpose(1, 0, 2)
    if continuous is not None:
        widths = summation.extent.spacing * summation.integrates[rows.last_sub_steps, None]
        offsets, values = widths * rng.uniform(-0.5, 0.5, (len(paths), count)), paths[:, continuous]
        paths[:, continuous] = values * np.exp(offsets) if adaptation.model.is_logged else values + offsets
    return paths
