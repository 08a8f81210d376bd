"""Checks for what even weights cannot show: states or parameters that the approximation never reaches."""

import contextlib
import math
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ssfilter import progress, tolerances
from ssfilter.bayes.likelihood_estimates import estimates
from ssfilter.bayes.sampler import Sample, Sampler, WarmChains
from ssfilter.bayes.weights import Weights
from ssfilter.engines.factory import make_engine
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.protocol import Evaluation
from ssfilter.engines.registry import CORRECTING_ENGINE, DEFAULT_ENGINE, DEFAULT_FILTER, engine_entry
from ssfilter.engines.sampling.bootstrap import particle_work
from ssfilter.engines.sampling.single_runs import RunSize
from ssfilter.errors import EngineError
from ssfilter.inference.engine_warnings import engine_warnings
from ssfilter.results.coded_warnings import Code, CodedWarning

_REPLICATES, _PARTICLES, _FEWEST_PARTICLES = 8, 1000, 100
# The most work for one run of the bootstrap filter, as a check.
_CHECKING_WORK = 3e7
# A weight below this is low. So many such draws are run again, this often; and this sd shows a collapse.
_LOW_WEIGHT, _MOST_TRIED, _REPEATS, _COLLAPSED_SD = 0.25, 40, 4, 0.7
# So many of the largest weights are made again, to see whether they were only lucky.
_LARGEST_TRIED = 20
# Doubts of these kinds are about what a filter misses, and not about its noise.
_OF_MISSED_STATES = (Code.SEVERAL_MODES, Code.CURVED_RIDGE, Code.HEAVY_TAILED_WEIGHTS)


def _by_bootstrap(sampler: Sampler, points: np.ndarray) -> np.ndarray | None:
    """The log posterior density at each point, by a filter that owes nothing to a guide. None if none can."""
    problem = sampler.problem
    if not engine_entry(DEFAULT_FILTER).suits(problem.size):
        return None
    with contextlib.suppress(EngineError):
        particles = min(_PARTICLES, int(_CHECKING_WORK / (problem.steps * particle_work(problem))))
        if particles >= _FEWEST_PARTICLES:
            targets = sampler.estimated_targets(DEFAULT_FILTER, DEFAULT_ENGINE, RunSize(particles))
            return estimates("Checking", targets, points, sampler.rng, sampler.options).log_densities
    return None


