"""The three ways to sample a posterior: directly, with a correction, and by a particle filter's estimates."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ssfilter import limits, tolerances
from ssfilter.bayes.adaptive_importance import modes_by_importance_sampling
from ssfilter.bayes.chains import Chains, Draws
from ssfilter.bayes.density import PosteriorDensity, WorkingPrior
from ssfilter.bayes.evidence import Integral, integral
from ssfilter.bayes.likelihood_estimates import Estimates, Tuned, estimates, measured, tuned
from ssfilter.bayes.mixture import Mixture
from ssfilter.bayes.modes import Modes, find_modes
from ssfilter.bayes.targets import EstimatedTarget, Near, SmoothTarget
from ssfilter.bayes.tilt import Tilt, fitted_tilt
from ssfilter.bayes.weights import Weights
from ssfilter.compiler.noise_form import noise_form
from ssfilter.engines.factory import make_engine
from ssfilter.engines.options import EngineOptions, Stream
from ssfilter.engines.protocol import Evaluation
from ssfilter.engines.registry import DEFAULT_ENGINE, engine_entry
from ssfilter.engines.sampling import bootstrap, guided
from ssfilter.engines.sampling.single_runs import RunSize, single_run
from ssfilter.engines.sub_steps import continuous_problem
from ssfilter.errors import EngineError, TooLarge
from ssfilter.inference.confinement import check_confined
from ssfilter.inference.faults import explained
from ssfilter.inference.setup import Setup, only_rounded_parameter
from ssfilter.results.coded_warnings import CodedWarning

DIRECT, CORRECTED, PARTICLE_MARGINAL = "nuts", "corrected-nuts", "particle-marginal"

# The iterations in each window of the warm-up: with gradients, and without.
_WINDOWS, _WALK_WINDOWS = (15, 30, 45, 45), (50, 100, 150, 100)
# The noise that is wanted in a run's log-likelihood, and the most work for a run: to correct a draw, and to
# move a chain.
_CORRECTION_SD, _CORRECTION_WORK, _CHAIN_SD, _CHAIN_WORK = 0.35, 3e7, 0.9, 1e8
# A correction may always take this share of the work that the chains took.
_CORRECTION_SHARE = 0.25
# A correction that fails is made once more, with this many times the particles.
_SECOND_TRY = 3
# Tuning begins with the particles that have this work, guided or blind; within these limits.
_FREE_GUIDED_WORK, _FREE_WORK, _FEWEST_PARTICLES, _MOST_FREE_PARTICLES = 1.5e5, 6e5, 16, 1000
# The particles with which a blind filter searches for the posterior.
_SEARCHING_PARTICLES = 256
# The numbers that all the paths may have. Beyond that, only some of the draws get one.
_PATH_NUMBERS, _FEWEST_PATHS = 3e7, 50


@dataclass(frozen=True)
class Sample:
    """What the chains drew, and the equally likely draws of the posterior that come of it."""

    method: str
    #: The engine of the chains' own likelihood, and that of the posterior.
    chains_engine: str
    engine: str
    chains: Chains
    drawn: Draws
    integral: Integral
    #: Positions in `drawn.pooled`, by chain and draw.
    chosen: np.ndarray
    #: Every `path_stride`th of each chain's chosen draws has a path. They are by step, element and draw.
    paths: np.ndarray
    path_stride: int
    weights: Weights | None = None
    tuning: Tuned | None = None
    warnings: list[CodedWarning] = field(default_factory=list)

    @property
    def points(self) -> np.ndarray:
        """By chain, draw and coordinate."""
        return self.drawn.pooled[self.chosen]


class WarmChains(NamedTuple):
    """Chains that have begun their warm-up on an approximation, and the engine that is to correct them."""

    chains: Chains
    #: Their latest draws.
    recent: Draws
    engine: str
    tuning: Tuned


class Sampler:
    """For one setup. `count` is the number of draws of each chain."""

    def __init__(self, setup: Setup, options: EngineOptions, chain_count: int, count: int) -> None:
        self.setup, self.problem, self.options = setup, setup.problem, options
        self.chain_count, self.count = chain_count, count
        self.rng = options.generator(Stream.POSTERIOR)
        self.prior = WorkingPrior(setup.parameters)
        #: Whether every parameter has a gradient. A change point has none.
        self.is_smooth = only_rounded_parameter(self.problem.trace, setup.parameters) is None
        self._modes: dict[str, Modes] = {}
        self._in_a_chain = EngineOptions(threads=1, is_in_chain=True)
        #: The options of the engines that search for modes of the states, which share their searches.
        self.searching = EngineOptions(seed=options.seed, threads=options.threads, mode_finders={})
        self._wanted_ess = chain_count * count / 4
        problem, trace = self.problem, self.problem.trace
        self._path_shape = problem.steps, problem.size + bool(trace.across)
        each = problem.steps * (problem.size + len(trace.derived))
        self._path_stride = min(
            math.ceil(each * chain_count * count / _PATH_NUMBERS), max(count // _FEWEST_PATHS, 1)
        )
        paths = chain_count * (count // self._path_stride)
        limits.check_numbers(problem.steps, paths * each // problem.steps, f"{paths:,} paths of the states")

    def modes(self, engine: str, is_for_exact: bool = True) -> Modes:
        """They are found once. Unless they are for an exact engine, the states are where it finds them."""
        if engine not in self._modes:
            for_exact = self.searching if is_for_exact and not engine_entry(engine).is_exact else None
            self._modes[engine] = find_modes(self.setup, engine, self.rng, for_exact)
        return self._modes[engine]

    @property
    def approximate_modes(self) -> Modes | None:
        """Those of the default approximation, if they have been found."""
        return self._modes.get(DEFAULT_ENGINE)

    def density(self, engine: str, inner_tolerance: float = 0.0) -> PosteriorDensity:
        options = replace(self._in_a_chain, inner_tolerance=inner_tolerance)
        return PosteriorDensity(make_engine(engine, self.problem, options), self.setup.parameters)

    def _smooth_targets(
        self, engine: str, is_corrected: bool, tilt: Tilt | None = None
    ) -> list[SmoothTarget]:
        """The weights of a correction also make up for a search for the states that stops a little early."""
        may_stop = is_corrected and not continuous_problem(self.problem).trace.layout.mapped
        tolerance = tolerances.CORRECTED_MODE_DECREMENT if may_stop else 0.0
        near = self.modes(engine).near
        return [SmoothTarget(self.density(engine, tolerance), near, tilt) for _ in range(self.chain_count)]

    def near(self, engine: str) -> Near:
        """For runs that go with the chains of this engine."""
        if engine not in self._modes:
            return lambda point: None
        predicted = self._modes[engine].near
        if not self.problem.trace.across:
            return predicted
        density = self.density(engine)

        def with_nodes(point: np.ndarray) -> Evaluation:
            found = density.try_evaluate(point, replace(predicted.centre, evaluation=predicted(point)))
            return (found or predicted.centre).evaluation

        return with_nodes

    def estimated_targets(self, engine: str, chains_engine: str, size: RunSize) -> list[EstimatedTarget]:
        options = self._in_a_chain
        return [
            EstimatedTarget(
                self.prior, single_run(engine, self.problem, options, size), self.near(chains_engine)
            )
            for _ in range(self.chain_count)
        ]

    def _least_size(self, engine: str) -> RunSize:
        """Up to this, particles cost less than the rest of a run. They steady it in the posterior's tails."""
        if engine_entry(engine).guide:
            free = _FREE_GUIDED_WORK / guided.particle_work(continuous_problem(self.problem), False)
        else:
            free = _FREE_WORK / (self.problem.steps * bootstrap.particle_work(self.problem))
        return RunSize(8 * int(np.clip(free, _FEWEST_PARTICLES, _MOST_FREE_PARTICLES) / 8))

    def tuned(self, engine: str, points: np.ndarray, wanted_sd: float, most_work: float) -> Tuned:
        """The run that is cheapest for its noise. A guide may be made in the states, or in their noises."""
        entry, make = engine_entry(engine), partial(self.estimated_targets, engine, DEFAULT_ENGINE)
        if not entry.samples:
            return Tuned(RunSize(0), 0.0, 0.0)
        size = self._least_size(engine)
        if entry.guide and noise_form(continuous_problem(self.problem).trace):
            sd = measured(make, size, points, self.options, self.rng).sd
            other = size._replace(uses_noises=True)
            if sd > 2.5 * wanted_sd and measured(make, other, points, self.options, self.rng).sd < sd / 2:
                size = other
        return tuned(make, size, points, self.options, self.rng, wanted_sd, most_work)

    def _paths(self, targets: Sequence[EstimatedTarget], points: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """From points and seeds by chain and draw."""
        every = slice(self._path_stride - 1, None, self._path_stride)
        points, seeds = points[:, every].reshape(-1, points.shape[2]), seeds[:, every].ravel()
        found = estimates("Drawing the states", targets, points, seeds, self.options, self._path_shape)
        assert found.paths is not None
        return found.paths

    def _drawn(self, chains: Chains) -> tuple[Draws, Integral, np.ndarray]:
        """The chains' draws, the integral of their target, and the draws' own positions."""
        drawn = chains.sample(self.count, self._wanted_ess)
        targets = [chain.target for chain in chains.chains]
        found = integral(targets, drawn, chains.modes, self.options, self.rng, chains.evaluation_work)
        return drawn, found, np.arange(drawn.seeds.size).reshape(drawn.seeds.shape)

    def directly(self, engine: str) -> Sample:
        """By an engine without Monte Carlo error, whether it is exact or not."""
        modes = self.modes(engine, is_for_exact=False)
        chains = Chains(self._smooth_targets(engine, False), modes.mixture, self.options)
        for number, iterations in enumerate(_WINDOWS, 1):
            chains.warm_up(iterations, is_last=number == len(_WINDOWS))
        drawn, found, chosen = self._drawn(chains)
        targets = self.estimated_targets(engine, engine, RunSize(0))
        paths = self._paths(targets, drawn.points, self.rng.integers(2**63, size=chosen.shape))
        return Sample(DIRECT, engine, engine, chains, drawn, found, chosen, paths, self._path_stride)

    def warm_chains(self, engine: str) -> WarmChains:
        """The first half of `corrected`, after which the engine can be checked at their draws."""
        single_run(engine, self.problem, self._in_a_chain, RunSize(2))  # it may refuse the model
        chains = Chains(
            self._smooth_targets(DEFAULT_ENGINE, True), self.modes(DEFAULT_ENGINE).mixture, self.options
        )
        chains.warm_up(_WINDOWS[0])
        recent = chains.warm_up(_WINDOWS[1])
        return WarmChains(
            chains, recent, engine, self.tuned(engine, recent.pooled, _CORRECTION_SD, _CORRECTION_WORK)
        )

    def _finish_warm_up(self, warm: WarmChains) -> None:
        """With a tilt, which is fitted again after each window."""
        chains, recent, engine, tuning = warm
        exact = self.estimated_targets(engine, DEFAULT_ENGINE, tuning.size)
        points, errors, tilt = np.zeros((0, chains.modes.size)), np.zeros(0), None
        for iterations, is_last in ((_WINDOWS[2], False), (_WINDOWS[3], True)):
            runs = estimates("Warming up the correction", exact, recent.pooled, self.rng, self.options)
            error = runs.log_densities - recent.log_densities.ravel() + (tilt(recent.pooled) if tilt else 0.0)
            points, errors = np.vstack([points, recent.pooled]), np.append(errors, error)
            tilt = fitted_tilt(points, errors, chains.moves.root)
            chains.retarget(self._smooth_targets(DEFAULT_ENGINE, True, tilt))
            recent = chains.warm_up(iterations, is_last)

    def _enlarged(self, warm: WarmChains, draw_work: float) -> Tuned:
        """If each draw has cost far more than its correction, more particles are cheap."""
        tuning = warm.tuning
        if self.options.particles or tuning.sd < _CORRECTION_SD / 3 or self.problem.trace.across:
            return tuning
        each = guided.particle_work(continuous_problem(self.problem), False)
        particles = 8 * int(min(_CORRECTION_SHARE * draw_work, _CORRECTION_WORK) / each / 8)
        if particles < 2 * tuning.size.particles:
            return tuning
        make = partial(self.estimated_targets, warm.engine, DEFAULT_ENGINE)
        size = tuning.size._replace(particles=particles)
        return measured(make, size, warm.recent.pooled, self.options, self.rng)

    def _weighted(self, engine: str, size: RunSize, drawn: Draws) -> tuple[Estimates, Weights]:
        exact = self.estimated_targets(engine, DEFAULT_ENGINE, size)
        shape = self._path_shape if self._path_stride == 1 else None
        runs = estimates(f"Correcting with {engine}", exact, drawn.pooled, self.rng, self.options, shape)
        return runs, Weights.of(runs.log_densities.reshape(drawn.seeds.shape) - drawn.log_densities)

    def corrected(self, warm: WarmChains) -> Sample:
        """By the default approximation, with weights from an exact engine."""
        chains, engine = warm.chains, warm.engine
        self._finish_warm_up(warm)
        before = chains.work
        drawn, found, _ = self._drawn(chains)
        tuning = self._enlarged(warm, (chains.work - before) / drawn.seeds.size)
        runs, weights = self._weighted(engine, tuning.size, drawn)
        if weights.doubt and tuning.sd and not self.options.particles:  # a few lucky runs may be the cause
            size = tuning.size._replace(particles=_SECOND_TRY * tuning.size.particles)
            make = partial(self.estimated_targets, engine, DEFAULT_ENGINE)
            with contextlib.suppress(TooLarge):
                tuning = measured(make, size, warm.recent.pooled, self.options, self.rng)
                runs, weights = self._weighted(engine, size, drawn)
        chosen = weights.resampled(self.rng)
        if runs.paths is None:
            exact = self.estimated_targets(engine, DEFAULT_ENGINE, tuning.size)
            paths = self._paths(exact, drawn.pooled[chosen], runs.seeds[chosen])
        else:
            paths = runs.paths[:, :, chosen.ravel()]
        return Sample(
            CORRECTED,
            DEFAULT_ENGINE,
            engine,
            chains,
            drawn,
            found,
            chosen,
            paths,
            self._path_stride,
            weights,
            tuning,
        )

    def _confirmed_modes(self, targets: Sequence[EstimatedTarget]) -> Mixture | None:
        """The default approximation's modes, if a particle filter finds nearly the same density there."""
        modes = self.approximate_modes
        if modes is None or not modes.highest.converged:
            return None
        points = modes.highest.point[None].repeat(8, axis=0)
        found = estimates(
            "Searching for the posterior", targets, points, self.rng, self.options
        ).log_densities
        is_near = (
            abs(np.logaddexp.reduce(found) - math.log(8) - modes.highest.loglik) < tolerances.CONFIRMED_MODE
        )
        return modes.mixture if is_near else None

    def can_run_chain(self, engine: str) -> bool:
        """Whether a particle filter is precise enough, at the approximation's modes if there are any."""
        if (modes := self.approximate_modes) is None:
            return True
        if not engine_entry(engine).suits(self.problem.size):
            return False
        points = modes.mixture.widened(0.7).draw(self.rng, 12)
        return (
            self.tuned(engine, points, tolerances.LARGEST_CHAIN_NOISE, _CHAIN_WORK).sd
            < tolerances.HOPELESS_CHAIN_NOISE
        )

    def particle_start(self, engine: str) -> tuple[Mixture, Tuned]:
        """The first half of `particle_marginal`: where the posterior lies, and the particles needed there."""
        if self.is_smooth:
            with contextlib.suppress(EngineError):
                self.modes(DEFAULT_ENGINE)
        size = RunSize(self.options.particles or _SEARCHING_PARTICLES)
        targets, parameters = self.estimated_targets(engine, DEFAULT_ENGINE, size), self.setup.parameters
        check_confined(engine, self.problem, parameters.values)
        if (start := self._confirmed_modes(targets)) is None:
            point = parameters.point()
            with explained(self.problem, parameters.values, self.setup.warnings):
                targets[0].run(parameters.values, targets[0].near(point), 0, 0)  # a fault here is the model's
            hint = self.approximate_modes.mixture if self.approximate_modes else None
            start = modes_by_importance_sampling(targets, hint, self.options, self.rng)
        return start, self.tuned(engine, start.draw(self.rng, 12), _CHAIN_SD, _CHAIN_WORK)

    def particle_marginal(self, engine: str, start: Mixture, tuning: Tuned) -> Sample:
        """By Metropolis-Hastings on a particle filter's estimates (Andrieu, Doucet and Holenstein 2010)."""
        make = partial(self.estimated_targets, engine, DEFAULT_ENGINE)
        chains = Chains(make(tuning.size), start, self.options)
        for number, iterations in enumerate(_WALK_WINDOWS, 1):
            recent = chains.warm_up(iterations, is_last=number == len(_WALK_WINDOWS))
            if number == 2:  # the posterior may reach further than the start showed
                least = self._least_size(engine).particles
                size = tuning.size._replace(particles=max(tuning.size.particles // 2, least))
                tuning = tuned(make, size, recent.pooled, self.options, self.rng, _CHAIN_SD, _CHAIN_WORK)
                chains.retarget(make(tuning.size))
        drawn, found, chosen = self._drawn(chains)
        paths = self._paths(make(tuning.size), drawn.points, drawn.seeds)
        return Sample(
            PARTICLE_MARGINAL,
            engine,
            engine,
            chains,
            drawn,
            found,
            chosen,
            paths,
            self._path_stride,
            tuning=tuning,
        )
