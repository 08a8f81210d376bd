"""Linear algebra on small traced matrices. Each function is written out, and skips the entries that are 0.

Where NumPy would branch on a value, these multiply by a flag of 0 or 1. That is exact, and its derivatives
need no guards.
"""

import math
from typing import Any

import numpy as np

from ssfilter.errors import InputError
from ssfilter.model.faults import Line
from ssfilter.model.matrix import decompose
from ssfilter.model.traced import FUNCTIONS, Traced, apply, as_array, fault_where

#: The most rows. The formulas grow with the cube of that.
LARGEST_MATRIX = 60
# The exponential halves its matrix, at most so many times, until Taylor's series is exact to rounding.
_MOST_HALVINGS, _SMALL_NORM = 20, 0.25


def is_zero(entry: Any) -> bool:
    """Whether it is the constant 0."""
    return type(entry) is not Traced and entry == 0


def _square(matrix: Any, function: str) -> Any:
    array = as_array(matrix)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size:
        raise InputError(f"{function} needs a square matrix, and got shape {array.shape}")
    if len(array) > LARGEST_MATRIX:
        raise InputError(f"{function} takes up to {LARGEST_MATRIX} rows in a model, and got {len(array)}")
    return array


def _eliminate(rows: list[list[Any]]) -> Any:
    """Gaussian elimination with partial pivoting, in place. Returns the sign of the rows' permutation."""
    sign: Any = 1.0
    for k, top in enumerate(rows):
        below = [row for row in rows[k + 1 :] if not is_zero(row[k])]
        for row in below:
            swaps = 1.0 if is_zero(top[k]) else apply("seam", abs(top[k]), abs(row[k]))
            stays, sign = 1 - swaps, sign * (1 - 2 * swaps)
            for j in range(k, len(top)):
                top[j], row[j] = stays * top[j] + swaps * row[j], stays * row[j] + swaps * top[j]
        # A pivot of 0 has only zeros below it.
        inverse = apply("divide", 1.0, top[k] + apply("equal", top[k], 0.0))
        for row in below:
            share = row[k] * inverse
            row[k + 1 :] = [own - share * x for own, x in zip(row[k + 1 :], top[k + 1 :], strict=True)]
    return sign


def solve(a: Any, b: Any, *, cause: str = "a matrix is singular", line: Line | None = None) -> Any:
    """As `np.linalg.solve`."""
    matrix, right = _square(a, "solve"), as_array(b)
    size = len(matrix)
    if right.ndim not in (1, 2) or len(right) != size:
        raise InputError(f"solve has a matrix of {size} rows, and a right side of shape {right.shape}")
    rows = np.column_stack([matrix, right]).tolist()
    _eliminate(rows)
    reduced = as_array(rows)
    solution = reduced[:, size:]
    for k in reversed(range(size)):
        known = sum(reduced[k, j] * solution[j] for j in range(k + 1, size))
        inverse = apply("divide", fault_where(reduced[k, k] == 0, cause, 1.0, line), reduced[k, k])
        solution[k] = (solution[k] - known) * inverse
    return solution.reshape(right.shape)


def inv(a: Any) -> Any:
    """As `np.linalg.inv`."""
    return solve(a, np.eye(len(_square(a, "inv"))))


def det(a: Any) -> Any:
    """As `np.linalg.det`."""
    rows = _square(a, "det").tolist()
    return _eliminate(rows) * math.prod(row[k] for k, row in enumerate(rows))


def cholesky(a: Any, *, upper: bool = False) -> Any:
    """As `np.linalg.cholesky`, except that the matrix may be singular."""
    matrix = _square(a, "cholesky")
    lower, variances = decompose(matrix.T if upper else matrix, singular=True)
    root = lower * np.sqrt(fault_where(variances < 0, "a matrix is not positive definite", variances))
    return root.T if upper else root


def norm(x: Any, ord: Any = None, axis: Any = None) -> Any:
    """As `np.linalg.norm`, for the root of a sum of squares."""
    array = as_array(x)
    if ord is not None and not (ord == 2 and (array.ndim == 1 or axis is not None)):
        raise InputError("a model can use only the Euclidean norm")
    return np.sqrt(np.sum(array * array, axis=axis))


def _finite_series(matrix: Any) -> Any:
    """The exponential, if the matrix's zeros make a power of it vanish, as for a constant velocity."""
    is_nonzero = np.array([not is_zero(entry) for entry in matrix.flat]).reshape(matrix.shape)
    if np.linalg.matrix_power(is_nonzero, len(matrix)).any():
        return None
    total = term = np.eye(len(matrix))
    for power in range(1, len(matrix)):
        term = term @ matrix / power
        total = total + term
    return as_array(total)


def _taylor_series(matrix: Any) -> Any:
    """To the 12th power, in five products (Paterson and Stockmeyer 1973)."""
    square = matrix @ matrix
    powers, fourth = [np.eye(len(matrix)), matrix, square, square @ matrix], square @ square
    low, middle, high = (
        sum(power / math.factorial(first + k) for k, power in enumerate(powers)) for first in (0, 4, 8)
    )
    return low + fourth @ (middle + fourth @ (high + fourth / math.factorial(12)))


def expm(matrix: Any) -> Any:
    """Compute the matrix exponential, in a model's method or on plain numbers.

    Over a time t, the solution of dx/dt = A x moves from x to `expm(A * t) @ x`.

    Parameters
    ----------
    matrix : matrix
        It must be square. In a model, the sum of its absolute values can be up to 260,000.

    Returns
    -------
    matrix
        I + A + A²/2 + ..., by scaling and squaring.

    Examples
    --------
    >>> import ssfilter as sf
    >>> sf.expm([[0.0, 2.0], [0.0, 0.0]]).tolist()
    [[1.0, 2.0], [0.0, 1.0]]
    """
    array = _square(matrix, "expm")
    if not any(type(entry) is Traced for entry in array.flat):
        from scipy import linalg

        return linalg.expm(np.array(array.tolist()))
    if all(is_zero(array[at]) for at in np.ndindex(array.shape) if at[0] != at[1]):
        return np.diag(np.exp(np.diag(array)))
    if (exact := _finite_series(array)) is not None:
        return exact
    size, largest = sum(abs(array).ravel().tolist()), _SMALL_NORM * 2**_MOST_HALVINGS
    is_halved = [apply("seam", _SMALL_NORM * 2**k, size) for k in range(_MOST_HALVINGS)]
    cause = f"the absolute values in the matrix of expm sum to over {largest:,.0f}"
    scale = fault_where(apply("seam", largest, size), cause, math.prod(1 - 0.5 * x for x in is_halved))
    result = _taylor_series(array * scale)
    for flag in is_halved:
        result = result @ (flag * result + (1 - flag) * np.eye(len(array)))
    return result


FUNCTIONS.update({getattr(np.linalg, own.__name__): own for own in (solve, inv, det, cholesky, norm)})
