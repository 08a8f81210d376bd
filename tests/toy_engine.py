"""An engine that the package has never heard of: the rectangle rule on a fixed range, for a scalar state."""

import numpy as np

from ssfilter.compiler.views import view
from ssfilter.engines.protocol import Evaluation, States
from ssfilter.errors import EngineError


class RectangleRule:
    has_gradient = False
    reach = 6.0

    def __init__(self, problem, options):
        if problem.size != 1:
            raise EngineError("The rectangle rule takes only a scalar state.")
        self.problem, self.densities = problem, view(problem.trace, "densities")

    def _filter(self, values, x):
        """The log-likelihood; and by step, the filtered probabilities and those of each move into it."""
        steps, columns = self.problem.steps, self.problem.rows.T[:, :, None, None]
        given = {"parameter": values, "column": columns, "observed": columns}
        given |= {"state": [x[:, None]], "previous": [x]}
        log_moves = self.densities.evaluate("state", given, steps, x.size, x.size)
        moves = np.exp(log_moves + self.densities.evaluate("observation", given, steps, x.size, 1))
        moves *= x[1] - x[0]
        loglik, filtered = 0.0, [np.full(x.size, 1 / x.size)]
        for move in moves:
            joint = move @ filtered[-1]
            if not joint.sum() > 0:
                raise EngineError("No point of the rectangle rule is possible.")
            loglik += np.log(joint.sum())
            filtered.append(joint / joint.sum())
        return loglik, np.array(filtered[1:]), moves

    def evaluate(self, values, *, gradient=False, states=False, near=None):
        x = np.linspace(-self.reach, self.reach, 81)
        loglik, smoothed, moves = self._filter(values, x)
        error = None if gradient else abs(self._filter(values, np.linspace(-7, 7, 161))[0] - loglik)
        if not states:
            return Evaluation(loglik, quadrature_error=error)
        later = np.ones(x.size)
        for t in reversed(range(len(moves) - 1)):
            later = later @ moves[t + 1]
            later /= later.sum()
            smoothed[t] *= later / (later @ smoothed[t])
        mean = smoothed @ x
        variance = smoothed @ x**2 - mean**2
        return Evaluation(
            loglik, states=States(mean[:, None], variance[:, None, None]), quadrature_error=error
        )


class NarrowRule(RectangleRule):
    """With too narrow a range to be right, and no idea of its own error."""

    reach = 0.7

    def evaluate(self, values, *, gradient=False, states=False, near=None):
        return super().evaluate(values, gradient=True, states=states)
