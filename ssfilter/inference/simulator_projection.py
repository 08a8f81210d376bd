"""Projecting a model that has counts or sub-steps, by its compiled simulator."""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from ssfilter.compiler.kernels import stride_for
from ssfilter.compiler.trace import EFFECT_COLUMN
from ssfilter.engines.paths import DrawKernels, bind_draws, draw_step
from ssfilter.engines.simulator import fault_error, first_fault
from ssfilter.inference.batched_projection import BatchedProjection
from ssfilter.inference.projection import Row


class SimulatorProjection(BatchedProjection):
    @cached_property
    def _kernels(self) -> DrawKernels:
        return bind_draws(self.problem)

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
