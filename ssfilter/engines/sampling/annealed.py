"""Annealed importance sampling (Neal 2001), from the Laplace Gaussian to the true distribution of the path.

Chains pass through a rising series of temperatures, with a Hamiltonian move at each, and gain weight on
the way. The mean weight estimates the true likelihood over Laplace's, without bias. A pilot run, which is
then discarded, chooses the temperatures and the size of the moves.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ssfilter.engines.gaussian.laplace import Gaussian
from ssfilter.engines.interrupts import DONE, STOP
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation
from ssfilter.engines.sampling import hamiltonian
from ssfilter.engines.sampling.guided import states_around
from ssfilter.engines.sampling.guides import Guides
from ssfilter.engines.sampling.hamiltonian import Target, new_chains
from ssfilter.engines.sampling.random_numbers import new_counter
from ssfilter.engines.sampling.replicates import (
    LARGEST_SHAPE,
    Replicator,
    Run,
    check_memory,
    combine,
    evenly_spaced,
)
from ssfilter.engines.sampling.weights import pareto_shape, tail_length
from ssfilter.results.coded_warnings import Code, CodedWarning

_TITLE = "Annealed sampling"
# Chains come in whole vectors of a kernel's lanes.
_CHAINS = 32
# Tails heavier than the Gaussian's open up only in the last moments, so the pilot looks closely there.
_PILOT = np.concatenate([np.linspace(0, 0.9, 28)[:-1], 1 - np.geomspace(0.1, 1e-4, 22), [1.0]])
_FEWEST_TEMPERATURES, _AIMED_ACCEPTANCE = 20, 0.75
# Moves at the last temperature, over which the score and the states are averaged.
_FINAL_MOVES = 24
# The variance of the log weights to aim for, if moves mixed perfectly. It is small whatever the precision,
# because chains that reach a second mode too rarely leave an error that no standard error shows.
_LARGEST_VARIANCE = 0.06
# The check by backward chains: when it is needless, its least moves to settle, and what it lets pass.
_NEGLIGIBLE_DISTANCE, _FEWEST_SETTLING, _MOST_MISSED = 0.2, 200, 0.03
# A plan longer than this needs hundreds of temperatures, so the other guide is worth a trial.
_LONG_DISTANCE = 4.0


@dataclass(frozen=True)
class _Plan:
    """At each of the pilot's temperatures: the angle of a leap, and the distance from the start.

    Distance is the integral of the excess's standard deviation. Equal distances add equal variance.
    """

    angles: np.ndarray
    distances: np.ndarray

    def schedule(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        heats = np.interp(np.linspace(0, self.distances[-1], count + 1), self.distances, _PILOT)
        return heats, np.interp(heats, _PILOT, self.angles)


def _target(problem: Problem, guide: Gaussian, values: np.ndarray) -> Target:
    mapped = guide.layout.mapped
    kernels = problem.kernel("mapped_lanes").address if mapped else 0, problem.kernel("path_gradient").address
    return Target(kernels, values, problem.rows, guide.mode, guide.band, mapped, -guide.cost)


class AnnealedSampler:
    def __init__(self, problem: Problem, options: EngineOptions) -> None:
        self.problem, self.options, layout = problem, options, problem.trace.layout
        self.guides = Guides(problem, options)
        self.has_gradient = not (layout.mapped and problem.trace.jumps_with("previous"))
        self.replicator = Replicator(options, stream=3)
        # More particles mean more runs, since a small run stays in the processor's cache.
        self.replicator.count *= -(-(options.particles or _CHAINS) // _CHAINS)
        check_memory(options.particles or 1, 200)
        check_memory(_CHAINS, 8 * problem.steps * layout.variables)
        self._plan: _Plan | None = None
        self._temperatures = 0

    def _pilot(self, target: Target) -> _Plan:
        def run(rng: np.random.Generator, signals: np.ndarray) -> np.ndarray:
            chains, trial, counter = (
                new_chains(target, _CHAINS),
                new_chains(target, _CHAINS),
                new_counter(rng),
            )
            hamiltonian.start(target, chains, counter)
            angle, found = 0.8, np.zeros((2, _PILOT.size))
            for k, heat in enumerate(np.maximum(_PILOT, 0.2 * _PILOT[1])):
                for _ in range(0 if signals[STOP] else 2):
                    accepted = hamiltonian.move(target, chains, trial, heat, angle, counter)
                    angle = min(max(angle * math.exp(accepted - _AIMED_ACCEPTANCE), 1e-3), 0.5 * math.pi)
                excess = chains.excess[np.isfinite(chains.excess)]
                found[:, k], signals[DONE] = (angle, excess.std() if excess.size else 0.0), k
            return found

        angles, spreads = np.mean(
            self.replicator.run("Tuning the annealing", _PILOT.size, run, count=2), axis=0
        )
        spreads = np.convolve(np.pad(spreads, 1, mode="edge"), [0.25, 0.5, 0.25], "valid") + 1e-3
        return _Plan(angles, np.append(0, np.cumsum(0.5 * (spreads[1:] + spreads[:-1]) * np.diff(_PILOT))))

    def _attempt(
        self, problem: Problem, guide: Gaussian, values: np.ndarray, plan: _Plan, count: int, paths: bool
    ) -> Evaluation:
        target, (heats, angles), pooled = _target(problem, guide, values), plan.schedule(count), []
        kernel, n = problem.kernel("score").address if paths else 0, problem.size

        def run(rng: np.random.Generator, signals: np.ndarray) -> Run:
            chains, trial = new_chains(target, _CHAINS), new_chains(target, _CHAINS)
            counter, log_weights = new_counter(rng), np.zeros(_CHAINS)
            hamiltonian.start(target, chains, counter)
            undefined = float(np.isinf(chains.excess).mean())
            for k in range(1, count + 1):
                log_weights += (heats[k] - heats[k - 1]) * chains.excess
                if signals[STOP] or np.isinf(top := log_weights.max()):
                    return Run(math.nan, 0.0, -1, undefined)
                hamiltonian.move(target, chains, trial, heats[k], angles[k], counter)
                signals[DONE] = k
            if paths:  # the chains settle below, so one lucky weight need not decide the score
                log_weights = np.minimum(log_weights, np.quantile(log_weights, 0.75, method="higher") + 1.5)
                top = log_weights.max()
            pooled.append(log_weights)
            weights = np.exp(log_weights - top)
            loglik, shares = guide.loglik + top + math.log(weights.mean()), weights / weights.sum()
            result = Run(loglik, _CHAINS, -1, undefined)
            if not paths:
                return result
            score, mean, squares = (
                np.zeros(target.values.size),
                np.zeros((problem.steps, n)),
                np.zeros((problem.steps, n, n)),
            )
            last = []
            for _ in range(max(count // 2, _FINAL_MOVES) if plan.distances[-1] > _NEGLIGIBLE_DISTANCE else 0):
                hamiltonian.move(target, chains, trial, 1.0, angles[-1], counter)
            for _ in range(_FINAL_MOVES):
                hamiltonian.move(target, chains, trial, 1.0, angles[-1], counter)
                hamiltonian.accumulate(target, chains, kernel, shares / _FINAL_MOVES, score, mean, squares)
                last.append(chains.deviations[-1].T[evenly_spaced(shares, _CHAINS)])
            return replace(result, score=score, states=states_around(guide, mean, squares, np.vstack(last)))

        found = combine(_TITLE, problem, self.replicator.run("Annealing", count, run), _CHAINS)
        forward = np.sort(np.concatenate(pooled))
        is_checked = not paths and plan.distances[-1] > _NEGLIGIBLE_DISTANCE
        backward = self._backwards(target, heats, angles) if is_checked else np.zeros(0)
        return _judged(found, forward, backward, problem.steps)

    def _backwards(self, target: Target, heats: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """The log weights of chains that settle in the true distribution, and then pass the other way."""
        settling = max(heats.size, _FEWEST_SETTLING)

        def run(rng: np.random.Generator, signals: np.ndarray) -> np.ndarray:
            chains, trial, counter = (
                new_chains(target, _CHAINS),
                new_chains(target, _CHAINS),
                new_counter(rng),
            )
            hamiltonian.start(target, chains, counter)
            log_weights = np.zeros(_CHAINS)
            for done, k in enumerate(range(heats.size - 1 + settling, 0, -1)):
                at = min(k, heats.size - 1)
                if signals[STOP]:
                    break
                hamiltonian.move(target, chains, trial, heats[at], angles[at], counter)
                log_weights += (heats[k] - heats[k - 1]) * chains.excess if k == at else 0.0
                signals[DONE] = done
            return log_weights

        return np.concatenate(
            self.replicator.run("Checking the annealing", heats.size + settling, run, count=4)
        )

    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        direct, paths = self.guides.laplace.approximate(values, near), gradient or states
        if self._plan is None or not (paths or self.options.common_random_numbers):
            self._plan, self._temperatures = (
                self.guides.best(
                    values,
                    direct,
                    lambda problem, guide: self._pilot(_target(problem, guide, values)),
                    lambda plan: plan.distances[-1] / _LONG_DISTANCE,
                ),
                0,
            )
        (problem, guide), plan = self.guides.in_use(values, direct), self._plan
        n = guide.layout.variables
        leaps = float(np.ceil(0.5 * math.pi / plan.angles).clip(max=10).mean())
        work = _CHAINS * problem.steps * leaps * (8 + n * (5 + n / 2) + problem.kernel("path_gradient").cost)
        batches = -(-(self.options.particles or _CHAINS) // _CHAINS)
        # It is the referee of last resort, so its likelihoods may cost more than other engines' do.
        most = max(
            self.replicator.affordable(work / batches * (1.5 if paths else 0.5)), 2 * _FEWEST_TEMPERATURES
        )
        variance = min(self.replicator.target**2 * _CHAINS * self.replicator.count, _LARGEST_VARIANCE)
        first = min(
            max(int(2 * plan.distances[-1] ** 2 / variance), _FEWEST_TEMPERATURES, self._temperatures), most
        )
        found, self._temperatures = self.replicator.refine(
            lambda count: self._attempt(problem, guide, values, plan, count, paths), first, most
        )
        return replace(found, mode=direct.mode)


def _missed(forward: np.ndarray, shares: np.ndarray, backward: np.ndarray) -> float:
    """The share of the likelihood that lies in weights too large for the forward chains to have drawn.

    Backward chains have the weighted distribution of forward ones (Crooks 2000), and so visit those often.
    """
    top = max(forward.size // 100, 1)
    expected, found = shares[-top:].sum(), (backward >= forward[-top]).mean()
    return max(float(found - expected - 1.5 * math.sqrt(max(expected, 0.01) / backward.size)), 0.0)


def _judged(found: Evaluation, forward: np.ndarray, backward: np.ndarray, steps: int) -> Evaluation:
    """A run has too few chains to judge, so all are judged together. Their log weights come sorted."""
    error, weights = found.monte_carlo, np.exp(forward - forward[-1])
    assert error is not None
    size, shape = (
        weights.sum() ** 2 / (weights @ weights),
        pareto_shape(weights[-tail_length(weights.size) :]),
    )
    missed, doubts = _missed(forward, weights / weights.sum(), backward) if backward.size else 0.0, []
    if size < 0.1 * weights.size:
        doubts.append(
            CodedWarning(Code.PARTICLES_COLLAPSED, f"its {weights.size:,} chains collapsed to {size:.1f}")
        )
    elif missed > _MOST_MISSED:
        doubts.append(
            CodedWarning(
                Code.SAMPLER_UNRELIABLE,
                f"chains run backwards show that it misses at least {100 * missed:.0f}% of the likelihood",
            )
        )
    elif shape >= LARGEST_SHAPE and size < 0.8 * weights.size:
        # Not HEAVY_TAILED_WEIGHTS, which ends the refining: here a longer run can cure it.
        doubts.append(
            CodedWarning(Code.SAMPLER_UNRELIABLE, f"its weights are heavy-tailed (Pareto shape {shape:.2f})")
        )
    se = error.se and math.hypot(error.se, 2 * missed)
    return replace(
        found,
        monte_carlo=replace(
            error,
            se=se,
            doubts=(*error.doubts, *doubts),
            collapsed=error.collapsed or size < 10,
            effective=np.full(steps, size / weights.size),
        ),
    )
