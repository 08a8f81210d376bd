"""A result with all that a report knows of it."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, TypeVar

from ssfilter import progress
from ssfilter.comparison.compare import Comparison, best_fit
from ssfilter.errors import InputError
from ssfilter.fisheries.assessment.assess import StockAssessment
from ssfilter.inference.fit_result import Fit
from ssfilter.report import evidence
from ssfilter.results.base import Reportable

Part = TypeVar("Part")


class ReportContext:
    """Evidence is gathered when it is first asked for, and stays with the result."""

    def __init__(self, result: Reportable) -> None:
        self.result, self.kept = result, result._evidence
        self.comparison = self.part(Comparison)
        fit = self.part(Fit)
        self.fits = self.comparison.fits if self.comparison else {fit.engine: fit} if fit else {}
        #: The fit to go on with, if any converged.
        self.main = best_fit(self.comparison) if self.comparison else fit if fit and fit.converged else None
        #: Whether the report is about the fits themselves, and not about a tool that followed one.
        self.is_of_fits = isinstance(result, Fit | Comparison | StockAssessment)

    def parts(self) -> Iterator[Reportable]:
        """The result, and those that it holds or that go with it."""
        candidates = (self.result, *self.kept.values(), *vars(self.result).values())
        return (part for part in candidates if isinstance(part, Reportable))

    def part(self, kind: type[Part]) -> Part | None:
        return next((part for part in self.parts() if isinstance(part, kind)), None)

    @cached_property
    def converged(self) -> dict[str, Fit]:
        return {name: fit for name, fit in self.fits.items() if fit.converged}

    @cached_property
    def reference(self) -> Fit | None:
        """The fit against which the others are shown."""
        referee = self.comparison.referee if self.comparison else None
        return self.converged.get(referee or "", self.main)

    @property
    def gaps(self) -> list[str]:
        """Why some evidence is missing, or covers less than all of the data."""
        return self.kept.setdefault("gaps", [])

    def evidence(self, name: str) -> Any:
        """None where it does not apply, or cannot be had."""
        if name not in self.kept:
            title, gather, is_for_tools = evidence.KINDS[name]
            fit = self.main or next(iter(self.fits.values()), None)
            if fit is None or not (self.is_of_fits or is_for_tools):
                return None
            if fit._fitted is None:
                return None
            try:
                with progress.task(f"Gathering {title}"):
                    self.kept[name] = gather(self, fit._fitted)
            except InputError as error:
                self.kept[name] = None
                self.gaps.append(f"The report lacks {title}. {error}")
        return self.kept[name]

    def gather_all(self) -> None:
        for name in evidence.KINDS:
            self.evidence(name)
