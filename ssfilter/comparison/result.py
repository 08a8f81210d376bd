"""What `compare` returns."""

from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd

from ssfilter.comparison.support import Support, support_text
from ssfilter.comparison.verdicts import GRADES, Verdict
from ssfilter.engines.registry import DEFAULT_ENGINE
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.other_maxima import other_maxima_text
from ssfilter.results import text
from ssfilter.results.base import Reportable
from ssfilter.results.coded_warnings import CodedWarning, by_source
from ssfilter.results.encoding import saved_as
from ssfilter.results.json_values import FORMAT, to_json


@saved_as("Comparison")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Reportable):
    """Several engines' fits and the verdict on each, as `ssfilter.compare` returns them.

    Attributes
    ----------
    fits : dict of str to Fit
        By engine.
    referee : str or None
        The exact engine against which the others are graded. None if none passed its checks.
    cross : DataFrame
        The log-likelihood at each engine's estimates (rows), computed by each engine (columns).
    cross_se : DataFrame
        The Monte Carlo standard errors of those that were sampled.
    verdicts : dict of str to Verdict
        By engine.
    warnings : list of str
        About the data and the comparison. Each fit has its own too.
    support : Support or None
        What was checked of the referee, how many modes of the states were found, and what could still be
        missed. None if no exact engine gave a value.
    """

    fits: dict[str, Fit]
    referee: str | None
    cross: pd.DataFrame
    cross_se: pd.DataFrame
    verdicts: dict[str, Verdict]
    warnings: list[CodedWarning]
    support: Support | None = None

    def _failed(self) -> bool:
        return best_fit(self) is None

    def _starting_fit(self) -> Fit | None:
        return best_fit(self)

    def _cells(self) -> dict[str, dict[str, tuple[float, float | None]]]:
        """Each cell of `cross` with its Monte Carlo error, or None for that."""
        values, errors = self.cross.to_dict("index"), to_json(self.cross_se.to_dict("index"))
        return {at: {by: (values[at][by], errors[at][by]) for by in self.fits} for at in self.fits}

    def _estimates_text(self) -> str:
        """The parameters, and the derived quantities in the last row, with a column for each engine."""

        def cell(row: pd.Series) -> str:
            error = "fixed" if row.get("fixed") else text.number(row["se"], 3)
            return f"{text.number(row['estimate'])} ({error})"

        fits = list(self.fits.values())
        rows = [["Estimates (standard errors)", *self.fits]]
        for name in fits[0].parameters.index:
            rows.append([name, *(cell(fit.parameters.loc[name]) if fit.converged else "-" for fit in fits)])
        for name, table in next((fit.derived for fit in fits if fit.converged), {}).items():
            cells = (cell(fit.derived[name].iloc[-1]) if fit.converged else "-" for fit in fits)
            rows.append([f"{name}, {text.place_in(table.index, -1)}", *cells])
        return text.table(rows)

    def _likelihoods_text(self) -> str:
        rows = [["Log-likelihood", *(f"by {name}" for name in self.fits)]]
        for at, row in self._cells().items():
            label = f"at the {at} optimum" if self.fits[at].converged else f"where {at} stopped"
            rows.append([label, *(text.loglik_text(*cell) for cell in row.values())])
        return text.table(rows)

    def _verdict_text(self) -> str:
        lines = [f"Verdict (referee: {self.referee})" if self.referee else "Verdict (no engine can referee)"]
        width = max(map(len, self.fits))
        for name, verdict in self.verdicts.items():
            lines.append(text.paragraph(verdict.reason, f"{name:{width}}   {verdict.grade:8}   "))
        return "\n".join(lines)

    def summary(self) -> str:
        first = next(iter(self.fits.values()))
        return text.report(
            f"{text.printable(first.model)}, fitted to {first.observations} observations",
            self._estimates_text(),
            self._likelihoods_text(),
            *(
                other_maxima_text(fit.other_maxima, f"Other maxima of {name}")
                for name, fit in self.fits.items()
            ),
            text.warning_lines(all_warnings(self)),
            support_text(self.support) if self.support else "",
            self._verdict_text(),
        )

    def to_dict(self) -> dict[str, Any]:
        cross = {
            at: {by: {"loglik": loglik, "loglik_se": se} for by, (loglik, se) in row.items()}
            for at, row in self._cells().items()
        }
        return {
            "format": FORMAT,
            "fits": {name: fit.to_dict() for name, fit in self.fits.items()},
            "referee": self.referee,
            "cross": to_json(cross),
            "verdicts": to_json({name: asdict(verdict) for name, verdict in self.verdicts.items()}),
            "warnings": to_json(self.warnings),
            "support": to_json(asdict(self.support)) if self.support else None,
        }


def all_warnings(comparison: Comparison) -> list[CodedWarning]:
    """The comparison's own warnings, and those of its converged fits."""
    fits = {name: fit for name, fit in comparison.fits.items() if fit.converged}
    return [*comparison.warnings, *by_source(fits, comparison.warnings)]


def best_fit(comparison: Comparison) -> Fit | None:
    """The converged fit with the best grade. Among equals it is the default engine's, or the referee's."""

    def rank(name: str) -> tuple[int, bool, bool]:
        return (
            GRADES.index(comparison.verdicts[name].grade),
            name != DEFAULT_ENGINE,
            name != comparison.referee,
        )

    converged = [name for name, fit in comparison.fits.items() if fit.converged]
    return comparison.fits[min(converged, key=rank)] if converged else None
