"""Choosing how to sample a posterior, and falling back when the checks of one way fail."""

import contextlib
from dataclasses import replace

from ssfilter import progress
from ssfilter.bayes.checks import (
    GuideDoubts,
    collapse_warnings,
    engine_warnings_at_mode,
    guide_doubts,
    is_only_luck,
    lost_parameters_doubt,
    missed_states_doubt,
)
from ssfilter.bayes.sampler import Sample, Sampler
from ssfilter.compiler.linearity import is_linear_gaussian
from ssfilter.engines.choice import can_take
from ssfilter.engines.registry import CORRECTING_ENGINE, DEFAULT_FILTER, engine_entry
from ssfilter.errors import EngineError, InfiniteLikelihood, ModelFault
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.tolerances import HOPELESS_CHAIN_NOISE, LARGEST_CHAIN_NOISE

# An exact sum with more work than this is compared with a particle filter, whose chains need about this
# many times the evaluations.
_QUICK_SUM, _PARTICLE_CHAIN_FACTOR = 3e6, 3
_TRIED_SUMS = 32


def _with(sample: Sample, code: Code, text: str) -> Sample:
    return replace(sample, warnings=[*sample.warnings, CodedWarning(code, text)])


def _checked_for_losses(sampler: Sampler, sample: Sample) -> Sample:
    if doubt := lost_parameters_doubt(sampler, sample):
        return _with(sample, Code.SAMPLER_UNRELIABLE, f"The posterior is cut short: {doubt}.")
    return sample


def _direct(sampler: Sampler, engine: str) -> Sample:
    sample, entry = _checked_for_losses(sampler, sampler.directly(engine)), engine_entry(engine)
    if entry.is_exact or is_linear_gaussian(sampler.problem.trace):
        return sample
    text = f"This is the posterior by {engine}, uncorrected. It is exact only for a linear Gaussian model."
    if can_take(CORRECTING_ENGINE, sampler.problem) or can_take(DEFAULT_FILTER, sampler.problem):
        text += " Name no engine for the exact one."
    return _with(sample, Code.APPROXIMATION, text)


def _particle_marginal(sampler: Sampler, engine: str, most_noise: float = HOPELESS_CHAIN_NOISE) -> Sample:
    start, tuning = sampler.particle_start(engine)
    if tuning.sd > most_noise and not sampler.options.particles:
        raise EngineError(
            f"{engine_entry(engine).title} is too noisy for a chain: with {tuning.size.particles:,} "
            f"particles its log-likelihood has a standard deviation of {tuning.sd:.3g}, and about 1 is "
            "needed. Try another engine or other starts, or give more particles."
        )
    sample = _checked_for_losses(sampler, sampler.particle_marginal(engine, start, tuning))
    if doubt := missed_states_doubt(sampler, sample):
        sample = _with(sample, Code.SAMPLER_UNRELIABLE, f"The chains cannot be trusted: {doubt}.")
    assert sample.tuning is not None
    if sample.tuning.sd <= LARGEST_CHAIN_NOISE:
        return sample
    text = (
        f"With {sample.tuning.size.particles:,} particles the log-likelihood has a standard deviation of "
        f"{sample.tuning.sd:.2g}, so the chains stick at lucky estimates. Give more particles."
    )
    return _with(sample, Code.MONTE_CARLO_ERROR, text)


def _fallback(sampler: Sampler, engines: list[str], cause: str) -> Sample | None:
    """By the first of these engines that can run a chain, with a warning that says why."""
    for engine in engines:
        with contextlib.suppress(EngineError):
            samples = engine_entry(engine).samples
            if samples and not sampler.can_run_chain(engine):
                continue
            progress.note(f"The correction is in doubt: {cause}. Trying chains with {engine}.")
            sample = (
                _particle_marginal(sampler, engine, LARGEST_CHAIN_NOISE)
                if samples
                else _direct(sampler, engine)
            )
            if any(warning.code is Code.SAMPLER_UNRELIABLE for warning in sample.warnings):
                continue
            text = f"The correction was in doubt: {cause}. So the chains ran with {engine} itself."
            return _with(sample, Code.FELL_BACK, text)
    return None


