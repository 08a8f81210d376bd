"""Any engine over populations, with each one's effect integrated out by adaptive Gauss-Hermite quadrature.

A population's likelihood is ∫ L(z) φ(z) dz, where z is its standard normal effect and L is what the engine
gives with z fixed. The nodes are centred on the mean of z given the data, and scaled by its standard
deviation (Naylor and Smith 1982). They are not moved while they still fit, so that the gradient is exactly
that of the value.

Here `nodes` is the array (centre, scale), and `moments` is the array (mean, sd) of z given the data.
"""

import math
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ssfilter.compiler.trace import EFFECT_COLUMN
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.panels import add_errors, near_part, product
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Engine, Evaluation, Factory, States
from ssfilter.engines.sampling.pooling import mix_states
from ssfilter.errors import EngineError
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.tolerances import (
    DOUBTED_NODE_SHARE,
    EFFECT_CENTRE_SHIFT,
    EFFECT_SCALE_RATIOS,
    NEGLIGIBLE_NODE_SHARE,
    NOTABLE_EFFECT_ERROR,
)

NODES, _CHECKING_NODES = 15, 25
# A sampler gets a shorter rule, since its own error is larger than that rule's.
_SAMPLED_NODES = 7
MOST_MOVES = 30
_MOST_KEPT_ENGINES = 4 * NODES

#: From a count to the nodes and the weights for a standard normal density, without its constant.
hermite_rule = cache(np.polynomial.hermite_e.hermegauss)


class _Population:
    """The integral for one population."""

    def __init__(self, make: Factory, problem: Problem, options: EngineOptions) -> None:
        self.make, self.problem, self.options = make, problem, options
        self._engines: dict[float, Engine] = {}

    def engine(self, effect: float, node: int) -> Engine:
        """The engine with the effect fixed at this value. The node's number selects its random numbers."""
        if effect not in self._engines:
            if len(self._engines) > _MOST_KEPT_ENGINES:
                del self._engines[next(iter(self._engines))]
            rows = self.problem.rows.copy()
            rows[:, EFFECT_COLUMN] = effect
            options = replace(self.options, key=(*self.options.key, node))
            self._engines[effect] = self.make(replace(self.problem, rows=rows), options)
        return self._engines[effect]

    def integrate(
        self,
        values: np.ndarray,
        nodes: np.ndarray,
        count: int,
        gradient: bool,
        states: bool,
        near: Evaluation | None,
    ) -> tuple[Evaluation, np.ndarray]:
        """The integral by `count` nodes with this centre and scale, and the effect's moments."""
        standard, weights = hermite_rule(count)
        centre, scale = nodes
        effects = centre + scale * standard
        log_terms = np.log(weights * scale / math.sqrt(2 * math.pi)) + 0.5 * (standard**2 - effects**2)
        by_node: dict[int, Evaluation] = {}
        failures: dict[int, EngineError] = {}
        for k in np.argsort(abs(standard)).tolist():  # outwards, each from its inner neighbour's mode
            start = by_node.get(k + (1 if standard[k] < -1e-9 else -1), near)
            try:
                by_node[k] = self.engine(effects[k], k).evaluate(
                    values, gradient=gradient, states=states, near=start
                )
            except EngineError as error:
                failures[k] = error
        if not by_node:
            raise next(iter(failures.values()))
        kept, parts = list(by_node), list(by_node.values())
        log_terms = log_terms[kept] + [part.loglik for part in parts]
        shares = np.exp(log_terms - log_terms.max())
        loglik = float(log_terms.max() + math.log(shares.sum()))
        shares = shares / shares.sum()
        mean = shares @ effects[kept]
        moments = np.array([mean, math.sqrt(shares @ (effects[kept] - mean) ** 2)])
        for k, failure in failures.items():  # harmless only where its neighbours are negligible
            if nodes_fit(nodes, moments) and any(
                abs(j - k) == 1 and share > NEGLIGIBLE_NODE_SHARE
                for j, share in zip(kept, shares, strict=True)
            ):
                raise failure
        return _mixture(loglik, parts, shares, effects[kept], nodes, self.problem.draw_count), moments

    def evaluate(
        self,
        values: np.ndarray,
        nodes: np.ndarray,
        count: int,
        gradient: bool,
        states: bool,
        near: Evaluation | None,
    ) -> Evaluation:
        """The integral, once the nodes have been moved to where they fit."""
        for _ in range(MOST_MOVES):
            evaluation, moments = self.integrate(values, nodes, count, gradient, states, near)
            if nodes_fit(nodes, moments):
                return evaluation
            nodes = moved_nodes(nodes, moments, count)
        raise EngineError(f"The effect of {_name(self.problem)} has no single most probable value.")


def _name(problem: Problem) -> str:
    return f"{problem.time.names[0]} {problem.time[0][0]}"


