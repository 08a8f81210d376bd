"""Choosing the optimiser and the start for an engine, as its entry in the registry asks."""

import contextlib
import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice

import numpy as np

from ssfilter import progress, tolerances
from ssfilter.compiler.linearity import are_only_variances, has_free_loadings, is_linear_gaussian
from ssfilter.engines.factory import engine_of
from ssfilter.engines.options import EngineOptions, Stream
from ssfilter.engines.registry import BEST_MODE, DEFAULT_ENGINE, EngineEntry, Maximisation, engine_entry
from ssfilter.errors import EngineError
from ssfilter.inference.confinement import check_confined, confinement_warnings
from ssfilter.inference.difference_search import search_by_differences
from ssfilter.inference.direct_search import checked_afresh, chosen_optimiser, given_start, maximise_directly
from ssfilter.inference.faults import explained
from ssfilter.inference.objectives import Objectives
from ssfilter.inference.pilot import DISPERSED_MODES_WORK, QUICK_SEARCH, best_mode_maximum
from ssfilter.inference.setup import Setup, only_rounded_parameter
from ssfilter.optimise.budget import Budget
from ssfilter.optimise.dispersed_starts import (
    dispersed_points,
    distant_rivals,
    dominant_variance_points,
    with_other_maxima,
)
from ssfilter.optimise.maximum import Maximum, maximise, not_started
from ssfilter.optimise.objective import Iterate, Objective
from ssfilter.optimise.score_search import ScoreSearch
from ssfilter.optimise.stochastic_newton import maximise_by_score
from ssfilter.results.coded_warnings import Code, CodedWarning

# A search makes many evaluations, so each gets this share of the usual computing budget.
_EFFORT = 0.25
# Dispersed starts: the most, and their work. That is a few times the first fit's, or many once there is a
# sign of other maxima; but a little work is always allowed.
_MOST_STARTS, _FEW_FITS, _MANY_FITS, _LITTLE_WORK = 40, 2.0, 20, 1e8
# Among many parameters, one at a limit is hardly a sign of other maxima. A fit of more than this work, about
# a third of a second, then leaves the search for them to a comparison.
_MUCH_WORK = 5e8


def with_confinement(setup: Setup, maximum: Maximum) -> Maximum:
    """The maximum, with a first warning if the likelihood there is in truth infinite."""
    if not math.isfinite(maximum.loglik):
        return maximum
    values = setup.parameters.natural(maximum.point)[0]
    warnings = confinement_warnings(setup.problem, values, maximum.evaluation)
    return replace(maximum, warnings=(*warnings, *maximum.warnings))


