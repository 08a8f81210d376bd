"""The density q from which the bootstrap filter draws the diffuse elements of the first state.

It is a defensive mixture of two normals: one around the Laplace approximation, and a broader one around the
model's guess, in case the mode misleads.
"""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from ssfilter.engines.gaussian.laplace import Laplace
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation
from ssfilter.engines.sub_steps import continuous_problem
from ssfilter.errors import EngineError

# The share of the draws that come from the broad component.
_DEFENSIVE_SHARE = 0.2
# The components' standard deviations, as multiples of the Laplace approximation's.
_NARROW_SDS, _BROAD_SDS = 2.5, 8
# Without that approximation, the narrow one has the model's own spread, and the broad one this multiple.
_BROAD_SPREADS = 5


@dataclass(frozen=True)
class DiffuseProposal:
    """Both arrays have the shape (2, diffuse elements, 1): the narrow component, and then the broad one."""

    means: np.ndarray
    sds: np.ndarray

    def draw(self, rng: np.random.Generator, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Draws from standard normal noise that has a column for each, and -log q at each draw."""
        means, sds = self.means, self.sds
        is_broad = rng.random(noise.shape[1]) < _DEFENSIVE_SHARE
        narrow, broad = means + sds * noise
        draws = np.where(is_broad, broad, narrow)
        with np.errstate(over="ignore"):  # far outside the narrow component, its density is zero
            terms = -0.5 * ((draws - means) / sds) ** 2 - np.log(sds * math.sqrt(2 * math.pi))
            log_densities = terms.sum(axis=1)
        log_shares = np.log([[1 - _DEFENSIVE_SHARE], [_DEFENSIVE_SHARE]])
        return draws, -np.logaddexp(*(log_densities + log_shares))


def diffuse_proposal(problem: Problem, values: np.ndarray, near: Evaluation | None) -> DiffuseProposal:
    """The proposal at these parameter values. The search for the most probable path begins from `near`."""
    guess, spread = problem.guess[0], problem.spread[0]
    means, sds = [guess, guess], [spread, _BROAD_SPREADS * spread]
    with contextlib.suppress(EngineError):
        states = Laplace(continuous_problem(problem), EngineOptions()).approximate(values, near).states()
        sd = np.sqrt(abs(np.diag(states.cov[0])))[: problem.size]
        means, sds = (
            [states.mean[0, : problem.size], guess],
            [_NARROW_SDS * sd, np.maximum(spread, _BROAD_SDS * sd)],
        )
    diffuse = np.flatnonzero(problem.trace.diffuse)
    return DiffuseProposal(np.array(means)[:, diffuse, None], np.array(sds)[:, diffuse, None])
