"""Parallel tempering, between the true distribution of the path and the Gaussian at its best mode.

A *ladder* is a falling list of temperatures that begins at 1; `hamiltonian` defines them. Each rung has
chains of its own. In a *sweep* they make a Hamiltonian move and jump between modes, and then they offer to
swap paths with the next rung. Below the last rung are new draws from the Gaussian, at the temperature 0.
"""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.engines.interrupts import DONE, STOP
from ssfilter.engines.native import jit
from ssfilter.engines.sampling import hamiltonian, mode_jumps
from ssfilter.engines.sampling.hamiltonian import QUARTER_TURN, Chains, Target
from ssfilter.engines.sampling.mode_jumps import Jumps
from ssfilter.engines.sampling.path_averages import PathAverages, ScoreKernel
from ssfilter.engines.sampling.random_numbers import fill_uniform, new_counter

#: The chains on each rung of one run. They make whole vectors of a kernel's lanes.
CHAINS = 16
FIRST_ANGLE = 0.8
_SMALLEST_ANGLE, _AIMED_ACCEPTANCE = 1e-3, 0.75
# Every so many moves have much shorter steps, which free a chain that is stuck where the density is steep.
_SHORT_MOVE_PERIOD, _SHORT_MOVE_SHARE = 8, 0.4


class Rungs(NamedTuple):
    """As `Chains`, with one more axis in front, and with two more sets at its end: draws, and proposals."""

    noise: np.ndarray
    gradient: np.ndarray
    log_ratio: np.ndarray
    deviations: np.ndarray


class Record(NamedTuple):
    """What a run records in some sweeps. All but the log ratios are of the first rung."""

    #: By sweep, rung and chain. The last rung is that of the draws from the Gaussian.
    log_ratios: np.ndarray
    #: The paths' deviations at evenly spaced sweeps, by snapshot, step, variable and chain.
    snapshots: np.ndarray
    #: Sums over the sweeps and the chains; and each chain's own sum of scores. Empty if not wanted.
    averages: PathAverages
    scores: np.ndarray


@jit
def _rung(rungs: Rungs, k: int) -> Chains:
    return Chains(rungs.noise[k], rungs.gradient[k], rungs.log_ratio[k], rungs.deviations[k])


@jit
def _swap(upper: Chains, lower: Chains, gap: float, counter: np.ndarray) -> None:
    """Metropolis swaps between two rungs, whose temperatures differ by `gap`."""
    count = upper.log_ratio.size
    is_swapped = np.zeros(count)
    fill_uniform(is_swapped, counter)
    for j in range(count):
        above, below = upper.log_ratio[j], lower.log_ratio[j]
        is_swapped[j] = math.log(is_swapped[j]) < gap * (below - above)
        if is_swapped[j]:
            upper.log_ratio[j], lower.log_ratio[j] = below, above
    for one, other in ((upper.noise, lower.noise), (upper.gradient, lower.gradient)):
        first, second = one.reshape(-1, count), other.reshape(-1, count)
        for e in range(first.shape[0]):
            for j in range(count):
                a, b = first[e, j], second[e, j]
                first[e, j], second[e, j] = (b, a) if is_swapped[j] else (a, b)


