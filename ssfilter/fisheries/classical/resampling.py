"""New data for a residual bootstrap."""

import numpy as np


def bootstrap_shifts(residuals: np.ndarray, rng: np.random.Generator, inflation: float) -> np.ndarray:
    """What to add to each log observation to replace its residual by one drawn from the same column.

    `residuals` has a column for each series, with NaN where there is none. Those drawn are centred, and
    multiplied by `inflation`.
    """
    shifts = np.zeros(residuals.shape)
    for column, series in enumerate(residuals.T):
        is_known = np.isfinite(series)
        pool = series[is_known]
        if pool.size:
            shifts[is_known, column] = inflation * rng.choice(pool - pool.mean(), pool.size) - pool
    return shifts
