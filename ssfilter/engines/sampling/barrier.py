"""A barrier for threads that share one run. They spin, since they reach it thousands of times a second."""

import os
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from ssfilter.engines.native import array_structures, jit_without_allocation

#: A barrier is an array whose first element counts all arrivals so far. A thread may set the element
#: CANCELLED before it arrives, and all the others then see that at the same pass.
CANCELLED = 1
_SPINS_BEFORE_YIELDING = 2000


def new_barrier() -> np.ndarray:
    return np.zeros(16, np.int64)  # long, so that it shares its cache line with little else


@intrinsic
def _atomic_add(typing: Any, array: Any, amount: Any) -> Any:
    """Add to the first element, and return what it was."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (structure,) = array_structures(context, builder, signature.args[:1], args[:1])
        return builder.atomic_rmw("add", structure.data, args[1], "seq_cst")

    return types.int64(array, types.int64), generate


@intrinsic
def _yield_processor(typing: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        name = "SwitchToThread" if os.name == "nt" else "sched_yield"
        kind = ir.FunctionType(ir.IntType(32), [])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [])

    return types.void(), generate


@jit_without_allocation
def wait_for_all(barrier: np.ndarray, threads: int) -> None:
    """Return when all the threads have arrived."""
    if threads > 1:
        passes = _atomic_add(barrier, 1) // threads + 1
        spins = 0
        while _atomic_add(barrier, 0) < passes * threads:
            spins += 1
            if spins > _SPINS_BEFORE_YIELDING:
                _yield_processor()
