"""The symbolic analysis for `sparse_cholesky`: an order of the variables, and where the factor is not zero.

The order is the approximate minimum degree of Amestoy, Davis and Duff, from CasADi. In the *elimination
tree*, a variable's parent is the first later variable in its row of the factor. A *supernode* is a run of
variables, each the parent of the one before, whose rows have nearly the same pattern and are stored as one
dense block. Davis (2006, Direct Methods for Sparse Linear Systems) explains the terms.
"""

from typing import NamedTuple

import numpy as np

from ssfilter.engines.native import jit
from ssfilter.engines.simd import VECTOR

# A row joins a supernode if that stores no more zeros than this number, or this share of the row.
_FEW_ZEROS, _SHARE_OF_ZEROS = 4, 0.125


class Supernodes(NamedTuple):
    """They are numbered so that each comes straight after all its descendants.

    A supernode's *members* are its own variables, the *pivots*, and then the later ones in their rows. Its
    *panel* holds those rows of the factor, padded to whole vectors. Its *front* is a square matrix of work.
    """

    #: Each one's parent, or -1; and its number of pivots.
    parent: np.ndarray
    pivots: np.ndarray
    #: Where each begins in `members`, in the factor and on the stack of fronts. The last is the total size.
    member_starts: np.ndarray
    panel_starts: np.ndarray
    front_starts: np.ndarray
    #: The variables, by their original numbers; and for one that is no pivot, its place among the parent's.
    members: np.ndarray
    in_parent: np.ndarray
    #: By original number, where each variable's diagonal entry is in the factor.
    diagonal: np.ndarray


@jit
def _tree(starts: np.ndarray, earlier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each variable's parent, and the number of entries in its row of the factor.

    The variables before j that the matrix couples to it are earlier[starts[j] : starts[j + 1]].
    """
    count = starts.size - 1
    parent, lengths, last_visitor = np.empty((3, count), dtype=np.int64)
    for j in range(count):
        parent[j], lengths[j], last_visitor[j] = -1, 1, j
        for i in earlier[starts[j] : starts[j + 1]]:
            while last_visitor[i] != j:
                if parent[i] < 0:
                    parent[i] = j
                lengths[i] += 1
                last_visitor[i] = j
                i = parent[i]
    return parent, lengths


@jit
def _postorder(parent: np.ndarray) -> np.ndarray:
    """New numbers, by which every subtree is a run that ends at its root."""
    count = parent.size
    sizes, numbers, free = np.zeros((3, count + 1), dtype=np.int64)
    for j in range(count):
        sizes[j] += 1
        sizes[parent[j]] += sizes[j]
    free[-1] = count  # the roots' parent
    for j in range(count - 1, -1, -1):
        numbers[j] = free[j] = free[parent[j]] - 1
        free[parent[j]] -= sizes[j]
    return numbers[:count]


@jit
def _supernode_of(parent: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    numbers, first = np.zeros(parent.size, dtype=np.int64), 0
    for j in range(1, parent.size):
        zeros = j - first + lengths[j] - lengths[first]
        if parent[j - 1] != j or zeros > max(_FEW_ZEROS, _SHARE_OF_ZEROS * lengths[j]):
            first = j
        numbers[j] = numbers[j - 1] + (first == j)
    return numbers


@jit
def _fill_members(
    starts: np.ndarray,
    earlier: np.ndarray,
    supernode_of: np.ndarray,
    parent: np.ndarray,
    member_starts: np.ndarray,
    members: np.ndarray,
    in_parent: np.ndarray,
) -> None:
    filled, last_visitor = np.zeros((2, parent.size), dtype=np.int64)
    for j in range(supernode_of.size):
        own = supernode_of[j]
        members[member_starts[own] + filled[own]], last_visitor[own] = j, j
        filled[own] += 1
        for i in earlier[starts[j] : starts[j + 1]]:
            node = supernode_of[i]
            while last_visitor[node] != j:
                at, above = member_starts[node] + filled[node], parent[node]
                members[at], in_parent[at] = j, filled[above] - (last_visitor[above] == j)
                last_visitor[node] = j
                filled[node] += 1
                node = above


@jit
def _stack_fronts(parent: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Only a supernode's ancestors have open fronts while its own is in use, so it goes on top of theirs."""
    starts = np.zeros(parent.size + 1, dtype=np.int64)
    for s in range(parent.size - 1, -1, -1):
        if parent[s] >= 0:
            starts[s] = starts[parent[s]] + sizes[parent[s]]
        starts[-1] = max(starts[-1], starts[s] + sizes[s])
    return starts


def _pattern(rows: np.ndarray, columns: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Column by column, without repeats: where each column begins, and the rows."""
    from scipy.sparse import csc_array  # slow to import, and most models never come here

    matrix = csc_array((np.ones(rows.size, dtype=bool), (rows, columns)), shape=(count, count))
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)


def _upper(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.minimum(first, second), np.maximum(first, second)


def _running_total(sizes: np.ndarray) -> np.ndarray:
    return np.append(0, sizes.cumsum())


class Elimination:
    """For a symmetric matrix with `count` rows, and entries at these pairs of variables."""

    def __init__(self, first: np.ndarray, second: np.ndarray, count: int) -> None:
        import casadi as ca

        self._first, self._second, every = first, second, np.arange(count)
        both = _pattern(np.hstack([first, second, every]), np.hstack([second, first, every]), count)
        numbers = np.argsort(ca.Sparsity(count, count, *(x.tolist() for x in both)).amd())
        parent, lengths = _tree(*_pattern(*_upper(numbers[first], numbers[second]), count))
        renumbered = _postorder(parent)
        #: Each variable's place in the order of elimination. `_parent` and `_lengths` go by those places.
        self._numbers = renumbered[numbers]
        self._parent, self._lengths = np.empty((2, count), dtype=np.int64)
        self._parent[renumbered] = np.where(parent < 0, -1, renumbered[parent])
        self._lengths[renumbered] = lengths
        #: The multiplications that make the factor.
        self.operations = 0.5 * float((lengths**2.0).sum())

    def supernodes(self) -> tuple[Supernodes, np.ndarray]:
        """With the position in the factor of each of the matrix's entries."""
        numbers, count = self._numbers, self._numbers.size
        supernode_of = _supernode_of(self._parent, self._lengths)
        pivots = np.bincount(supernode_of)
        lasts = pivots.cumsum() - 1
        parent = np.where(self._parent[lasts] < 0, -1, supernode_of[self._parent[lasts]])
        sizes = pivots - 1 + self._lengths[lasts]
        widths, member_starts = -(-sizes // VECTOR) * VECTOR, _running_total(sizes)
        panel_starts = _running_total(pivots * widths)
        members, in_parent = np.zeros((2, member_starts[-1]), dtype=np.int64)
        rows, columns = _upper(numbers[self._first], numbers[self._second])
        _fill_members(
            *_pattern(rows, columns, count), supernode_of, parent, member_starts, members, in_parent
        )
        keys = np.repeat(np.arange(pivots.size), sizes) * count + members

        def positions(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            node = supernode_of[rows]
            column = np.searchsorted(keys, node * count + columns) - member_starts[node]
            return panel_starts[node] + (rows - members[member_starts[node]]) * widths[node] + column

        nodes = Supernodes(
            parent,
            pivots,
            member_starts,
            panel_starts,
            _stack_fronts(parent, sizes * widths),
            np.argsort(numbers)[members],
            in_parent,
            positions(numbers, numbers),
        )
        return nodes, positions(rows, columns)
