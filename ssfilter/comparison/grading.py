"""Choosing the referee, and grading every engine against it. Work goes on only while a grade needs it."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ssfilter.comparison.checks import Candidate, RefereeChecks
from ssfilter.comparison.cross_evaluation import CrossEvaluation
from ssfilter.comparison.referee import is_far_above, is_trusted, refutation
from ssfilter.comparison.support import Support
from ssfilter.comparison.verdicts import REFEREE_REASON, Grading, Reference, Verdict, grade
from ssfilter.engines.choice import can_take
from ssfilter.engines.protocol import Evaluation
from ssfilter.engines.registry import ENGINES, Accuracy, InComparison, compared_engines, engine_entry
from ssfilter.errors import EngineError
from ssfilter.inference.fit_result import Fit
from ssfilter.optimise.boundary import step_back
from ssfilter.results.coded_warnings import Code
from ssfilter.tolerances import LIMIT_STEP_LOSSES

_MOST_REFINEMENTS = 2
# The share of the budget's remainder that a fallback engine may use, if another could follow it.
_FALLBACK_SHARE = 0.85


class Grader:
    def __init__(self, work: CrossEvaluation) -> None:
        self.work = work
        self._examined: dict[str, tuple[Evaluation, Candidate]] = {}

    def _judged_at(self, name: str) -> str | None:
        """Whose estimates an engine is judged at: its own, or else those at which it finds most."""
        cross = self.work.cross
        if name in cross:
            return name
        return max(
            (at for at in cross if name in cross[at]), key=lambda at: cross[at][name].loglik, default=None
        )

    def _candidate(self, name: str) -> Candidate | None:
        """None if the engine has no value anywhere."""
        at = self._judged_at(name)
        if at is None:
            return None
        evaluation = self.work.cross[at][name]
        if name not in self._examined or self._examined[name][0] is not evaluation:
            self._examined[name] = evaluation, RefereeChecks(self.work, name, at).run()
        candidate = self._examined[name][1]
        if self.work.accuracy(name) is not Accuracy.CLOSED_FORM and (
            cause := refutation(evaluation, self.work.cross[at])
        ):
            return candidate._replace(objection=cause)  # perhaps by an engine added since
        return candidate

    def _ranked(self) -> list[str]:
        """The exact engines: first those that converged, then by their kind, then the more thorough."""
        work = self.work
        exact = [name for name in work.engines if work.accuracy(name) is not Accuracy.APPROXIMATE]
        return sorted(
            exact,
            key=lambda name: (
                not work.fits[name].converged,
                work.accuracy(name),
                not engine_entry(name).covers_modes,
                work.fits[name].loglik_se or 0.0,
                list(ENGINES).index(name),
            ),
        )

    def referee(self) -> str | None:
        """The first in rank that passes its checks, if any does."""
        return next(
            (name for name in self._ranked() if (one := self._candidate(name)) and not one.objection), None
        )

    def support(self) -> Support | None:
        """That of the referee, or else of the first in rank that has a value."""
        referee = self.referee()
        candidates = map(self._candidate, [referee] if referee else self._ranked())
        return next((candidate.support for candidate in candidates if candidate), None)

    def _has_met_ridge(self) -> bool:
        errors = (maximum.evaluation.monte_carlo for maximum in self.work.maxima.values())
        return any(doubt.code is Code.CURVED_RIDGE for error in errors if error for doubt in error.doubts)

    def add_fallback_engines(self) -> None:
        """While there is no referee with estimates, add slower engines that may be one."""
        work = self.work
        if any(maximum.has_warning(Code.INFINITE_LIKELIHOOD) for maximum in work.maxima.values()):
            return
        names = compared_engines(InComparison.WITHOUT_REFEREE, work.setup.problem.size)
        for name in names:
            referee = self.referee()
            if referee and work.fits[referee].converged:
                return
            trace = work.setup.problem.trace
            may_be_refused = trace.processes or trace.without_density
            if name in work.engines or (may_be_refused and not can_take(name, work.setup.problem)):
                continue
            if engine_entry(name).guide:
                pilot = work.maximiser.pilot(name)
                # A ridge that an error near zero makes is gone a little way from that limit.
                is_promising = pilot is not None and (pilot.is_at_limit or not self._has_met_ridge())
            else:  # its fit is slow, so it must first show that it works
                at = max(work.cross, key=lambda at: (engine_entry(at).is_exact, work.fits[at].loglik))
                trial = work.evaluate(at, name)
                is_promising = bool(trial and trial.monte_carlo and not trial.monte_carlo.collapsed)
            if is_promising and work.budget.left:
                with work.budget.at_most((1.0 if name == names[-1] else _FALLBACK_SHARE) * work.budget.left):
                    work.add([name])

    def _values_off_limits(self, name: str, referee: str) -> Iterator[dict[str, float]]:
        """Where to hold an engine's parameters that are at limits: as the referee does, or ever further."""
        work, maximum = self.work, self.work.maxima[name]
        assert maximum.curvature is not None
        parameters, at_limit = work.setup.parameters, np.flatnonzero(maximum.curvature.limits)
        held = [x.parameter for x in work.maxima[referee].warnings if x.code is Code.HELD_OFF_LIMIT]
        if set(held) == {parameters.free_names[k] for k in at_limit}:
            yield {str(key): float(work.fits[referee].estimates[str(key)]) for key in held}
        for loss in LIMIT_STEP_LOSSES:
            back = step_back(work.maximiser.objectives.of(name), maximum, loss)
            values = parameters.natural(back.point)[0][parameters.free]
            yield {parameters.free_names[k]: float(values[k]) for k in at_limit}

    def _beside_limit(self, name: str, referee: str) -> tuple[Fit, Evaluation, str] | None:
        """The engine's nearest fit at which the referee can measure; the referee's value; and a sentence."""
        work = self.work
        with contextlib.suppress(EngineError):
            for held in self._values_off_limits(name, referee):
                refit = work.fitted(name).refit(fix=held)
                with contextlib.suppress(EngineError):
                    objective = work.maximiser.objectives.of(referee)
                    if refit.converged and is_trusted(
                        value := objective.at_values(refit.values, refit.warm_start)
                    ):
                        where = " and ".join(f"{key} held at {x:.3g}" for key, x in held.items())
                        note = (
                            f"The referee cannot measure at a limit, so it is graded with {where}, where its "
                            f"own log-likelihood is {work.maxima[name].loglik - refit.maximised:.2f} lower."
                        )
                        return refit.result(), value, note
        return None

    def _why_no_referee(self) -> str:
        reasons = [
            f"For {name}, {one.objection if (one := self._candidate(name)) else 'it could not run'}."
            for name in self._ranked()
        ]
        return f"There is no referee. {' '.join(reasons) or 'Neither the grid nor a sampler was run.'}"

    def _referee_verdict(self, name: str) -> Verdict:
        evaluation = self.work.maxima[name].evaluation
        if self.work.accuracy(name) is Accuracy.CLOSED_FORM:
            accuracy = "exact, since the model is linear and Gaussian"
        elif (
            evaluation.se is None
            and not evaluation.quadrature_error
            and self.work.setup.problem.trace.discrete.all()
        ):
            accuracy = "an exact sum over the states"
        elif evaluation.se is None:
            accuracy = f"exact to within {evaluation.quadrature_error or 0:.0e}"
        else:
            accuracy = f"exact but for a Monte Carlo error of {evaluation.se:.3f}"
        return Verdict(
            grade="agrees", loglik_error=0.0, largest_shift=0.0, reason=f"{REFEREE_REASON}{accuracy}."
        )

    def _reference(self, referee: str) -> Reference:
        fit, on_log_scale = self.work.fits[referee], self.work.setup.problem.trace.derived
        if not (fit.converged and fit.derived):
            return Reference(fit, on_log_scale, {})
        fitted = self.work.fitted(referee)
        if self.work.accuracy(referee) is Accuracy.CLOSED_FORM:  # its own tables are at the mean states
            averaged = fitted.derived_over_normal_states()
            fit = replace(fit, derived={name: averaged[name] for name in fit.derived})
        return Reference(fit, on_log_scale, fitted.derived_at_mean_states())

    def _grading(self, name: str, referee: str | None) -> Grading:
        work = self.work
        fit, maximum = work.fits[name], work.maxima[name]
        at = self._judged_at(name)
        if engine_entry(name).is_exact and at and (cause := refutation(work.cross[at][name], work.cross[at])):
            return Grading(Verdict(grade="fails", reason=f"It is wrong here: {cause}."))
        if not fit.converged or maximum.has_warning(Code.INFINITE_LIKELIHOOD):
            return Grading(Verdict(grade="fails", reason=str(fit.warnings[0])))
        if referee is None:
            return Grading(Verdict(grade="ungraded", reason=self._why_no_referee()))
        notes = [str(warning) for warning in maximum.warnings if warning.code is Code.START_REPLACED]
        reference = self._reference(referee)
        if name == referee:
            own = grade(fit, maximum.evaluation, reference, notes=()).verdict
            if own.grade == "differs":
                reason = f"It is the referee, but its derived quantities are at one path. {own.reason}"
                return Grading(replace(own, reason=reason))
            return Grading(self._referee_verdict(name))
        by_referee, is_exact = work.cross[name].get(referee), work.accuracy(referee) is Accuracy.CLOSED_FORM
        if by_referee and not (is_exact or is_trusted(by_referee) or is_far_above(by_referee, fit.loglik)):
            by_referee = None
        if by_referee is None and maximum.is_at_limit and (beside := self._beside_limit(name, referee)):
            fit, by_referee, note = beside
            notes.append(note)
        return grade(fit, by_referee, reference, notes)

    def verdicts(self) -> dict[str, Verdict]:
        """Where Monte Carlo error leaves a grade open, the samplers work longer while the budget lasts."""
        work = self.work
        for refinements in range(_MOST_REFINEMENTS + 1):
            referee = self.referee()
            gradings = {name: self._grading(name, referee) for name in work.engines}
            # A sampler that doubts itself would gain nothing from more work.
            doubtful = [
                x for x in work.engines if (error := work.maxima[x].evaluation.monte_carlo) and error.doubts
            ]
            unclear = [x for x, grading in gradings.items() if not grading.is_clear and x not in doubtful]
            samplers = [x for x in work.engines if engine_entry(x).samples and (x == referee or x in unclear)]
            if all(gradings[x].is_loglik_clear for x in unclear):
                # Only one with a guide refines its estimates.
                samplers = [x for x in samplers if engine_entry(x).guide]
            can_afford = work.budget.left > work.budget.spent
            if not (unclear and samplers and can_afford) or refinements == _MOST_REFINEMENTS:
                break
            work.refine(samplers)
        return {name: grading.verdict for name, grading in gradings.items()}
