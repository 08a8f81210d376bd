"""Bridge sampling: the likelihood from Markov chains that visit every mode that a search can find.

1. Two independent searches find the modes of the states' distribution; see `modes.finder`.
2. Hamiltonian chains sample the true distribution, and jump between those modes; see `mode_jumps`.
3. The bridge estimate compares their paths with draws from the Gaussian at the best mode, whose likelihood
   is Laplace's; see `bridge_estimate`. If the two are too unlike, a ladder of temperatures joins them; see
   `tempering`.

The Gaussian need cover only one mode, provided that the chains give each its true share of their time. So
half of the chains begin at the other modes, and the two halves must agree; see `bridge_checks`.
"""

import functools
import math
from dataclasses import replace
from functools import partial

import numpy as np

from ssfilter.compiler.linearity import has_light_tails
from ssfilter.engines.gaussian.path_search import GaussianPath
from ssfilter.engines.modes.finder import FoundModes
from ssfilter.engines.modes.mode_set import ModeSet
from ssfilter.engines.options import EngineOptions, Stream
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation, MonteCarloError
from ssfilter.engines.sampling import bridge_checks
from ssfilter.engines.sampling.bridge_estimate import bridge, next_temperature
from ssfilter.engines.sampling.bridge_setup import BridgeSetup, Tuning
from ssfilter.engines.sampling.guides import Guide, Guides
from ssfilter.engines.sampling.hamiltonian import gradient_work, new_target
from ssfilter.engines.sampling.mode_jumps import new_jumps
from ssfilter.engines.sampling.path_averages import (
    NO_AVERAGES,
    NO_SCORE,
    PathAverages,
    bind_score,
    has_path_score,
    new_averages,
    smoothed_states,
)
from ssfilter.engines.sampling.refitted_gaussian import refitted_gaussian
from ssfilter.engines.sampling.replicates import RUN_WORK, Replicator, check_memory
from ssfilter.engines.sampling.tempering import CHAINS, FIRST_ANGLE, Record, TemperedRun
from ssfilter.results.coded_warnings import Code
from ssfilter.tolerances import FAR_MODE_DISTANCE, ROUGH_PRECISION

_LEAST_RUNS = 4
# The sweeps that a run makes to warm up, and in its first stage after that.
_WARM_UP, _FIRST_STAGE = 12, 24
# The sweeps that the pilot makes on each rung.
_PILOT_SWEEPS = 30
# The ladder ends at a rung that overlaps the Gaussian's draws by this much.
_ENOUGH_OVERLAP = 0.15
# Until then, the next rung is where this share of a rung's paths would be effective.
_RUNG_SHARE, _MOST_RUNGS = 0.25, 40
# Below this angle moves are so slow that the other form of the guide is worth a trial.
_SMALL_ANGLE = 0.1
# The snapshots that each chain takes in a stage, for the checks.
_SNAPSHOTS = 12
# A run for the score ends when this share of the log ratio's variance lies between the chains, or when it has
# used this share of an evaluation's budget.
_MIXED_SHARE, _SCORE_SHARE = 0.25, 0.2
# About the gradients that each chain needs in the shortest evaluation.
_LEAST_GRADIENTS = 150


def _join(stages: list[list[Record]], field: str, axis: int) -> np.ndarray:
    """One field of the records, with the runs side by side as chains, and the stages along this axis."""
    return np.concatenate(
        [np.concatenate([getattr(x, field) for x in runs], axis=-1) for runs in stages], axis
    )


def _paths(snapshots: np.ndarray, gaussian: GaussianPath) -> np.ndarray:
    """Snapshots as whole paths, by snapshot and chain together, step and variable."""
    deviations = np.concatenate(snapshots, axis=-1).transpose(2, 0, 1)
    return deviations + gaussian.mode[:, : gaussian.layout.variables]


