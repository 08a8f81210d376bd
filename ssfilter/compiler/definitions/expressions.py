"""What the kernels' definitions share: a model's expressions in CasADi, and the usual inputs and sizes."""

import importlib
from typing import Any

import numpy as np

from ssfilter.compiler.description import SparseMatrix, per_lane, shared
from ssfilter.compiler.tape import View
from ssfilter.compiler.trace import Trace


class _LazyCasADi:
    """Stands for the module. Engines import the descriptions, and must not wait for CasADi to load."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(importlib.import_module("casadi"), name)


ca: Any = _LazyCasADi()


def parameter_count(trace: Trace) -> int:
    return len(trace.parameters.names)


def column_count(trace: Trace) -> int:
    return len(trace.columns)


def state_size(trace: Trace) -> int:
    return trace.size


PARAMETERS = shared("parameters", parameter_count, "every parameter's value, on its natural scale")
ROW = shared("row", column_count, "the step's row of the data")
ROW_PER_LANE = per_lane("row", column_count, "each step's row of the data")


def column(*parts: Any) -> Any:
    """The parts stacked. The result is a column even if there are none."""
    return ca.vertcat(ca.SX(0, 1), *parts)


def pick(vector: Any, positions: Any) -> Any:
    """These elements as a column, even of one element or none, where CasADi's indexing would give a row."""
    return column(*(vector[int(position)] for position in positions))


def split_column(vector: Any, **sizes: int) -> dict[str, Any]:
    """Consecutive pieces of a column, by name."""
    pieces = ca.vertsplit(vector, np.cumsum([0, *sizes.values()]).tolist())
    return dict(zip(sizes, pieces, strict=True))


def sparse(matrix: Any) -> SparseMatrix:
    transposed = ca.sparsify(matrix).T  # CasADi lists entries column by column
    columns, rows = transposed.sparsity().get_triplet()
    return SparseMatrix(column(*transposed.nonzeros()), rows, columns)


def decorrelate(lower: Any, matrix: Any) -> Any:
    """L⁻¹ matrix, given all the entries of a unit lower triangular L, row by row."""
    rows = ca.vertsplit(matrix)
    lower = ca.sparsify(ca.reshape(lower, len(rows), len(rows)).T)
    for i, j in zip(*ca.tril(lower, False).sparsity().get_triplet(), strict=True):
        rows[i] = rows[i] - lower[i, j] * rows[j]
    return ca.vertcat(*rows)


class ModelExpressions:
    """Symbols for the parameters, a row of data and two consecutive steps, and a view's outputs in them.

    `previous` and `state` have `size` elements each.
    """

    def __init__(self, trace: Trace, view: View, size: int) -> None:
        self.trace, self.view, self.size = trace, view, size
        self.parameters = ca.SX.sym("parameters", parameter_count(trace))
        self.row = ca.SX.sym("row", column_count(trace))
        self.previous = ca.SX.sym("previous", size)
        self.state = ca.SX.sym("state", size)

    def inputs(self, **others: Any) -> dict[str, Any]:
        """The inputs of a definition: the parameters, the row, and these."""
        return {"parameters": self.parameters, "row": self.row, **others}

    def outputs(self, *names: str, guard: bool = True, **replaced: Any) -> list[Any]:
        """These outputs of the view, each as a column.

        A keyword gives the expressions that stand for one kind of the tape's inputs, such as `noise`.
        `guard` is needed only for what will be differentiated; see `symbolic.to_casadi`.
        """
        from ssfilter.compiler.symbolic import to_casadi

        given = {"parameter": self.parameters, "column": self.row, "observed": self.row}
        given |= {"previous": self.previous, "state": self.state} | replaced
        roots = [self.view.outputs[name].reshape(-1) for name in names]
        values = to_casadi(self.view.tape, np.concatenate(roots), given, guard)
        return ca.vertsplit(values, np.cumsum([0, *map(len, roots)]).tolist())


class StepExpressions(ModelExpressions):
    """For kernels whose `previous` and `state` hold the state just as the model has it."""

    def __init__(self, trace: Trace, view: View) -> None:
        super().__init__(trace, view, trace.size)
