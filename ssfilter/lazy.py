"""Public names load on first use, so that a command does not wait for libraries that it never calls."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any


def loader(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A module's `__getattr__`. `homes` has the names in each of its modules; with none, it is one itself."""

    def load(name: str) -> Any:
        for module, names in homes.items():
            if name in (names.split() or [module]):
                found = importlib.import_module(f"{package}.{module}")
                return getattr(found, name) if names else found
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return load
