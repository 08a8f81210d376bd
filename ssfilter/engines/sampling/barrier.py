"""A barrier for threads that share one run. It spins, since they meet thousands of times a second."""

import os
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from ssfilter.engines.native import jit_without_allocation

_SPINS_BEFORE_YIELDING = 2000


@intrinsic
def _add(typing: Any, cell: Any, amount: Any) -> Any:
    """Add to the first element, atomically, and return what it was."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.atomic_rmw("add", pointer, args[1], "seq_cst")

    return types.int64(cell, types.int64), generate


@intrinsic
def _give_way(typing: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        name, kind = (
            "SwitchToThread" if os.name == "nt" else "sched_yield",
            ir.FunctionType(ir.IntType(32), []),
        )
        builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [])

    return types.void(), generate


@jit_without_allocation
def meet(arrivals: np.ndarray, threads: int) -> None:
    """Wait until all have come. `arrivals` begins as 0."""
    if threads > 1:
        everyone, spins = (_add(arrivals, 1) // threads + 1) * threads, 0
        while _add(arrivals, 0) < everyone:
            spins += 1
            if spins > _SPINS_BEFORE_YIELDING:
                _give_way()
