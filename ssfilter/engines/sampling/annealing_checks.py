"""Checks on annealed sampling. One run has too few chains to judge, so those of all runs are pooled."""

import math
from dataclasses import replace

import numpy as np

from ssfilter.engines.protocol import MonteCarloError
from ssfilter.engines.sampling.pareto_tail import pareto_shape, tail_length
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.tolerances import (
    ANNEALING_COLLAPSED_SHARE,
    ANNEALING_EVEN_SHARE,
    ANNEALING_MISSED_SHARE,
    COLLAPSED_ESS,
    LARGEST_PARETO_SHAPE,
)


def _missed_share(forward: np.ndarray, shares: np.ndarray, backward: np.ndarray) -> float:
    """The share of the likelihood that lies in weights too large for the forward chains to have drawn.

    The log weights of backward chains have the weighted distribution of forward ones (Crooks 2000). So the
    share of them that reach the forward chains' top 1% should be that 1%'s share of the weight. The result
    is what they exceed it by, less 1.5 standard errors.
    """
    top = max(forward.size // 100, 1)
    expected = shares[-top:].sum()
    observed = (backward >= forward[-top]).mean()
    return max(float(observed - expected - 1.5 * math.sqrt(max(expected, 0.01) / backward.size)), 0.0)


def _doubt(weights: np.ndarray, ess: float, missed: float) -> CodedWarning | None:
    if ess < ANNEALING_COLLAPSED_SHARE * weights.size:
        return CodedWarning(Code.PARTICLES_COLLAPSED, f"its {weights.size:,} chains collapsed to {ess:.1f}")
    if missed > ANNEALING_MISSED_SHARE:
        text = f"chains run backwards show that it misses at least {100 * missed:.0f}% of the likelihood"
        return CodedWarning(Code.SAMPLER_UNRELIABLE, text)
    shape = pareto_shape(weights[-tail_length(weights.size) :])
    if shape >= LARGEST_PARETO_SHAPE and ess < ANNEALING_EVEN_SHARE * weights.size:
        # Not HEAVY_TAILED_WEIGHTS, which ends the refining: here a longer run can cure it.
        return CodedWarning(
            Code.SAMPLER_UNRELIABLE, f"its weights are heavy-tailed (Pareto shape {shape:.2f})"
        )
    return None


def checked(
    error: MonteCarloError, forward: np.ndarray, backward: np.ndarray | None, steps: int
) -> MonteCarloError:
    """The error, revised by the log weights of all the chains that ran forwards, and backwards if any."""
    forward = np.sort(forward)
    weights = np.exp(forward - forward[-1])
    ess = weights.sum() ** 2 / (weights @ weights)
    missed = 0.0 if backward is None else _missed_share(forward, weights / weights.sum(), backward)
    doubt = _doubt(weights, ess, missed)
    return replace(
        error,
        se=math.hypot(error.se, 2 * missed) if error.se else error.se,
        doubts=(*error.doubts, doubt) if doubt else error.doubts,
        collapsed=error.collapsed or ess < COLLAPSED_ESS,
        effective=np.full(steps, ess / weights.size),
    )
