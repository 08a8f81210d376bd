"""The arrays that the Kalman filters' passes share, and their sparse products.

Each step is a linear Gaussian model: x = m + F (previous - its filtered mean) + noise with covariance Q, and
observations whose means change with x by H. Shapes use n for the elements of the state, and `terms` for one
more than the number of elements in the shift δ; `kalman_filter` explains why a mean has that many columns.

A pass keeps the covariance and the mean side by side, in one matrix of *moments*, since nearly every
operation adds a multiple of one row to another in both. Each is padded with zeros to whole vectors, so that
the mean begins at the column `len(moments)`.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ssfilter.compiler.kernels import BoundKernel, SparsePattern
from ssfilter.engines.native import jit, jit_without_allocation
from ssfilter.engines.simd import VECTOR, add_multiple, set_multiple, transpose


class FilterInputs(NamedTuple):
    values: np.ndarray
    #: As in `Problem`.
    rows: np.ndarray
    seen: np.ndarray
    #: (terms, n). What is added to the first state's mean at δ = 0, and then its derivatives by δ. It is
    #: empty if the rows continue an earlier pass.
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
    lower: int
    #: The patterns of the sparse matrices F, Q and L, whose entries are listed row by row. Each has the
    #: entries' rows, and under those their columns.
    transition_pattern: np.ndarray
    noise_pattern: np.ndarray
    lower_pattern: np.ndarray
    #: How `multiply` goes through the entries of F, and of its transpose.
    forward_plan: np.ndarray
    backward_plan: np.ndarray
    #: In H, observation i has the entries from design_starts[i] up to design_starts[i + 1].
    design_starts: np.ndarray
    design_columns: np.ndarray


LINEAR_MODEL_PARTS = ("mean", "innovation", "variance", "transition", "noise", "design", "lower")


_SET, _ADD, _CLEAR = range(3)


def _plan(rows: np.ndarray, columns: np.ndarray, n: int) -> np.ndarray:
    """For each entry: its row, column and position, and whether it is its row's first. Then empty rows."""
    actions = np.full(rows.size, _ADD)
    actions[np.unique(rows, return_index=True)[1]] = _SET
    steps = np.column_stack([rows, columns, np.arange(rows.size), actions]).tolist()
    steps += [[row, 0, 0, _CLEAR] for row in sorted(set(range(n)) - set(rows.tolist()))]
    return np.array(steps, dtype=np.uint32)


def _layout(
    size: int, offsets: Mapping[str, int], patterns: Mapping[str, SparsePattern], n: int, observed: int
) -> LinearLayout:
    # Numba need not look for negative indices among unsigned ones.
    unsigned = {name: np.array(pattern, dtype=np.uint32) for name, pattern in patterns.items()}
    return LinearLayout(
        size=size,
        **offsets,
        transition_pattern=unsigned["transition"],
        noise_pattern=unsigned["noise"],
        lower_pattern=unsigned["lower"],
        forward_plan=_plan(*patterns["transition"], n),
        backward_plan=_plan(*patterns["transition"][::-1], n),
        design_starts=np.searchsorted(patterns["design"].rows, np.arange(observed + 1)),
        design_columns=unsigned["design"][1],
    )


# By the kernel's address, which lasts as long as the process.
_kernel_layouts: dict[int, LinearLayout] = {}


def kernel_layout(kernel: BoundKernel, n: int, observed: int) -> LinearLayout:
    """The layout of the kernel `linearisation`, for this many observed columns."""
    if kernel.address not in _kernel_layouts:
        layout = _layout(kernel.output_size, kernel.offsets, kernel.patterns, n, observed)
        _kernel_layouts[kernel.address] = layout
    return _kernel_layouts[kernel.address]


def dense_layout(n: int, observed: int) -> LinearLayout:
    """A layout in which every entry of every matrix is listed."""
    heights = {"transition": n, "noise": n, "design": observed}
    patterns = {name: SparsePattern(*np.divmod(np.arange(height * n), n)) for name, height in heights.items()}
    patterns["lower"] = SparsePattern(*np.tril_indices(observed, -1))
    sizes = {"mean": n, "innovation": observed, "variance": observed}
    sizes |= {name: pattern.rows.size for name, pattern in patterns.items()}
    offsets, total = {}, 0
    for name, size in sizes.items():
        offsets[name] = total
        total += size
    return _layout(total, offsets, patterns, n, observed)


