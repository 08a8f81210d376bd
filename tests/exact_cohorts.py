"""The global maximum of cohort-mortality without catches, by generalised least squares."""

import numpy as np
from scipy import optimize


def exact_maximum(logs, lowest=0.001):
    """Of log indices by year, survey and cohort: mortality_sd and the log-likelihood."""
    year, survey, cohort = np.nonzero(~np.isnan(logs))
    y = logs[year, survey, cohort]
    design = np.column_stack([year, np.eye(logs.shape[2])[cohort], np.eye(logs.shape[1])[survey][:, 1:]])
    sizes, axes = np.linalg.eigh(np.minimum.outer(year, year))
    sizes, y, design = sizes.clip(0), axes.T @ y, axes.T @ design

    def cost(log_sds):
        variance = np.exp(2 * log_sds[0]) * sizes + np.exp(2 * log_sds[1])
        squares = np.linalg.lstsq(design / np.sqrt(variance)[:, None], y / np.sqrt(variance))[1][0]
        return 0.5 * (squares + np.log(2 * np.pi * variance).sum())

    bounds = [(np.log(lowest), 2), (-5, 2)]
    climbs = (
        optimize.minimize(cost, np.log([sd, 0.2]), bounds=bounds, tol=1e-12)
        for sd in (lowest, 0.03, 0.1, 0.3)
    )
    best = min(climbs, key=lambda found: found.fun)
    return np.exp(best.x[0]), -best.fun
