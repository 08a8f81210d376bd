"""Calling the kernels whose lanes are the steps of one path, and gathering their results.

A path has a row for each step, laid out as `compiler.latent.Layout` says. Kernels take it transposed, with
one unused lane in front. The same array is then their input `previous` and, one lane further on, `state`.
"""

from typing import NamedTuple

import numpy as np

from ssfilter.compiler.definitions import gauss_newton, laplace
from ssfilter.compiler.description import KernelDescription
from ssfilter.compiler.kernels import BoundKernel, SparsePattern
from ssfilter.engines.gaussian.banded import hessian_row
from ssfilter.engines.kernel_calls import kernel_caller
from ssfilter.engines.native import jit
from ssfilter.engines.problem import Problem

_call_expansion = kernel_caller(laplace.expansion, gauss_newton.gauss_newton)
_call_adjoint = kernel_caller(laplace.expansion_adjoint, gauss_newton.gauss_newton_adjoint)
_call_mixed = kernel_caller(laplace.mixed_derivative, gauss_newton.gauss_newton_mixed)

EXPANSION_PARTS = ("cost", "by_previous", "by_state", "hessian")
GRADIENT_PARTS = ("by_previous", "by_state", "by_parameters")


class ExpansionKernel(NamedTuple):
    """A kernel that gives each step's cost to second order, with the offsets of its outputs."""

    address: int
    cost: int
    by_previous: int
    by_state: int
    hessian: int
    #: A row for each variable that has a `FirstPrior`: its position, that of its second derivative among the
    #: Hessian's entries, its mean and its precision.
    prior: np.ndarray


def expansion_kernel(problem: Problem, kernel: BoundKernel) -> ExpansionKernel:
    prior = []
    if problem.first_prior is not None:
        layout, (rows, columns) = problem.trace.layout, kernel.patterns["hessian"]
        for element, mean, sd in zip(*problem.first_prior, strict=True):
            # A diffuse element is a variable itself; or if it is mapped, it equals one of the latents.
            kind, position = problem.trace.stages[0].state[element].args
            variable = layout.places[position] if kind == "state" else layout.order.size + position
            (entry,) = np.flatnonzero((rows == layout.size + variable) & (columns == rows))
            prior.append([variable, entry, mean, sd**-2])
    return ExpansionKernel(
        kernel.address, **kernel.offsets, prior=np.array(prior, dtype=float).reshape(-1, 4)
    )


class GradientKernel(NamedTuple):
    """A kernel that gives a gradient for each step, with the offsets of its outputs."""

    address: int
    output_size: int
    by_previous: int
    by_state: int
    by_parameters: int


def bind_path_kernel(
    problem: Problem, description: KernelDescription, reads: tuple[str, ...], **other_inputs: int
) -> BoundKernel:
    size = problem.trace.layout.size
    return problem.bind(description, {"previous": size, "state": size, **other_inputs}, reads)


def bind_gradient(problem: Problem, description: KernelDescription, **other_inputs: int) -> GradientKernel:
    kernel = bind_path_kernel(problem, description, GRADIENT_PARTS, **other_inputs)
    return GradientKernel(kernel.address, kernel.output_size, **kernel.offsets)


class BandPositions(NamedTuple):
    """Where each of a kernel's Hessian entries belongs in the band that `banded` describes."""

    #: The number of mapped variables.
    mapped: int
    #: 1 if both variables are of the step before, whose block the entry then joins; otherwise 0.
    lag: np.ndarray
    #: The first step at which the entry applies: 1 if it involves the step before, and otherwise 0.
    first: np.ndarray
    row: np.ndarray
    column: np.ndarray
    #: -1 for an entry that pairs a variable with a multiplier, since the band holds (I, -G); otherwise 1.
    sign: np.ndarray
    #: The entry's row in the inverse.
    inverse_row: np.ndarray


def band_positions(hessian: SparsePattern, n: int, k: int, half: int) -> BandPositions:
    """For the entries (i, j), i ≤ j, of a Hessian in the step before and then the step itself."""
    i, j = hessian
    size = n + k
    involves_previous = i < size
    is_all_previous = j < size
    is_constraint = j >= size + n
    is_transposed = is_constraint | (involves_previous & ~is_all_previous)
    # A constraint's row is that of the mapped variable whose multiplier is j.
    variable = np.where(is_constraint, j - size - n, j - size)
    row = np.where(is_transposed, variable, i % size)
    column = np.where(is_transposed, np.where(involves_previous, half + i, i - size), j % size)
    extra_row = np.where(row < k, n + row, row)
    return BandPositions(
        mapped=k,
        lag=is_all_previous.astype(np.int64),
        first=involves_previous.astype(np.int64),
        row=np.where(is_constraint, row, extra_row),
        column=column,
        sign=np.where(is_constraint, -1.0, 1.0),
        inverse_row=np.where(is_constraint, extra_row, row),
    )


@jit
def to_lanes(path: np.ndarray, lanes: np.ndarray) -> None:
    """Copy step t of the path to lane t + 1."""
    for i in range(path.shape[1]):
        for t in range(path.shape[0]):
            lanes[i, t + 1] = path[t, i]