def padded(size: int) -> int:
    return -(-size // VECTOR) * VECTOR


class Running(NamedTuple):
    """What the forward pass carries from each row to the next. The others are views of `numbers`."""

    numbers: np.ndarray
    #: The filtered mean at δ = 0. Before the first row it is the guess, of which the diffuse part is read.
    state: np.ndarray
    #: The filtered covariance P; and the filtered mean less the predicted one, with its derivatives by δ.
    moments: np.ndarray
    #: Σ e e'/s, padded, where e holds an innovation at δ = 0 and then its derivatives by δ.
    squares: np.ndarray
    #: One number: Σ log(2π s).
    log_variances: np.ndarray
    #: For each observed column, the most variance that the state gave it, and its least s.
    variance_range: np.ndarray

    @classmethod
    def of(cls, n: int, terms: int, observed: int, numbers: np.ndarray | None = None) -> "Running":
        """Without `numbers` it is new, and has seen nothing."""
        height, width = padded(n), padded(terms)
        squares = height * (height + width)
        state = squares + width * width
        all_numbers = np.zeros(state + n + 1 + 2 * observed) if numbers is None else numbers
        variance_range = all_numbers[state + n + 1 :].reshape(observed, 2)
        if numbers is None:
            variance_range[:, 1] = math.inf
        return cls(
            all_numbers,
            all_numbers[state : state + n],
            all_numbers[:squares].reshape(height, -1),
            all_numbers[squares:state].reshape(width, width),
            all_numbers[state + n : state + n + 1],
            variance_range,
        )


class History(NamedTuple):
    """What the forward pass records. The first axis is the step; if its length is 1, it has the last."""

    #: The step's linear model, as `LinearLayout` lays it out.
    linearisation: np.ndarray
    #: `Running.state` before the step.
    previous: np.ndarray
    #: (n, n + terms). The filtered moments, without their padding. If it is empty, none are kept.
    moments: np.ndarray
    #: For each observation: its innovation e (terms), the variance s of e, and its covariance u (n) with
    #: the state.
    innovation: np.ndarray
    variance: np.ndarray
    cross: np.ndarray
    #: This has no axis for the step. The model's own covariance of the first state (n, n).
    first_cov: np.ndarray

    @classmethod
    def empty(
        cls, at: LinearLayout, n: int, terms: int, steps: int = 1, has_moments: bool = False
    ) -> "History":
        observed = at.design_starts.size - 1
        return cls(
            linearisation=np.empty((steps, at.size)),
            previous=np.empty((steps, n)),
            moments=np.empty((steps * has_moments, n, n + terms)),
            innovation=np.empty((steps, observed, terms)),
            variance=np.empty((steps, observed)),
            cross=np.empty((steps, observed, n)),
            first_cov=np.zeros((n, n)),
        )

    @property
    def cov(self) -> np.ndarray:
        return self.moments[:, :, : self.moments.shape[1]]

    @property
    def mean(self) -> np.ndarray:
        """By step, element and term."""
        return self.moments[:, :, self.moments.shape[1] :]


#: The derivatives by the diffuse shift decay geometrically. Below this they are set to zero, before they
#: become subnormal numbers, on which arithmetic is slow.
FORGOTTEN = 1e-100
#: That, and making a matrix exactly symmetric again, is done once in this many steps.
TIDYING_INTERVAL = 8


@jit_without_allocation
def step_operations(n: int, seen: np.ndarray) -> int:
    """A rough count of one step's operations, for `check_interrupt`."""
    return 500 + n * n * (n + seen.shape[1])


@jit_without_allocation
def widening(variance_range: np.ndarray) -> float:
    """The most by which the state's uncertainty has multiplied an observation's variance, at some step."""
    ratio = 0.0
    for m in range(len(variance_range)):
        ratio = max(ratio, variance_range[m, 0] / variance_range[m, 1])
    return ratio


@jit
def new_moments(n: int, terms: int) -> np.ndarray:
    height = -(-n // VECTOR) * VECTOR
    return np.zeros((height, height - (-terms // VECTOR) * VECTOR))


@jit_without_allocation
def clear(array: np.ndarray) -> None:
    """array[:] = 0, which Numba would be slow to compile."""
    flat = array.flat
    for i in range(array.size):
        flat[i] = 0.0


@jit_without_allocation
def multiply(entries: np.ndarray, plan: np.ndarray, source: np.ndarray, target: np.ndarray) -> None:
    """target = F source, or F' source, by one of the layout's plans. The target may have fewer columns."""
    for k in range(plan.shape[0]):
        row = target[plan[k, 0]]
        if plan[k, 3] == _SET:
            set_multiple(row, entries[plan[k, 2]], source[plan[k, 1]])
        elif plan[k, 3] == _ADD:
            add_multiple(row, entries[plan[k, 2]], source[plan[k, 1]])
        else:
            clear(row)


@jit_without_allocation
def transform(
    entries: np.ndarray, plan: np.ndarray, moments: np.ndarray, square: np.ndarray, target: np.ndarray
) -> None:
    """From the moments (P, M), which it spoils, fill the target with (F P F', F M).

    `square` is left with F P. The padding of both must be zero.
    """
    multiply(entries, plan, moments, square)
    transpose(square, moments)
    multiply(entries, plan, moments, target)


@jit_without_allocation
def symmetrise(moments: np.ndarray, n: int) -> None:
    for i in range(n):
        for j in range(i):
            moments[i, j] = moments[j, i] = 0.5 * (moments[i, j] + moments[j, i])


@jit_without_allocation
def unpad(moments: np.ndarray, target: np.ndarray) -> None:
    """Copy the moments to an array of the shape (n, n + terms)."""
    n, height = target.shape[0], moments.shape[0]
    for i in range(n):
        for j in range(n):
            target[i, j] = moments[i, j]
        for c in range(target.shape[1] - n):
            target[i, n + c] = moments[i, height + c]


@jit_without_allocation
def pad(source: np.ndarray, moments: np.ndarray) -> None:
    """The reverse of `unpad`."""
    n, height = source.shape[0], moments.shape[0]
    for i in range(n):
        for j in range(n):
            moments[i, j] = source[i, j]
        for c in range(source.shape[1] - n):
            moments[i, height + c] = source[i, n + c]
