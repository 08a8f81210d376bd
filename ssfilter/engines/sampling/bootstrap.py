"""The bootstrap particle filter: its likelihood, its forward pass, and its smoothed paths."""

import contextlib
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssfilter.compiler.kernels import common_kernel, stride_for
from ssfilter.engines.forward import FilterStep, WeightedPoints
from ssfilter.engines.gaussian.laplace import Laplace
from ssfilter.engines.options import RESAMPLING, EngineOptions
from ssfilter.engines.paths import draw_kernels
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation, States
from ssfilter.engines.sampling import backward_sampling as smoother
from ssfilter.engines.sampling.particles import BLOCK, Rules, Swarm, move, run_filter, select
from ssfilter.engines.sampling.random_numbers import fill_normal
from ssfilter.engines.sampling.replicates import (
    LAST_DRAWS,
    Replicator,
    Run,
    check_memory,
    combine,
    evenly_spaced,
    most_particles,
)
from ssfilter.errors import EngineError
from ssfilter.results.coded_warnings import Code, CodedWarning

_TITLE = "The bootstrap filter"
_FIRST_PARTICLES, _FEWEST_PARTICLES, _FORWARD_PARTICLES = 1000, 100, 20_000
_FEWEST_FOR_A_THREAD = 5000
# The share of diffuse draws that come from the broader part of q, in case the mode misleads.
_DEFENSIVE_SHARE = 0.2


