"""Each engine's log-likelihood along lines through one fit's estimates."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ssfilter.engines.factory import make_engine
from ssfilter.engines.protocol import Engine, Evaluation
from ssfilter.engines.registry import engine_entry
from ssfilter.errors import EngineError
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitting import Fitted, fitted

_MOST_PARAMETERS, _REACH, _FURTHEST = 3, 2.5, 8.0
#: The most steps for which the grid or a sampler is run again.
_LONGEST = 5000
#: With the same random numbers at every point, few particles show a curve's shape.
_PARTICLES = {"particle": 4000, "guided": 250}


def _engine(name: str, origin: Fitted) -> Engine:
    options = replace(
        origin.options, particles=_PARTICLES.get(name), replicates=4, common_random_numbers=True
    )
    return make_engine(name, origin.setup.problem, options)


def _along(engine: Engine, lines: np.ndarray, centre: Evaluation) -> list[tuple[float, float]]:
    """The log-likelihood and its error at each row of values. NaN where the engine breaks down."""
    rows = []
    for values in lines:
        rows.append((math.nan, math.nan))
        with contextlib.suppress(EngineError):
            found = engine.evaluate(values, near=centre)
            if not (found.monte_carlo and found.monte_carlo.collapsed):
                rows[-1] = found.loglik, found.se or 0.0
    return rows


def slices(reference: Fit, fits: Mapping[str, Fit], notes: list[str]) -> pd.DataFrame | None:
    """For the parameters on which the fits disagree most, or else that are least well known.

    Along a line the other parameters follow, as the reference's covariance says that they would.
    """
    origin = fitted(reference, "slices")
    parameters, visit, curvature = origin.setup.parameters, origin.maximum.visit, origin.maximum.curvature
    assert curvature is not None
    errors, covariance = curvature.standard_errors(), curvature.root @ curvature.root.T
    points = [fit._fitted.maximum.visit.point for fit in fits.values() if fit.converged and fit._fitted]
    with np.errstate(all="ignore"):
        shifts = (np.array(points) - visit.point) / errors
    known = np.flatnonzero(errors > 0).tolist()
    chosen = sorted(known, key=lambda k: (-abs(shifts[:, k]).max(), -errors[k]))[:_MOST_PARAMETERS]
    rows = []
    for name, fit in fits.items() if chosen else ():
        kind = engine_entry(name)
        is_long = origin.setup.problem.steps > _LONGEST
        if name == "annealed" or (is_long and (kind.is_exact)):
            notes.append(f"The likelihood slices leave out {name}, which would be too slow.")
            continue
        if not math.isfinite(fit.loglik):
            continue
        engine, count = _engine(name, origin), 9 if kind.samples else 17
        for k in chosen:
            ends = np.clip([shifts[:, k].min() - 1, shifts[:, k].max() + 1], -_FURTHEST, _FURTHEST)
            steps = np.linspace(min(ends[0], -_REACH), max(ends[1], _REACH), count)
            moved = visit.point + np.outer(steps, covariance[k] / errors[k])
            lines = np.ascontiguousarray(parameters.many_natural(moved).T)
            own = zip(lines[:, parameters.free][:, k], _along(engine, lines, visit.evaluation), strict=True)
            rows += [(parameters.free_names[k], name, value, *found) for value, found in own]
    table = pd.DataFrame(rows, columns=["parameter", "engine", "value", "loglik", "loglik_se"])
    for engine_name, lost in table["loglik"].isna().groupby(table["engine"], sort=False):
        if lost.any():
            notes.append(f"On the slices, {engine_name} breaks down at {lost.sum()} of {lost.size} points.")
    return table if rows else None
