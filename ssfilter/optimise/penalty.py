"""Maximising a log-likelihood while one element stays near a value, though it is not a coordinate itself.

An element of a covariance matrix, or an ARMA coefficient, depends on several coordinates. Fixing it gives up
those coordinates, without which a search cannot move along the edge of what is valid. A penalty keeps them.
Wherever the element ends, the log-likelihood there is the highest for that value.
"""

from dataclasses import replace

import numpy as np

from ssfilter.optimise.bfgs import bfgs
from ssfilter.optimise.objective import Iterate, Objective

# The penalty at a distance of one `reach` from the value, by round. A steep one at once would stall BFGS.
_PENALTIES = (3.0, 1e2, 1e4, 1e6)


class _Penalised(Objective):
    def __init__(self, objective: Objective, position: int, value: float, weight: float) -> None:
        super().__init__(objective.engine, objective.parameters, objective.budget)
        self.position, self.wanted, self.weight = position, value, weight

    def evaluate(self, point: np.ndarray, near: Iterate | None = None, states: bool = False) -> Iterate:
        plain, (values, slopes) = super().evaluate(point, near, states), self.parameters.natural(point)
        miss = values[self.position] - self.wanted
        by_point = self.parameters.by_point(np.eye(values.size)[self.position], values, slopes)
        evaluation = replace(plain.evaluation, loglik=plain.loglik - self.weight * miss**2)
        return Iterate(point, evaluation, plain.gradient - 2 * self.weight * miss * by_point)


def maximise_near(
    objective: Objective, starts: list[np.ndarray], position: int, value: float, reach: float
) -> Iterate:
    """The element at `position` ends within a small share of `reach` from the value, if the data let it."""
    for penalty in _PENALTIES:
        penalised = _Penalised(objective, position, value, penalty / reach**2)
        ends = [bfgs(penalised, penalised.evaluate(point), None).end for point in starts]
        starts = [end.point for end in ends]
    return objective.evaluate(max(ends, key=lambda end: end.loglik).point)
