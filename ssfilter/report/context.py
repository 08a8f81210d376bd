"""What a report is made from: its subject, the results that go with that, and evidence from the fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

from ssfilter import progress
from ssfilter.comparison.result import Comparison, best_fit
from ssfilter.errors import InputError
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.results.base import Reportable

Part = TypeVar("Part")

#: The kinds of result that bring fits into a report.
FIT_KINDS = (Fit, Comparison)


@dataclass(frozen=True)
class Evidence:
    """Something that a report computes from the fitted model, such as fitted values or likelihood slices.

    A loaded result has no fitted model, so its evidence is saved with it.
    """

    #: Saved results know it by this name, which therefore may not change.
    name: str
    #: What messages call it, such as "the residuals".
    title: str
    #: Returns anything that `encode` takes, or None. An `InputError` becomes a sentence on the page.
    gather: Callable[[ReportContext, FittedModel], Any]
    #: Whether it is gathered only for a report that `shows_fits`.
    only_with_fits: bool = True


class ReportContext:
    """All that one report knows. `contents.report_context` makes it.

    Attributes
    ----------
    result : Reportable
        The report's subject.
    kept : dict
        What stays with the subject and is saved with it: its evidence, its provenance, and the like.
    comparison : Comparison or None
        The comparison among the parts.
    fits : dict of str to Fit
        By engine: those of the comparison, or the one fit among the parts, or none.
    main : Fit or None
        The converged fit to go on with.
    shows_fits : bool
        Whether the report is about the fits themselves, and not about something that was run on one.
    evidence_kinds : dict of str to Evidence
        The evidence that can be asked for, in the order in which it is gathered.
    """

    def __init__(self, result: Reportable) -> None:
        self.result = result
        self.kept = result._evidence
        self.comparison = self.part(Comparison)
        self.fits: dict[str, Fit] = {}
        self.main: Fit | None = None
        if self.comparison:
            self.fits = self.comparison.fits
            self.main = best_fit(self.comparison)
        elif fit := self.part(Fit):
            self.fits = {fit.engine: fit}
            self.main = fit if fit.converged else None
        self.shows_fits = False
        self.evidence_kinds: dict[str, Evidence] = {}

    def parts(self) -> Iterator[Reportable]:
        """The subject; the results that are kept with it, such as its fit; and those in its fields."""
        candidates = (self.result, *self.kept.values(), *vars(self.result).values())
        return (part for part in candidates if isinstance(part, Reportable))

    def part(self, kind: type[Part]) -> Part | None:
        """The first part of this kind."""
        return next((part for part in self.parts() if isinstance(part, kind)), None)

    @cached_property
    def converged(self) -> dict[str, Fit]:
        """The fits that converged."""
        return {name: fit for name, fit in self.fits.items() if fit.converged}

    @cached_property
    def converged_main_first(self) -> dict[str, Fit]:
        return dict(sorted(self.converged.items(), key=lambda item: item[1] is not self.main))

    @cached_property
    def reference(self) -> Fit | None:
        """The fit against which the others are shown: the referee's if it converged, and else `main`."""
        if self.comparison and self.comparison.referee in self.converged:
            return self.converged[self.comparison.referee]
        return self.main

    @cached_property
    def fitted(self) -> FittedModel | None:
        """The one behind `main`, or behind the first fit if none converged. A loaded result has none."""
        return FittedModel.kept_by(self.main or next(iter(self.fits.values()), None))

    @property
    def gaps(self) -> list[str]:
        """Sentences on evidence that is missing, or that covers only part of the data."""
        return self.kept.setdefault("gaps", [])

    def evidence(self, name: str) -> Any:
        """It is gathered when first asked for. None if it does not apply, or cannot be computed."""
        if name in self.kept:
            return self.kept[name]
        kind = self.evidence_kinds.get(name)
        if kind is None or self.fitted is None or (kind.only_with_fits and not self.shows_fits):
            return None
        try:
            with progress.task(f"Gathering {kind.title}"):
                self.kept[name] = kind.gather(self, self.fitted)
        except InputError as error:
            self.kept[name] = None
            self.gaps.append(f"The report lacks {kind.title}. {error}")
        return self.kept[name]

    def gather_all(self) -> None:
        for name in self.evidence_kinds:
            self.evidence(name)
