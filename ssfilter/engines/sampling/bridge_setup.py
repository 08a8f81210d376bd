"""What the chains of bridge sampling share at one set of parameter values, and where they begin."""

from dataclasses import dataclass

import numpy as np

from ssfilter.engines.modes.mode_set import ModeSet
from ssfilter.engines.sampling.guides import Guide
from ssfilter.engines.sampling.hamiltonian import Target, gradient_work, leapfrog_steps
from ssfilter.engines.sampling.mode_jumps import Jumps, steps_per_sweep
from ssfilter.engines.sampling.tempering import CHAINS, TemperedRun

# Without other modes, dispersed chains begin this many times as far out as the Gaussian's draws, unless that
# lowers their log ratio by more than this.
_DISPERSION, _MOST_LOSS = 1.2, 100


@dataclass(frozen=True)
class Tuning:
    """The temperatures, and a good leapfrog angle at each."""

    ladder: np.ndarray
    angles: np.ndarray


@dataclass(frozen=True)
class BridgeSetup:
    """In one form of the guide. The guide's Gaussian may be refitted, and so differ from the best mode's."""

    guide: Guide
    modes: ModeSet
    target: Target
    jumps: Jumps

    def new_run(self, tuning: Tuning, rng: np.random.Generator) -> TemperedRun:
        return TemperedRun(self.target, self.jumps, tuning.ladder, tuning.angles, rng)

    def disperse(self, run: TemperedRun, turn: int) -> None:
        """Put the top rung's chains at the other modes in turn, or else beyond the Gaussian's draws."""
        noise, k = run.rungs.noise[0].copy(), self.target.mapped
        others = [link.worse for link in self.modes.links]
        if others:
            chosen = [others[(turn * CHAINS + j) % len(others)] for j in range(CHAINS)]
            noise[:, k:] = self.guide.gaussian.whiten(self.modes.paths[chosen]).transpose(1, 2, 0)
        else:
            drawn = run.rungs.log_ratio[0].copy()
            run.place(0, _DISPERSION * noise)
            noise *= np.where(run.rungs.log_ratio[0] > drawn - _MOST_LOSS, _DISPERSION, 1.0)
        run.place(0, noise)

    def resume(self, run: TemperedRun, paths: np.ndarray) -> None:
        """Put the top rung's chains at these paths, except where one now has no density."""
        before = run.rungs.noise[0].copy()
        noise = before.copy()
        noise[:, self.target.mapped :] = self.guide.gaussian.whiten(paths).transpose(1, 2, 0)
        run.place(0, noise)
        run.place(0, np.where(np.isinf(run.rungs.log_ratio[0]), before, noise))

    def sweep_work(self, angles: np.ndarray, with_averages: bool) -> float:
        """That of one run's sweep, with these angles on its rungs."""
        problem = self.guide.problem
        jumps = steps_per_sweep(self.jumps, problem.steps, self.target.mapped) / problem.steps
        gradients = (1.15 * leapfrog_steps(angles) + 0.6 + jumps).sum() + (3.5 if with_averages else 1.5)
        return CHAINS * gradients * (gradient_work(problem) + 15 * problem.steps)
