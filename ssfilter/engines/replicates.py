"""Independent runs of a sampler: their seeds, their threads, and what they say together."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, replace

import numpy as np

from ssfilter import progress
from ssfilter.engines.protocol import Evaluation, Problem, Sampling, SamplingError, States
from ssfilter.errors import EngineError, InputError

DEFAULT_REPLICATES = 20
LARGEST_SE, LARGEST_SD, LARGEST_SHAPE = 0.25, 1.0, 0.7
#: The most that one run may allocate, in bytes.
MEMORY_LIMIT = 2**31
#: A run's signals: it writes how many steps it has done, and stops when it reads a request to.
DONE, STOP = 0, 1


@dataclass(frozen=True)
class Run:
    """One replicate. Its `loglik` is the log of an unbiased estimate, and NaN if every particle died."""

    loglik: float
    #: For each step, the effective sample size.
    sizes: np.ndarray
    #: The largest share of particles for which a step's density was NaN.
    undefined: float
    #: For each step, the Pareto shape of the weights that it contributed to.
    shapes: np.ndarray | None = None
    score: np.ndarray | None = None
    states: States | None = None


def check_memory(particles: int, numbers_each: int) -> None:
    if 8 * particles * numbers_each > MEMORY_LIMIT:
        raise InputError(
            f"{particles:,} particles need more than {MEMORY_LIMIT / 2**30:g} GB here. "
            f"Use at most {MEMORY_LIMIT // (8 * numbers_each):,}, and more replicates."
        )


class Replicator:
    """Each run has a seed of its own, so results do not depend on the number of threads."""

    def __init__(self, problem: Problem, sampling: Sampling, stream: int) -> None:
        self.problem = problem
        self.count = sampling.replicates or DEFAULT_REPLICATES
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self.threads = sampling.threads or min(cores or 1, 8)
        self.seeds = np.random.SeedSequence([stream, sampling.seed or 0])

    def run(self, title: str, one: Callable[[np.random.SeedSequence, np.ndarray], Run]) -> list[Run]:
        signals = np.zeros((self.count, 16), dtype=np.int64)  # a cache line or two apart
        with (
            progress.task(title, self.count * self.problem.steps) as advance,
            ThreadPoolExecutor(self.threads) as pool,
        ):
            try:
                futures = [
                    pool.submit(one, *job) for job in zip(self.seeds.spawn(self.count), signals, strict=True)
                ]
                while wait(futures, timeout=0.1).not_done:
                    advance(float(signals[:, DONE].sum()))
            except BaseException:
                signals[:, STOP] = 1
                pool.shutdown(cancel_futures=True)
                raise
            return [future.result() for future in futures]


def _judge(
    problem: Problem, runs: list[Run], particles: int, se: float | None, sd: float | None
) -> SamplingError:
    alive = [run for run in runs if math.isfinite(run.loglik)]
    doubts = []
    if len(alive) < len(runs):
        doubts.append(f"{len(runs) - len(alive)} of its {len(runs)} replicates lost every particle")
    if sd is None or se is None:
        doubts.append("one replicate cannot measure its own error")
    elif sd >= LARGEST_SD:
        doubts.append(f"its replicates' log-likelihoods have a standard deviation of {sd:.3g}")
    elif se >= LARGEST_SE:
        doubts.append(f"its standard error is {se:.2f}")
    sizes = np.median([run.sizes for run in alive], axis=0)
    if few := bool(sizes.min() < min(10, particles / 2)):
        step = int(sizes.argmin())
        doubts.append(f"its {particles:,} particles collapsed to {sizes[step]:.1f} at {problem.place(step)}")
    elif tails := [run.shapes for run in alive if run.shapes is not None]:
        quarter = len(tails) // 4  # one run's estimate can be wild, so the middle half are averaged
        shapes = np.sort(tails, axis=0)[quarter : len(tails) - quarter].mean(axis=0)
        step = int(shapes.argmax())
        if math.isinf(shapes[step]):
            doubts.append("too few of its particles carry weight to check their tail")
        elif shapes[step] >= LARGEST_SHAPE:
            doubts.append(
                f"its weights are heavy-tailed near {problem.place(step)} (Pareto shape {shapes[step]:.2f})"
            )
    collapsed = few or len(alive) < len(runs) or (sd or 0.0) > 2 * LARGEST_SD
    return SamplingError(particles, len(runs), se, sd, tuple(doubts), collapsed)


def combine(title: str, problem: Problem, runs: list[Run], particles: int) -> Evaluation:
    """The log of the mean likelihood. Scores and states are averaged with the same weights."""
    alive = [run for run in runs if math.isfinite(run.loglik)]
    if not alive:
        step = int(runs[0].sizes.argmin())
        raise EngineError(
            f"{title} lost every particle at {problem.place(step)}: none could explain the data."
        )
    logliks = np.array([run.loglik for run in alive])
    ratios = np.exp(logliks - logliks.max())
    shares = ratios / ratios.sum()
    se = sd = None
    if len(runs) > 1:
        se = float(np.append(shares, np.zeros(len(runs) - len(alive))).std(ddof=1) * math.sqrt(len(runs)))
        sd = float(logliks.std(ddof=1)) if len(alive) > 1 else 0.0
    error, warnings = _judge(problem, runs, particles, se, sd), []
    if error.doubts:
        warnings.append(
            f"{title} cannot be trusted here: {'; '.join(error.doubts)}. "
            "Its value is likely to be too low, by more than its standard error says."
        )
    if undefined := max(run.undefined for run in alive):
        warnings.append(
            f"The model's density was undefined (NaN) for up to {100 * undefined:.2g}% of the particles "
            "at a step. They were given no weight."
        )
    loglik = float(logliks.max() + math.log(ratios.sum() / len(runs)))
    gradient = states = None
    if scores := [run.score for run in alive if run.score is not None]:
        gradient = shares @ np.array(scores)
        error = replace(error, gradient_errors=shares[:, None] * (np.array(scores) - gradient))
    if each := [run.states for run in alive if run.states is not None]:
        mean = np.tensordot(shares, [one.mean for one in each], 1)
        apart = [one.mean - mean for one in each]
        covs = (one.cov + d[:, :, None] * d[:, None, :] for one, d in zip(each, apart, strict=True))
        states = States(mean, np.asarray(sum(share * cov for share, cov in zip(shares, covs, strict=True))))
    return Evaluation(loglik, gradient, states=states, sampling=error, warnings=tuple(warnings))
