"""How Ctrl-C reaches compiled loops, and the threads that it is not sent to."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from ssfilter.engines.native import jit_without_allocation

Item = TypeVar("Item")
Result = TypeVar("Result")

#: A run's signals: it writes how many steps it has done, and stops when it reads a request to.
DONE, STOP = 0, 1
# Looking takes Python's lock, which another thread may hold, so it is done after this many operations.
_BETWEEN_LOOKS = 2e7
_worker = threading.local()


@intrinsic
def _run_signal_handlers(typing: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        python, kind = context.get_python_api(builder), ir.FunctionType(ir.IntType(32), [])
        lock = python.gil_ensure()
        status = builder.call(cgutils.get_or_insert_function(builder.module, kind, "PyErr_CheckSignals"), [])
        python.gil_release(lock)
        with builder.if_then(cgutils.is_not_null(builder, status), likely=False):
            context.call_conv.return_exc(builder)

    return types.void(), generate


@jit_without_allocation
def heed_interrupt(operations: float) -> float:
    """Raise what Ctrl-C has asked for. Takes and returns the operations since the last look, roughly."""
    if operations < _BETWEEN_LOOKS:
        return operations
    _run_signal_handlers()
    return 0.0


def new_signals(count: int) -> np.ndarray:
    return np.zeros((count, 16), dtype=np.int64)  # a cache line or two apart


def worker_signals() -> np.ndarray | None:
    """Those of this thread, if `in_parallel` started it."""
    return getattr(_worker, "signals", None)


def in_parallel(work: Callable[[Item], Result], items: Sequence[Item], workers: int) -> list[Result]:
    if workers == 1 or len(items) <= 1:
        return [work(item) for item in items]
    signals = new_signals(workers)
    unclaimed = list(signals)
    with ThreadPoolExecutor(
        workers, initializer=lambda: setattr(_worker, "signals", unclaimed.pop())
    ) as pool:
        try:
            return list(pool.map(work, items))
        except BaseException:
            signals[:, STOP] = 1
            pool.shutdown(cancel_futures=True)
            raise
