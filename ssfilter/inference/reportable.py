"""What every result that has a report can do.

This is the one place that imports from a layer above, and it does so only when a method is called.
"""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ssfilter.inference.results import Fit
    from ssfilter.report.plots import Plots


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Reportable:
    #: What a report shows beside the result, by name: results that go with it, and what has been gathered.
    _evidence: dict[str, Any] = field(default_factory=dict)

    def summary(self) -> str:
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        raise NotImplementedError

    def _failed(self) -> bool:
        return False

    def _starting_fit(self) -> Fit | None:
        origin = self._evidence.get("fit")
        return origin._starting_fit() if origin else None

    def __repr__(self) -> str:
        return self.summary()

    def report(self, file: str | os.PathLike[str] = "report.html") -> Path:
        """Write the answer and its evidence as one HTML page."""
        from ssfilter.report.saving import write_report

        return write_report(self, Path(file))

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write report.html, CSV tables, and the result.json that `sf.load` reads."""
        from ssfilter.report.saving import save

        return save(self, Path(folder))

    @property
    def plot(self) -> Plots:
        """The report's figures, each as a method that returns matplotlib axes. Print this to list them."""
        from ssfilter.report.plots import Plots

        return Plots(self)

    def _repr_html_(self) -> str:
        from ssfilter.report.page import for_notebook

        return for_notebook(self)
