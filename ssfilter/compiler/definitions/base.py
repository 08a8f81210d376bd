"""What the definitions of a model's kernels share."""

from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from ssfilter.compiler.symbolic import to_casadi
from ssfilter.compiler.tape import View
from ssfilter.compiler.trace import Trace

Patterns = dict[str, list[int]]


@dataclass(frozen=True)
class Definition:
    inputs: list[Any]
    #: For each input, `v` if it varies by lane and `u` if it is uniform.
    layout: str
    output: Any
    #: Where the stored entries of sparse outputs belong.
    patterns: Patterns = field(default_factory=dict)
    #: Whether it runs many times for each likelihood. If not, optimising it may take longer than it saves.
    is_hot: bool = True


def column(*parts: Any) -> Any:
    return ca.vertcat(ca.SX(0, 1), *parts)


def pick(vector: Any, positions: Any) -> Any:
    """A column, however few the positions and the elements."""
    return column(*(vector[int(position)] for position in positions))


def entries(name: str, matrix: Any) -> tuple[Any, Patterns]:
    """A sparse matrix's entries, row by row, and their pattern."""
    transposed = ca.sparsify(matrix).T
    columns, rows = transposed.sparsity().get_triplet()
    return column(*transposed.nonzeros()), {f"{name}_rows": rows, f"{name}_columns": columns}


def decorrelate(lower: Any, matrix: Any) -> Any:
    """L⁻¹ matrix, given the entries of a unit lower triangular L, row by row."""
    rows = ca.vertsplit(matrix)
    lower = ca.sparsify(ca.reshape(lower, len(rows), len(rows)).T)
    for i, j in zip(*ca.tril(lower, False).sparsity().get_triplet(), strict=True):
        rows[i] = rows[i] - lower[i, j] * rows[j]
    return ca.vertcat(*rows)


class ModelKernels:
    """A subclass has one method for each kernel."""

    def __init__(self, trace: Trace, view: View, size: int) -> None:
        self.trace, self.view, self.size = trace, view, size
        self.parameters = ca.SX.sym("parameters", len(trace.parameters.names))
        self.row = ca.SX.sym("row", len(trace.columns))
        self.previous, self.state = ca.SX.sym("previous", size), ca.SX.sym("state", size)

    def _outputs(self, *names: str, guard: bool = True, **replaced: Any) -> list[Any]:
        given = {"parameter": self.parameters, "column": self.row, "observed": self.row}
        given |= {"previous": self.previous, "state": self.state} | replaced
        roots = [self.view.outputs[name].reshape(-1) for name in names]
        values = to_casadi(self.view.tape, np.concatenate(roots), given, guard)
        return ca.vertsplit(values, np.cumsum([0, *map(len, roots)]).tolist())

    def _define(self, layout: str, output: Any, extra: Any = None, **patterns: list[int]) -> Definition:
        extra = column() if extra is None else extra
        return Definition(
            [self.parameters, self.row, self.previous, self.state, extra], layout, output, patterns
        )
