"""Choosing the optimiser and the start for an engine, as its entry in the registry asks."""

import math
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial

import numpy as np

from ssfilter import progress, tolerances
from ssfilter.engines.factory import make_engine
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.protocol import Engine
from ssfilter.engines.registry import Maximisation, engine_entry
from ssfilter.engines.sampling.iterated_filtering import iterate_filter
from ssfilter.errors import EngineError
from ssfilter.inference.faults import explained
from ssfilter.inference.setup import Setup
from ssfilter.optimise.bfgs import Optimiser, bfgs
from ssfilter.optimise.finite_differences import SampledObjectives, maximise_by_differences
from ssfilter.optimise.maximum import Maximum, maximise, not_started
from ssfilter.optimise.objective import Iterate, Objective
from ssfilter.optimise.options import PATTERN
from ssfilter.optimise.pattern_search import pattern_search
from ssfilter.optimise.phases import maximise_in_phases
from ssfilter.optimise.stochastic_newton import maximise_by_score
from ssfilter.results.coded_warnings import Code, CodedWarning

# A search makes many evaluations, so each gets this share of the usual computing budget.
_EFFORT = 0.25
# For a search by finite differences: its default replicates, and its budget for each Newton step, counted
# in moves of one element of one particle. The budget is larger if the user asks for a precision.
_REPLICATES, _MOVES_PER_STEP, _LARGER_BUDGET = 10, 6e8, 50
# Integrating out the populations' effects runs a sampler about this many times.
_RUNS_PER_POPULATION = 7


def _checked_afresh(objective: Objective, maximum: Maximum) -> Maximum:
    """Evaluate the end of a search again, from the first guess of the states.

    A search follows one mode of the states, and lets the engine skip its own checks. This makes them.
    """
    try:
        fresh = objective.value(maximum.point)
    except EngineError:
        return maximum
    if abs(fresh.loglik - maximum.loglik) < tolerances.SAME_MAXIMUM:
        checked = replace(
            maximum.evaluation, quadrature_error=fresh.quadrature_error, warnings=fresh.warnings
        )
        return replace(maximum, iterate=replace(maximum.iterate, evaluation=checked))
    text = (
        "The states have more than one mode, and this fit sees only one. From the first guess of "
        f"the states, the same parameters give a log-likelihood of {fresh.loglik:.2f}."
    )
    return maximum.with_warning(CodedWarning(Code.SEVERAL_MODES, text))


def _confirms(objective: Objective, pilot: Maximum) -> bool:
    """Whether an exact log-likelihood at the pilot's estimates is anywhere near the pilot's own."""
    try:
        return abs(objective.value(pilot.point).loglik - pilot.loglik) < tolerances.LARGEST_PILOT_ERROR
    except EngineError:
        return False


