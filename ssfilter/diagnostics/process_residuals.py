"""The noises behind one draw of the states, as standard normal numbers.

The estimated path is smoother than the true one. A single draw is not, so its steps and its errors follow the
model's own laws if those are right (Thygesen and others 2017).
"""

from typing import Any

import numpy as np
from scipy import special

from ssfilter.compiler.tape import View
from ssfilter.diagnostics.draws import whole_path
from ssfilter.inference.fitting import Fitted
from ssfilter.model.distributions import Distribution, Transformed
from ssfilter.model.distributions.base import split
from ssfilter.model.traced import as_array, uncompiled


def _chances(distribution: Distribution, value: Any, seen: Any) -> Any:
    """Each element's chance of lying below this value, and at most at it, given the elements before."""
    if isinstance(distribution, Transformed):
        sizes = [source.size for source in distribution.sources]
        parts = zip(
            distribution.sources,
            split(distribution.noise_for(value)[0], sizes),
            split(seen, sizes),
            strict=True,
        )
        return np.hstack([_chances(*part) for part in parts])
    return as_array(
        [
            distribution.observed_cdf(value - (distribution.support == "count"), seen),
            distribution.observed_cdf(value, seen),
        ]
    )


def drawn_residuals(origin: Fitted, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """With a row for each step: those of the states' noises, and those of the observed columns."""
    problem, trace = origin.setup.problem, origin.setup.problem.trace
    sources = [source for own in trace.stages[1].sources[: len(trace.transition)] for source in own]
    (path, latents), values = (
        whole_path(origin, rng),
        origin.setup.parameters.natural(origin.maximum.visit.point)[0],
    )
    with uncompiled(), np.errstate(all="ignore"):
        steps = [_chances(x.distribution, x.value, as_array(np.ones(x.distribution.size))) for x in sources]
        errors = [_chances(x.distribution, x.value, x.seen) for x in trace.observations]
        given = problem.inputs(values, path) | {"latent": latents.T}
        below, upto = View.of({"all": np.hstack(steps + errors)}).evaluate("all", given, problem.steps)
    scores = special.ndtri((below + rng.random(below.shape) * (upto - below)).clip(1e-16, 1 - 1e-16)).T
    process, observed = np.split(scores, [scores.shape[1] - len(problem.observed)], axis=1)
    return np.where(problem.rows[:, :1], np.nan, process), np.where(problem.seen, observed, np.nan)
