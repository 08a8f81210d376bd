"""Derived quantities over the states' distribution, from an engine's equally likely draws."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ssfilter.engines.derived import LinearisedQuantity, derived_draws
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import States

#: The probability beyond two standard deviations of a normal distribution, on one side.
TAIL = 0.022750131948179195
_NUMBERS_AT_ONCE = 50_000
# Up to this share of the draws may give no value, as far out in a tail; they get that at the mean state.
_MOST_UNDEFINED = 0.005


class Average(NamedTuple):
    """One quantity, or its logarithm if the model says so, with a row for each step."""

    mean: np.ndarray
    variance: np.ndarray
    #: Its regression on each element of the state. Unlike a derivative, that sees a jump.
    slopes: np.ndarray
    #: The quantiles that match two standard deviations to each side; and the extremes of the draws.
    low: np.ndarray
    high: np.ndarray
    least: np.ndarray
    most: np.ndarray

    def interval(
        self, total_variance: np.ndarray, at_mean: LinearisedQuantity
    ) -> tuple[np.ndarray, np.ndarray]:
        """The quantiles, each moved outwards for the variance that the parameters add."""
        added = 4 * np.maximum(total_variance - self.variance, 0.0)
        low = np.minimum(self.low, self.mean) - self.mean
        high = np.maximum(self.high, self.mean) - self.mean
        low, high = self.mean - np.sqrt(low**2 + added), self.mean + np.sqrt(high**2 + added)
        # A quantity that only jumps, such as a regime's indicator, stays within the values that it takes.
        is_level = ~(at_mean.by_state.any(axis=1) | at_mean.by_parameter.any(axis=1))
        is_bounded = is_level & (self.least < self.most)
        return (
            np.where(is_bounded, np.maximum(low, self.least), low),
            np.where(is_bounded, np.minimum(high, self.most), high),
        )


def _average(values: np.ndarray, draws: np.ndarray, state_mean: np.ndarray) -> list[np.ndarray]:
    """The fields of `Average`, by quantity and step. `values` is by quantity, step and draw."""
    centre, draw_mean = values.mean(axis=2), draws.mean(axis=2)
    deviations, residuals = draws - draw_mean[:, :, None], values - centre[:, :, None]
    sd = deviations.std(axis=2)
    sd = np.where(sd > 1e-12 * abs(draw_mean), sd, np.inf)
    scaled = np.nan_to_num(deviations / sd[:, :, None], posinf=0, neginf=0)
    count, size = draws.shape[2], draws.shape[1]
    correlation = scaled @ scaled.transpose(0, 2, 1) / count + 1e-10 * np.eye(size)
    slopes = np.linalg.solve(correlation, scaled @ residuals.transpose(1, 2, 0) / count) / sd[:, :, None]
    # The engine knows the states' mean better than its few draws show it, which corrects the linear part.
    correction = np.einsum("tik,ti->kt", slopes, state_mean - draw_mean)
    ordered = np.sort(values, axis=2)
    least, most = ordered[:, :, 0], ordered[:, :, -1]
    below, share = divmod(TAIL * count - 0.5, 1)
    low, high = (
        (1 - share) * x[:, :, int(below)] + share * x[:, :, int(below) + 1]
        for x in (ordered, ordered[:, :, ::-1])
    )
    mean = (centre + correction).clip(least, most)
    return [mean, (residuals**2).mean(axis=2), slopes.transpose(2, 0, 1), low, high, least, most]


def normal_draws(states: States, count: int) -> np.ndarray:
    """As `States.draws`, for normal states. They are the same at every call, and have the exact moments."""
    size = states.mean.shape[1]
    quantiles = special.ndtri((np.arange(max(count, 4 * size)) + 0.5) / max(count, 4 * size))
    noise = np.random.default_rng(0).permuted(np.tile(quantiles, (size, 1)), axis=1)
    noise = np.linalg.solve(np.linalg.cholesky(noise @ noise.T / noise.shape[1]), noise)
    variances, axes = np.linalg.eigh(states.cov)
    return states.mean[:, :, None] + (axes * np.sqrt(variances.clip(0))[:, None, :]) @ noise


@np.errstate(all="ignore")  # an undefined quantity gets its own warning
def average_derived(
    problem: Problem, values: np.ndarray, states: States, at_mean: list[LinearisedQuantity]
) -> list[Average]:
    """Each derived quantity in turn. `at_mean` has them at the mean state."""
    assert states.draws is not None
    at_centre, pieces = np.array([one.value for one in at_mean]), []
    length = max(_NUMBERS_AT_ONCE // states.draws.shape[2], 1)
    for first in range(0, problem.steps, length):
        steps = slice(first, first + length)
        drawn = derived_draws(problem, values, states.draws, steps)
        is_undefined = ~np.isfinite(drawn)
        is_rare = is_undefined.mean(axis=2, keepdims=True) <= _MOST_UNDEFINED
        drawn = np.where(is_undefined & is_rare, at_centre[:, steps, None], drawn)
        pieces.append(_average(drawn, states.draws[steps], states.mean[steps]))
    fields = [np.concatenate(parts, axis=1) for parts in zip(*pieces, strict=True)]
    return [Average(*own) for own in zip(*fields, strict=True)]
