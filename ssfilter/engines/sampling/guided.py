"""The guided particle filter: an unbiased correction to the Laplace approximation.

Particles are drawn from the Laplace approximation, one step after another. Each step weights them by its true
density over its quadratic expansion, and they are resampled when the effective sample size halves. The mean
weight estimates the true likelihood over Laplace's. The weighted paths give the states and the score.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ssfilter.compiler.definitions.path_sampling import guided_weight
from ssfilter.compiler.linearity import has_light_tails
from ssfilter.engines.options import EngineOptions, Stream
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation
from ssfilter.engines.sampling.guided_passes import (
    GuidedRecord,
    average_paths,
    guided_setup,
    new_record,
    run_filter,
)
from ssfilter.engines.sampling.guides import Guide, Guides
from ssfilter.engines.sampling.pareto_tail import pareto_shape
from ssfilter.engines.sampling.path_averages import (
    NO_SCORE,
    bind_score,
    has_path_score,
    new_averages,
    smoothed_states,
)
from ssfilter.engines.sampling.pooling import LAST_DRAWS, Replicate, pool, systematic_sample
from ssfilter.engines.sampling.random_numbers import new_counter
from ssfilter.engines.sampling.replicates import RUN_WORK, Replicator, check_memory, most_particles
from ssfilter.engines.sampling.resampling import ancestral_paths
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.tolerances import LARGEST_HEAVY_TAILED_CORRECTION, ROUGH_PRECISION, UNSAMPLED_MODES

_TITLE = "The guided filter"
# Whatever the precision, the check on the weights' tail needs many particles.
_AMPLE_PARTICLES, _ENOUGH_PARTICLES, _FEWEST_PARTICLES = 10_000, 2000, 200
_QUICK_WORK = 8e7


def _numbers_per_particle(problem: Problem, keep_paths: bool) -> int:
    n = problem.trace.layout.variables
    numbers = 4 * n + 5
    if keep_paths:
        numbers += problem.steps * (n + 1) + len(problem.trace.parameters.names) + 4 * n
    return numbers


def particle_work(problem: Problem, keep_paths: bool) -> float:
    n, passes = problem.trace.layout.variables, 2.5 if keep_paths else 1.0
    return problem.steps * passes * (4 + n * (5 + n / 4) + problem.kernel(guided_weight).cost)


def _penalty(evaluation: Evaluation) -> float:
    """How badly the filter did, for `Guides.best`. Any doubt makes it exceed 1, as does an sd over 0.5."""
    error = evaluation.monte_carlo
    assert error is not None
    penalty = 0.0
    if error.sd is not None:
        penalty = 2 * error.sd + 2 if error.doubts else 2 * error.sd
    return penalty + 10 if error.collapsed else penalty


def _pareto_shapes(record: GuidedRecord) -> np.ndarray:
    """For each step, the Pareto shape of the weights at the next resampling, which may be its own."""
    shapes = np.array([pareto_shape(tail) for tail in record.tails[: record.resampled.sum()]])
    earlier_resamplings = np.cumsum(record.resampled) - record.resampled
    return shapes[earlier_resamplings]


def _with_tails_checked(evaluation: Evaluation, guide: Guide) -> Evaluation:
    """A large correction for heavy tails falls short by a share of itself, even if the weights look even."""
    error, correction = evaluation.monte_carlo, evaluation.loglik - guide.gaussian.loglik
    assert error is not None
    if error.doubts or correction < LARGEST_HEAVY_TAILED_CORRECTION or has_light_tails(guide.problem.trace):
        return evaluation
    text = (
        f"the model has heavy tails, which raise Laplace's value by {correction:.1f} or more, and its normal "
        "draws cannot reach them all"
    )
    return replace(
        evaluation, monte_carlo=replace(error, doubts=(CodedWarning(Code.HEAVY_TAILED_WEIGHTS, text),))
    )


class GuidedFilter:
    def __init__(self, problem: Problem, options: EngineOptions) -> None:
        self.problem, self.options = problem, options
        self.guides = Guides(problem, options)
        self.has_gradient = has_path_score(problem)
        self.replicator = Replicator(options, Stream.GUIDED)
        self._work = 0.0

    def _attempt(self, guide: Guide, count: int, keep_paths: bool, states: bool) -> Evaluation:
        """One batch of replicates. With `keep_paths` it gives the score, and with `states` those too."""
        problem, _, gaussian = guide
        check_memory(count, _numbers_per_particle(problem, keep_paths))
        setup = guided_setup(guide, count)
        self._work += self.replicator.count * (RUN_WORK + count * particle_work(problem, keep_paths))
        drawn = min(math.ceil(problem.draw_count / self.replicator.count), count) if states else 0
        score_kernel = bind_score(problem) if keep_paths else NO_SCORE

        def run(rng: np.random.Generator, signals: np.ndarray) -> Replicate:
            record = new_record(problem, count, keep_paths)
            outcome = run_filter(setup, new_counter(rng), signals, record)
            loglik = gaussian.loglik + outcome.loglik
            replicate = replace(Replicate.of(outcome, count), loglik=loglik, effective=record.effective)
            if math.isnan(outcome.loglik):
                return replicate
            replicate = replace(replicate, pareto_shapes=_pareto_shapes(record))
            if not keep_paths:
                return replicate
            weights = record.weights[:count]
            weights /= weights.sum()
            averages = new_averages(problem, problem.size if states else 0)
            average_paths(score_kernel, setup, record, averages)
            if not states:
                return replace(replicate, score=averages.score)
            last = record.deviations[-1].T[systematic_sample(weights, min(count, LAST_DRAWS // 4))]
            draws = ancestral_paths(record.deviations, record.ancestors, systematic_sample(weights, drawn))
            return replace(
                replicate, score=averages.score, states=smoothed_states(gaussian, averages, last, draws)
            )

        return pool(_TITLE, problem, self.replicator.run("Guided filter", problem.steps, run), count)

    def _particle_range(self, keep_paths: bool) -> tuple[int, int]:
        """The number of particles to try first, and the most that time and memory allow."""
        problem = self.problem
        affordable = self.replicator.affordable(particle_work(problem, keep_paths))
        numbers = _numbers_per_particle(problem, keep_paths)
        fitting_memory = most_particles(numbers) // 8  # several replicates run at once
        if keep_paths:
            usual, allowed = _ENOUGH_PARTICLES, affordable // 4
        else:
            usual, allowed = min(max(affordable // 4, _ENOUGH_PARTICLES), _AMPLE_PARTICLES), affordable
        if self.options.is_budgeted:  # a comparison has other checks, and asks for more only if it must
            work = self.replicator.count * particle_work(problem, keep_paths)
            precision = self.options.precision or ROUGH_PRECISION
            usual = min(
                usual, int(_QUICK_WORK * (ROUGH_PRECISION / precision) ** 2 / (self.options.parts * work))
            )
        first = max(min(usual, fitting_memory, 8 * affordable), _FEWEST_PARTICLES)
        most = max(min(allowed, fitting_memory), first)
        check_memory(most, numbers)
        return first, most

    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        keep_paths = gradient or states
        least_work = RUN_WORK + _FEWEST_PARTICLES * particle_work(self.problem, keep_paths)
        self.replicator.require(self.replicator.count * least_work)
        centred, found = self.guides.at_best_mode(values, near, is_searching=gradient)
        self._work = 0.0

        def attempt(count: int) -> Evaluation:
            trial = partial(self._attempt, count=count, keep_paths=keep_paths, states=states)
            return _with_tails_checked(self.guides.best(centred, trial, _penalty), centred)

        if self.options.particles:
            evaluation = attempt(self.options.particles)
        else:
            first, most = self._particle_range(keep_paths)
            has_modes = found.modes.log_excess > UNSAMPLED_MODES
            if (has_modes and self.options.is_budgeted) or self.guides.misses_ridge(found):
                most = first  # more particles would not find the other states
            # A search for the maximum averages its own steps, and has no use for a precise value.
            slack = 2.0 if gradient and self.options.is_budgeted else 1.0
            evaluation, _ = self.replicator.refine(attempt, first, most, slack)
        return self.guides.with_modes(replace(evaluation, work=self._work), found, covers_all=False)
