"""Process residuals: the noises behind one draw of the states given the data, as standard normal numbers.

The estimated path is smoother than the true one. A single draw is not, so if the model is right its steps and
its observation errors have the model's own distributions (Thygesen and others 2017).
"""

from typing import Any, NamedTuple

import numpy as np

from ssfilter.compiler.tape import View
from ssfilter.diagnostics.quantile_residuals import quantile_residual
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.model.distributions import Distribution, Transformed
from ssfilter.model.distributions.base import probability_below, split
from ssfilter.model.traced import as_array, uncompiled


class DrawnResiduals(NamedTuple):
    """Each has a row for each step."""

    #: A column for each noise of the transition. NaN in a group's first row.
    process: np.ndarray
    #: A column for each observed one. NaN where it is missing.
    observations: np.ndarray


def _cdf_bounds(distribution: Distribution, value: Any, seen: Any) -> Any:
    """Two rows: P(X < value) and P(X <= value), for each element given those before it."""
    if isinstance(distribution, Transformed):
        sizes = [source.size for source in distribution.sources]
        noises = split(distribution.noise_for(value)[0], sizes)
        parts = zip(distribution.sources, noises, split(seen, sizes), strict=True)
        return np.hstack([_cdf_bounds(*part) for part in parts])
    return as_array([probability_below(distribution, value, seen), distribution.observed_cdf(value, seen)])


def drawn_residuals(fitted: FittedModel, rng: np.random.Generator) -> DrawnResiduals:
    """Draw one path of the states given the data, and take the quantile residuals of its steps and errors."""
    problem, trace = fitted.problem, fitted.trace
    _, later_rows = trace.stages
    noises = [source for sources in later_rows.sources[: len(trace.transition)] for source in sources]
    drawn = fitted.draw_smoothed(rng)
    with uncompiled(), np.errstate(all="ignore"):
        bounds = [
            _cdf_bounds(x.distribution, x.value, as_array(np.ones(x.distribution.size))) for x in noises
        ]
        bounds += [_cdf_bounds(x.distribution, x.value, x.seen) for x in trace.observations]
        inputs = problem.inputs(fitted.values, drawn.states) | {"latent": drawn.latents.T}
        lower, upper = View.of({"bounds": np.hstack(bounds)}).evaluate("bounds", inputs, problem.steps)
    residuals = quantile_residual(lower, upper, rng.random(lower.shape)).T
    process, observations = np.split(residuals, [residuals.shape[1] - len(problem.observed)], axis=1)
    return DrawnResiduals(
        np.where(problem.is_first[:, None], np.nan, process), np.where(problem.seen, observations, np.nan)
    )
