"""Pooling a sampler's independent replicates: their estimate, its standard error, and reasons to doubt it."""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssfilter.engines.problem import LocatedError, Problem
from ssfilter.engines.protocol import Evaluation, MonteCarloError, States
from ssfilter.errors import EngineError
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.tolerances import COLLAPSED_ESS, LARGEST_PARETO_SHAPE, LARGEST_REPLICATE_SD, LARGEST_SE

#: How many values of the last state are kept, for forecasts.
LAST_DRAWS = 2000


class AllParticlesLost(EngineError):
    """In every replicate, every particle's weight became zero."""


class _AllLostAtStep(AllParticlesLost, LocatedError):
    pass


class FilterOutcome(NamedTuple):
    """What a compiled particle filter returns."""

    #: NaN if every particle's weight became zero, or if the run was told to stop.
    loglik: float
    #: The smallest effective sample size, and its step.
    min_ess: float
    min_ess_at: int
    #: The largest number of particles for which a step's density was NaN.
    most_undefined: int


@dataclass(frozen=True)
class Replicate:
    """One independent run of a sampler."""

    #: The log of an unbiased estimate of the likelihood. NaN if every particle's weight became zero.
    loglik: float
    #: The smallest effective sample size, and its step. That is -1 for a sampler of whole paths.
    min_ess: float
    min_ess_at: int
    #: The largest share of particles for which a step's density was NaN.
    undefined: float
    #: For each step, the Pareto shape of the weights that it contributed to.
    pareto_shapes: np.ndarray | None = None
    #: The effective sample size at each step, as a share of the particles.
    effective: np.ndarray | None = None
    #: The estimated gradient of the log-likelihood.
    score: np.ndarray | None = None
    states: States | None = None

    @classmethod
    def of(cls, outcome: FilterOutcome, particles: int) -> "Replicate":
        return cls(outcome.loglik, outcome.min_ess, outcome.min_ess_at, outcome.most_undefined / particles)


def _interquartile_mean(values: list[np.ndarray]) -> np.ndarray:
    quarter = len(values) // 4
    return np.sort(values, axis=0)[quarter : len(values) - quarter].mean(axis=0)


def _at_min_ess(problem: Problem, run: Replicate) -> str:
    """Words such as " at year 1984", if the run has such a step."""
    return f" at {problem.place(run.min_ess_at)}" if run.min_ess_at >= 0 else ""


def _precision_doubt(se: float | None, sd: float | None) -> CodedWarning | None:
    if sd is None or se is None:
        text = "one replicate cannot measure its own error"
    elif sd >= LARGEST_REPLICATE_SD:
        text = f"its replicates' log-likelihoods have a standard deviation of {sd:.3g}"
    elif se >= LARGEST_SE:
        text = f"its standard error is {se:.2f}"
    else:
        return None
    return CodedWarning(Code.MONTE_CARLO_ERROR, text)


