"""The bootstrap particle filter: its likelihood, its forward pass, and its smoothed paths.

Particles are drawn from the model's own transition, and weighted by the density of the observations. The
product of the steps' mean weights estimates the likelihood without bias.
"""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np

from ssfilter.compiler.kernels import stride_for
from ssfilter.engines.forward import FilterStep, WeightedPoints
from ssfilter.engines.options import RESAMPLING, EngineOptions, Stream
from ssfilter.engines.paths import bind_draws, check_faults, draw_work
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation, States
from ssfilter.engines.sampling.backward_sampling import (
    bind_transition_density,
    new_history,
    record_filter,
    sample_backwards,
)
from ssfilter.engines.sampling.barrier import new_barrier
from ssfilter.engines.sampling.diffuse_proposal import DiffuseProposal, diffuse_proposal
from ssfilter.engines.sampling.particle_rows import WeightedParticles
from ssfilter.engines.sampling.particles import BLOCK, FilterSetup, Particles, run_filter
from ssfilter.engines.sampling.pooling import LAST_DRAWS, Replicate, pool, systematic_sample
from ssfilter.engines.sampling.random_numbers import fill_normal, new_counter
from ssfilter.engines.sampling.replicates import RUN_WORK, Replicator, check_memory, most_particles
from ssfilter.engines.sampling.weights import TALLY_SIZE, bind_exponential
from ssfilter.engines.simulator import fault_error, first_fault
from ssfilter.errors import EngineError
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.tolerances import FEWEST_FIRST_ANCESTORS

_TITLE = "The bootstrap filter"
# Unless the user chooses: the particles of a first attempt, the fewest, and those of a forward pass.
_FIRST_PARTICLES, _FEWEST_PARTICLES, _FORWARD_PARTICLES = 1000, 100, 20_000
_FEWEST_FOR_A_THREAD = 5000
#: The initial weights wait for as many observed rows as the state has elements, and this many more.
EXTRA_OBSERVED_ROWS = 4


def particle_work(problem: Problem) -> float:
    """The work for one particle at one step."""
    return 6 + problem.size + 3 * problem.trace.noises + draw_work(problem)


