"""The sparse Cholesky factor of a path's Hessian, for many states that each depend on few others.

`banded` eliminates whole steps in turn, which costs the cube of the number of states. This is the
multifrontal method of Duff and Reid, in the order that `elimination_tree` finds. The Hessian H, its factor U
with H = U'U, and the entries of its inverse are each one array of panels, laid out as `Supernodes` says.
"""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.engines.gaussian.elimination_tree import Supernodes
from ssfilter.engines.interrupts import check_interrupt
from ssfilter.engines.native import inlined, jit, jit_without_allocation
from ssfilter.engines.simd import VECTOR, subtract_rows
from ssfilter.tolerances import SMALLEST_HESSIAN_PIVOT


class SparseHessian(NamedTuple):
    """Variable i of step t has the number t n + i, where n is the number of states."""

    nodes: Supernodes
    #: By the kernel's entry and the step: its position among the panels, or -1 if the first step lacks it.
    positions: np.ndarray
    #: The Hessian, and then its factor.
    panels: np.ndarray


@inlined
def _matrix(numbers: np.ndarray, start: int, height: int, size: int) -> np.ndarray:
    """A view of a panel or a front, for a supernode with `size` members."""
    width = -(-size // VECTOR) * VECTOR
    return numbers[start : start + height * width].reshape((height, width))


@inlined
def _members(nodes: Supernodes, s: int) -> np.ndarray:
    return nodes.members[nodes.member_starts[s] : nodes.member_starts[s + 1]]


@inlined
def _panel(nodes: Supernodes, panels: np.ndarray, s: int) -> np.ndarray:
    return _matrix(panels, nodes.panel_starts[s], nodes.pivots[s], _members(nodes, s).size)


@inlined
def _front(nodes: Supernodes, stack: np.ndarray, s: int) -> np.ndarray:
    size = _members(nodes, s).size
    return _matrix(stack, nodes.front_starts[s], size, size)


@jit_without_allocation
def assemble(entries: np.ndarray, hessian: SparseHessian, damping: float) -> None:
    """As `path_kernels.assemble`."""
    panels = hessian.panels
    for at in range(panels.size):
        panels[at] = 0.0
    count, steps = hessian.positions.shape
    for e in range(count):
        for t in range(steps):
            if hessian.positions[e, t] >= 0:
                panels[hessian.positions[e, t]] += entries[e, t]
    diagonal = hessian.nodes.diagonal
    n = diagonal.size // steps
    for i in range(n if damping > 0 else 0):
        typical = 1e-100
        for at in diagonal[i::n]:
            typical += abs(panels[at]) / steps
        for at in diagonal[i::n]:
            panels[at] += damping * (abs(panels[at]) + 0.01 * typical)


@jit_without_allocation
def _factor(nodes: Supernodes, panels: np.ndarray, stack: np.ndarray) -> int:
    """A front holds what the supernode's children subtract from it. It is all zeros when it is not in use."""
    operations = 0.0
    for s in range(nodes.parent.size):
        panel, front, pivots = _panel(nodes, panels, s), _front(nodes, stack, s), nodes.pivots[s]
        size, width = front.shape
        operations = check_interrupt(operations + size * size * (pivots + 4))
        for i in range(pivots):
            start, row = i - i % VECTOR, panel[i]
            diagonal = row[i]
            for j in range(start, width):
                row[j] += front[i, j]
                front[i, j] = 0.0
            subtract_rows(row[start:], panel[:i, i], panel[:i, start:])
            if not (SMALLEST_HESSIAN_PIVOT * abs(diagonal) < row[i] < math.inf):
                return _members(nodes, s)[i]
            scale = 1 / math.sqrt(row[i])
            for j in range(start, width):
                row[j] = row[j] * scale if j >= i else 0.0
        if size > pivots:
            above, places = _front(nodes, stack, nodes.parent[s]), nodes.in_parent[nodes.member_starts[s] :]
            for i in range(pivots, size):
                start, row, target = i - i % VECTOR, front[i], above[places[i]]
                subtract_rows(row[start:], panel[:, i], panel[:, start:])
                for j in range(i, size):
                    target[np.uint64(places[j])] += row[j]
                for j in range(start, width):
                    row[j] = 0.0
    return -1


@jit
def factor(nodes: Supernodes, panels: np.ndarray) -> int:
    """Replace H by its factor U. Returns -1, or the variable whose pivot is not positive."""
    return _factor(nodes, panels, np.zeros(nodes.front_starts[-1]))


@jit_without_allocation
def solve(nodes: Supernodes, panels: np.ndarray, vector: np.ndarray) -> None:
    """Replace a gradient g by H⁻¹g, given the factor."""
    for s in range(nodes.parent.size):
        panel, members = _panel(nodes, panels, s), _members(nodes, s)
        for i in range(nodes.pivots[s]):
            vector[members[i]] = solved = vector[members[i]] / panel[i, i]
            for j in range(i + 1, members.size):
                vector[np.uint64(members[j])] -= solved * panel[i, j]
    for s in range(nodes.parent.size - 1, -1, -1):
        panel, members = _panel(nodes, panels, s), _members(nodes, s)
        for i in range(nodes.pivots[s] - 1, -1, -1):
            known = vector[members[i]]
            for j in range(i + 1, members.size):
                known -= panel[i, j] * vector[np.uint64(members[j])]
            vector[members[i]] = known / panel[i, i]


@jit_without_allocation
def invert(nodes: Supernodes, panels: np.ndarray, stack: np.ndarray, inverse: np.ndarray) -> None:
    """Fill the entries of H⁻¹ at which the factor is not zero, by Takahashi's recursion.

    A front holds the covariance of a supernode's members. The stack and `inverse` must begin as zeros.
    """
    operations = 0.0
    for s in range(nodes.parent.size - 1, -1, -1):
        panel, front, pivots = _panel(nodes, panels, s), _front(nodes, stack, s), nodes.pivots[s]
        results, size = _panel(nodes, inverse, s), len(front)
        operations = check_interrupt(operations + size * size * (pivots + 4))
        if size > pivots:
            above, places = _front(nodes, stack, nodes.parent[s]), nodes.in_parent[nodes.member_starts[s] :]
            for i in range(pivots, size):
                source = above[places[i]]
                for j in range(pivots, size):
                    front[i, j] = source[np.uint64(places[j])]
        for i in range(pivots - 1, -1, -1):
            start, row, result = i - i % VECTOR, panel[i], results[i]
            subtract_rows(result[start:], row[i + 1 : size], front[i + 1 :, start:])
            diagonal = scale = 1 / row[i]
            for j in range(i + 1, size):
                front[i, j] = front[j, i] = result[j] = result[j] * scale
                diagonal -= row[j] * result[j]
            front[i, i] = result[i] = diagonal * scale
