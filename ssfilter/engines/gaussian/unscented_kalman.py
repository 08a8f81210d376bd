"""The unscented Kalman filter. It differs from the extended one only in how each step is made linear."""

import numpy as np

from ssfilter.engines.gaussian import kalman_filter
from ssfilter.engines.gaussian.extended_kalman import ExtendedKalmanFilter
from ssfilter.engines.gaussian.kalman_arrays import (
    FilterInputs,
    ForwardOutcome,
    History,
    LinearLayout,
    dense_layout,
)
from ssfilter.engines.gaussian.unscented_transform import new_transform


class UnscentedKalmanFilter(ExtendedKalmanFilter):
    has_gradient = False

    def _bind_kernels(self) -> LinearLayout:
        self._transform = new_transform(self.problem)
        return dense_layout(self.problem.size, self.problem.seen.shape[1])

    def _forward_pass(self, inputs: FilterInputs, history: History, squares: np.ndarray) -> ForwardOutcome:
        return kalman_filter.forward(0, self._transform, inputs, self.layout, history, squares)