@dataclass(frozen=True)
class Proposal:
    """The density q of the diffuse elements: the centres and standard deviations of its two normal parts."""

    centres: np.ndarray
    sds: np.ndarray

    def draw(self, rng: np.random.Generator, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Draws, and -log q at each."""
        centres, sds, broad = self.centres, self.sds, rng.random(noise.shape[1]) < _DEFENSIVE_SHARE
        draws = np.where(broad, centres[1] + sds[1] * noise, centres[0] + sds[0] * noise)
        with np.errstate(over="ignore"):  # far outside the narrow part, its density is zero
            parts = (-0.5 * ((draws - centres) / sds) ** 2 - np.log(sds * math.sqrt(2 * math.pi))).sum(axis=1)
        shares = np.log([[1 - _DEFENSIVE_SHARE], [_DEFENSIVE_SHARE]])
        return draws, -np.logaddexp(*(parts + shares))


def move_cost(problem: Problem) -> float:
    """Of one particle at one step, in counted nanoseconds."""
    return 6 + problem.size + 3 * problem.trace.noises + problem.kernel("next_draw").cost


class BootstrapFilter:
    has_gradient = False

    def __init__(self, problem: Problem, options: EngineOptions) -> None:
        self.problem, self.options = problem, options
        self.replicator = Replicator(options, stream=1)
        self.memory = 2 * problem.size + 2 * problem.trace.noises + 8
        check_memory(options.particles or 2, self.memory)
        self.kernels = (*draw_kernels(problem), common_kernel("exponential").address)
        self.diffuse = np.flatnonzero(problem.trace.diffuse)
        self.smoothly = options.common_random_numbers and problem.size == 1
        self._size = 0
        self._proposal: Proposal | None = None

    def _rules(self, count: int) -> Rules:
        options, settle_at = self.options, -1
        if self.diffuse.size:
            observed = np.flatnonzero(self.problem.seen.any(axis=1))[: self.problem.size + 4]
            settle_at = 0 if self.smoothly else int(observed.max(initial=0))
        scheme = RESAMPLING.index(options.resampling or RESAMPLING[0])
        threshold = count * (1.0 if self.smoothly else options.resample_below or 1.0)
        return Rules(self.kernels, count, scheme, float(threshold), bool(options.redraw), settle_at)

    def _propose(self, values: np.ndarray, near: Evaluation | None) -> Proposal | None:
        if not self.diffuse.size or (self.options.common_random_numbers and self._proposal):
            return self._proposal
        guess, spread = self.problem.guess[0], self.problem.spread[0]
        centres, sds = [guess, guess], [spread, 5 * spread]
        with contextlib.suppress(EngineError):
            states = Laplace(self.problem, EngineOptions()).approximate(values, near).states()
            sd = np.sqrt(abs(np.diag(states.cov[0])))
            centres, sds = [states.mean[0], guess], [2.5 * sd, np.maximum(spread, 8 * sd)]
        self._proposal = Proposal(*(np.array(x)[:, self.diffuse, None] for x in (centres, sds)))
        return self._proposal

    def _swarm(self, rng: np.random.Generator, count: int, proposal: Proposal | None) -> Swarm:
        n, noises, stride = self.problem.size, self.problem.trace.noises, stride_for(count)
        first, owed, blocks = np.empty((noises, stride)), np.zeros(0), -(-count // BLOCK)
        fill_normal(first.reshape(-1), counter := rng.integers(2**64, size=2, dtype=np.uint64))
        if proposal:
            at = self.problem.trace.diffuse_noises
            first[at], owed = proposal.draw(rng, first[at])
        return Swarm(
            np.zeros((n, stride)), np.zeros((n + 1, stride)), first, np.zeros(stride), owed,
            np.zeros(stride), np.zeros(stride), np.zeros(stride, np.uint32), np.zeros((blocks, 4)),
            counter, np.zeros(16, np.int64),
        )  # fmt: skip

    def _likelihood(self, values: np.ndarray, proposal: Proposal | None, count: int) -> Evaluation:
        rules, rows = self._rules(count), self.problem.rows
        threads = max(min(self.options.workers // self.replicator.count, count // _FEWEST_FOR_A_THREAD), 1)

        def run(rng: np.random.Generator, signals: np.ndarray) -> Run:
            share = partial(
                run_filter,
                rules,
                self._swarm(rng, count, proposal),
                values,
                rows,
                signals,
                self.smoothly or None,
            )
            with ThreadPoolExecutor(threads) as helpers:
                for thread in range(1, threads):
                    helpers.submit(share, thread, threads)
                loglik, fewest, at, undefined = share(0, threads)
            return Run(loglik, fewest, at, undefined / count)

        return combine(_TITLE, self.problem, self.replicator.run("Bootstrap filter", len(rows), run), count)

    def _move_kernel(self) -> int:
        try:
            return self.problem.kernel("move_density").address
        except EngineError:
            return 0

    def _smoothed(self, values: np.ndarray, proposal: Proposal | None, count: int) -> Evaluation:
        problem, kernel, rules = self.problem, self._move_kernel(), self._rules(count)._replace(settle_at=-1)
        steps, n, founders = problem.steps, problem.size, []

        def run(rng: np.random.Generator, signals: np.ndarray) -> Run:
            swarm = self._swarm(rng, count, proposal)
            history = smoother.History(
                np.empty((steps, n, count)), np.empty((steps, count)), np.empty((steps, count), np.uint32)
            )
            loglik, fewest, at, undefined = smoother.record(
                rules, swarm, values, problem.rows, signals, history
            )
            if math.isnan(loglik):
                return Run(loglik, fewest, at, undefined / count)
            first = smoother.sample_backwards(kernel, swarm, values, problem.rows, history)
            founders.append(np.unique(first).size)
            owed = swarm.owed[first] if proposal else np.zeros(count)
            weights = np.exp(owed - owed.max())
            loglik, weights = loglik + owed.max() + math.log(weights.mean()), weights / weights.sum()
            last = history.states[-1].T[evenly_spaced(weights, min(count, LAST_DRAWS))]
            mean = history.states @ weights
            apart = np.subtract(history.states, mean[:, :, None], out=history.states)
            states = States(mean, np.einsum("tij,tkj,j->tik", apart, apart, weights), [last])
            return Run(loglik, fewest, at, undefined / count, states=states)

        found = combine(_TITLE, problem, self.replicator.run("Particle smoother", steps, run), count)
        if sum(founders) >= 200:
            return found
        cause = "" if kernel else " The transition has no density, so paths cannot change their ancestors."
        note = (
            f"The smoothed paths descend from only {sum(founders)} first particles, so early states are "
            "rough."
        )
        return replace(found, warnings=(CodedWarning(Code.PARTICLES_COLLAPSED, note + cause),))

    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        problem, proposal = self.problem, self._propose(values, near)
        attempt = self._smoothed if states else self._likelihood
        memory = self.memory + states * problem.steps * (problem.size + 2)
        if count := self.options.particles:
            # A likelihood may have more particles than there is room to smooth.
            return attempt(
                values, proposal, min(count, max(most_particles(memory) // 4, 2)) if states else count
            )
        work = problem.steps * (1 + 2 * states) * move_cost(problem)
        most = max(min(self.replicator.affordable(work), most_particles(memory) // 4), _FEWEST_PARTICLES)
        check_memory(most, memory)
        found, self._size = self.replicator.refine(
            lambda count: attempt(values, proposal, count), min(max(self._size, _FIRST_PARTICLES), most), most
        )
        return found

    def forward(self, values: np.ndarray) -> Iterator[FilterStep]:
        """One run. Until it is settled, what a particle owes joins the weights that are shown."""
        count = self.options.particles or _FORWARD_PARTICLES
        (rng,) = self.replicator.run("Bootstrap filter", 1, lambda rng, _: rng, count=1)
        rules, swarm = self._rules(count), self._swarm(rng, count, self._propose(values, None))
        unsettled, undetermined = 0.0, self.diffuse.size
        for t, row in enumerate(self.problem.rows):
            owed = swarm.owed[:count] if t <= rules.settle_at else 0.0
            before = _normalised(swarm.carried[:count] + owed)[0]
            log_mean, total, size, _ = move(rules, swarm, values, row, t)
            if total == 0:
                place = self.problem.place(t)
                raise EngineError(f"{_TITLE} lost every particle at {place}: none could explain the data.")
            points, log_weights = swarm.moved[:-1, :count].copy(), swarm.moved[-1, :count]
            after, log_factor = _normalised(log_weights + (owed if t < rules.settle_at else 0.0))
            predicted = WeightedPoints(points, before) if undetermined <= 0 else None
            undetermined -= int(self.problem.seen[t].sum())
            filtered = WeightedPoints(points, after) if undetermined <= 0 else None
            yield FilterStep(log_factor - unsettled, predicted, filtered, float(1 / (after @ after)))
            unsettled = log_factor - log_mean
            select(rules, swarm, t, log_mean, total, size)


def _normalised(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """The weights, and the log of their mean before."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum(), float(log_weights.max() + math.log(weights.mean()))
