"""Markov chains over the parameters: their moves, their warm-up, and how long they run.

An iteration has two kinds of move, each of which keeps the target. An *independence proposal* is drawn from
a mixture that was fitted in the warm-up, wherever the chain is. It is cheap, and crosses between modes. A
*local* move is a No-U-Turn trajectory, or without gradients a step of a random walk.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from ssfilter.bayes import nuts
from ssfilter.bayes.convergence import ranked_mixing
from ssfilter.bayes.mixture import Mixture, fitted_component, fitted_mixture
from ssfilter.bayes.nuts import Position, Transition
from ssfilter.bayes.targets import Target
from ssfilter.engines.interrupts import DONE, STOP
from ssfilter.engines.options import EngineOptions, Stream
from ssfilter.engines.sampling.replicates import Replicator
from ssfilter.errors import EngineError

Result = TypeVar("Result")

# The acceptance that the step size aims for: with gradients, and for a random walk on a noisy density.
_TRAJECTORY_ACCEPTANCE, _WALK_ACCEPTANCE = 0.85, 0.15
# A divergence shortens the step as this acceptance would.
_DIVERGED_ACCEPTANCE = -1.0
# The share of the proposal that is the known modes, widened, so that no tail or mode is forgotten.
_DEFENSIVE_SHARE, _DEFENSIVE_WIDTH = 0.08, 2.0
# With several modes, this share comes from them as they are.
_KNOWN_MODES_SHARE = 0.5
# If this share of the independence proposals is accepted, an iteration has so many, and seldom a trajectory.
_GOOD_ACCEPTANCE, _MANY_PROPOSALS, _RARE_TRAJECTORIES = 0.5, 3, 10
# Below this share, none are made.
_USELESS_ACCEPTANCE = 0.03
_STARTING_TRIES, _STARTING_WIDTH = 20, 1.5
# An evaluation with less work than this is mostly Python's, on which threads lose more than they gain.
_LIGHT_WORK = 8e5
# Chains with too few effective draws or a higher R-hat run on, up to this work and this thinning.
_GOOD_R_HAT, _MOST_WORK, _MOST_THINNING = 1.007, 2e11, 32
# They stop at this thinning, if their R-hat is still above this.
_HOPEFUL_THINNING, _HOPELESS_R_HAT = 4, 1.5


@dataclass(frozen=True)
class Moves:
    """What the warm-up tunes. All the chains share it."""

    #: The covariance that local moves assume is root @ root.T.
    root: np.ndarray
    step: float
    proposal: Mixture
    #: The independence proposals in an iteration; and a local move follows them in one of so many iterations.
    proposal_count: int = 1
    local_every: int = 1


class Draws(NamedTuple):
    """The chains' positions, by chain and draw."""

    points: np.ndarray
    log_densities: np.ndarray
    seeds: np.ndarray

    @classmethod
    def of(cls, chains: Sequence[Sequence[Position]]) -> "Draws":
        fields = ("point", "log_density", "seed")
        return cls(*(np.array([[getattr(x, name) for x in chain] for chain in chains]) for name in fields))

    @property
    def pooled(self) -> np.ndarray:
        """The points of all the chains, one after another."""
        return self.points.reshape(-1, self.points.shape[2])


@dataclass
class Tally:
    """Counts of the moves since the warm-up's last window began, or since its end."""

    proposals: int = 0
    accepted_proposals: int = 0
    local_moves: int = 0
    divergences: int = 0


