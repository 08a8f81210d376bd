"""Independent runs of a sampler: their seeds, their threads, their size, and what they say together."""

import math
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ssfilter import limits, progress
from ssfilter.engines.interrupts import DONE, STOP, new_signals, worker_signals
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation, MonteCarloError, States
from ssfilter.errors import EngineError, TooLarge
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.tolerances import DEFAULT_PRECISION

DEFAULT_REPLICATES = 20
LARGEST_SE, LARGEST_SD, LARGEST_SHAPE = 0.25, 1.0, 0.7
#: How many values of the last state are kept, for forecasts.
LAST_DRAWS = 2000
# The work that an evaluation may choose to do, in counted nanoseconds; and if a precision is given.
_BUDGET, _ASKED_BUDGET = 5e10, 2e12
# Collapsed runs that would need this many times the budget are not repeated.
_HOPELESS = 30

Result = TypeVar("Result")


@dataclass(frozen=True)
class Run:
    """One replicate. Its `loglik` is the log of an unbiased estimate, and NaN if every particle died."""

    loglik: float
    #: The smallest effective sample size, and its step.
    fewest: float
    fewest_at: int
    #: The largest share of particles for which a step's density was NaN.
    undefined: float
    #: For each step, the Pareto shape of the weights that it contributed to.
    shapes: np.ndarray | None = None
    effective: np.ndarray | None = None
    score: np.ndarray | None = None
    states: States | None = None


def most_particles(numbers_each: int) -> int:
    return limits.PARTICLE_BYTES // (8 * numbers_each)


def check_memory(particles: int, numbers_each: int) -> None:
    if particles > most_particles(numbers_each):
        raise TooLarge(
            f"{particles:,} particles need more than {limits.PARTICLE_BYTES / 2**30:g} GB here. "
            f"Use at most {most_particles(numbers_each):,}, and more replicates."
        )


class Replicator:
    """Each run has a seed of its own, so results do not depend on the number of threads."""

    def __init__(self, options: EngineOptions, stream: int) -> None:
        self.options, self.count = options, options.replicates or DEFAULT_REPLICATES
        self._entropy, self._batches = [stream, options.seed or 0], 0
        self.target = (options.precision or DEFAULT_PRECISION) / math.sqrt(options.parts)

    def run(
        self, title: str, steps: int, one: Callable[[np.random.Generator, np.ndarray], Result], count: int = 0
    ) -> list[Result]:
        count, key = count or self.count, (*self.options.key, self._batches)
        self._batches += not self.options.common_random_numbers
        seeds = np.random.SeedSequence(self._entropy, spawn_key=key).spawn(count)
        if self.options.workers == 1 and (own := worker_signals()) is not None:
            found = [one(np.random.default_rng(seed), own) for seed in seeds if not own[STOP]]
            if own[STOP]:
                raise CancelledError
            return found
        signals = new_signals(count)
        jobs = list(zip(map(np.random.default_rng, seeds), signals, strict=True))
        # Even one thread is a worker, which leaves this one free to see an interrupt.
        with (
            progress.task(title, count * steps) as advance,
            ThreadPoolExecutor(self.options.workers) as pool,
        ):
            try:
                futures = [pool.submit(one, *job) for job in jobs]
                while wait(futures, timeout=0.1).not_done:
                    advance(float(signals[:, DONE].sum()))
            except BaseException:
                signals[:, STOP] = 1
                pool.shutdown(cancel_futures=True)
                raise
            return [future.result() for future in futures]

    def affordable(self, work: float) -> int:
        """The largest size of run within the budget, given the work for each unit of its size."""
        budget = _ASKED_BUDGET if self.options.precision else _BUDGET * self.options.effort
        return int(budget / (self.options.parts * self.count * work))

    def refine(self, attempt: Callable[[int], Evaluation], size: int, most: int) -> tuple[Evaluation, int]:
        """Make runs larger until they reach the target. Each attempt is fresh, and only the last counts."""
        last_sd = math.inf
        while True:
            try:
                found = attempt(size)
            except _AllLost:
                if size >= most:
                    raise
                size = min(20 * size, most)
                continue
            error = found.monte_carlo
            assert error is not None
            if error.se is None or size >= most or (error.se <= self.target and not error.doubts):
                return found, size
            if any(doubt.code is Code.HEAVY_TAILED_WEIGHTS for doubt in error.doubts) and not error.collapsed:
                return found, size  # no number of particles cures that
            # The spread of the logs tells more than the standard error, which cannot be large.
            se = max(error.se, (error.sd or 0.0) / math.sqrt(self.count))
            is_stuck, last_sd = (error.sd or 0.0) > max(0.6 * last_sd, LARGEST_SD), error.sd or 0.0
            if error.collapsed and (is_stuck or size * (se / self.target) ** 2 > _HOPELESS * most):
                return found, size
            growth = min(max(2.0 * (se / self.target) ** 2, 8 if error.collapsed else 2), 30)
            size = most if size * growth > 0.7 * most else int(size * growth)


class _AllLost(EngineError):
    pass


def middle_mean(values: list[np.ndarray]) -> np.ndarray:
    """One run's estimate of a tail can be wild, so the middle half are averaged."""
    quarter = len(values) // 4
    return np.sort(values, axis=0)[quarter : len(values) - quarter].mean(axis=0)


