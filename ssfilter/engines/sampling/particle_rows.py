"""One run of the bootstrap filter, a row at a time. A step leaves the old arrays as they were."""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.engines.forward import WeightedPoints
from ssfilter.engines.sampling.particles import FilterSetup, Particles, propagate, select
from ssfilter.engines.sampling.weights import WeightSummary


def _normalised(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights that sum to 1, and the log of the mean of exp(log weight)."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum(), float(log_weights.max() + math.log(weights.mean()))


class WeightedParticles(NamedTuple):
    """The particles of row `t`, weighted and not yet resampled.

    Those drawn for a diffuse first state carry an importance weight. It is included in what the methods
    give, even before the filter itself applies it.
    """

    setup: FilterSetup
    t: int
    particles: Particles
    summary: WeightSummary
    #: The sum of the earlier rows' `WeightSummary.log_mean`.
    earlier_loglik: float

    @classmethod
    def first(cls, setup: FilterSetup, particles: Particles) -> "WeightedParticles":
        return cls(setup, 0, particles, propagate(setup, particles, 0), 0.0)

    def next(self, row: np.ndarray) -> "WeightedParticles":
        setup, old = self.setup._replace(rows=row[None]), self.particles
        written = ("previous", "noise", "carried_log_weight", "scratch", "ancestors", "tallies")
        particles = old._replace(
            **{name: np.zeros_like(getattr(old, name)) for name in written},
            weights=old.weights.copy(),
            initial_log_weight=old.initial_log_weight.copy(),
            counter=old.counter.copy(),
        )
        select(setup, particles, self.t, self.summary)
        particles = particles._replace(drawn=np.zeros_like(old.drawn))
        summary = propagate(setup, particles, self.t + 1)
        return WeightedParticles(
            setup, self.t + 1, particles, summary, self.earlier_loglik + self.summary.log_mean
        )

    @property
    def points(self) -> np.ndarray:
        start = self.setup.draws.state
        return self.particles.drawn[start : start + len(self.particles.previous), : self.setup.particle_count]

    def predicted(self) -> WeightedPoints:
        log_weights = self.particles.carried_log_weight
        if self.t <= self.setup.initial_weight_at:
            log_weights = log_weights + self.particles.initial_log_weight
        return WeightedPoints(self.points, _normalised(log_weights[: self.setup.particle_count])[0])

    def filtered(self) -> tuple[np.ndarray, float]:
        """The weights, and the log-likelihood of all the rows so far."""
        log_weights = self.particles.drawn[self.setup.draws.log_density]
        if self.t < self.setup.initial_weight_at:
            log_weights = log_weights + self.particles.initial_log_weight
        weights, log_mean = _normalised(np.fmax(log_weights[: self.setup.particle_count], -math.inf))
        return weights, self.earlier_loglik + log_mean
