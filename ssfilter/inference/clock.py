"""Time spent compiling, apart from time spent running."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from numba.core import event


@contextmanager
def timed() -> Iterator[dict[str, float]]:
    """Fills its dict on leaving. Loading machine code from the caches counts as compiling."""
    seconds = {"compile": 0.0, "run": 0.0}
    start = time.perf_counter()
    with event.install_timer("numba:compiler_lock", lambda spent: seconds.update(compile=spent)):
        yield seconds
    seconds["run"] = time.perf_counter() - start - seconds["compile"]
