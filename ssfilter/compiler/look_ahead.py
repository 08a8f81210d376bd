"""The columns that stand for what a `MarkovField`'s later steps add to its precision.

They depend on the parameters θ. No engine needs more than first derivatives by those, so the model reads
M + Σ (θ - θ₀) ∂M/∂θ, in which M, its derivatives and θ₀ are all columns. They are filled with θ₀ = θ.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from ssfilter.compiler.tape import Tape, View
from ssfilter.model import calculus
from ssfilter.model.traced import Traced, as_array


class ComputedColumn:
    """The key of a column that no data hold. It is NaN in `Problem.rows`, and `rows_at` fills it."""


class LookAhead(NamedTuple):
    """One field's columns, and the expressions from which they are computed."""

    #: Its outputs are "steps_left", "precision" and "link". The last two have a first axis for the matrix
    #: itself and then its derivative by each of the `parameters`.
    view: View
    #: The positions of the parameters that the field reads.
    parameters: list[int]
    #: The consecutive columns: θ₀; and then the lower triangle of M, and that of each of its derivatives.
    columns: slice


class LookAheads:
    """Adds each distinct field's columns to those of a model that is being traced."""

    def __init__(self, parameters: Any, columns: dict[Hashable, int]) -> None:
        self._parameters, self._columns = parameters, columns
        self._tape = Tape()
        self._matrices: dict[bytes, Any] = {}
        self.fields: list[LookAhead] = []

    def _new_columns(self, count: int) -> Any:
        positions = [self._columns.setdefault(ComputedColumn(), len(self._columns)) for _ in range(count)]
        return as_array([Traced("input", ("column", position)) for position in positions])

    def matrix(self, precision: Any, link: Any, steps_left: Any) -> Any:
        """M, as expressions in the columns. The first step and the later ones share them."""
        roots = self._tape.record(np.hstack([precision.ravel(), link.ravel(), steps_left]))
        if roots.tobytes() not in self._matrices:
            self._matrices[roots.tobytes()] = self._new_field(precision, link, steps_left, roots)
        return self._matrices[roots.tobytes()]

    def _new_field(self, precision: Any, link: Any, steps_left: Any, roots: np.ndarray) -> Any:
        positions = sorted(self._tape.inputs_read(roots.flat, "parameter"))
        parameters = self._parameters[positions]

        def with_derivatives(matrix: Any) -> Any:
            slopes = [calculus.derivative(matrix.ravel(), by).reshape(matrix.shape) for by in parameters]
            return as_array([matrix, *slopes])

        first, lower = len(self._columns), np.tril_indices(len(precision))
        changes = parameters - self._new_columns(len(positions))
        triangle = self._new_columns(lower[0].size)
        for change in changes:
            triangle = triangle + change * self._new_columns(lower[0].size)
        matrices = {"precision": with_derivatives(precision), "link": with_derivatives(link)}
        view = View.of(matrices | {"steps_left": [steps_left]})
        self.fields.append(LookAhead(view, positions, slice(first, len(self._columns))))
        matrix = as_array(np.zeros(precision.shape))
        matrix[lower] = matrix[lower[::-1]] = triangle
        return matrix
