"""Kernels that are ready to call: taken from memory, or else from the disk cache, or else compiled."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import hashlib
import importlib.metadata
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import llvmlite
import llvmlite.binding as llvm
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from ssfilter import progress, tolerances
from ssfilter.compiler import cache
from ssfilter.compiler.description import KernelDescription, KernelMismatch, SparseMatrix, WrittenCode
from ssfilter.compiler.trace import SECOND_ROW, Trace
from ssfilter.compiler.views import ViewName, view
from ssfilter.model.traced import STEPPED


class _Processor(NamedTuple):
    name: str
    features: str


_loaded: dict[tuple[str, _Processor], Kernel] = {}
_by_trace: WeakKeyDictionary[Trace, dict[KernelDescription, Kernel]] = WeakKeyDictionary()


def stride_for(lanes: int) -> int:
    """The length of a row in an array that holds this many lanes.

    It has space for a whole last vector and one lane more. It is an odd number of cache lines, so that
    consecutive rows do not compete for the same places in the processor's cache.
    """
    return 8 * ((lanes + 23) // 8 | 1)


class SparsePattern(NamedTuple):
    """The row and the column of each entry of a sparse output. Entries are listed row by row."""

    rows: np.ndarray
    columns: np.ndarray


class BoundKernel(NamedTuple):
    """What an engine needs to call a kernel from Numba, and to find the outputs that it asked for."""

    address: int
    #: The number of rows that the array for the outputs must have.
    output_size: int
    #: By name, the rows of that array that hold each output.
    slices: dict[str, slice]
    patterns: dict[str, SparsePattern]

    @property
    def offsets(self) -> dict[str, int]:
        """By name, the first row of each output. As keywords, they fill a named tuple for Numba."""
        return {name: rows.start for name, rows in self.slices.items()}


class Kernel:
    """A kernel's machine code for one model. Python calls it by keywords; Numba needs it bound."""

    def __init__(
        self, description: KernelDescription, header: dict[str, Any], code: bytes, processor: _Processor
    ) -> None:
        self.description = description
        #: Roughly the nanoseconds that a lane takes. It is counted, not timed, so choices made by it repeat.
        self.cost: float = header["cost"]
        self.input_sizes: dict[str, int] = header["inputs"]
        self.patterns = {
            name: SparsePattern(np.array(rows, dtype=np.int64), np.array(columns, dtype=np.int64))
            for name, (rows, columns) in header["patterns"].items()
        }
        self._slices: dict[str, slice] = {}
        self._output_size = 0
        for name, size in header["outputs"].items():
            self._slices[name] = slice(self._output_size, self._output_size + size)
            self._output_size += size
        # The machine code lives as long as this object does.
        self._linker = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine(processor))
        self._linker.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._linker.finalize_object()
        self._address: int = self._linker.get_function_address("kernel")

    def _check_inputs(self, sizes: Mapping[str, int]) -> None:
        if sizes == self.input_sizes:
            return
        self.description.check_names("the engine passes", list(sizes), self.description.inputs)
        name = next(name for name, size in sizes.items() if size != self.input_sizes[name])
        raise KernelMismatch(
            f"Kernel {self.description.name}: {name!r} has {self.input_sizes[name]} number(s), "
            f"and the engine passes {sizes[name]}."
        )

    def bind(self, passes: Mapping[str, int], reads: Sequence[str]) -> BoundKernel:
        """Check what an engine means to do with the kernel, and give it the address and the offsets.

        `passes` has the name of every input, and how many numbers the engine's array holds for each lane.
        `reads` names the outputs that it uses. Raises `KernelMismatch` if either does not fit.
        """
        self._check_inputs(passes)
        try:
            slices = {name: self._slices[name] for name in reads}
        except KeyError as unknown:
            raise KernelMismatch(
                f"Kernel {self.description.name}: the engine reads {unknown}, "
                f"but the outputs are {list(self._slices)}."
            ) from None
        return BoundKernel(self._address, self._output_size, slices, self.patterns)

    def __call__(self, **inputs: np.ndarray) -> dict[str, np.ndarray]:
        """Each output, by name. A shared input is a vector, and a per-lane one has a column for each lane."""
        described = self.description.inputs
        self._check_inputs({name: len(array) for name, array in inputs.items()})
        per_lane = [inputs[one.name] for one in described if one.is_per_lane]
        lanes = per_lane[0].shape[-1] if per_lane else 1
        stride = stride_for(lanes) if per_lane else 1
        arrays = []
        for one in described:
            array = np.asarray(inputs[one.name], dtype=float)
            shape = (len(array), lanes) if one.is_per_lane else (len(array),)
            if array.shape != shape:
                raise KernelMismatch(
                    f"Kernel {self.description.name}: {one.name!r} must have the shape {shape}, "
                    f"and has {array.shape}."
                )
            if one.is_per_lane:
                array = np.hstack([array, np.zeros((len(array), stride - lanes))])
            arrays.append(np.ascontiguousarray(array))
        out = np.empty((self._output_size, stride))
        pointers = [ctypes.c_void_p] * (len(arrays) + 1)
        function = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, *pointers)(self._address)
        function(lanes, stride, *(array.ctypes.data for array in arrays), out.ctypes.data)
        used = out[:, :lanes] if per_lane else out[:, 0]
        return {name: used[rows] for name, rows in self._slices.items()}


