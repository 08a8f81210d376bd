"""The two places where a lower layer needs a higher one. Each is named here, and loaded on first use.

A result's methods `report`, `save` and `plot` need `report/`. That in turn shows results of kinds that it
does not know, through the entries that other packages register with `report/registry.py`.
"""

import importlib
import pkgutil
from typing import Any

#: Importing one of these registers its report entries, and the classes that its saved results hold.
REPORT_EXTENSIONS = ("ssfilter.fisheries.report",)


def from_report(name: str) -> Any:
    """A function or class in `report/`, named as "module:attribute"."""
    return pkgutil.resolve_name(f"ssfilter.report.{name}")


def load_report_extensions() -> None:
    """Called before any report is made or any result is loaded. Only the first call takes time."""
    for module in REPORT_EXTENSIONS:
        importlib.import_module(module)
