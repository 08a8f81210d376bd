"""The Laplace approximation over populations, with all of them at all their nodes as one panel.

It is the integral of `populations` without the states, and many times as quick, which a Markov chain needs.
"""

import math
from dataclasses import replace

import numpy as np

from ssfilter.compiler.trace import EFFECT_COLUMN
from ssfilter.engines.gaussian.laplace import Laplace
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.populations import MOST_MOVES, NODES, hermite_rule, moved_nodes, nodes_fit
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Engine, Evaluation
from ssfilter.errors import EngineError

# Beyond this many numbers in the band, a population's own work outweighs Python's.
_MOST_NUMBERS = 5_000_000


def can_stack(problem: Problem) -> bool:
    trace = problem.trace
    if not trace.across or trace.processes or trace.look_aheads or not trace.has_density:
        return False
    return NODES * problem.steps * (trace.layout.size + 8) ** 2 < _MOST_NUMBERS


class StackedPopulations:
    """`usual` is the same engine by `Populations`. It gives the states, and takes over if any node fails."""

    has_gradient = True

    def __init__(self, usual: Engine, problem: Problem, options: EngineOptions) -> None:
        self.usual = usual
        rows, guess, spread = (np.tile(x, (NODES, 1)) for x in (problem.rows, problem.guess, problem.spread))
        self._problem = Problem(
            problem.trace, problem.time[np.tile(range(problem.steps), NODES)], rows, guess, spread
        )
        self._laplace = Laplace(self._problem, replace(options, inner_tolerance=0.0))
        self._starts = np.array([own.start for own in problem.populations])
        self._lengths = np.diff(self._starts, append=problem.steps)

    def _by_step(self, by_population: np.ndarray) -> np.ndarray:
        """From an array by node and population."""
        return by_population.repeat(self._lengths, axis=1).ravel()

    def _integrate(self, values: np.ndarray, gradient: bool, near: Evaluation) -> Evaluation:
        assert near.mode is not None and near.nodes is not None
        problem, laplace, (standard, weights) = self._problem, self._laplace, hermite_rule(NODES)
        nodes, mode, work = near.nodes.T, np.tile(near.mode, (NODES, 1)), 0.0
        for _ in range(MOST_MOVES):
            effects = nodes[0] + np.outer(standard, nodes[1])
            # The engine reads these very arrays, so it need not be made again.
            problem.rows[:, EFFECT_COLUMN] = problem.columns[EFFECT_COLUMN, : problem.steps] = self._by_step(
                effects
            )
            gaussian = laplace.at(values, mode)
            mode, work = gaussian.mode, work + laplace.evaluation_work(gaussian, gradient)
            terms = np.add.reduceat(gaussian.loglik_by_step().reshape(NODES, -1), self._starts, axis=1)
            terms += np.log(np.outer(weights, nodes[1])) + 0.5 * (standard[:, None] ** 2 - effects**2)
            shares = np.exp(terms - terms.max(axis=0))
            loglik = (terms.max(axis=0) + np.log(shares.sum(axis=0) / math.sqrt(2 * math.pi))).sum()
            shares /= shares.sum(axis=0)
            mean = (shares * effects).sum(axis=0)
            moments = np.array([mean, np.sqrt((shares * (effects - mean) ** 2).sum(axis=0))])
            if (fits := nodes_fit(nodes, moments)).all():
                return Evaluation(
                    float(loglik),
                    laplace.gradient_by_step(values, gaussian) @ self._by_step(shares) if gradient else None,
                    mode=mode.reshape(NODES, *near.mode.shape)[NODES // 2],
                    nodes=nodes.T,
                    work=work,
                )
            nodes = np.where(fits, nodes, moved_nodes(nodes, moments, NODES))
        raise EngineError("The nodes did not settle.")

    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        if not states and near is not None and near.mode is not None and near.nodes is not None:
            try:
                return self._integrate(values, gradient, near)
            except EngineError:
                pass
        # With a gradient it skips its longer rule, which is only a check.
        return self.usual.evaluate(values, gradient=True, states=states, near=near)
