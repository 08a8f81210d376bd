"""Checks on the chains of bridge sampling. Half of them begin at the best mode, and half elsewhere."""

import math

import numpy as np

from ssfilter.engines.modes.mode_set import ModeSet
from ssfilter.engines.sampling.bridge_estimate import Bridge, bridge
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.tolerances import (
    CHAINS_DISAGREEMENT,
    DISTINCT_MODE_DISTANCE,
    LARGEST_SE,
    LEAST_BRIDGE_OVERLAP,
    STUCK_CHAINS_SHARE,
    STUCK_STATE_SHARE,
)

_MOST_LINKS_CHECKED = 64
# The standard errors by which two estimates of one series may differ by chance.
_CHANCE_SES = 3.5


def share_between_chains(values: np.ndarray) -> np.ndarray:
    """The share of the variance that lies between the chains' means: 1 if no chain ever changes.

    The last two axes are the sweep and the chain.
    """
    return values.mean(axis=-2).var(axis=-1) / np.maximum(values.var(axis=(-2, -1)), 1e-300)


def _disagreement(ladder: np.ndarray, first: np.ndarray, second: np.ndarray, parts: int) -> float:
    """The difference between the estimates from two sets of log ratios, or 0 if chance explains it."""
    one, other = bridge(ladder, first), bridge(ladder, second)
    difference = abs(one.correction - other.correction)
    se = math.hypot(*one.errors, *other.errors)
    # The largest of many parts' differences is larger by chance alone.
    allowed = se * math.sqrt(_CHANCE_SES**2 + 2 * math.log(parts))
    return difference if difference > max(allowed, CHAINS_DISAGREEMENT) else 0.0


def _stay_at_modes(modes: ModeSet, paths: np.ndarray) -> bool:
    """Whether the chains keep to their own sides of some link, or to their own values of some state.

    `paths` is by snapshot, chain, step and variable.
    """
    links = [link for link in modes.links if link.length > DISTINCT_MODE_DISTANCE][:_MOST_LINKS_CHECKED]
    if not links:
        return False
    states = paths[..., modes.best.layout.places].transpose(2, 3, 0, 1)
    varies = states.std(axis=(2, 3)) > 1e-9 * abs(states[:, :, 0, 0])  # by more than rounding
    if share_between_chains(states[varies]).max(initial=0.0) > STUCK_STATE_SHARE:
        return True
    noise = modes.best.whiten(np.concatenate(paths)).reshape(*paths.shape[:2], -1)
    better, worse = (modes.whitened[list(ends)] for ends in list(zip(*links, strict=True))[:2])
    halfway = ((worse - better) * (worse + better)).sum(axis=1) / 2
    sides = (noise @ (worse - better).T > halfway).transpose(2, 0, 1).astype(float)
    return bool(share_between_chains(sides).max() > STUCK_CHAINS_SHARE)


def doubts(
    ladder: np.ndarray,
    log_ratios: np.ndarray,
    estimate: Bridge,
    modes: ModeSet,
    paths: np.ndarray,
    parts: int,
) -> tuple[CodedWarning, ...]:
    """Reasons to distrust the estimate from these log ratios, which are by sweep, rung and chain.

    They are of one of this many `parts` of a panel.
    """
    sweeps, _, chains = log_ratios.shape
    se = float(np.linalg.norm(estimate.errors))
    if estimate.overlaps.min() < LEAST_BRIDGE_OVERLAP:
        text = "its chains' paths are too unlike the normal approximation's to bridge the two"
        return (CodedWarning(Code.PARTICLES_COLLAPSED, text),)
    texts = []
    if gap := _disagreement(ladder, log_ratios[:, :, : chains // 2], log_ratios[:, :, chains // 2 :], parts):
        texts.append(f"chains from different starts give log-likelihoods {gap:.2f} apart")
    elif gap := _disagreement(ladder, log_ratios[: sweeps // 2], log_ratios[sweeps // 2 :], parts):
        texts.append(f"its chains' log-likelihood is still drifting, by {gap:.2f}")
    top = log_ratios[:, 0]
    ranks = top.argsort(axis=None).argsort().reshape(top.shape)
    if _stay_at_modes(modes, paths):
        texts.append("its chains seldom move between the states' modes")
    elif top.std() > CHAINS_DISAGREEMENT and share_between_chains(ranks) > STUCK_CHAINS_SHARE:
        texts.append("its chains hardly move from where they began")
    found = [CodedWarning(Code.SAMPLER_UNRELIABLE, text) for text in texts]
    if se >= LARGEST_SE:
        found.append(CodedWarning(Code.MONTE_CARLO_ERROR, f"its standard error is {se:.2f}"))
    return tuple(found)