class Chain:
    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        self.target, self.rng, self.tally = target, rng, Tally()
        self.here = Position(np.zeros(0), -math.inf)
        self.steps: list[float] = []

    def start(self, modes: Mixture) -> None:
        """At a draw that is wider than the posterior, so that R-hat can show a chain that has not mixed."""
        centre = modes.centres[modes.shares.argmax()]
        for point in (*modes.widened(_STARTING_WIDTH).draw(self.rng, _STARTING_TRIES), centre):
            self.here = self.target.at(point, self.rng, self.target.has_gradient)
            if math.isfinite(self.here.log_density):
                return
        raise EngineError(f"No chain could start. {self.target.failure or 'Every particle was lost.'}")

    def _accepts(self, log_ratio: float) -> bool:
        return log_ratio > -self.rng.standard_exponential()

    def _local_move(self, root: np.ndarray, step: float) -> Transition:
        target, rng, here = self.target, self.rng, self.here
        if not target.has_gradient:
            there = target.at(here.point + root @ (step * rng.standard_normal(here.point.size)), rng)
            gain = there.log_density - here.log_density
            return Transition(there if self._accepts(gain) else here, math.exp(min(gain, 0.0)), False)
        at = partial(target.at, rng=rng, gradient=True)
        start = here if here.gradient is not None else at(here.point)
        if start.gradient is None:
            return Transition(here, 0.0, True)
        return nuts.transition(at, start, root, step, rng)

    def run(
        self, moves: Moves, count: int, thin: int, is_tuning: bool, signals: np.ndarray
    ) -> list[Position]:
        """The position after every `thin` iterations. While it `is_tuning`, the step adapts."""
        kept, tally, step, proposal = [], self.tally, moves.step, moves.proposal
        wanted = _TRAJECTORY_ACCEPTANCE if self.target.has_gradient else _WALK_ACCEPTANCE
        points = proposal.draw(self.rng, count * thin * moves.proposal_count)
        proposals = zip(
            self.target.along(points, self.rng), proposal.log_density(points).tolist(), strict=True
        )
        self.steps, own = [], None  # the proposal's log density at the chain's point
        for iteration in range(1, count * thin + 1):
            if signals[STOP]:
                raise CancelledError
            for _ in range(moves.proposal_count):
                own = float(proposal.log_density(self.here.point[None])[0]) if own is None else own
                there, proposed = next(proposals)
                tally.proposals += 1
                if self._accepts(there.log_density - self.here.log_density + own - proposed):
                    self.here, own, tally.accepted_proposals = there, proposed, tally.accepted_proposals + 1
            if iteration % moves.local_every == 0:
                self.here, acceptance, has_diverged = self._local_move(moves.root, step)
                own, tally.local_moves = None, tally.local_moves + 1
                tally.divergences += has_diverged
                if is_tuning:
                    acceptance = _DIVERGED_ACCEPTANCE if has_diverged else acceptance
                    step *= math.exp(1.5 * (acceptance - wanted) / (len(self.steps) + 4) ** 0.6)
                    self.steps.append(step)
            if iteration % thin == 0:
                kept.append(self.here)
            signals[DONE] = iteration
        return kept


