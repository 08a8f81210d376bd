"""How each kind of engine's maximum is looked for, and from where."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from ssfilter import progress
from ssfilter.engines.factory import make_engine
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.protocol import Engine, Evaluation
from ssfilter.engines.registry import engine_entry
from ssfilter.engines.sampling.iterated_filtering import iterate_filter
from ssfilter.errors import EngineError
from ssfilter.inference.faults import explained
from ssfilter.inference.setup import Setup
from ssfilter.optimise.bfgs import Optimiser, bfgs
from ssfilter.optimise.finite_differences import maximise_by_differences
from ssfilter.optimise.maximum import Maximum, maximise
from ssfilter.optimise.objective import Iterate, Objective
from ssfilter.optimise.options import PATTERN
from ssfilter.optimise.pattern_search import PatternSearch
from ssfilter.optimise.phases import maximise_in_phases
from ssfilter.optimise.stochastic_newton import maximise_by_score
from ssfilter.tolerances import DEFAULT_PRECISION

# A search makes many evaluations, so each gets this share of the usual effort.
_EFFORT = 0.25
# For a search by differences: its replicates, and its moves of a particle for each step of the search.
_REPLICATES, _MOVES_PER_STEP = 10, 6e8


def _fresh_look(objective: Objective, maximum: Maximum) -> Maximum:
    """A search follows one mode of the states, and skips an engine's own checks. Make them at its end."""
    visit = maximum.visit
    try:
        fresh = objective.value(visit.point)
    except EngineError:
        return maximum
    checked = replace(visit.evaluation, quadrature_error=fresh.quadrature_error, warnings=fresh.warnings)
    if abs(fresh.loglik - visit.loglik) < 0.01:
        return replace(maximum, visit=replace(visit, evaluation=checked))
    note = (
        "The states have more than one mode, and this fit sees only one. From the first guess of "
        f"the states, the same parameters give a log-likelihood of {fresh.loglik:.2f}."
    )
    return replace(maximum, warnings=(*maximum.warnings, note))


