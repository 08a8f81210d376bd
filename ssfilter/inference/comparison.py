"""Fit with several engines, evaluate each at every optimum, and say which answers can be trusted."""

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd

from ssfilter import progress
from ssfilter.engines import engine_named
from ssfilter.engines.protocol import Evaluation, Sampling, place_in
from ssfilter.errors import EngineError, InputError
from ssfilter.inference import text, verdicts
from ssfilter.inference.clock import timed
from ssfilter.inference.fitting import Fitter
from ssfilter.inference.maximum import Maximum, unfinished
from ssfilter.inference.results import FORMAT, Fit
from ssfilter.inference.setup import prepare, unused_settings
from ssfilter.inference.verdicts import Verdict
from ssfilter.model.base import Model
from ssfilter.model.parameters import Values

# In few dimensions the bootstrap filter looks everywhere, and so sees modes that a guided one misses.
_WITNESS, _MOST_WITNESSED_STATES = "particle", 3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison:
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
        values, errors = self.cross.to_dict("index"), text.strict(self.cross_se.to_dict("index"))
        return {at: {by: (values[at][by], errors[at][by]) for by in self.fits} for at in self.fits}

    def _likelihoods(self) -> str:
        rows = [["Log-likelihood", *(f"by {name}" for name in self.fits)]]
        for at, row in self._cross().items():
            label = f"at the {at} optimum" if self.fits[at].converged else f"where {at} stopped"
            rows.append([label, *(text.loglik_text(*cell) for cell in row.values())])
        return text.table(rows)

    def summary(self) -> str:
        first = next(iter(self.fits.values()))
        lines = [f"Verdict (referee: {self.referee})" if self.referee else "Verdict (no engine can referee)"]
        width = max(map(len, self.fits))
        lines += [
            text.paragraph(v.reason, f"{name:{width}}   {v.grade:8}   ") for name, v in self.verdicts.items()
        ]
        said_by: dict[str, list[str]] = {}
        for name, fit in self.fits.items():
            for warning in fit.warnings if fit.converged else ():
                if warning not in self.warnings:
                    said_by.setdefault(warning, []).append(name)
        warnings = [
            *self.warnings,
            *(f"({', '.join(names)}) {warning}" for warning, names in said_by.items()),
        ]
        head = f"{text.printable(first.model)}, fitted to {first.observations} observations"
        return text.report(
            head, self._estimates(), self._likelihoods(), text.warning_lines(warnings), "\n".join(lines)
        )

    def __repr__(self) -> str:
        return self.summary()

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
            "cross": text.strict(cross),
            "verdicts": text.strict({name: asdict(verdict) for name, verdict in self.verdicts.items()}),
            "warnings": self.warnings,
        }


