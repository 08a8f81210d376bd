"""Curved ridges of the states' distribution, such as the ring that a range without a bearing leaves.

A normal approximation follows only a ridge's tangent, so samplers that build on one cover a short arc, and
their errors do not show it. Newton's method does show it: it reaches the ridge quickly, and then crawls along
it to the mode. The two ends of that crawl are about equally likely, and the path midway between them is not.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ssfilter.engines.gaussian import newton
from ssfilter.engines.gaussian.laplace import Laplace
from ssfilter.engines.modes.descents import Descents
from ssfilter.errors import EngineError
from ssfilter.tolerances import RIDGE_BARRIER, RIDGE_DEPTH


class Ridge(NamedTuple):
    #: The parameter values at which it was met.
    values: np.ndarray
    #: Two paths on it. The second is the more likely.
    ends: np.ndarray
    #: The second's negative joint log density, and by how much that of the path midway exceeds it.
    cost: float
    barrier: float


def likely_ridges(values: np.ndarray, descents: Descents, mode_cost: float) -> list[Ridge]:
    """Those that these descents followed, and that are nearly as likely as a mode with this cost."""
    barriers = descents.midway_costs - descents.costs
    is_ridge = np.isfinite(barriers) & (barriers > RIDGE_BARRIER) & (descents.costs < mode_cost + RIDGE_DEPTH)
    return [
        Ridge(values, np.array([descents.approaches[k], descents.paths[k]]), descents.costs[k], barriers[k])
        for k in np.flatnonzero(is_ridge)
    ]


def most_curved(ridges: Iterable[Ridge | None]) -> Ridge | None:
    return max(filter(None, ridges), key=lambda ridge: ridge.barrier, default=None)


def is_straight_in(ridge: Ridge, laplace: Laplace, places: np.ndarray) -> bool:
    """Whether the ridge has no such barrier in another form of the model. `places` locate its states."""
    first, second = (laplace.path_from_states(ridge.values, end[:, places]) for end in ridge.ends)
    try:
        gaussian = laplace.at(ridge.values, second)
    except EngineError:
        return False
    search, scratch = laplace.search_at(ridge.values), gaussian.expansion
    midway, at_end = (
        newton.cost_midway(search, ridge.values, end, second, gaussian.band, scratch)
        for end in (first, second)
    )
    return midway - at_end < RIDGE_BARRIER
