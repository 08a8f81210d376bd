"""The Laplace approximation for many states that each depend on few others, by `sparse_cholesky`."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ssfilter.compiler.definitions.laplace import expansion
from ssfilter.compiler.kernels import Kernel
from ssfilter.compiler.linearity import coupled_pairs, is_linear_gaussian
from ssfilter.engines.gaussian import newton, sparse_cholesky
from ssfilter.engines.gaussian.elimination_tree import Elimination, Supernodes
from ssfilter.engines.gaussian.extended_kalman import ExtendedKalmanFilter
from ssfilter.engines.gaussian.laplace import Laplace
from ssfilter.engines.gaussian.sparse_cholesky import SparseHessian
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation, States
from ssfilter.errors import EngineError

# The band is quicker for fewer states than this, or if more than this share of their pairs are coupled.
_FEWEST_STATES, _MOST_COUPLED = 64, 0.1
# Roughly the nanoseconds for a multiplication in either factor, and for a variable's part in the sparse one.
_OPERATION_WORK, _VARIABLE_WORK = 0.1, 250.0


class _Analysis(NamedTuple):
    nodes: Supernodes
    positions: np.ndarray
    #: That of one factor and one solution; see `Evaluation.work`.
    work: float


@lru_cache(maxsize=4)
def _analysis(kernel: Kernel, n: int, steps: int) -> _Analysis | None:
    """None if the band is no slower."""
    # The kernel numbers the variables of the step before from 0, and the step's own from n.
    first, second = (x[:, None] + n * np.arange(-1, steps - 1) for x in kernel.patterns["hessian"])
    exists = first >= 0
    elimination = Elimination(first[exists], second[exists], steps * n)
    work = _OPERATION_WORK * elimination.operations + _VARIABLE_WORK * steps * n
    if work > _OPERATION_WORK * steps * n**3 * 7 / 6:
        return None
    positions = np.full(exists.shape, -1)
    nodes, positions[exists] = elimination.supernodes()
    return _Analysis(nodes, positions, work)


def sparse_analysis(problem: Problem) -> _Analysis | None:
    """None unless the sparse factor is the quicker. It has no place for mapped elements' constraints."""
    trace = problem.trace
    if trace.size < _FEWEST_STATES or trace.processes or trace.layout.mapped or not trace.has_density:
        return None
    if coupled_pairs(trace) > _MOST_COUPLED * (2 * trace.size) ** 2:  # this saves compiling a vast kernel
        return None
    return _analysis(problem.kernel(expansion), trace.layout.size, problem.steps)


class _SparseMode(NamedTuple):
    """As much of a `GaussianPath` as the likelihood and its gradient need."""

    loglik: float
    mode: np.ndarray
    panels: np.ndarray
    iterations: int
    shortfall: float
    is_convex: bool


class SparseLaplace(Laplace):
    """The states' covariances are dense, so they alone come from the band."""

    def __init__(self, problem: Problem, options: EngineOptions, analysis: _Analysis) -> None:
        super().__init__(problem, options)
        self._nodes, self._positions = analysis.nodes, analysis.positions
        self._sparse_work = 2 * problem.steps * problem.kernel(expansion).cost + analysis.work

    def _descend_sparsely(self, values: np.ndarray, mode: np.ndarray) -> _SparseMode | newton.Outcome:
        nodes, search = self._nodes, self.search_at(values)
        hessian = SparseHessian(nodes, self._positions, panels := np.empty(nodes.panel_starts[-1]))
        outcome = newton.find_mode(search, values, mode, None, hessian, self.new_expansion(), mode[:0])
        if outcome.status != newton.CONVERGED:
            return outcome
        loglik = 0.5 * mode.size * math.log(2 * math.pi) - outcome.cost - np.log(panels[nodes.diagonal]).sum()
        shortfall = 0.5 * outcome.decrement
        return _SparseMode(float(loglik), mode, panels, outcome.iterations, shortfall, outcome.is_convex)

    def _gradient(self, values: np.ndarray, found: _SparseMode) -> np.ndarray:
        nodes, positions = self._nodes, self._positions
        inverse = np.zeros(found.panels.size + 1)  # the position -1 reads a zero
        sparse_cholesky.invert(nodes, found.panels, np.zeros(nodes.front_starts[-1]), inverse)
        entries = np.zeros((len(positions), self.problem.columns.shape[1]))
        entries[:, : self.problem.steps] = inverse[positions]

        def solve(path: np.ndarray) -> None:
            sparse_cholesky.solve(nodes, found.panels, path.reshape(-1))

        return self._gradient_by_step(values, found.mode, entries, solve).sum(axis=1)

    def logliks(self, values: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, float]:
        """Beside such a factor a call costs nothing, so each is left to `evaluate`."""
        return np.full(len(values), math.nan), 0.0

    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        try:
            return self._evaluate(values, gradient, states, near)
        except EngineError:
            if not is_linear_gaussian(self.problem.trace):
                raise
        # A noise that is all but zero spoils the Hessian, and not the Kalman filter, which is then exact too.
        kalman = ExtendedKalmanFilter(self.problem, self.options)
        return kalman.evaluate(values, gradient=gradient, states=states)

    def _evaluate(
        self, values: np.ndarray, gradient: bool, states: bool, near: Evaluation | None
    ) -> Evaluation:
        found = self._best_descent(values, near, self._descend_sparsely)
        evaluation = Evaluation(
            found.loglik + (found.shortfall if self.options.inner_correction else 0.0),
            gradient=self._gradient(values, found) if gradient else None,
            mode=found.mode,
            iterations=found.iterations,
            work=(found.iterations + 3 * gradient) * self._sparse_work,
        )
        if not states:
            return evaluation
        if gradient:
            return replace(evaluation, states=States.partial(found.mode[:, self.layout.places]))
        smoothed = self.smoothed(self.at(values, found.mode))
        return replace(evaluation, states=smoothed, work=evaluation.work + 3 * self.iteration_work)


def quickest_laplace(problem: Problem, options: EngineOptions) -> Laplace:
    analysis = sparse_analysis(problem)
    return SparseLaplace(problem, options, analysis) if analysis else Laplace(problem, options)