class Maximiser:
    """Finds the maximum of one setup by any engines. Each is found once, and may be another's pilot."""

    def __init__(self, setup: Setup, options: EngineOptions) -> None:
        self.setup, self.options = setup, replace(options, effort=_EFFORT)
        self._objectives: dict[str, Objective] = {}
        self._maxima: dict[str, Maximum] = {}

    def objective(self, engine: str, options: EngineOptions | None = None) -> Objective:
        """The engine's objective, which is made once. `options` can replace the usual ones only then."""
        if engine not in self._objectives:
            self._objectives[engine] = self._new_objective(engine, options or self.options)
        return self._objectives[engine]

    def maximum(self, engine: str) -> Maximum:
        """Raises `EngineError` if the engine cannot even start."""
        if engine not in self._maxima:
            with progress.task(f"Fitting with {engine}"):
                self._maxima[engine] = self._search(engine)
        return self._maxima[engine]

    def try_maximum(self, engine: str) -> Maximum:
        """As `maximum`, but an engine that cannot start gives one that did not converge."""
        try:
            return self.maximum(engine)
        except EngineError as error:
            return not_started(self.setup.parameters, error)

    def improve(self, engine: str, other: str) -> bool:
        """Search again from another engine's estimates, if this engine's likelihood is higher there.

        Returns whether it was, in which case `maximum` has changed.
        """
        objective, own, theirs = self.objective(engine), self._maxima.get(engine), self._maxima.get(other)
        if not (own and theirs and own.converged and theirs.converged):
            return False
        start = objective.try_evaluate(
            theirs.point, None if engine_entry(engine).is_exact else theirs.iterate
        )
        if start is None or start.loglik < own.loglik + tolerances.SAME_MAXIMUM:
            return False
        best = _checked_afresh(objective, maximise(objective, start))
        if best.converged:
            text = (
                f"The given start led to a lower maximum ({own.loglik:.2f}). "
                f"This one was found from the {other} estimates."
            )
            warning = CodedWarning(Code.START_REPLACED, text)
        else:
            best = own
            text = f"This is a local maximum: the likelihood is higher at the {other} estimates."
            warning = CodedWarning(Code.LOCAL_MAXIMUM, text)
        self._maxima[engine] = replace(best, warnings=(warning, *best.warnings))
        return True

    def _new_objective(self, engine: str, options: EngineOptions) -> Objective:
        return Objective(make_engine(engine, self.setup.problem, options), self.setup.parameters)

    def _search(self, engine: str) -> Maximum:
        objective = self.objective(engine)
        match engine_entry(engine).maximisation:
            case Maximisation.DIRECT:
                return self._directly(engine, objective)
            case Maximisation.FROM_PILOT:
                return self._from_pilot(engine, objective)
            case Maximisation.STOCHASTIC_NEWTON if objective.engine.has_gradient:
                return self._by_score(engine, objective)
        with self._explained():
            return self._by_differences(engine, objective)

    @property
    def _precision(self) -> float:
        return self.options.precision or tolerances.DEFAULT_PRECISION

    def _explained(self) -> AbstractContextManager[None]:
        return explained(self.setup.problem, self.setup.parameters.values, self.setup.warnings)

    def _start(self, objective: Objective) -> Iterate:
        with self._explained():
            return objective.evaluate(self.setup.parameters.point())

    def _first_converged(self, engines: tuple[str, ...]) -> Maximum | None:
        return next((maximum for maximum in map(self.try_maximum, engines) if maximum.converged), None)

    def _optimiser(self, engine: str) -> Optimiser:
        chosen = self.setup.optimiser
        if chosen.optimiser != PATTERN:
            return bfgs

        def inexact(tolerance: float) -> Engine:
            options = replace(self.options, inner_tolerance=tolerance, inner_correction=chosen.correction)
            return make_engine(engine, self.setup.problem, options)

        may_be_inexact = chosen.inexact and engine_entry(engine).has_inner_search
        return partial(pattern_search, inexact=inexact if may_be_inexact else None)

    def _directly(self, engine: str, objective: Objective) -> Maximum:
        """From the given start, in phases if there are any; and failing that, from the model's own start."""
        optimiser, held = self._optimiser(engine), self.setup.optimiser.first_phase
        try:
            maximum = None if held is None else maximise_in_phases(objective, held, optimiser)
            maximum = maximum or maximise(objective, self._start(objective), optimiser=optimiser)
        except EngineError:
            if fallback := self._from_fallback_start(objective, optimiser, -math.inf):
                return fallback
            raise
        maximum = _checked_afresh(objective, maximum)
        if maximum.converged:
            return maximum
        return self._from_fallback_start(objective, optimiser, maximum.loglik) or maximum

    def _from_fallback_start(
        self, objective: Objective, optimiser: Optimiser, to_beat: float
    ) -> Maximum | None:
        """None unless it converges, to a log-likelihood about as high as `to_beat` or higher."""
        point = self.setup.fallback_start()
        start = None if point is None else objective.try_evaluate(point, None)
        if start is None:
            return None
        maximum = _checked_afresh(objective, maximise(objective, start, optimiser=optimiser))
        if not maximum.converged or maximum.loglik < to_beat - tolerances.SAME_MAXIMUM:
            return None
        text = "The given start led to no maximum, so the search began again from the model's own."
        return maximum.with_warning(CodedWarning(Code.START_REPLACED, text))

    def _pilot_start(self, engine: str, objective: Objective) -> tuple[Iterate | None, np.ndarray | None]:
        """The pilot's estimates, unless the given start is better; and their covariance, if usable."""
        pilot = self._first_converged(engine_entry(engine).pilots[:1])
        if pilot is None or pilot.curvature is None:
            return None, None
        try:
            start = objective.evaluate(pilot.point)
        except EngineError as error:
            if pilot.curvature.limits.any():
                name = engine_entry(engine).pilots[0].capitalize()
                raise EngineError(
                    f"At the {name} estimates, where a parameter is at its limit: {error}"
                ) from None
            return None, None
        if abs(start.loglik - pilot.loglik) > tolerances.LARGEST_PILOT_ERROR:
            given = objective.try_evaluate(self.setup.parameters.point(), None)
            return given if given and given.loglik > start.loglik else start, None
        return start, pilot.curvature.covariance if pilot.curvature.is_full_rank else None

    def _from_pilot(self, engine: str, objective: Objective) -> Maximum:
        optimiser = self._optimiser(engine)
        start, covariance = self._pilot_start(engine, objective)
        maximum = maximise(objective, start or self._start(objective), covariance, optimiser)
        # Quadrature points that follow a search can lose a mode of the states, which a fresh start finds.
        fresh = objective.try_evaluate(maximum.point, None)
        if fresh and fresh.loglik > maximum.loglik + tolerances.SAME_MAXIMUM:
            maximum = maximise(objective, fresh, optimiser=optimiser)
        return _checked_afresh(objective, maximum)

    def _by_score(self, engine: str, objective: Objective) -> Maximum:
        entry = engine_entry(engine)
        assert entry.guide is not None
        pilot = self._first_converged(entry.pilots) or self.maximum(entry.pilots[0])
        return maximise_by_score(objective, self.objective(entry.guide), pilot, self._precision)

    def _sampled_objectives(self, engine: str, final: Objective) -> SampledObjectives:
        entry, problem, options = engine_entry(engine), self.setup.problem, self.options
        replicates, free = options.replicates or _REPLICATES, len(self.setup.parameters.free_names)

        def with_particles(particles: int) -> Objective:
            common = replace(options, particles=particles, replicates=replicates, common_random_numbers=True)
            return self._new_objective(engine, common)

        runs = (1 + free + free**2) * replicates * (_RUNS_PER_POPULATION if problem.trace.across else 1)
        budget = _MOVES_PER_STEP * (_LARGER_BUDGET if options.precision else 1)
        affordable = budget / (runs * problem.steps * problem.size)
        # A filter's thousand particles cost about as much as any sampler's first number of them.
        fewest = entry.initial_particles
        most = max(fewest, int(min(affordable / 1000, 1000) * fewest))
        return SampledObjectives(
            with_particles,
            fewest_particles=options.particles or fewest,
            most_particles=options.particles or most,
            is_continuous=entry.resamples_continuously and problem.size == 1,
            final=final,
        )

    def _by_differences(self, engine: str, final: Objective) -> Maximum:
        """From the first pilot's estimates if the sampler confirms them, and else by iterated filtering."""
        objectives, parameters = self._sampled_objectives(engine, final), self.setup.parameters
        point = parameters.point()
        scale = final.scale(point)
        pilot = self._first_converged(engine_entry(engine).pilots[:1])
        if (
            pilot
            and pilot.curvature
            and pilot.curvature.is_full_rank
            and _confirms(objectives.with_particles(objectives.fewest_particles), pilot)
        ):
            root = pilot.curvature.root
            axes = root / np.maximum(1, abs(root / scale[:, None]).max(axis=0, initial=0))
            return maximise_by_differences(objectives, pilot.point, axes, self._precision)
        if point.size:
            point = iterate_filter(self.setup.problem, parameters, point, scale, self.options.seed or 0)
        return maximise_by_differences(objectives, point, np.diag(0.1 * scale), self._precision)
