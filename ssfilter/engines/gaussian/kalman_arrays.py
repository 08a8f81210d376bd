"""The arrays that the Kalman filters' passes share, and their sparse products.

Each step is a linear Gaussian model: x = m + F (previous - its filtered mean) + noise with covariance Q, and
observations whose means change with x by H. Shapes use n for the elements of the state, and `terms` for one
more than the number of elements in the shift δ; `kalman_filter` explains why a mean has that many rows.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ssfilter.compiler.kernels import BoundKernel, SparsePattern
from ssfilter.engines.native import jit, jit_without_allocation


class FilterInputs(NamedTuple):
    values: np.ndarray
    #: As in `Problem`.
    rows: np.ndarray
    seen: np.ndarray
    #: The first state. Only its diffuse elements are read.
    guess: np.ndarray
    #: (terms, n). What is added to the first state's mean at δ = 0, and then its derivatives by δ.
    shift_means: np.ndarray
    #: The first state's covariance, if it is to differ from the model's; otherwise it is empty.
    first_cov: np.ndarray


class LinearLayout(NamedTuple):
    """Where each part of a step's linear model is, in a vector such as the kernel `linearisation` fills."""

    size: int
    #: The offset of each of that kernel's outputs.
    mean: int
    innovation: int
    variance: int
    transition: int
    noise: int
    design: int
    #: The patterns of the sparse matrices F, Q and H, whose entries are listed row by row.
    transition_rows: np.ndarray
    transition_columns: np.ndarray
    noise_rows: np.ndarray
    noise_columns: np.ndarray
    #: Observation i has the entries from design_starts[i] up to design_starts[i + 1].
    design_starts: np.ndarray
    design_columns: np.ndarray


LINEAR_MODEL_PARTS = ("mean", "innovation", "variance", "transition", "noise", "design")


def _layout(
    size: int, offsets: Mapping[str, int], patterns: Mapping[str, SparsePattern], observed: int
) -> LinearLayout:
    transition, noise, design = patterns["transition"], patterns["noise"], patterns["design"]
    return LinearLayout(
        size=size,
        **offsets,
        transition_rows=transition.rows,
        transition_columns=transition.columns,
        noise_rows=noise.rows,
        noise_columns=noise.columns,
        design_starts=np.searchsorted(design.rows, np.arange(observed + 1)),
        design_columns=design.columns,
    )


def kernel_layout(kernel: BoundKernel, observed: int) -> LinearLayout:
    """The layout of the kernel `linearisation`, for this many observed columns."""
    return _layout(kernel.output_size, kernel.offsets, kernel.patterns, observed)


def dense_layout(n: int, observed: int) -> LinearLayout:
    """A layout in which every entry of every matrix is listed."""
    heights = {"transition": n, "noise": n, "design": observed}
    patterns = {name: SparsePattern(*np.divmod(np.arange(height * n), n)) for name, height in heights.items()}
    sizes = {"mean": n, "innovation": observed, "variance": observed}
    sizes |= {name: height * n for name, height in heights.items()}
    offsets, total = {}, 0
    for name, size in sizes.items():
        offsets[name] = total
        total += size
    return _layout(total, offsets, patterns, observed)


class History(NamedTuple):
    """What the forward pass records. The first axis is the step; if its length is 1, no step is kept."""

    #: The step's linear model, as `LinearLayout` lays it out.
    linearisation: np.ndarray
    #: (terms, n). Row 0 is the filtered mean less the predicted one.
    mean: np.ndarray
    #: (n, n). The filtered covariance P.
    cov: np.ndarray
    #: For each observation: its innovation e (terms), the variance s of e, and its covariance u (n) with
    #: the state.
    innovation: np.ndarray
    variance: np.ndarray
    cross: np.ndarray
    #: These two have no axis for the step. The first state's covariance (n, n);
    first_cov: np.ndarray
    #: and for each observed column, the most variance that the state gave it, and its least s.
    variance_range: np.ndarray


class ForwardOutcome(NamedTuple):
    #: The step at which the filter broke down, or -1.
    failed_at: int
    #: Σ log(2π s), over the observations.
    log_variances: float


#: The derivatives by the diffuse shift decay geometrically. Below this they are set to zero, before they
#: become subnormal numbers, on which arithmetic is slow.
FORGOTTEN = 1e-100


@jit_without_allocation
def step_operations(n: int, seen: np.ndarray) -> int:
    """A rough count of one step's operations, for `check_interrupt`."""
    return 500 + n * n * (n + seen.shape[1])


@jit
def transform(
    source: np.ndarray, target: np.ndarray, entries: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> None:
    """target = source F', for the sparse F. With rows and columns swapped, target = source F."""
    for c in range(source.shape[0]):
        for i in range(target.shape[1]):
            target[c, i] = 0.0
        for k in range(rows.size):
            target[c, rows[k]] += entries[k] * source[c, columns[k]]


@jit
def sandwich(
    matrix: np.ndarray, work: np.ndarray, entries: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> None:
    """matrix = F matrix F', for a symmetric matrix and the sparse F. `work` is scratch of the same shape."""
    transform(matrix, work, entries, rows, columns)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[0]):
            matrix[i, j] = 0.0
    for k in range(rows.size):
        target, source, entry = matrix[rows[k]], work[columns[k]], entries[k]
        for j in range(target.size):
            target[j] += entry * source[j]


@jit
def copy_matrix(source: np.ndarray, target: np.ndarray) -> None:
    """target[:] = source, which Numba would be slow to compile."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]