class Maximiser:
    """Finds the maxima of one setup with any engines, each at most once."""

    def __init__(self, setup: Setup, options: EngineOptions) -> None:
        self.setup, self.options = setup, replace(options, effort=_EFFORT)
        self._surfaces: dict[str, Objective] = {}
        self._maxima: dict[str, Maximum] = {}

    def _surface(self, engine: str, options: EngineOptions) -> Objective:
        return Objective(make_engine(engine, self.setup.problem, options), self.setup.parameters)

    def objective(self, engine: str, options: EngineOptions | None = None) -> Objective:
        """`sampling` counts only the first time."""
        if engine not in self._surfaces:
            self._surfaces[engine] = self._surface(engine, options or self.options)
        return self._surfaces[engine]

    def maximum(self, engine: str) -> Maximum:
        """Raises `EngineError` if the engine cannot even start."""
        if engine not in self._maxima:
            with progress.task(f"Fitting with {engine}"):
                self._maxima[engine] = self._search(engine, self.objective(engine))
        return self._maxima[engine]

    def _converged(self, engine: str) -> Maximum | None:
        with contextlib.suppress(EngineError):
            return found if (found := self.maximum(engine)).curvature else None
        return None

    def _search(self, engine: str, objective: Objective) -> Maximum:
        aim = self.options.precision or DEFAULT_PRECISION
        if engine_entry(engine).samples and objective.engine.has_gradient:
            pilot = self._converged("laplace") or self._converged("ekf") or self.maximum("laplace")
            return maximise_by_score(objective, self.objective("laplace"), pilot, aim)
        if engine_entry(engine).samples:
            with explained(self.setup.problem, self.setup.parameters.values, self.setup.warnings):
                return self._by_differences(engine, objective, aim)
        if engine_entry(engine).is_exact:
            return self._by_integration(objective, self._climb(engine))
        try:
            found = _fresh_look(objective, self._in_phases(engine, objective))
        except EngineError:
            if rescued := self._from_own_start(engine, objective, -math.inf):
                return rescued
            raise
        return (
            found if found.curvature else self._from_own_start(engine, objective, found.visit.loglik) or found
        )

    def _climb(self, engine: str) -> Optimiser:
        strategy = self.setup.strategy
        if strategy.optimiser != PATTERN:
            return bfgs

        def rough(inner_tolerance: float) -> Engine:
            own = replace(self.options, inner_tolerance=inner_tolerance, inner_correction=strategy.correction)
            return make_engine(engine, self.setup.problem, own)

        return PatternSearch(rough if strategy.inexact and engine == "laplace" else None)

    def _in_phases(self, engine: str, objective: Objective) -> Maximum:
        ascend, held = self._climb(engine), self.setup.strategy.first_phase
        found = None if held is None else maximise_in_phases(objective, held, ascend)
        return found or maximise(objective, self._start(objective), ascend=ascend)

    def _from_own_start(self, engine: str, objective: Objective, to_beat: float) -> Maximum | None:
        """For when the caller's start leads nowhere."""
        if self.setup.own_start is None or not (start := objective.attempt(self.setup.own_start, None)):
            return None
        found = _fresh_look(objective, maximise(objective, start, ascend=self._climb(engine)))
        if found.curvature is None or found.visit.loglik < to_beat - 0.01:
            return None
        note = "The given start led to no maximum, so the search began again from the model's own."
        return replace(found, warnings=(*found.warnings, note))

    def _start(self, objective: Objective) -> Iterate:
        with explained(self.setup.problem, self.setup.parameters.values, self.setup.warnings):
            return objective.visit(self.setup.parameters.point())

    def _by_integration(self, objective: Objective, ascend: Optimiser) -> Maximum:
        """From Laplace's estimates, where the exact likelihood shows them to be near the mark."""
        pilot, start, inverse = self._converged("laplace"), None, None
        if pilot and pilot.curvature:
            try:
                start = objective.visit(pilot.visit.point)
            except EngineError as error:
                if pilot.curvature.limits.any():
                    raise EngineError(
                        f"At the Laplace estimates, where a parameter is at its limit: {error}"
                    ) from None
            if start and abs(start.loglik - pilot.visit.loglik) > 10:
                given = objective.attempt(self.setup.parameters.point(), None)
                start = given if given and given.loglik > start.loglik else start
            elif start and pilot.curvature.root.shape[1] == start.point.size:
                inverse = pilot.curvature.root @ pilot.curvature.root.T
        found = maximise(objective, start or self._start(objective), inverse, ascend)
        again = objective.attempt(found.visit.point, None)
        if again and again.loglik > found.visit.loglik + 0.01:  # its points had lost sight of some states
            found = maximise(objective, again, ascend=ascend)
        return _fresh_look(objective, found)

    def _by_differences(self, engine: str, final: Objective, aim: float) -> Maximum:
        problem, parameters, options = self.setup.problem, self.setup.parameters, self.options
        replicates, point = options.replicates or _REPLICATES, parameters.point()

        def common(particles: int) -> Objective:
            return self._surface(
                engine,
                replace(options, particles=particles, replicates=replicates, common_random_numbers=True),
            )

        evaluations = (1 + point.size + point.size**2) * (7 if problem.trace.across else 1)
        moves = (
            _MOVES_PER_STEP
            * (50 if options.precision else 1)
            / (evaluations * replicates * problem.rows.shape[0] * problem.size)
        )
        least = engine_entry(engine).initial_particles
        sizes = (
            options.particles or least,
            options.particles or max(least, int(min(moves / 1000, 1000) * least)),
        )
        axes, pilot = np.diag(0.1 * final.scale(point)), self._converged("laplace")
        root = pilot.curvature.root if pilot and pilot.curvature else np.zeros((0, 0))
        if pilot and root.shape[1] == point.size and self._confirms(common(sizes[0]), pilot):
            point, axes = (
                pilot.visit.point,
                root / np.maximum(1, abs(root / final.scale(point)[:, None]).max(axis=0, initial=0)),
            )
        elif point.size:
            point = iterate_filter(problem, parameters, point, final.scale(point), options.seed or 0)
        smooth = problem.size == 1 and engine == "particle"
        return maximise_by_differences(common, final, sizes, smooth, point, axes, aim)

    @staticmethod
    def _confirms(objective: Objective, pilot: Maximum) -> bool:
        try:
            return abs(objective.value(pilot.visit.point).loglik - pilot.visit.loglik) < 10
        except EngineError:
            return False

    def improve(self, engine: str, other: str) -> bool:
        """Search again from another engine's estimates if they are higher here, and say whether they were."""
        objective, own, theirs = self.objective(engine), self._maxima.get(engine), self._maxima.get(other)
        if not (own and theirs and own.curvature and theirs.curvature):
            return False
        start = objective.attempt(theirs.visit.point, None if engine_entry(engine).is_exact else theirs.visit)
        if start is None or start.loglik < own.visit.loglik + 0.01:
            return False
        if (found := _fresh_look(objective, maximise(objective, start))).curvature is None:
            note = f"This is a local maximum: the likelihood is higher at the {other} estimates."
            self._maxima[engine] = replace(own, warnings=(note, *own.warnings))
        else:
            note = (
                f"The given start led to a lower maximum ({own.visit.loglik:.2f}). "
                f"This one was found from the {other} estimates."
            )
            self._maxima[engine] = replace(found, warnings=(note, *found.warnings))
        return True

    def failure(self, reason: str) -> Maximum:
        nowhere = np.full(len(self.setup.parameters.free_names), np.nan)
        return Maximum(Iterate(nowhere, Evaluation(math.nan), nowhere), None, (reason,))