def _corrected(sampler: Sampler, engine: str, is_named: bool) -> Sample:
    """An engine that the user has named never gives way to another."""
    entry, blind = engine_entry(engine), [] if is_named else [DEFAULT_FILTER]
    # What a guide misses, a chain on the guided filter misses too.
    unguided = blind if entry.guide else [engine]
    try:
        warm = sampler.warm_chains(engine)
    except (InfiniteLikelihood, ModelFault):
        raise
    except EngineError as error:
        if sample := _fallback(sampler, unguided, str(error).rstrip(".")):
            return sample
        raise
    doubts, slight = guide_doubts(sampler, warm) if entry.guide else GuideDoubts([], [])
    if (doubts or slight) and (sample := _fallback(sampler, unguided, "; ".join(doubts or slight))):
        return sample
    sample = sampler.corrected(warm)
    assert sample.weights is not None
    lost, uneven = lost_parameters_doubt(sampler, sample), sample.weights.doubt
    if uneven and is_only_luck(sampler, sample):
        text = f"A few lucky runs of {engine} have large weights, so the states' tails are rough."
        sample, uneven = _with(sample, Code.MONTE_CARLO_ERROR, f"{text} Give more particles."), None
    later = [doubt for doubt in (lost, uneven) if doubt]
    if later and not doubts:
        other = _fallback(sampler, unguided if lost else [engine, *blind], "; ".join(later))
        if other:
            return other
    if not (doubts or later):
        sample = replace(sample, warnings=sample.warnings + collapse_warnings(sampler, sample))
        text = f"In one tail of the posterior the correction is in doubt: {'; '.join(slight)}."
        return _with(sample, slight[0].code, text) if slight else sample
    text = f"The correction by {engine} cannot be trusted, and no other engine could take over: "
    if is_named and entry.guide:
        text = f"The correction by {engine} cannot be trusted: "
    return _with(sample, Code.SAMPLER_UNRELIABLE, f"{text}{'; '.join([*doubts, *later])}.")


def _work_of_sum(sampler: Sampler, engine: str) -> float:
    """Its mean around the posterior's modes, where there may be far more states to list than at the start."""
    exact, parameters = sampler.density(engine).engine, sampler.setup.parameters
    works = [exact.evaluate(parameters.values, gradient=True).work]
    if works[0] <= _QUICK_SUM:
        for point in sampler.modes(engine).mixture.draw(sampler.rng, _TRIED_SUMS):
            with contextlib.suppress(EngineError):
                works.append(exact.evaluate(parameters.natural(point)[0], gradient=True).work)
    return sum(works) / len(works)


def _by_sum_or_particles(sampler: Sampler, engine: str) -> Sample:
    """For discrete states that an exact engine can list."""
    work = _work_of_sum(sampler, engine)
    if work > _QUICK_SUM:
        with contextlib.suppress(EngineError):
            start, tuning = sampler.particle_start(DEFAULT_FILTER)
            if tuning.sd <= LARGEST_CHAIN_NOISE and _PARTICLE_CHAIN_FACTOR * tuning.work < work:
                return _checked_for_losses(sampler, sampler.particle_marginal(DEFAULT_FILTER, start, tuning))
    return _direct(sampler, engine)


def _by_route(sampler: Sampler, named: str | None) -> Sample:
    problem, engine = sampler.problem, named or sampler.setup.default_engine
    if not sampler.is_smooth:
        if named and not (engine_entry(named).samples and not engine_entry(named).guide):
            raise EngineError(
                f"A parameter enters only through comparisons or rounding, so {named} has no gradient to "
                f"follow. Use the engine {DEFAULT_FILTER}."
            )
        engine = named or DEFAULT_FILTER
    entry = engine_entry(engine).for_model(problem.trace)
    if entry.samples and not entry.guide:
        return _particle_marginal(sampler, engine)
    if entry.is_exact and entry.pilots:
        return _corrected(sampler, engine, is_named=True)
    if named is None and entry.is_exact:
        with contextlib.suppress(EngineError):
            return _by_sum_or_particles(sampler, engine)
    if (
        named
        or entry.is_exact
        or is_linear_gaussian(problem.trace)
        or not can_take(CORRECTING_ENGINE, problem)
    ):
        return _direct(sampler, engine)
    return _corrected(sampler, CORRECTING_ENGINE, is_named=False)


def sample_posterior(sampler: Sampler, named: str | None) -> Sample:
    """By the engine that the user has named, or else in the quickest way that is exact."""
    sample = _by_route(sampler, named)
    return replace(sample, warnings=sample.warnings + engine_warnings_at_mode(sampler, sample))