def precision_doubts(se: float | None, sd: float | None) -> list[CodedWarning]:
    if sd is None or se is None:
        return [CodedWarning(Code.MONTE_CARLO_ERROR, "one replicate cannot measure its own error")]
    if sd >= LARGEST_SD:
        return [
            CodedWarning(
                Code.MONTE_CARLO_ERROR,
                f"its replicates' log-likelihoods have a standard deviation of {sd:.3g}",
            )
        ]
    return (
        [CodedWarning(Code.MONTE_CARLO_ERROR, f"its standard error is {se:.2f}")] if se >= LARGEST_SE else []
    )


def _weight_doubts(problem: Problem, alive: list[Run], particles: int) -> tuple[list[CodedWarning], bool]:
    """And whether the particles collapsed."""
    typical = sorted(alive, key=lambda run: run.fewest)[len(alive) // 2]
    if typical.fewest < min(10, particles / 2):
        place = f" at {problem.place(typical.fewest_at)}" if typical.fewest_at >= 0 else ""
        return [
            CodedWarning(
                Code.PARTICLES_COLLAPSED,
                f"its {particles:,} particles collapsed to {typical.fewest:.1f}{place}",
            )
        ], True
    if tails := [run.shapes for run in alive if run.shapes is not None]:
        shapes = middle_mean(tails)
        step = int(shapes.argmax())
        if math.isinf(shapes[step]):
            return [
                CodedWarning(
                    Code.SAMPLER_UNRELIABLE, "too few of its particles carry weight to check their tail"
                )
            ], False
        if shapes[step] >= LARGEST_SHAPE:
            return [
                CodedWarning(
                    Code.HEAVY_TAILED_WEIGHTS,
                    f"its weights are heavy-tailed near {problem.place(step)} "
                    f"(Pareto shape {shapes[step]:.2f})",
                )
            ], False
    return [], False


def mix_states(each: list[States], shares: np.ndarray) -> States:
    mean = np.tensordot(shares, [one.mean for one in each], 1)
    apart = [one.mean - mean for one in each]
    covs = (one.cov + d[:, :, None] * d[:, None, :] for one, d in zip(each, apart, strict=True))
    return States(mean, np.asarray(sum(share * cov for share, cov in zip(shares, covs, strict=True))))


def evenly_spaced(weights: np.ndarray, count: int) -> np.ndarray:
    """Positions that stand for these weights as an equally weighted sample."""
    ends = np.cumsum(weights)
    return np.searchsorted(ends, (np.arange(count) + 0.5) / count * ends[-1])


def _states(alive: list[Run], shares: np.ndarray) -> States | None:
    each = [run.states for run in alive if run.states is not None]
    if not each:
        return None
    lasts = [one.last[0] for one in each if one.last]
    weights = np.repeat(shares, [len(last) for last in lasts])
    return replace(mix_states(each, shares), last=[np.vstack(lasts)[evenly_spaced(weights, LAST_DRAWS)]])


def combine(title: str, problem: Problem, runs: list[Run], particles: int) -> Evaluation:
    """The log of the mean likelihood. Scores and states are averaged with the same weights."""
    logliks = np.array([run.loglik for run in runs])
    lives = np.isfinite(logliks)
    alive = [run for run, lived in zip(runs, lives, strict=True) if lived]
    if not alive:
        place = f" at {problem.place(runs[0].fewest_at)}" if runs[0].fewest_at >= 0 else ""
        raise _AllLost(f"{title} lost every particle{place}: none could explain the data.")
    top = logliks[lives].max()
    ratios = np.exp(np.where(lives, logliks - top, -np.inf))
    shares, se, sd = ratios / ratios.sum(), None, None
    unbiased = math.sqrt(len(runs) / max(len(runs) - 1, 1))
    errors = (shares - 1 / len(runs)) * unbiased
    if len(runs) > 1:
        se, sd = float(np.linalg.norm(errors)), float(logliks[lives].std(ddof=1)) if len(alive) > 1 else 0.0
    doubts = [
        CodedWarning(
            Code.PARTICLES_COLLAPSED,
            f"{len(runs) - len(alive)} of its {len(runs)} replicates lost every particle",
        )
    ] * (not lives.all())
    by_weights, few = _weight_doubts(problem, alive, particles)
    gradient = gradient_errors = None
    if scores := [run.score for run in alive if run.score is not None]:
        gradient = shares[lives] @ np.array(scores)
        gradient_errors = unbiased * shares[lives, None] * (np.array(scores) - gradient)
    kept = [run.effective for run in alive if run.effective is not None]
    error = MonteCarloError(
        particles, len(runs), se, sd,
        doubts=(*doubts, *precision_doubts(se, sd), *by_weights),
        collapsed=few or not lives.all() or (sd or 0.0) > 2 * LARGEST_SD,
        errors=errors, gradient_errors=gradient_errors, undefined=max(run.undefined for run in alive),
        effective=np.mean(kept, axis=0) if kept else None,
    )  # fmt: skip
    loglik = float(top + math.log(ratios.mean()))
    return Evaluation(loglik, gradient, states=_states(alive, shares[lives]), monte_carlo=error)