class Chains:
    """One chain for each target. They start around `modes`, which has a component for each that is known."""

    def __init__(self, targets: Sequence[Target], modes: Mixture, options: EngineOptions) -> None:
        generators = Replicator(options, Stream.POSTERIOR).generators(len(targets))
        self.chains = [Chain(target, rng) for target, rng in zip(targets, generators, strict=True)]
        self.modes, self.options, self.has_gradient = modes, options, targets[0].has_gradient
        step = modes.size**-0.25 if self.has_gradient else 2 * modes.size**-0.5
        self.moves = Moves(modes.roots[modes.shares.argmax()], step, modes)
        #: The iterations to each draw that `sample` has kept.
        self.thin = 1
        self._recent: list[np.ndarray] = []
        for chain in self.chains:  # on this thread, so that whatever must be compiled is compiled once
            chain.start(modes)
        self.evaluation_work = targets[-1].work

    @property
    def work(self) -> float:
        return sum(chain.target.work for chain in self.chains)

    def total(self, count: str) -> int:
        """Of one field of their tallies."""
        return sum(getattr(chain.tally, count) for chain in self.chains)

    def _run(self, title: str, count: int, thin: int, is_tuning: bool) -> list[list[Position]]:
        runs = [partial(chain.run, self.moves, count, thin, is_tuning) for chain in self.chains]
        return on_threads(title, count * thin, runs, self.options, self.evaluation_work)

    def retarget(self, targets: Sequence[Target]) -> None:
        """Go on from the same points, with other densities."""
        for chain, target in zip(self.chains, targets, strict=True):
            before = target.work
            chain.target, chain.here = target, target.at(chain.here.point, chain.rng, target.has_gradient)
            self.evaluation_work = target.work - before
            if not math.isfinite(chain.here.log_density):
                chain.start(self.moves.proposal)

    def _refitted(self, window: list[list[Position]]) -> Moves:
        """The moves, with the shapes that suit these draws and those of the two windows before."""
        later = [x for chain in window for x in chain[0 if self._recent else len(chain) // 3 :]]
        self._recent = [*self._recent[-2:], np.array([x.point for x in later])]
        points, root = np.vstack(self._recent), self.moves.root
        if self.modes.shares.size == 1:  # else the spread between the modes would mislead a local move
            if not self.has_gradient:
                root = fitted_component(points, np.ones(len(points)), root, 10.0 * len(root))[1]
            elif known := [(x.point, x.gradient) for x in later if x.gradient is not None]:
                root = nuts.fitted_root(np.array(known)[:, 0], np.array(known)[:, 1], root)
        proposal = fitted_mixture(points, self.modes)
        if self.modes.shares.size > 1:  # so short a run may not have met each mode in its true share
            proposal = proposal.joined(self.modes, _KNOWN_MODES_SHARE)
        defence = self.modes.widened(_DEFENSIVE_WIDTH)
        return replace(
            self.moves,
            root=root,
            proposal=proposal.joined(defence, _DEFENSIVE_SHARE),
        )

    def warm_up(self, iterations: int, is_last: bool = False) -> Draws:
        """One window. The last keeps the local moves' shape, so that their step suits it."""
        for chain in self.chains:
            chain.tally = Tally()
        window = self._run("Warming up the chains", iterations, 1, is_tuning=True)
        step = math.exp(np.mean([np.log(chain.steps[len(chain.steps) // 2 :]) for chain in self.chains]))
        moves = replace(self._refitted(window), step=step, proposal_count=1, local_every=1)
        acceptance = self.total("accepted_proposals") / self.total("proposals")
        if acceptance > _GOOD_ACCEPTANCE and self.has_gradient:
            moves = replace(
                moves, proposal_count=_MANY_PROPOSALS, local_every=_RARE_TRAJECTORIES if is_last else 3
            )
        elif is_last and acceptance < _USELESS_ACCEPTANCE and self.modes.shares.size == 1:
            moves = replace(moves, proposal_count=0)
        self.moves = replace(moves, root=self.moves.root) if is_last else moves
        return Draws.of(window)

    def sample(self, count: int, wanted_ess: float) -> Draws:
        """`count` draws of each chain. Until they are worth enough, it doubles, and keeps every other."""
        for chain in self.chains:
            chain.tally = Tally()
        before, kept = self.work, self._run("Sampling", count, 1, is_tuning=False)
        good_r_hat = max(_GOOD_R_HAT, 1 + 1.5 * len(self.chains) / wanted_ess)  # chance alone raises it so
        while True:
            draws = Draws.of(kept)
            mixing = ranked_mixing(draws.points.transpose(2, 0, 1))
            is_enough = mixing.ess.min() >= wanted_ess and mixing.r_hat.max() < good_r_hat
            is_hopeless = self.thin >= _HOPEFUL_THINNING and not mixing.r_hat.max() < _HOPELESS_R_HAT
            if (
                is_enough
                or is_hopeless
                or 2 * (self.work - before) > _MOST_WORK
                or self.thin >= _MOST_THINNING
            ):
                return draws
            more = self._run("Sampling further", count, self.thin, is_tuning=False)
            kept = [(first + second)[1::2] for first, second in zip(kept, more, strict=True)]
            self.thin *= 2


def on_threads(
    title: str,
    steps: int,
    runs: Sequence[Callable[[np.ndarray], Result]],
    options: EngineOptions,
    evaluation_work: float,
) -> list[Result]:
    """As `Replicator.run_each`, but on one thread if each of the runs' evaluations has so little work."""
    options = options if evaluation_work > _LIGHT_WORK else replace(options, threads=1)
    quiet = [np.errstate(all="ignore")(run) for run in runs]  # far out, anything may overflow
    return Replicator(options, Stream.POSTERIOR).run_each(title, steps, quiet)