@functools.cache
def _processor(name: str | None) -> _Processor:
    """The one of this name without any extension, or else the one that is running."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if name:
        return _Processor(name, "")
    try:
        return _Processor(llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten())
    except RuntimeError:  # on some systems LLVM cannot ask the processor
        return _Processor("generic", "")


def _target_machine(processor: _Processor, optimise: bool = True) -> Any:
    return llvm.Target.from_default_triple().create_target_machine(
        cpu=processor.name, features=processor.features, opt=2 if optimise else 0, jit=True
    )


@functools.cache
def _compiler_digest(defining_file: str) -> str:
    """A hash of all that turns a model's expressions into machine code, for the kernels of one file."""
    files = {*Path(__file__).parent.rglob("*.py"), Path(defining_file), Path(tolerances.__file__)}
    sources = b"".join(path.read_bytes() for path in sorted(files) if path.is_file())
    casadi_version = None
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        casadi_version = importlib.metadata.version("casadi")
    others = llvmlite.__version__, casadi_version, llvm.get_process_triple(), STEPPED
    return hashlib.sha256(sources + repr(others).encode()).hexdigest()


def _identity(description: KernelDescription, trace: Trace | None) -> str:
    """The kernel's name, and all that its definition may read of the model."""
    name = f"{description.name} {description.define.__module__}"
    if trace is None:
        return name
    layout = trace.layout
    sizes = len(trace.parameters.names), len(trace.columns), trace.noises
    variables = layout.order.tolist(), layout.mapped, layout.latents, layout.logs
    special_columns = trace.across is None, trace.columns.get(SECOND_ROW)
    return f"{name} {sizes} {variables} {special_columns} {view(trace, description.view).digest}"


@functools.lru_cache(maxsize=1)
def _model_expressions(kind: type, trace: Trace, view_name: ViewName) -> Any:
    """The last is kept, because kernels that are compiled in turn share costly expressions."""
    return kind(trace, view(trace, view_name))


def _object_code(code: str, processor: _Processor, should_optimise: bool) -> bytes:
    module = llvm.parse_assembly(code)
    module.triple = llvm.get_process_triple()
    module.verify()
    return _target_machine(processor, should_optimise).emit_object(module)


def _compile(
    description: KernelDescription, trace: Trace | None, processor: _Processor
) -> tuple[dict[str, Any], bytes]:
    """The header from which `Kernel` learns its sizes and patterns, and the object code."""
    if description.expressions is None:
        definition = description.define()
    else:
        definition = description.define(_model_expressions(description.expressions, trace, description.view))
    if isinstance(definition, WrittenCode):
        header = {"inputs": {}, "outputs": {}, "patterns": {}, "cost": 0.0}
        return header, _object_code(definition.code, processor, should_optimise=True)
    from ssfilter.compiler.emit import emit  # CasADi loads only when something must be compiled

    description.check(definition, trace)
    code, cost, should_optimise = emit(
        description, definition, width=8 if "+avx512f" in processor.features else 4
    )
    header = {
        "inputs": {one.name: definition.inputs[one.name].numel() for one in description.inputs},
        "outputs": {one.name: definition.output_column(one.name).numel() for one in description.outputs},
        "patterns": {
            name: (output.rows, output.columns)
            for name, output in definition.outputs.items()
            if isinstance(output, SparseMatrix)
        },
        "cost": cost,
    }
    return header, _object_code(code, processor, should_optimise)


def _load(description: KernelDescription, trace: Trace | None) -> Kernel:
    identity, processor = _identity(description, trace), _processor(os.environ.get("SSFILTER_CPU"))
    if kernel := _loaded.get((identity, processor)):
        return kernel
    compiler = _compiler_digest(description.define.__code__.co_filename)
    key = hashlib.sha256(repr((identity, processor, compiler)).encode()).hexdigest()
    with global_compiler_lock:  # LLVM is Numba's too, and time under its lock is reported as compiling
        if (identity, processor) not in _loaded:
            entry = cache.read(key)
            if entry is None:
                with progress.task("Compiling the model (kept for next time)"):
                    entry = _compile(description, trace, processor)
                cache.write(key, *entry)
            _loaded[identity, processor] = Kernel(description, *entry, processor)
        return _loaded[identity, processor]


def model_kernel(trace: Trace, description: KernelDescription) -> Kernel:
    """The described kernel for this model. Raises `EngineError` if the model cannot supply its view."""
    kernels = _by_trace.setdefault(trace, {})  # a panel asks once for each group
    if description not in kernels:
        kernels[description] = _load(description, trace)
    return kernels[description]


def common_kernel(description: KernelDescription) -> Kernel:
    """A kernel that is the same for every model."""
    return _load(description, None)
