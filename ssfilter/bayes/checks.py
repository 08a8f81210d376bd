"""Checks for what even weights cannot show: states or parameters that the approximation never reaches."""

import contextlib
import math
from collections import Counter

import numpy as np

from ssfilter import progress, tolerances
from ssfilter.bayes.estimates import estimates
from ssfilter.bayes.sampler import Sample, Sampler, WarmChains
from ssfilter.engines.factory import make_engine
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.registry import DEFAULT_ENGINE, DEFAULT_FILTER, engine_entry
from ssfilter.engines.sampling.bootstrap import particle_work
from ssfilter.engines.sampling.single_runs import RunSize
from ssfilter.errors import EngineError
from ssfilter.results.coded_warnings import Code, CodedWarning

_REPLICATES, _PARTICLES, _FEWEST_PARTICLES = 8, 1000, 100
# The most work for one run of the bootstrap filter, as a check.
_CHECKING_WORK = 3e7
# A weight below this is low. So many such draws are run again, this often; and this sd shows a collapse.
_LOW_WEIGHT, _MOST_TRIED, _REPEATS, _COLLAPSED_SD = 0.25, 40, 4, 0.7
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
    """The mode, and a draw well out to each side of it along the posterior's longest axis."""
    points = warm.recent.pooled
    standard = (points - points.mean(axis=0)) / np.where(sampler.setup.parameters.bounded, 1.0, np.inf)
    standard = standard if standard.any() else points - points.mean(axis=0)
    order = np.argsort(standard @ np.linalg.svd(standard, full_matrices=False)[2][0])
    ends = order[[len(order) // 10, -1 - len(order) // 10]]
    return np.vstack([sampler.modes(DEFAULT_ENGINE).highest.point, points[ends]])


def guide_doubts(sampler: Sampler, warm: WarmChains) -> list[CodedWarning]:
    """Clauses on states that a guided filter misses. A doubt counts if it arises at the mode, or twice."""
    points, near = _checked_points(sampler, warm), sampler.near(DEFAULT_ENGINE)
    options = EngineOptions(
        particles=_PARTICLES,
        replicates=_REPLICATES,
        seed=sampler.options.seed,
        threads=sampler.options.threads,
    )
    engine = make_engine(warm.engine, sampler.problem, options)
    blind = _by_bootstrap(sampler, points.repeat(_REPLICATES, axis=0))
    doubts: dict[Code, CodedWarning] = {}
    counts: Counter[Code] = Counter()
    with progress.task(f"Checking {warm.engine}"):
        for k, point in enumerate(points):
            values, log_prior = sampler.prior(point)
            try:
                found = engine.evaluate(values, near=near(point))
            except EngineError:
                continue
            own = [
                x
                for x in (found.monte_carlo.doubts if found.monte_carlo else ())
                if x.code in _OF_MISSED_STATES
            ]
            if blind is not None and np.isfinite(runs := blind.reshape(-1, _REPLICATES)[k]).all():
                gap = np.logaddexp.reduce(runs) - math.log(_REPLICATES) - log_prior - found.loglik
                se = math.hypot(runs.std(ddof=1) / math.sqrt(_REPLICATES), found.se or 0.0)
                if gap > tolerances.LARGEST_CORRECTION_ERROR + 3 * min(se, 1.0):
                    text = f"the bootstrap filter finds {gap:.1f} more log-likelihood than {warm.engine}"
                    own.append(CodedWarning(Code.SAMPLER_UNRELIABLE, text))
                elif abs(gap) + 2 * se < tolerances.LARGEST_CORRECTION_ERROR:
                    own = [x for x in own if x.code is not Code.HEAVY_TAILED_WEIGHTS]  # they cost nothing
            doubts = {x.code: x for x in own} | doubts
            counts.update({x.code: 2 if k == 0 else 1 for x in own})
    return [doubt for code, doubt in doubts.items() if counts[code] >= 2]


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
