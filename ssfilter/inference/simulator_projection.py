"""Projecting a model that has counts or sub-steps, by its compiled simulator.

A count cannot be shifted by its derivative to suit other parameter values: it would no longer be whole, and
compartments would not keep their total. So the draws come in batches that share their parameters, and each
batch takes its last states from an exact engine at those values.
"""

import contextlib
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ssfilter.compiler.kernels import stride_for
from ssfilter.compiler.trace import EFFECT_COLUMN
from ssfilter.engines.factory import engine_at_effect
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.paths import bind_draws, draw_step
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Engine, Evaluation
from ssfilter.engines.registry import engine_entry
from ssfilter.engines.simulator import fault_error, first_fault
from ssfilter.errors import EngineError
from ssfilter.inference.projection import Projection, Row
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.optimise.maximum import Maximum

_BATCHES, _PARTICLES = 100, 2000


def _balanced_normal(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Standard normal rows in opposite pairs, with exactly the right covariance if there are enough."""
    noise = rng.standard_normal((count // 2, size))
    if size and len(noise) > size:
        noise = np.linalg.solve(np.linalg.cholesky(noise.T @ noise / len(noise)), noise.T).T
    return np.vstack([noise, -noise])


class SimulatorProjection(Projection):
    """`engine` is the model's default one. If that is exact, it gives each batch's last states."""

    def __init__(
        self,
        problem: Problem,
        parameters: ParameterSet,
        maximum: Maximum,
        count: int,
        rng: np.random.Generator,
        engine: str,
    ) -> None:
        super().__init__(problem, parameters, maximum, 1, None)
        assert maximum.curvature is not None
        root, self.count = maximum.curvature.root, count
        self._batches = np.array_split(np.arange(count), _BATCHES)
        sizes = [batch.size for batch in self._batches]
        deviations = _balanced_normal(rng, _BATCHES, root.shape[1]) @ root.T
        self._batch_values = np.ascontiguousarray(parameters.many_natural(maximum.point + deviations).T)
        self._deviations = deviations.repeat(sizes, axis=0)
        self._values = list(self._batch_values.repeat(sizes, axis=0).T)
        self._kernels = bind_draws(problem)
        #: By batch and step, the effect of the step's population.
        self._effects = np.zeros((_BATCHES, problem.steps))
        for rows in problem.populations if self.trace.across else ():
            noise, t = rng.permutation(_balanced_normal(rng, _BATCHES, 1))[:, 0], rows.start
            effects = self._smoothed.mean[t, -1] + deviations @ self._sensitivity[t, -1]
            self._effects[:, rows] = (effects + noise * np.sqrt(self._smoothed.cov[t, -1, -1]))[:, None]
        self._last = self._last_by_batch(engine, rng) if engine_entry(engine).is_exact else None

    def _last_by_batch(self, name: str, rng: np.random.Generator) -> list[list[np.ndarray]]:
        """For each batch and group, equally likely last states."""
        options = EngineOptions(
            particles=_PARTICLES, replicates=1, needs_only_last=True, seed=int(rng.integers(2**62))
        )
        engine: Engine | None = None
        lasts: list[list[np.ndarray] | None] = []
        for k, (values, effects) in enumerate(zip(self._batch_values, self._effects, strict=True)):
            if engine is None or self.trace.across:
                engine = engine_at_effect(name, self.problem, replace(options, key=(k,)), effects)
            lasts.append(None)
            with contextlib.suppress(EngineError):
                states = engine.evaluate(values, states=True, near=Evaluation(0.0)).states
                lasts[-1] = states.last if states else None
        # Where no state explains the data, the parameters are impossible, and another batch takes the place.
        possible = [k for k, last in enumerate(lasts) if last]
        if not possible:
            raise EngineError("No state explains the data at any of the parameters that were drawn.")
        chosen = [k if last else int(rng.choice(possible)) for k, last in enumerate(lasts)]
        self.lost_share = 1 - len(possible) / _BATCHES
        self._batch_values, self._effects = self._batch_values[chosen], self._effects[chosen]
        self._values = list(self._batch_values.repeat([batch.size for batch in self._batches], axis=0).T)
        return [lasts[k] or [] for k in chosen]

    def last_states(self, group: int, rng: np.random.Generator | None) -> np.ndarray:
        assert rng is not None
        if self._last is None:
            states = super().last_states(group, rng)[: self.trace.size]
        else:
            drawn = (
                rng.choice(last[group], batch.size)
                for last, batch in zip(self._last, self._batches, strict=True)
            )
            states = np.vstack(list(drawn)).T
        if not self.trace.across:
            return states
        effects = self._effects[:, self.problem.groups[group].start]
        return np.vstack([states, effects.repeat([batch.size for batch in self._batches])])

    def advance(
        self, states: np.ndarray, row: Row, rng: np.random.Generator | None, held: Collection[int] = ()
    ) -> np.ndarray:
        assert rng is not None and not held
        kernels = self._kernels
        size = self.trace.size
        advanced = states.copy()
        own_row = np.array(row, dtype=float)
        stride = stride_for(self._batches[0].size)
        previous, out = np.zeros((size, stride)), np.zeros((kernels.output_size, stride))
        for batch, values in zip(self._batches, self._batch_values, strict=True):
            previous[:, : batch.size] = states[:size, batch]
            if self.trace.across:
                own_row[EFFECT_COLUMN] = states[-1, batch[0]]
            noise = rng.standard_normal((kernels.noises, stride))
            draw_step(
                kernels, kernels.simulator, 0, batch.size, stride, values, own_row, previous, noise, out
            )
            advanced[:size, batch] = out[:size, : batch.size]
        assert kernels.simulator is not None
        if met := first_fault(self.problem, kernels.simulator):
            raise fault_error(met[1], "a row of the forecast")
        return advanced