@jit
def _advance(
    target: Target,
    jumps: Jumps,
    score_kernel: ScoreKernel,
    rungs: Rungs,
    ladder: np.ndarray,
    angles: np.ndarray,
    is_warming_up: bool,
    counter: np.ndarray,
    signals: np.ndarray,
    record: Record,
) -> None:
    """Make as many sweeps as the record holds. While warming up, adapt the angles and try all jumps."""
    sweeps, size = record.log_ratios.shape[0], ladder.size
    draws, proposal, top = _rung(rungs, size), _rung(rungs, size + 1), _rung(rungs, 0)
    weights, snapshots = np.ones(top.log_ratio.size), 0
    for done in range(sweeps):
        if signals[STOP]:
            return
        is_short = done % _SHORT_MOVE_PERIOD == 1
        for k in range(size):
            chains = _rung(rungs, k)
            angle = angles[k] * (_SHORT_MOVE_SHARE if is_short else 1.0)
            accepted = hamiltonian.move(target, chains, proposal, ladder[k], angle, counter)
            if is_warming_up and not is_short:
                change = math.exp((accepted - _AIMED_ACCEPTANCE) * (1.5 if 2 * done < sweeps else 0.5))
                angles[k] = min(max(angles[k] * change, _SMALLEST_ANGLE), QUARTER_TURN)
            if jumps.chance.size:
                least_chance = 1.0 if is_warming_up and k == 0 else 0.0
                mode_jumps.sweep(target, jumps, chains, proposal, ladder[k], least_chance, counter)
        hamiltonian.start(target, draws, counter)
        for k in range(size + 1):
            for j in range(weights.size):
                record.log_ratios[done, k, j] = rungs.log_ratio[k, j]
        if record.scores.size:
            scores = hamiltonian.accumulate(target, top, score_kernel, weights, record.averages)
            for i in range(scores.shape[0]):
                for j in range(weights.size):
                    record.scores[i, j] += scores[i, j]
        if (done + 1) * record.snapshots.shape[0] >= (snapshots + 1) * sweeps:
            hamiltonian.forward_pass(target, top)
            kept, deviations = record.snapshots[snapshots].reshape(-1), top.deviations.reshape(-1)
            for e in range(kept.size):
                kept[e] = deviations[e]
            snapshots += 1
        # Pairs alternate, which carries a path along the ladder fastest (Syed et al. 2022).
        for k in range(size - 1 - (done % 2 if size > 1 else 0), -1, -2):
            below = ladder[k + 1] if k + 1 < size else 0.0
            _swap(_rung(rungs, k), _rung(rungs, k + 1), ladder[k] - below, counter)
        signals[DONE] = done + 1


class TemperedRun:
    """Chains on every rung of a ladder. They begin at draws from the Gaussian, unless they are `place`d."""

    def __init__(
        self, target: Target, jumps: Jumps, ladder: np.ndarray, angles: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.target, self.jumps, self.ladder, self.angles = target, jumps, ladder, angles.copy()
        self._counter = new_counter(rng)
        shape = hamiltonian.new_chains(target, CHAINS).noise.shape
        sets = ladder.size + 2
        noise, gradient, deviations = np.zeros((3, sets, *shape))
        self.rungs = Rungs(noise, gradient, np.zeros((sets, CHAINS)), deviations)
        for k in range(ladder.size):
            chains = Chains(*(part[k] for part in self.rungs))
            hamiltonian.start(target, chains, self._counter)
            if np.isinf(chains.log_ratio).any():  # a chain cannot leave a path that has no density
                self.place(k, np.where(np.isinf(chains.log_ratio), 0.0, chains.noise))

    def place(self, rung: int, noise: np.ndarray) -> None:
        """Put one rung's chains at the paths with this noise, which is by step, variable and chain."""
        self.rungs.noise[rung] = noise
        hamiltonian.evaluate(self.target, Chains(*(part[rung] for part in self.rungs)))

    def advance(
        self,
        signals: np.ndarray,
        *,
        sweeps: int,
        is_warming_up: bool,
        score_kernel: ScoreKernel,
        averages: PathAverages,
        snapshots: int = 0,
    ) -> Record:
        """Make this many sweeps. `averages` is added to, unless its score is empty."""
        record = Record(
            log_ratios=np.zeros((sweeps, self.ladder.size + 1, CHAINS)),
            snapshots=np.zeros((min(snapshots, sweeps), *self.rungs.noise.shape[1:])),
            averages=averages,
            scores=np.zeros((averages.score.size, CHAINS)),
        )
        _advance(
            self.target,
            self.jumps,
            score_kernel,
            self.rungs,
            self.ladder,
            self.angles,
            is_warming_up,
            self._counter,
            signals,
            record,
        )
        return record
