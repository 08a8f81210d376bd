"""The importance weights that correct an approximate posterior (Vihola, Helske and Franks 2020).

A draw's weight is an unbiased or exact likelihood over the one with which it was drawn.
"""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.engines.sampling.pareto_tail import pareto_shape, tail_length
from ssfilter.tolerances import LARGEST_PARETO_SHAPE, LARGEST_UNSEEN_WEIGHT, LEAST_EFFECTIVE_SHARE

#: Errors of means over the chains come from this many stretches of them.
BATCHES = 20
# A tail whose Pareto shape is 1 or more has no mean, so it is taken to have this one.
_HEAVIEST_SHAPE = 0.95


class Weights(NamedTuple):
    #: By chain and draw, with a mean of 1.
    relative: np.ndarray
    log_mean: float
    log_mean_se: float
    #: Their effective size, as a share of their number.
    effective_share: float
    pareto_shape: float

    @classmethod
    def of(cls, log_weights: np.ndarray) -> "Weights":
        if not np.isfinite(log_weights).any():
            return cls(np.ones(log_weights.shape), -math.inf, math.inf, 0.0, math.inf)
        weights = np.exp(log_weights - log_weights.max())
        relative, flat = weights / weights.mean(), np.sort(weights, axis=None)
        means = [batch.mean() for batch in np.array_split(relative.ravel(), BATCHES)]
        return cls(
            relative,
            log_mean=float(log_weights.max() + math.log(weights.mean())),
            log_mean_se=float(np.std(means, ddof=1) / math.sqrt(BATCHES)),
            effective_share=float(1 / (relative**2).mean()),
            pareto_shape=pareto_shape(flat[-tail_length(flat.size) :]),
        )

    @property
    def unseen_share(self) -> float:
        """Roughly the share of their mean that their Pareto tail puts at the largest weight or beyond.

        A shape alone says nothing of size: a few lucky runs among very even weights give a high one.
        """
        return float(self.relative.max() / self.relative.size / (1 - min(self.pareto_shape, _HEAVIEST_SHAPE)))

    @property
    def doubt(self) -> str | None:
        """A clause, if they cannot be trusted."""
        if self.effective_share < LEAST_EFFECTIVE_SHARE:
            return f"only {self.effective_share:.1%} of the correction's weights are effective"
        if self.pareto_shape >= LARGEST_PARETO_SHAPE and self.unseen_share > LARGEST_UNSEEN_WEIGHT:
            return f"the correction's weights are heavy-tailed (Pareto shape {self.pareto_shape:.2f})"
        return None

    def resampled(self, rng: np.random.Generator) -> np.ndarray:
        """The positions of equally likely draws among all, by chain and draw.

        Each chain keeps its order, so effective sizes and R-hat show what the weights have cost. No weight
        counts for more than the root of their number (Ionides 2008), which bounds the harm of a lucky run.
        """
        chains, count = self.relative.shape
        cumulative = self.relative.clip(1e-300, math.sqrt(self.relative.size)).cumsum(axis=1)
        places = (np.arange(count) + rng.random((chains, 1))) / count * cumulative[:, -1:]
        chosen = np.array([own.searchsorted(at) for own, at in zip(cumulative, places, strict=True)])
        return chosen.clip(0, count - 1) + count * np.arange(chains)[:, None]