def nodes_fit(nodes: np.ndarray, moments: np.ndarray) -> Any:
    """For one population, or for each column."""
    (centre, scale), (mean, sd) = nodes, moments
    lowest, highest = EFFECT_SCALE_RATIOS
    return (abs(mean - centre) < EFFECT_CENTRE_SHIFT * scale) & (lowest < sd / scale) & (sd / scale < highest)


def moved_nodes(nodes: np.ndarray, moments: np.ndarray, count: int) -> np.ndarray:
    """Likewise, nodes that fit better."""
    # The moments are rough until the nodes fit. So the scale shrinks at most threefold, and not at all while
    # the mean is far from the centre.
    (centre, scale), (mean, sd) = nodes, moments
    is_inside = abs(mean - centre) < 0.5 * math.sqrt(count) * scale
    return np.array([mean, np.maximum(sd, np.where(is_inside, scale / 3, scale))])


def _with_effect(states: States, effect: float) -> States:
    """The states with the effect, which is known at a node, as one more element."""
    mean = np.column_stack([states.mean, np.full(len(states.mean), effect)])
    draws = states.draws
    if draws is not None:
        draws = np.pad(draws, [(0, 0), (0, 1), (0, 0)], constant_values=effect)
    return replace(
        states, mean=mean, cov=np.pad(states.cov, [(0, 0), (0, 1), (0, 1)]), last=None, draws=draws
    )


def _mixture(
    loglik: float,
    parts: list[Evaluation],
    shares: np.ndarray,
    effects: np.ndarray,
    nodes: np.ndarray,
    draw_count: int,
) -> Evaluation:
    """The evaluations at the nodes, averaged by each one's share of the integral."""
    evaluation = Evaluation(
        loglik,
        mode=parts[0].mode,
        nodes=nodes[None],
        warnings=parts[0].warnings,
        modes=parts[0].modes,
        work=sum(part.work for part in parts),
    )
    if gradients := [part.gradient for part in parts if part.gradient is not None]:
        evaluation = replace(evaluation, gradient=shares @ np.array(gradients))
    if each := [_with_effect(x.states, effect) for x, effect in zip(parts, effects, strict=True) if x.states]:
        evaluation = replace(evaluation, states=mix_states(each, shares, draw_count))
    if errors := [part.monte_carlo for part in parts if part.monte_carlo]:
        errors = [
            x if share > DOUBTED_NODE_SHARE else replace(x, doubts=(), collapsed=False)
            for x, share in zip(errors, shares, strict=True)
        ]
        evaluation = replace(evaluation, monte_carlo=add_errors(errors, shares.tolist(), [""] * len(errors)))
    quadrature_errors = [part.quadrature_error for part in parts if part.quadrature_error is not None]
    if len(quadrature_errors) == len(parts):
        evaluation = replace(evaluation, quadrature_error=float(shares @ quadrature_errors))
    return evaluation


class Populations:
    """An engine for a model with a parameter that varies between populations."""

    def __init__(self, make: Factory, samples: bool, problem: Problem, options: EngineOptions) -> None:
        self.parts = problem.populations
        per_population = replace(
            options,
            parts=options.parts * len(self.parts),
            effort=options.effort / _SAMPLED_NODES,
            search_effort=options.search_effort / NODES,
        )
        self.populations = [
            _Population(make, problem.part(rows), replace(per_population, key=(*per_population.key, k)))
            for k, rows in enumerate(self.parts)
        ]
        example = self.populations[0].engine(0.0, 0)
        self.samples = samples
        self.has_gradient = example.has_gradient

    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        """A longer rule checks the usual one, unless the engine samples or a gradient is asked for."""
        parts = []
        total_error = 0.0
        count = _SAMPLED_NODES if self.samples else NODES
        for k, (population, rows) in enumerate(zip(self.populations, self.parts, strict=True)):
            nodes = np.array([0.0, 1.0]) if near is None or near.nodes is None else near.nodes[k]
            evaluation = population.evaluate(values, nodes, count, gradient, states, near_part(near, rows))
            if not (self.samples or gradient):
                assert evaluation.nodes is not None
                longer, _ = population.integrate(
                    values,
                    evaluation.nodes[0],
                    _CHECKING_NODES,
                    gradient=False,
                    states=False,
                    near=evaluation,
                )
                error = abs(longer.loglik - evaluation.loglik)
                total_error += error
                if evaluation.quadrature_error is not None:
                    evaluation = replace(evaluation, quadrature_error=evaluation.quadrature_error + error)
            parts.append(evaluation)
        total = product(parts, [""] * len(parts))
        if total_error < NOTABLE_EFFECT_ERROR:
            return total
        note = CodedWarning(
            Code.QUADRATURE_ERROR,
            f"The integral over the populations' effects is only good to about {total_error:.2g}: they are "
            "far from normal.",
        )
        return replace(total, warnings=(*total.warnings, note))
