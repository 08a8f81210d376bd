"""The description of a kernel: its named inputs and outputs, and the function that defines it.

A *kernel* is a small compiled function that holds a model's arithmetic. One call does the same work for many
*lanes*, which may be particles, steps in time or sigma points. An input is either *shared*, a vector that all
lanes read, or *per lane*, a matrix with a row for each number and a column for each lane. The outputs are
stacked, in the described order, in one such matrix. A kernel with no per-lane input gives a plain vector.

Both sides are checked against the description, and neither in a loop:

- the definition, when it is compiled (`KernelDescription.check`);
- the engine, when it binds the kernel (`kernels.Kernel.bind`), and again when Numba compiles its call
  (`engines.kernel_calls`).

To add a kernel, write one function under `describe_kernel`. Those in `definitions/` are examples.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ssfilter.compiler.trace import Trace
from ssfilter.compiler.views import ViewName

#: How many numbers an input or an output has in each lane: a constant, a function of the model, or `SPARSE`.
Size = int | Callable[[Trace], int] | None
#: The size of something that depends on which entries of a matrix are not zero. The definition decides it.
SPARSE = None


class KernelMismatch(TypeError):
    """A definition or an engine disagrees with a kernel's description. It is a bug, and no user's fault."""


class Input(NamedTuple):
    name: str
    size: Size
    #: What it holds, in words.
    holds: str
    is_per_lane: bool


def shared(name: str, size: Size, holds: str) -> Input:
    """An input that is the same for all lanes."""
    return Input(name, size, holds, is_per_lane=False)


def per_lane(name: str, size: Size, holds: str) -> Input:
    """An input with a value for each lane."""
    return Input(name, size, holds, is_per_lane=True)


class Output(NamedTuple):
    """If its size is `SPARSE`, it is the entries of a matrix, and the kernel knows their pattern."""

    name: str
    size: Size
    #: What it holds, in words.
    holds: str


class SparseMatrix(NamedTuple):
    """A matrix as a CasADi column of the entries that may differ from zero, listed row by row."""

    entries: Any
    rows: list[int]
    columns: list[int]


class Definition(NamedTuple):
    """What a kernel computes: by name, a column of CasADi symbols for each input, and each output."""

    inputs: Mapping[str, Any]
    #: Each is a column of expressions in those symbols, or a `SparseMatrix`.
    outputs: Mapping[str, Any]

    def output_column(self, name: str) -> Any:
        output = self.outputs[name]
        return output.entries if isinstance(output, SparseMatrix) else output


class WrittenCode(NamedTuple):
    """In place of a `Definition`: a kernel in LLVM's own language. Nothing checks its sizes."""

    code: str


@dataclass(frozen=True, eq=False)
class KernelDescription:
    """All that is known of a kernel before there is a model. `describe_kernel` explains the fields."""

    name: str
    define: Callable[..., Any]
    inputs: tuple[Input, ...]
    outputs: tuple[Output, ...]
    expressions: type | None
    view: ViewName
    is_hot: bool

    def check_names(self, who: str, given: Sequence[str], described: Sequence[Input | Output]) -> None:
        """Raise unless the names are just the described ones. `who` is a phrase such as "the call passes"."""
        faults = [f"{name!r} is not described" for name in given if all(name != x.name for x in described)]
        faults += [f"{x.name!r} is missing ({x.holds})" for x in described if x.name not in given]
        if faults:
            raise KernelMismatch(f"Kernel {self.name}: {who} {list(given)}, but {', and '.join(faults)}.")

    def check(self, definition: Definition, trace: Trace | None) -> None:
        """Raise unless the definition has just the described inputs and outputs, at their sizes."""
        self.check_names("its definition takes", list(definition.inputs), self.inputs)
        self.check_names("its definition gives", list(definition.outputs), self.outputs)
        for taken in self.inputs:
            self._check_size(taken, definition.inputs[taken.name].numel(), trace)
        for output in self.outputs:
            if isinstance(definition.outputs[output.name], SparseMatrix) != (output.size is SPARSE):
                raise KernelMismatch(
                    f"Kernel {self.name}: {output.name!r} must be sparse in both its description and its "
                    "definition, or in neither."
                )
            self._check_size(output, definition.output_column(output.name).numel(), trace)

    def _check_size(self, described: Input | Output, defined: int, trace: Trace | None) -> None:
        size = described.size
        if callable(size):
            assert trace is not None, "only a model's kernel can have a size that depends on the model"
            size = size(trace)
        if size is not SPARSE and size != defined:
            raise KernelMismatch(
                f"Kernel {self.name}: {described.name!r} is described with {size} number(s), "
                f"and defined with {defined}."
            )


def describe_kernel(
    *,
    inputs: Sequence[Input],
    outputs: Sequence[Output],
    expressions: type | None = None,
    view: ViewName = "base",
    is_hot: bool = True,
) -> Callable[[Callable[..., Any]], KernelDescription]:
    """A decorator that turns a function that returns a `Definition` into a description of the same name.

    Parameters
    ----------
    inputs, outputs : sequence
        What the kernel takes and gives.
    expressions : type, optional
        A subclass of `definitions.expressions.ModelExpressions`, an instance of which the function takes.
        Without it the kernel is the same for every model, and the function takes nothing.
    view : str, default "base"
        The set of the model's expressions that the function reads; see `views`.
    is_hot : bool, default True
        Whether it runs many times for each likelihood. If not, optimising it may cost more than it saves.
    """

    def describe(define: Callable[..., Any]) -> KernelDescription:
        return KernelDescription(
            define.__name__, define, tuple(inputs), tuple(outputs), expressions, view, is_hot
        )

    return describe
