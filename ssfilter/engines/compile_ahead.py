"""Compiling on a second core, while the first comparison after installing compiles on the first.

Numba compiles a function when it is first called, one at a time. `first_calls.json` lists the functions that
a comparison calls, in order, with their arguments' types. Another process works through that list from its
end and leaves the machine code in the cache, where the comparison finds it when it gets that far.

The list affects only the wait, and never a result. `python tests/first_calls.py` writes it again.
"""

import importlib
import json
import pkgutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event, types

FIRST_CALLS = Path(__file__).with_name("first_calls.json")


def numba_type(described: Any) -> Any:
    """From a number's type such as "int64", an array's such as "float64 2 C", or a tuple's fields."""
    if described is None:
        return types.none
    if isinstance(described, dict):
        kind = pkgutil.resolve_name(described["tuple"])
        return types.BaseTuple.from_types([numba_type(field) for field in described["fields"]], kind)
    name, *array = described.split()
    number = numba.from_dtype(np.dtype(name))
    if not array:
        return number
    dimensions, layout, *flags = array
    return types.Array(number, int(dimensions), layout, readonly="readonly" in flags)


def compile_listed() -> None:
    """The other process's work."""
    for call in reversed(json.loads(FIRST_CALLS.read_text(encoding="utf-8"))):
        function = getattr(importlib.import_module(call["module"]), call["function"])
        function.compile(tuple(map(numba_type, call["arguments"])))


class _Starter(event.Listener):
    """Starts the other process when Numba first has to compile, which shows that the cache is not full."""

    def __init__(self) -> None:
        self.has_tried = False
        self.process: subprocess.Popen | None = None

    def on_start(self, _: Any) -> None:
        if self.has_tried:
            return
        self.has_tried = True
        # With -P, no file in the user's working folder can stand in for a module.
        command = [sys.executable, "-P", "-m", __name__]
        with suppress(OSError):
            nowhere = subprocess.DEVNULL
            self.process = subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere)

    def on_end(self, _: Any) -> None:
        """Numba requires this of a listener."""


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """The context of a comparison that may use a second core. The other process ends with it."""
    starter = _Starter()
    try:
        with event.install_listener("numba:compile", starter):
            yield
    finally:
        if starter.process:
            starter.process.kill()  # an entry of the cache is whole or absent
            starter.process.wait()


if __name__ == "__main__":
    compile_listed()
