"""The checks that an exact engine must pass to be the referee. Nobody vouches for themselves.

Its own error must be small, and no other engine may find more likelihood. Then it needs one of these:

- a closed form;
- independent searches that agree on the states' modes, if it integrates over all the modes that they found;
- such searches, and another exact engine that gives the same value;
- two engines that run forward, and so need no modes, that give the same value;
- for a forward filter, particles that reach the best mode that those searches found.

Counts and categories have no modes to search for. The grid then needs only its own check of what it leaves
out, and the particle filter must give the same value with ten times the particles.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ssfilter import progress, tolerances
from ssfilter.comparison.cross_evaluation import CrossEvaluation
from ssfilter.comparison.referee import is_trusted, joint_se, refutation, why_untrusted
from ssfilter.comparison.support import FAILED, INCONCLUSIVE, NOT_RUN, PASSED, Check, Support
from ssfilter.engines.factory import forward_steps
from ssfilter.engines.forward import WeightedPoints
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.protocol import Evaluation, ModeSummary
from ssfilter.engines.registry import ENGINES, Accuracy, InComparison, engine_entry, forward_filters
from ssfilter.errors import EngineError
from ssfilter.results import text
from ssfilter.results.coded_warnings import Code

# A filter reaches a mode if this many particles lie within that mode's Gaussian at every step.
_FEWEST_NEAR_MODE = 5
# The check with more particles has this many times as many, in this many replicates.
_MORE_PARTICLES, _FEWER_REPLICATES = 10, 4
_FAR_MAXIMUM = "a higher maximum at parameters far from all the starts that were tried"


class Candidate(NamedTuple):
    """An exact engine, once it has been checked."""

    support: Support
    #: A clause on why it cannot referee. None if it can.
    objection: str | None


def _own_error(evaluation: Evaluation, is_sum: bool) -> Check:
    if not is_trusted(evaluation):
        return Check("own error", FAILED, f"It cannot be trusted: {why_untrusted(evaluation)}.")
    error = evaluation.monte_carlo
    if error is None:
        if is_sum and not evaluation.quadrature_error:
            return Check("own error", PASSED, "The sum has no error beyond rounding.")
        change = "A wider range of counts changes it by at most" if is_sum else "A finer grid changes it by"
        return Check("own error", PASSED, f"{change} {evaluation.quadrature_error or 0:.0e}.")
    return Check(
        "own error", PASSED, f"{error.replicates} independent runs give a standard error of {error.se:.3f}."
    )


def _mode_search(modes: ModeSummary | None) -> Check:
    if modes is None:
        return Check("mode search", NOT_RUN, "The Laplace approximation found no mode to begin from.")
    found = "1 mode" if modes.found == 1 else f"{modes.found:,} modes, {modes.notable:,} of notable weight"
    detail = f"Independent searches from {modes.starts:,} starting paths in all found {found}"
    if modes.doubts:
        return Check("mode search", INCONCLUSIVE, f"{detail}; but {'; '.join(modes.doubts)}.")
    return Check("mode search", PASSED, f"{detail}, and agree.")


class RefereeChecks:
    """The checks on one engine, in the row of the cross evaluation by which it is judged."""

    def __init__(self, work: CrossEvaluation, name: str, at: str) -> None:
        self.work, self.name, self.at = work, name, at
        self.entry, self.row = engine_entry(name), work.cross[at]
        self.own, self.point = self.row[name], work.maxima[at].point

    def _best_mode(self) -> Evaluation | None:
        try:
            return self.work.maximiser.best_mode.value(self.point, self.own, states=True)
        except EngineError:
            return None

    def _reaches_mode(self, engine: str) -> Check:
        """Whether a forward filter's particles come near the best mode, at every step."""
        best, setup = self._best_mode(), self.work.setup
        if best is None or best.states is None or setup.problem.trace.across:
            return Check("reaches the mode", NOT_RUN, "There is no mode to look for.")
        size, values = setup.problem.size, setup.parameters.natural(self.point)[0]
        options = EngineOptions(seed=self.work.maximiser.options.seed)
        try:
            for t, step in enumerate(forward_steps(engine, setup.problem, options, values)):
                if isinstance(step.filtered, WeightedPoints):
                    offsets = (
                        step.filtered.points[:, step.filtered.weights > 0] - best.states.mean[t, :, None]
                    )
                    squares = (offsets * (np.linalg.pinv(best.states.cov[t], hermitian=True) @ offsets)).sum(
                        axis=0
                    )
                    if (squares < (math.sqrt(size) + 3) ** 2).sum() < _FEWEST_NEAR_MODE:
                        detail = f"{engine} has no particles at the best mode at {setup.problem.place(t)}."
                        return Check("reaches the mode", FAILED, detail)
        except EngineError as error:
            return Check("reaches the mode", INCONCLUSIVE, str(error))
        return Check("reaches the mode", PASSED, f"{engine} has particles at the best mode in every row.")

    def _by_other_engine(self, other: str) -> Check:
        entry = engine_entry(other)
        if other not in self.row and not entry.suits(self.work.setup.problem.size):
            return Check(other, NOT_RUN, f"{entry.title} cannot work with so many states.")
        value = self.work.evaluate(self.at, other)
        if value is None:
            return Check(other, NOT_RUN, f"{entry.title} gave no value within its share of the budget.")
        if cause := refutation(self.own, {other: value}):
            return Check(other, FAILED, f"{cause[0].upper()}{cause[1:]}.")
        if not is_trusted(value):
            return Check(
                other, INCONCLUSIVE, f"{entry.title} cannot be trusted here: {why_untrusted(value)}."
            )
        gives = f"{entry.title} gives {text.loglik_text(value.without_prior, value.se)}"
        gap, se = abs(value.loglik - self.own.loglik), joint_se(value.se, self.own.se)
        if gap < tolerances.AGREEING_ENGINES + 3 * se:
            starts = ", with chains from different starts" if entry.covers_modes else ""
            return Check(other, PASSED, f"{gives} at the same values{starts}.")
        # A lower value counts against it only from an engine that has not missed likely states.
        sees_all = entry.covers_modes or (entry.runs_forward and self._reaches_mode(other).outcome == PASSED)
        is_conflict = sees_all and gap > tolerances.TRUSTED_EXCESS + 4 * se and self.entry.samples
        return Check(other, FAILED if is_conflict else INCONCLUSIVE, f"{gives}, which is {gap:.2f} away.")

    def _by_other_engines(self, has_support: bool) -> Iterator[Check]:
        """From the other exact engines that have a value here, and from the fallbacks as they are needed."""
        for other, entry in ENGINES.items():
            if other == self.name or not entry.is_exact:
                continue
            # A forward filter is cheap, and looks where no search of paths does.
            is_wanted = not has_support or (entry.runs_forward and not self.entry.runs_forward)
            if other in self.row or (entry.in_comparison is InComparison.WITHOUT_REFEREE and is_wanted):
                check = self._by_other_engine(other)
                has_support = has_support or check.outcome == PASSED
                yield check

    def _could_miss(self, modes: ModeSummary | None, checks: list[Check], missed: str | None) -> str:
        passed = [check.name for check in checks if check.outcome == PASSED]
        has_filter = self.entry.runs_forward or any(x in ENGINES and ENGINES[x].runs_forward for x in passed)
        if missed == "":
            return f"That could still miss {_FAR_MAXIMUM}."
        if missed:
            states = missed
        elif modes is None:
            states = "states that the early rows make very unlikely, and that later ones revive"
        elif has_filter:
            states = "a mode of the states that no start led to, and that the early rows make very unlikely"
        else:
            states = "a mode of the states that no start led to, since no forward filter confirmed the value"
        return f"These checks could miss {states}. They could also miss {_FAR_MAXIMUM}."

    def _candidate(
        self, checks: list[Check], modes: ModeSummary | None, objection: str | None, missed: str | None = None
    ) -> Candidate:
        support = Support(
            engine=self.name,
            checks=checks,
            modes_found=modes.found if modes else None,
            modes_notable=modes.notable if modes else None,
            could_miss=self._could_miss(modes, checks, missed),
        )
        return Candidate(support, refutation(self.own, self.row) or objection)

    def _closed_form(self) -> Candidate:
        detail = "The model's formulas are linear and Gaussian, so the Kalman filter is exact."
        support = Support(
            engine=self.name,
            checks=[Check("closed form", PASSED, detail)],
            modes_found=1,
            modes_notable=1,
            could_miss=f"That could still miss {_FAR_MAXIMUM}.",
        )
        has_lost_accuracy = self.own.warnings  # to rounding, or in the integral over populations
        return Candidate(support, str(self.own.warnings[0]).rstrip(".") if has_lost_accuracy else None)

    def _with_more_particles(self) -> Check:
        """Likely states that a filter misses make its value too low, and by less if it has more particles."""
        name, error, maximiser = "more particles", self.own.monte_carlo, self.work.maximiser
        assert error is not None
        options = replace(
            maximiser.options,
            particles=_MORE_PARTICLES * error.particles,
            replicates=_FEWER_REPLICATES,
            key=(1,),
        )
        try:
            with self.work.budget.overdrawn():
                value = maximiser.objectives.new(self.name, options).value(self.point)
        except EngineError as failure:
            return Check(name, NOT_RUN, str(failure))
        gives = (
            f"With {options.particles:,} particles it gives {text.loglik_text(value.without_prior, value.se)}"
        )
        if not is_trusted(value):
            return Check(name, INCONCLUSIVE, f"{gives}, but {why_untrusted(value)}.")
        gap = abs(value.loglik - self.own.loglik)
        if gap < tolerances.AGREEING_ENGINES + 3 * joint_se(value.se, self.own.se):
            return Check(name, PASSED, f"{gives}.")
        return Check(name, FAILED, f"{gives}, which is {gap:.2f} away.")

    def _without_modes(self, own_error: Check) -> Candidate:
        """For a model with counts, or other draws that the Laplace approximation would have to change."""
        if self.entry.samples:
            support = self._with_more_particles()
            missed = "states that are too rare for any particle to draw, and that later rows make likely"
        else:
            is_whole = self.own.quadrature_error == 0 and self.work.setup.problem.trace.discrete.all()
            detail = "The grid sums over every state" + (
                "." if is_whole else " in a range whose edges are empty."
            )
            support = Check("exact sum", PASSED, detail)
            missed = "" if is_whole else "likely states far beyond the range that is listed"
        forward = (x for x in forward_filters() if x != self.name and engine_entry(x).is_exact)
        checks = [
            own_error,
            support,
            *(self._by_other_engine(x) for x in forward if x in self.row or engine_entry(x).samples),
        ]
        objection = (
            None if any(check.outcome == PASSED for check in checks[1:]) else "no check could confirm it"
        )
        if failed := [check for check in checks if check.outcome == FAILED]:
            objection = f"a check failed: {failed[0].detail.rstrip('.')}"
        return self._candidate(checks, None, objection, missed)

    def run(self) -> Candidate:
        if self.work.accuracy(self.name) is Accuracy.CLOSED_FORM:
            return self._closed_form()
        checks, modes = (
            [_own_error(self.own, bool(self.work.setup.problem.trace.discrete.all()))],
            self.own.modes,
        )
        if self.work.maxima[self.at].has_warning(Code.INFINITE_LIKELIHOOD):
            return self._candidate(checks, modes, "the likelihood is infinite")
        if checks[0].outcome != PASSED or refutation(self.own, self.row):
            return self._candidate(
                [*checks, _mode_search(modes)] if modes else checks, modes, why_untrusted(self.own)
            )

        with progress.task(f"Checking {self.name}"):
            if engine_entry(self.work.setup.default_engine).is_exact:
                return self._without_modes(checks[0])
            covers_modes = modes is not None and (self.entry.covers_modes or not self.entry.samples)
            if modes is None and (best := self._best_mode()):
                modes = best.modes
            checks.append(search := _mode_search(modes))
            has_support = covers_modes and search.outcome == PASSED
            if self.entry.runs_forward and self.entry.samples and modes:
                checks.append(self._reaches_mode(self.name))
                has_support = checks[-1].outcome == PASSED
            by_others = list(self._by_other_engines(has_support))
        for check in by_others:
            are_both_forward = self.entry.runs_forward and engine_entry(check.name).runs_forward
            has_support |= check.outcome == PASSED and (search.outcome == PASSED or are_both_forward)
        checks += by_others
        if failed := [check for check in checks if check.outcome == FAILED]:
            return self._candidate(checks, modes, f"a check failed: {failed[0].detail.rstrip('.')}")
        return self._candidate(
            checks, modes, None if has_support else "no independent check could confirm it"
        )
