"""Running a sampler's independent replicates: their seeds, their threads, and how large each must be.

A run's *size* is its number of particles, or for annealing its number of temperatures. *Work* is in
nanoseconds that are counted from the kernels' instructions and not timed, so that the sizes chosen repeat.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from functools import partial
from typing import TypeVar

import numpy as np

from ssfilter import limits, progress
from ssfilter.engines.interrupts import DONE, STOP, new_signals, worker_signals
from ssfilter.engines.options import EngineOptions, Stream
from ssfilter.engines.protocol import Evaluation
from ssfilter.engines.sampling.pooling import AllParticlesLost
from ssfilter.errors import OverBudget, TooLarge
from ssfilter.results.coded_warnings import Code
from ssfilter.tolerances import DEFAULT_PRECISION, LARGEST_REPLICATE_SD

DEFAULT_REPLICATES = 20
# The errors of many parts are pooled, so in a comparison each needs few replicates.
_MANY_PARTS, _FEW_REPLICATES = 50, 6
#: The work that Python does for one run, however small.
RUN_WORK = 4e5
# The work that one evaluation may choose to do: by default, and if the user has asked for a precision.
DEFAULT_WORK, _WORK_WITH_PRECISION = 5e10, 2e12
_MOST_OVERRUN = 4
# Collapsed runs are not repeated if they would need this many times the largest size,
_HOPELESS_FACTOR = 30
# or if enlarging them left more than this share of the replicates' standard deviation.
_STALLED_SHARE = 0.6
# The factors by which a run grows: at least, at least after a collapse, at most, and after losing all.
_LEAST_GROWTH, _GROWTH_AFTER_COLLAPSE, _MOST_GROWTH, _GROWTH_AFTER_LOSS = 2, 8, 30, 20
# A size above this share of the largest is rounded up to that, since no further attempt would fit.
_NEARLY_LARGEST = 0.7

Result = TypeVar("Result")


def most_particles(numbers_each: int) -> int:
    """How many particles fit in the limit on memory, if each takes this many numbers."""
    return limits.PARTICLE_BYTES // (8 * numbers_each)


def check_memory(particles: int, numbers_each: int) -> None:
    if particles > most_particles(numbers_each):
        raise TooLarge(
            f"{particles:,} particles need more than {limits.PARTICLE_BYTES / 2**30:g} GB here. "
            f"Use at most {most_particles(numbers_each):,}, and more replicates."
        )


class Replicator:
    """Runs batches of replicates. Each has its own seed, so the number of threads changes no result."""

    def __init__(self, options: EngineOptions, stream: Stream) -> None:
        self.options = options
        is_pooled = options.is_budgeted and options.parts >= _MANY_PARTS
        self.count = options.replicates or (_FEW_REPLICATES if is_pooled else DEFAULT_REPLICATES)
        #: The standard error to aim for.
        self.target = (options.precision or DEFAULT_PRECISION) / math.sqrt(options.parts)
        #: The work that one evaluation may choose to do.
        self.budget = DEFAULT_WORK * options.effort / options.parts
        if options.precision and not options.is_budgeted:
            self.budget = _WORK_WITH_PRECISION / options.parts
        self._entropy = [int(stream), options.seed or 0]
        self._batches = 0

    def generators(self, count: int) -> list[np.random.Generator]:
        """Those of the next batch. With common random numbers, every batch gets the same."""
        key = (*self.options.key, self._batches)
        if not self.options.common_random_numbers:
            self._batches += 1
        seeds = np.random.SeedSequence(self._entropy, spawn_key=key).spawn(count)
        return [np.random.default_rng(seed) for seed in seeds]

    def run(
        self, title: str, steps: int, one: Callable[[np.random.Generator, np.ndarray], Result], count: int = 0
    ) -> list[Result]:
        """Call `one(rng, signals)` for each replicate, or else `count` times; see `interrupts` for signals.

        `title` and `steps`, the number that each run counts up to, are for the progress bar.
        """
        return self.run_each(
            title, steps, [partial(one, rng) for rng in self.generators(count or self.count)]
        )

    def run_each(
        self, title: str, steps: int, runs: Sequence[Callable[[np.ndarray], Result]]
    ) -> list[Result]:
        """As `run`, for runs that have their random numbers already, and take only the signals."""
        inherited = worker_signals()
        if self.options.workers == 1 and inherited is not None:  # this is one of a panel's threads
            results = [one(inherited) for one in runs if not inherited[STOP]]
            if inherited[STOP]:
                raise CancelledError
            return results
        signals = new_signals(len(runs))
        # Even one thread is a worker, which leaves this one free to see an interrupt.
        with (
            progress.task(title, len(runs) * steps) as advance,
            ThreadPoolExecutor(self.options.workers) as pool,
        ):
            try:
                futures = [pool.submit(one, own) for one, own in zip(runs, signals, strict=True)]
                while wait(futures, timeout=0.1).not_done:
                    advance(float(signals[:, DONE].sum()))
            except BaseException:
                signals[:, STOP] = 1
                pool.shutdown(cancel_futures=True)
                raise
            return [future.result() for future in futures]

    def affordable(self, work: float) -> int:
        """The largest size of run within the budget, given the work for each unit of its size."""
        return int(self.budget / (self.count * work))

    def require(self, work: float) -> None:
        """In a comparison, refuse if even this least amount of work is far beyond the budget."""
        if self.options.is_budgeted and work > _MOST_OVERRUN * self.budget:
            raise OverBudget(
                f"One evaluation would take about {work * self.options.parts / 1e9:.0f} s, which is more "
                "than the budget allows. Raise budget."
            )

    def refine(
        self, attempt: Callable[[int], Evaluation], size: int, most: int, slack: float = 1.0
    ) -> tuple[Evaluation, int]:
        """Call `attempt(size)` with growing sizes, up to `most`, until its standard error meets the target.

        Returns the last evaluation and its size. Earlier attempts are discarded. `slack` multiplies the
        target.
        """
        last_sd, target = math.inf, slack * self.target
        while True:
            try:
                evaluation = attempt(size)
            except AllParticlesLost:
                if size >= most:
                    raise
                size = min(_GROWTH_AFTER_LOSS * size, most)
                continue
            error = evaluation.monte_carlo
            assert error is not None
            if error.se is None or size >= most or (error.se <= target and not error.doubts):
                return evaluation, size
            if any(doubt.code is Code.HEAVY_TAILED_WEIGHTS for doubt in error.doubts) and not error.collapsed:
                return evaluation, size  # no number of particles cures that
            sd = error.sd or 0.0
            # The delta method's standard error never exceeds 1, so the spread of the logs may tell more.
            se = max(error.se, sd / math.sqrt(self.count))
            variance_ratio = (se / target) ** 2
            has_stalled = sd > max(_STALLED_SHARE * last_sd, LARGEST_REPLICATE_SD)
            if error.collapsed and (has_stalled or size * variance_ratio > _HOPELESS_FACTOR * most):
                return evaluation, size
            last_sd = sd
            least_growth = _GROWTH_AFTER_COLLAPSE if error.collapsed else _LEAST_GROWTH
            growth = min(max(2.0 * variance_ratio, least_growth), _MOST_GROWTH)
            size = most if size * growth > _NEARLY_LARGEST * most else int(size * growth)