class _Contest:
    def __init__(self, fitter: Fitter, engines: list[str]) -> None:
        self.fitter, self.engines = fitter, engines
        self.samplers = [name for name in engines if engine_named(name).samples]
        self.maxima: dict[str, Maximum] = {}
        self.fits: dict[str, Fit] = {}
        approximations = [name for name in engines if name not in self.samplers]
        for name in approximations:
            self._fit(name)
        for name, other in itertools.permutations(approximations, 2):
            if self.fits[name].converged and fitter.improve(name, other):
                self._fit(name)
        for name in self.samplers:
            self._fit(name)
        self.reached = [name for name in engines if math.isfinite(self.fits[name].loglik)]
        if not self.reached:
            raise EngineError(self.fits[engines[0]].warnings[0])
        with progress.task("Evaluating each engine at each optimum"):
            self.cross = {at: self._evaluate(at) for at in self.reached}
        for name in self.samplers:
            self._demote_if_beaten(name)

    def _demote_if_beaten(self, sampler: str) -> None:
        """A sampler's estimates are no reference if it finds more likelihood at another engine's."""
        fit = self.fits[sampler]
        for at, row in self.cross.items() if fit.converged else ():
            if sampler in row and verdicts.exceeds(row[sampler], self.maxima[sampler].visit.evaluation):
                cause = f"its own likelihood is higher at the {at} estimates"
                self.maxima[sampler] = unfinished(self.maxima[sampler].visit, cause)
                self.fits[sampler] = self.fitter.result(sampler, self.maxima[sampler], fit.seconds)

    def _fit(self, name: str) -> None:
        with timed() as seconds:
            try:
                self.maxima[name] = self.fitter.maximum(name)
            except EngineError as error:
                self.maxima[name] = self.fitter.failure(str(error))
            self.fits[name] = self.fitter.result(name, self.maxima[name], seconds)

    def _evaluate(self, at: str) -> dict[str, Evaluation]:
        own, values = self.maxima[at].visit.evaluation, self.fits[at].estimates.to_numpy(copy=True)
        witnessed = at in self.samplers and self.fitter.setup.problem.size <= _MOST_WITNESSED_STATES
        found = {at: own}
        for by in [*self.engines, *[_WITNESS] * witnessed]:
            if by not in found:
                with contextlib.suppress(EngineError):
                    found[by] = self.fitter.surface(by).engine.evaluate(values, near=own)
        return found

    def _home(self, sampler: str) -> dict[str, Evaluation]:
        """The evaluations by which a sampler is judged: at its own optimum, or else at the best for it."""
        if sampler in self.cross:
            return self.cross[sampler]
        rows = [row for row in self.cross.values() if sampler in row]
        return max(rows, key=lambda row: row[sampler].loglik, default={})

    def _refutation(self, sampler: str) -> str | None:
        row = self._home(sampler)
        return verdicts.refutation(row[sampler], row) if sampler in row else None

    def referee(self) -> str | None:
        """The most precise sampler that passes its checks. One with estimates of its own comes first."""
        ranked = []
        for name in self.samplers:
            found = self._home(name).get(name)
            if found and verdicts.is_trusted(found) and not self._refutation(name):
                ranked.append((not self.fits[name].converged, found.se, name))
        return min(ranked)[2] if ranked else None

    def _why_no_referee(self) -> str:
        reasons = []
        for name in self.samplers:
            found = self._home(name).get(name)
            doubts = "; ".join(found.sampling.doubts) if found and found.sampling else "it could not run"
            reasons.append(f"For {name}, {self._refutation(name) or doubts}.")
        return f"There is no referee. {' '.join(reasons) or 'No particle engine was run.'}"

    def verdict(self, name: str, referee: str | None) -> Verdict:
        fit = self.fits[name]
        if name in self.samplers and (refutation := self._refutation(name)):
            return Verdict(grade="fails", reason=f"It is wrong here: {refutation}.")
        if not fit.converged:
            return Verdict(grade="fails", reason=fit.warnings[0])
        if referee is None:
            return Verdict(grade="ungraded", reason=self._why_no_referee())
        if name == referee:
            reason = f"It is the referee: unbiased, with a Monte Carlo error of {fit.loglik_se:.3f}."
            return Verdict(grade="agrees", loglik_error=0.0, largest_shift=0.0, reason=reason)
        on_log_scale = self.fitter.setup.problem.trace.derived
        return verdicts.grade(fit, self.cross[name].get(referee), self.fits[referee], on_log_scale)

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        at_names, by_names = pd.Index(self.engines, name="at"), pd.Index(self.engines, name="by")
        values, errors = (pd.DataFrame(math.nan, index=at_names, columns=by_names) for _ in range(2))
        for at, row in self.cross.items():
            for by in row.keys() & self.engines:
                values.loc[at, by] = row[by].loglik
                errors.loc[at, by] = math.nan if (se := row[by].se) is None else se
        return values, errors

    def doubtful_cells(self) -> list[str]:
        return [
            f"The value by {by} at the {at} estimates is unreliable: {'; '.join(found.sampling.doubts)}."
            for at, row in self.cross.items()
            for by, found in row.items()
            if by != at and by in self.engines and found.sampling and found.sampling.doubts
        ]


def compare(
    model: Model,
    data: pd.DataFrame,
    *,
    engines: Sequence[str] | None = None,
    start: Values = None,
    fix: Values = None,
    particles: int | None = None,
    replicates: int | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> Comparison:
    """Fit with each engine (by default ekf, laplace and guided), and grade each against a referee.

    One engine's failure does not stop the others. The other arguments are those of `fit`.
    """
    given = [engines] if isinstance(engines, str) else engines
    names = list(dict.fromkeys(("ekf", "laplace", "guided") if given is None else given))
    if not [engine_named(name) for name in names]:
        raise InputError("Name at least one engine to compare.")
    sampling = Sampling(particles, replicates, seed, threads)
    setup = prepare(model, data, start, fix, to_estimate=True)
    contest = _Contest(Fitter(setup, sampling), names)
    referee, (cross, cross_se) = contest.referee(), contest.tables()
    return Comparison(
        fits={name: contest.fits[name] for name in names},
        referee=referee,
        cross=cross,
        cross_se=cross_se,
        verdicts={name: contest.verdict(name, referee) for name in names},
        warnings=[*setup.warnings, *unused_settings(names, sampling), *contest.doubtful_cells()],
    )
