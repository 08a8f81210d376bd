"""The unscented Kalman filter. It differs from the extended one only in how each step is made linear."""

from ssfilter.engines.gaussian.extended_kalman import ExtendedKalmanFilter
from ssfilter.engines.gaussian.kalman_arrays import LinearLayout, dense_layout
from ssfilter.engines.gaussian.unscented_transform import new_transform


class UnscentedKalmanFilter(ExtendedKalmanFilter):
    has_gradient = False

    def _bind_kernels(self) -> LinearLayout:
        self.kernel, self.unscented = 0, new_transform(self.problem)
        return dense_layout(self.problem.size, self.problem.seen.shape[1])
