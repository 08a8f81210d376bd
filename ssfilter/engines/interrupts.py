"""How Ctrl-C reaches compiled loops, and the threads that it is not sent to.

Python runs signal handlers only on the main thread, and only between its own instructions. A compiled loop on
that thread therefore calls `check_interrupt`. One on another thread watches a small array of *signals*.
"""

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

#: Positions in a run's signals. It writes how many steps it has DONE, and ends when STOP is set.
DONE, STOP = 0, 1
# A check takes Python's lock, which another thread may hold, so checks must be rare.
_OPERATIONS_BETWEEN_CHECKS = 2e7
_worker = threading.local()


@intrinsic
def _run_signal_handlers(typing: Any) -> Any:
    """Run Python's pending signal handlers, and pass on whatever they raise."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        python, kind = context.get_python_api(builder), ir.FunctionType(ir.IntType(32), [])
        lock = python.gil_ensure()
        status = builder.call(cgutils.get_or_insert_function(builder.module, kind, "PyErr_CheckSignals"), [])
        python.gil_release(lock)
        with builder.if_then(cgutils.is_not_null(builder, status), likely=False):
            context.call_conv.return_exc(builder)

    return types.void(), generate


@jit_without_allocation
def check_interrupt(operations: float) -> float:
    """Raise `KeyboardInterrupt` if Ctrl-C was pressed, but look only now and then.

    It takes a rough count of the operations since the last look, and returns the count to go on from.
    """
    if operations < _OPERATIONS_BETWEEN_CHECKS:
        return operations
    _run_signal_handlers()
    return 0.0


def new_signals(count: int) -> np.ndarray:
    """A row of signals for each of this many runs."""
    return np.zeros((count, 16), dtype=np.int64)  # rows are long, so that threads share no cache line


def worker_signals() -> np.ndarray | None:
    """This thread's signals, if `in_parallel` started it."""
    return getattr(_worker, "signals", None)


def in_parallel(work: Callable[[Item], Result], items: Sequence[Item], workers: int) -> list[Result]:
    """Do the work for each item, on threads. An error or an interrupt tells all the others to stop."""
    if workers == 1 or len(items) <= 1:
        return [work(item) for item in items]
    signals = new_signals(workers)
    unclaimed = list(signals)

    def claim_signals() -> None:
        _worker.signals = unclaimed.pop()

    with ThreadPoolExecutor(workers, initializer=claim_signals) as pool:
        try:
            return list(pool.map(work, items))
        except BaseException:
            signals[:, STOP] = 1
            pool.shutdown(cancel_futures=True)
            raise