def _collapse_doubt(problem: Problem, runs: list[Replicate], particles: int) -> CodedWarning | None:
    median = sorted(runs, key=lambda run: run.min_ess)[len(runs) // 2]
    if median.min_ess < min(COLLAPSED_ESS, particles / 2):
        text = f"its {particles:,} particles collapsed to {median.min_ess:.1f}{_at_min_ess(problem, median)}"
        return CodedWarning(Code.PARTICLES_COLLAPSED, text)
    return None


def _tail_doubt(problem: Problem, runs: list[Replicate]) -> CodedWarning | None:
    each = [run.pareto_shapes for run in runs if run.pareto_shapes is not None]
    if not each:
        return None
    shapes = _interquartile_mean(each)  # one run's estimate can be wild
    step = int(shapes.argmax())
    if math.isinf(shapes[step]):
        return CodedWarning(
            Code.SAMPLER_UNRELIABLE, "too few of its particles carry weight to check their tail"
        )
    if shapes[step] >= LARGEST_PARETO_SHAPE:
        text = f"its weights are heavy-tailed near {problem.place(step)} (Pareto shape {shapes[step]:.2f})"
        return CodedWarning(Code.HEAVY_TAILED_WEIGHTS, text)
    return None


def _mix_tables(each: list[dict[int, pd.DataFrame]], element: int, shares: np.ndarray) -> pd.DataFrame:
    weighted = (share * tables[element] for share, tables in zip(shares, each, strict=True))
    return reduce(lambda total, table: total.add(table, fill_value=0.0), weighted)


def mix_states(each: list[States], shares: np.ndarray, draw_count: int) -> States:
    """The distribution of a mixture with these components and probabilities."""
    mean = np.tensordot(shares, [one.mean for one in each], 1)
    offsets = [one.mean - mean for one in each]
    covs = (one.cov + d[:, :, None] * d[:, None, :] for one, d in zip(each, offsets, strict=True))
    cov = np.asarray(sum(share * cov for share, cov in zip(shares, covs, strict=True)))
    mixed = States(mean, cov, is_partial=each[0].is_partial)
    if tables := [one.probabilities for one in each if one.probabilities]:
        mixed = replace(
            mixed, probabilities={element: _mix_tables(tables, element, shares) for element in tables[0]}
        )
    draws = [one.draws for one in each if one.draws is not None]
    if len(draws) < len(each):
        return mixed
    counts = np.array([one.shape[2] for one in draws])
    chosen = systematic_sample(np.repeat(shares / counts, counts), min(counts.sum(), draw_count))
    return replace(mixed, draws=np.dstack(draws)[:, :, chosen])


def systematic_sample(weights: np.ndarray, count: int) -> np.ndarray:
    """The positions of an equally weighted sample, by systematic resampling with the offset 1/2."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])


def _pooled_states(runs: list[Replicate], shares: np.ndarray, draw_count: int) -> States | None:
    each = [run.states for run in runs if run.states is not None]
    if not each:
        return None
    lasts = [one.last[0] for one in each if one.last]
    weights = np.repeat(shares, [len(last) for last in lasts])
    return replace(
        mix_states(each, shares, draw_count), last=[np.vstack(lasts)[systematic_sample(weights, LAST_DRAWS)]]
    )


def pool(title: str, problem: Problem, runs: list[Replicate], particles: int) -> Evaluation:
    """The log of the replicates' mean likelihood, with its standard error by the delta method.

    Scores and states are averaged by each replicate's share of that mean. `title` begins an error's message.
    """
    logliks = np.array([run.loglik for run in runs])
    is_finite = np.isfinite(logliks)
    finished = [run for run in runs if math.isfinite(run.loglik)]
    if not finished:
        place = _at_min_ess(problem, runs[0])
        kind = _AllLostAtStep if place else AllParticlesLost
        raise kind(f"{title} lost every particle{place}: none could explain the data.")
    largest = logliks[is_finite].max()
    ratios = np.exp(np.where(is_finite, logliks - largest, -np.inf))
    shares = ratios / ratios.sum()

    bessel = math.sqrt(len(runs) / max(len(runs) - 1, 1))
    errors = (shares - 1 / len(runs)) * bessel
    se = sd = None
    if len(runs) > 1:
        se = float(np.linalg.norm(errors))
        with np.errstate(over="ignore"):  # an infinite spread is as much a doubt as a vast one
            sd = float(logliks[is_finite].std(ddof=1)) if len(finished) > 1 else 0.0
    gradient = gradient_errors = None
    if scores := [run.score for run in finished if run.score is not None]:
        gradient = shares[is_finite] @ np.array(scores)
        gradient_errors = bessel * shares[is_finite, None] * (np.array(scores) - gradient)

    loss = None
    if lost := len(runs) - len(finished):
        loss = CodedWarning(
            Code.PARTICLES_COLLAPSED, f"{lost} of its {len(runs)} replicates lost every particle"
        )
    collapse = _collapse_doubt(problem, finished, particles)
    doubts = loss, _precision_doubt(se, sd), collapse or _tail_doubt(problem, finished)
    effective = [run.effective for run in finished if run.effective is not None]
    error = MonteCarloError(
        particles=particles,
        replicates=len(runs),
        se=se,
        sd=sd,
        doubts=tuple(doubt for doubt in doubts if doubt),
        collapsed=bool(collapse or loss) or (sd or 0.0) > 2 * LARGEST_REPLICATE_SD,
        errors=errors,
        gradient_errors=gradient_errors,
        undefined=max(run.undefined for run in finished),
        effective=np.mean(effective, axis=0) if effective else None,
    )
    loglik = float(largest + math.log(ratios.mean()))
    states = _pooled_states(finished, shares[is_finite], problem.draw_count)
    return Evaluation(loglik, gradient, states=states, monte_carlo=error)
