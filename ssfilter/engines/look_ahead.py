"""Filling the columns that `compiler.look_ahead` describes, by a backward Riccati recursion.

Let P be a field's `precision`, and let its `link` have the blocks A, B' (above) and B, C (below). If r later
steps add M[r] to a step's precision, then M[0] = 0, and with S = P + C + M[r],

    M[r + 1] = A - B' S⁻¹ B.
"""

import numpy as np

from ssfilter.compiler.look_ahead import LookAhead
from ssfilter.engines.native import jit
from ssfilter.limits import check_numbers


@jit
def _solve(matrix: np.ndarray, right: np.ndarray) -> None:
    """Replace `right` by matrix⁻¹ right, by elimination. It is NaN unless the matrix is positive definite."""
    n = matrix.shape[0]
    for j in range(n):
        scale = 1 / matrix[j, j] if matrix[j, j] > 0 else np.nan
        for k in range(n):
            matrix[j, k] *= scale
            right[j, k] *= scale
        for i in range(n):
            factor = matrix[i, j] if i != j else 0.0
            for k in range(n):
                matrix[i, k] -= factor * matrix[j, k]
                right[i, k] -= factor * right[j, k]


@jit
def _recursion(precision: np.ndarray, link: np.ndarray, added: np.ndarray) -> None:
    """Fill `added` with M, by r. As in the other two arrays, each matrix is followed by its derivatives."""
    terms, n = precision.shape[0], precision.shape[1]
    total, gain, inner = np.zeros((n, n)), np.zeros((n, n)), np.zeros((n, n))
    for r in range(added.shape[0] - 1):
        for i in range(n):
            for j in range(n):
                total[i, j] = precision[0, i, j] + link[0, n + i, n + j] + added[r, 0, i, j]
                gain[i, j] = link[0, n + i, j]
        _solve(total, gain)
        # With K = S⁻¹ B, M = A - B' K - K' (B - S K). Being stationary in K, that gives derivatives too.
        for term in range(terms):
            for i in range(n):
                for j in range(n):
                    entry = link[term, n + i, j]
                    for k in range(n):
                        own = precision[term, i, k] + link[term, n + i, n + k] + added[r, term, i, k]
                        entry -= own * gain[k, j]
                    inner[i, j] = entry
            for i in range(n):
                for j in range(i + 1):
                    entry = link[term, i, j]
                    for k in range(n):
                        entry -= link[term, n + k, i] * gain[k, j] + gain[k, i] * inner[k, j]
                    added[r + 1, term, i, j] = added[r + 1, term, j, i] = entry


def _matrices(field: LookAhead, name: str, values: np.ndarray) -> np.ndarray:
    """One output of the field's view. Most of its entries are the same few expressions."""
    distinct, places = np.unique(field.view.outputs[name], return_inverse=True)
    entries = field.view.tape.evaluate(distinct, {"parameter": values}, 1)
    return entries[places].reshape(field.view.outputs[name].shape)


def look_ahead_columns(field: LookAhead, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The field's columns for these rows of data, at these parameter values."""
    steps_left = field.view.evaluate("steps_left", {"column": rows.T}, len(rows))[0]
    steps_left = np.nan_to_num(steps_left).clip(0)
    precision, link = _matrices(field, "precision", values), _matrices(field, "link", values)
    length = int(steps_left.max()) + 1
    check_numbers(length, precision.size, f"a MarkovField of {precision.shape[1]} element(s)")
    added = np.zeros((length, *precision.shape))
    _recursion(precision, link, added)
    triangles = added[steps_left.astype(int)][(..., *np.tril_indices(precision.shape[1]))]
    return np.hstack([np.tile(values[field.parameters], (len(rows), 1)), triangles.reshape(len(rows), -1)])
