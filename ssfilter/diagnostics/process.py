"""Process residuals: the steps of one draw of the states, as standard normal numbers.

The estimated path is smoother than the true one. A single draw is not, so its steps follow the model's own
law if that is right (Thygesen and others 2017).
"""

import numpy as np
from scipy import special

from ssfilter.compiler.tape import View, inputs
from ssfilter.diagnostics.draws import whole_paths
from ssfilter.inference.fitting import Fitted
from ssfilter.model.distributions.base import split
from ssfilter.model.traced import as_array, uncompiled


def process_residuals(origin: Fitted, rng: np.random.Generator) -> np.ndarray:
    """By row and by element of the state that has noise, each given the elements before it."""
    problem, trace = origin.setup.problem, origin.setup.problem.trace
    pieces = zip(
        trace.transition, split(inputs("state", trace.size), [x.size for x in trace.transition]), strict=True
    )
    with uncompiled(), np.errstate(all="ignore"):
        below = [law.observed_cdf(x, as_array(np.ones(law.size))) for law, x in pieces if law.noise_count]
        values = origin.setup.parameters.natural(origin.maximum.visit.point)[0]
        given = problem.inputs(values, whole_paths(origin, 1, rng)[0])
        chances = View.of({"below": np.hstack(below)}).evaluate("below", given, problem.steps).T
    return np.where(problem.rows[:, :1], np.nan, special.ndtri(chances.clip(1e-16, 1 - 1e-16)))
