"""Annealed importance sampling (Neal 2001), from the Laplace approximation to the path's true distribution.

Chains pass through temperatures β that rise from 0 to 1, with a Hamiltonian move at each; see `hamiltonian`.
At each rise a chain's log weight gains the rise times its log ratio. The mean weight estimates the true
likelihood over Laplace's, without bias. A pilot run, which is then discarded, chooses the temperatures and
the size of the moves.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ssfilter.engines.interrupts import DONE, STOP
from ssfilter.engines.options import EngineOptions, Stream
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation, States
from ssfilter.engines.sampling import hamiltonian
from ssfilter.engines.sampling.annealing_checks import checked
from ssfilter.engines.sampling.guides import Guide, Guides
from ssfilter.engines.sampling.hamiltonian import (
    QUARTER_TURN,
    Target,
    gradient_work,
    leapfrog_steps,
    new_chains,
    new_target,
)
from ssfilter.engines.sampling.path_averages import (
    NO_SCORE,
    ScoreKernel,
    bind_score,
    has_path_score,
    new_averages,
    smoothed_states,
)
from ssfilter.engines.sampling.pooling import Replicate, pool, systematic_sample
from ssfilter.engines.sampling.random_numbers import new_counter
from ssfilter.engines.sampling.replicates import Replicator, check_memory
from ssfilter.tolerances import ANNEALING_LOG_WEIGHT_VARIANCE

_TITLE = "Annealed sampling"
# The chains of one run. They make whole vectors of a kernel's lanes.
_CHAINS = 32
_FEWEST_TEMPERATURES = 20

# Tails that are heavier than the approximation's show only near β = 1, so the pilot looks closely there.
_PILOT_TEMPERATURES = np.concatenate([np.linspace(0, 0.9, 28)[:-1], 1 - np.geomspace(0.1, 1e-4, 22), [1.0]])
_PILOT_RUNS, _PILOT_MOVES = 2, 2
_FIRST_ANGLE, _SMALLEST_ANGLE, _AIMED_ACCEPTANCE = 0.8, 1e-3, 0.75

# The moves at β = 1 over which the score and the states are averaged.
_FINAL_MOVES = 24
# For those averages, no log weight may exceed the upper quartile by more than this.
_LOG_WEIGHT_CAP = 1.5
_BACKWARD_RUNS, _BACKWARD_BURN_IN = 4, 200

# Below this thermodynamic length the approximation is so good that neither burn-in nor a check is needed.
_NEGLIGIBLE_LENGTH = 0.2
# Above this one hundreds of temperatures are needed, so the other guide is worth a trial.
_GREAT_LENGTH = 4.0


class _Schedule(NamedTuple):
    """The temperatures from 0 to 1, and the leapfrog angle at each."""

    temperatures: np.ndarray
    angles: np.ndarray


@dataclass(frozen=True)
class _Tuning:
    """At each of the pilot's temperatures: the leapfrog angle, and the thermodynamic length so far.

    That length is the integral, over β, of the log ratio's standard deviation. Equal lengths add equal
    variance to the log weights.
    """

    angles: np.ndarray
    lengths: np.ndarray

    @property
    def length(self) -> float:
        return self.lengths[-1]

    def move_work(self, problem: Problem) -> float:
        """That of an average move of one run."""
        return _CHAINS * float(leapfrog_steps(self.angles).mean()) * gradient_work(problem)

    def schedule(self, rises: int) -> _Schedule:
        temperatures = np.interp(np.linspace(0, self.length, rises + 1), self.lengths, _PILOT_TEMPERATURES)
        return _Schedule(temperatures, np.interp(temperatures, _PILOT_TEMPERATURES, self.angles))


class _Run:
    """The chains of one run, which begin at draws from the Laplace approximation."""

    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        self.target = target
        self.chains = new_chains(target, _CHAINS)
        self._proposal = new_chains(target, _CHAINS)
        self._counter = new_counter(rng)
        hamiltonian.start(target, self.chains, self._counter)

    def move(self, temperature: float, angle: float) -> float:
        """Returns the share of the chains that accepted."""
        return hamiltonian.move(self.target, self.chains, self._proposal, temperature, angle, self._counter)


def _pilot_run(
    target: Target, rng: np.random.Generator, signals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At each of the pilot's temperatures: a good angle, and the standard deviation of the log ratio."""
    run = _Run(target, rng)
    angles, sds = np.zeros((2, _PILOT_TEMPERATURES.size))
    angle = _FIRST_ANGLE
    # At β = 0 every move is accepted, which would teach nothing about the angle.
    for k, temperature in enumerate(np.maximum(_PILOT_TEMPERATURES, 0.2 * _PILOT_TEMPERATURES[1])):
        if signals[STOP]:
            break
        for _ in range(_PILOT_MOVES):
            acceptance = run.move(temperature, angle)
            angle = min(max(angle * math.exp(acceptance - _AIMED_ACCEPTANCE), _SMALLEST_ANGLE), QUARTER_TURN)
        log_ratios = run.chains.log_ratio[np.isfinite(run.chains.log_ratio)]
        angles[k] = angle
        sds[k] = log_ratios.std() if log_ratios.size else 0.0
        signals[DONE] = k
    return angles, sds


