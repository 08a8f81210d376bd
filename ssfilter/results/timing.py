"""Measuring the time spent compiling apart from the time spent running."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from numba.core import event


@contextmanager
def timed() -> Iterator[dict[str, float]]:
    """Yield a dict that holds the seconds of "compile" and "run" once the block has ended.

    Loading machine code from the caches counts as compiling.
    """
    seconds = {"compile": 0.0, "run": 0.0}
    start = time.perf_counter()
    with event.install_timer("numba:compiler_lock", lambda spent: seconds.update(compile=spent)):
        yield seconds
    seconds["run"] = time.perf_counter() - start - seconds["compile"]


def timing_text(seconds: dict[str, float]) -> str:
    return f"{seconds['run']:.2f} s, after {seconds['compile']:.2f} s to compile or load"