def _checked_points(sampler: Sampler, warm: WarmChains) -> np.ndarray:
    """The modes, with the highest first; and a draw far out to each side along the longest axis."""
    points, modes = warm.recent.pooled, sampler.modes(DEFAULT_ENGINE)
    standard = (points - points.mean(axis=0)) / np.where(sampler.setup.parameters.bounded, 1.0, np.inf)
    standard = standard if standard.any() else points - points.mean(axis=0)
    order = np.argsort(standard @ np.linalg.svd(standard, full_matrices=False)[2][0])
    ends = order[[len(order) // 30, -1 - len(order) // 30]]
    others = [centre for centre in modes.mixture.centres if (centre != modes.highest.point).any()]
    return np.vstack([modes.highest.point, *others, points[ends]])


class _Value(NamedTuple):
    """An estimate of the log posterior density at one point."""

    log_density: float
    se: float

    @classmethod
    def of(cls, runs: np.ndarray) -> "_Value":
        spread = runs.std(ddof=1) if np.isfinite(runs).all() else math.inf
        return cls(
            float(np.logaddexp.reduce(runs) - math.log(runs.size)), float(spread / math.sqrt(runs.size))
        )

    def excess_over(self, other: "_Value") -> float:
        """Beyond their errors. An unbiased estimate is seldom far too high, however noisy it is."""
        return self.log_density - other.log_density - 3 * min(math.hypot(self.se, other.se), 1.0)


class _Searched(NamedTuple):
    """What the guided filter finds when it first searches for the states' modes."""

    value: _Value
    doubts: list[CodedWarning]


def _searched(sampler: Sampler, point: np.ndarray) -> _Searched | None:
    options = replace(sampler.searching, particles=_PARTICLES, replicates=_REPLICATES)
    values, log_prior = sampler.prior(point)
    try:
        engine = make_engine(CORRECTING_ENGINE, sampler.problem, options)
        found = engine.evaluate(values, near=sampler.near(DEFAULT_ENGINE)(point))
    except EngineError:
        return None
    doubts = found.monte_carlo.doubts if found.monte_carlo else ()
    return _Searched(
        _Value(found.loglik + log_prior, found.se or 0.0), [x for x in doubts if x.code in _OF_MISSED_STATES]
    )


def _doubts_at(own: _Value, searched: _Searched | None, blind: _Value | None) -> list[CodedWarning]:
    """`own` is by the runs that make the correction."""
    doubts, limit = searched.doubts if searched else [], tolerances.LARGEST_CORRECTION_ERROR
    if searched and searched.value.excess_over(own) > limit:
        gap = searched.value.log_density - own.log_density
        text = f"another mode of the states has {gap:.1f} more log-likelihood than the one that is sampled"
        doubts = [CodedWarning(Code.SEVERAL_MODES, text), *doubts]
    if blind and blind.excess_over(own) > limit:
        text = f"the bootstrap filter finds {blind.log_density - own.log_density:.1f} more log-likelihood"
        return [*doubts, CodedWarning(Code.SAMPLER_UNRELIABLE, text)]
    is_confirmed = blind and abs(blind.log_density - own.log_density) + 2 * blind.se < limit
    return [x for x in doubts if not (is_confirmed and x.code is Code.HEAVY_TAILED_WEIGHTS)]


class GuideDoubts(NamedTuple):
    """Clauses on states that a guided filter misses."""

    #: Those that arose at the highest mode, or at two other points; and those that arose only once elsewhere.
    grave: list[CodedWarning]
    slight: list[CodedWarning]


def guide_doubts(sampler: Sampler, warm: WarmChains) -> GuideDoubts:
    points = _checked_points(sampler, warm)
    repeated = points.repeat(_REPLICATES, axis=0)
    size = warm.tuning.size._replace(particles=4 * warm.tuning.size.particles)
    targets = sampler.estimated_targets(warm.engine, DEFAULT_ENGINE, size)
    own = estimates("Checking", targets, repeated, sampler.rng, sampler.options).log_densities
    blind = _by_bootstrap(sampler, repeated)
    doubts: dict[Code, CodedWarning] = {}
    counts: Counter[Code] = Counter()
    with progress.task(f"Checking {warm.engine}"):
        for k, point in enumerate(points):
            runs = slice(k * _REPLICATES, (k + 1) * _REPLICATES)
            by_blind = None if blind is None else _Value.of(blind[runs])
            found = _doubts_at(_Value.of(own[runs]), _searched(sampler, point), by_blind)
            doubts = {x.code: x for x in found[::-1]} | doubts
            counts.update({x.code: 2 if k == 0 else 1 for x in found})
    return GuideDoubts(
        *([x for x in doubts.values() if (counts[x.code] > 1) == is_grave] for is_grave in (True, False))
    )


def missed_states_doubt(sampler: Sampler, sample: Sample) -> CodedWarning | None:
    """A clause, if the guided filter finds far more than a blind one does, at parameters that matter."""
    modes = sampler.approximate_modes
    if (
        modes is None
        or engine_entry(sample.engine).guide
        or not (searched := _searched(sampler, modes.highest.point))
    ):
        return None
    assert sample.tuning is not None
    targets = sampler.estimated_targets(sample.engine, DEFAULT_ENGINE, sample.tuning.size)
    points = modes.highest.point[None].repeat(4 * _REPLICATES, axis=0)
    blind = _Value.of(estimates("Checking", targets, points, sampler.rng, sampler.options).log_densities)
    matters = searched.value.log_density > np.quantile(sample.drawn.log_densities, 0.1)
    if not (matters and searched.value.excess_over(blind) > tolerances.LARGEST_CORRECTION_ERROR):
        return None
    gap = searched.value.log_density - blind.log_density
    text = (
        f"{CORRECTING_ENGINE} finds {gap:.1f} more log-likelihood, in states that the particles do not reach"
    )
    return CodedWarning(Code.SEVERAL_MODES, text)


def lost_parameters_doubt(sampler: Sampler, sample: Sample) -> CodedWarning | None:
    """A clause, if the chains' engine fails at parameters that may have a notable share of the posterior."""
    integral, weights = sample.integral, sample.weights
    if not len(integral.failed):
        return None
    share, log_densities = len(integral.failed) / integral.proposals, _by_bootstrap(sampler, integral.failed)
    if log_densities is not None and sample.chains_engine != DEFAULT_FILTER:
        log_kept = integral.log_value + (weights.log_mean if weights else 0.0)
        log_lost = np.logaddexp.reduce(log_densities + integral.failed_log_volumes)
        share = math.exp(log_lost - np.logaddexp(log_lost, log_kept))
    if share < tolerances.NOTABLE_LOST_SHARE:
        return None
    cause = next(str(chain.target.failure) for chain in sample.chains.chains if chain.target.failure)
    text = (
        f"{sample.chains_engine} fails at parameters that may hold {share:.0%} of the posterior "
        f"({cause.rstrip('.')})"
    )
    return CodedWarning(Code.INCOMPLETE, text)


def is_only_luck(sampler: Sampler, sample: Sample) -> bool:
    """Whether the weights' heavy tail comes from a few runs of the filter, and not from the parameters there.

    A chain on that filter would then do no better.
    """
    weights, tuning, drawn = sample.weights, sample.tuning, sample.drawn
    assert weights is not None and tuning is not None
    if not tuning.sd or weights.effective_share < tolerances.LEAST_EFFECTIVE_SHARE:
        return False
    largest = np.argsort(weights.relative, axis=None)[-_LARGEST_TRIED:]
    targets = sampler.estimated_targets(sample.engine, sample.chains_engine, tuning.size)
    runs = estimates("Checking", targets, drawn.pooled[largest], sampler.rng, sampler.options)
    with np.errstate(divide="ignore"):
        log_weights = np.log(weights.relative) + weights.log_mean
    log_weights.flat[largest] = runs.log_densities - drawn.log_densities.flat[largest]
    return Weights.of(log_weights).doubt is None


def collapse_warnings(sampler: Sampler, sample: Sample) -> list[CodedWarning]:
    """One if some weights are small only because the filter collapses there.

    Its estimate is then nearly always far too low, which the other weights do not show. A second run does.
    """
    if sample.weights is None or sample.tuning is None or not sample.tuning.sd:
        return []
    relative, drawn = sample.weights.relative.ravel(), sample.drawn
    low = np.flatnonzero(relative < _LOW_WEIGHT)
    if low.size < tolerances.NOTABLE_LOST_SHARE * relative.size:
        return []
    tried = low[:: math.ceil(low.size / _MOST_TRIED)]
    targets = sampler.estimated_targets(sample.engine, sample.chains_engine, sample.tuning.size)
    points = drawn.pooled[tried].repeat(_REPEATS, axis=0)
    runs = estimates("Checking", targets, points, sampler.rng, sampler.options).log_densities.reshape(
        -1, _REPEATS
    )
    with np.errstate(invalid="ignore"):
        has_collapsed = ~(runs.std(axis=1, ddof=1) < max(_COLLAPSED_SD, 3 * sample.tuning.sd))
    has_collapsed &= np.isfinite(runs).any(axis=1)
    share = has_collapsed.mean() * low.size / relative.size
    if share < tolerances.NOTABLE_LOST_SHARE:
        return []
    shifts = (drawn.pooled[tried[has_collapsed]].mean(axis=0) - drawn.pooled.mean(axis=0)) / drawn.pooled.std(
        axis=0
    )
    k = int(abs(shifts).argmax())
    text = (
        f"{engine_entry(sample.engine).title} collapses at {share:.0%} of the draws, mostly where "
        f"{sampler.setup.parameters.free_names[k]} is {'high' if shifts[k] > 0 else 'low'}. That tail may "
        "have too little weight. Give more particles, or a prior that rules it out."
    )
    return [CodedWarning(Code.PARTICLES_COLLAPSED, text)]


def engine_warnings_at_mode(sampler: Sampler, sample: Sample) -> list[CodedWarning]:
    """The chains' engine skips its own checks to save time, so this makes them once, at the highest mode.

    After a correction they are needed only for a parameter that varies between populations.
    """
    problem, name = sampler.problem, sample.chains_engine
    if not sample.chains.has_gradient or (sample.weights and not problem.trace.across):
        return []
    highest = sampler.modes(name).highest
    values, own = sampler.prior(highest.point)[0], highest.evaluation
    engine, warnings = make_engine(name, problem, EngineOptions()), []
    with contextlib.suppress(EngineError):
        fresh = engine.evaluate(values, near=own if own.nodes is not None else None)
        warnings += engine_warnings(name, problem, fresh, EngineOptions())
        if own.nodes is None:
            return warnings + [x for x in highest.warnings if x.code is Code.SEVERAL_MODES]
        # From the other side of 0, the nodes come back to an effect that has only one mode.
        other = engine.evaluate(values, gradient=True, near=Evaluation(math.nan, nodes=own.nodes * [-1, 1]))
        assert other.nodes is not None
        moved = int((abs(other.nodes - own.nodes)[:, 0] > 3 * (other.nodes + own.nodes)[:, 1]).sum())
        if moved and other.loglik > fresh.loglik - tolerances.LISTED_MAXIMUM * moved:
            text = f"The effects of {moved} population(s) have more than one mode, and only one is sampled."
            warnings.append(CodedWarning(Code.SAMPLER_UNRELIABLE, text))
    return warnings
