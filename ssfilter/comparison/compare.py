"""Fit with several engines, evaluate each at every optimum, and say which answers can be trusted."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Unpack

import pandas as pd

from ssfilter.comparison.cross_evaluation import CrossEvaluation
from ssfilter.comparison.verdicts import Verdict
from ssfilter.engines.options import EngineOptions, Settings
from ssfilter.engines.registry import engine_entry
from ssfilter.errors import EngineError, InputError
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.maximiser import Maximiser
from ssfilter.inference.setup import prepare, unused_settings
from ssfilter.inference.starts import Start
from ssfilter.model.base import Model
from ssfilter.model.parameters import Values
from ssfilter.optimise.options import OptimiserOptions
from ssfilter.results import text
from ssfilter.results.base import Reportable
from ssfilter.results.coded_warnings import by_source
from ssfilter.results.encoding import saved_as
from ssfilter.results.json_values import FORMAT, to_json
from ssfilter.results.text import place_in


@saved_as("Comparison")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Reportable):
    """Fits and verdicts by engine.

    `cross` holds the log-likelihood at each engine's optimum (rows) by each engine (columns), and
    `cross_se` its Monte Carlo error. `referee` is None where no engine can vouch for itself.
    """

    fits: dict[str, Fit]
    referee: str | None
    cross: pd.DataFrame
    cross_se: pd.DataFrame
    verdicts: dict[str, Verdict]
    warnings: list[str]

    def _estimates(self) -> str:
        def cell(fit: Fit, row: pd.Series) -> str:
            error = "fixed" if row.get("fixed") else text.number(row["se"], 3)
            return f"{text.number(row['estimate'])} ({error})" if fit.converged else "-"

        fits = list(self.fits.values())
        rows = [["Estimates (standard errors)", *self.fits]]
        rows += [
            [name, *(cell(fit, fit.parameters.loc[name]) for fit in fits)]
            for name in fits[0].parameters.index
        ]
        for name, table in next((fit.derived for fit in fits if fit.converged), {}).items():
            cells = (cell(fit, fit.derived[name].iloc[-1]) if fit.converged else "-" for fit in fits)
            rows.append([f"{name}, {place_in(table.index, -1)}", *cells])
        return text.table(rows)

    def _cross(self) -> dict[str, dict[str, tuple[float, float | None]]]:
        values, errors = self.cross.to_dict("index"), to_json(self.cross_se.to_dict("index"))
        return {at: {by: (values[at][by], errors[at][by]) for by in self.fits} for at in self.fits}

    def _likelihoods(self) -> str:
        rows = [["Log-likelihood", *(f"by {name}" for name in self.fits)]]
        for at, row in self._cross().items():
            label = f"at the {at} optimum" if self.fits[at].converged else f"where {at} stopped"
            rows.append([label, *(text.loglik_text(*cell) for cell in row.values())])
        return text.table(rows)

    def _failed(self) -> bool:
        return best_fit(self) is None

    def _starting_fit(self) -> Fit | None:
        return best_fit(self)

    def _verdict_text(self) -> str:
        lines = [f"Verdict (referee: {self.referee})" if self.referee else "Verdict (no engine can referee)"]
        width = max(map(len, self.fits))
        lines += [
            text.paragraph(v.reason, f"{name:{width}}   {v.grade:8}   ") for name, v in self.verdicts.items()
        ]
        return "\n".join(lines)

    def summary(self) -> str:
        first, warnings = next(iter(self.fits.values())), all_warnings(self)
        head = f"{text.printable(first.model)}, fitted to {first.observations} observations"
        return text.report(
            head, self._estimates(), self._likelihoods(), text.warning_lines(warnings), self._verdict_text()
        )

    def to_dict(self) -> dict[str, Any]:
        """What `ssfilter compare --json` prints."""
        cross = {
            at: {by: {"loglik": loglik, "loglik_se": se} for by, (loglik, se) in row.items()}
            for at, row in self._cross().items()
        }
        return {
            "format": FORMAT,
            "fits": {name: fit.to_dict() for name, fit in self.fits.items()},
            "referee": self.referee,
            "cross": to_json(cross),
            "verdicts": to_json({name: asdict(verdict) for name, verdict in self.verdicts.items()}),
            "warnings": self.warnings,
        }


def all_warnings(comparison: Comparison) -> list[str]:
    """Its own, and those of its converged fits."""
    fits = {name: fit for name, fit in comparison.fits.items() if fit.converged}
    return [*comparison.warnings, *by_source(fits, comparison.warnings)]


def best_fit(comparison: Comparison) -> Fit | None:
    """The one to go on with: Laplace's if it agrees, else the referee's, else the first that may be right."""
    grades = {name: verdict.grade for name, verdict in comparison.verdicts.items()}

    def rank(name: str) -> tuple[int, ...]:
        standing = ("agrees", "ungraded", "differs", "fails").index(grades[name])
        return standing, name != "laplace", name != comparison.referee

    converged = [name for name, fit in comparison.fits.items() if fit.converged]
    return comparison.fits[min(converged, key=rank)] if converged else None


def compare(
    model: Model,
    data: pd.DataFrame,
    *,
    engines: Sequence[str] | None = None,
    start: Start = None,
    fix: Values = None,
    first_phase: Values = None,
    optimiser: str = "quasi-newton",
    inexact: bool = True,
    correction: bool = True,
    **settings: Unpack[Settings],
) -> Comparison:
    """Fit with each engine, and grade each against a referee. The other arguments are those of `fit`.

    By default the engines are ekf, laplace, guided and, for one state, grid; and then annealed and particle
    if none of those can referee. One engine's failure does not stop the others.
    """
    names = list(dict.fromkeys([engines] if isinstance(engines, str) else () if engines is None else engines))
    if engines is not None and not [engine_entry(name) for name in names]:
        raise InputError("Name at least one engine to compare.")
    options, strategy = (
        EngineOptions.of(settings),
        OptimiserOptions(first_phase, optimiser, inexact, correction),
    )
    setup = prepare(model, data, start, fix, to_estimate=True, strategy=strategy)
    usual = ["ekf", "laplace", "guided"] + ["grid"] * (setup.problem.size == 1)
    contest = CrossEvaluation(Maximiser(setup, options), names or usual)
    if engines is None:
        contest.add_fallback_engines()
    if not contest.cross:
        raise EngineError(contest.fits[contest.engines[0]].warnings[0])
    names, referee, (cross, cross_se) = contest.engines, contest.referee(), contest.tables()
    return Comparison(
        fits={name: contest.fits[name] for name in names},
        referee=referee,
        cross=cross,
        cross_se=cross_se,
        verdicts={name: contest.verdict(name, referee) for name in names},
        warnings=[*setup.warnings, *unused_settings(names, options), *contest.doubtful_cells()],
    )
