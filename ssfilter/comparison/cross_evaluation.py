"""The work of a comparison: fit with each engine, evaluate each at every optimum, and find a referee."""

import contextlib
import itertools
import math
from dataclasses import replace

import pandas as pd

from ssfilter import progress
from ssfilter.comparison import verdicts
from ssfilter.comparison.verdicts import Verdict
from ssfilter.engines.protocol import Evaluation
from ssfilter.engines.registry import engine_entry
from ssfilter.errors import EngineError
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitting import result
from ssfilter.inference.maximiser import Maximiser
from ssfilter.optimise.maximum import Maximum, unfinished
from ssfilter.results.timing import timed

# In few dimensions the bootstrap filter looks everywhere, and so sees modes that a guided one misses.
_WITNESS, _MOST_WITNESSED_STATES = "particle", 3


def _is_exact(name: str) -> bool:
    return engine_entry(name).is_exact


class CrossEvaluation:
    def __init__(self, maximiser: Maximiser, engines: list[str]) -> None:
        self.maximiser, self.engines = maximiser, list(engines)
        self.maxima: dict[str, Maximum] = {}
        self.fits: dict[str, Fit] = {}
        self.cross: dict[str, dict[str, Evaluation]] = {}
        self._tried: set[tuple[str, str]] = set()
        steady = sorted((name for name in engines if not engine_entry(name).samples), key=_is_exact)
        for name in steady:
            self._fit(name)
        for name, other in itertools.permutations(steady, 2):
            if self.fits[name].converged and maximiser.improve(name, other):
                self._fit(name)
        for name in (name for name in engines if name not in steady):
            self._fit(name)
        self._cross_evaluate()

    def add_fallback_engines(self) -> None:
        """While there is something to grade and no referee, bring in slower engines that may be one."""
        if not any(fit.converged for fit in self.fits.values()):
            return
        few_states = self.maximiser.setup.problem.size <= _MOST_WITNESSED_STATES
        has_guide = "guided" in self.cross and not self._refutation("guided")
        for name, is_promising in (("annealed", has_guide), ("particle", few_states)):
            referee = self.referee()
            if is_promising and not (referee and self.fits[referee].converged):
                if name == "annealed":  # a number of particles meant for a filter would be far too many
                    self.maximiser.objective(name, replace(self.maximiser.options, particles=None))
                self.engines.append(name)
                self._fit(name)
                if (error := self.maxima[name].visit.evaluation.monte_carlo) and error.collapsed:
                    self._tried |= {(at, name) for at in self.engines}  # it would only be slow to fail again
                self._cross_evaluate()

    def _fit(self, name: str) -> None:
        with timed() as seconds:
            try:
                self.maxima[name] = self.maximiser.maximum(name)
            except EngineError as error:
                self.maxima[name] = self.maximiser.failure(str(error))
            self.fits[name] = result(self.maximiser, name, self.maxima[name], seconds)

    def _cross_evaluate(self) -> None:
        with progress.task("Evaluating each engine at each optimum"):
            for at in (name for name in self.engines if math.isfinite(self.fits[name].loglik)):
                row = self.cross.setdefault(at, {at: self.maxima[at].visit.evaluation})
                for by in self.engines:
                    self._evaluate(at, by)
                few_states = self.maximiser.setup.problem.size <= _MOST_WITNESSED_STATES
                if engine_entry(at).samples and few_states and not verdicts.is_trusted(row.get("grid")):
                    self._evaluate(at, _WITNESS)
        for name in filter(_is_exact, self.engines):
            self._demote_if_beaten(name)

    def _evaluate(self, at: str, by: str) -> None:
        row, values = self.cross[at], self.fits[at].estimates.to_numpy(copy=True)
        if by not in row and (at, by) not in self._tried:
            self._tried.add((at, by))
            with contextlib.suppress(EngineError):
                row[by] = self.maximiser.objective(by).engine.evaluate(values, near=row[at])

    def _demote_if_beaten(self, name: str) -> None:
        """An engine's estimates are no reference if it finds more likelihood at another engine's."""
        fit = self.fits[name]
        for at, row in self.cross.items() if fit.converged else ():
            if name in row and verdicts.exceeds(row[name], self.maxima[name].visit.evaluation):
                cause = f"its own likelihood is higher at the {at} estimates"
                self.maxima[name] = unfinished(self.maxima[name].visit, cause)
                self.fits[name] = result(self.maximiser, name, self.maxima[name], fit.seconds)

    def _home(self, name: str) -> dict[str, Evaluation]:
        """The evaluations by which an engine is judged: at its own optimum, or else at the best for it."""
        if name in self.cross:
            return self.cross[name]
        rows = [row for row in self.cross.values() if name in row]
        return max(rows, key=lambda row: row[name].loglik, default={})

    def _refutation(self, name: str) -> str | None:
        row = self._home(name)
        return verdicts.refutation(row[name], row) if name in row else None

    def referee(self) -> str | None:
        """The grid, or else the most precise sampler that passes. One with estimates comes first."""
        ranked = []
        for name in filter(_is_exact, self.engines):
            found = self._home(name).get(name)
            if found and verdicts.is_trusted(found) and not self._refutation(name):
                ranked.append((not self.fits[name].converged, engine_entry(name).samples, found.se, name))
        return min(ranked)[-1] if ranked else None

    def _why_no_referee(self) -> str:
        reasons = []
        for name in filter(_is_exact, self.engines):
            found, doubts = self._home(name).get(name), "it could not run"
            if found:
                doubts = (
                    "; ".join(found.monte_carlo.doubts)
                    if found.monte_carlo
                    else "its error is too large or unknown"
                )
            reasons.append(f"For {name}, {self._refutation(name) or doubts}.")
        return (
            f"There is no referee. {' '.join(reasons) or 'Neither the grid nor a particle engine was run.'}"
        )

    def verdict(self, name: str, referee: str | None) -> Verdict:
        fit, found = self.fits[name], self.maxima[name].visit.evaluation
        if _is_exact(name) and (refutation := self._refutation(name)):
            return Verdict(grade="fails", reason=f"It is wrong here: {refutation}.")
        if not fit.converged:
            return Verdict(grade="fails", reason=fit.warnings[0])
        if referee is None:
            return Verdict(grade="ungraded", reason=self._why_no_referee())
        if name == referee:
            exact = f"exact to within {found.quadrature_error or 0:.0e}"
            how = exact if found.se is None else f"unbiased, with a Monte Carlo error of {found.se:.3f}"
            return Verdict(
                grade="agrees", loglik_error=0.0, largest_shift=0.0, reason=f"It is the referee: {how}."
            )
        on_log_scale = self.maximiser.setup.problem.trace.derived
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
            f"The value by {by} at the {at} estimates is unreliable: {'; '.join(found.monte_carlo.doubts)}."
            for at, row in self.cross.items()
            for by, found in row.items()
            if by != at and by in self.engines and found.monte_carlo and found.monte_carlo.doubts
        ]
