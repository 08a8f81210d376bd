"""The work of a comparison: fit with each engine, evaluate each at every optimum, and choose a referee."""

import contextlib
import itertools
import math
from dataclasses import replace

import pandas as pd

from ssfilter import progress
from ssfilter.comparison.referee import exceeds, is_trusted, refutation, why_untrusted
from ssfilter.comparison.verdicts import REFEREE_REASON, Verdict, grade
from ssfilter.engines.protocol import Evaluation
from ssfilter.engines.registry import InComparison, compared_engines, engine_entry
from ssfilter.errors import EngineError
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.inference.maximiser import Maximiser
from ssfilter.optimise.maximum import Maximum, not_converged
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.results.timing import timed


class CrossEvaluation:
    """Making one runs the fits and the evaluations.

    Attributes
    ----------
    engines : list of str
        Those that are compared.
    fits : dict of str to Fit
        Each one's fit.
    cross : dict
        ``cross[at][by]`` is the log-likelihood at the estimates of engine `at`, computed by engine `by`. It
        lacks those that failed, and may have some by an engine that was run only as a check.
    """

    def __init__(self, maximiser: Maximiser, engines: list[str]) -> None:
        self.engines = list(engines)
        self.fits: dict[str, Fit] = {}
        self.cross: dict[str, dict[str, Evaluation]] = {}
        self._maximiser, self._maxima = maximiser, dict[str, Maximum]()
        self._tried: set[tuple[str, str]] = set()
        self._fallbacks = compared_engines(InComparison.WITHOUT_REFEREE, maximiser.setup.problem.size)
        # The approximations come first and the samplers last, since each may be a later one's pilot.
        deterministic = [name for name in engines if not engine_entry(name).samples]
        deterministic.sort(key=lambda name: engine_entry(name).is_exact)
        for name in deterministic:
            self._fit(name)
        for name, other in itertools.permutations(deterministic, 2):
            if self.fits[name].converged and maximiser.improve(name, other):
                self._fit(name)
        for name in engines:
            if name not in deterministic:
                self._fit(name)
        self._evaluate_all()

    def add_fallback_engines(self) -> None:
        """While there is something to grade and no referee, add slower engines that may be one."""
        if not any(fit.converged for fit in self.fits.values()):
            return
        # A sampler that ran around a guide, and was not refuted, gives hope for another around that guide.
        sound_guides = {engine_entry(name).guide for name in self.cross if not self._refutation(name)}
        for name in self._fallbacks:
            entry, referee = engine_entry(name), self.referee()
            if (referee and self.fits[referee].converged) or (
                entry.guide and entry.guide not in sound_guides
            ):
                continue
            if entry.particles_are_chains:  # a number of particles meant for a filter would be far too many
                self._maximiser.objective(name, replace(self._maximiser.options, particles=None))
            self.engines.append(name)
            self._fit(name)
            error = self._maxima[name].evaluation.monte_carlo
            if error and error.collapsed:  # at the other optima it would only be slow to fail again
                self._tried |= {(at, name) for at in self.engines}
            self._evaluate_all()

    @property
    def _exact_engines(self) -> list[str]:
        return [name for name in self.engines if engine_entry(name).is_exact]

    def _record(self, name: str, maximum: Maximum, seconds: dict[str, float]) -> None:
        setup, options = self._maximiser.setup, self._maximiser.options
        self._maxima[name] = maximum
        self.fits[name] = FittedModel(setup, name, options, maximum, seconds).result()

    def _fit(self, name: str) -> None:
        with timed() as seconds:
            self._record(name, self._maximiser.try_maximum(name), seconds)

    def _evaluate_all(self) -> None:
        with progress.task("Evaluating each engine at each optimum"):
            for at in self.engines:
                if math.isfinite(self.fits[at].loglik):
                    self.cross.setdefault(at, {at: self._maxima[at].evaluation})
                    for by in self.engines:
                        self._evaluate(at, by)
                    self._check_for_missed_modes(at)
        for name in self._exact_engines:
            self._demote_if_beaten(name)

    def _evaluate(self, at: str, by: str) -> None:
        row = self.cross[at]
        if by in row or (at, by) in self._tried:
            return
        self._tried.add((at, by))
        values = self.fits[at].estimates.to_numpy(copy=True)
        with contextlib.suppress(EngineError):
            row[by] = self._maximiser.objective(by).engine.evaluate(values, near=row[at])

    def _check_for_missed_modes(self, at: str) -> None:
        """At a sampler's estimates, also run those that need no guide, unless quadrature has checked it.

        In few dimensions they look everywhere, and so see modes of the states that a guide misses.
        """
        is_checked = any(x.quadrature_error is not None and is_trusted(x) for x in self.cross[at].values())
        if engine_entry(at).samples and not is_checked:
            for by in self._fallbacks:
                if engine_entry(by).guide is None:
                    self._evaluate(at, by)

    def _demote_if_beaten(self, name: str) -> None:
        """An engine's estimates are no maximum if it finds more likelihood at another engine's."""
        if not self.fits[name].converged:
            return
        maximum = self._maxima[name]
        for at, row in self.cross.items():
            if name in row and exceeds(row[name], maximum.evaluation):
                cause = f"its own likelihood is higher at the {at} estimates"
                self._record(name, not_converged(maximum.iterate, cause), self.fits[name].seconds)

    def _judged_at(self, name: str) -> dict[str, Evaluation]:
        """The row by which an engine is judged: that of its own estimates, or else the best for it."""
        if name in self.cross:
            return self.cross[name]
        rows = [row for row in self.cross.values() if name in row]
        return max(rows, key=lambda row: row[name].loglik, default={})

    def _refutation(self, name: str) -> str | None:
        row = self._judged_at(name)
        return refutation(row[name], row) if name in row else None

    def referee(self) -> str | None:
        """The best exact engine that passes its checks, if any does.

        One that converged is preferred; then quadrature to sampling; then the smaller Monte Carlo error.
        """
        ranked = []
        for name in self._exact_engines:
            evaluation = self._judged_at(name).get(name)
            if evaluation and is_trusted(evaluation) and not self._refutation(name):
                ranked.append(
                    (not self.fits[name].converged, engine_entry(name).accuracy, evaluation.se, name)
                )
        return min(ranked)[-1] if ranked else None

    def _why_no_referee(self) -> str:
        reasons = [
            f"For {name}, {self._refutation(name) or why_untrusted(self._judged_at(name).get(name))}."
            for name in self._exact_engines
        ]
        return (
            f"There is no referee. {' '.join(reasons) or 'Neither the grid nor a particle engine was run.'}"
        )

    def verdict(self, name: str, referee: str | None) -> Verdict:
        fit = self.fits[name]
        if engine_entry(name).is_exact and (cause := self._refutation(name)):
            return Verdict(grade="fails", reason=f"It is wrong here: {cause}.")
        if not fit.converged:
            return Verdict(grade="fails", reason=str(fit.warnings[0]))
        if referee is None:
            return Verdict(grade="ungraded", reason=self._why_no_referee())
        if name != referee:
            on_log_scale = self._maximiser.setup.problem.trace.derived
            return grade(fit, self.cross[name].get(referee), self.fits[referee], on_log_scale)
        evaluation = self._maxima[name].evaluation
        if evaluation.se is None:
            accuracy = f"exact to within {evaluation.quadrature_error or 0:.0e}"
        else:
            accuracy = f"unbiased, with a Monte Carlo error of {evaluation.se:.3f}"
        reason = f"{REFEREE_REASON}{accuracy}."
        return Verdict(grade="agrees", loglik_error=0.0, largest_shift=0.0, reason=reason)

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """`Comparison.cross` and `Comparison.cross_se`."""
        at_names, by_names = pd.Index(self.engines, name="at"), pd.Index(self.engines, name="by")
        values, errors = (pd.DataFrame(math.nan, index=at_names, columns=by_names) for _ in range(2))
        for at, row in self.cross.items():
            for by in row.keys() & self.engines:
                se = row[by].se
                values.loc[at, by] = row[by].loglik
                errors.loc[at, by] = math.nan if se is None else se
        return values, errors

    def warnings(self) -> list[CodedWarning]:
        """One for each value in the tables that a sampler doubts, other than at its own estimates."""
        return [
            CodedWarning(
                Code.SAMPLER_UNRELIABLE,
                f"The value by {by} at the {at} estimates is unreliable: {why_untrusted(evaluation)}.",
            )
            for at, row in self.cross.items()
            for by, evaluation in row.items()
            if by != at and by in self.engines and evaluation.monte_carlo and evaluation.monte_carlo.doubts
        ]
