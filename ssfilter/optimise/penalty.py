"""Maximising a log-likelihood while a function of the parameters stays near a value.

A derived quantity cannot be fixed. An element of a covariance matrix can, but that gives up the coordinates
without which a search cannot move along the edge of what is valid. A penalty keeps them. Wherever the
function ends, the log-likelihood there is the highest for that value.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ssfilter.errors import EngineError
from ssfilter.optimise.bfgs import bfgs
from ssfilter.optimise.objective import Iterate, Objective

#: From every parameter's value to a number, and its derivatives by those.
Quantity = Callable[[np.ndarray], tuple[float, np.ndarray]]

# The penalty at a distance of one `reach` from the value, by round. A steep one at once would stall BFGS.
_PENALTIES = (3.0, 1e2, 1e4, 1e6)


class _Penalised(Objective):
    def __init__(self, objective: Objective, quantity: Quantity, value: float, weight: float) -> None:
        super().__init__(objective.engine, objective.parameters, objective.budget)
        self.quantity, self.wanted, self.weight = quantity, value, weight

    def evaluate(self, point: np.ndarray, near: Iterate | None = None, states: bool = False) -> Iterate:
        plain, (values, slopes) = super().evaluate(point, near, states), self.parameters.natural(point)
        value, by_values = self.quantity(values)
        miss, by_point = value - self.wanted, self.parameters.by_point(by_values, values, slopes)
        if not np.isfinite([miss, *by_point]).all():
            raise EngineError("The quantity is undefined at these values.")
        evaluation = replace(plain.evaluation, loglik=plain.loglik - self.weight * miss**2)
        return Iterate(point, evaluation, plain.gradient - 2 * self.weight * miss * by_point)


def maximise_near(
    objective: Objective, starts: list[np.ndarray], quantity: Quantity, value: float, reach: float
) -> Iterate:
    """The quantity ends within a small share of `reach` from the value, if the data let it."""
    for penalty in _PENALTIES:
        penalised = _Penalised(objective, quantity, value, penalty / reach**2)
        ends = [bfgs(penalised, penalised.evaluate(point), None).end for point in starts]
        starts = [end.point for end in ends]
    return objective.evaluate(max(ends, key=lambda end: end.loglik).point)