@jit
def gather(out: np.ndarray, by_previous: int, by_state: int, path: np.ndarray) -> None:
    """Fill `path` with a gradient by the whole path, from each step's two, at these offsets in `out`."""
    steps, size = path.shape
    for i in range(size):
        for t in range(steps):
            path[t, i] = out[by_state + i, t] + (out[by_previous + i, t + 1] if t + 1 < steps else 0.0)


@jit
def sum_steps(out: np.ndarray, steps: int) -> np.ndarray:
    """The sum of each row, over the lanes that are steps."""
    totals = np.zeros(out.shape[0])
    for i in range(out.shape[0]):
        total = 0.0
        for t in range(steps):
            total += out[i, t]
        totals[i] = total
    return totals


@jit
def expand(
    kernel: ExpansionKernel,
    values: np.ndarray,
    columns: np.ndarray,
    path: np.ndarray,
    lanes: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` with each step's expansion around the path. `columns` is `Problem.columns`."""
    to_lanes(path, lanes)
    steps, stride = path.shape[0], columns.shape[1]
    _call_expansion(
        kernel.address,
        steps,
        stride,
        parameters=values,
        row=columns,
        previous=lanes,
        state=lanes[:, 1:],
        out=out,
    )
    for k in range(kernel.prior.shape[0]):
        variable, entry = int(kernel.prior[k, 0]), int(kernel.prior[k, 1])
        deviation, precision = path[0, variable] - kernel.prior[k, 2], kernel.prior[k, 3]
        out[kernel.cost, 0] += 0.5 * precision * deviation * deviation
        out[kernel.by_state + variable, 0] += precision * deviation
        out[kernel.hessian + entry, 0] += precision


@jit
def assemble(entries: np.ndarray, at: BandPositions, band: np.ndarray, damping: float) -> None:
    """Fill the band with the path's Hessian, from each step's entries, and damp its diagonal."""
    steps, n = band.shape[0], band.shape[1] - at.mapped
    flat = band.reshape(-1)
    for e in range(flat.size):
        flat[e] = 0.0
    for e in range(at.row.size):
        last = steps - 1 + at.lag[e]
        row, column, sign = at.row[e], at.column[e], at.sign[e]
        for t in range(at.first[e], steps):
            band[last - t, row, column] += sign * entries[e, t]
    if damping > 0:  # Marquardt's scaling, with some of each variable's mean curvature so that none is zero
        for i in range(n):
            row = hessian_row(i, n, at.mapped)
            typical = 1e-100
            for b in range(steps):
                typical += abs(band[b, row, i]) / steps
            for b in range(steps):
                band[b, row, i] += damping * (abs(band[b, row, i]) + 0.01 * typical)


@jit
def inverse_entries(at: BandPositions, inverse: np.ndarray, stride: int) -> np.ndarray:
    """From the band of H⁻¹, what pairs with each of the kernel's Hessian entries. Lanes are steps."""
    steps, entries = len(inverse), np.zeros((at.row.size, stride))
    for e in range(at.row.size):
        last = steps - 1 + at.lag[e]
        row, column = at.inverse_row[e], at.column[e]
        for t in range(at.first[e], steps):
            entries[e, t] = inverse[last - t, row, column]
    return entries


@jit
def partial_gradient(
    kernel: GradientKernel,
    values: np.ndarray,
    columns: np.ndarray,
    path: np.ndarray,
    entries: np.ndarray,
    by_path: np.ndarray,
) -> np.ndarray:
    """The partial derivatives of the path's cost plus log|H| / 2, given the `inverse_entries`.

    It returns those by the parameters, with a lane for each step, and fills `by_path` with those by the path.
    """
    steps, size = path.shape
    stride = columns.shape[1]
    lanes = np.zeros((size, stride))
    out = np.zeros((kernel.output_size, stride))
    to_lanes(path, lanes)
    _call_adjoint(
        kernel.address,
        steps,
        stride,
        parameters=values,
        row=columns,
        previous=lanes,
        state=lanes[:, 1:],
        inverse=entries,
        out=out,
    )
    gather(out, kernel.by_previous, kernel.by_state, by_path)
    return out[kernel.by_parameters : kernel.by_parameters + values.size]


@jit
def derivatives_along(
    address: int,
    output_size: int,
    values: np.ndarray,
    columns: np.ndarray,
    path: np.ndarray,
    direction: np.ndarray,
) -> np.ndarray:
    """The output of a kernel that takes a direction in which the path moves. That is shaped as the path."""
    steps, size = path.shape
    stride = columns.shape[1]
    lanes = np.zeros((size, stride))
    pair = np.zeros((2 * size, stride))
    out = np.zeros((output_size, stride))
    to_lanes(path, lanes)
    to_lanes(direction, pair)  # in each step's lane, that puts the direction at the step before
    for i in range(size):
        for t in range(steps):
            pair[size + i, t] = direction[t, i]
    _call_mixed(
        address,
        steps,
        stride,
        parameters=values,
        row=columns,
        previous=lanes,
        state=lanes[:, 1:],
        direction=pair,
        out=out,
    )
    return out