def _backward_run(
    target: Target, schedule: _Schedule, burn_in: int, rng: np.random.Generator, signals: np.ndarray
) -> np.ndarray:
    """The log weights of chains that burn in at β = 1, and then pass through the temperatures downwards."""
    temperatures, angles = schedule
    run = _Run(target, rng)
    log_weights = np.zeros(_CHAINS)
    top = temperatures.size - 1
    for done, k in enumerate([top] * burn_in + list(range(top, 0, -1))):
        if signals[STOP]:
            break
        run.move(temperatures[k], angles[k])
        if done >= burn_in:
            log_weights += (temperatures[k] - temperatures[k - 1]) * run.chains.log_ratio
        signals[DONE] = done
    return log_weights


def _final_averages(
    run: _Run,
    guide: Guide,
    score_kernel: ScoreKernel,
    angle: float,
    burn_in: int,
    weights: np.ndarray,
    drawn: int,
) -> tuple[np.ndarray, States]:
    """The score and the states, with `drawn` draws, from further moves at β = 1. The weights sum to 1."""
    for _ in range(burn_in):
        run.move(1.0, angle)
    averages = new_averages(guide.problem, guide.problem.size)
    last, draws = [], []
    chosen = systematic_sample(weights, _FINAL_MOVES * math.ceil(drawn / _FINAL_MOVES))
    for move in range(_FINAL_MOVES):
        run.move(1.0, angle)
        hamiltonian.accumulate(run.target, run.chains, score_kernel, weights / _FINAL_MOVES, averages)
        last.append(run.chains.deviations[-1].T[systematic_sample(weights, _CHAINS)])
        draws.append(run.chains.deviations[:, :, chosen[move::_FINAL_MOVES]])
    return averages.score, smoothed_states(guide.gaussian, averages, np.vstack(last), np.dstack(draws))


