"""A sampler's search for the maximum, from the choice of its start to the check of a parameter's limit."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ssfilter import tolerances
from ssfilter.engines.protocol import Evaluation
from ssfilter.errors import EngineError, TooLarge
from ssfilter.optimise.boundary import step_back
from ssfilter.optimise.dispersed_starts import distant_rivals
from ssfilter.optimise.maximum import Maximum, not_converged
from ssfilter.optimise.objective import Iterate, Objective
from ssfilter.optimise.stochastic_newton import maximise_by_score
from ssfilter.results.coded_warnings import Code, CodedWarning

_MOST_RIVALS = 2
# The loss in the guide's log-likelihood at which the sampler's is checked to be lower than at a limit.
_CHECKED_LOSS = 1.0


def _doubts(evaluation: Evaluation) -> tuple[CodedWarning, ...]:
    return evaluation.monte_carlo.doubts if evaluation.monte_carlo else ()


@dataclass(frozen=True)
class ScoreSearch:
    objective: Objective
    #: That of the approximation that the sampler corrects.
    guide: Objective
    #: As `objective.value`, but it may remember its results.
    value: Callable[[np.ndarray, Evaluation | None], Evaluation]
    #: The Monte Carlo error that each estimate should have, in standard errors.
    precision: float

    def _works_at(self, iterate: Iterate) -> bool:
        """Whether its only doubts there, if any, are about modes, which no step back would cure."""
        try:
            doubts = _doubts(self.value(iterate.point, iterate.evaluation))
        except TooLarge:
            raise
        except EngineError:
            return False
        return all(doubt.code is Code.SEVERAL_MODES for doubt in doubts)

    def _off_limits(self, pilot: Maximum) -> Maximum:
        """The pilot, with its parameters at limits moved back as far as the sampler needs, if that helps."""
        if not pilot.is_at_limit or self._works_at(pilot.iterate):
            return pilot
        assert pilot.curvature is not None
        parameters = self.objective.parameters
        for loss in tolerances.LIMIT_STEP_LOSSES:
            back = step_back(self.guide, pilot, loss)
            if self._works_at(back):
                values, warnings = parameters.natural(back.point)[0][parameters.free], []
                for k in np.flatnonzero(pilot.curvature.limits):
                    name = parameters.free_names[k]
                    text = (
                        f"The sampler fails with {name} at its limit, so it is held at {values[k]:.3g}. "
                        f"That lowers the approximate log-likelihood by {pilot.loglik - back.loglik:.2f}."
                    )
                    warnings.append(CodedWarning(Code.HELD_OFF_LIMIT, text, parameter=name))
                return replace(pilot, iterate=back, warnings=(*pilot.warnings, *warnings))
        return pilot

    def _best_start(self, pilot: Maximum) -> Maximum:
        """Of the pilot's maximum and its nearest rivals, the one at which the sampler finds most."""
        best = self._off_limits(pilot)
        for rival in distant_rivals(pilot)[:_MOST_RIVALS]:
            try:
                own, other = (self.value(x.point, x.evaluation) for x in (best, rival))
            except EngineError:
                continue
            if not _doubts(other) and other.loglik > own.loglik + 2 * np.hypot(own.se or 0, other.se or 0):
                best = rival
        return best

    def _hopeless_at(self, pilot: Maximum) -> Maximum | None:
        """Not converged, if the sampler is so plainly unfit there that a search would only waste work."""
        evaluation = self.value(pilot.point, pilot.evaluation)
        error, doubts = evaluation.monte_carlo, _doubts(evaluation)
        is_far = abs(evaluation.loglik - pilot.loglik) > tolerances.LARGEST_LOGLIK_ERROR
        misses_states = any(doubt.code in (Code.SEVERAL_MODES, Code.CURVED_RIDGE) for doubt in doubts)
        if not (error and doubts and (error.collapsed or is_far or misses_states)):
            return None
        return not_converged(Iterate(pilot.point, evaluation, pilot.point * np.nan), "; ".join(doubts))

    def _with_limits_checked(self, pilot: Maximum, found: Maximum) -> Maximum:
        """The sampler keeps a parameter at the limit where the pilot put it. This sees whether it should."""
        if not found.is_at_limit:
            return found
        try:
            inside = step_back(self.guide, pilot, _CHECKED_LOSS)
            there = self.objective.value(inside.point, inside.evaluation)
        except EngineError:
            return found
        margin = 3 * np.hypot(there.se or 0, found.evaluation.se or 0)
        if _doubts(there) or there.loglik < found.loglik + margin + tolerances.NEGLIGIBLE_GAIN:
            return found
        return not_converged(found.iterate, "its likelihood is higher away from the limit at which it began")

    def _without_pilot(self, pilot: Maximum) -> Maximum:
        """Not converged; with the sampler's value where the pilot stopped, if it has one there."""
        try:
            evaluation = self.value(pilot.point, pilot.evaluation)
        except EngineError:
            evaluation = Evaluation(np.nan)
        end = Iterate(pilot.point, evaluation, pilot.point * np.nan)
        return not_converged(end, "it starts from the laplace or the ekf fit, and neither converged")

    def maximise(self, pilot: Maximum, gives_up_early: bool) -> Maximum:
        """With `gives_up_early`, it first tries the sampler at the pilot's estimates."""
        if not pilot.converged:
            return self._without_pilot(pilot)
        start = self._best_start(pilot)
        if gives_up_early and (hopeless := self._hopeless_at(start)):
            return hopeless
        return self._with_limits_checked(
            start, maximise_by_score(self.objective, self.guide, start, self.precision)
        )
