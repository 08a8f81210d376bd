"""The bootstrap particle filter, with systematic resampling at every step.

A diffuse first state cannot be sampled. It is drawn from a broad proper density q instead, and each
particle is later weighted by 1/q at its first ancestor. Any step would do for that without bias; a few
observations in, the survivors come from the middle of q, where 1/q hardly varies.
"""

import math
from typing import ClassVar

import numpy as np

from ssfilter.compiler.kernels import common_kernel, stride_for
from ssfilter.engines.laplace import Laplace
from ssfilter.engines.native import call_kernel, jit
from ssfilter.engines.noise import fill_normal, fill_uniform, noise_buffer
from ssfilter.engines.paths import draw_kernels
from ssfilter.engines.protocol import Evaluation, Problem, Sampling
from ssfilter.engines.replicates import DONE, STOP, Replicator, Run, check_memory, combine
from ssfilter.engines.weights import copy_ancestors, exponentiate, systematic
from ssfilter.errors import EngineError

DEFAULT_PARTICLES = 10_000
_TITLE = "The bootstrap filter"
# The share of diffuse draws that come from the broader part of q, in case the mode misleads.
_DEFENSIVE_SHARE = 0.2


@jit
def _filter(
    kernels: tuple[int, int, int, int], values: np.ndarray, rows: np.ndarray, first_noise: np.ndarray,
    owed: np.ndarray, settle_at: int, count: int, counter: np.ndarray, signals: np.ndarray, sizes: np.ndarray,
) -> tuple[float, int]:  # fmt: skip
    """`owed` holds each particle's -log q, which joins its weight at step `settle_at`."""
    first_draw, next_draw, normals, exponential = kernels
    n, stride = first_noise.shape
    state, moved, noise = np.zeros((n, stride)), np.zeros((n + 1, stride)), noise_buffer(n * stride)
    weights, offset, ancestors = np.zeros(stride), np.zeros(1), np.zeros(stride, np.uint32)
    log_weights, loglik, most_undefined = moved[n], 0.0, 0
    for t in range(rows.shape[0]):
        if t == 0:
            call_kernel(first_draw, count, stride, values, rows[t], state, first_noise, values, moved)
        else:
            fill_normal(normals, noise, counter)
            call_kernel(next_draw, count, stride, values, rows[t], state, noise, values, moved)
        if t == settle_at:
            for i in range(count):
                log_weights[i] += owed[i]
        log_mean, total, sizes[t], undefined = exponentiate(exponential, log_weights, weights, count)
        loglik, most_undefined = loglik + log_mean, max(most_undefined, undefined)
        if total == 0 or signals[STOP]:
            return math.nan, most_undefined
        fill_uniform(offset, counter)
        systematic(weights, total, offset[0], ancestors, count)
        for i in range(n):
            copy_ancestors(moved[i], state[i], ancestors, count)
        if t < settle_at:
            copy_ancestors(owed.copy(), owed, ancestors, count)
        signals[DONE] = t + 1
    return loglik, most_undefined


class BootstrapFilter:
    samples: ClassVar[bool] = True
    has_gradient: ClassVar[bool] = False

    def __init__(self, problem: Problem, sampling: Sampling) -> None:
        self.problem = problem
        self.particles = sampling.particles or DEFAULT_PARTICLES
        check_memory(self.particles, 4 * problem.size + 5)
        self.replicator = Replicator(problem, sampling, stream=1)
        shared = common_kernel("normal_pairs").address, common_kernel("exponential").address
        self.kernels = (*draw_kernels(problem), *shared)
        self.diffuse = np.flatnonzero(problem.trace.diffuse)
        observed = np.flatnonzero(problem.seen.any(axis=1))
        self.settle_at = int(observed[: problem.size + 4][-1]) if self.diffuse.size else -1

    def _proposal(self, values: np.ndarray, near: Evaluation | None) -> tuple[np.ndarray, np.ndarray]:
        """The centres and the standard deviations of q's two normal parts."""
        guess, spread = self.problem.guess[0], self.problem.spread
        try:
            states = Laplace(self.problem, Sampling()).approximate(values, near).states()
        except EngineError:
            centres, sds = [guess, guess], [spread, 5 * spread]
        else:
            sd = np.sqrt(np.diag(states.cov[0]))
            centres, sds = [states.mean[0], guess], [2.5 * sd, np.maximum(spread, 8 * sd)]
        return np.array(centres)[:, self.diffuse, None], np.array(sds)[:, self.diffuse, None]

    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        problem, count = self.problem, self.particles
        proposal = self._proposal(values, near) if self.diffuse.size else None

        def run(seed: np.random.SeedSequence, signals: np.ndarray) -> Run:
            rng = np.random.default_rng(seed)
            noise = rng.standard_normal((problem.size, stride_for(count)))
            owed = np.zeros(0)
            if proposal is not None:
                noise[self.diffuse], owed = _draw_diffuse(rng, noise[self.diffuse], *proposal)
            counter, sizes = (
                rng.integers(2**64, size=1, dtype=np.uint64),
                np.full(problem.steps, float(count)),
            )
            loglik, undefined = _filter(
                self.kernels,
                values,
                problem.rows,
                noise,
                owed,
                self.settle_at,
                count,
                counter,
                signals,
                sizes,
            )
            return Run(loglik, sizes, undefined / count)

        return combine(_TITLE, problem, self.replicator.run("Bootstrap filter", run), count)


def _draw_diffuse(
    rng: np.random.Generator, noise: np.ndarray, centres: np.ndarray, sds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draws from q, and -log q at each."""
    broad = rng.random(noise.shape[1]) < _DEFENSIVE_SHARE
    draws = np.where(broad, centres[1] + sds[1] * noise, centres[0] + sds[0] * noise)
    with np.errstate(over="ignore"):  # far outside the narrow part, its density is zero
        parts = (-0.5 * ((draws - centres) / sds) ** 2 - np.log(sds * math.sqrt(2 * math.pi))).sum(axis=1)
    return draws, -np.logaddexp(
        parts[0] + math.log(1 - _DEFENSIVE_SHARE), parts[1] + math.log(_DEFENSIVE_SHARE)
    )