class AnnealedSampler:
    def __init__(self, problem: Problem, options: EngineOptions) -> None:
        self.problem, self.options = problem, options
        self.guides = Guides(problem, options)
        self.has_gradient = has_path_score(problem)
        self.replicator = Replicator(options, Stream.ANNEALED)
        # More particles mean more runs, since a small run stays in the processor's cache.
        self._runs_per_replicate = math.ceil((options.particles or _CHAINS) / _CHAINS)
        self.replicator.count *= self._runs_per_replicate
        check_memory(options.particles or 1, 200)
        check_memory(_CHAINS, 8 * problem.steps * problem.trace.layout.variables)
        self._tuning: _Tuning | None = None
        self._last_rises = 0
        self._work = 0.0

    def _tune(self, guide: Guide) -> _Tuning:
        one = partial(_pilot_run, new_target(guide))
        runs = self.replicator.run("Tuning the annealing", _PILOT_TEMPERATURES.size, one, _PILOT_RUNS)
        angles, sds = np.mean(runs, axis=0)
        # Smoothed, and kept above zero so that the length always rises.
        sds = np.convolve(np.pad(sds, 1, mode="edge"), [0.25, 0.5, 0.25], "valid") + 1e-3
        trapezoids = 0.5 * (sds[1:] + sds[:-1]) * np.diff(_PILOT_TEMPERATURES)
        return _Tuning(angles, np.append(0, np.cumsum(trapezoids)))

    def _attempt(self, guide: Guide, tuning: _Tuning, with_averages: bool, rises: int) -> Evaluation:
        """One batch of runs, each with this many rises in temperature."""
        target = new_target(guide)
        score_kernel = bind_score(guide.problem) if with_averages else NO_SCORE
        temperatures, angles = schedule = tuning.schedule(rises)
        is_far = tuning.length > _NEGLIGIBLE_LENGTH
        all_log_weights = []
        self._work += (
            (1.5 if with_averages else 1.3) * self.replicator.count * rises * tuning.move_work(guide.problem)
        )
        drawn = math.ceil(guide.problem.draw_count / self.replicator.count)

        def one(rng: np.random.Generator, signals: np.ndarray) -> Replicate:
            run = _Run(target, rng)
            undefined = float(np.isinf(run.chains.log_ratio).mean())
            log_weights = np.zeros(_CHAINS)
            for k in range(1, rises + 1):
                log_weights += (temperatures[k] - temperatures[k - 1]) * run.chains.log_ratio
                if signals[STOP] or np.isinf(log_weights.max()):
                    return Replicate(math.nan, min_ess=0.0, min_ess_at=-1, undefined=undefined)
                run.move(temperatures[k], angles[k])
                signals[DONE] = k
            if with_averages:  # the chains burn in afterwards, so one lucky weight need not decide the score
                cap = np.quantile(log_weights, 0.75, method="higher") + _LOG_WEIGHT_CAP
                log_weights = np.minimum(log_weights, cap)
            all_log_weights.append(log_weights)
            largest = log_weights.max()
            weights = np.exp(log_weights - largest)
            loglik = guide.gaussian.loglik + largest + math.log(weights.mean())
            replicate = Replicate(loglik, min_ess=_CHAINS, min_ess_at=-1, undefined=undefined)
            if not with_averages:
                return replicate
            burn_in = max(rises // 2, _FINAL_MOVES) if is_far else 0
            score, states = _final_averages(
                run, guide, score_kernel, angles[-1], burn_in, weights / weights.sum(), drawn
            )
            return replace(replicate, score=score, states=states)

        evaluation = pool(_TITLE, guide.problem, self.replicator.run("Annealing", rises, one), _CHAINS)
        backward = self._backward_log_weights(target, schedule) if is_far and not with_averages else None
        assert evaluation.monte_carlo is not None
        error = checked(evaluation.monte_carlo, np.concatenate(all_log_weights), backward, self.problem.steps)
        return replace(evaluation, monte_carlo=error)

    def _backward_log_weights(self, target: Target, schedule: _Schedule) -> np.ndarray:
        size = schedule.temperatures.size
        burn_in = max(size, _BACKWARD_BURN_IN)
        one = partial(_backward_run, target, schedule, burn_in)
        return np.concatenate(
            self.replicator.run("Checking the annealing", size + burn_in, one, _BACKWARD_RUNS)
        )

    def _rise_range(self, problem: Problem, tuning: _Tuning, with_averages: bool) -> tuple[int, int]:
        """The number of rises in temperature to try first, and the most that the budget allows."""
        work = tuning.move_work(problem)
        # It is the referee of last resort, so a likelihood alone may cost twice what other engines' do.
        charged = work / self._runs_per_replicate * (1.5 if with_averages else 0.5)
        most = max(self.replicator.affordable(charged), 2 * _FEWEST_TEMPERATURES)
        variance = min(
            self.replicator.target**2 * _CHAINS * self.replicator.count, ANNEALING_LOG_WEIGHT_VARIANCE
        )
        # With perfect mixing the log weights would have the variance length² / rises. This takes twice that.
        needed = int(2 * tuning.length**2 / variance)
        return min(max(needed, _FEWEST_TEMPERATURES, self._last_rises), most), most

    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        with_averages = gradient or states
        centred, found = self.guides.at_best_mode(values, near, is_searching=gradient)
        self._work = 0.0
        if self._tuning is None or not (with_averages or self.options.common_random_numbers):
            self._tuning = self.guides.best(centred, self._tune, lambda tuning: tuning.length / _GREAT_LENGTH)
            self._last_rises = 0
        guide = self.guides.in_use(centred)
        attempt = partial(self._attempt, guide, self._tuning, with_averages)
        first, most = self._rise_range(guide.problem, self._tuning, with_averages)
        evaluation, self._last_rises = self.replicator.refine(attempt, first, most)
        return self.guides.with_modes(replace(evaluation, work=self._work), found, covers_all=False)
