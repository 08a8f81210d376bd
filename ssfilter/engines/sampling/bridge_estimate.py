"""The optimal bridge estimate (Bennett 1976; Meng and Wong 1996) along a ladder of temperatures.

For neighbouring rungs whose temperatures differ by Δ, let z be the log of the ratio of their normalising
constants, r the log ratio of `hamiltonian`, and S the logistic function. With equally many paths on each,

    Σ S(Δ r - z) over the lower rung's  =  Σ S(z - Δ r) over the upper rung's.

Each term lies between 0 and 1, so heavy tails cannot upset the estimate or its error.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

from ssfilter.tolerances import LEAST_BRIDGE_OVERLAP

# Newton's method for z stops at a step this short.
_LAST_STEP, _MOST_STEPS = 1e-9, 200


class Bridge(NamedTuple):
    #: The log of the true likelihood over the Gaussian's.
    correction: float
    #: Each chain's contribution to the error. They are independent, so their norm is the standard error.
    errors: np.ndarray
    #: For each pair of rungs, from the top: between 0 if their paths are wholly unlike, and 1.
    overlaps: np.ndarray


def _between(upper: np.ndarray, lower: np.ndarray) -> Bridge:
    """For one pair of rungs. Their Δ r are by sweep and chain."""
    finite = np.concatenate([x[np.isfinite(x)] for x in (upper, lower)] + [[0.0]])
    low, high = finite.min() - 50, finite.max() + 50
    z = float(np.median(finite))
    for _ in range(_MOST_STEPS):  # Newton's method, kept within a shrinking bracket
        of_lower, of_upper = expit(lower - z), expit(z - upper)
        excess = of_lower.sum() - of_upper.sum()
        slope = max((of_lower * (1 - of_lower)).sum() + (of_upper * (1 - of_upper)).sum(), 1e-300)
        low, high = (z, high) if excess > 0 else (low, z)
        if abs(excess) < _LAST_STEP * slope or high - low < _LAST_STEP:
            break
        z = z + excess / slope if low < z + excess / slope < high else 0.5 * (low + high)
    chains = upper.shape[1]
    errors = (of_lower - of_upper).sum(axis=0) / max(slope, 1e-9) * np.sqrt(chains / (chains - 1))
    overlap = 2 * slope / upper.size
    if overlap < LEAST_BRIDGE_OVERLAP and np.isfinite(lower).any():
        # The equation then puts z anywhere between the rungs. Importance sampling from below errs only low.
        z = min(z, float(logsumexp(lower) - np.log(lower.size)))
    return Bridge(z, errors, np.array([overlap]))


def bridge(ladder: np.ndarray, log_ratios: np.ndarray) -> Bridge:
    """`log_ratios` is by sweep, rung and chain. Its last rung has the draws at the temperature 0."""
    gaps = -np.diff(ladder, append=0.0)
    pairs = [_between(gap * log_ratios[:, k], gap * log_ratios[:, k + 1]) for k, gap in enumerate(gaps)]
    return Bridge(
        correction=sum(pair.correction for pair in pairs),
        errors=np.sum([pair.errors for pair in pairs], axis=0),
        overlaps=np.concatenate([pair.overlaps for pair in pairs]),
    )


def next_temperature(temperature: float, log_ratios: np.ndarray, effective_share: float) -> float:
    """The lowest temperature for which these paths, reweighted, keep this effective share of their number."""
    excess = log_ratios[np.isfinite(log_ratios)]
    excess = excess - excess.min(initial=np.inf)
    # A drop by a factor is tried on the log scale, since jumps between far modes make tiny ones matter.
    for gap in temperature * np.geomspace(0.9, 1e-9, 120):
        weights = np.exp(-gap * excess)
        if weights.sum() ** 2 >= effective_share * excess.size * (weights @ weights):
            break
    return float(temperature - gap)
