"""Any engine over populations, with each one's effect integrated out by adaptive Gauss-Hermite quadrature.

The nodes are centred on the effect's mean given the data, and scaled by its standard deviation (Naylor and
Smith 1982). They stay put while they still fit, so that the gradient is exactly that of the value.
"""

import math
from dataclasses import replace

import numpy as np

from ssfilter.compiler.trace import EFFECT_COLUMN
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.panels import add_errors, near_part, product
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Engine, Evaluation, Factory, States
from ssfilter.engines.sampling.replicates import mix_states
from ssfilter.errors import EngineError
from ssfilter.results.coded_warnings import Code, CodedWarning

# Samplers' own errors exceed that of a shorter rule.
_NODES, _SAMPLED_NODES, _CHECKING_NODES = 15, 7, 25
_MOST_MOVES = 30


class _Population:
    def __init__(self, make: Factory, problem: Problem, options: EngineOptions) -> None:
        self.make, self.problem, self.options = make, problem, options
        self._engines: dict[float, Engine] = {}

    def engine(self, effect: float, node: int) -> Engine:
        if effect not in self._engines:
            if len(self._engines) > 4 * _NODES:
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
        """By nodes with this centre and scale. Also the effect's mean and standard deviation."""
        standard, weights = np.polynomial.hermite_e.hermegauss(count)
        effects = nodes[0] + nodes[1] * standard
        logs = np.log(weights * nodes[1] / math.sqrt(2 * math.pi)) + 0.5 * (standard**2 - effects**2)
        found: dict[int, Evaluation] = {}
        failures: dict[int, EngineError] = {}
        for k in np.argsort(abs(standard)).tolist():  # outwards, each from its inner neighbour's mode
            start = found.get(k + (1 if standard[k] < -1e-9 else -1), near)
            try:
                found[k] = self.engine(effects[k], k).evaluate(
                    values, gradient=gradient, states=states, near=start
                )
            except EngineError as error:
                failures[k] = error
        if not found:
            raise next(iter(failures.values()))
        kept, parts = list(found), list(found.values())
        logs = logs[kept] + [part.loglik for part in parts]
        shares = np.exp(logs - logs.max())
        loglik, shares = float(logs.max() + math.log(shares.sum())), shares / shares.sum()
        mean = shares @ effects[kept]
        moments = np.array([mean, math.sqrt(shares @ (effects[kept] - mean) ** 2)])
        for k, failure in failures.items():  # harmless only where its neighbours are negligible
            if _fits(nodes, moments) and any(
                abs(j - k) == 1 and share > 1e-4 for j, share in zip(kept, shares, strict=True)
            ):
                raise failure
        return _mixed(loglik, parts, shares, effects[kept], nodes), moments

    def evaluate(
        self,
        values: np.ndarray,
        nodes: np.ndarray,
        count: int,
        gradient: bool,
        states: bool,
        near: Evaluation | None,
    ) -> Evaluation:
        for _ in range(_MOST_MOVES):
            found, moments = self.integrate(values, nodes, count, gradient, states, near)
            if _fits(nodes, moments):
                return found
            is_inside = abs(moments[0] - nodes[0]) < 0.5 * math.sqrt(count) * nodes[1]
            nodes = np.array([moments[0], max(moments[1], nodes[1] / 3 if is_inside else nodes[1])])
        raise EngineError(f"The effect of {_name(self.problem)} has no single most probable value.")


def _name(problem: Problem) -> str:
    return f"{problem.time.names[0]} {problem.time[0][0]}"


def _fits(nodes: np.ndarray, moments: np.ndarray) -> bool:
    return bool(abs(moments[0] - nodes[0]) < 0.3 * nodes[1] and 0.85 < moments[1] / nodes[1] < 1.15)


def _with_effect(states: States, effect: float) -> States:
    mean = np.column_stack([states.mean, np.full(len(states.mean), effect)])
    return States(mean, np.pad(states.cov, [(0, 0), (0, 1), (0, 1)]))


def _mixed(
    loglik: float, parts: list[Evaluation], shares: np.ndarray, effects: np.ndarray, nodes: np.ndarray
) -> Evaluation:
    found = Evaluation(loglik, mode=parts[0].mode, nodes=nodes[None], warnings=parts[0].warnings)
    if slopes := [part.gradient for part in parts if part.gradient is not None]:
        found = replace(found, gradient=shares @ np.array(slopes))
    if each := [_with_effect(x.states, effect) for x, effect in zip(parts, effects, strict=True) if x.states]:
        found = replace(found, states=mix_states(each, shares))
    if errors := [part.monte_carlo for part in parts if part.monte_carlo]:
        errors = [
            x if share > 0.01 else replace(x, doubts=(), collapsed=False)
            for x, share in zip(errors, shares, strict=True)
        ]
        found = replace(found, monte_carlo=add_errors(errors, shares.tolist(), [""] * len(errors)))
    if len(
        tolerances := [part.quadrature_error for part in parts if part.quadrature_error is not None]
    ) == len(parts):
        found = replace(found, quadrature_error=float(shares @ tolerances))
    return found


class Populations:
    def __init__(self, make: Factory, samples: bool, problem: Problem, options: EngineOptions) -> None:
        self.parts = problem.populations
        own = replace(options, parts=options.parts * len(self.parts), effort=options.effort / _SAMPLED_NODES)
        self.populations = [
            _Population(make, problem.part(rows), replace(own, key=(*own.key, k)))
            for k, rows in enumerate(self.parts)
        ]
        example = self.populations[0].engine(0.0, 0)
        self.samples, self.has_gradient = samples, example.has_gradient

    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        """Outside a search, which asks for gradients, a longer rule checks the usual one."""
        parts, worst = [], 0.0
        for k, (population, rows) in enumerate(zip(self.populations, self.parts, strict=True)):
            nodes = np.array([0.0, 1.0]) if near is None or near.nodes is None else near.nodes[k]
            count, start = _SAMPLED_NODES if self.samples else _NODES, near_part(near, rows)
            found = population.evaluate(values, nodes, count, gradient, states, start)
            if not (self.samples or gradient):
                assert found.nodes is not None
                longer = population.integrate(values, found.nodes[0], _CHECKING_NODES, False, False, found)[0]
                worst += (error := abs(longer.loglik - found.loglik))
                found = replace(
                    found, quadrature_error=found.quadrature_error and found.quadrature_error + error
                )
            parts.append(found)
        total = product(parts, [""] * len(parts))
        if worst < 0.01:
            return total
        note = CodedWarning(
            Code.QUADRATURE_ERROR,
            f"The integral over the populations' effects is only good to about {worst:.2g}: they are far "
            "from normal.",
        )
        return replace(total, warnings=(*total.warnings, note))