class BridgeSampler:
    def __init__(self, problem: Problem, options: EngineOptions) -> None:
        self.problem, self.options = problem, options
        self.guides = Guides(problem, options)
        self.has_gradient = has_path_score(problem)
        self.replicator = Replicator(options, Stream.BRIDGE)
        check_memory(_LEAST_RUNS * CHAINS, (_SNAPSHOTS + 12) * problem.steps * problem.trace.layout.variables)
        self._tuning: Tuning | None = None
        self._last_paths: list[np.ndarray] = []
        self._work = 0.0

    def _setup(self, guide: Guide, found: FoundModes) -> BridgeSetup:
        @functools.cache
        def gaussian_at(k: int) -> GaussianPath:
            return self.guides.in_same_form(guide, found.modes.paths[k]) if k else guide.gaussian

        modes = found.modes
        if guide.gaussian is not modes.best:
            paths = np.array([gaussian_at(k).mode for k in range(len(modes.paths))])
            modes = ModeSet(guide.gaussian, paths, modes.logliks)
        setup = BridgeSetup(
            guide, modes, new_target(guide), new_jumps(modes, gaussian_at, guide.gaussian.mode)
        )
        better = self._refitted(setup)
        if better is None:
            return setup
        jumps = new_jumps(modes, gaussian_at, better.mode)
        guide = guide._replace(gaussian=better)
        return BridgeSetup(guide, modes, new_target(guide), jumps)

    def _refitted(self, setup: BridgeSetup) -> GaussianPath | None:
        """With heavy tails, a Gaussian fitted to paths of the true distribution, if one can span them."""
        problem, values, gaussian = setup.guide
        far = [link.length > FAR_MODE_DISTANCE for link in setup.modes.links]
        if (
            has_light_tails(problem.trace)
            or gaussian.layout.mapped
            or setup.modes.link_weights()[far].sum() > 0.1
        ):
            return None
        (rng,) = self.replicator.generators(1)
        run = setup.new_run(Tuning(np.ones(1), np.array([FIRST_ANGLE])), rng)
        self._stage(setup, [run], _WARM_UP, with_averages=False, is_first=True)
        (record,) = self._stage(setup, [run], _FIRST_STAGE, with_averages=False, is_first=False)
        paths = _paths(record.snapshots, gaussian)
        self._work += len(paths) * self.guides.laplace.iteration_work / 2
        return refitted_gaussian(self.guides.laplace, values, gaussian, paths)

    def _tune(self, setup: BridgeSetup) -> Tuning:
        """Go down from the temperature 1 with one run, which is then discarded."""
        least_sweeps = _LEAST_RUNS * (_WARM_UP + 2 * _FIRST_STAGE)

        def pilot(rng: np.random.Generator, signals: np.ndarray) -> Tuning:
            run = setup.new_run(Tuning(np.ones(1), np.array([FIRST_ANGLE])), rng)
            setup.disperse(run, 0)
            ladder, angles = [], []
            while True:
                record = run.advance(
                    signals,
                    sweeps=_PILOT_SWEEPS,
                    is_warming_up=True,
                    score_kernel=NO_SCORE,
                    averages=NO_AVERAGES,
                )
                ladder.append(run.ladder[0])
                angles.append(run.angles[0])
                log_ratios = record.log_ratios[_PILOT_SWEEPS // 3 :]
                is_bridged = bridge(run.ladder, log_ratios).overlaps[0] >= _ENOUGH_OVERLAP
                is_too_dear = (
                    least_sweeps * setup.sweep_work(np.array(angles), False) > self.replicator.budget
                )
                if is_bridged or is_too_dear or len(ladder) == _MOST_RUNGS:
                    return Tuning(np.array(ladder), np.array(angles))
                run.ladder = np.array([next_temperature(ladder[-1], log_ratios[:, 0], _RUNG_SHARE)])

        (tuning,) = self.replicator.run("Tuning the chains", _PILOT_SWEEPS, pilot, 1)
        self._work += _PILOT_SWEEPS * setup.sweep_work(tuning.angles, False)
        return tuning

    def _stage(
        self, setup: BridgeSetup, runs: list[TemperedRun], sweeps: int, with_averages: bool, is_first: bool
    ) -> list[Record]:
        """Advance every run. The first stage is the warm-up."""
        problem = setup.guide.problem
        snapshots = (
            max(_SNAPSHOTS, problem.draw_count // (len(runs) * CHAINS)) if with_averages else _SNAPSHOTS
        )
        advances = [
            partial(
                run.advance,
                sweeps=sweeps,
                is_warming_up=is_first,
                score_kernel=bind_score(problem) if with_averages else NO_SCORE,
                averages=new_averages(problem, problem.size) if with_averages else NO_AVERAGES,
                snapshots=0 if is_first else snapshots,
            )
            for run in runs
        ]
        records = self.replicator.run_each("Bridge sampling", sweeps, advances)
        self._work += sum(RUN_WORK + sweeps * setup.sweep_work(run.angles, with_averages) for run in runs)
        return records

    def _estimate(
        self, setup: BridgeSetup, ladder: np.ndarray, stages: list[list[Record]], with_averages: bool
    ) -> Evaluation:
        log_ratios, gaussian = _join(stages, "log_ratios", 0), setup.guide.gaussian
        estimate, chains = bridge(ladder, log_ratios), log_ratios.shape[2]
        paths = np.zeros((0, chains, 0, 0))
        if setup.modes.links:
            paths = _paths(_join(stages, "snapshots", 0), gaussian)
            paths = paths.reshape(-1, chains, *paths.shape[1:])
        doubts = bridge_checks.doubts(ladder, log_ratios, estimate, setup.modes, paths, self.options.parts)
        se = float(np.linalg.norm(estimate.errors))
        error = MonteCarloError(
            particles=chains,
            replicates=chains,
            se=se,
            sd=se * math.sqrt(chains),
            doubts=doubts,
            collapsed=any(doubt.code is Code.PARTICLES_COLLAPSED for doubt in doubts),
            errors=estimate.errors,
            undefined=float(np.isinf(log_ratios[:, -1]).mean()),
        )
        evaluation = Evaluation(gaussian.loglik + estimate.correction, monte_carlo=error)
        return self._with_averages(evaluation, setup.guide, stages) if with_averages else evaluation

    def _with_averages(self, evaluation: Evaluation, guide: Guide, stages: list[list[Record]]) -> Evaluation:
        assert evaluation.monte_carlo is not None
        sweeps, chains = sum(len(runs[0].log_ratios) for runs in stages), evaluation.monte_carlo.particles
        each = [record.averages for runs in stages for record in runs]
        averages = PathAverages(
            *(np.sum(parts, axis=0) / (sweeps * chains) for parts in zip(*each, strict=True))
        )
        scores = _join(stages, "scores", 0).reshape(len(stages), -1, chains).sum(axis=0).T / sweeps
        errors = (scores - averages.score) / math.sqrt(chains * (chains - 1))
        snapshots = _join(stages, "snapshots", 0)[-max(guide.problem.draw_count // chains, _SNAPSHOTS) :]
        draws = np.concatenate(snapshots, axis=-1)
        return replace(
            evaluation,
            gradient=averages.score,
            states=smoothed_states(
                guide.gaussian, averages, draws[-1].T, draws[:, :, : guide.problem.draw_count]
            ),
            monte_carlo=replace(evaluation.monte_carlo, gradient_errors=errors),
        )

    def _new_runs(self, setup: BridgeSetup, tuning: Tuning) -> list[TemperedRun]:
        runs = [setup.new_run(tuning, rng) for rng in self.replicator.generators(_LEAST_RUNS)]
        for turn, run in enumerate(runs[len(runs) // 2 :]):
            setup.disperse(run, turn)
        return runs

    def _sample(self, setup: BridgeSetup, tuning: Tuning, with_averages: bool, is_futile: bool) -> Evaluation:
        """Run in stages, until the estimate is precise and passes its checks, or the budget is spent.

        If it `is_futile`, since no work would lift a doubt, there is one stage.
        """
        runs, discarded = self._new_runs(setup, tuning), _WARM_UP
        sweeps = _FIRST_STAGE if self.replicator.target < ROUGH_PRECISION else _FIRST_STAGE * 2 // 3
        self._stage(setup, runs, discarded, with_averages=False, is_first=True)
        self._tuning = Tuning(tuning.ladder, np.mean([run.angles for run in runs], axis=0))
        sweep_work = len(runs) * setup.sweep_work(self._tuning.angles, with_averages)
        stages: list[list[Record]] = []
        while True:
            stages.append(self._stage(setup, runs, sweeps, with_averages, is_first=False))
            lengths = [len(records[0].log_ratios) for records in stages]
            # Up to a quarter of all the sweeps are dropped, so that a slow start is forgotten.
            while len(stages) > 1 and 3 * (discarded + lengths[0]) <= sum(lengths[1:]):
                discarded += lengths.pop(0)
                del stages[0]
            evaluation = self._estimate(setup, tuning.ladder, stages, with_averages)
            error = evaluation.monte_carlo
            assert error is not None and error.se is not None
            kept, variance_ratio = sum(lengths), (error.se / self.replicator.target) ** 2
            affordable = int((self.replicator.budget - self._work) / sweep_work)
            is_hopeless = is_futile or (error.collapsed and kept >= 4 * _FIRST_STAGE)
            if (variance_ratio <= 1 and not error.doubts) or 4 * affordable < kept or is_hopeless:
                return evaluation
            growth = min(max(1.2 * variance_ratio - 1, 1.0 if error.doubts else 0.2), 3.0)
            sweeps = min(int(growth * kept), affordable)

    def _sample_score(self, setup: BridgeSetup, tuning: Tuning) -> Evaluation:
        """A short run on the top rung alone, which goes on from the paths of the last such run.

        Its log-likelihood is rough, and is not checked. A search for the maximum needs only the score.
        """
        top, gaussian = Tuning(tuning.ladder[:1], tuning.angles[:1]), setup.guide.gaussian
        runs, warm_up = self._new_runs(setup, top), _WARM_UP * len(tuning.ladder)
        if self._last_paths and self._last_paths[0].shape[2] == gaussian.layout.variables:
            warm_up = _WARM_UP // 2
            for run, paths in zip(runs, self._last_paths, strict=True):
                setup.resume(run, paths)
        self._stage(setup, runs, warm_up, with_averages=False, is_first=True)
        self._tuning = replace(
            tuning, angles=np.append(np.mean([run.angles for run in runs]), tuning.angles[1:])
        )
        sweep_work = len(runs) * setup.sweep_work(self._tuning.angles[:1], with_averages=True)
        stages, sweeps = [], _FIRST_STAGE
        while True:
            stages.append(self._stage(setup, runs, sweeps, with_averages=True, is_first=False))
            log_ratios = _join(stages, "log_ratios", 0)[:, 0]
            sweeps = len(log_ratios)
            is_spent = self._work + sweeps * sweep_work > _SCORE_SHARE * self.replicator.budget
            if is_spent or bridge_checks.share_between_chains(log_ratios) < _MIXED_SHARE:
                break
        self._last_paths = [_paths(record.snapshots[-1:], gaussian) for record in stages[-1]]
        evaluation = self._estimate(setup, top.ladder, stages, with_averages=True)
        assert evaluation.monte_carlo is not None
        return replace(evaluation, monte_carlo=replace(evaluation.monte_carlo, doubts=(), collapsed=False))

    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        """Within a search for the maximum it follows its known modes, and gives little but the score."""
        self.replicator.require(
            _LEAST_RUNS * (3 * RUN_WORK + CHAINS * _LEAST_GRADIENTS * gradient_work(self.problem))
        )
        centred, found = self.guides.at_best_mode(values, near, is_searching=gradient)
        self._work = 0.0

        @functools.cache
        def setup_in(uses_noises: bool) -> BridgeSetup:
            return self._setup(self.guides.in_form(uses_noises, centred), found)

        if self._tuning is None or not (gradient or self.options.common_random_numbers):
            self._tuning = self.guides.best(
                centred,
                lambda guide: self._tune(setup_in(guide is not centred)),
                lambda tuning: _SMALL_ANGLE / tuning.angles[0],
            )
        setup = setup_in(self.guides.uses_noises)
        if gradient and self.has_gradient:
            evaluation = self._sample_score(setup, self._tuning)
        else:
            is_doubted = self.options.is_budgeted and bool(found.summary.doubts)
            is_futile = is_doubted or self.guides.misses_ridge(found)
            evaluation = self._sample(setup, self._tuning, states, is_futile)
        return self.guides.with_modes(replace(evaluation, work=self._work), found, covers_all=True)
