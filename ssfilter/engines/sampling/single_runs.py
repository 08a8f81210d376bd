"""One run of an engine, for one draw of a posterior: its likelihood, and paths of the states.

A sampler's run is a function of its seed, and is unbiased. It has no replicates and makes no checks, since
there are thousands of such runs, and their caller checks them together.
"""

import math
import pkgutil
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ssfilter.compiler.trace import EFFECT_COLUMN
from ssfilter.engines.factory import engine_at_effect, make_engine, needs_continuous_form
from ssfilter.engines.interrupts import new_signals
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.panels import near_part
from ssfilter.engines.paths import check_faults
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation
from ssfilter.engines.registry import engine_entry
from ssfilter.engines.sampling import bootstrap, guided
from ssfilter.engines.sampling.backward_sampling import new_history, record_filter
from ssfilter.engines.sampling.guided_passes import guided_setup, new_record, run_filter
from ssfilter.engines.sampling.guides import Guide, Guides
from ssfilter.engines.sampling.random_numbers import fill_uniform
from ssfilter.engines.sampling.replicates import check_memory
from ssfilter.engines.sampling.resampling import ancestral_paths
from ssfilter.engines.sub_steps import continuous_problem
from ssfilter.errors import EngineError

# The work of a run, however few its particles: in all, and for each step.
_RUN_WORK, _STEP_WORK = 1e5, 400.0
# The draws of each population's effect: around its known nodes, and without any.
_EFFECT_DRAWS, _BLIND_EFFECT_DRAWS, _EFFECT_DF = 3, 24, 8
# Their errors add up, so there is one more draw for every so many populations.
_POPULATIONS_PER_DRAW = 20


class Run(NamedTuple):
    #: -inf if every particle was lost.
    loglik: float
    #: By step, element and path, if any were asked for and the likelihood is not 0.
    paths: np.ndarray | None
    work: float


#: From the parameters' values, an evaluation to start from, a seed and a number of paths.
SingleRun = Callable[[np.ndarray, Evaluation | None, int, int], Run]


class RunSize(NamedTuple):
    """What is tuned of a sampler's run."""

    particles: int
    #: Whether a guide is made in the noises; see `guides`.
    uses_noises: bool = False


def _chosen(weights: np.ndarray, counter: np.ndarray, count: int) -> np.ndarray:
    """Independent draws of a particle, by weight."""
    uniforms, cumulative = np.empty(count), weights.cumsum()
    fill_uniform(uniforms, counter)
    return cumulative.searchsorted(uniforms * cumulative[-1])


class GuidedRun:
    """A panel's groups are filtered in one run, one after another."""

    def __init__(self, problem: Problem, options: EngineOptions, size: RunSize) -> None:
        self.problem, self.size, self._guides = problem, size, Guides(problem, options)
        (self._signals,) = new_signals(1)
        check_memory(size.particles, problem.steps * (problem.trace.layout.variables + 1))
        self._work = size.particles * guided.particle_work(problem, False) + problem.steps * _STEP_WORK

    def __call__(self, values: np.ndarray, near: Evaluation | None, seed: int, paths: int) -> Run:
        laplace, count = self._guides.laplace, self.size.particles
        try:
            gaussian = laplace.approximate(values, near)
        except EngineError:
            gaussian = laplace.approximate(values)
        work = self._work + laplace.evaluation_work(gaussian, False)
        guide = self._guides.in_form(self.size.uses_noises, Guide(self.problem, values, gaussian))
        record, counter = new_record(guide.problem, count, paths > 0), np.array([seed], dtype=np.uint64)
        correction = run_filter(guided_setup(guide, count, True), counter, self._signals, record).loglik
        if math.isnan(correction):
            return Run(-math.inf, None, work)
        gaussian, drawn = guide.gaussian, None
        if paths:
            last = _chosen(record.weights[:count], counter, paths)
            deviations, places = (
                ancestral_paths(record.deviations, record.ancestors, last),
                gaussian.layout.places,
            )
            drawn = (deviations + gaussian.mode[:, : deviations.shape[1], None]).take(places, axis=1)
        return Run(gaussian.loglik + correction, drawn, work)


class BootstrapRun:
    """It takes one series."""

    def __init__(self, problem: Problem, options: EngineOptions, size: RunSize) -> None:
        self.problem, self._count = problem, size.particles
        self._filter = bootstrap.BootstrapFilter(problem, options)
        (self._signals,) = new_signals(1)
        check_memory(size.particles, problem.steps * (problem.size + 2))
        self._work = _RUN_WORK + problem.steps * (
            size.particles * bootstrap.particle_work(problem) + _STEP_WORK
        )

    def __call__(self, values: np.ndarray, near: Evaluation | None, seed: int, paths: int) -> Run:
        setup, particles = self._filter.run_with(values, near, np.random.default_rng(seed), self._count)
        history = new_history(self.problem, self._count, paths > 0)
        loglik = record_filter(setup, particles, self._signals, history).loglik
        check_faults(self.problem, setup.draws)
        if math.isnan(loglik) or not paths:
            return Run(-math.inf if math.isnan(loglik) else loglik, None, self._work)
        last = _chosen(history.weights[-1], particles.counter, paths)
        return Run(loglik, ancestral_paths(history.states, history.ancestors, last), self._work)


