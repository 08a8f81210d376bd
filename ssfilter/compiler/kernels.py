"""Kernels ready to call: from memory, else from the disk cache, else compiled."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import llvmlite
import llvmlite.binding as llvm
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from ssfilter import progress
from ssfilter.compiler import cache
from ssfilter.compiler.trace import Trace
from ssfilter.compiler.views import view

if TYPE_CHECKING:
    from ssfilter.compiler.definitions import Definition

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 2, *[ctypes.c_void_p] * 6)
_loaded: dict[tuple[str, tuple[str, str]], Kernel] = {}
_by_trace: WeakKeyDictionary[Trace, dict[str, Kernel]] = WeakKeyDictionary()
# Such code compiles in a third of the time, and takes half as long again to run. Shorter code is quick to
# optimise; and longer code must be, since unoptimised it takes up to 64 bytes of stack for each line.
_UNOPTIMISED_LINES = range(800, 16_000)
#: By the class that defines them and the view that they read.
_KERNELS = {
    ("PathKernels", "base"): "expansion adjoint mixed mapped mapped_lanes guided_weight path_gradient score",
    ("GaussNewtonKernels", "gaussian"): "gauss_newton gauss_newton_adjoint gauss_newton_mixed",
    ("StepKernels", "base"): "derived",
    ("StepKernels", "draws"): "first_draw next_draw perturbed_first_draw perturbed_next_draw",
    ("StepKernels", "densities"): "grid_density grid_score",
    ("StepKernels", "moves"): "move_density",
    ("StepKernels", "moments"): "linearisation linearisation_adjoint",
    ("StepKernels", "unscented"): "sigma_states sigma_observations",
}


def stride_for(lanes: int) -> int:
    """Room for a last vector and a lane more, in an odd number of cache lines so that rows do not collide."""
    return 8 * ((lanes + 23) // 8 | 1)


class Kernel:
    """Machine code. Numba calls it by its `address`; `emit` describes its arguments."""

    def __init__(self, description: dict[str, Any], code: bytes, target: tuple[str, str]) -> None:
        self.outputs: int = description["outputs"]
        #: Roughly the nanoseconds that a lane takes. It is counted, not timed, so choices made by it repeat.
        self.cost: float = description["cost"]
        self.patterns = {name: np.array(at, dtype=np.int64) for name, at in description["patterns"].items()}
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(target))
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address("kernel")

    def __call__(self, lanes: int, *inputs: np.ndarray) -> np.ndarray:
        """From Python: a varying input is a matrix with a column for each lane; a uniform one, a vector."""
        stride = stride_for(lanes)
        padded = [np.hstack([x, np.zeros((len(x), stride - lanes))]) if x.ndim == 2 else x for x in inputs]
        arrays = [*(np.ascontiguousarray(x, dtype=float) for x in padded), np.empty((self.outputs, stride))]
        _SIGNATURE(self.address)(lanes, stride, *(array.ctypes.data for array in arrays))
        has_lanes = any(x.ndim == 2 for x in inputs)
        return arrays[-1][:, :lanes] if has_lanes else arrays[-1].reshape(-1)[: self.outputs]


@functools.cache
def _target(cpu: str | None) -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return (cpu, "") if cpu else (llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten())


def _machine(target: tuple[str, str], optimise: bool = True) -> Any:
    cpu, features = target
    return llvm.Target.from_default_triple().create_target_machine(
        cpu=cpu, features=features, opt=2 * optimise, jit=True
    )


@functools.cache
def _compiler_digest() -> str:
    """Changes whenever the compiler does, so that an old entry is never mistaken for a current one."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return hashlib.sha256(
        sources + f"{llvmlite.__version__} {llvm.get_process_triple()}".encode()
    ).hexdigest()


def _compile(
    define: Callable[[ModuleType], Definition], target: tuple[str, str]
) -> tuple[dict[str, Any], bytes]:
    from ssfilter.compiler import definitions, emit  # CasADi loads only when something must be compiled

    definition = define(definitions)
    code, cost = emit.emit(definition, width=8 if "+avx512f" in target[1] else 4)
    module = llvm.parse_assembly(code)
    module.triple = llvm.get_process_triple()
    module.verify()
    description = {"outputs": definition.output.numel(), "patterns": definition.patterns, "cost": cost}
    optimise = definition.is_hot or code.count("\n") not in _UNOPTIMISED_LINES
    return description, _machine(target, optimise).emit_object(module)


def load(identity: str, define: Callable[[ModuleType], Definition]) -> Kernel:
    """The kernel with this identity. If it is new, `define` builds it from the module of definitions."""
    target = _target(os.environ.get("SSFILTER_CPU"))
    if known := _loaded.get((identity, target)):
        return known
    key = hashlib.sha256(repr((identity, target, _compiler_digest())).encode()).hexdigest()
    with global_compiler_lock:  # LLVM is Numba's too, and time under its lock is reported as compiling
        if (identity, target) not in _loaded:
            entry = cache.read(key)
            if entry is None:
                with progress.task("Compiling the model (kept for next time)"):
                    entry = _compile(define, target)
                cache.write(key, *entry)
            _loaded[identity, target] = Kernel(*entry, target)
        return _loaded[identity, target]


def model_kernel(trace: Trace, name: str) -> Kernel:
    """One of the kernels that `definitions` describes."""
    own = _by_trace.setdefault(trace, {})  # a panel asks once for each group
    if name not in own:
        own[name] = _model_kernel(trace, name)
    return own[name]


@functools.lru_cache(maxsize=1)
def _definer(kind: type, trace: Trace, source: str) -> Any:
    """Kernels that are compiled in turn share their expressions."""
    return kind(trace, view(trace, source))


def _model_kernel(trace: Trace, name: str) -> Kernel:
    kind, source = next((kind, source) for (kind, source), names in _KERNELS.items() if name in names.split())
    layout = trace.layout
    shape = len(trace.parameters.names), len(trace.columns), layout.order.tolist(), layout.mapped
    facts = shape, layout.latents, layout.logs, trace.noises, trace.across is None
    return load(
        f"{name} {facts} {view(trace, source).digest}",
        lambda module: getattr(_definer(getattr(module, kind), trace, source), name)(),
    )


def common_kernel(name: str) -> Kernel:
    """A kernel that is the same for every model."""
    return load(name, lambda module: getattr(module, name)())