class BootstrapFilter:
    has_gradient = False

    def __init__(self, problem: Problem, options: EngineOptions) -> None:
        self.problem, self.options = problem, options
        self.replicator = Replicator(options, Stream.BOOTSTRAP)
        self.numbers_per_particle = 2 * problem.size + 2 * problem.trace.noises + 8
        check_memory(options.particles or 2, self.numbers_per_particle)
        self.draws = bind_draws(problem)
        self.exponential = bind_exponential()
        self.diffuse_count = int(problem.trace.diffuse.sum())
        self.is_continuous = (
            options.common_random_numbers and problem.size == 1 and not problem.trace.has_counts
        )
        self._last_count = 0
        self._proposal: DiffuseProposal | None = None

    def _initial_weight_step(self) -> int:
        if not self.diffuse_count:
            return -1
        if self.is_continuous:  # its new particles have no ancestors to inherit the weight from
            return 0
        observed = np.flatnonzero(self.problem.seen.any(axis=1))
        return int(observed[: self.problem.size + EXTRA_OBSERVED_ROWS].max(initial=0))

    def _setup(self, values: np.ndarray, count: int) -> FilterSetup:
        options = self.options
        resample_below = 1.0 if self.is_continuous else options.resample_below or 1.0
        return FilterSetup(
            draws=self.draws,
            exponential=self.exponential,
            values=values,
            rows=self.problem.rows_at(values),
            particle_count=count,
            scheme=RESAMPLING.index(options.resampling or "systematic"),
            ess_threshold=float(count * resample_below),
            redraw=bool(options.redraw),
            initial_weight_at=self._initial_weight_step(),
        )

    def _propose(self, values: np.ndarray, near: Evaluation | None) -> DiffuseProposal | None:
        """The proposal for a diffuse first state. With common random numbers, the first one is kept."""
        if self.diffuse_count and not (self.options.common_random_numbers and self._proposal):
            self._proposal = diffuse_proposal(self.problem, values, near)
        return self._proposal

    def _new_particles(
        self, rng: np.random.Generator, count: int, proposal: DiffuseProposal | None
    ) -> Particles:
        trace, stride = self.problem.trace, stride_for(count)
        counter = new_counter(rng)
        (blocks_position,) = new_counter(rng)
        noise = np.empty((trace.noises, stride))
        fill_normal(noise.reshape(-1), counter)
        initial_log_weight = np.zeros(0)
        if proposal:
            diffuse = trace.diffuse_noises
            noise[diffuse], initial_log_weight = proposal.draw(rng, noise[diffuse])
        return Particles(
            previous=np.zeros((trace.size, stride)),
            drawn=np.zeros((self.draws.output_size, stride)),
            noise=noise,
            carried_log_weight=np.zeros(stride),
            initial_log_weight=initial_log_weight,
            weights=np.zeros(stride),
            scratch=np.zeros(stride),
            ancestors=np.zeros(stride, np.uint32),
            tallies=np.zeros((math.ceil(count / BLOCK), TALLY_SIZE)),
            counter=counter,
            blocks_position=blocks_position,
            barrier=new_barrier(),
        )

    def _likelihood(self, values: np.ndarray, proposal: DiffuseProposal | None, count: int) -> Evaluation:
        setup = self._setup(values, count)
        continuous = True if self.is_continuous else None
        threads = max(min(self.options.workers // self.replicator.count, count // _FEWEST_FOR_A_THREAD), 1)

        def run(rng: np.random.Generator, signals: np.ndarray) -> Replicate:
            particles = self._new_particles(rng, count, proposal)
            with ThreadPoolExecutor(threads) as others:
                for thread in range(1, threads):
                    others.submit(run_filter, setup, particles, signals, continuous, thread, threads)
                outcome = run_filter(setup, particles, signals, continuous, 0, threads)
            return Replicate.of(outcome, count)

        return self._pooled(self.replicator.run("Bootstrap filter", self.problem.steps, run), count)

    def _pooled(self, runs: list[Replicate], count: int) -> Evaluation:
        check_faults(self.problem, self.draws)
        return pool(_TITLE, self.problem, runs, count)

    def _smoothed(self, values: np.ndarray, proposal: DiffuseProposal | None, count: int) -> Evaluation:
        problem = self.problem
        kernel = bind_transition_density(problem)
        # Backward sampling changes a path's first state, so the initial weights are applied after it.
        setup = self._setup(values, count)._replace(initial_weight_at=-1)
        distinct_firsts = []

        def run(rng: np.random.Generator, signals: np.ndarray) -> Replicate:
            particles = self._new_particles(rng, count, proposal)
            history = new_history(problem, count)
            replicate = Replicate.of(record_filter(setup, particles, signals, history), count)
            if math.isnan(replicate.loglik):
                return replicate
            firsts = sample_backwards(kernel, setup, particles, history)
            distinct_firsts.append(np.unique(firsts).size)
            log_weights = particles.initial_log_weight[firsts] if proposal else np.zeros(count)
            weights = np.exp(log_weights - log_weights.max())
            loglik = replicate.loglik + log_weights.max() + math.log(weights.mean())
            weights = weights / weights.sum()
            last = history.states[-1].T[systematic_sample(weights, min(count, LAST_DRAWS))]
            drawn = math.ceil(problem.draw_count / self.replicator.count)
            draws = history.states[:, :, systematic_sample(weights, drawn)] if drawn else None
            mean = history.states @ weights
            deviations = np.subtract(history.states, mean[:, :, None], out=history.states)
            cov = np.einsum("tij,tkj,j->tik", deviations, deviations, weights)
            return replace(replicate, loglik=loglik, states=States(mean, cov, [last], draws))

        evaluation = self._pooled(self.replicator.run("Particle smoother", problem.steps, run), count)
        ancestors = sum(distinct_firsts)
        if ancestors >= FEWEST_FIRST_ANCESTORS:
            return evaluation
        text = f"The smoothed paths descend from only {ancestors} first particles, so early states are rough."
        if not kernel:
            text += " The transition has no density, so paths cannot change their ancestors."
        return replace(evaluation, warnings=(CodedWarning(Code.PARTICLES_COLLAPSED, text),))

    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        problem = self.problem
        run = partial(self._smoothed if states else self._likelihood, values, self._propose(values, near))
        numbers, passes = self.numbers_per_particle, 1
        if states:
            numbers += problem.steps * (problem.size + 2)
            passes = 1 if problem.trace.processes else 3  # a simulator takes longer than all the rest
        work_each, counts = problem.steps * passes * particle_work(problem), []

        def attempt(count: int) -> Evaluation:
            counts.append(count)
            work = self.replicator.count * sum(RUN_WORK + one * work_each for one in counts)
            return replace(run(count), work=work)

        fitting_memory = most_particles(numbers) // 4  # several replicates run at once
        if count := self.options.particles:
            # A likelihood may have more particles than there is room to smooth.
            return attempt(min(count, max(fitting_memory, 2)) if states else count)
        affordable = self.replicator.affordable(work_each)
        most = max(min(affordable, fitting_memory), _FEWEST_PARTICLES)
        check_memory(most, numbers)
        first = min(max(self._last_count, _FIRST_PARTICLES), most)
        evaluation, self._last_count = self.replicator.refine(attempt, first, most)
        return evaluation

    def new_run(self, values: np.ndarray, with_proposal: bool = True) -> tuple[FilterSetup, Particles]:
        """What one forward pass begins with."""
        count = self.options.particles or _FORWARD_PARTICLES
        (rng,) = self.replicator.generators(1)
        proposal = self._propose(values, None) if with_proposal else None
        return self._setup(values, count), self._new_particles(rng, count, proposal)

    def run_with(
        self, values: np.ndarray, near: Evaluation | None, rng: np.random.Generator, count: int
    ) -> tuple[FilterSetup, Particles]:
        """Likewise, with the caller's random numbers and number of particles."""
        return self._setup(values, count), self._new_particles(rng, count, self._propose(values, near))

    def checked(self, state: WeightedParticles, step: int) -> WeightedParticles:
        """The same, unless the model met a fault or every particle was lost, at this step of the problem."""
        if self.draws.simulator and (met := first_fault(self.problem, self.draws.simulator)):
            raise fault_error(met[1], self.problem.place(step))
        if state.summary.total == 0:
            place = self.problem.place(step)
            raise EngineError(f"{_TITLE} lost every particle at {place}: none could explain the data.")
        return state

    def run_by_rows(self, values: np.ndarray) -> Iterator[WeightedParticles]:
        setup, particles = self.new_run(values)
        state = WeightedParticles.first(setup, particles)
        yield self.checked(state, 0)
        for t in range(1, self.problem.steps):
            state = state.next(setup.rows[t])
            yield self.checked(state, t)

    def forward(self, values: np.ndarray) -> Iterator[FilterStep]:
        undetermined, loglik_so_far = self.diffuse_count, 0.0  # each observation determines one element
        for state in self.run_by_rows(values):
            predicted = state.predicted() if undetermined <= 0 else None
            undetermined -= int(self.problem.seen[state.t].sum())
            weights, loglik = state.filtered()
            filtered = WeightedPoints(state.points, weights, discrete=self.problem.trace.discrete)
            ess = float(1 / (weights @ weights))
            yield FilterStep(loglik - loglik_so_far, predicted, filtered if undetermined <= 0 else None, ess)
            loglik_so_far = loglik