def _engine_run(
    name: str, problem: Problem, values: np.ndarray, near: Evaluation | None, seed: int, paths: int
) -> Run:
    """By an engine that does not sample."""
    problem, options = replace(problem, path_count=paths), EngineOptions(seed=seed, threads=1)
    if problem.trace.across:
        engine = engine_at_effect(name, problem, options, problem.rows[:, EFFECT_COLUMN])
    else:
        engine = make_engine(name, problem, options)
    try:
        found = engine.evaluate(values, states=paths > 0, near=near)
    except EngineError:
        found = engine.evaluate(values, states=paths > 0)
    draws = found.states.draws if found.states else None
    return Run(found.loglik, None if draws is None else draws[:, :, :paths], found.work)


def _joined(runs: list[Run]) -> Run:
    """Of independent parts."""
    paths = [run.paths for run in runs if run.paths is not None]
    whole = np.vstack(paths) if len(paths) == len(runs) else None
    return Run(sum(run.loglik for run in runs), whole, sum(run.work for run in runs))


def _by_groups(
    parts: list[tuple[slice, SingleRun]], values: np.ndarray, near: Evaluation | None, seed: int, paths: int
) -> Run:
    seeds = np.random.default_rng(seed).integers(2**63, size=len(parts)).tolist()
    each = zip(parts, seeds, strict=True)
    return _joined([run(values, near_part(near, rows), own, paths) for (rows, run), own in each])


def _by_sub_steps(
    run: SingleRun, problem: Problem, values: np.ndarray, near: Evaluation | None, seed: int, paths: int
) -> Run:
    found, rows = run(values, near, seed, paths), problem.sub_step_counts.cumsum() - 1
    return found if found.paths is None else found._replace(paths=found.paths[rows, : problem.size])


def _by_populations(
    make: Callable[[Problem], SingleRun],
    problem: Problem,
    values: np.ndarray,
    near: Evaluation | None,
    seed: int,
    paths: int,
) -> Run:
    """Each effect is integrated out by stratified importance sampling, and is the paths' last element."""
    rng, runs = np.random.default_rng(seed), []
    nodes = near.nodes if near else None
    count, df = _BLIND_EFFECT_DRAWS if nodes is None else _EFFECT_DRAWS, _EFFECT_DF
    count += len(problem.populations) // _POPULATIONS_PER_DRAW
    constant = math.lgamma(df / 2) - math.lgamma((df + 1) / 2) + 0.5 * math.log(df / 2) - math.log(count)
    modes = (continuous_problem(problem) if near and near.mode is not None else problem).populations
    for k, rows in enumerate(problem.populations):
        centre, scale = (0.0, 1.0) if nodes is None else nodes[k]
        standard = special.stdtrit(df, (np.arange(count) + rng.random()) / count)
        effects, part, each = centre + scale * standard, problem.part(rows), []
        for effect in effects:
            part = replace(part, rows=part.rows.copy())
            part.rows[:, EFFECT_COLUMN] = effect
            each.append(make(part)(values, near_part(near, modes[k]), int(rng.integers(2**63)), paths))
        terms = constant + math.log(scale) - 0.5 * effects**2 + (df + 1) / 2 * np.log1p(standard**2 / df)
        terms += [run.loglik for run in each]
        loglik, uniform, drawn = float(special.logsumexp(terms)), rng.random(), None
        if math.isfinite(loglik):
            chosen = min(int(np.exp(terms - loglik).cumsum().searchsorted(uniform)), count - 1)
            if (own := each[chosen].paths) is not None:
                drawn = np.pad(own, [(0, 0), (0, 1), (0, 0)], constant_values=effects[chosen])
        runs.append(Run(loglik, drawn, sum(run.work for run in each)))
    return _joined(runs)


def _at_known_effects(name: str, options: EngineOptions, size: RunSize, problem: Problem) -> SingleRun:
    entry = engine_entry(name).for_model(problem.trace)
    if entry.single_run is None:
        return partial(_engine_run, name, problem)
    kind = pkgutil.resolve_name(entry.single_run)
    if needs_continuous_form(entry, problem.trace):
        return partial(_by_sub_steps, kind(continuous_problem(problem), options, size), problem)
    if problem.group_count == 1 or entry.guide:
        return kind(problem, options, size)
    return partial(_by_groups, [(rows, kind(problem.part(rows), options, size)) for rows in problem.groups])


def single_run(name: str, problem: Problem, options: EngineOptions, size: RunSize) -> SingleRun:
    """For a whole problem. Raises `EngineError` if the engine cannot take the model."""
    entry = engine_entry(name)
    if entry.samples and entry.single_run is None:
        raise EngineError(
            f"{entry.title} runs Markov chains of its own, which is too slow to do for each draw of a "
            "posterior. Name no engine, or guided or particle."
        )
    make = partial(_at_known_effects, name, options, size)
    whole = make(problem)
    return partial(_by_populations, make, problem) if problem.trace.across else whole