class Maximiser:
    """Finds the maximum of one setup by any engines. Each is found once, and may be another's pilot.

    In a comparison it has a `budget`, and only the default engine tries dispersed starts, when asked to.
    """

    def __init__(self, setup: Setup, options: EngineOptions, budget: Budget | None = None) -> None:
        self.setup, self.options = setup, replace(options, effort=_EFFORT)
        self.budget, self._is_comparison = budget or Budget(), budget is not None
        self.objectives = Objectives(setup, self.options, self.budget)
        self._maxima: dict[str, Maximum] = {}
        self._work: dict[str, float] = {}
        self._first_logliks: dict[str, float | None] = {}

    def entry(self, engine: str) -> EngineEntry:
        return engine_entry(engine).for_model(self.setup.problem.trace)

    def maximum(self, engine: str) -> Maximum:
        """Raises `EngineError` if the engine cannot even start."""
        if engine not in self._maxima:
            spent = self.budget.spent
            with progress.task(f"Fitting with {engine}"):
                self._maxima[engine] = maximum = self._search(engine)
                self._work[engine] = self.budget.spent - spent
                is_large = maximum.point.size > tolerances.MANY_PARAMETERS and self._work[engine] > _MUCH_WORK
                is_suspect = (maximum.is_at_limit and not is_large) or maximum.has_warning(Code.SEVERAL_MODES)
                # Three regimes can share out the data in many ways, each of which is a maximum.
                is_suspect |= max(self.setup.problem.trace.categories.values(), default=0) > 2
                is_suspect |= not is_large and self._has_free_loadings
                is_direct = self.entry(engine).maximisation is Maximisation.DIRECT
                if is_suspect and is_direct and self.setup.may_fall_back and not self._is_comparison:
                    self.disperse(engine)
        return self._maxima[engine]

    @cached_property
    def _has_free_loadings(self) -> bool:
        return has_free_loadings(self.setup.problem.trace, self.setup.parameters.free)

    def try_maximum(self, engine: str) -> Maximum:
        """As `maximum`, but an engine that cannot start gives one that did not converge."""
        try:
            return self.maximum(engine)
        except EngineError as error:
            return not_started(self.setup.parameters, error)

    def or_fallback(self, engine: str) -> "Maximiser":
        """This one; or one that holds the model's `fallback_fix`, if only that finds a maximum.

        An engine that starts from the default one's estimates lets that decide.
        """
        if self.entry(engine).maximisation is not Maximisation.DIRECT:
            engine = self.setup.default_engine if self.setup.fallback_fix else engine
        if not self.setup.fallback_fix or self.try_maximum(engine).converged:
            return self
        budget = self.budget if self._is_comparison else None
        other = Maximiser(self.setup.with_fallback_fix(), self.options, budget)
        return other if other.try_maximum(engine).converged else self

    def _generator(self, key: int) -> np.random.Generator:
        return np.random.default_rng([int(Stream.DISPERSED_STARTS), self.options.seed or 0, key])

    def _try_starts(self, engine: str, starts: Iterable[np.ndarray], most_work: float, source: str) -> bool:
        """Search from these points too. Returns whether one led to a higher maximum."""
        objective, own = self.objectives.of(engine), self._maxima[engine]
        with self.budget.at_most(most_work, is_optional=True):
            best = with_other_maxima(objective, own, starts, up_to_signs=self._has_free_loadings)
        is_higher = best.point is not own.point
        if is_higher:
            first = own.loglik if own.converged else None
            first = self._first_logliks.setdefault(engine, first)
            led_to = "no maximum" if first is None else f"a lower maximum ({first:.2f})"
            text = f"The given start led to {led_to}. This one was found from {source}."
            best = checked_afresh(objective, best).with_warning(CodedWarning(Code.START_REPLACED, text))
        self._maxima[engine] = best
        return is_higher

    def disperse(self, engine: str) -> None:
        """Look for other maxima from dispersed starts; and for longer, if there is any sign of one."""
        if engine not in self._maxima:
            return
        points = dispersed_points(
            self.objectives.of(engine), self._maxima[engine], _MOST_STARTS, self._generator(0)
        )
        work = self._work[engine]
        if self.setup.problem.trace.categories:  # regimes have many maxima, and their fits are quick
            work = max(work, _LITTLE_WORK)
        with progress.task(f"Trying other starts with {engine}"):
            own = self._maxima[engine]
            if own.converged and are_only_variances(self.setup.problem.trace, self.setup.parameters.free):
                starts = dominant_variance_points(self.objectives.of(engine), own)
                self._try_starts(engine, starts, max(2 * _FEW_FITS * work, _LITTLE_WORK), "other starts")
                if not self._is_comparison:
                    return
            self._try_starts(
                engine, islice(points, _MOST_STARTS // 4), max(_FEW_FITS * work, _LITTLE_WORK), "other starts"
            )
            if self._maxima[engine].others or self._maxima[engine].is_at_limit:
                is_diffusion = self.setup.problem.trace.has_counts and not self.entry(engine).is_exact
                more = _MANY_FITS if self._is_comparison and not is_diffusion else _FEW_FITS
                self._try_starts(
                    engine, points, min(max(more * work, _LITTLE_WORK), self.budget.left / 8), "other starts"
                )

    def improve(self, engine: str, other: Maximum, source: str) -> bool:
        """Search again from other estimates, if this engine's likelihood is higher there.

        Returns whether it was, in which case `maximum` has changed. `source` names them, for a warning.
        """
        own = self._maxima.get(engine)
        if not (own and own.converged and other.converged):
            return False
        try:
            if self.objectives.value(engine, other.point, None).loglik < own.loglik + tolerances.SAME_MAXIMUM:
                return False
        except EngineError:
            return False
        if not self._try_starts(engine, [other.point], math.inf, source):
            text = f"This is a local maximum: the likelihood is higher at {source}."
            self._maxima[engine] = replace(
                own, warnings=(CodedWarning(Code.LOCAL_MAXIMUM, text), *own.warnings)
            )
        return True

    def learn_from_best_mode(self) -> None:
        """Let the default engine start from the maxima that were found at other modes of the states."""
        pilot, own = self._best_mode_maximum, self._maxima.get(DEFAULT_ENGINE)
        if pilot and own:
            known = [x.point for x in (own, *own.others)]
            points = [x.point for x in (pilot, *pilot.others) if not any(x.point is one for one in known)]
            if points:
                self._try_starts(DEFAULT_ENGINE, points, self.budget.left / 8, "other starts")

    @cached_property
    def best_mode(self) -> Objective:
        """That of `registry.BEST_MODE`."""
        return self.objectives.new(BEST_MODE, self.options)

    def pilot(self, engine: str) -> Maximum | None:
        """Where an exact engine's search begins: the maximum of the first of its pilots that has one.

        For the default engine, that is its maximum at the best mode of the states.
        """
        for name in self.entry(engine).pilots:
            maximum = self._best_mode_maximum if name == DEFAULT_ENGINE else self.try_maximum(name)
            if maximum and maximum.converged:
                return maximum
        return None

    @cached_property
    def _best_mode_maximum(self) -> Maximum | None:
        own, problem = self.try_maximum(DEFAULT_ENGINE), self.setup.problem
        # The modes of a diffusion approximation say little of the counts that it stands for.
        if is_linear_gaussian(problem.trace) or self.setup.default_engine != DEFAULT_ENGINE:
            return own
        try:
            options = replace(self.options, search_effort=QUICK_SEARCH * self.options.search_effort)
            quick = Objective(engine_of(BEST_MODE, problem, options), self.setup.parameters, self.budget)
            with progress.task("Searching for modes of the states"):
                most_work = DISPERSED_MODES_WORK * self.options.search_effort
                return best_mode_maximum(self.best_mode, quick, own, self._generator(1), most_work)
        except EngineError:
            return own

    def search_again(self, engine: str, pilot: Maximum) -> None:
        """Replace a sampler's maximum by one that is sought from these estimates, unless that fails."""
        if not pilot.converged:  # it has no Hessian to lend
            pilot = replace(self._maxima[engine], iterate=pilot.iterate)
        with contextlib.suppress(EngineError), progress.task(f"Fitting with {engine} again"):
            entry = engine_entry(engine)
            if pilot.converged and entry.guide and self.objectives.of(engine).engine.has_gradient:
                guide = self.objectives.of(entry.guide)
                found = maximise_by_score(self.objectives.of(engine), guide, pilot, self._precision(engine))
                if found.converged:
                    self._maxima[engine] = found

    def _search(self, engine: str) -> Maximum:
        objective = self.objectives.of(engine)
        check_confined(engine, self.setup.problem, self.setup.parameters.values)
        trace, needs_gradient = self.setup.problem.trace, not self.entry(engine).samples
        if (
            trace.processes
            and needs_gradient
            and (cause := only_rounded_parameter(trace, self.setup.parameters))
        ):
            raise EngineError(f"{cause} Or use the engine particle.")
        match self.entry(engine).maximisation:
            case Maximisation.DIRECT:
                with self.budget.overdrawn():  # a comparison always has the quick engines' answers
                    return maximise_directly(
                        self.setup, objective, chosen_optimiser(self.setup, engine, self.options)
                    )
            case Maximisation.FROM_PILOT:
                return self._from_pilot(engine, objective)
            case Maximisation.STOCHASTIC_NEWTON if objective.engine.has_gradient:
                return self._by_score(engine, objective)
        with explained(self.setup.problem, self.setup.parameters.values, self.setup.warnings):
            return search_by_differences(self.objectives, engine, self.pilot(engine), self._precision(engine))

    def _precision(self, engine: str) -> float:
        """That of the estimates, in standard errors."""
        return self.objectives.options_of(engine, is_rough=True).precision or tolerances.DEFAULT_PRECISION

    def _pilot_start(self, engine: str, objective: Objective) -> tuple[Iterate | None, np.ndarray | None]:
        """The pilot's estimates, unless the given start is better; and their covariance, if usable."""
        pilot = self.pilot(engine)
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
        optimiser = chosen_optimiser(self.setup, engine, self.options)
        start, covariance = self._pilot_start(engine, objective)
        maximum = maximise(objective, start or given_start(self.setup, objective), covariance, optimiser)
        pilot = self.pilot(engine)
        if pilot and maximum.converged:
            maximum = with_other_maxima(objective, maximum, [rival.point for rival in distant_rivals(pilot)])
        return checked_afresh(objective, maximum)

    def _by_score(self, engine: str, objective: Objective) -> Maximum:
        entry = engine_entry(engine)
        assert entry.guide is not None
        pilot = self.pilot(engine) or self.maximum(entry.pilots[0])
        search = ScoreSearch(
            objective,
            self.objectives.of(entry.guide),
            partial(self.objectives.value, engine, is_rough=True),
            self._precision(engine),
        )
        return search.maximise(pilot, gives_up_early=self._is_comparison and not entry.covers_modes)
