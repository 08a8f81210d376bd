"""What a fit expects of each observed column, given all the data."""

import numpy as np
import pandas as pd
from scipy import special

from ssfilter.compiler.tape import View
from ssfilter.compiler.trace import EFFECT_COLUMN, Trace
from ssfilter.engines.protocol import States
from ssfilter.errors import InputError
from ssfilter.inference.fitting import Fitted
from ssfilter.model.distributions import Distribution
from ssfilter.model.distributions.base import centre, mean_and_cov
from ssfilter.model.traced import as_array, uncompiled

_DRAWS, _ROWS_AT_ONCE = 100, 200


def _variance(distribution: Distribution) -> np.ndarray:
    try:
        return np.diag(mean_and_cov(distribution)[1])
    except InputError:
        return as_array(np.full(distribution.size, np.nan))


def _standard_draws(size: int) -> np.ndarray:
    """Evenly spread in each element, in mirrored pairs, and uncorrelated."""
    half, rng = special.ndtri((np.arange(_DRAWS // 2) + 0.5) / _DRAWS), np.random.default_rng(0)
    draws = np.column_stack([rng.permutation(half) * rng.choice([-1, 1], half.size) for _ in range(size)])
    draws = np.vstack([draws, -draws])
    if size > half.size // 2:
        return draws
    return np.linalg.solve(np.linalg.cholesky(draws.T @ draws / _DRAWS), draws.T).T


def _drawn(trace: Trace, states: States, rows: slice, noise: np.ndarray) -> np.ndarray:
    """By element, draw and row. A positive element is log-normal."""
    mean, (sizes, axes) = states.mean[rows].T[:, None], np.linalg.eigh(np.nan_to_num(states.cov[rows]))
    apart = np.einsum("tij,tj,kj->ikt", axes, np.sqrt(sizes.clip(0)), noise, optimize=True)
    drawn = mean + apart
    for i in np.flatnonzero(trace.positive(first=False)):
        drawn[i] = np.where(mean[i] > 0, mean[i] * np.exp(apart[i] / mean[i]), drawn[i])
    return drawn


def expected_observations(origin: Fitted) -> dict[str, pd.DataFrame]:
    """A median with a 95% band, from states taken as normal at the estimates.

    Where the state moves an observation's spread and not its mean, the band is twice that spread each way.
    """
    problem, states = origin.setup.problem, origin.maximum.visit.evaluation.states
    assert states is not None
    trace, distributions = (
        problem.trace,
        [observation.distribution for observation in problem.trace.observations],
    )
    with uncompiled(), np.errstate(all="ignore"):
        view = View.of(
            {"moments": np.vstack([np.hstack([*map(f, distributions)]) for f in (centre, _variance)])}
        )
    values, noise = (
        origin.setup.parameters.natural(origin.maximum.visit.point)[0],
        _standard_draws(states.mean.shape[1]),
    )
    found = np.empty((4, len(trace.observed), problem.steps))
    with np.errstate(all="ignore"):
        for start in range(0, problem.steps, _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            drawn, data = _drawn(trace, states, rows, noise), list(problem.rows[rows].T)
            if trace.across:
                data[EFFECT_COLUMN] = drawn[-1]
            given = {"parameter": values, "column": data, "observed": data, "state": drawn}
            means, variances = view.evaluate("moments", given, *drawn.shape[1:])
            found[:3, :, rows] = np.quantile(means, [0.5, 0.025, 0.975], axis=1, method="hazen")
            found[3, :, rows] = np.sqrt(np.median(variances, axis=1))
    tables = {}
    for name, (middle, low, high, sd) in zip(trace.observed, found.swapaxes(0, 1), strict=True):
        if not (high > low).any() and np.isfinite(sd).any():
            low, high = middle - 2 * sd, middle + 2 * sd
        tables[str(name)] = pd.DataFrame({"estimate": middle, "low": low, "high": high}, problem.time)
    return tables
